"""Σ wᵢ‖yᵢ − Wᵀxᵢ − b‖² + alpha‖W‖², whose minimum solves AW = XᵀY with A = XᵀX + alpha·I.

The design is centred, which takes b out. Each target is a problem of its own, in a column of W.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.rows.stored import StoredDesign


class Evaluation(NamedTuple):
    """What one pass over the rows finds at W."""

    coef: Tensor
    gradient: Tensor  # Xᵀ(Y − XW) − alpha·W, which points downhill, as in the paper
    gain: Tensor  # the objective's fall from W = 0, which is ‖W*‖²_A − ‖W − W*‖²_A
    misfit: Tensor  # the squared norm of what Xᵀ multiplied: ‖Y − XW‖²


class LeastSquares:
    """With a `right_side` B, the quadratic whose minimum solves AW = B instead."""

    def __init__(
        self, design: StoredDesign, alphas: list[float], right_side: Tensor | None = None
    ) -> None:
        self.design, self.alphas, self.right_side = design, alphas, right_side
        self.alpha = design.tensor(alphas)

    def evaluate(self, coef: Tensor) -> Evaluation:
        products, misfit, fitted = self.design.residual_products(coef, self.right_side is None)
        if self.right_side is not None:
            products = products + self.right_side
        gradient = torch.addcmul(products, self.alpha, coef, value=-1)
        gain = fitted + (coef * (products + gradient)).sum(0)
        return Evaluation(coef, gradient, gain, misfit)

    def hessian_product(self, direction: Tensor, targets: Tensor | None = None) -> Tensor:
        """AU. With `targets`, the other columns are zero, and cost nothing."""
        if targets is None:
            return self.alpha * direction - self.design.residual_products(direction, False)[0]
        result, part = direction.new_zeros(direction.shape), direction[:, targets]
        if len(targets):
            products = self.design.residual_products(part, False)[0]
            result[:, targets] = self.alpha[targets] * part - products
        return result

    def curvature(self, direction: Tensor) -> Tensor:
        """uᵀAu, for each target's direction u."""
        return self.design.fitted_squares(direction) + (self.alpha * direction**2).sum(0)

    def rounding_floor(self, term_norms: Tensor, misfit: Tensor, amplification: float) -> Tensor:
        """The ‖W − W*‖_A that rounding alone would show in an evaluation's gradient.

        Rounding W moves each term of XW by up to eps/2. Rounding the terms of Xᵀ(Y − XW) leaves
        independent errors, which A⁻¹ magnifies by `amplification` in the mean square.
        """
        design = self.design
        in_gradient = (misfit * (amplification / design.n_rows)).sqrt()
        return design.eps * (term_norms / 2 + 2 * in_gradient)
