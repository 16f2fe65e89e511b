"""Fewer rows than features: the solution lies in the span of the rows, an n × n problem."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_aihs.problem.problem import Problem
from torch_aihs.problem.rows import dense_rows, scatter_of
from torch_aihs.solvers.cholesky import trusted_factor
from torch_aihs.solvers.preconditioner import Preconditioner, Start, Triangular, for_each_alpha
from torch_aihs.solvers.qr import with_penalty
from torch_aihs.solvers.rank import rank_cutoff, svd

Map = Callable[[Tensor], Tensor]


class RowSpace(Preconditioner):
    """Q·(QᵀAQ)⁻¹·Qᵀ, for an orthonormal basis Q of the rows' span."""

    in_row_space = True

    def __init__(self, project: Map, inner: Triangular, expand: Map, rank: int) -> None:
        self.project, self.inner, self.expand, self.rank = project, inner, expand, rank

    def solve(self, gradient: Tensor) -> Tensor:
        return self.expand(self.inner.solve(self.project(gradient)))


def is_wide(problem: Problem) -> bool:
    return problem.ranks.size == 1 and problem.n_rows - problem.fit_intercept < problem.n_features


def dual_start(problem: Problem) -> Start:
    d = problem.n_features
    rows, root = dense_rows(problem)
    if problem.fit_intercept:
        # Centred rows are dependent. Reflect that dependence onto the first row, and drop it.
        root = root / root.norm()
        rows = torch.addr(rows[1:], root[1:] / (1 + root[0]), rows[0], alpha=-1)
    x, y = rows[:, :d], rows[:, d:]
    return _by_cholesky(problem, x, y) or _by_svd(problem, x, y)


def _by_cholesky(problem: Problem, x: Tensor, y: Tensor) -> Start | None:
    """With XXᵀ = RᵀR, the basis is Q = XᵀR⁻¹, and XQ = Rᵀ."""
    n = len(x)
    dual = trusted_factor(problem, scatter_of(x.T, n, torch.float64).xx, 0) if n else None
    if dual is None or dual.distortion > 1e-6:
        return None
    reduced = scatter_of(dual.upper.T, n, torch.float64).xx

    def build(alpha: float, targets: Tensor) -> Start | None:
        inner = trusted_factor(problem, reduced, alpha)
        if inner is None:
            return None
        rank = problem.n_features if alpha else n
        inverse = RowSpace(
            lambda v: dual.forward(x @ v), inner, lambda v: x.T @ dual.backward(v), rank
        )
        inverse.amplification = inner.amplification
        inverse.distortion = 2 * dual.distortion + inner.distortion
        return Start(inverse, inverse.expand(inner.solve(dual.upper @ targets)))

    return for_each_alpha(problem, y, build)


def _by_svd(problem: Problem, x: Tensor, y: Tensor) -> Start:
    scale = problem.moments.x_squares.sqrt()
    _, values, right = svd(x / scale.where(scale > 0, 1))
    spectrum = values.tolist() or [0.0]
    rank = sum(value > rank_cutoff(problem, spectrum[0]) for value in spectrum)
    # Householder QR keeps each feature's own accuracy when the largest come first.
    order = scale.argsort(descending=True)
    basis = torch.linalg.qr((right[:rank] * scale).T[order]).Q[order.argsort()]
    reduced = x @ basis

    def build(alpha: float, targets: Tensor) -> Start:
        upper, rotated = with_penalty(reduced, targets, alpha)
        inner = Triangular(upper)
        inverse = RowSpace(basis.T.matmul, inner, basis.matmul, len(scale) if alpha else rank)
        inverse.amplification = math.fsum(value**-2 for value in spectrum[:rank]) * (not alpha)
        return Start(inverse, basis @ inner.backward(rotated))

    start = for_each_alpha(problem, y, build)
    assert start is not None
    return start
