"""The default values of alpha, which follow the spectrum of X.

The mean eigenvalue would not do: a language model has a few features a thousand times as large as
the rest, and a table has a price, and then every useful alpha lies far below the mean.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_aihs.rows.design import Design
from torch_aihs.rows.parts import sample_of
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
_NULL = 1e-13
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
        may_be_chosen = (
            are_classes and design.n_effective < _EXAMPLES_TO_SPARE_UNIT * design.n_targets
        )
        median = _of_sample(design, _CLOSE_ROWS if may_be_chosen else _ROUGH_ROWS)
    else:
        gram = design.scatter().xx
        scale = _shrinking(gram.diagonal())
        median = _median_eigenvalue(gram * scale * scale[:, None])
    trace = float(design.host_moments.x_squares.sum())
    numbers = torch.tensor([median or trace or 1.0, trace], dtype=torch.float64, device="cpu")
    return Lattice(*design.read(numbers))


def _of_sample(design: StoredDesign, n_sampled: int) -> float:
    """Estimate the median eigenvalue from some rows. It is exact if they are all of X."""
    squares = design.host_moments.x_squares
    varying = (design.agreed(squares) > 0).nonzero()[:, 0]
    drawn = np.random.default_rng(0).permutation(len(varying))[:_MOST_COLUMNS]
    columns = varying[np.sort(drawn)]
    x, weight = sample_of(design, n_sampled, columns)
    if design.fit_intercept:
        x = x - weight @ x / weight.sum()
    x = x * weight.sqrt()[:, None] * _shrinking(squares[columns])
    median = _median_eigenvalue(x @ x.T if len(x) < len(columns) else x.T @ x)
    # The median grows with the mean weight, and with the longer side of X.
    mean_weight = float(design.host_moments.weight) / design.n_rows
    growth = max(design.n_rows, len(varying)) / max(x.shape)
    return median * growth * mean_weight / float(weight.mean())


def _shrinking(squares: Tensor) -> Tensor:
    typical = squares.where(squares > 0, torch.nan).nanmedian()
    return (_LARGEST_FEATURE * typical / squares).nan_to_num(1).clamp(max=1).sqrt()


def _median_eigenvalue(matrix: Tensor) -> float:
    """Return the median of the non-zero eigenvalues, or 0 if there are none."""
    values = torch.linalg.eigvalsh(matrix).cpu()
    clear = values[values > _NULL * values[-1:].sum()]
    return float(clear.median()) if len(clear) else 0.0
