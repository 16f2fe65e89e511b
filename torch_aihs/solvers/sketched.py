"""What the methods with a sketch of the user's choice share."""

import abc
import functools
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torch_aihs.problem.checks import require_memory
from torch_aihs.problem.objective import Scatter
from torch_aihs.problem.problem import Problem
from torch_aihs.problem.rows import Rows, scatter_of
from torch_aihs.sketches import SRHT, Sketch
from torch_aihs.solvers.base import (
    DEFAULT_TOL,
    Callback,
    Result,
    Solver,
    check_stopping,
    require_choice,
)
from torch_aihs.solvers.cholesky import cholesky_start
from torch_aihs.solvers.cost import cost_model
from torch_aihs.solvers.descend import descend
from torch_aihs.solvers.ladder import climb
from torch_aihs.solvers.preconditioner import Preconditioner, Start
from torch_aihs.solvers.progress import Progress, Stop
from torch_aihs.solvers.rank import eigen_start
from torch_aihs.solvers.selection import selected_scatter
from torch_aihs.solvers.steps import Method, unit_steps

_DEFAULT_SKETCH = SRHT(1000, seed=0)


def factor_sketch(problem: Problem, scatter: Scatter) -> Start:
    """Factor a float64 sketch. What a singular one misses is left for the judge to find."""
    start = cholesky_start(problem, scatter, torch.float64, is_exact=False)
    start = start or eigen_start(problem, scatter, lambda *_: True)
    assert start is not None
    return start


def draw_sketch(problem: Problem, sketch: Sketch, draw: int) -> tuple[Start, int]:
    """The factored sketch and its number of rows. Each rank sketches its own rows."""
    d, ranks = problem.n_features, problem.ranks
    require_memory(d, d, problem.device)
    rows = Rows(problem)
    with ranks.together():
        matrix = problem.zeros(0, rows.n_columns)
        if rows.n_rows:
            matrix = sketch.apply(rows, draw * ranks.size + ranks.rank)
        if matrix.shape[1:] != (rows.n_columns,) or not matrix.isfinite().all():
            raise ValueError(
                f"sketch.apply must return finite values of shape (size, {rows.n_columns}), "
                f"but {sketch!r} returned shape {tuple(matrix.shape)} or a NaN."
            )

    def scatter(dtype: torch.dtype) -> Scatter:
        return Scatter(*(ranks.sum(part) for part in scatter_of(matrix, d, dtype)))

    start = None
    if rows.dtype == torch.float32:
        start = cholesky_start(problem, scatter(rows.dtype), rows.dtype, is_exact=False)
    return start or factor_sketch(problem, scatter(torch.float64)), sum(ranks.gather(len(matrix)))


def run_with_judge(
    name: str | None,
    problem: Problem,
    method: Method,
    progress: Progress,
    sketch_size: int,
    remainder: str | None = None,
    may_diverge: bool = False,
) -> Result:
    """Run a method whose error the default preconditioner judges. Nameless ones never warn."""

    @functools.cache
    def judge() -> Preconditioner:
        plan = cost_model(problem, 0.1).best("auto", None)
        return next(climb(problem, problem.ranks.gather(plan)[0], [])).start.preconditioner

    stop = descend(problem, method, progress, judge, may_diverge=may_diverge)
    converged = progress.warn_unless_converged(name, stop) if name else stop is Stop.REACHED
    report = progress.report(
        judge().rank,
        converged=converged,
        remainder=remainder,
        sketch_size=min(sketch_size, problem.n_rows) if remainder else sketch_size,
        passes=problem.source.passes,
    )
    return Result(progress.coef, progress.norm, report, judge())


@dataclass(frozen=True)
class SketchedSolver(Solver):
    sketch: Sketch = _DEFAULT_SKETCH

    def __post_init__(self) -> None:
        if isinstance(self.sketch, type) or not isinstance(self.sketch, Sketch):
            raise TypeError(
                f"sketch must be an object with an apply(rows, draw) method, such as SRHT(1000), "
                f"not {self.sketch!r}."
            )


@dataclass(frozen=True)
class OneStepSolver(SketchedSolver):
    """An approximation by design, so it reports its error and does not warn."""

    @abc.abstractmethod
    def _estimate(self, problem: Problem, sketched: Start) -> Tensor: ...

    def _solve(self, problem: Problem, callback: Callback | None) -> Result:
        progress = Progress(problem, DEFAULT_TOL[problem.dtype], 1, callback)
        progress.advance(progress.coef)
        sketched, size = draw_sketch(problem, self.sketch, 0)
        progress.advance(self._estimate(problem, sketched))
        method = functools.partial(unit_steps, problem, iter([sketched.preconditioner]))
        return run_with_judge(None, problem, method, progress, size)


@dataclass(frozen=True)
class IterativeSolver(SketchedSolver):
    tol: float | None = None
    max_iter: int | None = None
    start: Literal["zero", "a-optimal"] = "zero"

    _may_diverge: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_stopping(self.tol, self.max_iter)
        require_choice("start", self.start, "zero", "a-optimal")

    @abc.abstractmethod
    def _method(self, problem: Problem, first: Preconditioner, progress: Progress) -> Method: ...

    def _solve(self, problem: Problem, callback: Callback | None) -> Result:
        progress = Progress(problem, self.tol, self.max_iter, callback)
        sketched, size = draw_sketch(problem, self.sketch, 0)
        coef = progress.coef
        if self.start == "a-optimal":
            selected = selected_scatter(problem, Rows(problem).norms(), size)
            coef = factor_sketch(problem, selected).coef
        progress.advance(coef)
        method = self._method(problem, sketched.preconditioner, progress)
        name = type(self).__name__
        return run_with_judge(name, problem, method, progress, size, may_diverge=self._may_diverge)
