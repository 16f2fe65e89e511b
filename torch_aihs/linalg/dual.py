"""Fewer rows than features: the solution lies in the span of the rows, an n × n problem."""

import math

import torch
from torch import Tensor

from torch_aihs.linalg.cg import Operator
from torch_aihs.linalg.cholesky import trusted_factor
from torch_aihs.linalg.preconditioner import Preconditioner, Triangular, for_each_alpha
from torch_aihs.linalg.qr import with_penalty
from torch_aihs.linalg.rank import rank_cutoff, svd
from torch_aihs.rows.dense import dense_rows, scatter_of
from torch_aihs.rows.stored import StoredDesign


class RowSpace(Preconditioner):
    """Q·(QᵀAQ)⁻¹·Qᵀ, for an orthonormal basis Q of the rows' span."""

    in_row_space = True

    def __init__(self, project: Operator, inner: Triangular, expand: Operator, rank: int) -> None:
        self.project, self.inner, self.expand, self.rank = project, inner, expand, rank

    def solve(self, gradient: Tensor) -> Tensor:
        return self.expand(self.inner.solve(self.project(gradient)))


def by_row_space(design: StoredDesign, alphas: list[float]) -> Preconditioner:
    d = design.n_features
    rows, root = dense_rows(design)
    if design.fit_intercept:
        # Centred rows are dependent. Reflect that dependence onto the first row, and drop it.
        root = root / root.norm()
        rows = torch.addr(rows[1:], root[1:] / (1 + root[0]), rows[0], alpha=-1)
    x, y = rows[:, :d], rows[:, d:]
    return _by_cholesky(design, alphas, x, y) or _by_svd(design, alphas, x, y)


def _by_cholesky(
    design: StoredDesign, alphas: list[float], x: Tensor, y: Tensor
) -> Preconditioner | None:
    """With XXᵀ = RᵀR, the basis is Q = XᵀR⁻¹, and XQ = Rᵀ."""
    n = len(x)
    dual = trusted_factor(design, scatter_of(x.T, n, torch.float64).xx, 0) if n else None
    if dual is None or dual.distortion > 1e-6:
        return None
    reduced = scatter_of(dual.upper.T, n, torch.float64).xx

    def build(alpha: float, targets: Tensor) -> Preconditioner | None:
        inner = trusted_factor(design, reduced, alpha)
        if inner is None:
            return None
        rank = design.n_features if alpha else n
        inverse = RowSpace(
            lambda v: dual.forward(x @ v), inner, lambda v: x.T @ dual.backward(v), rank
        )
        inverse.amplification = inner.amplification
        inverse.distortion = 2 * dual.distortion + inner.distortion
        return inverse.starting_at(inverse.expand(inner.solve(dual.upper @ targets)))

    return for_each_alpha(alphas, y, build)


def _by_svd(design: StoredDesign, alphas: list[float], x: Tensor, y: Tensor) -> Preconditioner:
    scale = design.moments.x_squares.sqrt()
    _, values, right = svd(x / scale.where(scale > 0, 1))
    spectrum = values.tolist() or [0.0]
    rank = sum(value > rank_cutoff(design, spectrum[0]) for value in spectrum)
    # Householder QR keeps each feature's own accuracy when the largest come first.
    order = scale.argsort(descending=True)
    basis = torch.linalg.qr((right[:rank] * scale).T[order]).Q[order.argsort()]
    reduced = x @ basis

    def build(alpha: float, targets: Tensor) -> Preconditioner:
        upper, rotated = with_penalty(reduced, targets, alpha)
        inner = Triangular(upper)
        inverse = RowSpace(basis.T.matmul, inner, basis.matmul, len(scale) if alpha else rank)
        inverse.amplification = math.fsum(value**-2 for value in spectrum[:rank]) * (not alpha)
        return inverse.starting_at(basis @ inner.backward(rotated))

    return for_each_alpha(alphas, y, build)
