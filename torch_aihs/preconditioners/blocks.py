"""A logistic preconditioner: one block for each class, from the rows near its boundary.

A block is UᵀU + D, for m sampled rows U and a diagonal D. It is held as a Cholesky factor, or,
with fewer rows than features, as the m × d matrix of Woodbury's identity.
"""

import math

import torch
from torch import Tensor

from torch_aihs.kernels.precision import factor_dtype, matmul, product, terms_of
from torch_aihs.planning.budget import budget_of
from torch_aihs.rows.dense import gram_matrices
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.sketches.curvature import Curvature

# From this many rows for each feature, a sample covers every direction without a ridge.
_TALL = 2
# The share of a feature's known curvature that a block has, whatever its sample saw.
_LEAST_SEEN = 0.5
# So many features may be huge without asking for float64. Each costs a conjugate step at most.
_HUGE_SHARE = 0.1


class ClassBlocks:
    """The blocks of `curvature`'s classes. A single one serves every column of a gradient.

    Args:
        least_dtype: The least precision to hold them in.
        squares: Each feature's curvature over all the rows, where that is known.

    Attributes:
        size: The rows behind each block.
        is_partial: Whether a ridge stands in for the rows that were left out.
    """

    def __init__(
        self,
        design: StoredDesign,
        alpha: Tensor,
        curvature: Curvature,
        size: int,
        least_dtype: torch.dtype,
        squares: Tensor | None = None,
    ) -> None:
        d = design.n_features
        k = curvature.n_classes
        counts = design.total(curvature.counts())
        masses = design.total(curvature.masses())
        most_entries = int(design.read(counts.max()))
        variance = design.moments.x_squares / design.n_rows
        large_variance = variance.topk(math.ceil(_HUGE_SHARE * d)).values[-1]

        for dtype in (factor_dtype(least_dtype, design.device), torch.float64):
            m = _affordable(design, k, max(min(size, most_entries), 1), dtype)
            self.is_partial = m < min(_TALL * d, most_entries)
            mixture, cut = curvature.sample(m)
            # The paper's λI, for the rows left out. Measured: their whole mass up to m = d/4.
            ridge = self.is_partial * min(1, (d / (4 * m)) ** 2) * m * design.total(cut)
            jitter = _jitter(dtype, m, d) * masses
            is_hidden = (jitter - ridge) * large_variance > alpha  # by rounding
            if dtype == torch.float64 or not design.read(is_hidden.any()):
                break
        self.size = m
        self._is_low_rank = m < d
        self._fit_intercept = design.fit_intercept
        diagonal = alpha[:, None] + (ridge + jitter)[:, None] * variance

        self._scale = design.zeros(k, d)
        self._mean = design.zeros(k, d)
        self._inverse_mass = design.zeros(k)
        self._factors = torch.empty((k, min(m, d), d), dtype=dtype, device=design.device)
        step = max(budget_of(design.device).piece_values // (m * d), 1)
        for first in range(0, k, step):
            classes = slice(first, first + step)
            part = mixture.take(slice(first * m, (first + step) * m))
            rows = self._centred(classes, design.mixed(part).to(dtype).view(-1, m, d + 1))
            if squares is not None:
                diagonal[classes] += _unseen(rows, squares)
            self._factor(classes, rows, diagonal[classes])

    def solve(self, gradient: Tensor) -> Tensor:
        of_bias = gradient[-1]
        of_coef = torch.addcmul(gradient[:-1].T, self._mean, of_bias[:, None], value=-1)
        scaled = of_coef.mul_(self._scale).to(self._factors).unflatten(0, (len(self._factors), -1))
        coef = self._solve_scaled(scaled).flatten(0, 1) * self._scale
        bias = of_bias * self._inverse_mass - (self._mean * coef).sum(1)
        return torch.cat([coef.T, bias[None]])

    def _solve_scaled(self, values: Tensor) -> Tensor:
        """Return (UᵀU + I)⁻¹v for each block's rows v."""
        factors = self._factors
        if self._is_low_rank:
            terms = terms_of(factors)
            inner = product(terms_of(values), [term.mT for term in terms])
            return values - product(terms_of(inner), terms)
        half = torch.linalg.solve_triangular(factors.mT, values.mT, upper=False)
        return torch.linalg.solve_triangular(factors, half, upper=True).mT

    def _centred(self, classes: slice, augmented: Tensor) -> Tensor:
        """Return X from these classes' sampled rows of [X 1], which are overwritten."""
        rows = augmented[..., :-1]
        ones = augmented[..., -1:]
        if self._fit_intercept:  # centring on the block's own mean separates the bias
            mass = matmul(ones.mT, ones)
            inverse_mass = mass.reciprocal().where(mass > 0, 0)
            mean = matmul(ones.mT, rows) * inverse_mass
            rows.addcmul_(ones, mean, value=-1)
            self._mean[classes] = mean[:, 0]
            self._inverse_mass[classes] = inverse_mass[:, 0, 0]
        return rows

    def _factor(self, classes: slice, rows: Tensor, ridge: Tensor) -> None:
        """Factor these classes' blocks from D and U, which is overwritten."""
        self._scale[classes] = ridge.where(ridge > 0, 1).rsqrt()
        rows.mul_(self._scale[classes, None].to(rows))
        # 16-bit factors act as a ridge, which is below the jitter.
        gram = matmul(rows, rows.mT) if self._is_low_rank else gram_matrices(rows, in_16_bits=True)
        diagonal = gram.diagonal(dim1=1, dim2=2).add_(1)
        # LAPACK works on columns, so these transposes spare it two slow copies.
        factor, failed = torch.linalg.cholesky_ex(gram.mT)
        if failed.any():  # rounding cannot make it indefinite by more than this
            diagonal.mul_(1 + 4 * gram.shape[1] * torch.finfo(gram.dtype).eps)
            factor = torch.linalg.cholesky(gram)
        if self._is_low_rank:  # (L⁻¹U)ᵀ
            factor = torch.linalg.solve_triangular(factor.mT, rows.mT, upper=True, left=False)
        self._factors[classes] = factor.mT


def _affordable(design: StoredDesign, n_classes: int, wanted: int, dtype: torch.dtype) -> int:
    """Return how many of the wanted rows each block can have."""
    d = design.n_features
    room = min(design.gathered(budget_of(design.device).preconditioner_bytes))
    most = room // (n_classes * d * dtype.itemsize)
    if most >= d:  # a factor is no larger, however many rows are behind it
        return wanted
    return max(min(wanted, most), 1)


def _unseen(rows: Tensor, squares: Tensor) -> Tensor:
    """Add the curvature of rare features that a sample missed, or a step would throw them far."""
    seen = rows.square().sum(1).to(squares)
    return (_LEAST_SEEN * squares - seen).clamp(min=0)


def _jitter(dtype: torch.dtype, m: int, d: int) -> float:
    """Return the share of a diagonal that rounding may add. Woodbury's identity cancels more."""
    return max(torch.finfo(dtype).eps, 1e-15) * (8 * d if m < d else 32)
