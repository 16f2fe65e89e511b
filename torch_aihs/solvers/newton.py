"""Newton's method for the logistic loss, on the paper's plan.

The curvature comes from the informative rows, the gradient from all of them, and the step from a
line search. Each step is solved by conjugate gradients, as in Lin, Weng and Keerthi, "Trust region
Newton method for large-scale logistic regression" (2008).
"""

import functools
import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_aihs.linalg.blocks import ClassBlocks
from torch_aihs.linalg.cg import conjugate_gradients, ratio
from torch_aihs.linalg.line_search import backtrack, lbfgs_direction
from torch_aihs.linalg.stopping import Measurement, is_newton_step_solved
from torch_aihs.objectives.logistic import Evaluation, Logistic
from torch_aihs.sketches.thinning import Curvature, Thinning

# Far from the minimum every class of every row has curvature, so a Hessian cannot be thinned.
_WARM_UP_STEPS = 6
# The entries that each class keeps: enough for an error of about a tenth in the Hessian.
_ENTRIES_PER_FEATURE, _LEAST_ENTRIES = 60, 5000
# A confident mistake has a gradient but no curvature, so Newton's step overshoots it. Curvature at
# p + lean·(y − p), as in a primal-dual method, damps those rows and hurries the correct ones.
_MOST_LEAN = 0.3
# What a thinned product's and a solve's values cost, in a dense product's flops.
_FLOPS_PER_ENTRY, _FLOPS_PER_FACTOR = 16, 16


class Newton:
    """Its state carries over from one objective to the next, which warms a path's starts.

    Args:
        masses: About how much curvature each class has at `point`. None asks for a warm-up.
        size: The rows behind each class's block. By default it grows as the steps get dearer.
    """

    at: Evaluation
    direction: Tensor

    def __init__(
        self, point: Tensor, importance: Tensor, masses: Tensor | None, size: int | None
    ) -> None:
        self.point, self.masses, self.size = point, masses, size or 0
        self._importance, self._grows = importance, size is None

    def steps(self, objective: Logistic, tol: float) -> Iterator[Measurement]:
        """Yield each iterate's relative gap, for ever."""
        self._objective, self._blocks, self._spent = objective, None, math.inf
        self._shared = functools.cache(self._shared_block)
        if self.masses is None:
            self._warm_up()
        self.at = self._evaluate(1.0, self.point)
        for step in itertools.count(1):
            last = self.at
            self.direction, decrement = self._solve(tol)  # Δ = H⁻¹v, and λ² = vᵀΔ
            gap = objective.design.read(ratio(decrement, 2 * last.value).max())
            evaluate = functools.partial(self._evaluate, gap)
            self.at = backtrack(objective, last, self.direction, evaluate)
            self.point = self.at.point
            # The last point's gap was λ²/2 in a quadratic bowl, and λ² on an exponential slope.
            left = decrement - (last.value - self.at.value).clamp(0 * decrement, decrement / 2)
            numbers = torch.cat([ratio(left, self.at.value), objective.rounding_floor(self.at)])
            gaps, floors = objective.design.read(numbers)
            yield Measurement(step, gaps, floors)

    def _warm_up(self) -> None:
        objective, design = self._objective, self._objective.design
        path = [objective.evaluate(self.point)]
        for _ in range(_WARM_UP_STEPS):
            direction = lbfgs_direction(objective, self._precondition, path)
            path.append(backtrack(objective, path[-1], direction, objective.evaluate))
        self.point = path[-1].point
        # A row's curvature is at most about its loss.
        losses = (path[-1].value[0] / design.moments.weight).clamp(max=1) * design.n_rows
        self.masses = (losses / design.n_targets**objective.coupled).expand(design.n_targets)

    def _evaluate(self, gap: float, point: Tensor) -> Evaluation:
        objective = self._objective
        assert self.masses is not None
        entries = max(_ENTRIES_PER_FEATURE * objective.design.n_features, _LEAST_ENTRIES)
        # Thinning makes convergence linear, so a tight tolerance repays a fuller Hessian.
        entries *= max(1e-4 / max(gap, 1e-30), 1) ** (1 / 3)
        thinning = Thinning(self._importance, self.masses / entries, objective.coupled)
        return objective.evaluate(point, thinning, min(3 * math.sqrt(max(gap, 0)), _MOST_LEAN))

    def _solve(self, tol: float) -> tuple[Tensor, Tensor]:
        objective, design, at = self._objective, self._objective.design, self.at
        cost = self._update_blocks()
        product = functools.partial(objective.hessian_product, at)
        start = torch.zeros_like(at.point), at.gradient, torch.zeros_like(at.value)
        iterates = conjugate_gradients(product, self._precondition, objective.inner, *start)
        first = last = next(iterates)
        for step, now in enumerate(iterates, start=1):
            numbers = [now.gain, now.gain - last.gain, ratio(now.slope, first.slope), at.value]
            problems = list(zip(*design.read(torch.cat(numbers)), strict=True))
            is_last = all(gain <= 2 * tol * value for gain, _, _, value in problems)
            if all(is_newton_step_solved(step, *it[:3], is_last) for it in problems):
                break
            last = now
        self._latest = step * cost
        self._spent += self._latest
        return now.point, now.gain

    def _update_blocks(self) -> float:
        """Rebuild them once the steps have cost as much as that would. Gives a step's cost."""
        design, d = self._objective.design, self._objective.design.n_features
        assert self.at.hessian is not None
        curvature = Curvature.of(self.at.hessian, self._importance, design.n_targets)
        self.masses = design.total(curvature.masses())
        if self._blocks is None or self._spent > self._blocks.flops:
            if self._grows and not self.size:  # as many as cost about two passes
                self.size = max(math.isqrt(2 * design.n_rows), 2 * design.n_rows // d, 256)
            elif self._grows and self._blocks and self._latest > 4 * self._blocks.flops:
                self.size *= 2
            self.size = min(self.size, max(8 * d, 256)) if self._grows else self.size
            self._blocks, self._spent = None, 0  # the old ones go first
            self._blocks = ClassBlocks(design, self._objective.alpha, curvature, self.size)
        entries = design.read(design.total(design.zeros() + len(curvature.rows)))
        factors = design.n_targets * min(self._blocks.size, d)
        return d * (_FLOPS_PER_ENTRY * entries + _FLOPS_PER_FACTOR * factors)

    def _precondition(self, gradient: Tensor) -> Tensor:
        """A ridge swamps the directions in which x is small, and the shared block restores them."""
        direction = 0 if self._blocks is None else self._blocks.solve(gradient)
        if self._blocks is None or self._blocks.is_partial:
            direction = direction + self._shared().solve(gradient)
        assert isinstance(direction, Tensor)
        return self._objective.project(direction)

    def _shared_block(self) -> ClassBlocks:
        """The Hessian's block where all classes are equally likely."""
        objective, importance = self._objective, self._importance
        value = 1 / objective.design.n_targets if objective.coupled else 1 / 4
        rows = importance.nonzero()[:, 0]
        even = Curvature(rows, 0 * rows, value * importance[rows], importance[rows], 1)
        size = max(2 * objective.design.n_features, 512)
        return ClassBlocks(objective.design, objective.alpha.max()[None], even, size)
