"""A batch of ridge problems, and their linear systems in torch.

With X and Y centred and weighted, the primal form solves (XᵀX + alpha·I)W = XᵀY. With fewer rows
than features, the dual form of `dual.py` is the smaller.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.kernels import native
from torch_aihs.kernels.dual import DenseDualForm, runs_compiled


class Problems(NamedTuple):
    x: Tensor  # (problems, n, d)
    y: Tensor  # (problems, n, k), or (problems, n) class indices
    weight: Tensor | None  # (problems, n)
    n_targets: int
    alpha: float
    fit_intercept: bool
    dtype: torch.dtype  # of the answers

    @property
    def is_wide(self) -> bool:
        _, n, d = self.x.shape
        independent_rows = n - 1 if self.fit_intercept else n
        return independent_rows < d

    def take(self, index: slice | list[int]) -> "Problems":
        weight = None if self.weight is None else self.weight[index]
        return self._replace(x=self.x[index], y=self.y[index], weight=weight)


class Step(NamedTuple):
    """An approximate solution of a `WholeSystem`."""

    coef: Tensor  # W
    fitted: Tensor  # XW
    residual: Tensor  # of the primal or the dual equations


class WholeSystem:
    """The problems' rows in float64, and the Cholesky factors of their smaller Gram matrices.

    Attributes:
        x, y: Centred, and scaled by `root`, the square roots of the weights.
        raw_x, raw_y: Centred only.
        dual: The dual form, where that is the one that is solved.
    """

    def __init__(self, problems: Problems) -> None:
        self.alpha = problems.alpha
        self.fit_intercept = problems.fit_intercept
        self.dtype = problems.dtype

        x = problems.x
        weight = torch.ones(x.shape[:2], dtype=torch.float64, device=x.device)
        if problems.weight is not None:
            weight = weight * problems.weight
        self.weight = weight[..., None]
        self.root = self.weight.sqrt()
        self.total = self.weight.sum(1, keepdim=True)

        y = problems.y
        if y.ndim == 2:
            y = y[..., None] == torch.arange(problems.n_targets, device=y.device)
        self.raw_x, self.x_mean = self._centred(x, by_column=problems.is_wide and runs_compiled(x))
        self.raw_y, self.y_mean = self._centred(y)
        self.x = self.raw_x if problems.weight is None else self.raw_x * self.root
        self.y = self.raw_y * self.root

        self.dual: DenseDualForm | None = None
        if problems.is_wide:
            self.dual = DenseDualForm(self.x, self.root[..., 0], self.fit_intercept)

    def _centred(self, values: Tensor, by_column: bool = False) -> tuple[Tensor, Tensor]:
        """Return a centred float64 copy, and the mean."""
        if by_column:
            copy = native.empty(values.mT.shape, torch.float64, values.device).mT
        else:
            copy = native.empty(values.shape, torch.float64, values.device)
        copy.copy_(values)
        if not self.fit_intercept:
            return copy, torch.zeros_like(copy[:, :1])
        # Measured from one of its own values, a constant column stays exactly zero.
        shift = copy.take_along_dim(self.weight.argmax(1, keepdim=True), dim=1)
        rest = (self.weight / self.total).mT @ copy.sub_(shift)
        return copy.sub_(rest), shift + rest

    def factorise(self, dtype: torch.dtype = torch.float64) -> Tensor:
        """Returns each matrix's diagonal, which is NaN where it has no factor."""
        if self.dual is None:
            matrix = (self.x.mT @ self.x).to(dtype)
        else:
            matrix = self.dual.new_kernel(dtype)
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        diagonal += self.alpha
        self._lower, failed = torch.linalg.cholesky_ex(matrix)
        return diagonal.where(failed[:, None] == 0, math.nan)[..., None]

    def whitened(self, values: Tensor) -> Tensor:
        """Return L⁻¹·values, for the factor L."""
        return torch.linalg.solve_triangular(self._lower, values.to(self._lower), upper=False)

    def solve(self, values: Tensor) -> Tensor:
        half = self.whitened(values)
        return torch.linalg.solve_triangular(self._lower.mT, half, upper=True).double()

    def transposed(self, values: Tensor) -> Tensor:
        """Return Xᵀ·values, in the order that reads X along its rows."""
        return (values.mT @ self.x).mT

    def steps(self) -> Iterator[Step]:
        """Yield the solution, and then each refinement of it, for ever."""
        if self.dual is None:
            return self._primal_steps()
        return self._dual_steps(self.dual)

    def _primal_steps(self) -> Iterator[Step]:
        coef = self.solve(self.transposed(self.y))
        while True:
            fitted = self.x @ coef
            residual = self.transposed(self.y - fitted) - self.alpha * coef
            yield Step(coef, fitted, residual)
            coef = coef + self.solve(residual)

    def _dual_steps(self, form: DenseDualForm) -> Iterator[Step]:
        dual = self.solve(self.y)
        while True:
            coef, fitted = form.expanded(dual)
            residual = self.y - fitted - self.alpha * dual
            yield Step(coef, fitted, residual)
            dual = dual + self.solve(residual)
