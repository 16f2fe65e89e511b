"""For each class, a sample of rows whose Gram matrix stands in for its block of a logistic Hessian.

This is Duffield, Lund and Thorup's priority sampling, which keeps the largest shares as they are.
An entry's *share* is its value on a row's Hessian's diagonal, times the row's importance.
"""

import abc
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.kernels.block import Mixture
from torch_aihs.kernels.hessians import DenseHessian, Hessian, Thinned
from torch_aihs.kernels.sums import column_sums
from torch_aihs.kernels.transfer import moved, sent
from torch_aihs.planning.budget import budget_of
from torch_aihs.sketches.thinning import Importance, draws

# The logarithm of any float64 lies within ± this, so it can share a sort key with larger parts.
_LOG_RANGE = 1024
_KEY_STEPS = 1 << 24  # to each unit of that key, since integers sort several times as fast
# Irrational steps for rows and classes. Their multiples, modulo 1, are spread evenly.
_STEPS = (0.7548776662466927, 0.5698402909980532)


class _Table(NamedTuple):
    """Each class's entries of highest priority, outliers first. Zero shares fill a short row."""

    rows: Tensor
    shares: Tensor
    draws: Tensor


class Curvature(abc.ABC):
    """The diagonals of the local rows' Hessians."""

    n_entries: int

    def __init__(self, importance: Importance, n_classes: int) -> None:
        self.importance = importance
        self.n_classes = n_classes

    @abc.abstractmethod
    def masses(self) -> Tensor:
        """Return the sum of each class's shares."""

    @abc.abstractmethod
    def counts(self) -> Tensor:
        """Return how many entries each class has."""

    @abc.abstractmethod
    def _table(self, size: int) -> _Table: ...

    def sample(self, size: int) -> tuple[Mixture, Tensor]:
        """Return `size` rows for each class in turn, and the share below which chance decided."""
        if not len(self.importance.values):
            nothing = self.importance.values.new_zeros((self.n_classes * size, 1))
            return Mixture(nothing.long(), nothing), nothing[: self.n_classes, 0]
        rows, shares, drawn = self._table(size + 1)  # one more, for the cut
        cut = shares[:, -1:] / (1 - drawn[:, -1:])
        is_by_chance = (shares > 0) & ~self.importance.outliers[rows]
        weights = torch.maximum(shares, cut * is_by_chance)
        weights = weights.div_(self.importance.values[rows]).nan_to_num_(0, 0)
        # Ranks add their samples together, and signs keep the cross terms from adding up. They come
        # from a later digit of the draws than the priorities do.
        signs = 1 - 2 * (64 * drawn).frac_().round_()
        coefficient = (signs * weights.sqrt_())[:, :-1]
        return Mixture(rows[:, :-1].reshape(-1, 1), coefficient.reshape(-1, 1)), cut[:, 0]


def curvature_of(hessian: Hessian, importance: Importance, n_classes: int) -> Curvature:
    if isinstance(hessian, DenseHessian):
        return DenseCurvature(hessian.diagonal(), importance)
    return _Listed(hessian, importance, n_classes)


class DenseCurvature(Curvature):
    """Every entry, in a matrix of shape (rows, classes) that it takes over."""

    def __init__(self, diagonals: Tensor, importance: Importance) -> None:
        super().__init__(importance, diagonals.shape[1])
        self._shares = diagonals.mul_(moved(importance.values, diagonals)[:, None])
        self.n_entries = diagonals.numel()

    def masses(self) -> Tensor:
        if not self.n_entries:
            return self.importance.values.new_zeros(self.n_classes)
        return column_sums(self._shares, self.importance.values)

    def counts(self) -> Tensor:
        return self._shares.count_nonzero(0).to(self.importance.values.device)

    def _table(self, size: int) -> _Table:
        step = budget_of(self._shares.device).piece_values // len(self._shares) + 1
        starts = range(0, self.n_classes, step)
        parts = [self._of_classes(slice(start, start + step), size) for start in starts]
        rows, shares, drawn = (torch.cat(columns) for columns in zip(*parts, strict=True))
        return _Table(rows, shares.double(), drawn.double())

    def _of_classes(self, classes: slice, size: int) -> _Table:
        shares = self._shares.T[classes].contiguous()  # which makes topk several times as fast
        device = self.importance.values.device
        drawn = draws((classes.start, 0), shares, device, _STEPS[::-1])
        # An outlier's priority is infinite, unless it has no share.
        is_by_chance = moved(~self.importance.outliers, shares)
        priorities = shares / torch.addcmul(is_by_chance, is_by_chance, drawn, value=-1)
        rows = priorities.nan_to_num_(0).topk(min(size, shares.shape[1])).indices
        padding = 0, size - rows.shape[1]
        columns = rows, shares.gather(1, rows), drawn.gather(1, rows)
        return _Table(*(torch.nn.functional.pad(sent(it, device), padding) for it in columns))


class _Listed(Curvature):
    """The entries that a thinned Hessian kept."""

    def __init__(self, hessian: Thinned, importance: Importance, n_classes: int) -> None:
        super().__init__(importance, n_classes)
        starts, self._classes, values, is_softmax = hessian
        self.n_entries = len(values)
        self._rows = torch.repeat_interleave(starts.diff(), output_size=len(values))
        if is_softmax and len(values):
            totals = torch.segment_reduce(values, "sum", offsets=starts, unsafe=True)[self._rows]
            values = values * (totals - values) / totals
        self._shares = values * importance.values[self._rows]

    def masses(self) -> Tensor:
        # On the host, where its bits repeat.
        sums = torch.bincount(self._classes.cpu(), self._shares.cpu(), minlength=self.n_classes)
        return sums.to(self._shares)

    def counts(self) -> Tensor:
        return torch.bincount(self._classes, minlength=self.n_classes)

    def _table(self, size: int) -> _Table:
        rows = self._rows
        classes = self._classes
        drawn = (rows.double() * _STEPS[0] + classes.double() * _STEPS[1]).frac_()
        priorities = self._shares / (1 - drawn)
        is_certain = self.importance.outliers[rows]
        # One sort orders them by class, then outliers first, and then by priority.
        keys = _LOG_RANGE * (4 * classes - 2 * is_certain) - priorities.clamp(min=1e-300).log()
        order = (keys * _KEY_STEPS).long().argsort(stable=True)

        counts = self.counts()[:, None]
        places = torch.arange(size, device=rows.device)
        is_present = places < counts
        chosen = order[(counts.cumsum(0) - counts + places)[is_present]]

        def table_of(entries: Tensor) -> Tensor:
            return entries.new_zeros(is_present.shape).masked_scatter_(is_present, entries[chosen])

        return _Table(table_of(rows), table_of(self._shares), table_of(drawn))
