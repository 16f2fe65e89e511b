"""Turning held-out errors into a score for each alpha."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_aihs.evaluation import functions, metrics
from torch_aihs.evaluation.functions import (
    Shown,
    call,
    for_each_target,
    is_lower_better,
    takes_truth_first,
)
from torch_aihs.evaluation.predictions import Predictions, gathered
from torch_aihs.evaluation.task import Task
from torch_aihs.planning.refusals import require_each
from torch_aihs.rows.parts import Part
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.solvers.report import AlphaCurve

# The scoring of classes under alpha="auto", which users cannot name.
SCALE_FREE = "scale-free"
# In float64: as it came, joined to the others, and put in order.
_BYTES_PER_PREDICTION = 24


class Scores(NamedTuple):
    """A grid's scores, of shape (alphas, targets), or (alphas, 1) if one serves all targets."""

    shown: Tensor
    cost: Tensor  # lower is better
    loss: Tensor  # the head's own, which breaks ties

    @classmethod
    def of_loss(cls, loss: Tensor) -> "Scores":
        return cls(shown=loss, cost=loss, loss=loss)

    @classmethod
    def of_share(cls, score: Tensor, loss: Tensor) -> "Scores":
        """Wrap a score whose best value is 1."""
        return cls(shown=score, cost=1 - score, loss=loss)

    @classmethod
    def joined(cls, parts: list["Scores"]) -> "Scores":
        """Put the scores of several grids one after another."""
        return cls(*(torch.cat(field) for field in zip(*parts, strict=True)))

    @classmethod
    def side_by_side(cls, parts: list["Scores"]) -> "Scores":
        """Put the scores of several batches of targets together."""
        if len(parts) == 1:
            return parts[0]
        return cls(*(torch.cat(field, dim=1) for field in zip(*parts, strict=True)))

    @classmethod
    def mean(cls, parts: list["Scores"], shares: Tensor | None = None) -> "Scores":
        if shares is None:
            shares = parts[0].loss.new_ones(len(parts))
        fields = (torch.stack(field) for field in zip(*parts, strict=True))
        return cls(*(torch.tensordot(shares / shares.sum(), field, 1) for field in fields))

    def curve(self, grid: list[float], method: str, name: str, chosen: list[float]) -> AlphaCurve:
        shown = self.shown.cpu()
        return AlphaCurve(shown.new_tensor(grid), shown, method, name, tuple(chosen))

    def judged(self, per_target: bool) -> Tensor:
        """Return the cost of each alpha, for each choice that is to be made."""
        cost = self.cost if per_target else self.cost.nanmean(1, keepdim=True)
        return cost.nan_to_num(torch.inf, torch.inf)

    def best(self, per_target: bool, tolerance: float = 0.0) -> Tensor:
        """Return each choice's index in the grid. Costs within `tolerance` count as equal."""
        cost = self.judged(per_target)
        loss = self.loss if per_target else self.loss.mean(1, keepdim=True)
        lowest = cost.amin(0)
        is_tied = cost <= lowest + metrics.TIE * lowest.abs() + tolerance
        return loss.nan_to_num(torch.inf).where(is_tied, torch.inf).argmin(0)


class Scorer:
    """Adds up the squared errors of blocks of held-out rows. A subclass scores more beside them.

    `design` holds the scored rows. Every rank adds its own, and all of them call `scores`.
    """

    takes_whole_rows = False  # or else the targets may come a few at a time

    def __init__(self, design: StoredDesign, n_alphas: int) -> None:
        self.design = design
        self._weight = design.zeros()
        self._squares = design.zeros(n_alphas, design.n_targets)

    def add(self, part: Part, columns: range, errors: Tensor) -> None:
        """Count these rows. `errors` is y less its prediction, of shape (rows, alphas, columns)."""
        self._squares[:, columns.start : columns.stop] += metrics.squared_error(errors, part.weight)
        if columns.start == 0:
            self._weight += part.weight.sum()

    def scores(self) -> Scores:
        return Scores.of_loss(self._mean(self._squares))

    def _mean(self, sums: Tensor) -> Tensor:
        return self.design.total(sums / self.design.total(self._weight.clone()))


class Accuracy(Scorer):
    """Scores the largest output where a row has one class, and else each output by itself."""

    takes_whole_rows = True

    def __init__(self, design: StoredDesign, n_alphas: int) -> None:
        super().__init__(design, n_alphas)
        self._threshold = _threshold_of(design)
        self._right = design.zeros(n_alphas, 1 if self._threshold is None else design.n_targets)

    def add(self, part: Part, columns: range, errors: Tensor) -> None:
        super().add(part, columns, errors)
        y = part.targets(columns).to(errors)[:, None]
        self._right += metrics.accuracy(self._chosen(y - errors), self._chosen(y), part.weight)

    def _chosen(self, outputs: Tensor) -> Tensor:
        if self._threshold is None:
            return outputs.argmax(2, keepdim=True)
        return outputs > self._threshold

    def scores(self) -> Scores:
        return Scores.of_share(self._mean(self._right), super().scores().loss)


def _threshold_of(design: StoredDesign) -> float | None:
    """Return the midpoint of y's two values, or None if the higher marks each row's class."""
    y = design.data.y
    if y.ndim == 1:
        return None
    values = set().union(*design.gathered(y.unique()[:3].tolist()))
    if len(values) > 2:
        raise ValueError(
            "scoring='accuracy' needs class indices, or y with two values such as 0 and 1. For "
            "amounts, pass 'squared_error' or 'correlation'."
        )
    threshold = (min(values) + max(values)) / 2 if len(values) > 1 else 0.5
    is_one_hot = y.shape[1] > 1 and bool(((y > threshold).sum(1) == 1).all())
    return None if all(design.gathered(is_one_hot)) else threshold


class Correlation(Scorer):
    """Scores each target by its correlation, or if `pooled`, all the classes by one.

    Unlike the squared error it does not reward shrinking class scores, which a classifier ignores.
    Where a row has one of many classes, its own scale is ignored too, or a few rows with wild
    scores would decide. With two classes that would leave only a sign.
    """

    def __init__(self, design: StoredDesign, n_alphas: int, pooled: bool = False) -> None:
        super().__init__(design, n_alphas)
        self.takes_whole_rows = pooled and has_one_class_a_row(design)
        self._is_pooled = pooled
        self._sums = design.zeros(5, n_alphas, design.n_targets)

    def add(self, part: Part, columns: range, errors: Tensor) -> None:
        super().add(part, columns, errors)
        at = slice(columns.start, columns.stop)
        y = (part.targets(columns).double() - self.design.moments.y_mean[at])[:, None]
        outputs = y.to(errors) - errors
        if self.takes_whole_rows:
            outputs = with_unit_rows(outputs)
        self._sums[..., at] += metrics.correlation_sums(outputs, y, part.weight)

    def scores(self) -> Scores:
        correlation = metrics.correlation(self._mean(self._sums), self._is_pooled)
        return Scores.of_share(correlation, super().scores().loss)


def has_one_class_a_row(design: StoredDesign) -> bool:
    """True if y gives each row one of three or more classes."""
    return design.n_targets > 2 and _threshold_of(design) is None


def with_unit_rows(scores: Tensor, dim: int = -1) -> Tensor:
    """Scale the classes' axis to unit length. A row that holds only rounding becomes zero."""
    lengths = scores.square().sum(dim, keepdim=True).sqrt()
    return scores / lengths.where(lengths > metrics.SCORE_NOISE, torch.inf)


class Collector(Scorer):
    """Keeps every prediction, on the host."""

    takes_whole_rows = True

    def __init__(self, design: StoredDesign, n_alphas: int) -> None:
        super().__init__(design, n_alphas)
        size = _BYTES_PER_PREDICTION * design.n_rows * design.n_targets
        remedy = "Try at most {}, or score by a name, which keeps no predictions"
        require_each("the grid of alpha", n_alphas, "values", size, torch.device("cpu"), remedy)
        self.parts: list[Predictions] = []

    def add(self, part: Part, columns: range, errors: Tensor) -> None:
        super().add(part, columns, errors)
        outputs = part.targets(columns).double()[:, None] - errors
        self.parts.append(Predictions.of(outputs, part.y, part.weight, rows=part.numbers))

    def predictions(self) -> Predictions:
        """Return all the ranks' rows in order, with outputs of shape (rows, alphas, targets)."""
        predictions = gathered(self.parts, self.design.ranks)
        assert predictions is not None
        return predictions


class Custom(Collector):
    """Scores by the user's function, which is called once for each alpha."""

    def __init__(
        self, design: StoredDesign, n_alphas: int, function: Callable[..., Any], weighted: bool
    ) -> None:
        super().__init__(design, n_alphas)
        # A torchmetrics metric would keep what it is shown.
        self._function = copy.deepcopy(function) if isinstance(function, nn.Module) else function
        self._weighted = weighted

    def scores(self) -> Scores:
        rows = self.predictions()
        k = self.design.n_targets
        returned = [self._called(rows, outputs.contiguous()) for outputs in rows.by_fit()]
        values = [
            torch.as_tensor(score, dtype=torch.float64, device="cpu").flatten()
            for score in returned
        ]
        lengths = {len(value) for value in values}
        if lengths not in ({1}, {k}) or torch.stack(values).isnan().all():
            raise ValueError(
                f"scoring returned {returned[0]!r}. Return a number, or one for each of the "
                f"{k} targets, that is not NaN."
            )
        shown = torch.stack(values).to(self.design.device)
        cost = shown if is_lower_better(self._function) else -shown
        return Scores(shown, cost, super().scores().loss)

    def _called(self, rows: Predictions, outputs: Tensor) -> Any:
        weight = rows.weight if self._weighted else None
        if not takes_truth_first(self._function):
            options = {} if weight is None else {"sample_weight": weight}
            return self._function(outputs, rows.y.clone(), **options)
        are_classes = rows.y.ndim == 1
        task = Task(
            "classification" if are_classes else "regression", outputs.shape[1], are_classes
        )
        return call(for_each_target(self._function), Shown(task, outputs, rows.y.clone(), weight))


SCORINGS = {"squared_error": Scorer, "accuracy": Accuracy, "correlation": Correlation}


def scorer_for(
    scoring: str | Callable[..., Any] | None, design: StoredDesign, n_alphas: int
) -> Scorer:
    if callable(scoring):
        return Custom(design, n_alphas, scoring, weighted=_has_unequal_weights(design))
    if scoring == SCALE_FREE:
        return Correlation(design, n_alphas, pooled=True)
    return SCORINGS[scoring or "squared_error"](design, n_alphas)


def _has_unequal_weights(design: StoredDesign) -> bool:
    weight = design.data.weight
    values = [] if weight is None else weight[weight > 0].unique()[:2].tolist()
    return len(set().union(*design.gathered(values))) > 1


def name_of(scoring: str | Callable[..., Any] | None, default: str) -> str:
    if callable(scoring):
        return functions.name_of(scoring)
    return "correlation" if scoring == SCALE_FREE else scoring or default


def require_each_target(scores: Scores, n_targets: int) -> None:
    if scores.cost.shape[1] != n_targets:
        raise ValueError(
            "per_target=True needs a score for each target, but scoring gives one for them all. "
            "Drop one of the two."
        )
