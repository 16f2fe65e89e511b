"""The public interface of an iterative method, which the baselines use too."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torch_aihs.factors.base import Preconditioner
from torch_aihs.linalg.cg import Iterate, by_column, conjugate_gradients, ratio
from torch_aihs.objectives.least_squares import LeastSquares, QuadraticAt
from torch_aihs.preconditioners.escalation import cheapest_reference
from torch_aihs.preconditioners.sketched import Sketched
from torch_aihs.rows.dense import sketched_rows
from torch_aihs.sketches.base import Embedding, Sketch, require_sketch
from torch_aihs.solvers.base import (
    PublishedSolver,
    Result,
    check_stopping,
    result_of,
    warn_unless_converged,
)
from torch_aihs.solvers.descent import Callback, Descent

# The weights, their gradient v, and M⁻¹v.
Step = tuple[Tensor, Tensor, Tensor]

# An embedding with so many rows for each feature gives an error's size within a factor of about 3.
_ROWS_TO_MEASURE = 2
# No true error is this share of eps, so a recurrence that says so has drifted.
_DRIFTED = 0.01


class System:
    """The equations AW = XᵀY, where A = XᵀX + alpha·I, and the rows are centred and weighted.

    A solver is handed one; users do not make their own. Weights, gradients and directions are
    float64 tensors of shape (n_features, n_targets), and each column is a problem of its own.

    Attributes:
        n_rows, n_features, n_targets: The sizes of X and Y.
        alpha: Each target's penalty, as a tensor.
    """

    def __init__(self, descent: Descent) -> None:
        self._descent = descent
        self._objective = descent.objective
        self._draws = itertools.count()
        self._first: tuple[Sketch, Sketched] | None = None
        self.n_rows = descent.design.n_rows
        self.n_features = descent.design.n_features
        self.n_targets = descent.design.n_targets
        self.alpha = descent.objective.alpha

    def zeros(self) -> Tensor:
        """Return weights of zero."""
        return self._objective.design.zeros(self.n_features, self.n_targets)

    def gradient(self, coef: Tensor) -> Tensor:
        """Return Xᵀ(Y − XW) − alpha·W, which points downhill. It takes one pass."""
        return self._objective.evaluate(coef).gradient

    def product(self, direction: Tensor) -> Tensor:
        """Return AU, in one pass."""
        return self._objective.hessian_product(direction)

    def sketched(self, sketch: Sketch) -> Sketched:
        """Draw a new S from the sketch, and factor M = (SX)ᵀSX + alpha·I.

        Its `solve(v)` gives M⁻¹v, its `solution()` is the fit of its rows, and `size` counts them.
        """
        require_sketch(sketch)
        design = self._objective.design
        matrix, size = sketched_rows(design, sketch, next(self._draws))
        drawn = Sketched(design, self._objective.alphas, matrix, size)
        self._first = self._first or (sketch, drawn)
        return drawn

    def _reference(self) -> Preconditioner:
        """Return the preconditioner that measures the error. Most sketches could hide it."""
        if self._first is not None:
            sketch, drawn = self._first
            d = self.n_features
            is_close = isinstance(sketch, Embedding) and sketch.size >= _ROWS_TO_MEASURE * d
            passes_suffice = drawn.dtype == self._objective.design.working_dtype
            if is_close and passes_suffice and drawn.factor.rank == d:
                return drawn.factor
        return cheapest_reference(self._objective)


class _Multiple(NamedTuple):
    """M as a multiple of the identity, for each target."""

    values: Tensor

    def solve(self, gradient: Tensor) -> Tensor:
        return ratio(gradient, self.values)


class IterativeSolver(PublishedSolver):
    """Subclass this to add a method, and override `set_up`, `steps` or both.

    The library stops the steps, confirms the error against the rows, and restarts them if the two
    disagree. It reads the attributes `tol` and `max_iter`, which are as for `AoptIHS`.

    Attributes:
        can_diverge: Whether to give up once the error has grown tenfold.
    """

    tol: float | None = None
    max_iter: int | None = None
    can_diverge: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_stopping(self.tol, self.max_iter)

    def set_up(self, system: System) -> tuple[Tensor, Any]:
        """Return the first weights, and a preconditioner: an object whose `solve(v)` is M⁻¹v.

        By default they are zero and a multiple of the identity.
        """
        # The multiple changes no step. It gives the estimates of the error their units.
        mean_eigenvalue = system._objective.design.moments.x_squares.mean()
        return system.zeros(), _Multiple(mean_eigenvalue + system.alpha)

    def steps(
        self, system: System, preconditioner: Any, coef: Tensor, gradient: Tensor
    ) -> Iterator[Step]:
        """Yield (W, its gradient v, M⁻¹v), for the given weights and then for each iterate.

        The gradient may come from a recurrence. By default the steps are conjugate gradients.
        """

        def product(direction: Tensor) -> Tensor:
            return system._objective.hessian_product(direction, system._descent.unfinished)

        no_gain = coef.new_zeros(1, system.n_targets)
        solve = preconditioner.solve
        for at in conjugate_gradients(product, solve, by_column, coef, gradient, no_gain):
            assert at.residual is not None
            assert at.direction is not None
            yield at.point, at.residual, at.direction

    def _solve(self, objective: LeastSquares, callback: Callback | None) -> Result:
        check_stopping(self.tol, self.max_iter)
        descent = Descent(objective, self.tol, self.max_iter, callback)
        system = System(descent)
        start, preconditioner = self.set_up(system)
        descent.advance(self._checked(start, system, "set_up"))
        method = functools.partial(self._iterates, system, preconditioner)
        # Built only once the method claims to be done, so that its steps are timed alone.
        reference = functools.cache(system._reference)
        descent.iterate(method, reference, measure_first=False, line_search=not self.can_diverge)
        warn_unless_converged(descent, type(self).__name__)
        return result_of(descent, 0 if system._first is None else system._first[1].size)

    def _iterates(
        self, system: System, preconditioner: Any, descent: Descent, start: QuadraticAt
    ) -> Iterator[Iterate]:
        """Yield the steps, and begin again if they end or their recurrence has drifted."""
        for cycle in itertools.count():
            first_step = descent.step
            steps = self.steps(system, preconditioner, start.coef.clone(), start.gradient.clone())
            for count, step in enumerate(steps):
                if count == 0 and cycle > 0:
                    continue
                yield self._iterate_of(step, start, system)
                if count > 0 and descent.history[-1] < _DRIFTED * descent.design.eps:
                    break
            if descent.step == first_step:
                raise ValueError(
                    f"{type(self).__name__}.steps took no step. Yield the given weights first, "
                    "and then each iterate."
                )
            start = descent.objective.evaluate(descent.coef)

    def _iterate_of(self, step: Step, start: QuadraticAt, system: System) -> Iterate:
        if not isinstance(step, tuple) or len(step) != 3:
            raise TypeError(
                f"{type(self).__name__}.steps yielded a {type(step).__name__}. Yield a tuple of "
                "three: coef, gradient, direction."
            )
        coef, gradient, direction = (self._checked(part, system, "steps") for part in step)
        gain = start.gain + by_column(coef - start.coef, start.gradient + gradient)
        return Iterate(coef.clone(), gain, by_column(gradient, direction))

    def _checked(self, values: object, system: System, method: str) -> Tensor:
        shape = system.n_features, system.n_targets
        if isinstance(values, Tensor) and values.shape == shape:
            return values.double()
        found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(
            f"{type(self).__name__}.{method} gave {found}. Give tensors of shape {shape}, which is "
            "(features, targets)."
        )
