"""A small design's rows along their principal axes, where a diagonal is a good preconditioner.

The axes are orthonormal and span the rows, so a penalised fit on them is the same fit, however
roughly they were found. With fewer rows than features they come from the dual form, and there are
only as many as rows.
"""

import enum
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.kernels.dual import DenseDualForm, DualForm
from torch_aihs.kernels.precision import matmul
from torch_aihs.linalg.cg import Operator
from torch_aihs.preconditioners.base import EPS
from torch_aihs.preconditioners.dense_hessian import long_rows
from torch_aihs.preconditioners.dual import householder_basis
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.rows.wide import dual_form, weighted_rows, written_out

# What rounding leaves in XXᵀ, as a share of its trace.
_KERNEL_NOISE = 4 * EPS
# The share of the tolerance that this may cost.
_KERNEL_SHARE = 0.1
# Cholesky's axes are rougher, and add conjugate steps. Measured: with more rows and fewer targets
# than these, they cost less than the eigenvectors would.
_CHOLESKY_ROWS = 400
_CHOLESKY_TARGETS = 3
_PANEL_COLUMNS = 128


class Factorisation(enum.IntEnum):
    """For a wide design's axes. Each is slower than the one before, and can stand in for it."""

    CHOLESKY = enum.auto()
    EIGENVECTORS = enum.auto()
    HOUSEHOLDER = enum.auto()


def factorisation_for(
    design: StoredDesign, alpha: float, tol: float, is_shared: bool
) -> Factorisation:
    """The quickest that is accurate enough. Fits that share their axes repay better ones."""
    noise = _kernel_noise(design)
    has_cheap_steps = design.n_rows > _CHOLESKY_ROWS and design.n_targets < _CHOLESKY_TARGETS
    # Cholesky's adds the noise to every eigenvalue, so the objective is off in proportion.
    if has_cheap_steps and not is_shared and noise <= _KERNEL_SHARE * tol * alpha:
        return Factorisation.CHOLESKY
    # Any other error in the rows leaves a gap of its square.
    if noise <= _KERNEL_SHARE * math.sqrt(tol) * alpha:
        return Factorisation.EIGENVECTORS
    return Factorisation.HOUSEHOLDER


def _kernel_noise(design: StoredDesign) -> float:
    """The error in the eigenvalues, if they come from the dual form."""
    return _KERNEL_NOISE * float(design.host_moments.x_squares.sum()) if design.is_wide else 0.0


class PrincipalRows:
    """The matrix Z of the centred rows on the axes, and a last column for the bias.

    Its columns have about unit length, so that float32 can hold their products.

    Attributes:
        indices: Of the rows that have any weight, which are the only ones here.
        scale: What each column was divided by.
        rough: Z, rounded to the answer's precision.
        long: The indices of its longest rows.
    """

    def __init__(self, design: StoredDesign, factorisation: Factorisation) -> None:
        self.factorisation = factorisation
        self.indices, root = weighted_rows(design)
        self.mean_weight = root.square().mean()
        weighted, self._project, self._expand = _spanned(design, factorisation)
        n = len(weighted)
        self._rows = weighted.div_(root[:, None])
        self._bias = design.fit_intercept / n**0.5
        self.long = long_rows(self._rows)

        size = torch.linalg.vector_norm(self._rows).clamp(min=1e-300)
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
        """point·Zᵀ, in float64."""
        weights = point[..., :-1] / self.scale[:-1]
        if self._axes is not None:
            weights = weights @ self._axes.T
        return (weights @ self._rows.T).add_(point[..., -1:], alpha=self._bias)

    def transposed(self, values: Tensor) -> Tensor:
        """values·Z, in float64."""
        products = values @ self._rows
        if self._axes is not None:
            products = products @ self._axes
        of_bias = self._bias * values.sum(-1, keepdim=True)
        return torch.cat([products / self.scale[:-1], of_bias], dim=-1)

    def project(self, coef: Tensor) -> Tensor:
        """From coefficients of the features to those of the axes, before their scaling."""
        coef = self._project(coef)
        return coef if self._axes is None else self._axes.T @ coef

    def expand(self, values: Tensor) -> Tensor:
        return self._expand(values if self._axes is None else self._axes @ values)


class _Span(NamedTuple):
    """The weighted rows in an orthonormal basis of their span, and the ways into it and back."""

    rows: Tensor
    project: Operator
    expand: Operator


def _spanned(design: StoredDesign, factorisation: Factorisation) -> _Span:
    if not design.is_wide:
        return _Span(written_out(design), _same, _same)
    form = dual_form(design)
    if factorisation is Factorisation.HOUSEHOLDER:
        x = form.x if isinstance(form, DenseDualForm) else written_out(design)
        basis = householder_basis(design, form, x)
        return _Span(basis.reduced, basis.project, basis.expand)

    noise = _kernel_noise(design)
    span = _by_cholesky(form, noise) if factorisation is Factorisation.CHOLESKY else None
    span = span or _by_eigenvectors(form, noise)
    if form.is_centred:  # take out what the kernel was lifted by
        unit = form.root / form.root.norm()
        span.rows.addr_(unit, unit @ span.rows, alpha=-1)
    return span


def _by_cholesky(form: DualForm, noise: float) -> _Span | None:
    """With XXᵀ = LLᵀ, the rows are L. None if rounding leaves no such factor.

    L's columns fall in size much as the eigenvalues do. So it is nearly enough to turn each panel
    of them to its own axes.
    """
    kernel = form.new_kernel(torch.float64)
    kernel.diagonal().add_(noise)  # for rows that repeat
    factor, failed = torch.linalg.cholesky_ex(kernel.mT)
    if failed:
        return None
    panels = factor.split(_PANEL_COLUMNS, dim=1)
    turns = [torch.linalg.eigh(panel.T @ panel).eigenvectors for panel in panels]
    rows = torch.cat([panel @ turn for panel, turn in zip(panels, turns, strict=True)], dim=1)
    axes = torch.block_diag(*turns)

    def project(coef: Tensor) -> Tensor:
        return axes.T @ torch.linalg.solve_triangular(factor, form.times(coef), upper=False)

    def expand(coordinates: Tensor) -> Tensor:
        dual = torch.linalg.solve_triangular(factor.T, axes @ coordinates, upper=True)
        return form.transposed(dual)

    return _Span(rows, project, expand)


def _by_eigenvectors(form: DualForm, noise: float) -> _Span:
    values, vectors = form.eigen
    lengths = values.clamp(min=0).sqrt().where(values > noise, 0)
    whitening = vectors * lengths.reciprocal().where(lengths > 0, 0)

    def project(coef: Tensor) -> Tensor:
        return whitening.T @ form.times(coef)

    def expand(coordinates: Tensor) -> Tensor:
        return form.transposed(whitening @ coordinates)

    return _Span(vectors * lengths, project, expand)


def _same(coef: Tensor) -> Tensor:
    return coef
