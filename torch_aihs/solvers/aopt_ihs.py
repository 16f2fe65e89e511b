"""The default solver: the paper's plan, made safe for any input. See also `algorithm3.py`."""

import functools
import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from torch import Tensor

from torch_aihs.factors.base import Preconditioner
from torch_aihs.inputs.options import require_choice, require_integer
from torch_aihs.linalg.stopping import Status
from torch_aihs.objectives.least_squares import LeastSquares
from torch_aihs.planning.plan import Plan
from torch_aihs.preconditioners.approximation import Approximation
from torch_aihs.preconditioners.escalation import Attempt, escalate
from torch_aihs.sketches.selection import standardised_norms
from torch_aihs.solvers.algorithm3 import (
    PAPER_RIDGE,
    PAPER_SKETCH_SIZE,
    STEPS,
    Algorithm3,
    check_steps,
    set_up,
)
from torch_aihs.solvers.base import (
    Result,
    Solver,
    check_stopping,
    result_of,
    warn_of_unused,
    warn_unless_converged,
)
from torch_aihs.solvers.descent import Callback, Descent, Method, with_last_step_guessed
from torch_aihs.solvers.refinement import certify, refine

# A stronger preconditioner would not change these.
_FINAL = (Status.CONVERGED, Status.FLOOR, Status.EXHAUSTED)
# More precise passes might change these.
_AT_ROUNDING = (Status.FLOOR, Status.STALLED)


class HeadStart(NamedTuple):
    """What a search for alpha leaves to the solver."""

    matrix: Approximation  # with its last factor
    coef: Tensor | None = None  # a better start than the matrix's own solution


@dataclass(frozen=True)
class AoptIHS(Solver):
    """The default solver. With no arguments it needs no tuning.

    It departs from the paper's Algorithm 3, which `AoptIHS.paper()` runs as printed, in that it
    ranks rows after standardising the columns, stands a hash of the unselected rows or the rows
    themselves in for λI, takes conjugate directions, and moves to a stronger preconditioner when
    the one it has is singular or stalls.

    Args:
        sketch_size: The rows in the sketch, m. By default the cost model chooses.
        remainder: What stands in for the unselected rows: "sketch" hashes them, "exact" uses them
            all, "ridge" is the paper's λI on standardised columns, and "auto" takes the cheaper
            of the first two.
        ridge: λ as a share of Σ‖xᵢ‖², for `remainder="ridge"`. It changes only the speed.
        directions: "conjugate", or the paper's "steepest".
        tol: The relative error of the fitted values at which to stop. By default 1e-5 in float32
            and 1e-12 in float64, or as near as rounding allows. 0 runs `max_iter` steps.
        max_iter: The most steps to take, 500 by default.
        seed: That of the hash. It changes the steps, and the answer only within `tol`.
    """

    sketch_size: int | None = None
    remainder: Literal["auto", "sketch", "exact", "ridge"] = "auto"
    ridge: float | None = None
    directions: Literal["conjugate", "steepest"] = "conjugate"
    tol: float | None = None
    max_iter: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_integer("seed", self.seed, 0)
        require_choice("remainder", self.remainder, "auto", "sketch", "exact", "ridge")
        check_steps(self.sketch_size, self.ridge, self.directions)
        if self.ridge is not None and self.remainder != "ridge":
            raise ValueError(
                f"ridge has no effect with remainder={self.remainder!r}. Pass remainder='ridge' "
                "with it, or use alpha to regularise the answer."
            )
        check_stopping(self.tol, self.max_iter)

    @staticmethod
    def paper(
        sketch_size: int = PAPER_SKETCH_SIZE,
        ridge: float = PAPER_RIDGE,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> Algorithm3:
        """Return Algorithm 3 exactly as printed, with λ = ridge · Σ‖xᵢ‖²."""
        return Algorithm3(sketch_size, ridge=ridge, tol=tol, max_iter=max_iter)


def solve_with_plan(
    solver: AoptIHS,
    objective: LeastSquares,
    plan: Plan,
    callback: Callback | None,
    head_start: HeadStart | None = None,
) -> Result:
    """Descend with the plan's preconditioner, and then with stronger ones for as long as needed."""
    descent = Descent(objective, solver.tol, solver.max_iter, callback)
    formed, start = head_start or (None, None)
    for number, attempt in enumerate(escalate(objective, plan, descent.notes, formed)):
        reference = attempt.preconditioner
        is_singular = reference.rank < objective.design.n_features
        if number == 0:
            _warn_of_unused(solver, objective, plan, is_singular)

        if number == 0 and plan.route == "ridge" and not is_singular:  # λI would fill a null space
            own_start, preconditioner, used = _ridge_set_up(solver, objective, plan)
            descent.advance(own_start)
            _descend(solver, descent, preconditioner, reference, used)
            if descent.status in _FINAL:
                break
            descent.notes.append("The ridge remainder stalled: used a stronger preconditioner.")

        used = attempt.plan
        if start is not None and not descent.history:
            descent.advance(start)
        # An iterate is kept, unless it may have weight in a null space.
        _use_attempt(solver, descent, attempt, starts_afresh=not descent.history or is_singular)
        if descent.status in _FINAL:
            break
    warn_unless_converged(descent, "AoptIHS")
    design = objective.design
    used = used._replace(
        precision=design.working_dtype,
        sketch_size=min(used.sketch_size, design.n_rows),
    )
    return result_of(descent, used.sketch_size, used.remainder, used)


def _use_attempt(solver: AoptIHS, descent: Descent, attempt: Attempt, starts_afresh: bool) -> None:
    preconditioner = attempt.preconditioner
    if starts_afresh:
        descent.advance(attempt.start())
        if _may_refine(descent, attempt.plan) and certify(descent, preconditioner):
            return
    _descend(solver, descent, preconditioner, preconditioner, attempt.plan)


def _descend(
    solver: AoptIHS,
    descent: Descent,
    preconditioner: Preconditioner,
    reference: Preconditioner,
    plan: Plan,
) -> None:
    """Descend in the present precision, and again in a higher one if rounding got in the way."""
    method: Method = functools.partial(STEPS[solver.directions], preconditioner)
    if plan.remainder == "sketch":
        method = functools.partial(with_last_step_guessed, method)

    def run() -> None:
        if _may_refine(descent, plan):
            refine(descent, preconditioner)
            if descent.status is not Status.SLOW:
                return
        measure_first = preconditioner is reference
        descent.iterate(
            method, lambda: reference, measure_first=measure_first, budget=plan.most_steps
        )

    run()
    while descent.status in _AT_ROUNDING and (move := descent.objective.raise_precision()):
        descent.notes.append("{} passes could not reach the tolerance: used {}.".format(*move))
        run()


def _may_refine(descent: Descent, plan: Plan) -> bool:
    """True if unit steps will do. With tol=0, the user asks for the method's own steps."""
    return plan.remainder == "exact" and descent.tol > 0


def _ridge_set_up(
    solver: AoptIHS, objective: LeastSquares, plan: Plan
) -> tuple[Tensor, Preconditioner, Plan]:
    """Return Algorithm 3's start and preconditioner, on standardised columns, and their plan."""
    design = objective.design
    d = design.n_features
    size = solver.sketch_size or max(PAPER_SKETCH_SIZE, 4 * d)
    share = PAPER_RIDGE if solver.ridge is None else solver.ridge
    ridge = share * d * design.moments.x_squares
    start, preconditioner = set_up(objective, standardised_norms(design), size, ridge)
    used = plan._replace(factor="Cholesky", remainder="ridge", sketch_size=size, in_16_bits=False)
    return start, preconditioner, used._replace(most_steps=math.inf)


def _warn_of_unused(
    solver: AoptIHS, objective: LeastSquares, plan: Plan, is_singular: bool
) -> None:
    """Warn if the first preconditioner cannot be the one that was asked for."""
    options = ["sketch_size", "ridge"]
    if solver.remainder != "exact":
        options.append("remainder")
    if objective.design.is_wide:
        warn_of_unused(solver, options, "with fewer rows than features, all are used.")
    elif solver.remainder == "ridge":
        if is_singular:
            warn_of_unused(solver, options, "x is singular. Raise alpha, or drop them.")
    elif plan.remainder == "exact":
        warn_of_unused(solver, options, "the preconditioner is made from all the rows.")
