"""The strongest preconditioner: the R of a QR factorisation of all the rows, or its SVD.

Q is not kept. Refining the solution of RᵀRW = XᵀY against the rows is as accurate: see Björck,
"Stability analysis of the method of seminormal equations" (1987).
"""

import math

import torch
from torch import Tensor

from torch_aihs.factors.base import EPS, Preconditioner, Triangular, for_each_alpha
from torch_aihs.factors.conditioning import conditioning_of
from torch_aihs.factors.rank import (
    HARMLESS,
    count_above,
    pseudo_inverse,
    rank_cutoff,
    svd,
    units_of,
)
from torch_aihs.rows.dense import triangle_of
from torch_aihs.rows.stored import StoredDesign

_HARMLESS_IN_CUTOFFS = 1e7


def by_qr(design: StoredDesign, alphas: list[float]) -> Preconditioner:
    return by_triangle(design, alphas, triangle_of(design), is_exact=True)


def by_triangle(
    design: StoredDesign, alphas: list[float], triangle: Tensor, is_exact: bool
) -> Preconditioner:
    """Invert A from an R. `is_exact` says that it is that of all the rows, and not of a sketch."""
    # With unit columns, no singular value exceeds √d. Within four cutoffs, the SVD decides.
    least_singular_value = 4 * rank_cutoff(design, alpha=0, largest=math.sqrt(design.n_features))
    limit = least_singular_value**-2

    def build(alpha: float) -> Preconditioner:
        upper = with_penalty(triangle, alpha) if alpha else triangle
        scale = upper.norm(dim=0)
        factor = Triangular(upper)
        conditioning = conditioning_of(design, factor, scale, limit, failed=design.zeros())
        if alpha == 0 and conditioning.largest >= limit:
            return _by_svd(design, upper, units_of(design, scale))
        factor.amplification = conditioning.trace
        if is_exact:
            factor.distortion = 16 * EPS * math.sqrt(conditioning.trace)
        return factor

    return for_each_alpha(alphas, design.device, build)


def with_penalty(x: Tensor, alpha: float) -> Tensor:
    """Return the R of [X; √alpha·I]."""
    penalty = math.sqrt(alpha) * torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    return torch.linalg.qr(torch.cat([x, penalty]), mode="r").R


def _by_svd(design: StoredDesign, upper: Tensor, scale: Tensor) -> Preconditioner:
    live = design.agreed(scale > 0).nonzero()[:, 0]
    _, values, right = svd(upper[:, live] / scale[live])
    spectrum = design.read(values)
    cutoff = rank_cutoff(design, 0, max(spectrum, default=0.0))
    rank = count_above(spectrum, cutoff)
    # An SVD resolves the null space, so in float64 a harmless change can be far smaller.
    harmless = min(HARMLESS, _HARMLESS_IN_CUTOFFS * cutoff)
    return pseudo_inverse(design, right.T, values**2, rank, live, scale[live], cutoff, harmless)
