"""What every solver is, and how a finished descent becomes its result."""

import abc
import dataclasses
from typing import Any, NamedTuple

from torch import Tensor

from torch_aihs.display.messages import warn_at_caller
from torch_aihs.factors.base import Preconditioner
from torch_aihs.inputs.options import require_integer, require_non_negative
from torch_aihs.linalg.stopping import Status, has_converged
from torch_aihs.objectives.least_squares import LeastSquares
from torch_aihs.planning.plan import Plan
from torch_aihs.solvers.descent import Callback, Descent
from torch_aihs.solvers.report import Report, report_of, warn_of_accuracy

_REMEDIES = {
    Status.FLOOR: "Raise tol, or fit in float64.",
    Status.STALLED: "Use a larger sketch or the default solver, or else raise alpha.",
    Status.EXHAUSTED: "Raise max_iter or the sketch's size, or use the default solver, AoptIHS().",
    Status.DIVERGED: "The best iterate was kept. Use a larger sketch, or the default solver.",
}


class Result(NamedTuple):
    """A solution in float64, with what its rounding and its gradient need."""

    coef: Tensor
    norm: Tensor  # ‖W*‖_A, for each target
    report: Report
    preconditioner: Preconditioner  # one that is close to A
    objective: LeastSquares | None = None  # in the precision that the solve ended in


class Solver:
    """The type of the solvers, for annotations. To add one, subclass `IterativeSolver`."""


class PublishedSolver(Solver, abc.ABC):
    """A method that runs as it was printed, whatever the problem."""

    @abc.abstractmethod
    def _solve(self, objective: LeastSquares, callback: Callback | None) -> Result: ...


def solve_as_published(
    solver: Solver, objective: LeastSquares, callback: Callback | None
) -> Result:
    assert isinstance(solver, PublishedSolver)
    return solver._solve(objective, callback)


def check_stopping(tol: float | None, max_iter: int | None) -> None:
    require_non_negative("tol", tol)
    if max_iter is not None:
        require_integer("max_iter", max_iter, 0)


def shared_options(solver: Any) -> dict[str, object]:
    """Return what every rank must agree on. Each has its own copy of a user's sketch."""
    options: dict[str, object] = {"method": type(solver).__name__}
    for name, value in vars(solver).items():
        if name == "sketch":
            has_own_repr = repr(value) != object.__repr__(value)
            value = repr(value) if has_own_repr else type(value).__name__
        options[name] = value
    return options


def warn_of_unused(solver: Any, names: list[str], reason: str) -> None:
    """Warn of those of the named options that are not at their defaults."""
    given = [
        f"{field.name}={getattr(solver, field.name)!r}"
        for field in dataclasses.fields(solver)
        if field.name in names and getattr(solver, field.name) != field.default
    ]
    if given:
        warn_at_caller(f"The solver's {' and '.join(given)} had no effect: {reason}")


def warn_unless_converged(descent: Descent, name: str) -> None:
    status = descent.status
    was_meant_to_run_out = descent.tol == 0 and status is not Status.DIVERGED
    if has_converged(status, descent.asked_tol) or was_meant_to_run_out:
        return
    outcome = f"{name} {status.value} at step {descent.step}"
    descent.notes.append(f"{outcome}.")
    warn_of_accuracy(
        f"{outcome}, with an estimated error of {max(descent.errors):.1e} against "
        f"tol={descent.tol:.1e}. {_REMEDIES[status]}"
    )


def result_of(
    descent: Descent, sketch_size: int, remainder: str | None = None, plan: Plan | None = None
) -> Result:
    report = report_of(
        descent.design,
        descent.objective.alphas,
        converged=has_converged(descent.status, descent.asked_tol),
        errors=descent.errors,
        history=descent.history,
        notes=descent.notes,
        rank=descent.reference.rank,
        remainder=remainder,
        sketch_size=sketch_size,
        passes=descent.design.passes,
        plan=plan,
    )
    report = dataclasses.replace(
        report, passes_by_step=tuple(descent.passes_by_step), stop=descent.status.value
    )
    return Result(descent.coef, descent.norm, report, descent.reference, descent.objective)
