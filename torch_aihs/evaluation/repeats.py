"""Finding the rows that are copies of others, which would leak into their own held-out scores."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.inputs.data import Data, weights_of
from torch_aihs.kernels.sparse import rows_of
from torch_aihs.kernels.transfer import sent
from torch_aihs.planning.budget import budget_of

_FIRST_COLUMNS = 16
_COMPARED_ROWS = 64
# Above this expected count of equal rows for each row, new rows would repeat old ones too.
_BY_CHANCE = 0.01
# The integers as which values of each size are read.
_BITS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int32}
_SIGN_BIT = -(1 << 63)


def ids_of_copies(data: Data, ranks: Ranks) -> Tensor | None:
    """Give rows that are equal in both x and y the same id. Return None if there are no copies.

    Equal features are not taken for copies where their targets differ, or where the features take
    so few values that rows would coincide by chance, as those of a factorial design do.
    """
    weighted = (weights_of(data) > 0).nonzero()[:, 0].cpu()
    rows, keys = _with_equal_features(data.x, weighted, ranks)
    if not ranks.any(len(rows) > 0):
        return None

    y = data.y.reshape(len(data.y), math.prod(data.y.shape[1:]))
    of_targets = _hashes(y, rows, seed=data.x.shape[1])
    pairs = np.unique(_joined(torch.stack([keys, of_targets], dim=1), ranks), axis=0)
    is_copy = ~_are_among(keys, _repeated(pairs[:, 0]))
    if not ranks.any(bool(is_copy.any())):
        return None
    n_rows = sum(ranks.gather(len(weighted)))
    if n_rows * _chance_of_a_match(data.x, weighted, ranks) > _BY_CHANCE:
        return None

    # Every other row is a group of its own. Its number is not negative, and the copies' are.
    first = ranks.count_before(len(data.x))
    groups = torch.arange(first, first + len(data.x), device="cpu")
    groups[rows[is_copy]] = keys[is_copy] | _SIGN_BIT
    return groups


def _with_equal_features(x: Tensor, rows: Tensor, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """Return those of the rows that equal another on any rank, and their hashes.

    A few columns tell most rows apart, so only those that still have a match are read further.
    """
    d = x.shape[1]
    keys = torch.zeros_like(rows)
    start = 0
    while start < d and ranks.any(len(rows) > 0):
        stop = d if x.is_sparse else min(max(4 * start, _FIRST_COLUMNS), d)
        columns = x if x.is_sparse else x[:, start:stop]
        keys = keys + _hashes(columns, rows, seed=start)
        has_match = _are_among(keys, _repeated(_joined(keys, ranks)))
        rows = rows[has_match]
        keys = keys[has_match]
        start = stop
    return rows, keys


def _hashes(matrix: Tensor, rows: Tensor, seed: int) -> Tensor:
    """Sum the values' bits times random numbers. Integers wrap alike in any order."""
    bits = _BITS[matrix.element_size()]
    count = matrix.shape[1] * matrix.element_size() // bits.itemsize
    factors = sent(torch.from_numpy(_drawn(seed, count)), matrix.device)
    step = budget_of(matrix.device).cached_values // count + 1
    parts = []
    for index in sent(rows, matrix.device).split(step):
        values = rows_of(matrix, index).contiguous()
        if values.is_floating_point():
            values.add_(0.0)  # −0 becomes 0
        parts.append(values.flatten().view(bits).view(-1, count).mul(factors).sum(1))
    return torch.cat(parts).cpu()


@functools.lru_cache(maxsize=16)
def _drawn(seed: int, count: int) -> np.ndarray:
    return np.random.default_rng(seed).integers(-(1 << 63), 1 << 63, count)


def _joined(local: Tensor, ranks: Ranks) -> np.ndarray:
    return torch.cat(ranks.gather(local)).numpy()


def _repeated(keys: np.ndarray) -> np.ndarray:
    ordered = np.sort(keys)
    return ordered[1:][ordered[1:] == ordered[:-1]]


def _are_among(keys: Tensor, others: np.ndarray) -> Tensor:
    """`others` are sorted."""
    if not len(others):
        return torch.zeros_like(keys, dtype=torch.bool)
    nearest = others.take(np.searchsorted(others, keys.numpy()), mode="clip")
    return torch.from_numpy(nearest == keys.numpy())


def _chance_of_a_match(x: Tensor, rows: Tensor, ranks: Ranks) -> float:
    """Return the chance that two rows are equal, if each feature were drawn by itself."""
    rows = rows[np.random.default_rng(0).permutation(len(rows))[:_COMPARED_ROWS]]
    pilot = torch.cat(ranks.gather(rows_of(x, rows).cpu().double()))
    ordered = pilot.T.sort().values.contiguous()
    starts = torch.searchsorted(ordered, ordered)
    matches = torch.searchsorted(ordered, ordered, right=True) - starts
    return float((matches.sum(1).double() / len(pilot) ** 2).prod())
