"""A batch of small logistic problems that share their rows, with exact Hessians and duality gaps.

A point has shape (problems, classes, features + 1), with the bias last. A sigmoid is a problem of
one class, whose logit is set against a zero.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_aihs.kernels.links import softmax_link

_EPS = torch.finfo(torch.float64).eps
# Smaller curvatures would give denormal products in float32, which are slow.
_LEAST_IN_FLOAT32 = 1e-25
# A penalty counts as at least this share of a unit column, or it would magnify rounding.
_LEAST_PENALTY = 1e-24
# In a primal-dual step, a probability keeps at least this share of itself, and this value.
_LEAST_SHARE = 0.01
_LEAST_CHANCE = 1e-100


class Products(Protocol):
    """A matrix Z of shape (rows, features + 1), as its products."""

    def times(self, point: Tensor) -> Tensor: ...

    def transposed(self, values: Tensor) -> Tensor: ...


class DenseAt(NamedTuple):
    point: Tensor
    value: Tensor  # (problems, 1, 1)
    gradient: Tensor  # which points downhill
    logits: Tensor  # (problems, classes, rows)
    chances: Tensor


class DenseLogistic:
    """Σ wᵢ·loss(yᵢ, point·xᵢ) + Σ penaltyⱼ·pointⱼ² / 2, all in float64.

    Args:
        rows: With a last column that is constant, or zero for no bias.
        y: Of shape (problems or 1, classes, rows), with rows that sum to 1.
        weight: Of shape (problems, 1, rows).
        penalty: Of shape (problems, 1, features + 1), and zero on the bias.
    """

    def __init__(
        self, rows: Products, y: Tensor, weight: Tensor, penalty: Tensor, n_classes: int
    ) -> None:
        self._rows = rows
        self.weight = weight
        self.penalty = penalty
        self.n_classes = n_classes
        self._y = y
        # A bias moves the logits as weights along a typical row would, so it is priced as they are.
        compliance = 1 / penalty[..., :-1].clamp(min=_LEAST_PENALTY)
        self._compliance = torch.cat([compliance, compliance.sum(2, keepdim=True)], dim=2)

    @staticmethod
    def inner(left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum((1, 2), keepdim=True)

    def project(self, direction: Tensor) -> Tensor:
        """A softmax ignores what is added to every class, so that part is held at zero."""
        if self.n_classes == 1:
            return direction
        return direction - direction.mean(1, keepdim=True)

    def evaluate(self, point: Tensor) -> DenseAt:
        logits = _padded(self._rows.times(point))
        residuals, losses, chances = softmax_link(logits, self._y.expand_as(logits), damping=0)
        pull = self.penalty * point
        value = self.inner(self.weight, losses) + self.inner(point, pull) / 2
        gradient = self._gradient(self.weight * residuals) - pull
        return DenseAt(point, value, self.project(gradient), logits, chances)

    def linearised(self, at: DenseAt, chances: Tensor) -> DenseAt:
        """With these probabilities for its own, and the gradient of their first-order update."""
        expected = chances * (1 + _mismatch(at.logits, chances))
        change = self._gradient(self.weight * (at.chances - expected))
        return at._replace(gradient=at.gradient + self.project(change), chances=chances)

    def towards(self, at: DenseAt, chances: Tensor) -> tuple[Tensor, Tensor]:
        """That update, kept positive. Also how far the result is from the point's probabilities."""
        chances = chances * (1 + _mismatch(at.logits, chances)).clamp_(min=_LEAST_SHARE)
        chances = (chances / chances.sum(1, keepdim=True)).clamp_(min=_LEAST_CHANCE)
        excess = chances.log() - at.logits.log_softmax(1)
        return chances, self.inner(self.weight * chances, excess)

    def rounding_floor(self, at: DenseAt) -> Tensor:
        """The relative gap that rounding the terms of the logits would leave."""
        terms = 1 + self.inner(at.point, at.point) / self.weight.sum(2, keepdim=True)
        return _EPS**2 * terms

    def most_left(self, residual: Tensor) -> Tensor:
        """Twice the most that a quadratic with this gradient can fall, since H ≥ the penalty."""
        return self.inner(residual, residual * self._compliance)

    def duality_gap(self, at: DenseAt, direction: Tensor) -> Tensor:
        """A bound on how far `at` is above the minimum, which is tight after Newton's step.

        Any probabilities q give the bound Σ wᵢ·KL(qᵢ‖pᵢ) + ‖the gradient with q for p‖² / 2alpha.
        These are p(1 + u), for the step's first-order change u, cut off where they would be
        negative. So the bound sees past a long row whose curvature makes the step itself short.
        """
        chances = at.chances
        top = chances.max(1, keepdim=True).indices
        change = _relative_change(_padded(self._rows.times(direction)), chances, top).clamp_(min=-1)
        excess = (chances * change).sum(1, keepdim=True)
        change = (change - excess) / (1 + excess)
        moved = self.weight * chances * change
        # (1 + u)·log(1 + u) − u is at most this, which does not cancel.
        divergence = self.inner(moved, change / (2 + change.clamp(max=0)))
        residual = at.gradient - self.project(self._gradient(moved))
        # No penalty holds the bias, so its gradient counts along the way that it still has to go.
        of_bias = self.inner(residual[..., -1:], direction[..., -1:])
        return divergence + of_bias + self.most_left(residual) / 2

    def _gradient(self, residuals: Tensor) -> Tensor:
        return self._rows.transposed(residuals[:, : self.n_classes])


class Hessian:
    """At one point. `x` is the objective's Z written out, perhaps rounded."""

    def __init__(self, objective: DenseLogistic, at: DenseAt, x: Tensor) -> None:
        self._objective = objective
        self._x = x
        self._top = at.chances.max(1, keepdim=True).indices
        chances = at.chances
        if x.dtype == torch.float32:
            chances = chances.where(chances > _LEAST_IN_FLOAT32, 0)
        self._chances = chances.to(x.dtype)
        self._weighted = (objective.weight * chances)[:, : objective.n_classes].to(x.dtype)

    def product(self, direction: Tensor) -> Tensor:
        objective = self._objective
        logits = _padded(direction.to(self._x.dtype) @ self._x.T)
        change = _relative_change(logits, self._chances, self._top)[:, : objective.n_classes]
        return torch.addcmul((change * self._weighted) @ self._x, objective.penalty, direction)

    def curvature(self) -> Tensor:
        """w·p(1 − p), of shape (problems, classes, rows)."""
        others = self._chances.scatter(1, self._top, 0).sum(1, keepdim=True)
        complement = (1 - self._chances).scatter_(1, self._top, others)
        return self._weighted * complement[:, : self._objective.n_classes]


def _padded(logits: Tensor) -> Tensor:
    return torch.nn.functional.pad(logits, (0, 0, 0, 1)) if logits.shape[1] == 1 else logits


def _mismatch(logits: Tensor, chances: Tensor) -> Tensor:
    """The relative change that would bring these probabilities to those of the logits."""
    top = chances.max(1, keepdim=True).indices
    return _relative_change(logits - chances.log(), chances, top)


def _relative_change(logits: Tensor, chances: Tensor, top: Tensor) -> Tensor:
    """Of the probabilities, to first order. Measured from the top class, nothing cancels."""
    logits = logits - logits.gather(1, top)
    return logits.sub_((chances * logits).sum(1, keepdim=True))
