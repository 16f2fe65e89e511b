"""Σ wᵢ·loss(yᵢ, Wᵀxᵢ + b) + (alpha/2)‖W‖², for the softmax's or the sigmoid's cross-entropy.

A softmax couples its classes into one problem. With sigmoids, each label is a problem of its own.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.kernels.hessians import Hessian
from torch_aihs.rows.logits import hessian_product, loss_sums
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.sketches.thinning import Keeping, Thinning

# The least curvature that is reckoned with, as a share of a feature's typical one. Rounding sets
# the first. With no penalty X may be singular, and a smaller second would never let a solve end.
_LEAST_STIFFNESS = 1e-14
_LEAST_UNPENALISED = 1e-6


class LogisticAt(NamedTuple):
    """What one pass over the rows finds at a point."""

    point: Tensor  # W over b: see rows/logits.py
    value: Tensor  # (1, problems)
    gradient: Tensor  # which points downhill
    hessian: Hessian | None  # of the loss


class Logistic:
    def __init__(self, design: StoredDesign, alphas: list[float], is_softmax: bool) -> None:
        self.design = design
        self.alphas = alphas
        self.is_softmax = is_softmax
        self.alpha = design.tensor(alphas)
        on_weights = self.alpha.expand(design.n_features, -1)
        on_bias = torch.zeros_like(self.alpha[None])
        self._penalty = torch.cat([on_weights, on_bias])

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        """One inner product for each problem."""
        axes = (0, 1) if self.is_softmax else (0,)
        return (left * right).sum(axes, keepdim=True)

    def project(self, direction: Tensor) -> Tensor:
        """A softmax ignores what is added to every class, so that part is held at zero."""
        if not self.is_softmax:
            return direction
        return direction - direction.mean(1, keepdim=True)

    def evaluate(
        self, point: Tensor, thinning: Thinning | Keeping | None = None, damping: float = 0.0
    ) -> LogisticAt:
        """With `thinning`, also the Hessian, at the probabilities p + damping·(y − p)."""
        products, losses = loss_sums(self.design, point, self.is_softmax, thinning, damping)
        penalty = self._penalty * point
        value = losses + self.inner(point, penalty) / 2
        hessian = None if thinning is None else thinning.finish()
        return LogisticAt(point, value, self.project(products - penalty), hessian)

    def hessian_product(self, at: LogisticAt, direction: Tensor) -> Tensor:
        assert at.hessian is not None
        product = hessian_product(self.design, at.hessian, direction)
        return product.addcmul_(self._penalty, direction)

    def compliance(self, at: LogisticAt) -> Tensor:
        """For each weight, about the most that the inverse Hessian can make of its gradient."""
        moments = self.design.moments
        squares = moments.x_squares[:, None]
        curvature = (at.value / moments.weight).clamp(max=1)  # a row's is at most about its loss
        share = _LEAST_UNPENALISED if 0 in self.alphas else _LEAST_STIFFNESS
        stiffness = torch.maximum(self._penalty[:-1], share * curvature * squares)
        of_weights = stiffness.reciprocal().where(stiffness > 0, 0)
        # A bias moves the logits as weights along a typical row would.
        of_bias = (of_weights * squares).sum(0, keepdim=True) / moments.weight
        return torch.cat([of_weights, of_bias])

    def rounding_floor(self, at: LogisticAt) -> Tensor:
        """The relative gap that rounding the terms of the logits would leave."""
        design = self.design
        terms = design.term_norms(at.point[:-1]) / design.moments.weight.sqrt()
        errors = design.eps * (1 + terms + at.point[-1].abs())[None]
        return self.inner(errors, errors)
