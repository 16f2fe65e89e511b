"""The solution that `compare` measures against. It shares no arithmetic with the solvers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.inputs.data import Data
from torch_aihs.kernels.sparse import rows_of
from torch_aihs.planning.budget import budget_of

_EPS = torch.finfo(torch.float64).eps


class Errors(NamedTuple):
    """Each is relative, and that of the worst target."""

    fitted: float  # ‖X(W − W*)‖ / ‖XW*‖
    forward: float  # ‖W − W*‖ / ‖W*‖
    backward: float  # the least ‖E‖ for which W solves the problem of X + E, over ‖X‖


class Truth:
    """By Householder QR of the rows, on the host, in float64.

    With [X Y] = Q·[R C], any ‖Xv‖ is ‖Rv‖, so the errors need no further pass and no Gram matrix.
    A penalty counts as the rows √alpha·I below X.
    """

    def __init__(self, data: Data, alphas: list[float], fit_intercept: bool) -> None:
        d = data.x.shape[1]
        triangle = _triangle(data, fit_intercept)
        self._upper = triangle[:d, :d]
        self._targets = triangle[:d, d:]
        self._misfit = triangle[d:, d:].square().sum(0)  # of the part of Y that no W can reach
        self._alpha = triangle.new_tensor(alphas)
        self._left, self._values, self._right = torch.linalg.svd(self._upper, full_matrices=False)

        self.coef = triangle.new_zeros(d, len(alphas))
        for alpha in set(alphas):
            columns = self._alpha == alpha
            self.coef[:, columns] = self._solution(alpha, self._targets[:, columns])
        self._fitted_size = self._fitted_norms(self.coef)

    def errors(self, coef: Tensor) -> Errors:
        coef = coef.cpu().double().reshape(self.coef.shape)
        gap = coef - self.coef
        return Errors(
            fitted=_worst(self._fitted_norms(gap), self._fitted_size),
            forward=_worst(gap.norm(dim=0), self.coef.norm(dim=0)),
            backward=self._backward_error(coef),
        )

    def _fitted_norms(self, coef: Tensor) -> Tensor:
        return torch.hypot((self._upper @ coef).norm(dim=0), self._alpha.sqrt() * coef.norm(dim=0))

    def _backward_error(self, coef: Tensor) -> float:
        """Return Karlson and Waldén's ‖(‖w‖²·XᵀX + ‖r‖²·I)^(−1/2) Xᵀr‖, in Frobenius norms."""
        residual = self._targets - self._upper @ coef
        gradient = self._upper.T @ residual - self._alpha * coef
        of_coef = coef.square().sum(0)
        of_residual = residual.square().sum(0) + self._misfit + self._alpha * of_coef

        along = self._right @ gradient
        eigenvalues = self._values[:, None] ** 2 + self._alpha
        squares = _share(along**2, of_coef * eigenvalues + of_residual).sum(0)
        if len(along) < len(gradient):  # the directions that no row has
            across = (gradient - self._right.T @ along).square().sum(0)
            squares += _share(across, of_coef * self._alpha + of_residual)
        size = self._values.square().sum() + len(coef) * self._alpha
        return _worst(squares.sqrt(), size.sqrt())

    def _solution(self, alpha: float, targets: Tensor) -> Tensor:
        """Return the solution, which is that of minimum norm if there are many."""
        n, d = self._upper.shape
        rank = self._rank() if alpha == 0 else n
        if rank < d:
            values = self._values[:rank, None]
            along = self._left[:, :rank].T @ targets
            return self._right[:rank].T @ (along * values / (values**2 + alpha))
        # Unlike the SVD, this is accurate whatever the columns' units.
        both = torch.cat([self._upper, targets], dim=1)
        if alpha > 0:
            penalty = torch.zeros_like(both).fill_diagonal_(math.sqrt(alpha))
            both = _upper_factor(torch.cat([both, penalty]))[:d]
        return torch.linalg.solve_triangular(both[:, :d], both[:, d:], upper=True)

    def _rank(self) -> int:
        """Count the rank with unit columns, so that a small unit is not taken for a dependence."""
        values = torch.linalg.svdvals(_share(self._upper, self._upper.norm(dim=0)))
        noise = _EPS * (16 + 4 * math.sqrt(len(values))) * values[:1]
        return int((values > noise).sum())


def _triangle(data: Data, fit_intercept: bool) -> Tensor:
    """Return the R of [X Y], or of what is left of them once a column of ones is taken out."""
    n, d = data.x.shape
    width = d + data.n_targets
    length = max(4 * width, budget_of().batch_values // width) if n > width else n
    triangle = None
    shift = None
    for start in range(0, n, length):
        parts = [rows_of(part, slice(start, start + length)) for part in (data.x, data.y)]
        # In their own order, the rows would give a solver that is LAPACK's QR the same rounding as
        # the truth, and so an error of zero.
        block = torch.cat([part.cpu().double() for part in parts], dim=1).flip(0)
        if fit_intercept:
            if shift is None:  # a value of each column's own leaves a constant one exactly zero
                shift = block.median(0).values
            block = torch.cat([block.new_ones(len(block), 1), block - shift], dim=1)
        triangle = _upper_factor(block if triangle is None else torch.cat([triangle, block]))
    assert triangle is not None
    return triangle[1:, 1:] if fit_intercept else triangle


def _upper_factor(matrix: Tensor) -> Tensor:
    return torch.linalg.qr(matrix, mode="r").R


def _share(above: Tensor, below: Tensor) -> Tensor:
    return (above / below).where(above != 0, 0)


def _worst(above: Tensor, below: Tensor) -> float:
    return float(_share(above, below).nan_to_num(math.inf, math.inf).max())
