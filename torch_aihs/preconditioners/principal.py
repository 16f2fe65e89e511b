"""A small design's rows along their principal axes, where a diagonal is a good preconditioner.

The axes are orthonormal and span the rows, so a penalised fit on them is the same fit, however
roughly they were found. With fewer rows than features they come from the dual form, and there are
only as many as rows.
"""

import enum
import functools
import math

import torch
from torch import Tensor

from torch_aihs.factors import basis
from torch_aihs.factors.base import Triangular
from torch_aihs.factors.basis import Basis
from torch_aihs.factors.factor import KernelFactor, kernel_noise
from torch_aihs.kernels.precision import matmul
from torch_aihs.planning.newton_costs import are_rough_axes_quicker
from torch_aihs.preconditioners.dense_hessian import has_long_rows
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.rows.wide import weighted_rows, written_out

# The share of the tolerance that the rounding in XXᵀ may cost.
_KERNEL_SHARE = 0.1


class Factorisation(enum.IntEnum):
    """A way to a wide design's axes. Each is slower than the one before, and can replace it."""

    CHOLESKY = enum.auto()
    EIGENVECTORS = enum.auto()
    HOUSEHOLDER = enum.auto()


def factorisation_for(
    design: StoredDesign, alpha: float, tol: float, is_shared: bool
) -> Factorisation:
    """Return the quickest that is accurate enough. Fits that share axes repay better ones."""
    noise = kernel_noise(design) if design.is_wide else 0.0
    has_cheap_steps = are_rough_axes_quicker(design.n_rows, design.n_targets)
    # Cholesky's adds the noise to every eigenvalue, so the objective is off in proportion.
    if has_cheap_steps and not is_shared and noise <= _KERNEL_SHARE * tol * alpha:
        return Factorisation.CHOLESKY
    # Any other error in the rows leaves a gap of its square.
    if noise <= _KERNEL_SHARE * math.sqrt(tol) * alpha:
        return Factorisation.EIGENVECTORS
    return Factorisation.HOUSEHOLDER


class PrincipalRows:
    """The matrix Z of the centred rows on the axes, and a last column for the bias.

    Its columns have about unit length, so that float32 can hold their products.

    Attributes:
        indices: Of the rows that have any weight, which are the only ones here.
        scale: What each column was divided by.
        rough: Z, rounded to the answer's precision.
    """

    def __init__(self, design: StoredDesign, factorisation: Factorisation) -> None:
        self.factorisation = factorisation
        self.indices, root = weighted_rows(design)
        self.mean_weight = root.square().mean()
        self._project, self._expand, weighted, *_ = _basis_of(design, factorisation)
        n = len(weighted)
        self._rows = weighted.div_(root[:, None])
        self._bias = design.fit_intercept / n**0.5
        self.has_long_rows = has_long_rows(self._rows)

        size = torch.linalg.vector_norm(self._rows)
        size = size.where(size > 0, 1)  # constant features
        rough = (self._rows / size).to(design.dtype)
        self._axes = None
        if not design.is_wide or factorisation is Factorisation.HOUSEHOLDER:
            # The other factorisations give rows that lie along their axes already.
            gram = matmul(rough.T, rough)
            self._axes = torch.linalg.eigh(gram.double()).eigenvectors
            rough = matmul(rough, self._axes.to(rough.dtype))
        lengths = torch.linalg.vector_norm(rough, dim=0)
        lengths = lengths.where(lengths > 0, 1)
        self.scale = torch.cat([size * lengths, size.new_full((1,), n**0.5)])
        self.rough = torch.nn.functional.pad(rough.div_(lengths), (0, 1), value=self._bias)

    @functools.cached_property
    def exact(self) -> Tensor:
        """Z in float64, which costs more than all the steps of an easy fit."""
        if self.rough.dtype == torch.float64:
            return self.rough
        rows = self._rows if self._axes is None else self._rows @ self._axes
        return torch.nn.functional.pad(rows / self.scale[:-1], (0, 1), value=self._bias)

    def times(self, point: Tensor) -> Tensor:
        """Return point·Zᵀ, in float64."""
        weights = point[..., :-1] / self.scale[:-1]
        if self._axes is not None:
            weights = weights @ self._axes.T
        return (weights @ self._rows.T).add_(point[..., -1:], alpha=self._bias)

    def transposed(self, values: Tensor) -> Tensor:
        """Return values·Z, in float64."""
        products = values @ self._rows
        if self._axes is not None:
            products = products @ self._axes
        of_bias = self._bias * values.sum(-1, keepdim=True)
        return torch.cat([products / self.scale[:-1], of_bias], dim=-1)

    def project(self, coef: Tensor) -> Tensor:
        """Turn coefficients of the features into those of the axes, before their scaling."""
        coef = self._project(coef)
        return coef if self._axes is None else self._axes.T @ coef

    def expand(self, values: Tensor) -> Tensor:
        return self._expand(values if self._axes is None else self._axes @ values)


def _basis_of(design: StoredDesign, factorisation: Factorisation) -> Basis:
    """Return the weighted rows in a basis of their span. The caller may overwrite them."""
    if not design.is_wide:
        return Basis(_same, _same, written_out(design), design.n_features)
    factor = KernelFactor(design)
    if factorisation is Factorisation.HOUSEHOLDER:
        return factor.householder_basis()
    found = _rough_axes(factor) if factorisation is Factorisation.CHOLESKY else None
    found = found or factor.eigenvector_basis()
    form = factor.form
    if form.is_centred:  # take out what the kernel was lifted by
        unit = form.root / form.root.norm()
        found.rows.addr_(unit, unit @ found.rows, alpha=-1)
    return found


def _rough_axes(factor: KernelFactor) -> Basis | None:
    """With XXᵀ = LLᵀ, the rows are L. Return None if rounding leaves no such factor.

    L's columns fall in size much as the eigenvalues do, so they can stand in for the axes.
    """
    kernel = factor.form.new_kernel(torch.float64)
    kernel.diagonal().add_(factor.noise)  # for rows that repeat
    lower, failed = torch.linalg.cholesky_ex(kernel.mT)
    if failed:
        return None
    found = basis.from_cholesky(factor.design, factor.form, Triangular(lower.T))
    return found._replace(rows=lower.clone())  # which the caller overwrites


def _same(coef: Tensor) -> Tensor:
    return coef
