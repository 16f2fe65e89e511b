"""One eigendecomposition of X, which serves every alpha and any targets."""

import abc
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.factors.base import EPS
from torch_aihs.inputs.data import weights_of
from torch_aihs.kernels.dual import DualForm
from torch_aihs.kernels.precision import matmul
from torch_aihs.rows.design import Design
from torch_aihs.rows.parts import Part, centred
from torch_aihs.rows.stored import StoredDesign

# An alpha stands clear of the eigenvalues' rounding from this multiple of it.
_CLEAR = 30
# Forming and decomposing a matrix changes it by under this share of its largest eigenvalue.
_NOISE = 4 * EPS
# The largest feature's sum of squares over the typical one's, up to which eight digits are left.
_UNEVEN_FEATURES = 1e8


class Hat(NamedTuple):
    """For unweighted fitted rows, I − H = identity·I − U·diag(f)·Uᵀ − c at each alpha."""

    identity: float
    coordinates: Tensor  # U: (rows, eigenvalues)
    filters: Tensor  # f: (alphas, eigenvalues)
    of_mean: Tensor  # c: (alphas,)


class Spectrum(abc.ABC):
    """The eigenvalues and eigenvectors V of XᵀX or of XXᵀ.

    A fit's weights follow from its *filtered* targets: Vᵀ times the right side, over
    (values + alpha).

    Args:
        blur: The rounding in a small eigenvalue.

    Attributes:
        least_alpha: Below it, that rounding spoils the fits. It is negative if none does.
        noise: An estimate of the error in the matrix that it stands for.
    """

    def __init__(self, design: Design, values: Tensor, vectors: Tensor, blur: Tensor) -> None:
        self.values = values.where(values > blur, 0)
        self.vectors = vectors
        self.noise = _NOISE * values[-1]
        self.least_alpha = _CLEAR * blur - values.min().clamp(min=0)
        self._x_mean = design.moments.x_mean
        # What the intercept adds to every entry of the hat matrix.
        self._of_mean = 1 / float(design.host_moments.weight) if design.fit_intercept else 0.0

    def inverse(self, grid: Tensor) -> Tensor:
        """Return 1 / (values + alpha), of shape (alphas, values), and 0 where both vanish."""
        return (self.values + grid[:, None]).reciprocal_().nan_to_num_(posinf=0)

    @abc.abstractmethod
    def weights(self, filtered: Tensor) -> Tensor:
        """Return the weights of the fit whose filtered targets these are."""

    @abc.abstractmethod
    def axes(self) -> Tensor:
        """Return the matrix by which `weights` multiplies."""

    @abc.abstractmethod
    def sizes(self, filtered: Tensor, alphas: Tensor) -> tuple[Tensor, Tensor]:
        """Return each fit's ‖W‖ in the measure of its error, and the most that XᵀX's adds to that.

        The second is for each unit of error in the matrix that was decomposed.
        """

    @abc.abstractmethod
    def factors(self, part: Part, dtype: torch.dtype) -> list[Tensor]:
        """Return matrices whose product takes filtered targets to these rows' predictions."""

    @abc.abstractmethod
    def hat(self, part: Part, grid: Tensor, dtype: torch.dtype) -> Hat:
        """Return the hat matrix of these fitted rows, at each alpha of the grid."""


class PrimalSpectrum(Spectrum):
    """The spectrum of XᵀX, perhaps with a `scale` on each column, which the vectors then carry."""

    def __init__(self, design: Design, gram: Tensor, scale: Tensor | None = None) -> None:
        squares = design.agreed(design.host_moments.x_squares)
        if scale is not None:
            squares = squares * scale**2
            scale = scale.to(gram.device)[:, None]
            gram = gram * scale * scale.T
        # A constant feature has no weight, and LAPACK may not converge with many of them.
        live = (squares > 0).nonzero()[:, 0] if squares.any() else squares[:1].long()
        if len(live) < len(squares):
            gram = gram[live][:, live]
        values, vectors, blur = _decomposed(gram, squares[live])
        if len(live) < len(squares):
            vectors = vectors.new_zeros(len(squares), len(live)).index_put_((live,), vectors)
        super().__init__(design, values, vectors if scale is None else vectors * scale, blur)

    def weights(self, filtered: Tensor) -> Tensor:
        return self.vectors @ filtered

    def axes(self) -> Tensor:
        return self.vectors

    def sizes(self, filtered: Tensor, alphas: Tensor) -> tuple[Tensor, Tensor]:
        squares = filtered.square()
        shifted = self.values[:, None] + alphas
        return (shifted * squares).sum(0).sqrt(), (squares.sum(0) / shifted[0]).sqrt()

    def factors(self, part: Part, dtype: torch.dtype) -> list[Tensor]:
        return [centred(part.x, self._x_mean, dtype), self.vectors.to(dtype)]

    def hat(self, part: Part, grid: Tensor, dtype: torch.dtype) -> Hat:
        coordinates = matmul(*self.factors(part, dtype))
        return Hat(1.0, coordinates, self.inverse(grid), torch.full_like(grid, self._of_mean))


def _decomposed(gram: Tensor, squares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the eigenvalues, ascending, the eigenvectors, and the rounding in the small values.

    That is a share of the largest, so a huge feature would swamp the rest. The inverse of
    XᵀX + shift·I has a narrower range, and its Cholesky factor is blind to the features' units.
    """
    ratio = float(squares.max() / squares.median())
    if ratio > _UNEVEN_FEATURES:
        shift = float(squares.median()) * ratio**0.5
        identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        upper, failed = torch.linalg.cholesky_ex(gram + shift * identity, upper=True)
        if not failed:
            root = torch.linalg.solve_triangular(upper, identity, upper=True)
            inverses, rotation = torch.linalg.eigh(root.T @ root)
            inverses = inverses.flip(0).clamp(min=EPS / shift)
            vectors = root @ rotation.flip(1) / inverses.sqrt()
            return 1 / inverses - shift, vectors, gram.new_tensor(4 * EPS * shift)
    values, vectors = torch.linalg.eigh(gram)
    return values, vectors, EPS * values[-1]


class DualSpectrum(Spectrum):
    """The spectrum of XXᵀ. Here I − H = alpha·(XXᵀ + alpha·I)⁻¹, in which nothing cancels."""

    def __init__(
        self, design: StoredDesign, form: DualForm, values: Tensor, vectors: Tensor
    ) -> None:
        self._form = form
        self._numbers = weights_of(design.data).cpu().nonzero()[:, 0]  # of the form's rows
        super().__init__(design, values, vectors, blur=EPS * values[-1])

    def weights(self, filtered: Tensor) -> Tensor:
        return self._form.transposed(self.vectors @ filtered)

    def axes(self) -> Tensor:
        return self._form.transposed(self.vectors)

    def sizes(self, filtered: Tensor, alphas: Tensor) -> tuple[Tensor, Tensor]:
        squares = filtered.square()
        of_fit = self.values.square() @ squares + alphas * (self.values @ squares)
        return of_fit.sqrt(), squares.sum(0).sqrt()

    def factors(self, part: Part, dtype: torch.dtype) -> list[Tensor]:
        x = centred(part.x, self._x_mean, torch.float64)
        return [(self._form.times(x.T).T @ self.vectors).to(dtype)]

    def hat(self, part: Part, grid: Tensor, dtype: torch.dtype) -> Hat:
        places = torch.searchsorted(self._numbers, part.numbers).to(self.vectors.device)
        coordinates = (self.vectors[places] / part.weight.sqrt()[:, None]).to(dtype)
        # The intercept fits the lifted direction wholly, so its term is taken out again.
        of_lifted = grid / (self._form.lift + grid) * self._of_mean
        return Hat(0.0, coordinates, -grid[:, None] * self.inverse(grid), of_lifted)
