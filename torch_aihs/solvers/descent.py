"""Running an iteration under the stopping rule, and keeping its record.

The squared error ‖W − W*‖²_A is vᵀA⁻¹v, for the gradient v. A method's own vᵀM⁻¹v can be far below
that, so errors are measured with a reference: a preconditioner known to be close to A.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.factors.base import EPS, Preconditioner
from torch_aihs.linalg.cg import Iterate, by_column, conjugate_gradients, ratio
from torch_aihs.linalg.stopping import (
    Estimate,
    Limits,
    Measurement,
    Status,
    decide,
    tolerance,
    unfinished,
)
from torch_aihs.objectives.least_squares import LeastSquares, QuadraticAt
from torch_aihs.rows.stored import StoredDesign

Callback = Callable[[int, Tensor], object]
# Yields its start, and then each iterate for ever.
Method = Callable[["Descent", QuadraticAt], Iterator[Iterate]]

_DEFAULT_MAX_ITER = 500
# After so many steps with a random sketch, their lengths and the error's rate of fall have settled.
_SETTLED_STEPS = 2
# A method whose estimate has proved too low aims this much further, or it would seem to stall.
_MARGIN_OF_RESTART = 4
# Far from the solution, its norm is a difference that cancels. Larger errors are given as this.
_LARGEST_ERROR = 100


class Sample(NamedTuple):
    """What a gradient v from the rows gives, while it is still on the device."""

    correction: Tensor  # M⁻¹v
    numbers: list[Tensor]  # vᵀM⁻¹v, the gain, the norms of XW's terms, and the noise


class Descent:
    """One solve, which may go through several preconditioners and both precisions.

    Attributes:
        errors: The latest error of each target.
        history: The worst of them at each step.
        unfinished: The targets that still need steps, or None for all.
        reference: The preconditioner behind the last measurement.
        norm: ‖W*‖_A for each target, as the last measurement gave it.
    """

    reference: Preconditioner
    norm: Tensor

    def __init__(
        self,
        objective: LeastSquares,
        tol: float | None = None,
        max_iter: int | None = None,
        callback: Callback | None = None,
    ) -> None:
        design = objective.design
        self.objective = objective
        self.asked_tol = tol
        self.tol = tolerance(tol, design.dtype)
        self.max_iter = _DEFAULT_MAX_ITER if max_iter is None else max_iter
        self.coef = design.zeros(design.n_features, design.n_targets)
        self.status = Status.CONTINUE
        self.errors: list[float] = []
        self.history: list[float] = []
        self.passes_by_step: list[int] = []
        self.notes: list[str] = []
        self.unfinished: Tensor | None = None
        self._callback = callback
        self._evaluation: QuadraticAt | None = None
        self._evaluated_on = design

    @property
    def design(self) -> StoredDesign:
        return self.objective.design

    @property
    def step(self) -> int:
        return len(self.history) - 1

    def limits(self, budget: float = math.inf, line_search: bool = True) -> Limits:
        return Limits(self.tol, self.max_iter, self.design.eps, budget, line_search)

    def advance(self, coef: Tensor) -> None:
        """Take a step. Its error is that of the one before until something says otherwise."""
        self.coef = coef
        self.history.append(self.history[-1] if self.history else 1.0)
        self.passes_by_step.append(self.design.passes)
        if self._callback is not None:
            self._callback(self.step, coef)

    def iterate(
        self,
        method: Method,
        reference: Callable[[], Preconditioner],
        *,
        measure_first: bool = True,
        budget: float = math.inf,
        line_search: bool = True,
    ) -> None:
        """Run the method, and restart it whenever a measurement disagrees with its estimate."""
        last_step = self.step + budget
        self.status = Status.MEASURE
        if not measure_first and self.step < self.max_iter:
            self._run(method, None, self.limits(last_step, line_search))
        last = None
        while self.status is Status.MEASURE:
            correction, now = self.measure(reference())
            limits = self.limits(last_step, line_search)  # the reference may have moved to float64
            if self.judge(now, last, limits) is Status.CONTINUE:
                if not measure_first:
                    limits = limits._replace(tol=limits.tol / _MARGIN_OF_RESTART)
                self._run(method, correction, limits)
            last = now
        if self.status is Status.DIVERGED:  # report the error of the iterate that was kept
            _, now = self.measure(reference())
            self.record(now)

    def measure(self, reference: Preconditioner) -> tuple[Tensor, Measurement]:
        """Return the correction M⁻¹v, and the error that it shows."""
        sample = self.sample(reference)
        (now,) = self.read(reference, [sample])
        return sample.correction, now

    def sample(self, reference: Preconditioner) -> Sample:
        at = self._evaluate()
        correction = reference.solve(at.gradient)
        squares = by_column(at.gradient, correction)[0]
        if reference.rank < len(correction):
            # The part of v in the null space cancels from the sum, and can leave it just below 0.
            rounding = len(correction) * EPS * at.gradient.norm(dim=0) * correction.norm(dim=0)
            squares = squares.abs().where(squares > -rounding, squares)
        return Sample(correction, [squares, at.gain, self.design.term_norms(at.coef), at.noise])

    def read(self, reference: Preconditioner, samples: list[Sample]) -> list[Measurement]:
        """Read the latest steps' measurements, for one wait on a device."""
        self.reference = reference
        on_host = torch.stack([part for sample in samples for part in sample.numbers]).cpu()
        first_step = self.step + 1 - len(samples)
        measurements = []
        for step, numbers in enumerate(on_host.chunk(len(samples)), first_step):
            squares, gain, term_norms, noise = numbers
            errors, self.norm = _relative_errors(squares, gain)
            floor = self.objective.rounding_floor(term_norms, noise, reference.amplification)
            floors = (floor / self.norm).where(squares != 0, 0)
            both = torch.stack([errors, floors]).nan_to_num(math.inf, math.inf)
            measurements.append(Measurement(step, *self.design.read(both)))
        return measurements

    def judge(self, now: Measurement, last: Measurement | None, limits: Limits) -> Status:
        self.record(now)
        self.status = decide(now, last, limits)
        return self.status

    def record(self, now: Estimate | Measurement) -> None:
        self.errors = now.claimed if isinstance(now, Measurement) else now.errors
        self.history[-1] = max(self.errors)

    def _run(self, method: Method, correction: Tensor | None, limits: Limits) -> None:
        """Step on the method's own estimates, reading the device once a step.

        Args:
            correction: That of a measurement at the start, if there was one.
        """
        self.unfinished = None
        start = self._evaluate()
        iterates = method(self, start)
        first_slope = next(iterates).slope
        if correction is None:
            first_squares = first_slope
            errors, _ = _relative_errors(first_slope, start.gain)
            self.history[-1] = self.design.read(errors.max())
        else:
            first_squares = by_column(start.gradient, correction)
        progress = _Progress(self, first_slope, first_squares)

        for iterate in iterates:
            now = progress.estimate(iterate, self.step + 1)
            self.status = decide(now, None, limits)
            self.advance(progress.best_coef if self.status is Status.DIVERGED else iterate.point)
            self.record(now)
            if self.status is not Status.CONTINUE:
                return
            self._drop_finished(now.errors, limits.goal)

    def _drop_finished(self, errors: list[float], goal: float) -> None:
        left = unfinished(errors, goal)
        n_before = len(errors) if self.unfinished is None else len(self.unfinished)
        if len(left) != n_before:
            self.unfinished = self.design.tensor(left).long()

    def _evaluate(self) -> QuadraticAt:
        known = self._evaluation
        if known is None or known.coef is not self.coef or self._evaluated_on is not self.design:
            known = self._evaluation = self.objective.evaluate(self.coef)
            self._evaluated_on = self.design
        return known


class _Progress:
    """Turns a method's slopes vᵀM⁻¹v into estimates, and remembers its best iterate."""

    def __init__(self, descent: Descent, first_slope: Tensor, first_squares: Tensor) -> None:
        self._design = descent.design
        self._first_slope = first_slope
        self._lowest_slope = first_slope
        self._last_slope = first_slope
        # With this, the slopes agree with the squared error that was known at the start.
        self._scale = ratio(first_squares, first_slope)
        self._best_share = 1.0
        self._best_step = descent.step
        self.best_coef = descent.coef

    def estimate(self, iterate: Iterate, step: int) -> Estimate:
        slope = iterate.slope
        errors, _ = _relative_errors(self._scale * slope, iterate.gain)
        growths = ratio(slope, self._lowest_slope)
        # With momentum the error swings through zero, so a low counts only if it lasts two steps.
        self._lowest_slope = self._lowest_slope.minimum(slope.maximum(self._last_slope))
        self._last_slope = slope
        shares = ratio(slope.clamp(min=0), self._first_slope)
        mean_share = shares.sum() / (self._first_slope > 0).sum()

        numbers = torch.cat([errors, growths, mean_share.expand_as(slope)])
        host_errors, host_growths, (share, *_) = self._design.read(numbers)
        if share < self._best_share:
            self._best_share = share
            self._best_step = step
            self.best_coef = iterate.point
        return Estimate(step, host_errors, host_growths, idle=step - self._best_step)


def conjugate_steps(
    preconditioner: Preconditioner, descent: Descent, start: QuadraticAt
) -> Iterator[Iterate]:
    """Run conjugate gradients on each target, at one pass a step. Finished targets drop out."""

    def product(direction: Tensor) -> Tensor:
        return descent.objective.hessian_product(direction, descent.unfinished)

    return conjugate_gradients(
        product, preconditioner.solve, by_column, start.coef, start.gradient, start.gain
    )


def with_last_step_guessed(
    method: Method, descent: Descent, start: QuadraticAt
) -> Iterator[Iterate]:
    """Yield the same steps, with no pass for the one that should reach the tolerance.

    That step repeats the last length, and the measurement that must follow anyway is its only pass.
    """
    goal = descent.limits().goal if descent.tol else 0
    for count, iterate in enumerate(method(descent, start)):
        yield iterate
        if count < _SETTLED_STEPS or iterate.ahead is None:
            continue
        before, now = descent.history[-2:]
        if now * now < goal * before:  # at the same rate, the next error meets the goal
            length, direction = iterate.ahead
            slope = iterate.slope * (now / before) ** 2
            yield Iterate(iterate.point + length * direction, iterate.gain, slope)


def _relative_errors(squares: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
    """Return ‖W − W*‖_A / ‖W*‖_A and ‖W*‖_A, from an estimate of ‖W − W*‖²_A."""
    # A negative estimate shows that M is not positive definite, and says nothing of the error.
    is_unknown = squares < 0
    squares = squares.abs()
    of_solution = torch.maximum(gain + squares, squares / _LARGEST_ERROR**2).clamp(min=1e-300)
    return (squares / of_solution).sqrt().masked_fill(is_unknown, 1), of_solution.sqrt()
