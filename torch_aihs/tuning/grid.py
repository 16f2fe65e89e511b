"""The default values of alpha, which follow the spectrum of X.

The mean eigenvalue would not do: a language model has a few features a thousand times as large as
the rest, and a table has a price, and then every useful alpha lies far below the mean.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_aihs.kernels.transfer import sent
from torch_aihs.rows.design import Design
from torch_aihs.rows.parts import sample_of, sampled_rows
from torch_aihs.rows.stored import StoredDesign

# How far below its unit a least-squares search may go.
MOST_DECADES = 15
_STEPS_PER_DECADE = 2
# Beyond this many steps above the unit, only a few large eigenvalues are left to tell apart.
_CLOSE_STEPS = 6
# From this multiple of the trace, no weight is left.
_TOP_MULTIPLE = 100
# A few huge features do not move the median, but their rounding would. So a feature's sum of
# squares is cut to this multiple of the typical one.
_LARGEST_FEATURE = 1e6
# Below this share of the largest, an eigenvalue is rounding.
NULL = 1e-13
# The rows that estimate the unit: where it only places the grid, and where the classes have so
# few examples that it is likely to be chosen.
_ROUGH_ROWS = 256
_CLOSE_ROWS = 1024
_EXAMPLES_TO_SPARE_UNIT = 20
_MOST_COLUMNS = 8192


class Lattice(NamedTuple):
    """Half decades about the median of the non-zero eigenvalues of XᵀX, which is the `unit`."""

    unit: float
    trace: float

    def values(self, decades_below: int) -> list[float]:
        top = math.ceil(
            _STEPS_PER_DECADE * math.log10(_TOP_MULTIPLE * max(self.trace / self.unit, 1))
        )
        steps = [*range(-_STEPS_PER_DECADE * decades_below, min(top, _CLOSE_STEPS) + 1)]
        steps += range(_CLOSE_STEPS + _STEPS_PER_DECADE, top + _STEPS_PER_DECADE, _STEPS_PER_DECADE)
        return [self.unit * 10 ** (step / _STEPS_PER_DECADE) for step in steps]


def lattice_of(design: Design, are_classes: bool) -> Lattice:
    if isinstance(design, StoredDesign):
        n_classes = design.n_targets if are_classes else 0
        median = _of_sample(design, _rows_for_unit(design.n_effective, n_classes))
    else:
        gram = design.scatter().xx
        scale = _shrinking(gram.diagonal())
        median = float(_median_eigenvalue(gram * scale * scale[:, None]))
    trace = float(design.host_moments.x_squares.sum())
    numbers = torch.tensor([median or trace or 1.0, trace], dtype=torch.float64, device="cpu")
    return Lattice(*design.read(numbers))


def lattices_of(x: Tensor, squares: Tensor, values: Tensor, n_classes: int) -> list[Lattice]:
    """Return the same for a batch of centred problems, of shape (problems, rows, features).

    Args:
        squares, values: Each one's columns' sums of squares, and its eigenvalues, on the host.
    """
    n = x.shape[1]
    rows = sampled_rows(n, _rows_for_unit(n, n_classes))
    scale = _shrinking(squares)
    if len(rows) == n and (scale == 1).all():
        medians = median_of_clear(values)
    else:
        sample = x[:, sent(rows, x.device)].cpu()
        sample = (sample - sample.mean(1, keepdim=True)) * scale[:, None]
        n_varying = (squares > 0).sum(1)
        growth = n_varying.clamp(min=n).double() / n_varying.clamp(min=len(rows))
        medians = _median_eigenvalue(smaller_gram(sample)) * growth
    pairs = zip(medians.tolist(), squares.sum(1).tolist(), strict=True)
    return [Lattice(median or trace or 1.0, trace) for median, trace in pairs]


def smaller_gram(x: Tensor) -> Tensor:
    return x @ x.mT if x.shape[-2] < x.shape[-1] else x.mT @ x


def _rows_for_unit(n_rows: float, n_classes: int) -> int:
    return _CLOSE_ROWS if n_rows < _EXAMPLES_TO_SPARE_UNIT * n_classes else _ROUGH_ROWS


def _of_sample(design: StoredDesign, n_sampled: int) -> float:
    """Estimate the median eigenvalue from some rows. It is exact if they are all of X."""
    squares = design.host_moments.x_squares
    varying = (design.agreed(squares) > 0).nonzero()[:, 0]
    if not len(varying):
        return 0.0
    drawn = np.random.default_rng(0).permutation(len(varying))[:_MOST_COLUMNS]
    columns = varying[np.sort(drawn)]
    x, weight = sample_of(design, n_sampled, columns)
    if design.fit_intercept:
        x = x - weight @ x / weight.sum()
    x = x * weight.sqrt()[:, None] * _shrinking(squares[columns])
    median = float(_median_eigenvalue(smaller_gram(x)))
    # The median grows with the mean weight, and with the longer side of X.
    mean_weight = float(design.host_moments.weight) / design.n_rows
    growth = max(design.n_rows, len(varying)) / max(x.shape)
    return median * growth * mean_weight / float(weight.mean())


def _shrinking(squares: Tensor) -> Tensor:
    typical = squares.where(squares > 0, torch.nan).nanmedian(-1, keepdim=True).values
    return (_LARGEST_FEATURE * typical / squares).nan_to_num(1).clamp(max=1).sqrt()


def _median_eigenvalue(matrix: Tensor) -> Tensor:
    return median_of_clear(torch.linalg.eigvalsh(matrix).cpu())


def median_of_clear(ascending: Tensor) -> Tensor:
    """Return the median of the non-zero eigenvalues, or 0 if there are none."""
    clear = ascending.where(ascending > NULL * ascending[..., -1:], torch.nan)
    return clear.nanmedian(-1).values.nan_to_num(0)
