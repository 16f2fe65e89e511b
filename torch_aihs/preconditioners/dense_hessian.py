"""Approximate inverses of a small logistic problem's exact Hessian, the cheaper first."""

import functools

import torch
from torch import Tensor

from torch_aihs.factors.base import EPS
from torch_aihs.linalg.cg import Operator, ratio
from torch_aihs.rows.dense import gram_matrices

# A long row is this many times as far from the others as they typically are from each other.
_LONG = 10


def has_long_rows(x: Tensor) -> bool:
    """True if some rows lie far out. They drag the mean along, so a central row stands in."""
    squares = torch.linalg.vector_norm(x, dim=1).square()
    least, central = squares.min(0)
    distances = (squares - 2 * (x @ x[central]) + least).clamp(min=0).sqrt()
    typical = distances.where(distances > 0, torch.nan).nanmedian()
    return bool(distances.max() > _LONG * typical)


def by_diagonal(x: Tensor, curvature: Tensor, penalty: Tensor) -> Operator:
    """Invert the diagonal. On principal axes that is good while the curvatures are alike."""
    diagonal = curvature @ x.square() + penalty
    return functools.partial(torch.mul, ratio(torch.ones_like(diagonal), diagonal))


def by_blocks(x: Tensor, curvature: Tensor, penalty: Tensor) -> Operator:
    """Invert a block for each class. `curvature` has shape (problems, classes, rows)."""
    roots = curvature.sqrt().flatten(0, 1)
    blocks = torch.cat([gram_matrices(x * root[None, :, None]) for root in roots])
    blocks = blocks.unflatten(0, curvature.shape[:2])
    diagonal = blocks.diagonal(dim1=2, dim2=3).add_(penalty)
    # Rounding cannot make it indefinite by more than this.
    diagonal.mul_(1 + 4 * len(x) * EPS).masked_fill_(diagonal <= 0, 1)
    factors = torch.linalg.cholesky_ex(blocks.mT).L  # by columns, which spares a copy

    def solve(residual: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factors, residual[..., None], upper=False)
        return torch.linalg.solve_triangular(factors.mT, half, upper=True)[..., 0]

    return solve
