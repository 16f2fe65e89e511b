"""Orthonormal bases of the span of a wide design's rows, in which every ridge solution lies."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.factors.base import EPS, Triangular, inverse_of
from torch_aihs.factors.rank import HARMLESS, count_above, rank_cutoff, svd, units_of
from torch_aihs.kernels.dual import DualForm
from torch_aihs.linalg.cg import Operator
from torch_aihs.rows.stored import StoredDesign

# The share of a right side that may lie along rows' differences which XXᵀ takes for zero.
_UNRESOLVED = 1e-7


class Basis(NamedTuple):
    """An orthonormal basis Q of the rows' span."""

    project: Operator  # the product with Qᵀ
    expand: Operator  # and with Q
    rows: Tensor  # XQ, with the lifted direction too if Q comes from XXᵀ
    rank: int
    skew: float = math.inf  # how far it is from orthonormal, where that bounds the distortion
    amplification: float | None = None  # with no penalty, if that of QᵀAQ would not do
    check: Callable[[Tensor], None] | None = None  # refuses a right side that lies outside it


def from_cholesky(design: StoredDesign, form: DualForm, factor: Triangular) -> Basis:
    """With XXᵀ = RᵀR, the basis is XᵀR⁻¹, and XQ = Rᵀ."""
    return Basis(
        project=lambda coef: factor.forward(form.times(coef)),
        expand=lambda coordinates: form.transposed(factor.backward(coordinates)),
        rows=factor.upper.T,
        rank=design.most_independent_rows,
        skew=factor.distortion,
    )


def from_householder(design: StoredDesign, form: DualForm, rows: Tensor) -> Basis:
    """Span `rows` by Householder QR, which keeps each feature's accuracy if the largest lead."""
    order = design.moments.x_squares.argsort(descending=True)
    basis = torch.linalg.qr(rows.T[order]).Q[order.argsort()]
    return Basis(basis.T.matmul, basis.matmul, form.times(basis), len(rows))


def from_svd(design: StoredDesign, form: DualForm) -> Basis:
    """Span the rows without the directions that are null once X has unit columns."""
    scale = units_of(design, design.moments.x_squares.sqrt())
    divisor = scale.where(scale > 0, torch.inf)
    _, values, right = svd(form.written_out() / divisor)
    spectrum = values.tolist()[: design.most_independent_rows]
    rank = count_above(spectrum, rank_cutoff(design, 0, max(spectrum, default=0.0)))
    basis = from_householder(design, form, right[:rank] * scale)
    weights = basis.expand(inverse_of(torch.linalg.qr(basis.rows, mode="r").R))
    if not EPS * design.term_norms(weights).norm() < HARMLESS:
        # The weights of least norm cancel beyond float64's reach, so take the least in these units.
        span = (right[:rank] / divisor).T
        basis = Basis(span.T.matmul, span.matmul, form.times(span), rank)
    return basis._replace(amplification=math.fsum(value**-2 for value in spectrum[:rank]))


def from_eigenvectors(
    design: StoredDesign, form: DualForm, values: Tensor, vectors: Tensor, noise: float
) -> Basis:
    """Take the principal axes from XXᵀ, without those whose eigenvalues are only `noise`."""
    n_null = int((values <= noise).sum())  # the values ascend
    null = vectors[:, :n_null]
    scale = design.moments.x_squares.sqrt()[:, None]

    def check(right_side: Tensor) -> None:
        missed = form.transposed(null @ (null.T @ right_side)) / scale.where(scale > 0, 1)
        if (missed.abs().amax(0) > _UNRESOLVED * right_side.norm(dim=0)).any():
            raise ValueError(
                "x is sparse, has fewer rows than features, and is too ill-conditioned for so "
                "small an alpha. Raise alpha, bring the columns to one scale, or make x dense."
            )

    values = values[n_null:]
    whitening = vectors[:, n_null:] / values.sqrt()
    n_lifted = 1 if form.is_centred and len(values) else 0
    return Basis(
        project=lambda coef: whitening.T @ form.times(coef),
        expand=lambda coordinates: form.transposed(whitening @ coordinates),
        rows=whitening * values,
        rank=len(values) - n_lifted,
        amplification=float((values.mean() / values).sum()),
        check=check,
    )
