"""The Cholesky preconditioner, and the test of whether rounding has left it trustworthy.

A factorisation can succeed on a singular matrix, because rounding fills the null directions. The
error in such a direction would never show in vᵀM⁻¹v, so M's smallest eigenvalue must stand clear
of the noise in its entries.
"""

import math

import torch
from torch import Tensor

from torch_aihs.factors.base import Inverted, Triangular
from torch_aihs.factors.conditioning import conditioning_of
from torch_aihs.factors.rank import GRAM_NOISE, rank_cutoff
from torch_aihs.kernels import native
from torch_aihs.kernels.precision import factor_dtype
from torch_aihs.rows.design import IN_FLOAT64, Design, Rounding

# The smallest eigenvalue to trust in a matrix with unit diagonal, by the dtype of its products.
_CLEAR_OF_NOISE = {torch.bfloat16: 1e-5, torch.float32: 6e-6, torch.float64: GRAM_NOISE}
# Or this many times the noise in its entries, if that is more.
_TIMES_NOISE = 8
# With more, a unit step would not even halve the error.
_MOST_DISTORTION = 0.5
# Up to this side, an H100 inverts a factor in the time of two solves, and a fit makes nine.
_WIDEST_INVERSE = 2048


def trusted_factor(
    design: Design,
    gram: Tensor,
    alpha: float,
    rounding: Rounding = IN_FLOAT64,
    is_exact: bool = True,
    live: Tensor | None = None,
) -> Triangular | None:
    """Factor gram + alpha·I. Return None if the result cannot be trusted.

    Args:
        is_exact: Whether it is that of all the rows, and not of a sketch.
        live: For an alpha of zero, marks the features that vary.
    """
    products = rounding.products
    is_exact_float32 = is_exact and products == torch.float32
    factors_in_float64 = products == torch.float64 or is_exact_float32
    dtype = torch.float64 if factors_in_float64 else factor_dtype(torch.float32, gram.device)
    matrix = native.empty(gram.shape, dtype, gram.device).copy_(gram)
    diagonal = matrix.diagonal().add_(alpha if live is None else ~live)
    scale = diagonal.sqrt()
    # The transpose is the same matrix in LAPACK's own layout, so it is factored in place.
    failed = torch.empty((), dtype=torch.int32, device=gram.device)
    torch.linalg.cholesky_ex(matrix.mT, out=(matrix.mT, failed))
    is_inverted = not gram.is_cpu and len(gram) <= _WIDEST_INVERSE
    factor = (Inverted if is_inverted else Triangular)(matrix, live)

    # Twice the rank's cutoff, so that a doubtful rank is left to the methods that can decide it.
    least_singular_value = 2 * rank_cutoff(design, alpha, largest=0)
    clear_of_noise = max(_CLEAR_OF_NOISE[products], _TIMES_NOISE * rounding.noise)
    limit = 1 / max(clear_of_noise, least_singular_value**2)
    # Centring afterwards leaves a drift in full along the mean, which M⁻¹ may magnify.
    mean = design.moments.x_mean * design.moments.weight.sqrt() if rounding.drift else None
    # A closer bound on the distortion of float32 products can save a pass over the rows.
    conditioning = conditioning_of(design, factor, scale, limit, failed, is_exact_float32, mean)
    eps = torch.finfo(torch.float64 if products == torch.float64 else torch.float32).eps
    spread = 2 * math.sqrt(conditioning.trace * conditioning.largest)
    if not (conditioning.largest < limit and spread * eps < _MOST_DISTORTION):
        return None

    factor.rank = conditioning.rank
    factor.amplification = conditioning.trace
    distortion = max(spread, 16) * max(eps, rounding.noise)
    distortion += rounding.drift * (1 + conditioning.along)
    if is_exact and factors_in_float64 and distortion < _MOST_DISTORTION:
        factor.distortion = distortion
    return factor
