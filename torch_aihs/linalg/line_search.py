"""Steps on an objective that is not quadratic: a line search, and L-BFGS's direction.

Both follow Nocedal and Wright, "Numerical Optimization" (2006), chapters 3 and 7.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torch_aihs.linalg.cg import Operator, ratio
from torch_aihs.objectives.logistic import Evaluation, Logistic

_ARMIJO = 1e-4
_MOST_TRIALS = 30


def backtrack(
    objective: Logistic, at: Evaluation, direction: Tensor, evaluate: Callable[[Tensor], Evaluation]
) -> Evaluation:
    """Take the unit step, or for each problem a shorter one if that does not descend."""
    slope = objective.inner(at.gradient, direction)
    step, noise = torch.ones_like(slope), objective.rounding_floor(at).sqrt() * at.value
    for _ in range(_MOST_TRIALS):
        new = evaluate(at.point + (step * direction).where(step > 0, 0))
        fall = at.value - new.value
        # Near the minimum the fall is lost in rounding, and the slope has to speak for it.
        gentle = objective.inner(new.gradient, direction) >= -slope
        descends = (fall >= _ARMIJO * step * slope) | ((fall >= -noise) & gentle)
        if objective.design.read(descends.all()):
            return new
        vertex = (step * slope / (2 * (step * slope - fall))).nan_to_num(0)  # of the parabola
        step = step.where(descends, step * vertex.clamp(0.1, 0.5))
    return evaluate(at.point + (step * direction).where(descends, 0))


def lbfgs_direction(objective: Logistic, precondition: Operator, path: list[Evaluation]) -> Tensor:
    """The two-loop recursion, from every evaluation so far."""
    inner, direction, factors = objective.inner, path[-1].gradient, []
    pairs = [(b.point - a.point, a.gradient - b.gradient) for a, b in itertools.pairwise(path)]
    for move, change in reversed(pairs):
        factors.append(ratio(inner(move, direction), inner(move, change)))
        direction = direction - factors[-1] * change
    direction = precondition(direction)
    for move, change in pairs[-1:]:
        direction = direction * ratio(inner(move, change), inner(change, precondition(change)))
    for (move, change), factor in zip(pairs, reversed(factors), strict=True):
        direction = (
            direction + (factor - ratio(inner(change, direction), inner(move, change))) * move
        )
    return direction
