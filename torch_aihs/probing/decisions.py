"""What a two-way probe gives besides predictions: a threshold, and a direction."""

import math
import numbers

import torch
from torch import Tensor

from torch_aihs.evaluation.metrics import TIE
from torch_aihs.extraction.pooling import unit_length
from torch_aihs.probing.readout import HeldOutRows, Readout


def held_out_of(readout: Readout) -> HeldOutRows:
    if readout.held_out_rows is None:
        raise ValueError(
            "The probe has no held-out rows: it was loaded, or they would have cost a large fit "
            "again. Fit it with alpha='auto' or validation=, or give threshold its negatives=."
        )
    return readout.held_out_rows


def require_rate(readout: Readout, fpr: float) -> None:
    task = readout.task
    if task.name != "multilabel" and (task.name, task.n_outputs) != ("classification", 2):
        raise ValueError(
            f"A threshold needs two classes, or labels of 0 and 1, but the task is {task.name} "
            f"with {task.n_outputs} outputs. Fit one class against the rest."
        )
    if not (isinstance(fpr, numbers.Real) and 0 < fpr < 1):
        raise ValueError(f"fpr must be a share between 0 and 1, such as 0.01, not {fpr!r}.")


def threshold(readout: Readout, fpr: float, of_negatives: Tensor | None) -> float | Tensor:
    """Return it for the second class, or for each label, from these probabilities of negatives."""
    if of_negatives is None:
        _, outputs, y = held_out_of(readout)
        is_negative = (y == 0).reshape(len(y), -1).expand_as(outputs)
    else:
        outputs = of_negatives.flatten(0, -2).cpu()
        is_negative = torch.ones_like(outputs, dtype=torch.bool)
    if readout.task.name == "classification":
        return _of_scores(outputs[is_negative[:, 1], 1], fpr)
    each = [_of_scores(own[rows], fpr) for own, rows in zip(outputs.T, is_negative.T, strict=True)]
    return readout.offset.new_tensor(each)


def _of_scores(scores: Tensor, fpr: float) -> float:
    """A new negative exceeds the j-th largest of m with a chance of j / (m + 1)."""
    rank = math.floor(fpr * (len(scores) + 1) + TIE)
    if rank < 1:
        raise ValueError(
            f"fpr={fpr:g} needs at least {math.ceil(1 / fpr - 1 - TIE):,} negatives, and there are "
            f"{len(scores):,}. Pass more as negatives=, or a higher rate."
        )
    return float(scores.topk(rank).values[-1])


def direction(readout: Readout) -> Tensor:
    weight = readout.as_linear().weight.detach()
    if readout.task.name == "classification" and len(weight) == 2:
        weight = weight[1:] - weight[:1]
    if len(weight) > 1:
        raise ValueError(
            f"A direction needs two classes or one target, and the probe has {len(weight)}. Fit "
            "one class against the rest, or read the rows of to_linear().weight."
        )
    if not weight.any():
        raise ValueError("The probe's weights are all zero, so it has no direction.")
    return unit_length(weight[0])
