"""Refusing, before anything is allocated, a problem that the memory cannot hold."""

import math

import torch
from torch import Tensor

from torch_aihs.planning.budget import budget_of

# The Gram matrix, its factor and their temporaries, in float64.
BYTES_PER_ENTRY = 32
# Six float64 arrays of the answer's size, a target's share of the kernels' scratch, and a report.
_BYTES_PER_COEFFICIENT = 48
_BYTES_PER_WEIGHT = 8
_BYTES_PER_TARGET = 2048
_BYTES_PER_PROBLEM = 1024
# A label, a weight, and a few norms.
_BYTES_PER_ROW = 64


def least_bytes(n_rows: int, n_features: int, n_targets: int) -> int:
    """Return what a fit holds however small its blocks are: matrices, answer and labels."""
    of_matrices = BYTES_PER_ENTRY * min(n_rows, n_features) * n_features
    of_answer = (_BYTES_PER_COEFFICIENT * n_features + _BYTES_PER_TARGET) * n_targets
    return of_matrices + of_answer + _BYTES_PER_ROW * n_rows


def require_memory(n_features: int, side: int, device: torch.device) -> None:
    """Refuse, before allocating, a problem whose (side, n_features) matrices cannot fit."""
    needed = BYTES_PER_ENTRY * side * n_features
    present = budget_of(device).memory
    if needed > present:
        raise ValueError(
            f"x has {n_features} features, whose {side} × {n_features} matrices need "
            f"{needed / 1e9:,.0f} GB, but {device} has {present / 1e9:,.0f} GB. Pool or project "
            f"the features down to at most {math.isqrt(int(present) // BYTES_PER_ENTRY)}."
        )


def require_kernel_memory(n_rows: int, device: torch.device) -> None:
    """Refuse a sparse matrix with fewer rows than features if its XXᵀ cannot fit."""
    needed = BYTES_PER_ENTRY * n_rows**2
    present = budget_of(device).memory
    if needed > present:
        raise ValueError(
            f"x has {n_rows:,} rows and more features, so XXᵀ needs {needed / 1e9:,.0f} GB, but "
            f"{device} has {present / 1e9:,.0f} GB. Use a sparse solver, such as that of "
            "scikit-learn's Ridge(solver='sparse_cg')."
        )


def require_problems(x: Tensor, y: Tensor, is_searched: bool = False) -> None:
    """Refuse a batch that is empty, or whose answers cannot fit. y has an axis of targets."""
    batch = x.shape[:-2]
    if 0 in batch:
        raise ValueError(f"x has the empty batch shape {tuple(batch)}. Pass at least one problem.")
    require_room(x.shape[-1], y.shape[-1], math.prod(batch), x.device, is_searched)


def require_room(
    n_features: int,
    n_targets: int,
    n_problems: int,
    device: torch.device,
    is_searched: bool = False,
) -> None:
    """Refuse more targets or problems than there is memory to answer.

    An exact search takes many targets in batches, and so holds only their weights.
    """
    present = budget_of(device).memory
    size = _BYTES_PER_WEIGHT if is_searched else _BYTES_PER_COEFFICIENT
    each = size * n_features + _BYTES_PER_TARGET
    if each > present:
        require_each("x", n_features, "features", _BYTES_PER_COEFFICIENT, device, "Keep at most {}")
    require_each("y", n_targets, "targets", each, device, "Fit at most {} at a time")
    each = 4 * (n_features + 3) * n_targets + _BYTES_PER_PROBLEM
    require_each("x", n_problems, "problems", each, device, "Solve at most {} at a time")


def require_each(
    argument: str, count: int, things: str, size: int, device: torch.device, remedy: str
) -> None:
    """Refuse `count` things of `size` bytes if they cannot fit. `remedy` is given how many can."""
    present = budget_of(device).memory
    if count * size > present:
        most = f"{int(present // size):,}"
        raise ValueError(
            f"{argument} has {count:,} {things}, which need {count * size / 1e9:,.0f} GB, but "
            f"{device} has {present / 1e9:,.0f} GB. {remedy.format(most)}."
        )
