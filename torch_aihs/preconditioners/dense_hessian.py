"""Approximate inverses of a small logistic problem's exact Hessian, the cheaper first."""

import functools

import torch
from torch import Tensor

from torch_aihs.factors.base import EPS
from torch_aihs.linalg.cg import Operator, ratio
from torch_aihs.rows.dense import gram_matrices

# A long row is this many times as far from the others as they typically are from each other.
_LONG = 10
_MOST_LONG_ROWS = 64


def long_rows(x: Tensor) -> Tensor:
    """Find the longest rows. They drag the mean along, so a central row stands in for it."""
    squares = torch.linalg.vector_norm(x, dim=1).square()
    least, central = squares.min(0)
    distances = (squares - 2 * (x @ x[central]) + least).clamp(min=0).sqrt()
    typical = distances.where(distances > 0, torch.nan).nanmedian()
    largest, rows = distances.topk(min(_MOST_LONG_ROWS, len(x)))
    return rows[largest > _LONG * typical]


def by_diagonal(x: Tensor, curvature: Tensor, penalty: Tensor) -> Operator:
    """Invert the diagonal. On principal axes that is good while the curvatures are alike."""
    diagonal = curvature @ x.square() + penalty
    return functools.partial(torch.mul, ratio(torch.ones_like(diagonal), diagonal))


def by_blocks(
    x: Tensor, curvature: Tensor, penalty: Tensor, long: Tensor, coupling: Tensor
) -> Operator:
    """Invert a block for each class, and the coupling of the classes in the `long` rows.

    Args:
        curvature: w·p(1 − p), of shape (problems, classes, rows).
        coupling: √w·p of the long rows, whose Hessian is w·diag(p) − w·ppᵀ.
    """
    curvature = curvature.index_add(2, long, coupling.square())
    roots = curvature.sqrt().flatten(0, 1)
    blocks = torch.cat([gram_matrices(x * root[None, :, None]) for root in roots])
    blocks = blocks.unflatten(0, curvature.shape[:2])
    diagonal = blocks.diagonal(dim1=2, dim2=3).add_(penalty)
    # Rounding cannot make it indefinite by more than this.
    diagonal.mul_(1 + 4 * len(x) * EPS).masked_fill_(diagonal <= 0, 1)
    factors = torch.linalg.cholesky_ex(blocks.mT).L  # by columns, which spares a copy

    # Woodbury's identity: (LLᵀ − UUᵀ)⁻¹ = L⁻ᵀ(I + V(I − VᵀV)⁻¹Vᵀ)L⁻¹, with V = L⁻¹U.
    low_rank = x[long].T * coupling[:, :, None]
    low_rank = torch.linalg.solve_triangular(factors, low_rank, upper=False).flatten(1, 2)
    values, vectors = torch.linalg.eigh(low_rank.mT @ low_rank)
    low_rank = low_rank @ vectors * (1 - values).clamp(min=64 * EPS).rsqrt()[:, None]

    def solve(residual: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factors, residual[..., None], upper=False)
        if len(long):
            flat = half.flatten(1, 2)
            half = flat.baddbmm(low_rank, low_rank.mT @ flat).view(half.shape)
        return torch.linalg.solve_triangular(factors.mT, half, upper=True)[..., 0]

    return solve
