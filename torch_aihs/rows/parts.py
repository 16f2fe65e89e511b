"""Parts of a design: copies of the rows that score a fit, and the statistics of those it fits."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_aihs.inputs.data import Data, weights_of, with_counts
from torch_aihs.kernels.block import Mixture
from torch_aihs.kernels.sparse import rows_of, submatrix
from torch_aihs.kernels.transfer import sent
from torch_aihs.rows.design import Design, Moments, Scatter
from torch_aihs.rows.source import stored_as
from torch_aihs.rows.stored import StoredDesign

# A difference that keeps less than this share of the whole has lost too many digits.
_CANCELLED = 1e-3


class Part(NamedTuple):
    """Weighted rows as they are stored, on the device of the design's algebra."""

    numbers: Tensor  # through all the ranks, on the host
    x: Tensor
    y: Tensor
    weight: Tensor

    def targets(self, columns: range) -> Tensor:
        if self.y.ndim == 2:
            return self.y[:, columns.start : columns.stop]
        return self.y[:, None] == torch.arange(columns.start, columns.stop, device=self.y.device)


def centred(values: Tensor, mean: Tensor, dtype: torch.dtype) -> Tensor:
    """Subtract before narrowing, and in two steps, so that a large mean costs no digits."""
    if torch.float64 in (dtype, stored_as(values)):
        return (values.double() - mean).to(dtype)
    leading = mean.to(dtype)
    return (values.to(dtype) - leading).sub_((mean - leading).to(dtype))


def _part(design: StoredDesign, rows: Tensor, first: int, weight: Tensor) -> Part:
    data = design.data
    x, y, weight = (sent(rows_of(whole, rows), design.device) for whole in (data.x, data.y, weight))
    return Part(rows + first, x, y, weight)


def parts_of(design: StoredDesign, rows: Tensor | None, size: int) -> Iterator[Part]:
    """Yield those of the local `rows`, by default all, that have any weight."""
    weight = weights_of(design.data)
    first = design.ranks.count_before(design.n_local)
    is_weighted = weight.cpu() > 0
    rows = is_weighted.nonzero()[:, 0] if rows is None else rows[is_weighted[rows]]
    for start in range(0, len(rows), size):
        yield _part(design, rows[start : start + size], first, weight)


def padded_part(design: StoredDesign, folds: list[Tensor]) -> Part:
    """Return each fold's local rows in turn. A shorter fold repeats a row with weight zero."""
    length = max(map(len, folds))
    spare = torch.cat(folds)[:1]  # for a fold that has no rows on this rank
    paddings = [(rows[:1] if len(rows) else spare).repeat(length - len(rows)) for rows in folds]
    rows = torch.cat([torch.cat(pair) for pair in zip(folds, paddings, strict=True)])
    is_real = torch.cat([torch.arange(length, device="cpu") < len(fold) for fold in folds])
    part = _part(design, rows, design.ranks.count_before(design.n_local), weights_of(design.data))
    return part._replace(weight=part.weight * sent(is_real, design.device))


def whole_groups(
    design: StoredDesign, batches: Iterable[Tensor], first: int
) -> Iterator[tuple[Part, int]]:
    """Yield the groups that this rank is to score, one after another in a part, and their size.

    Args:
        batches: Equally large groups, with a row of row numbers for each.
        first: The number of this rank's first row.
    """
    weight = weights_of(design.data)
    for numbers in batches:
        size = numbers.shape[1]
        rows = numbers.flatten() - first
        is_here = (rows >= 0) & (rows < design.n_local)
        part = _part(design, rows[is_here], first, weight)
        if size > 1 and design.ranks.size > 1:  # a group may span ranks, so the first scores all
            part = _from_all_ranks(design, part, is_here.nonzero()[:, 0])
            if design.ranks.rank != 0:
                continue
        if len(part.y):
            yield part, size


def _from_all_ranks(design: StoredDesign, part: Part, places: Tensor) -> Part:
    """Join all the ranks' parts. `places` says where this rank's rows belong in the whole."""
    shares = design.gathered([places, *(column.cpu() for column in part)])
    shares = [share for share in shares if len(share[0])]
    places, numbers, *columns = (torch.cat(column) for column in zip(*shares, strict=True))
    order = places.argsort()
    return Part(numbers[order], *(column[order].to(design.device) for column in columns))


def sampled_rows(n_rows: int, count: int) -> Tensor:
    numbers = np.random.default_rng(0).choice(n_rows, min(count, n_rows), replace=False)
    return torch.from_numpy(np.sort(numbers))


def sample_of(design: StoredDesign, count: int, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Return these columns of `count` weighted rows, and their weights, in float64 on the host.

    The rows are drawn from all the ranks by a fixed seed.
    """
    weight = weights_of(design.data).cpu()
    weighted = weight.nonzero()[:, 0]
    places = sampled_rows(design.n_rows, count) - design.ranks.count_before(len(weighted))
    rows = weighted[places[(places >= 0) & (places < len(weighted))]]
    shares = design.gathered((submatrix(design.data.x, rows, columns).cpu().double(), weight[rows]))
    return torch.cat([x for x, _ in shares]), torch.cat([weight for _, weight in shares])


def scoring_design(like: Design, data: Data) -> StoredDesign:
    """Return the design of rows that score a fit of `like`. Raise if they are not finite."""
    device = like.source.device if isinstance(like, StoredDesign) else like.device
    design = StoredDesign(data, like.dtype, True, device, like.ranks, progress=False)
    design.find_moments()
    return design


def training_design(design: StoredDesign, train: Tensor | None, test: Tensor) -> Design:
    """Return the design of a split's fitted rows. A `train` of None is all but `test`."""
    is_left = test.bincount(minlength=design.n_local) == 0
    if design.is_wide:
        counts = is_left if train is None else train.bincount(minlength=design.n_local)
        data = with_counts(design.data, counts)
        return StoredDesign(data, design.dtype, design.fit_intercept, design.device, progress=False)
    if train is not None:
        return Subset(design, train)

    rest = Subset(design, test).complement()
    kept = torch.stack([rest.moments.x_squares.sum(), rest.moments.weight])
    whole = torch.stack([design.moments.x_squares.sum(), design.moments.weight])
    if design.read((kept >= _CANCELLED * whole).all()):
        return rest
    return Subset(design, is_left.nonzero()[:, 0])


class Subset(Design):
    """The statistics of some of a design's rows, at the cost of those rows alone."""

    def __init__(self, whole: StoredDesign, rows: Tensor) -> None:
        self._whole = whole
        self.n_rows = sum(whole.gathered(len(rows)))
        self.n_features = whole.n_features
        self.n_targets = whole.n_targets
        self.fit_intercept = whole.fit_intercept
        self.dtype = whole.dtype
        self.device = whole.device
        self.ranks = whole.ranks

        self._scatter, totals = whole.mixed_scatter(Mixture.selecting(rows.to(self.device)))
        self._weight = totals[self.n_features].clone()
        # These rows' mean of [X 1 Y], less that of the whole.
        self._gap = torch.zeros_like(totals)
        if self.fit_intercept:
            self._gap = totals / self._weight - whole.centring.rest

    def complement(self) -> "Subset":
        """Turn into the other rows' statistics, by Chan, Golub and LeVeque's update in reverse."""
        whole = self._whole.scatter()
        whole_weight = self._whole.moments.weight
        weight = whole_weight - self._weight
        x_gap, y_gap = self._whole.centring.split(self._gap)
        between = x_gap * (self._weight * whole_weight / weight)
        self._scatter.xx.addr_(between, x_gap).neg_().add_(whole.xx)
        self._scatter.xy.addr_(between, y_gap).neg_().add_(whole.xy)
        self._gap = self._gap * (-self._weight / weight)
        self._weight = weight
        self.n_rows = self._whole.n_rows - self.n_rows
        return self

    @property
    def moments(self) -> Moments:
        """The squares of Y are those of the whole."""
        whole = self._whole.moments
        x_gap, y_gap = self._whole.centring.split(self._gap)
        return Moments(
            weight=self._weight,
            x_mean=whole.x_mean + x_gap,
            y_mean=whole.y_mean + y_gap,
            x_squares=self._scatter.xx.diagonal(),
            y_squares=whole.y_squares,
        )

    def scatter(self) -> Scatter:
        return self._scatter
