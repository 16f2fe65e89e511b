"""Inverses of A for fewer rows than features, each through an n × n problem.

Each of these takes Y itself as its right side, so its first solution is exactly in that span.
With a penalty each inverts the whole of A, so that no error can hide outside the span.
"""

import math

import torch
from torch import Tensor

from torch_aihs.factors.base import (
    Preconditioner,
    Triangular,
)
from torch_aihs.factors.basis import Basis
from torch_aihs.factors.cholesky import trusted_factor
from torch_aihs.factors.conditioning import probes_like
from torch_aihs.factors.qr import with_penalty
from torch_aihs.kernels.dual import DualForm
from torch_aihs.rows.dense import scatter_of
from torch_aihs.rows.stored import StoredDesign


class Woodbury(Preconditioner):
    """A⁻¹ = (I − Xᵀ(XXᵀ + alpha·I)⁻¹X) / alpha. `alpha` may differ by target."""

    def __init__(self, form: DualForm, inner: Preconditioner, alpha: float | Tensor) -> None:
        self._form = form
        self._inner = inner
        self._alpha = alpha

    def solve(self, gradient: Tensor) -> Tensor:
        return (gradient - self.solution(self._form.times(gradient))) / self._alpha

    def solution(self, right_side: Tensor) -> Tensor:
        return self._form.transposed(self._inner.solve(right_side))

    def raised(self, extra: Tensor) -> Preconditioner:
        return Woodbury(self._form, self._inner.raised(extra), self._alpha + extra)


class RowSpace(Preconditioner):
    """A⁻¹ = Q·(QᵀAQ)⁻¹·Qᵀ + (I − QQᵀ) / alpha. With no `alpha`, the first term is A⁺."""

    def __init__(self, basis: Basis, inner: Preconditioner, alpha: float | Tensor | None) -> None:
        self._basis = basis
        self._inner = inner
        self._alpha = alpha

    def solve(self, gradient: Tensor) -> Tensor:
        basis = self._basis
        coordinates = basis.project(gradient)
        inside = basis.expand(self._inner.solve(coordinates))
        if self._alpha is None:
            return inside
        outside = gradient - basis.expand(coordinates)
        # Twice, or the rounding that is left inside the span would be divided by alpha too.
        outside -= basis.expand(basis.project(outside))
        return inside + outside / self._alpha

    def solution(self, right_side: Tensor) -> Tensor:
        basis = self._basis
        if basis.check is not None:
            basis.check(right_side)
        return basis.expand(self._inner.solve(basis.rows.T @ right_side))

    def raised(self, extra: Tensor) -> Preconditioner:
        assert self._alpha is not None
        return RowSpace(self._basis, self._inner.raised(extra), self._alpha + extra)


def by_woodbury(
    design: StoredDesign, form: DualForm, inner: Preconditioner, alpha: float, noise: float
) -> Preconditioner:
    """Invert A, given the inverse of XXᵀ + alpha·I and the `noise` in XXᵀ."""
    inverse = Woodbury(form, inner, alpha)
    inverse.rank = design.n_features
    inverse.distortion = inner.distortion + noise / alpha
    return inverse


def by_basis(design: StoredDesign, basis: Basis, alpha: float) -> Preconditioner:
    """Invert A within the rows' span, and with a penalty, outside it too."""
    rows = basis.rows
    inner = None
    if basis.skew < math.inf:  # XQ is then conditioned well enough to be squared
        inner = trusted_factor(design, scatter_of(rows, len(rows), torch.float64).xx, alpha)
    inner = inner or Triangular(with_penalty(rows, alpha))
    inverse = RowSpace(basis, inner, alpha or None)
    if alpha > 0:
        inverse.rank = design.n_features
    else:
        inverse.rank = basis.rank
        inverse.amplification = basis.amplification or inner.amplification
        inverse.distortion = 2 * basis.skew + inner.distortion
    return inverse


def with_amplification(
    design: StoredDesign, inverse: Preconditioner, alpha: float
) -> Preconditioner:
    """Estimate how much a penalised inverse magnifies rounding, and record that on it."""
    scale = (design.moments.x_squares + alpha).sqrt()[:, None]
    probes = scale * probes_like(scale)
    inverse.amplification = design.read((probes * inverse.solve(probes)).sum(0).abs().mean())
    return inverse
