"""The A-optimal iterative Hessian sketch."""

import functools
import math
from dataclasses import dataclass
from typing import Literal

from torch_aihs.problem.checks import require_memory
from torch_aihs.problem.objective import Scatter
from torch_aihs.problem.problem import Problem
from torch_aihs.problem.rows import Rows
from torch_aihs.sketches.base import require_integer
from torch_aihs.solvers.base import (
    Callback,
    Result,
    Solver,
    check_stopping,
    require_choice,
    require_non_negative,
)
from torch_aihs.solvers.cost import cost_model
from torch_aihs.solvers.descend import descend
from torch_aihs.solvers.ladder import Rung, climb
from torch_aihs.solvers.preconditioner import Preconditioner
from torch_aihs.solvers.progress import Progress, Stop
from torch_aihs.solvers.selection import selected_scatter, standardised_norms
from torch_aihs.solvers.sketched import factor_sketch, run_with_judge
from torch_aihs.solvers.steps import Method, conjugate_steps, steepest_steps

_PAPER_RIDGE = 0.1
_PAPER_SKETCH_SIZE = 1000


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
    """

    sketch_size: int | None = None
    remainder: Literal["auto", "sketch", "exact", "ridge"] = "auto"
    ridge: float | None = None
    directions: Literal["conjugate", "steepest"] = "conjugate"
    tol: float | None = None
    max_iter: int | None = None

    def __post_init__(self) -> None:
        require_choice("remainder", self.remainder, "auto", "sketch", "exact", "ridge")
        require_choice("directions", self.directions, "conjugate", "steepest")
        require_non_negative("ridge", self.ridge)
        check_stopping(self.tol, self.max_iter)
        if self.sketch_size is not None:
            require_integer("sketch_size", self.sketch_size, 1)
        if self.ridge is not None and self.remainder != "ridge":
            raise ValueError(
                f"ridge has no effect with remainder={self.remainder!r}. Pass remainder='ridge' "
                "with it, or use alpha to regularise the answer."
            )

    @staticmethod
    def paper(
        sketch_size: int = _PAPER_SKETCH_SIZE,
        ridge: float = _PAPER_RIDGE,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> "AoptIHS":
        """Algorithm 3 exactly as printed, with λ = ridge · Σ‖xᵢ‖²."""
        return Algorithm3(sketch_size, "ridge", ridge, "steepest", tol, max_iter)

    def _solve(self, problem: Problem, callback: Callback | None) -> Result:
        progress = Progress(problem, self.tol, self.max_iter, callback)
        model = cost_model(problem, progress.tol)
        by_ridge = self.remainder == "ridge"
        plan = (
            model.best("auto", None) if by_ridge else model.best(self.remainder, self.sketch_size)
        )

        for rung in climb(problem, problem.ranks.gather(plan)[0], progress.notes):
            trusted = rung.start.preconditioner
            # The paper's λI would leave weight in the null space, so a singular X does without.
            by_ridge &= trusted.rank == problem.n_features and not trusted.in_row_space
            used = self._ridge_rung(problem, rung) if by_ridge else rung
            # Keep the iterate, unless it may have weight in a null space that is now known.
            if not progress.history or trusted.rank < problem.n_features:
                progress.advance(used.start.coef)
            watched = self.remainder == "auto" and used.plan.remainder == "sketch" and progress.tol
            slack = 2 if self.directions == "conjugate" else 8
            allowed = min(slack * model.steps(used.plan) + 5, 100) if watched else math.inf
            stop = self._descend(problem, progress, used, trusted, problem.ranks.gather(allowed)[0])
            by_ridge = False
            if stop in (Stop.REACHED, Stop.FLOOR, Stop.EXHAUSTED):
                break
        else:
            stop = Stop.FLOOR  # nothing is stronger than the last rung

        report = progress.report(
            trusted.rank,
            converged=progress.warn_unless_converged("AoptIHS", stop),
            remainder=used.plan.remainder,
            sketch_size=min(used.plan.sketch_size, problem.n_rows),
            passes=problem.source.passes,
        )
        return Result(progress.coef, progress.norm, report, trusted)

    def _descend(
        self,
        problem: Problem,
        progress: Progress,
        rung: Rung,
        judge: Preconditioner,
        allowed: float,
    ) -> Stop:
        preconditioner = rung.start.preconditioner
        method: Method = functools.partial(steepest_steps, problem, preconditioner)
        if self.directions == "conjugate":
            method = functools.partial(conjugate_steps, problem, preconditioner, progress)
        while True:
            stop = descend(
                problem,
                method,
                progress,
                lambda: judge,
                judges_itself=preconditioner is judge,
                refines=rung.plan.remainder == "exact",
                budget=progress.step + allowed,
            )
            if stop not in (Stop.FLOOR, Stop.STALLED) or not problem.promote():
                return stop
            progress.notes.append("float32 passes could not reach the tolerance: used float64.")

    def _ridge_rung(self, problem: Problem, rung: Rung) -> Rung:
        d = problem.n_features
        size = self.sketch_size or max(_PAPER_SKETCH_SIZE, 4 * d)
        selected = selected_scatter(problem, standardised_norms(problem), size)
        ridge = (_PAPER_RIDGE if self.ridge is None else self.ridge) * d * problem.moments.x_squares
        ridged = factor_sketch(problem, Scatter(selected.xx + ridge.diag(), selected.xy))
        start = ridged._replace(coef=factor_sketch(problem, selected).coef)
        return Rung(start, rung.plan._replace(remainder="ridge", sketch_size=size))


@dataclass(frozen=True)
class Algorithm3(AoptIHS):
    """What `AoptIHS.paper()` returns. Its loop is `steepest_steps`."""

    def _solve(self, problem: Problem, callback: Callback | None) -> Result:
        require_memory(problem.n_features, problem.n_features, problem.device)
        size = self.sketch_size or _PAPER_SKETCH_SIZE
        selected = selected_scatter(problem, Rows(problem).norms(), size)  # δ: the m largest rows
        start = factor_sketch(problem, selected).coef  # β₀, by Algorithm 2
        ridge = (self.ridge or 0) * problem.moments.x_squares.sum()  # λ
        selected.xx.diagonal().add_(ridge)  # M = (n/m)·Σ δᵢxᵢxᵢᵀ + λI
        preconditioner = factor_sketch(problem, selected).preconditioner

        progress = Progress(problem, self.tol, self.max_iter, callback)
        progress.advance(start)
        method = functools.partial(steepest_steps, problem, preconditioner)
        return run_with_judge("Algorithm 3", problem, method, progress, size, remainder="ridge")
