"""The one calibration: from held-out scores to the log-odds that they deserve."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_aihs.evaluation.lines import best_slope, sigmoid_lines, softmax_lines
from torch_aihs.evaluation.mixing import Mixing, mixing_if_better
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.evaluation.task import Task

# Classes are uneven when the rarest has less than this share of the commonest one's weight.
_UNEVEN = 0.5
# The spread of a one-shot probe's logits, where no held-out row can tell it.
_USUAL_SPREAD = 1.25
# The scores were fitted to 0 and 1, so a row with one this large is no ordinary example.
_WILD = 5


class Calibration(NamedTuple):
    """The logits are scores·mixing / temperature + offset. Most have no `mixing`.

    Attributes:
        halves: What `mixing` was made from, among the seen classes. Only a fresh fit has them.
    """

    temperature: Tensor
    offset: Tensor
    mixing: Tensor | None = None
    halves: Mixing | None = None

    def logits(self, scores: Tensor) -> Tensor:
        scores = scores.to(self.offset.dtype)
        if self.mixing is not None:
            scores = scores @ self.mixing
        return scores / self.temperature + self.offset

    def held_out_logits(self, rows: Predictions) -> Tensor:
        """Return the logits of rows that it was fitted to. A map of k² numbers may not see them."""
        logits = self.logits(rows.outputs)
        if self.halves is not None:
            seen = self.offset.isfinite()
            unseen = self.halves.held_out_logits(rows.outputs[:, seen], rows.groups)
            logits[:, seen] = unseen.to(logits)
        return logits


class Frequencies(NamedTuple):
    """What the training rows hold of each class or label."""

    seen: Tensor
    shares: Tensor | None  # of the weight, among the seen classes, if they are uneven

    @classmethod
    def of(cls, task: Task, totals: Tensor) -> Self:
        """`totals` has the weight of each class, or of each label's ones."""
        seen = totals > 0
        if task.name == "multilabel":
            return cls(seen, shares=None)
        shares = totals[seen] / totals.sum()
        return cls(seen, shares if shares.min() < _UNEVEN * shares.max() else None)


def fit_calibration(
    task: Task,
    frequencies: Frequencies,
    held_out: Predictions | None,
    judged_classes: Tensor | None,
) -> Calibration:
    """Fit it to the held-out scores, or leave the scores as they are if there are none.

    A class or label that was never seen gets no probability.

    Args:
        judged_classes: Marks the classes that every held-out row's fit had seen. By default those
            are the ones that the whole fit saw.
    """
    seen = frequencies.seen
    temperature = torch.ones_like(seen, dtype=torch.float64)
    offset = torch.zeros_like(temperature)
    mixing = halves = None
    if held_out is not None:
        held_out = held_out.at(_usual(held_out))
    if held_out is not None and task.name == "multilabel":
        temperature, offset = sigmoid_lines(held_out.outputs, held_out.y.double(), held_out.shares)
    elif held_out is not None:
        is_usable = (seen if judged_classes is None else judged_classes)[held_out.y]
        if is_usable.any():
            rows = _among(held_out.at(is_usable), seen)
            lines = Calibration(
                *softmax_lines(rows.outputs, rows.y, rows.shares, frequencies.shares)
            )
            halves = mixing_if_better(rows, lines.logits(rows.outputs))
            if halves is None:
                temperature[seen], offset[seen], *_ = lines
            else:
                mixing = offset.new_zeros(len(seen), len(seen))
                matrix, offset[seen] = halves.mean()
                mixing[seen[:, None] & seen] = matrix.flatten()
        elif judged_classes is not None:
            # With one example a class, the scores still show how large a new row's will be.
            spread = float(held_out.outputs[:, seen].std(correction=0))
            temperature *= spread / _USUAL_SPREAD or 1
    return Calibration(temperature, offset.where(seen, -torch.inf), mixing, halves)


def _usual(rows: Predictions) -> Tensor:
    """Mark the rows that may calibrate. One with wild scores would flatten every probability."""
    sizes = rows.outputs.abs().amax(1)
    return sizes <= _WILD * sizes.median().clamp(min=1)


def _among(rows: Predictions, seen: Tensor) -> Predictions:
    """Keep the scores of the seen classes, and number the labels among those."""
    return rows._replace(outputs=rows.outputs[:, seen], y=(seen.cumsum(0) - 1)[rows.y])


def tempered_loss(
    evidence: Tensor, prior: Tensor, y: Tensor, shares: Tensor, is_softmax: bool
) -> float:
    """Return each problem's mean log-loss, once a temperature has undone the logits' scale.

    The plain loss rewards shrinking every logit to the prior, which costs a classifier accuracy.

    Args:
        evidence: The rows' logits less `prior`, which has those of the fitted rows' class shares.
    """
    slope = best_slope(evidence, (shares @ (y * evidence)).sum(), shares, prior, is_softmax)
    logits = torch.add(prior, evidence, alpha=slope)
    if is_softmax:
        return -float((shares @ (y * logits.log_softmax(1))).sum())
    return float((shares @ (softplus(logits) - y * logits)).mean())
