"""Finding rows that are not independent of those beside them, as in a series or in pairs.

A row that is left out alone is then predicted from its neighbours, which a new row will not have.
That takes neighbours whose features agree, and which either help a row or share its error.
"""

import math

import torch
from torch import Tensor

from torch_aihs.inputs.data import Data, weights_of
from torch_aihs.kernels.sparse import rows_of, submatrix
from torch_aihs.kernels.transfer import to_host

_BLOCKS = 10
_FEWEST_BLOCKS = 4
# A piece of a class's only run is this many times as long as the series' memory, and a block of
# amounts at least half that.
_MEMORIES = 8
# At most this share of a piece counts as near each cut.
_WIDEST_MARGIN = 0.45
# The test reads this many stretches of consecutive rows, and at most so many of their columns.
_STRETCHES = 8
_STRETCH_ROWS = 64
_FEATURES = 512
_TARGETS = 64
_LEAST_TESTED_ROWS = 40
# A correlation between neighbours counts if it exceeds this, and four standard errors.
_RELATED = 0.25
# Neighbours help a row if leaving out its whole stretch multiplies the squared error by this.
_HELPED = 1.1


def blocks_of(y: Tensor, memory: float) -> tuple[Tensor, Tensor]:
    """Return each row's block of a series whose rows stay alike for `memory` steps.

    A run of one class stays whole, or its rows would be known by their neighbours. A class's only
    run must be cut, into few pieces. The second result marks the rows that lie near such a cut.
    """
    n = len(y)
    places = torch.arange(n, device="cpu")
    labels = _labels(y.cpu())
    if labels is None or n == 0:
        n_blocks = min(max(int(2 * n / (_MEMORIES * memory)), _FEWEST_BLOCKS), _BLOCKS)
        return n_blocks * places // max(n, 1), torch.zeros_like(places, dtype=torch.bool)
    classes, runs, lengths = labels.unique_consecutive(return_inverse=True, return_counts=True)
    starts = lengths.cumsum(0) - lengths
    kinds = classes.unique(return_inverse=True)[1]
    of_runs = _BLOCKS * (starts + lengths // 2) // n
    counts = kinds.bincount()
    if counts.median() < _BLOCKS:  # a block of one class would tilt its fit to the others
        ordinals = kinds.argsort(stable=True).argsort() - (counts.cumsum(0) - counts)[kinds]
        of_runs = counts.median().clamp(min=2) * ordinals // counts[kinds]
    # A class whose runs all fell in one block could never be scored.
    is_alone = (torch.stack([kinds, of_runs]).unique(dim=1)[0].bincount() == 1)[kinds]
    pieces = (lengths / (_MEMORIES * memory)).long().clamp(2, _BLOCKS)[runs]
    size = lengths[runs] / pieces
    along = (places - starts[runs] + 0.5) / size  # in pieces
    nearest_cut = along.round().clamp(min=1).minimum(pieces - 1)
    margin = (_MEMORIES / 3 * memory / size).clamp(max=_WIDEST_MARGIN)
    is_near = ((along - nearest_cut).abs() < margin) & is_alone[runs] & (size > 2)
    return along.long().where(is_alone[runs], of_runs[runs]), is_near


def _labels(y: Tensor) -> Tensor | None:
    """Return each row's class, or None if y has no classes."""
    if y.ndim == 1:
        return y
    is_one = y == 1
    if not (is_one | (y == 0) | (y == -1)).all() or (is_one.sum(1) > 1).any():
        return None
    return is_one.long() @ torch.arange(1, y.shape[1] + 1, device="cpu")


def memory_of(data: Data, kept: Tensor) -> float:
    """Return for how many of the `kept` rows the features stay alike.

    It is 0 unless a row would be predicted from its neighbours.
    """
    weighted = (kept & (weights_of(data).cpu() > 0)).nonzero()[:, 0]
    length = min(len(weighted) // _STRETCHES, _STRETCH_ROWS)
    if length * _STRETCHES < _LEAST_TESTED_ROWS:
        return 0
    starts = torch.arange(_STRETCHES, device="cpu") * len(weighted) // _STRETCHES
    rows = weighted[(starts[:, None] + torch.arange(length, device="cpu")).flatten()]
    x = submatrix(data.x, rows, slice(None, None, math.ceil(data.x.shape[1] / _FEATURES)))
    x, y = to_host(x, rows_of(data.y, rows))
    labels = _labels(y)
    x = _standardised(x.double())
    if not (x.isfinite().all() and y.isfinite().all()):  # the fit will say where
        return 0

    limit = max(_RELATED, 4 / math.sqrt(len(rows)))
    if labels is not None:
        # Rows that are only sorted by class agree in their class's mean, and in nothing else.
        _, labels = labels.unique(return_inverse=True)
        y = torch.nn.functional.one_hot(labels).double()
        unexplained = x - (y.T @ x / y.sum(0)[:, None])[labels]
    elif _is_sorted_by_a_target(y.double()):
        return 0  # that makes any rows look like a series
    else:
        unexplained = x
    likeness = _between_neighbours(unexplained)
    if not likeness > limit:
        return 0
    alone, with_stretch = _left_out_errors(x, _standardised(y[:, :_TARGETS].double()))
    is_helped = bool(with_stretch.square().sum() > _HELPED * alone.square().sum())
    is_dependent = is_helped or abs(_between_neighbours(alone)) > limit
    return 1 / max(1 - likeness, 1 / len(weighted)) if is_dependent else 0


def _is_sorted_by_a_target(y: Tensor) -> bool:
    steps = y.diff(dim=0)
    return bool(((steps > 0).any(0) != (steps < 0).any(0)).any())


def _standardised(values: Tensor) -> Tensor:
    values = values - values[:1]
    values = values - values.mean(0)
    largest = values.abs().amax(0)
    values = values / largest.where(largest > 0, 1)  # first, so that the squares cannot overflow
    spread = values.square().mean(0).sqrt()
    return values / spread.where(spread > 0, 1)


def _between_neighbours(values: Tensor) -> float:
    """Return the correlation of each row with the next in its stretch."""
    stretches = values.unflatten(0, (_STRETCHES, -1))
    first = stretches[:, :-1]
    second = stretches[:, 1:]
    return float(((first * second).sum() / (first.norm() * second.norm())).nan_to_num(0))


def _left_out_errors(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return a ridge fit's errors with each row left out, and with each stretch left out.

    Both are at the alpha that is best for the first.
    """
    left, singular, _ = torch.linalg.svd(x, full_matrices=False)
    fits = []
    for alpha in len(x) * torch.logspace(-4, 4, 17, dtype=torch.float64, device="cpu"):
        shrunk = left * (singular**2 / (singular**2 + alpha))
        leverages = (shrunk * left).sum(1, keepdim=True) + 1 / len(x)
        residuals = y - shrunk @ (left.T @ y)
        fits.append((residuals / (1 - leverages), residuals, shrunk))
    alone, *best = min(fits, key=lambda fit: float(fit[0].square().sum()))

    residuals, shrunk, left = (part.unflatten(0, (_STRETCHES, -1)) for part in (*best, left))
    hats = shrunk @ left.mT + 1 / len(x)  # each stretch's block of the hat matrix
    identity = torch.eye(hats.shape[1], dtype=torch.float64, device="cpu")
    return alone, torch.linalg.solve(identity - hats, residuals).flatten(0, 1)
