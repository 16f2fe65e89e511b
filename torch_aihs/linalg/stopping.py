"""The stopping rule: pure functions from what is known of the error to what happens next.

`decide` serves both losses, streams and the direct solver. An iteration's own residual drifts from
the true one, so its estimates can ask for a measurement but never end a fit as converged.
Restarting from the measured gradient is iterative refinement, after Epperly, Meier and Nakatsukasa
(arXiv:2406.03468).
"""

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

# By the answer's dtype: the relative error of the fitted values, and the relative gap of a loss.
DEFAULT_TOL = {torch.float32: 1e-5, torch.float64: 1e-12}
DEFAULT_GAP = {torch.float32: 1e-4, torch.float64: 1e-10}
# The relative error above which rounding has made an answer useless.
USELESS = 0.05

# Aim this far below tol, so that a measurement which differs a little still meets it.
_AIM = 0.8
# Steps without a new best before the rows are asked whether this is a stall. Conjugate gradients'
# residual is not monotone, so a few mean nothing; a needless measurement costs one pass in 25.
_PATIENCE = 25
# Unit steps that converge shrink vᵀM⁻¹v. A tenfold error is beyond a fresh sketch's scatter.
_DIVERGING = 10**2
# A restart that aimed at tol and did not halve the error will do no better next time.
_RESTART_GAIN = 2
# A refinement step costs half a conjugate step with its measurement, so it must gain a digit.
_REFINEMENT_GAIN = 10
# The floor is a typical size and not a bound, so a stall within a digit of it is rounding.
_NEAR_FLOOR = 10

# Newton's gap need not halve at each step, so a stall is judged over this many,
_NEWTON_PATIENCE = 10
# and only if the objective fell by less than the tolerance in them, or than this share.
_FLAT = 0.01
# On a row's exponential slope, each Newton step moves its logits by about 1, and the gap's
# estimate cannot see past that row. Near a minimum, the steps move nothing.
_MOVING_LOGIT = 0.5
# The logits are watched only once the gap looks this small, since that costs a pass.
_WATCHED_GAP = 1e-4
# With no penalty, logits that move for this many steps will never stop. An outlier's move for
# longer, by up to the logarithm of its excess.
_MOST_MOVING_STEPS = 8
_MOST_EXCESS = 1e14


class Status(enum.Enum):
    CONTINUE = "goes on"
    MEASURE = "needs its error measured against the rows"
    CONVERGED = "reached its tolerance"
    FLOOR = "reached the limit that rounding sets"
    STALLED = "stopped making progress"
    SLOW = "was slower than predicted"
    EXHAUSTED = "ran out of iterations"
    DIVERGED = "diverged"
    UNBOUNDED = "has no finite answer"


class Limits(NamedTuple):
    tol: float  # 0 runs every step
    max_iter: int
    eps: float  # of the passes over the rows
    budget: float = math.inf  # the step from which a stronger preconditioner would be quicker
    line_search: bool = True  # with one, the error cannot grow

    @property
    def goal(self) -> float:
        """The estimate at which a problem needs no more steps. Below eps² it could underflow."""
        return max(_AIM * self.tol, self.eps**2)


class Estimate(NamedTuple):
    """What an iteration says of itself. Lists have an entry for each separate problem."""

    step: int
    errors: list[float]
    growths: list[float]  # of vᵀM⁻¹v, over its least value
    idle: int  # the steps since the best iterate


class Measurement(NamedTuple):
    """What a gradient from the rows says."""

    step: int
    errors: list[float]
    floors: list[float]  # what rounding alone would show
    refined: bool = False  # the last step was one of refinement, and not a whole restart

    @property
    def claimed(self) -> list[float]:
        """The errors to report: one that is measured below its floor is luck."""
        return list(map(max, self.errors, self.floors))


class NewtonStep(NamedTuple):
    measurement: Measurement
    log_objective: float
    logit_change: float  # the largest among the rows that are watched, or 0 if none is


def tolerance(asked: float | None, dtype: torch.dtype) -> float:
    """Of a least-squares fit."""
    return DEFAULT_TOL[dtype] if asked is None else asked


def has_converged(status: Status, asked: float | None) -> bool:
    """The default tolerance, None, asks for no more than rounding allows."""
    return status is Status.CONVERGED or (status is Status.FLOOR and asked is None)


def unfinished(errors: Sequence[float], tol: float) -> list[int]:
    """The problems whose error does not meet `tol`, or is not a number."""
    return [problem for problem, error in enumerate(errors) if not error <= tol]


def decide(now: Estimate | Measurement, last: Measurement | None, limits: Limits) -> Status:
    """`last` is the measurement before this one, with the same preconditioner and precision."""
    if not all(map(math.isfinite, now.errors)):
        return Status.DIVERGED
    if isinstance(now, Estimate):
        return _after_estimate(now, limits)
    return _after_measurement(now, last, limits)


def _after_estimate(now: Estimate, limits: Limits) -> Status:
    # Below √eps, the objective no longer changes, and an error that wanders may be rounding.
    noise = math.sqrt(limits.eps)
    if not limits.line_search:
        for error, growth in zip(now.errors, now.growths, strict=True):
            if error > noise and growth > _DIVERGING:
                return Status.DIVERGED
    if now.step >= limits.max_iter:
        return Status.MEASURE
    worst = max(now.errors)
    is_stuck = now.idle >= _PATIENCE and worst < noise
    if limits.tol > 0 and (worst <= limits.goal or is_stuck):
        return Status.MEASURE
    if now.step >= limits.budget:
        return Status.SLOW
    return Status.CONTINUE


def _after_measurement(now: Measurement, last: Measurement | None, limits: Limits) -> Status:
    left = unfinished(now.errors, limits.tol)
    if limits.tol > 0 and not left:
        return Status.CONVERGED if max(now.floors) <= limits.tol else Status.FLOOR
    if now.step >= limits.max_iter:
        return Status.EXHAUSTED
    if limits.tol == 0 or last is None:  # the floor may be pessimistic, so always try once
        return Status.CONTINUE
    if all(now.errors[problem] <= now.floors[problem] for problem in left):
        return Status.FLOOR
    if now.refined:
        if all(_gained(now, last, problem, _REFINEMENT_GAIN) for problem in left):
            return Status.CONTINUE
        return Status.SLOW
    clear = [problem for problem in left if now.errors[problem] > _NEAR_FLOOR * now.floors[problem]]
    if any(_gained(now, last, problem, _RESTART_GAIN) for problem in clear):
        return Status.CONTINUE
    # Near the floor each error scatters, and among many targets some would always seem to gain.
    worst_before = max(last.errors[problem] for problem in left)
    if _RESTART_GAIN * max(now.errors[problem] for problem in left) <= worst_before:
        return Status.CONTINUE
    return Status.STALLED if clear else Status.FLOOR


def _gained(now: Measurement, last: Measurement, problem: int, factor: float) -> bool:
    return now.errors[problem] * factor <= last.errors[problem]


def share_left(distortion: float, now: Measurement, last: Measurement | None) -> float:
    """The most of the error that one more step of refinement will leave.

    No bound on M's `distortion` can be below the share that M last left. Where there is no bound,
    as for 16-bit products, that share gets a digit's margin, and the step is credited with one
    digit at most. So the measured error is never more than ten times the one that is reported.
    """
    error_before = 1.0  # that of W = 0
    if last is not None and max(last.errors) > 0:
        error_before = max(last.errors)
    last_share = max(now.errors) / error_before
    if distortion == math.inf and last is not None:
        return max(_REFINEMENT_GAIN * last_share, 1 / _REFINEMENT_GAIN)
    return max(distortion, last_share)


def unconfirmed(now: Measurement, tol: float) -> Measurement:
    """From a step that did not see all of the curvature, and so may not end a fit."""
    return now._replace(errors=[max(error, 2 * tol) for error in now.errors])


def looks_finished(gaps: list[float], tol: float) -> bool:
    """Whether Newton's gap is small enough for the logits' movement to matter."""
    return max(gaps) <= max(tol, _WATCHED_GAP)


def decide_newton(
    steps: list[NewtonStep], limits: Limits, is_penalised: bool, excess: float
) -> Status:
    """`decide`, for an error that need not fall at each step, and that a moving row can hide.

    `excess` is the longest row's squared norm, over that of a typical one.
    """
    most_moving = _MOST_MOVING_STEPS + math.ceil(math.log(min(excess, _MOST_EXCESS)))
    now = steps[-1].measurement
    flat = min(max(limits.tol, limits.eps), _FLAT)
    earlier = _before_flat_stretch(steps, max(most_moving, _NEWTON_PATIENCE), flat)
    status = decide(now, earlier, limits)
    moving = _count_moving(steps)
    if not is_penalised and moving == most_moving:
        return Status.UNBOUNDED
    if status is Status.CONVERGED and 0 < moving < most_moving:
        return Status.EXHAUSTED if now.step >= limits.max_iter else Status.CONTINUE
    # Logits that slid until rounding hid their slope have not come to rest.
    was_sliding = not is_penalised and _count_moving(steps[:-1]) >= _MOST_MOVING_STEPS
    if status is Status.CONVERGED and was_sliding and max(now.errors) <= max(now.floors):
        return Status.FLOOR
    return status


def _before_flat_stretch(steps: list[NewtonStep], length: int, flat: float) -> Measurement | None:
    """The measurement `length` steps ago, if the objective has hardly fallen since."""
    if len(steps) <= length:
        return None
    earlier = steps[-1 - length]
    if earlier.log_objective - steps[-1].log_objective < flat:
        return earlier.measurement
    return None


def _count_moving(steps: list[NewtonStep]) -> int:
    """For how many steps in a row the logits have kept moving."""
    count = 0
    for step in reversed(steps):
        if not step.logit_change >= _MOVING_LOGIT:
            break
        count += 1
    return count


# For each of Newton's steps: the share of the gain that a further step of conjugate gradients may
# promise, and the relative residual, at which they stop. Measured on deep features: looser ones add
# Newton steps, and tighter ones only add products.
_FORCING = 0.2, 0.05
_FORCING_OF_LAST_STEP = 0.1, 0.001
# By then a new preconditioner, at the new point, is the better use of time.
MOST_INNER_STEPS = 150


def is_newton_step_solved(step: int, gain: float, rise: float, slope: float, last: bool) -> bool:
    """Whether conjugate gradients have done enough for one of Newton's steps.

    `rise` is what the latest of them added to `gain`, and `slope` is vᵀM⁻¹v over its first value.
    The test of the gain is Nash and Sofer's. The `last` Newton step also gives the gap's estimate,
    which slow directions would spoil, so it goes further.
    """
    share, residual = _FORCING_OF_LAST_STEP if last else _FORCING
    is_gaining = step * rise > share * gain and slope > residual**2
    return not is_gaining or step >= MOST_INNER_STEPS
