"""Newton's method for the logistic loss, on the paper's plan.

The curvature comes from the informative rows, the gradient from all of them, and the step from a
line search. Each step is solved by conjugate gradients, as in Lin, Weng and Keerthi, "Trust region
Newton method for large-scale logistic regression" (2008).

A sample can be too stiff along a rare feature, and so hide a gap. Only a *confirming* step ends a
fit: its Hessian is a lower bound, and its conjugate gradients go on until little can be left.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_aihs.inputs.data import weights_of
from torch_aihs.linalg.cg import conjugate_gradients, ratio
from torch_aihs.linalg.line_search import lbfgs_direction, line_search
from torch_aihs.linalg.stopping import (
    MOST_INNER_STEPS,
    Measurement,
    is_newton_step_solved,
    unconfirmed,
)
from torch_aihs.objectives.logistic import Logistic, LogisticAt
from torch_aihs.planning.budget import budget_of
from torch_aihs.planning.planner import keeps_whole_hessian
from torch_aihs.preconditioners.upkeep import BlockUpkeep
from torch_aihs.rows.logits import largest_slide
from torch_aihs.sketches.curvature import curvature_of
from torch_aihs.sketches.thinning import Importance, Keeping, Thinning

# Far from the minimum every class of every row has curvature, so a Hessian cannot be thinned.
_WARM_UP_STEPS = 6

# The entries that each class keeps: enough for an error of about a tenth in the Hessian.
_ENTRIES_PER_FEATURE = 60
_LEAST_ENTRIES = 5000
# A step that had to be cut may have met an entry that was dropped, so more are kept from then on.
_MORE_AFTER_CUT = 4
# Thinning makes convergence linear, so below this gap a fuller Hessian repays its cost.
_FULLER_BELOW_GAP = 1e-4

# The step after one that found this multiple of the tolerance is likely to be the last.
_CONFIRM_BELOW = 10
# A confirming Hessian drops the entries under this share of their mean, and fewer each time.
_DROPPED = 0.2

# A confident mistake has a gradient but no curvature, so Newton's step overshoots it. Curvature at
# p + damping·(y − p), as in a primal-dual method, slows those rows and hurries the correct ones.
# The damping fades with the square root of the gap.
_DAMPING_PER_ERROR = 3
_MOST_DAMPING = 0.3
# A row that is wrong by hundreds of logits comes back by only 1/damping at each step. So, as in
# Levenberg and Marquardt's method, a step that leaves this share of its slope cuts the damping.
_TOO_SHORT = 0.6
_DAMPING_CUT = 4
_DAMPING_RECOVERY = 2

# Once a step is solved, rounding leaves slopes of either sign below this share of the first.
_SLOPE_NOISE = 1e-12


class Newton:
    """Its state carries over from one objective to the next, which warms a path's starts.

    Args:
        size: The rows behind each class's block. By default it grows as the steps get dearer.

    Attributes:
        at: The evaluation at `point`.
        direction: The last step's, before the line search.
        masses: About how much curvature each class has at `point`. None asks for a warm-up.
    """

    at: LogisticAt
    direction: Tensor
    _last: LogisticAt
    _objective: Logistic

    def __init__(self, point: Tensor, importance: Importance, size: int | None) -> None:
        self.point = point
        self.blocks = BlockUpkeep(importance, size)
        self.masses: Tensor | None = None
        self.importance = importance
        self._fullness = 1.0  # the multiple of the usual entries to keep

    def steps(self, objective: Logistic, tol: float, confirms: bool) -> Iterator[Measurement]:
        """Yield each iterate's relative gap, for ever. Unless it `confirms`, they are rough."""
        self._objective = objective
        self._keeps_all = keeps_whole_hessian(objective.design.workload())
        self._n_confirming = 0
        self._damping_share = 1.0
        self.blocks.start(objective.design, objective.alpha, objective.is_softmax)
        if self.masses is None:
            self._warm_up()
        self.at = self._evaluate(1.0, self.point)
        for step in itertools.count(1):
            last = self._last = self.at
            is_confirmed = self._n_confirming > 0
            self.direction, decrement = self._solve(tol)  # Δ = H⁻¹v, and λ² = vᵀΔ
            gap = objective.design.read(ratio(decrement, 2 * last.value).max())
            if confirms and (is_confirmed or gap <= _CONFIRM_BELOW * tol):
                self._n_confirming += 1
            evaluate = functools.partial(self._evaluate, gap)
            self.at, was_cut = self._line_search(evaluate, last, self.direction)
            self.point = self.at.point
            if was_cut:
                self._fullness *= _MORE_AFTER_CUT
            self._adapt_damping(decrement)

            # The last point's gap was λ²/2 in a quadratic bowl, and λ² on an exponential slope.
            fall = (last.value - self.at.value).clamp(torch.zeros_like(decrement), decrement / 2)
            gaps = ratio(decrement - fall, self.at.value)
            floors = objective.rounding_floor(self.at)
            now = Measurement(step, *objective.design.read(torch.cat([gaps, floors])))
            yield now if is_confirmed or not confirms else unconfirmed(now, tol)

    def largest_slide(self, tol: float) -> float:
        """Measure how far the last step went down any slope that may hide a gap of `tol`.

        A row pushes with its weight times its curvature times its length. A long one can hold back
        much with almost no loss, and then each step takes about all of its curvature away.
        """
        design = self._objective.design
        assert self._last.hessian is not None
        compliance = self._objective.compliance(self._last).amax(1)
        # The norms come with the weights, which the push has once more.
        squares = design.row_norms(compliance[:-1].sqrt()) + compliance[-1] * self._weights()
        bars = (tol * self._last.value.min() / (squares * self._weights())).sqrt()
        return largest_slide(design, self.direction, self._last.hessian, bars)

    def _weights(self) -> Tensor:
        design = self._objective.design
        return weights_of(design.data).to(design.device)

    def _warm_up(self) -> None:
        objective = self._objective
        design = objective.design
        path = [objective.evaluate(self.point)]
        for _ in range(_WARM_UP_STEPS):
            direction = lbfgs_direction(path, self._precondition, objective.inner)
            reached, _ = self._line_search(objective.evaluate, path[-1], direction)
            path.append(reached)
        self.point = path[-1].point
        # A row's curvature is at most about its loss.
        masses = (path[-1].value[0] / design.moments.weight).clamp(max=1) * design.n_rows
        if objective.is_softmax:  # the classes share one loss
            masses = masses / design.n_targets
        self.masses = masses.expand(design.n_targets)

    def _line_search(
        self, evaluate: Callable[[Tensor], LogisticAt], at: LogisticAt, direction: Tensor
    ) -> tuple[LogisticAt, bool]:
        objective = self._objective
        noise = objective.rounding_floor(at).sqrt() * at.value
        return line_search(evaluate, at, direction, objective.inner, noise, objective.design.read)

    def _evaluate(self, gap: float, point: Tensor) -> LogisticAt:
        """Evaluate the objective, with a Hessian that is thinned and damped to suit the gap."""
        assert self.masses is not None
        objective = self._objective
        design = objective.design
        gap = max(gap, 1e-30)
        damping = self._damping_share * min(_DAMPING_PER_ERROR * math.sqrt(gap), _MOST_DAMPING)
        if self._keeps_all:
            keeping = Keeping(design, objective.is_softmax)
            return objective.evaluate(point, keeping, 0.0 if self._n_confirming else damping)
        if self._n_confirming:
            share = _DROPPED / _MORE_AFTER_CUT**self._n_confirming / design.n_rows
            thresholds = (share * self.masses).where(objective.alpha > 0, 0)
            bound = Thinning(self.importance, thresholds, objective.is_softmax, lower_bound=True)
            return objective.evaluate(point, bound)
        usual = max(_ENTRIES_PER_FEATURE * design.n_features, _LEAST_ENTRIES)
        fullness = self._fullness * max(_FULLER_BELOW_GAP / gap, 1) ** (1 / 3)
        most = max(usual, budget_of(design.device).batch_values / design.n_targets)
        entries = min(usual * fullness, most)
        # With no penalty, nothing else would hold a direction whose last entry was dropped.
        thresholds = (self.masses / entries).where(objective.alpha > 0, 0)
        thinning = Thinning(self.importance, thresholds, objective.is_softmax)
        return objective.evaluate(point, thinning, damping)

    def _adapt_damping(self, decrement: Tensor) -> None:
        slope = self._objective.inner(self.at.gradient, self.direction)
        if self._objective.design.read(ratio(slope.sum(), decrement.sum())) > _TOO_SHORT:
            self._damping_share /= _DAMPING_CUT
        else:
            self._damping_share = min(_DAMPING_RECOVERY * self._damping_share, 1)

    def _solve(self, tol: float) -> tuple[Tensor, Tensor]:
        """Return Newton's step and its decrement.

        Rounding can make the blocks indefinite. The decrement then says nothing of the gap.
        """
        direction, decrement, is_definite = self._conjugate_steps(tol)
        if not is_definite and self.blocks.dtype != torch.float64:
            self.blocks.dtype = torch.float64
            self.blocks.release()
            direction, decrement, is_definite = self._conjugate_steps(tol)
        if not is_definite:  # no loss is negative, so the gap is at most the whole value
            decrement = torch.maximum(decrement, 2 * self.at.value)
        return direction, decrement

    def _conjugate_steps(self, tol: float) -> tuple[Tensor, Tensor, bool]:
        """Run conjugate gradients, and also say whether every slope vᵀM⁻¹v was at least zero."""
        objective = self._objective
        at = self.at
        self._update_blocks()
        iterates = conjugate_gradients(
            functools.partial(objective.hessian_product, at),
            self._precondition,
            objective.inner,
            point=torch.zeros_like(at.point),
            residual=at.gradient,
            gain=torch.zeros_like(at.value),
        )
        first = last = next(iterates)
        compliance = objective.compliance(at) if self._n_confirming else None
        left = torch.zeros_like(at.value)
        for step, now in enumerate(iterates, start=1):
            rise = now.gain - last.gain
            shares = ratio(now.slope, first.slope).where(first.slope >= 0, -1)
            if compliance is not None:
                assert now.residual is not None
                left = objective.inner(now.residual, now.residual * compliance)
            numbers = torch.cat([now.gain, rise, shares, at.value, left])
            gains, rises, slopes, values, lefts = objective.design.read(numbers)
            is_definite = min(slopes) >= -_SLOPE_NOISE
            is_small = all(g <= 2 * tol * value for g, value in zip(gains, values, strict=True))
            is_last = is_small and compliance is not None
            problems = zip(gains, rises, slopes, strict=True)
            is_solved = all(is_newton_step_solved(step, *problem, is_last) for problem in problems)
            if is_last and step < MOST_INNER_STEPS:
                is_solved &= all(
                    own <= tol * value for own, value in zip(lefts, values, strict=True)
                )
            if is_solved or not is_definite:
                break
            last = now
        self.blocks.record(step)
        # A quadratic falls by half of `left` at most.
        decrement = now.gain + left / 2 if is_last else now.gain
        if step == MOST_INNER_STEPS:  # count on as much again from as many more
            decrement = decrement + step * rise
        return now.point, decrement, is_definite

    def _update_blocks(self) -> None:
        assert self.at.hessian is not None
        design = self._objective.design
        curvature = curvature_of(self.at.hessian, self.importance, design.n_targets)
        self.masses = design.total(curvature.masses())
        self.blocks.update(curvature)

    def _precondition(self, gradient: Tensor) -> Tensor:
        return self._objective.project(self.blocks.solve(gradient))
