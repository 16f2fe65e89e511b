"""Newton's method for a small logistic problem, or for several folds of one as a batch.

The rows are written out along their principal axes, once for all alphas and folds. The Hessian is
exact, and the fit ends on a duality gap.
"""

import math
from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.inputs.data import weights_of
from torch_aihs.linalg.cg import Operator, conjugate_gradients, ratio
from torch_aihs.linalg.line_search import line_search
from torch_aihs.linalg.stopping import Measurement, NewtonStep, is_newton_step_solved, unconfirmed
from torch_aihs.objectives.dense_logistic import DenseAt, DenseLogistic, Hessian
from torch_aihs.planning.budget import budget_of
from torch_aihs.planning.newton_costs import dense_blocks_flops, dense_step_flops
from torch_aihs.preconditioners.dense_hessian import by_blocks, by_diagonal
from torch_aihs.preconditioners.principal import PrincipalRows
from torch_aihs.rows.stored import StoredDesign

_MOST_INNER_STEPS = 300
_STEPS_OF_LONG_ROWS = 30  # that fresh blocks save, for each of Newton's
# A step's own error is about this multiple of its gain to the power 3/2.
_NEWTON_ERROR = 0.3
_LARGEST_GAP = 100
# A fit that takes more may be held up by rounding in its Hessian.
_MOST_ROUGH_STEPS = 15

_CUTS_BEFORE_PRIMAL_DUAL = 2
_MOST_PRIMAL_DUAL_STEPS = 35
_FIRST_EVENNESS = 0.3
# Newton's steps take over again from here. It is above any tolerance of a search's folds.
_PRIMAL_DUAL_GAP = 2e-3


class _Gaps(NamedTuple):
    values: Tensor  # relative, for each problem
    are_bounds: bool


class _InnerProgress(NamedTuple):
    """How far conjugate gradients have come on one problem."""

    gain: float
    left: float  # the most that they can still gain
    slope: float
    first_slope: float
    value: float  # of the objective

    def is_enough(self, last_gain: float, step: int) -> bool:
        share = self.slope / (self.first_slope or 1)
        return is_newton_step_solved(step, self.gain, self.gain - last_gain, share, last=False)


class DenseNewton:
    """Each call of `steps` goes on from the last.

    Args:
        weights: For each fold, those of all the design's rows. By default one fold, with its own.
    """

    at: DenseAt
    _objective: DenseLogistic

    def __init__(
        self,
        design: StoredDesign,
        rows: PrincipalRows,
        is_softmax: bool,
        weights: Tensor | None = None,
    ) -> None:
        self.rows = rows
        self.passes = 0
        self._design = design
        self._n_classes = design.n_targets if is_softmax else 1
        weights = weights_of(design.data)[None] if weights is None else weights
        weights = weights.to(design.device)[:, rows.indices] / rows.mean_weight
        self._n_folds = len(weights)
        self._steering = rows.rough  # for the Hessian's products
        self._y, self._weight = _problems(design, rows.indices, weights, is_softmax)
        self._point = design.zeros(len(self._weight), self._n_classes, len(rows.scale))

    def start_from(self, coef: Tensor, logits_at_mean: Tensor) -> None:
        """Set the starting point. `logits_at_mean` has shape (folds, targets)."""
        on_axes = self.rows.project(coef).T.expand(self._n_folds, -1, -1)
        point = torch.cat([on_axes, logits_at_mean[..., None]], dim=2) * self.rows.scale
        self._point = point.view(self._point.shape)

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """Return the weights, of shape (folds, features, targets), and the logits at the mean."""
        point = (self._point / self.rows.scale).flatten(0, 1)
        coef = self.rows.expand(point[:, :-1].T).unflatten(1, (self._n_folds, -1))
        return coef.transpose(0, 1), point[:, -1].view(self._n_folds, -1)

    def values(self) -> Tensor:
        """Return each problem's objective."""
        return self.at.value.flatten() * self.rows.mean_weight

    def steps(self, alphas: list[float], tol: float, confirms: bool) -> Iterator[NewtonStep]:
        """Yield each iterate's relative gap, for ever. Unless it `confirms`, they are estimates."""
        design = self._design
        of_problems = (
            design.tensor(alphas[:: self._n_classes] * self._n_folds) / self.rows.mean_weight
        )
        penalty = of_problems[:, None, None] / self.rows.scale.square()
        penalty[..., -1] = 0
        objective = DenseLogistic(self.rows, self._y, self._weight, penalty, self._n_classes)
        self._objective = objective
        self._blocks: Operator | None = None
        self._flops_since_built = 0.0
        self.at = self._evaluate(objective.project(self._point))
        for step, gaps in enumerate(self._gaps(tol, confirms), start=1):
            self._point = self.at.point
            if step == _MOST_ROUGH_STEPS:
                self._steering = self.rows.exact
            floors = objective.rounding_floor(self.at)
            numbers = torch.cat([gaps.values, floors, self.at.value.log()], dim=1)[..., 0].T
            errors, floors, logarithms = design.read(numbers)
            now = Measurement(step, errors, floors)
            if confirms and not gaps.are_bounds:
                now = unconfirmed(now, tol)
            yield NewtonStep(now, sum(logarithms), logit_change=0.0)

    def _gaps(self, tol: float, confirms: bool) -> Iterator[_Gaps]:
        n_cuts = 0
        most_cuts = 1 if self.rows.has_long_rows else _CUTS_BEFORE_PRIMAL_DUAL
        while True:
            gaps, was_cut = self._newton_step(tol, confirms)
            yield gaps
            n_cuts += was_cut
            if was_cut and n_cuts == most_cuts:
                yield from self._primal_dual_steps()

    def _newton_step(self, tol: float, confirms: bool) -> tuple[_Gaps, bool]:
        """Take a step. Return the gaps, and whether the line search cut it."""
        objective = self._objective
        last = self.at
        direction, decrement, is_closing = self._solve(last, tol if confirms else None)
        noise = objective.rounding_floor(last).sqrt() * last.value
        read = self._design.read
        self.at, was_cut = line_search(
            self._evaluate, last, direction, objective.inner, noise, read
        )

        value = self.at.value
        fall = (last.value - value - noise).clamp(min=0)
        if not is_closing:
            return _Gaps(ratio(decrement - fall.clamp(max=decrement / 2), value), False), was_cut
        self.passes += 1
        left = (objective.duality_gap(last, direction) - fall).clamp(min=0)
        return _Gaps(ratio(left, (value - left).clamp(min=value / _LARGEST_GAP)), True), was_cut

    def _primal_dual_steps(self) -> Iterator[_Gaps]:
        """Take primal-dual steps, since rows of very large norm keep shortening Newton's.

        The probabilities become unknowns of their own, as in an interior-point method, and keep
        their curvature while the logits swing. The objective may rise, so `at` stays the best.
        """
        objective = self._objective
        now = self.at
        chances = now.chances.lerp(now.chances.mean(1, keepdim=True), _FIRST_EVENNESS)
        for _ in range(_MOST_PRIMAL_DUAL_STEPS):
            direction, decrement, _ = self._solve(objective.linearised(now, chances), None)
            self.passes += 1
            now = self._evaluate(now.point + direction)
            chances, divergence = objective.towards(now, chances)
            is_better = now.value < self.at.value
            self.at = DenseAt(
                *(new.where(is_better, old) for new, old in zip(now, self.at, strict=True))
            )
            gaps = ratio(divergence + decrement, self.at.value).nan_to_num(0)
            yield _Gaps(gaps.clamp(_PRIMAL_DUAL_GAP, _LARGEST_GAP), False)
            if self._design.read(gaps.max()) <= _PRIMAL_DUAL_GAP:
                return

    def _evaluate(self, point: Tensor) -> DenseAt:
        self.passes += 1
        return self._objective.evaluate(point)

    def _new_blocks(self, at: DenseAt) -> Operator:
        objective = self._objective
        self.passes += 1
        curvature = Hessian(objective, at, self.rows.exact).curvature()
        return by_blocks(self.rows.exact, curvature, objective.penalty)

    def _solve(self, at: DenseAt, tol: float | None) -> tuple[Tensor, Tensor, bool]:
        """Return Newton's step, its decrement, and whether it is exact enough to end at `tol`."""
        objective = self._objective
        n, m = self.rows.rough.shape
        n_blocks = len(at.point) * self._n_classes
        flops_of_step = dense_step_flops(n_blocks, n, m)
        flops_of_blocks = dense_blocks_flops(n_blocks, n, m)
        if n_blocks * m * m > budget_of(self._design.device).batch_values:
            flops_of_blocks = math.inf
        is_worth_it = (
            self.rows.has_long_rows and flops_of_blocks < _STEPS_OF_LONG_ROWS * flops_of_step
        )
        if is_worth_it or self._flops_since_built > flops_of_blocks:
            self._steering = self.rows.exact  # a hard problem, whose products need float64 too
            self._flops_since_built = 0.0
            self._blocks = None
            self._blocks = self._new_blocks(at)

        hessian = Hessian(objective, at, self._steering)
        inverse = self._blocks or by_diagonal(
            self._steering, hessian.curvature(), objective.penalty
        )
        iterates = conjugate_gradients(
            hessian.product,
            lambda residual: objective.project(inverse(residual)),
            objective.inner,
            point=torch.zeros_like(at.point),
            residual=at.gradient,
            gain=torch.zeros_like(at.value),
        )
        first_slopes = next(iterates).slope
        last_gains = [0.0] * len(at.point)
        for step, now in enumerate(iterates, start=1):
            assert now.residual is not None
            left = objective.most_left(now.residual)
            numbers = torch.cat([now.gain, left, now.slope, first_slopes, self.at.value], dim=1)
            problems = [_InnerProgress(*own) for own in self._design.read(numbers.squeeze(2))]
            largest = max(0, *(own.gain / (2 * own.value or 1) for own in problems))
            is_closing = tol is not None and _NEWTON_ERROR * min(largest, 1) ** 1.5 <= tol
            if tol is not None and is_closing:
                is_solved = all(own.left <= tol * own.value for own in problems)
            else:
                is_solved = all(map(_InnerProgress.is_enough, problems, last_gains, repeat(step)))
            if is_solved or step == _MOST_INNER_STEPS:
                break
            last_gains = [own.gain for own in problems]
        self.passes += step
        self._flops_since_built += step * flops_of_step
        return now.point, now.gain, is_closing


def _problems(
    design: StoredDesign, rows: Tensor, weights: Tensor, is_softmax: bool
) -> tuple[Tensor, Tensor]:
    """Return the targets and weights of each fold's softmax, or of each of its sigmoids."""
    y = design.data.y.to(design.device)[rows]
    if y.ndim == 1:
        y = y[:, None] == torch.arange(design.n_targets, device=design.device)
    y = y.T.double().contiguous()
    if is_softmax:
        totals = y.sum(0)
        return (y / totals)[None], (weights * totals)[:, None]
    pairs = torch.stack([y, 1 - y], dim=1)
    return pairs.repeat(len(weights), 1, 1), weights.repeat_interleave(len(y), 0)[:, None]
