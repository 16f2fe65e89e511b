"""Deciding the rank, and the minimum-norm solution that follows from it.

Rank is judged with every column scaled to unit norm, so a small unit is never taken for a small
singular value. The norm that is minimised is the user's own, as with `pinv`.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_aihs.factors.base import EPS, Preconditioner, Spectral, for_each_alpha
from torch_aihs.rows.design import Design

# What rounding can leave in a float64 Gram matrix with unit diagonal. Sums of squares of
# low-precision values round with a bias, which was measured at up to 60 eps.
GRAM_NOISE = 1e-13
# What an eigendecomposition leaves in each eigenvalue, as a share of the largest.
_EIGENVALUE_NOISE = 32 * EPS
# The share of a direction's fitted values that making its norm least may change.
HARMLESS = 0.1
# These shares of a column's mean put the cutoff near ten of its roundings: in an SVD, and in XᵀX.
_SHARE_OF_MEAN = 1 / 16
_SHARE_IN_GRAM = 1e-8

# Given the suspected null directions, their alpha and the cutoff, says whether all are real.
Confirm = Callable[[Tensor, float, float], bool]


def rank_cutoff(design: Design, alpha: float, largest: float) -> float:
    """Return the singular value below which the answer's dtype or an SVD sees only rounding.

    With a penalty the problem has one answer, so no direction counts as null.
    """
    if alpha > 0:
        return 0.0
    in_answer = 8 * torch.finfo(design.dtype).eps
    in_svd = EPS * largest * (16 + 4 * math.sqrt(design.n_features))
    return max(in_answer, in_svd)


def units_of(design: Design, norms: Tensor, share: float = _SHARE_OF_MEAN) -> Tensor:
    """Return what to divide each column by to judge the rank: its norm, unless its mean dwarfs it.

    A direction within a few roundings of the mean is noise, and its weights would cancel against
    the intercept in every prediction.
    """
    moments = design.moments
    of_mean = share * moments.x_mean.abs() * moments.weight.sqrt()
    return torch.maximum(norms, of_mean).where(norms > 0, 0)


def count_above(values: list[float], cutoff: float) -> int:
    return len([value for value in values if value > cutoff])


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    # torch advises against cuSOLVER's default, Jacobi's method, for ill-conditioned matrices.
    driver = "gesvd" if matrix.is_cuda and torch.version.cuda else None
    return torch.linalg.svd(matrix, full_matrices=False, driver=driver)


def by_eigenvectors(
    design: Design, alphas: list[float], gram: Tensor, confirm: Confirm
) -> Preconditioner | None:
    """Invert a float64 Gram matrix, which can suspect a null space but cannot prove one."""

    def build(alpha: float) -> Preconditioner | None:
        diagonal = gram.diagonal() + alpha
        live = design.agreed(diagonal > 0).nonzero()[:, 0]
        scale = diagonal.sqrt()
        scale = (scale if alpha else units_of(design, scale, _SHARE_IN_GRAM))[live]
        matrix = gram[live][:, live] / scale / scale[:, None]
        matrix.diagonal().copy_((diagonal[live].sqrt() / scale).square())
        ascending, vectors = torch.linalg.eigh(matrix)
        values = ascending.flip(0)
        vectors = vectors.flip(1)

        spectrum = design.read(values)
        largest = max(spectrum, default=0.0)
        cutoff = rank_cutoff(design, alpha, math.sqrt(largest))
        rank = count_above(spectrum, max(cutoff**2, GRAM_NOISE, _EIGENVALUE_NOISE * largest))
        if rank < len(live):
            suspects = design.zeros(len(diagonal), len(live) - rank)
            suspects[live] = vectors[:, rank:] / scale[:, None]
            if not confirm(suspects, alpha, cutoff):
                return None
        inverse = pseudo_inverse(design, vectors, values, rank, live, scale, cutoff)
        inverse.distortion = 8 * EPS * largest / spectrum[rank - 1] if rank else 0.0
        return inverse

    return for_each_alpha(alphas, gram.device, build)


def pseudo_inverse(
    design: Design,
    vectors: Tensor,
    values: Tensor,
    rank: int,
    live: Tensor,
    scale: Tensor,
    cutoff: float,
    harmless: float = HARMLESS,
) -> Spectral:
    """Invert from the scaled matrix's eigenvectors. Those beyond `rank` span its null space."""
    sizes = values.clamp(min=0).sqrt()
    values = values[:rank]
    scale = scale[:, None]
    kept = vectors[:, :rank] / scale
    if rank < len(live):
        # Rounding leaves specks in the null vectors, which a small unit would magnify. In
        # echelon form the columns that take no part in a dependence hold nothing else.
        speck = max(cutoff, _EIGENVALUE_NOISE)
        null = _echelon(vectors[:, rank:])
        null = _echelon(null.where(null.abs() > speck, 0) / scale)
        shortening = null @ torch.linalg.solve(null.T @ null, null.T @ kept)
        # The null space is only nearly so. A long move along it would swamp a weak direction's fit.
        moved = (sizes[:, None] * (vectors.T @ (scale * shortening))).norm(dim=0)
        kept -= shortening * (moved < harmless * sizes[:rank])
    basis = design.zeros(design.n_features, rank)
    basis[live] = kept
    inverse = Spectral(basis, values[:, None])
    inverse.amplification = design.read(values.reciprocal().sum())
    return inverse


def _echelon(basis: Tensor) -> Tensor:
    """Return a basis of the same span that holds the identity in some of its rows."""
    permutation, lower, _ = torch.linalg.lu(basis)
    top = lower[: basis.shape[1]]
    return permutation @ torch.linalg.solve_triangular(top, lower, upper=False, left=False)
