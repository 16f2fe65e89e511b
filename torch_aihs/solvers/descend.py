"""Running an iteration: estimating its error, confirming it against the rows, and stopping."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_aihs.problem.problem import Problem
from torch_aihs.solvers.preconditioner import Preconditioner
from torch_aihs.solvers.progress import Progress, Stop
from torch_aihs.solvers.steps import Iterate, Method, dot, ratio

_PATIENCE = 25  # steps without a new best, before the rows are asked whether this is a stall
_GROWTH = 10  # of the error over its best, at which unit steps have diverged


def descend(
    problem: Problem,
    method: Method,
    progress: Progress,
    judge: Callable[[], Preconditioner],
    *,
    judges_itself: bool = False,
    refines: bool = False,
    may_diverge: bool = False,
    budget: float = math.inf,
) -> Stop:
    """Iterate from `progress.coef`, restarting whenever a recomputed gradient disagrees.

    The error ‖W − W*‖²_A is vᵀA⁻¹v. A method's own vᵀM⁻¹v can be far below that, so the last
    word goes to `judge`, a preconditioner known to be close to A, built only when first needed.

    Args:
        judges_itself: The method's preconditioner is the judge.
        refines: It is also A up to rounding, so unit steps serve while they gain a digit each.
        may_diverge: The method has no line search.
        budget: The step at which to give up as too slow.
    """
    tol, previous = progress.tol, [math.inf] * problem.n_targets
    judged, diverged = judges_itself, False
    while True:
        progress.unfinished = None
        steps = method(progress.coef)
        iterate = next(steps)
        squares = own = dot(iterate.gradient, iterate.direction)
        if not (judged or progress.exhausted):
            progress.rate(problem.ranks.read(relative_error(own, iterate)))
        else:
            if not judges_itself:
                squares = dot(iterate.gradient, judge().solve(iterate.gradient))
            progress.norm = _solution_squares(squares, iterate).sqrt()
            measured, floor = _measure(problem, iterate, squares, judge())
            progress.rate(list(map(max, measured, floor)))
            if diverged:
                return Stop.DIVERGED
            if refines and tol and not progress.exhausted:
                # No bound on M's distortion can be below the error that M left at the start.
                distortion = max(judge().distortion, max(measured) * math.isinf(max(previous)))
                if distortion * max(measured) <= tol / 2 and distortion < 0.5:
                    progress.advance(iterate.coef + iterate.direction)
                    measured = [distortion * error for error in measured]
                    progress.rate(list(map(max, measured, floor)))
            if stop := _verdict(progress, measured, floor, previous, refines):
                return stop
            refines &= all(
                now <= max(then / 10, tol) for now, then in zip(measured, previous, strict=True)
            )
            previous = measured
            if refines and tol:
                progress.advance(iterate.coef + iterate.direction)
                continue
        judged, calibration = True, ratio(squares, own)
        stop = _run(problem, steps, progress, own, calibration, may_diverge, budget)
        if stop is Stop.SLOW:
            return stop
        diverged = stop is Stop.DIVERGED


def relative_error(squares: Tensor, iterate: Iterate) -> Tensor:
    """‖W − W*‖_A / ‖W*‖_A, from an estimate of ‖W − W*‖²_A."""
    squares = squares.clamp(min=0)
    return (squares / _solution_squares(squares, iterate)).sqrt()


def _solution_squares(squares: Tensor, iterate: Iterate) -> Tensor:
    # Far from the solution the sum cancels, and only "worse than zero" is known.
    return torch.maximum(iterate.fit.gain + squares, 1e-4 * squares).clamp(min=1e-300)


def _measure(
    problem: Problem, iterate: Iterate, squares: Tensor, judge: Preconditioner
) -> list[list[float]]:
    """Each target's error, and the level below which rounding makes that measure blind."""
    eps = torch.finfo(problem.working_dtype).eps
    in_fitted_values = (problem.moments.x_squares.sqrt()[:, None] * iterate.coef).norm(dim=0)
    in_gradient = (iterate.fit.residual * (judge.amplification / problem.n_rows)).sqrt()
    noise = (eps / 2 * in_fitted_values + 2 * eps * in_gradient).where(squares != 0, 0)
    squares = squares.clamp(min=0)
    errors = torch.stack([squares.sqrt(), noise]) / _solution_squares(squares, iterate).sqrt()
    return problem.ranks.read(errors.nan_to_num(math.inf, math.inf))


def _verdict(
    progress: Progress,
    measured: list[float],
    floor: list[float],
    previous: list[float],
    refines: bool,
) -> Stop | None:
    tol = progress.tol
    if max(progress.errors) <= tol and tol > 0:
        return Stop.REACHED
    left = [target for target, error in enumerate(measured) if error > tol]
    if tol > 0 and not left:
        return Stop.FLOOR
    if progress.exhausted:
        return Stop.EXHAUSTED
    if tol == 0 or math.isinf(max(previous)):
        return None
    if all(measured[target] <= floor[target] for target in left):
        return Stop.FLOOR
    if not refines and all(measured[target] > previous[target] / 2 for target in left):
        at_floor = all(measured[target] <= 10 * floor[target] for target in left)
        return Stop.FLOOR if at_floor else Stop.STALLED
    return None


def _run(
    problem: Problem,
    steps: Iterator[Iterate],
    progress: Progress,
    first: Tensor,
    calibration: Tensor,
    may_diverge: bool,
    budget: float,
) -> Stop | None:
    """Step until the method's own estimate says to look again, reading the device once a step."""
    eps = torch.finfo(problem.working_dtype).eps
    goal = max(0.8 * progress.tol, eps**2)
    best, best_step, best_coef = math.inf, progress.step, progress.coef
    lowest = first
    for iterate in steps:
        own = dot(iterate.gradient, iterate.direction)
        errors = relative_error(calibration * own, iterate)
        growth = ratio(own, lowest).where(errors > math.sqrt(eps), 0)
        size = ratio(own, first).sum()
        errors, growth, (size, *_) = problem.ranks.read(
            torch.stack([errors, growth, size.expand_as(own)])
        )
        lowest = torch.minimum(lowest, own)
        if not math.isfinite(size + sum(errors)) or (may_diverge and max(growth) > _GROWTH**2):
            progress.advance(best_coef)
            return Stop.DIVERGED
        progress.advance(iterate.coef)
        progress.rate(errors)
        if size < min(best, problem.n_targets):
            best, best_step, best_coef = size, progress.step, iterate.coef
        stuck = progress.step - best_step >= _PATIENCE and max(errors) < math.sqrt(eps)
        if progress.exhausted or (progress.tol > 0 and (max(errors) <= goal or stuck)):
            break
        if progress.step >= budget:
            return Stop.SLOW
        progress.finish_targets(goal)
    return None
