"""Σ wᵢ‖yᵢ − Wᵀxᵢ − b‖² + alpha‖W‖², whose minimum solves AW = XᵀY with A = XᵀX + alpha·I.

The design is centred, which takes b out. Each target is a problem of its own, in a column of W.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.kernels.drift import checked_columns
from torch_aihs.rows.stored import ResidualSums, StoredDesign


class QuadraticAt(NamedTuple):
    """What one pass over the rows finds at W."""

    coef: Tensor
    gradient: Tensor  # Xᵀ(Y − XW) − alpha·W, which points downhill, as in the paper
    gain: Tensor  # the objective's fall from W = 0, which is ‖W*‖²_A − ‖W − W*‖²_A
    noise: Tensor  # the mean squared rounding of the gradient, once A has a unit diagonal


class LeastSquares:
    """With a `right_side` B, the quadratic whose minimum solves AW = B instead."""

    def __init__(
        self, design: StoredDesign, alphas: list[float], right_side: Tensor | None = None
    ) -> None:
        self.design = design
        self.alphas = alphas
        self.alpha = design.tensor(alphas)
        self._right_side = right_side

    def move_to_float64(self) -> bool:
        """Make the later passes in float64. False if they already were."""
        before = self.design
        self.design = before.in_float64()
        if self.design is before:
            return False
        self.design.forget_moments()
        return True

    def raise_precision(self) -> tuple[str, str] | None:
        """Make the later passes in the next precision. Name the old and the new, if it moved."""
        if not self.design.arithmetic.is_in_half:
            return ("float32", "float64") if self.move_to_float64() else None
        self.design = self.design.more_precise()
        return "16-bit", "float32"

    def evaluate(self, coef: Tensor) -> QuadraticAt:
        with_targets = self._right_side is None
        sums = self.design.residual_sums(coef, with_targets, is_checked=True)
        products = sums.products
        if self._right_side is not None:
            products = products + self._right_side
        gradient = torch.addcmul(products, self.alpha, coef, value=-1)
        gain = sums.fitted_squares + (coef * (products + gradient)).sum(0)
        return QuadraticAt(coef, gradient, gain, self._noise(sums))

    def _noise(self, sums: ResidualSums) -> Tensor:
        design = self.design
        noise = sums.residual_squares * ((2 * design.arithmetic.gradient_eps) ** 2 / design.n_rows)
        if sums.lost is None:
            return noise
        diagonal = design.moments.x_squares[checked_columns(design.n_features), None] + self.alpha
        return noise + (sums.lost.square() / diagonal).nan_to_num_(0, 0).mean(0)

    def hessian_product(self, direction: Tensor, targets: Tensor | None = None) -> Tensor:
        """AU. With `targets`, the other columns are zero, and cost nothing."""
        if targets is None:
            return self._product(direction, self.alpha)
        product = direction.new_zeros(direction.shape)
        if len(targets):
            product[:, targets] = self._product(direction[:, targets], self.alpha[targets])
        return product

    def curvature(self, direction: Tensor) -> Tensor:
        """uᵀAu, for each target's direction u."""
        return self.design.fitted_squares(direction) + (self.alpha * direction**2).sum(0)

    def rounding_floor(self, term_norms: Tensor, noise: Tensor, amplification: float) -> Tensor:
        """The ‖W − W*‖_A that rounding alone would show in an evaluation's gradient.

        Rounding W moves each term of XW by up to eps/2. Rounding the terms of Xᵀ(Y − XW) leaves
        independent errors, which A⁻¹ magnifies by `amplification` in the mean square.
        """
        return self.design.eps * term_norms / 2 + (noise * amplification).sqrt()

    def _product(self, direction: Tensor, alpha: Tensor) -> Tensor:
        return alpha * direction - self.design.residual_sums(direction, with_targets=False).products
