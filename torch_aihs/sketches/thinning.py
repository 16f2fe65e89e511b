"""The rows that carry a logistic loss's curvature, which lie near the classes' boundaries.

Entries are sampled in proportion to their share of the Hessian's trace, and reweighted so that
their sum is unbiased. The draws are a fixed function of the row's and the class's index.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.kernels.hessians import DenseHessian, Thinned
from torch_aihs.kernels.transfer import moved
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.sketches.selection import standardised_norms

# A softmax's row is normalised by the sum of its kept entries, which this keeps near 1.
_LARGEST_THRESHOLD = 0.02
# Outliers are this many times as long as the median row.
_OUTLYING = 10
# So few count as outliers that any block can hold them all.
_MOST_OUTLIERS = 64
# Stands in for infinity, where a product with zero must stay zero in float32.
_HUGE = 1e30
# Irrational steps for rows and classes. Their multiples, modulo 1, are spread evenly.
_THINNING_STEPS = (0.6180339887498949, 0.4142135623730951)


class Importance(NamedTuple):
    """Of each local row."""

    values: Tensor  # its weight times its squared norm, as in the paper, scaled to a mean of 1
    outliers: Tensor  # whether it is so long that even a trace of its curvature counts
    excess: Tensor  # the longest outlier's squared norm over a typical row's, or else 1

    @staticmethod
    def of(design: StoredDesign) -> "Importance":
        norms = standardised_norms(design)
        weight = design.data.weight
        # The column of ones counts too.
        of_bias = (
            1 if weight is None else weight.to(norms) * (design.n_rows / design.moments.weight)
        )
        values = (norms + of_bias) / (design.n_features + 1)
        # An outlier inflates the standardising scale, so x's own units are asked too.
        raw_norms = design.row_norms(design.zeros(design.n_features) + 1)
        return Importance(values, *_outliers(torch.stack([values, raw_norms])))


def _outliers(squared_norms: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that are far above the median in any of these measures, and how far at most."""
    most = squared_norms.new_ones(())
    is_outlier = torch.zeros_like(squared_norms[0], dtype=torch.bool)
    if len(is_outlier):
        # One at a time, because CUDA's median along an axis is refused in deterministic mode.
        positive = squared_norms.where(squared_norms > 0, torch.nan)
        usual = torch.stack([measure.nanmedian() for measure in positive])[:, None]
        excess = (squared_norms / usual).nan_to_num(0).amax(0)
        largest, rows = excess.topk(min(_MOST_OUTLIERS, len(excess)))
        is_outlier[rows] = largest > _OUTLYING**2
        most = largest[0].where(largest[0] > _OUTLYING**2, 1)
    return is_outlier, most


class Thinning:
    """Keeps entry (i, c) of a pass's curvature with chance min(1, value / τ), as max(value, τ).

    τ is class c's threshold over row i's importance, or zero for an outlier. A `lower_bound` keeps
    only the entries above τ, as they are. It is then nowhere stiffer than the true Hessian.
    """

    def __init__(
        self,
        importance: Importance,
        thresholds: Tensor,
        is_softmax: bool,
        lower_bound: bool = False,
    ) -> None:
        self._is_lower_bound = lower_bound
        self._scale = importance.values.reciprocal().masked_fill_(importance.outliers, 0)
        self._thresholds = thresholds
        self._is_softmax = is_softmax
        # Each block appends to these. The first count is a zero, so that their sums are offsets.
        self._counts = [thresholds.new_zeros(1, dtype=torch.int64)]
        self._classes = [thresholds.new_zeros(0, dtype=torch.int64)]
        self._values = [thresholds[:0]]

    def __call__(self, rows: slice, curvature: Tensor) -> None:
        n, _ = curvature.shape
        device = self._scale.device
        limits = _like(curvature, self._scale[rows]).outer(_like(curvature, self._thresholds))
        limits.clamp_(max=_LARGEST_THRESHOLD if self._is_softmax else _HUGE)
        bars = (
            limits
            if self._is_lower_bound
            else draws((rows.start, 0), curvature, device, _THINNING_STEPS).mul_(limits)
        )

        row, column = (curvature > bars).nonzero().T
        counts = torch.bincount(row, minlength=n)
        if self._is_softmax:  # one class alone has no curvature
            is_kept = counts[row] > 1
            row = row[is_kept]
            column = column[is_kept]
            counts.masked_fill_(counts == 1, 0)
        values = torch.maximum(curvature[row, column], limits[row, column])
        self._counts.append(counts.to(device))
        self._classes.append(column.to(device))
        self._values.append(values.to(device).double())

    def finish(self) -> Thinned:
        starts = torch.cat(self._counts).cumsum(0)
        return Thinned(starts, torch.cat(self._classes), torch.cat(self._values), self._is_softmax)


class Keeping:
    """Keeps every entry of a pass's curvature, with no wait for a device."""

    def __init__(self, design: StoredDesign, is_softmax: bool) -> None:
        self._hessian = DenseHessian(design.empty_residuals(), is_softmax)

    def __call__(self, rows: slice, curvature: Tensor) -> None:
        self._hessian.q[rows] = curvature

    def finish(self) -> DenseHessian:
        return self._hessian


def draws(
    corner: tuple[int, int], curvature: Tensor, device: torch.device, steps: tuple[float, float]
) -> Tensor:
    """Return a number in 0 to 1 for each entry, by its place. `device` must have float64."""
    n, k = curvature.shape
    numbers = torch.arange(1, max(n, k) + 1, dtype=torch.float64, device=device)
    by_row = _like(curvature, (numbers[:n] + corner[0]).mul_(steps[0]).frac_())
    by_class = _like(curvature, (numbers[:k] + corner[1]).mul_(steps[1]).frac_())
    return (by_row[:, None] + by_class).frac_()


def _like(curvature: Tensor, values: Tensor) -> Tensor:
    return moved(values.clamp(max=_HUGE), curvature)
