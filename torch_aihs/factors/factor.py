"""The one factor of a design, which serves any targets, alphas and folds."""

import abc
import functools

import torch
from torch import Tensor

from torch_aihs.factors import basis
from torch_aihs.factors.base import EPS, Diagonalised, Preconditioner, Triangular, for_each_alpha
from torch_aihs.factors.basis import Basis
from torch_aihs.factors.cholesky import trusted_factor
from torch_aihs.factors.dual import by_basis, by_woodbury, with_amplification
from torch_aihs.factors.rank import Confirm, by_eigenvectors
from torch_aihs.factors.spectrum import DualSpectrum, PrimalSpectrum, Spectrum
from torch_aihs.planning.budget import budget_of
from torch_aihs.rows.design import IN_FLOAT64, Design, Rounding
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.rows.wide import dual_form

# The most that rounding leaves in XXᵀ, as a share of its trace.
_KERNEL_NOISE = 64 * EPS
# The share of its result that the subtraction in Woodbury's identity may lose to rounding.
_MOST_CANCELLATION = 1e-2
# How far a basis from the Cholesky factor of XXᵀ may be from orthonormal.
_MOST_SKEW = 1e-6


class Factor(abc.ABC):
    """XᵀX or XXᵀ, with its decompositions. Each is made when it is first asked for, and kept."""

    design: Design

    @abc.abstractmethod
    def inverse(self, alphas: list[float]) -> Preconditioner | None:
        """Invert XᵀX + alpha·I, with an alpha for each target. None if rounding spoils that."""

    @property
    @abc.abstractmethod
    def spectrum(self) -> Spectrum:
        """The eigendecomposition, which gives the fits and held-out errors at every alpha."""


def factor_of(design: Design) -> Factor:
    """Return the factor of all the rows, in whichever form is smaller."""
    if isinstance(design, StoredDesign) and design.is_wide:
        return KernelFactor(design)
    return GramFactor(design, design.scatter().xx)


class GramFactor(Factor):
    """The primal form: XᵀX of all the rows, or of a sketch."""

    def __init__(
        self,
        design: Design,
        gram: Tensor,
        rounding: Rounding = IN_FLOAT64,
        has_all_rows: bool = True,
    ) -> None:
        self.design = design
        self.gram = gram
        self._rounding = rounding
        self._has_all_rows = has_all_rows
        self._last: dict[float, Preconditioner | None] = {}

    @property
    def is_exact(self) -> bool:
        """True if the matrix is XᵀX itself, but for the rounding of the working precision."""
        return self._has_all_rows and self._rounding.products != torch.bfloat16

    def inverse(self, alphas: list[float]) -> Preconditioner | None:
        """Use Cholesky's method. The last factor is kept, so that a search can hand it on."""
        if len(set(alphas)) > 1:
            return for_each_alpha(alphas, self.gram.device, self._cholesky)
        if alphas[0] not in self._last:
            self._last = {alphas[0]: self._cholesky(alphas[0])}
        return self._last[alphas[0]]

    def pseudo_inverse(self, alphas: list[float], confirm: Confirm) -> Preconditioner | None:
        """Invert a singular matrix. None unless `confirm` accepts its suspected null space."""
        return by_eigenvectors(self.design, alphas, self.gram, confirm)

    def any_inverse(self, alphas: list[float]) -> Preconditioner:
        """Invert a sketch, singular or not. What it misses is left for a measurement to find."""
        inverse = self.inverse(alphas) or self.pseudo_inverse(alphas, confirm=lambda *_: True)
        assert inverse is not None
        return inverse

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        return PrimalSpectrum(self.design, self.gram)

    def _cholesky(self, alpha: float) -> Preconditioner | None:
        design = self.design
        live = None if alpha else design.moments.x_squares > 0
        return trusted_factor(design, self.gram, alpha, self._rounding, self._has_all_rows, live)


class KernelFactor(Factor):
    """The dual form: XXᵀ of a design with fewer rows than features.

    Attributes:
        noise: A bound on the rounding in its eigenvalues.
    """

    design: StoredDesign

    def __init__(self, design: StoredDesign) -> None:
        self.design = design
        self.form = dual_form(design)
        self.noise = kernel_noise(design)
        self._eigen: tuple[Tensor, Tensor] | None = None
        self._bases: dict[bool, Basis] = {}

    def inverse(self, alphas: list[float]) -> Preconditioner:
        """Use, for each alpha, the cheapest factorisation that rounding leaves trustworthy."""
        return for_each_alpha(alphas, self.design.device, self._inverse)

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        return DualSpectrum(self.design, self.form, *self._eigenpairs())

    def cholesky(self, alpha: float, rows: Tensor | None = None) -> Triangular | None:
        """Factor XXᵀ + alpha·I, of all the rows or of a fold's. None if it cannot be trusted."""
        kernel = self.form.kernel
        if rows is not None:
            kernel = kernel.index_select(0, rows).index_select(1, rows)
        return trusted_factor(self.design, kernel, alpha)

    def eigenvector_basis(self) -> Basis:
        return basis.from_eigenvectors(self.design, self.form, *self._eigenpairs(), self.noise)

    def householder_basis(self) -> Basis:
        return basis.from_householder(self.design, self.form, self.form.written_out())

    def _eigenpairs(self) -> tuple[Tensor, Tensor]:
        if self._eigen is None:
            self._eigen = tuple(torch.linalg.eigh(self.form.kernel))
        return self._eigen

    def _inverse(self, alpha: float) -> Preconditioner:
        design = self.design
        inner = self._of_kernel(alpha) if self.noise < _MOST_CANCELLATION * alpha else None
        if inner is not None:
            inverse = by_woodbury(design, self.form, inner, alpha, self.noise)
        else:
            is_penalised = alpha > 0
            if is_penalised not in self._bases:
                self._bases[is_penalised] = self._accurate_basis(is_penalised)
            inverse = by_basis(design, self._bases[is_penalised], alpha)
        return with_amplification(design, inverse, alpha) if alpha > 0 else inverse

    def _of_kernel(self, alpha: float) -> Preconditioner | None:
        """Invert XXᵀ + alpha·I, by the eigenvectors if a search has already found them."""
        if self._eigen is None:
            return self.cholesky(alpha)
        values, vectors = self._eigen
        inverse = Diagonalised(vectors, values.clamp(min=0)[:, None] + alpha)
        inverse.distortion = self.noise / alpha
        return inverse

    def _accurate_basis(self, is_penalised: bool) -> Basis:
        """Return a basis that keeps the digits which XXᵀ loses, where X can be written out."""
        design = self.design
        is_dense = not design.data.x.is_sparse
        if is_penalised and is_dense:
            return self.householder_basis()
        factor = self.cholesky(alpha=0)
        if factor is not None and factor.distortion <= _MOST_SKEW:
            return basis.from_cholesky(design, self.form, factor)
        if is_dense:
            return basis.from_svd(design, self.form)
        if is_penalised and design.n_rows * design.n_features <= budget_of().batch_values:
            return self.householder_basis()
        return self.eigenvector_basis()


def kernel_noise(design: StoredDesign) -> float:
    """Return a bound on the rounding in the eigenvalues of XXᵀ, without forming it."""
    return _KERNEL_NOISE * float(design.host_moments.x_squares.sum())
