"""The stopping rule: a pure function from what is known of the error to what happens next.

An iteration's own residual drifts from the true one, so its estimates can ask for a measurement
but never end a fit as converged. Restarting from the measured gradient is iterative refinement,
after Epperly, Meier and Nakatsukasa (arXiv:2406.03468).
"""

import enum
import math
from typing import NamedTuple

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
# Measured on deep features: looser ones add Newton steps, and tighter ones only add products.
_FORCING, _LAST_FORCING = (0.2, 0.05), (0.1, 0.001)
# By then a new preconditioner, at the new point, is the better use of time.
MOST_INNER_STEPS = 150


class Status(enum.Enum):
    CONTINUE = "goes on"
    MEASURE = "needs its error measured against the rows"
    CONVERGED = "reached its tolerance"
    FLOOR = "reached the limit that rounding sets"
    STALLED = "stopped making progress"
    SLOW = "was slower than predicted"
    EXHAUSTED = "ran out of iterations"
    DIVERGED = "diverged"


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


def decide(now: Estimate | Measurement, last: Measurement | None, limits: Limits) -> Status:
    """`last` is the measurement before this one, with the same preconditioner and precision."""
    if not all(map(math.isfinite, now.errors)):
        return Status.DIVERGED
    return _estimated(now, limits) if isinstance(now, Estimate) else _measured(now, last, limits)


def _estimated(now: Estimate, limits: Limits) -> Status:
    # Below √eps, the objective no longer changes, and an error that wanders may be rounding.
    noisy, worst = math.sqrt(limits.eps), max(now.errors)
    pairs = () if limits.line_search else zip(now.errors, now.growths, strict=True)
    if any(error > noisy and growth > _DIVERGING for error, growth in pairs):
        return Status.DIVERGED
    stuck = now.idle >= _PATIENCE and worst < noisy
    if now.step >= limits.max_iter or (limits.tol > 0 and (worst <= limits.goal or stuck)):
        return Status.MEASURE
    return Status.SLOW if now.step >= limits.budget else Status.CONTINUE


def _measured(now: Measurement, last: Measurement | None, limits: Limits) -> Status:
    errors, floors, tol = now.errors, now.floors, limits.tol
    left = [at for at, error in enumerate(errors) if error > tol]
    if tol > 0 and not left:
        return Status.CONVERGED if max(floors) <= tol else Status.FLOOR
    if now.step >= limits.max_iter:
        return Status.EXHAUSTED
    if tol == 0 or last is None:  # the floor may be pessimistic, so always try once
        return Status.CONTINUE
    if all(errors[at] <= floors[at] for at in left):
        return Status.FLOOR
    if now.refined:
        quick = all(errors[at] * _REFINEMENT_GAIN <= last.errors[at] for at in left)
        return Status.CONTINUE if quick else Status.SLOW
    if any(errors[at] * _RESTART_GAIN <= last.errors[at] for at in left):
        return Status.CONTINUE
    near = all(errors[at] <= _NEAR_FLOOR * floors[at] for at in left)
    return Status.FLOOR if near else Status.STALLED


def share_left(distortion: float, now: Measurement, last: Measurement | None) -> float:
    """The most of the error that one more step of refinement will leave.

    No bound on M's `distortion` can be below the share that M last left. Where there is no bound,
    as for 16-bit products, that share gets a digit's margin, and the step is credited with one
    digit at most. So the measured error is never more than ten times the one that is reported.
    """
    left = max(now.errors) / ((last and max(last.errors)) or 1)
    if distortion == math.inf and last is not None:
        return max(_REFINEMENT_GAIN * left, 1 / _REFINEMENT_GAIN)
    return max(distortion, left)


def is_newton_step_solved(step: int, gain: float, rise: float, slope: float, last: bool) -> bool:
    """Whether conjugate gradients have done enough for one of Newton's steps.

    `rise` is what the latest of them added to `gain`, and `slope` is vᵀM⁻¹v over its first value.
    The test of the gain is Nash and Sofer's. The `last` Newton step also gives the gap's estimate,
    which slow directions would spoil, so it goes further.
    """
    share, residual = _LAST_FORCING if last else _FORCING
    return not (step * rise > share * gain and slope > residual**2) or step >= MOST_INNER_STEPS


def has_converged(status: Status, tol: float | None) -> bool:
    """The default tolerance, None, asks for no more than rounding allows."""
    return status is Status.CONVERGED or (status is Status.FLOOR and tol is None)
