"""Forms in which an approximate inverse of A = XᵀX + alpha·I can be held."""

import abc
import math
from collections.abc import Callable
from typing import TypeVar, cast

import torch
from torch import Tensor

EPS = torch.finfo(torch.float64).eps
# An eigendecomposition, which serves many alphas, costs about as much as this many factorisations.
_MOST_FACTORS = 8
# Alphas that share one lose as many digits as they span.
_WIDEST_BAND = 1e8


class Preconditioner(abc.ABC):
    """A factorisation of a matrix M that stands in for A. It can be applied to any targets."""

    rank: int
    # The trace of M⁻¹ once M has a unit diagonal: how much it magnifies squared rounding errors.
    amplification: float = 0.0
    # A bound on the share of the error that survives a unit step, where M is A up to rounding.
    distortion: float = math.inf

    @abc.abstractmethod
    def solve(self, gradient: Tensor) -> Tensor:
        """Return M⁻¹v, or M⁺v, for each target's column v."""

    def solution(self, right_side: Tensor) -> Tensor:
        """Solve M's own equations for the weights. Their right side is XᵀY, or Y if dual."""
        return self.solve(right_side)

    @abc.abstractmethod
    def raised(self, extra: Tensor) -> "Preconditioner":
        """Invert M + extra·I, with one `extra` for each target, in the memory of one inverse."""


class Triangular(Preconditioner):
    """M = RᵀR. Features outside `live` are constant: R holds a 1 for them, and M⁺ a 0."""

    def __init__(self, upper: Tensor, live: Tensor | None = None) -> None:
        self.upper = upper
        self.live = live
        self.rank = len(upper)

    def forward(self, values: Tensor) -> Tensor:
        """Return R⁻ᵀv."""
        if self.live is not None:
            values = values * self.live[:, None]
        return self._lower_solve(values.to(self.upper))

    def _lower_solve(self, values: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.upper.mT, values, upper=False)

    def backward(self, values: Tensor) -> Tensor:
        """Return R⁻¹v."""
        return torch.linalg.solve_triangular(self.upper, values, upper=True).double()

    def solve(self, gradient: Tensor) -> Tensor:
        return self.backward(self.forward(gradient))

    def raised(self, extra: Tensor) -> Preconditioner:
        return _raised(inverse_of(self.upper.double()), extra)


def inverse_of(upper: Tensor) -> Tensor:
    identity = torch.eye(len(upper), dtype=upper.dtype, device=upper.device)
    return torch.linalg.solve_triangular(upper, identity, upper=True)


class Inverted(Triangular):
    """The same through R⁻¹, for a well-conditioned R. A GPU's solve is many small steps in turn."""

    def __init__(self, upper: Tensor, live: Tensor | None = None) -> None:
        super().__init__(upper, live)
        self._inverse = inverse_of(upper)

    def _lower_solve(self, values: Tensor) -> Tensor:
        return self._inverse.T @ values

    def backward(self, values: Tensor) -> Tensor:
        return (self._inverse @ values).double()


class Spectral(Preconditioner):
    """M⁺ = B·diag(1/values)·Bᵀ, where `values` has one column, or one for each target."""

    def __init__(self, basis: Tensor, values: Tensor) -> None:
        self.basis = basis
        self.values = values
        self.rank = basis.shape[1]

    def solve(self, gradient: Tensor) -> Tensor:
        return self.basis @ (self.basis.T @ gradient / self.values)

    def raised(self, extra: Tensor) -> Preconditioner:
        return _raised(self.basis / self.values.T.sqrt(), extra)


class Diagonalised(Spectral):
    """The basis is M's own eigenvectors, so that another alpha only shifts the values."""

    def raised(self, extra: Tensor) -> Preconditioner:
        return Diagonalised(self.basis, self.values + extra)


def _raised(root: Tensor, extra: Tensor) -> Spectral:
    """With M⁻¹ = BBᵀ and BᵀB = V·diag(λ)·Vᵀ, (M + e·I)⁻¹ = BV·diag(1/(1 + eλ))·(BV)ᵀ.

    Decomposing M itself would blur its small eigenvalues by a share of a huge column's.
    """
    values, vectors = torch.linalg.eigh(root.T @ root)
    return Spectral(root @ vectors, 1 + values.clamp(min=0)[:, None] * extra)


class PerAlpha(Preconditioner):
    """A preconditioner for each group of targets that share an alpha."""

    def __init__(self, groups: list[tuple[Tensor, Preconditioner]]) -> None:
        self.groups = groups
        self.rank = min(part.rank for _, part in groups)
        self.amplification = max(part.amplification for _, part in groups)
        self.distortion = max(part.distortion for _, part in groups)
        self._order = torch.cat([targets for targets, _ in groups]).argsort()

    def solve(self, gradient: Tensor) -> Tensor:
        columns = [part.solve(gradient[:, targets]) for targets, part in self.groups]
        return torch.cat(columns, dim=1)[:, self._order]

    def solution(self, right_side: Tensor) -> Tensor:
        columns = [part.solution(right_side[:, targets]) for targets, part in self.groups]
        return torch.cat(columns, dim=1)[:, self._order]

    def raised(self, extra: Tensor) -> Preconditioner:
        return PerAlpha([(targets, part.raised(extra[targets])) for targets, part in self.groups])


Built = TypeVar("Built", Preconditioner, Preconditioner | None)


def for_each_alpha(
    alphas: list[float], device: torch.device, build: Callable[[float], Built]
) -> Built:
    """Join what build(alpha) gives, for as few of the alphas as will do. None if any is None."""
    bands = _bands(sorted(set(alphas)))
    groups = []
    for least, most in bands:
        part: Preconditioner | None = build(least)
        if part is None:
            return cast(Built, None)
        targets = [target for target, alpha in enumerate(alphas) if least <= alpha <= most]
        if most > least:
            extra = [alphas[target] - least for target in targets]
            weakest = part
            part = weakest.raised(torch.tensor(extra, dtype=torch.float64, device=device))
            part.rank = weakest.rank
            part.amplification = weakest.amplification
            part.distortion = weakest.distortion + 64 * EPS * most / least
        if len(bands) == 1:
            return part
        groups.append((torch.tensor(targets, device=device), part))
    return PerAlpha(groups)


def _bands(ascending: list[float]) -> list[tuple[float, float]]:
    """Return the least and the largest of the alphas that share each factorisation."""
    width = 1.0 if len(ascending) <= _MOST_FACTORS else _WIDEST_BAND
    bands: list[tuple[float, float]] = []
    for alpha in ascending:
        if bands and alpha <= width * bands[-1][0]:
            bands[-1] = bands[-1][0], alpha
        else:
            bands.append((alpha, alpha))
    return bands
