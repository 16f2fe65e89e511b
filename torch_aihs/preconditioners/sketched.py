"""The factorisation of any sketch, by the cheapest method that keeps its digits."""

import torch
from torch import Tensor

from torch_aihs.factors.base import Preconditioner
from torch_aihs.factors.factor import GramFactor
from torch_aihs.factors.qr import by_triangle
from torch_aihs.rows.dense import scatter_of, triangle_of_blocks
from torch_aihs.rows.design import Rounding
from torch_aihs.rows.stored import StoredDesign

# Beyond this, a float64 Gram matrix loses half of the digits.
_MOST_CONDITION = 1e8
# Each multiplies the error of the seminormal equations by the condition number times eps.
_CORRECTIONS = 3


class Sketched:
    """One draw of a sketch S, with M = (SX)ᵀSX + alpha·I factored.

    Attributes:
        size: The rows of S.
    """

    def __init__(
        self, design: StoredDesign, alphas: list[float], matrix: Tensor, size: int
    ) -> None:
        """`matrix` is this rank's S·[X Y]."""
        self.size = size
        self._alpha = design.tensor(alphas)
        self._triangle: Tensor | None = None
        d = design.n_features
        for dtype in dict.fromkeys([design.working_dtype, torch.float64]):
            self.dtype = dtype
            xx, self._xy = map(design.total, scatter_of(matrix, d, dtype))
            factor = GramFactor(design, xx, Rounding(dtype), has_all_rows=False).inverse(alphas)
            if factor is not None and factor.amplification < _MOST_CONDITION:
                self.factor: Preconditioner = factor
                return
        self._triangle = triangle_of_blocks(design, [matrix], matrix.shape[1])
        self.factor = by_triangle(design, alphas, self._triangle[:, :d], is_exact=False)

    def solve(self, gradient: Tensor) -> Tensor:
        """Return M⁻¹v, for each target's column v."""
        return self.factor.solve(gradient)

    def solution(self) -> Tensor:
        """Return the fit of the sketch's rows alone: M⁻¹(SX)ᵀSY."""
        coef = self.solve(self._xy)
        if self._triangle is None:
            return coef
        upper = self._triangle[:, : len(coef)]
        targets = self._triangle[:, len(coef) :]  # QᵀSY
        for _ in range(_CORRECTIONS):
            coef = coef + self.solve(upper.T @ (targets - upper @ coef) - self._alpha * coef)
        return coef
