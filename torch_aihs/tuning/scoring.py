"""Turning held-out errors into a score for each alpha."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_aihs.inputs.data import Data
from torch_aihs.kernels.transfer import to_host
from torch_aihs.planning.refusals import require_each
from torch_aihs.rows.parts import Part
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.solvers.report import AlphaCurve

# Sums of the same weights in another order differ by less.
_TIE = 1e-12
# A prediction is found as a target less its error, so it has this share of the target as rounding.
SCORE_NOISE = 1e-5
# The scoring of classes under alpha="auto", which users cannot name.
SCALE_FREE = "scale-free"
# In float64: as it came, joined to the others, and put in order.
_BYTES_PER_PREDICTION = 24


class Scores(NamedTuple):
    """Each of shape (alphas, targets), or (alphas, 1) where the targets are scored together."""

    shown: Tensor
    cost: Tensor  # lower is better
    loss: Tensor  # the head's own, which breaks ties

    @classmethod
    def of_loss(cls, loss: Tensor) -> "Scores":
        return cls(shown=loss, cost=loss, loss=loss)

    @classmethod
    def joined(cls, parts: list["Scores"]) -> "Scores":
        """The scores of several grids, one after another."""
        return cls(*(torch.cat(field) for field in zip(*parts, strict=True)))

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
        """The cost of each alpha, for each choice that is to be made."""
        cost = self.cost if per_target else self.cost.nanmean(1, keepdim=True)
        return cost.nan_to_num(torch.inf, torch.inf)

    def best(self, per_target: bool, tolerance: float = 0.0) -> Tensor:
        """The index in the grid of each choice. Costs within `tolerance` count as equal."""
        cost = self.judged(per_target)
        loss = self.loss if per_target else self.loss.mean(1, keepdim=True)
        lowest = cost.amin(0)
        is_tied = cost <= lowest + _TIE * lowest.abs() + tolerance
        return loss.nan_to_num(torch.inf).where(is_tied, torch.inf).argmin(0)


class Scorer:
    """The weighted mean squared error. A subclass scores something else beside it.

    `design` holds the scored rows. Every rank adds its own, and all of them call `scores`.
    """

    takes_whole_rows = False  # or else the targets may come a few at a time

    def __init__(self, design: StoredDesign, n_alphas: int) -> None:
        self.design = design
        self._weight = design.zeros()
        self._squares = design.zeros(n_alphas, design.n_targets)

    def add(self, part: Part, columns: range, errors: Tensor) -> None:
        """`errors` is y less its prediction, of shape (rows, alphas, columns)."""
        largest = part.weight.max()  # the weights themselves may not fit in float32
        squares = errors.square().flatten(1).T.mv((part.weight / largest).to(errors))
        at = slice(columns.start, columns.stop)
        self._squares[:, at].addcmul_(largest, squares.view(errors.shape[1:]))
        if columns.start == 0:
            self._weight += part.weight.sum()

    def scores(self) -> Scores:
        return Scores.of_loss(self._mean(self._squares))

    def _mean(self, sums: Tensor) -> Tensor:
        return self.design.total(sums / self.design.total(self._weight.clone()))


class Accuracy(Scorer):
    """Of the largest output where a row has one class, and else of each output by itself."""

    takes_whole_rows = True

    def __init__(self, design: StoredDesign, n_alphas: int) -> None:
        super().__init__(design, n_alphas)
        self._threshold = _threshold_of(design)
        self._right = design.zeros(n_alphas, 1 if self._threshold is None else design.n_targets)

    def add(self, part: Part, columns: range, errors: Tensor) -> None:
        super().add(part, columns, errors)
        y = part.targets(columns).to(errors)[:, None]
        if self._threshold is None:
            is_right = (y - errors).argmax(2, keepdim=True) == y.argmax(2, keepdim=True)
        else:
            is_right = (y - errors > self._threshold) == (y > self._threshold)
        self._right += torch.tensordot(part.weight, is_right.double(), 1)

    def scores(self) -> Scores:
        accuracy = self._mean(self._right)
        return Scores(accuracy, 1 - accuracy, super().scores().loss)


def _threshold_of(design: StoredDesign) -> float | None:
    """Midway between the two values of y, or None if the higher one marks each row's class."""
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
    """Pearson's, for each target. It is 0 where the target or its prediction is constant."""

    def __init__(self, design: StoredDesign, n_alphas: int) -> None:
        super().__init__(design, n_alphas)
        self._centre = design.moments.y_mean
        self._sums = design.zeros(5, n_alphas, design.n_targets)

    def add(self, part: Part, columns: range, errors: Tensor) -> None:
        super().add(part, columns, errors)
        at = slice(columns.start, columns.stop)
        y = (part.targets(columns).double() - self._centre[at])[:, None]
        fitted = y - errors
        terms = y, fitted, y * y, fitted * fitted, y * fitted
        for sums, term in zip(self._sums, terms, strict=True):
            sums[:, at] += torch.tensordot(part.weight, term, 1)

    def scores(self) -> Scores:
        y, fitted, yy, ff, yf = self._mean(self._sums)
        variances = torch.stack([yy - y * y, ff - fitted * fitted])
        varies = (variances > _TIE * torch.stack([yy, ff + _TIE * yy])).all(0)
        correlation = ((yf - y * fitted) / variances.sqrt().prod(0)).where(varies, 0)
        return Scores(correlation, 1 - correlation, super().scores().loss)


class ScaleFree(Scorer):
    """The correlation of all the predictions with all the targets, each about its own mean.

    Unlike the squared error it does not reward shrinking class scores, which a classifier ignores.
    Where a row has one of many classes, its own scale is ignored too, or a few rows with wild
    scores would decide. With two classes that would leave only a sign.
    """

    def __init__(self, design: StoredDesign, n_alphas: int) -> None:
        super().__init__(design, n_alphas)
        self.takes_whole_rows = has_one_class_a_row(design)
        self._centre = design.moments.y_mean
        self._of_targets = design.zeros(2, design.n_targets)  # the sums of y and y²
        self._of_scores = design.zeros(3, n_alphas, design.n_targets)  # of f, f² and y·f

    def add(self, part: Part, columns: range, errors: Tensor) -> None:
        super().add(part, columns, errors)
        at = slice(columns.start, columns.stop)
        y = part.targets(columns).double() - self._centre[at]
        self._of_targets[:, at] += part.weight @ torch.stack([y, y * y])
        y = y.to(errors)[:, None]
        fitted = y - errors
        if self.takes_whole_rows:
            fitted = with_unit_rows(fitted, dim=2)
        largest = part.weight.max()
        terms = torch.stack([fitted, fitted * fitted, y * fitted]).flatten(2)
        sums = [term.T.mv((part.weight / largest).to(errors)) for term in terms]
        self._of_scores[:, :, at].addcmul_(largest, torch.stack(sums).view(3, *errors.shape[1:]))

    def scores(self) -> Scores:
        y, yy = self._mean(self._of_targets)
        fitted, ff, yf = self._mean(self._of_scores)
        covariance = (yf - y * fitted).sum(1, keepdim=True)
        of_scores = (ff - fitted**2).sum(1, keepdim=True)
        return correlations(covariance, of_scores, (yy - y**2).sum(), super().scores().loss)


def has_one_class_a_row(design: StoredDesign) -> bool:
    """Of three or more."""
    return design.n_targets > 2 and _threshold_of(design) is None


def with_unit_rows(scores: Tensor, dim: int) -> Tensor:
    """A row that holds only rounding becomes zero."""
    lengths = scores.square().sum(dim, keepdim=True).sqrt()
    return scores / lengths.where(lengths > SCORE_NOISE, torch.inf)


def correlations(covariance: Tensor, of_scores: Tensor, of_targets: Tensor, loss: Tensor) -> Scores:
    """From the two variances. Scores that vary only by rounding have none."""
    varies = (of_scores > SCORE_NOISE**2 * of_targets) & (of_targets > 0)
    correlation = (covariance / (of_scores * of_targets).sqrt()).where(varies, 0)
    return Scores(correlation, 1 - correlation, loss)


class Predictions(Scorer):
    """Every prediction, on the host."""

    takes_whole_rows = True

    def __init__(self, design: StoredDesign, n_alphas: int) -> None:
        super().__init__(design, n_alphas)
        size = _BYTES_PER_PREDICTION * design.n_rows * design.n_targets
        remedy = "Try at most {}, or score by a name, which keeps no predictions"
        require_each("the grid of alpha", n_alphas, "values", size, torch.device("cpu"), remedy)
        self._parts: list[tuple[Tensor, ...]] = []

    def add(self, part: Part, columns: range, errors: Tensor) -> None:
        super().add(part, columns, errors)
        predictions = part.targets(columns).double()[:, None] - errors
        self._parts.append((part.numbers, *to_host(predictions, part.y, part.weight)))

    def rows(self) -> Data:
        """All the ranks' rows in order, with predictions of shape (rows, alphas, targets) as x."""
        parts = [part for theirs in self.design.gathered(self._parts) for part in theirs]
        numbers, *columns = map(torch.cat, zip(*parts, strict=True))
        predictions, y, weight = (column[numbers.argsort()] for column in columns)
        return Data(predictions, y, weight, self.design.n_targets)


class Custom(Predictions):
    """By the user's function, called once for each alpha."""

    def __init__(
        self, design: StoredDesign, n_alphas: int, function: Callable[..., Any], weighted: bool
    ) -> None:
        super().__init__(design, n_alphas)
        # A torchmetrics metric would keep what it is shown.
        self._function = copy.deepcopy(function) if isinstance(function, nn.Module) else function
        self._weighted = weighted

    def scores(self) -> Scores:
        rows = self.rows()
        options = {"sample_weight": rows.weight} if self._weighted else {}
        returned = [
            self._function(predictions.contiguous(), rows.y.clone(), **options)
            for predictions in rows.x.unbind(1)
        ]
        values = [
            torch.as_tensor(score, dtype=torch.float64, device="cpu").flatten()
            for score in returned
        ]
        lengths = {len(value) for value in values}
        if lengths not in ({1}, {rows.n_targets}) or torch.stack(values).isnan().all():
            raise ValueError(
                f"scoring returned {returned[0]!r}. Return a number, or one for each of the "
                f"{rows.n_targets} targets, that is not NaN."
            )
        shown = torch.stack(values).to(self.design.device)
        lower_is_better = getattr(self._function, "higher_is_better", True) is False
        return Scores(shown, shown if lower_is_better else -shown, super().scores().loss)


SCORINGS = {"squared_error": Scorer, "accuracy": Accuracy, "correlation": Correlation}


def scorer_for(
    scoring: str | Callable[..., Any] | None, design: StoredDesign, n_alphas: int
) -> Scorer:
    if callable(scoring):
        return Custom(design, n_alphas, scoring, weighted=_has_unequal_weights(design))
    if scoring == SCALE_FREE:
        return ScaleFree(design, n_alphas)
    return SCORINGS[scoring or "squared_error"](design, n_alphas)


def _has_unequal_weights(design: StoredDesign) -> bool:
    weight = design.data.weight
    values = [] if weight is None else weight[weight > 0].unique()[:2].tolist()
    return len(set().union(*design.gathered(values))) > 1


def name_of(scoring: str | Callable[..., Any] | None, default: str) -> str:
    if callable(scoring):
        return getattr(scoring, "__name__", type(scoring).__name__)
    return "correlation" if scoring == SCALE_FREE else scoring or default


def require_each_target(scores: Scores, n_targets: int) -> None:
    if scores.cost.shape[1] != n_targets:
        raise ValueError(
            "per_target=True needs a score for each target, but scoring gives one for them all. "
            "Drop one of the two."
        )
