"""Steps on an objective that is not quadratic: a line search, and L-BFGS's direction.

Both follow Nocedal and Wright, "Numerical Optimization" (2006), chapters 3 and 7.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torch_aihs.linalg.cg import Operator, ratio
from torch_aihs.objectives.logistic import Evaluation, Logistic

# The usual constants of Wolfe's two conditions.
_SUFFICIENT_FALL, _FLATTER = 1e-4, 0.9
_MOST_TRIALS = 50


def line_search(
    objective: Logistic, at: Evaluation, direction: Tensor, evaluate: Callable[[Tensor], Evaluation]
) -> tuple[Evaluation, bool]:
    """Take the unit step, or for each problem a shorter one. Also says whether any was shorter."""
    slope = objective.inner(at.gradient, direction)
    noise = objective.rounding_floor(at).sqrt() * at.value
    low, step, high = torch.zeros_like(slope), torch.ones_like(slope), torch.ones_like(slope)
    for trial in range(_MOST_TRIALS):
        new = evaluate(at.point + step * direction)
        fall, new_slope = at.value - new.value, objective.inner(new.gradient, direction)
        # Near the minimum the fall is lost in rounding, and the slope has to speak for it.
        gentle = (fall >= -noise) & (new_slope >= -slope)
        descends = (fall >= _SUFFICIENT_FALL * step * slope) | gentle
        # A shortened step must get near the wall that it met, or the next one would not see it.
        is_good = descends & ((step == 1) | (new_slope <= _FLATTER * slope))
        if objective.design.read(is_good.all()):
            return new, trial > 0
        low, high = step.where(descends, low), high.where(descends, step)
        vertex = (step * slope / (2 * (step * slope - fall))).nan_to_num(0)  # of the parabola
        step = step.where(is_good, ((low + high) / 2).where(low > 0, step * vertex.clamp(0.1, 0.5)))
    return evaluate(at.point + (low * direction).where(low > 0, 0)), True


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
