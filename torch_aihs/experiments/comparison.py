"""Comparing solvers on any data."""

import statistics
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from tqdm.auto import tqdm

from torch_aihs.display.table import Row, Table
from torch_aihs.experiments.entrants import Entrant, Methods, entrants_of, with_equal_sketches
from torch_aihs.experiments.tracing import Trace, trace, trace_function
from torch_aihs.experiments.truth import Truth
from torch_aihs.functional import lstsq
from torch_aihs.inputs.arrays import ArrayLike
from torch_aihs.inputs.data import check_data, require_finite
from torch_aihs.inputs.options import check_alpha
from torch_aihs.kernels.modes import isolated
from torch_aihs.kernels.precision import solving_dtype
from torch_aihs.linalg.stopping import DEFAULT_TOL, Status
from torch_aihs.solvers import Solver
from torch_aihs.tuning.search import AlphaSearch

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(Table):
    """What `compare` returns. `to_frame()` and `to_csv(path)` give its rows.

    It shows a line for each solver and size, with the median steps and seconds after which its
    true error met the tolerance, or why it did not. That is its own `tol`, or else the default.

    Attributes:
        rows: A dict for each run, with its solver, steps, passes, seconds and true errors, the
            rows of its sketch, and whether it used all the rows instead. With `sizes` or `seeds`,
            it has its size or seed too. What a function cannot tell is None.
        curves: The same for each iterate, with the passes and seconds that it took to get there.
    """

    def __init__(self, rows: list[Row], curves: list[Row]) -> None:
        super().__init__(rows)
        self.curves = curves

    def cells(self) -> list[list[str]]:
        by_solver: dict[tuple[object, object], list[Row]] = {}
        for row in self.rows:
            by_solver.setdefault((row["solver"], row.get("size")), []).append(row)
        lines = list(map(_summary, by_solver.values()))
        shown = [key for key in lines[0] if any(line[key] is not None for line in lines)]
        return Table([{key: line[key] for key in shown} for line in lines]).cells()

    def plot(
        self,
        against: str | Sequence[str] | None = None,
        error: Literal["fitted", "forward", "backward"] = "fitted",
        axes: Any = None,
    ) -> "Figure":
        """Each solver's error as it falls. Needs matplotlib.

        With several seeds, a line is their median, and its band their range.

        Args:
            against: "steps", "passes" or "seconds", or a list of those for a panel each. By
                default steps and seconds, or on one given axes, steps.
            error: That of the fitted values, that of the weights, or the backward error.
            axes: matplotlib axes to draw on, one for each panel.
        """
        from torch_aihs.experiments.convergence_plot import draw_convergence

        return draw_convergence(self.rows, self.curves, against, error, axes)


def compare(
    x: ArrayLike,
    y: ArrayLike,
    solvers: Methods | None = None,
    *,
    alpha: float | Literal["auto"] = 0.0,
    fit_intercept: bool = False,
    sizes: Iterable[int] | None = None,
    seeds: int | Iterable[int] | None = None,
    progress: bool = True,
) -> Comparison:
    """Run each solver, and measure its iterates against a float64 QR factorisation of the rows.

    The seconds include each solver's checks and set-up, and not the measuring.

    Args:
        x: Features of shape (n, d).
        y: Targets of shape (n,) or (n, k).
        solvers: A list, or a dict that names them. Each is a solver, a solver's class, or a
            `function(x, y, callback)`. A function gets copies of x and y as you passed them, and
            must itself allow for `alpha` and the intercept. It may call `callback(coef)` or
            `callback(step, coef)`, and returns the weights, or a tuple that starts with them. By
            default `AoptIHS` and the paper's four, each with a sketch of max(1000, 4d) rows,
            or of half the rows if that is fewer.
        alpha: The penalty. "auto" chooses it once, for all the solvers.
        fit_intercept: Whether to fit an intercept.
        sizes: Run every solver that has a sketch, or a rank, at each of these sizes.
        seeds: Run every solver with each of these seeds, or with so many from 0. A function is
            given `size` and `seed` if it has arguments of those names.
        progress: Whether to show a progress bar.
    """
    data = check_data(x, y, None)
    require_finite("x", data.x)
    require_finite("y", data.y)
    if isinstance(alpha, str | AlphaSearch):
        chosen = lstsq(x, y, alpha=alpha, fit_intercept=fit_intercept, progress=False).report.alpha
        alpha = chosen  # type: ignore[assignment]
    alphas = check_alpha(alpha, data.n_targets)
    shape = tuple(np.shape(x))
    if len(shape) != 2 or not shape[0]:
        raise ValueError(f"x has shape {shape}. Pass one matrix, with at least one row.")
    if solvers is None:
        solvers = with_equal_sketches(*data.x.shape)
    entrants = entrants_of(solvers, sizes, seeds)
    with isolated(torch.device("cpu")):
        truth = Truth(data, alphas, fit_intercept)

    rows: list[Row] = []
    curves: list[Row] = []
    options: dict[str, Any] = {"alpha": alpha, "fit_intercept": fit_intercept, "progress": False}
    for entrant in tqdm(entrants, "comparing", disable=not progress, leave=False):
        if isinstance(entrant.method, Solver):
            run = trace(x, y, entrant.method, **options)
        else:
            run = trace_function(x, y, entrant.method, entrant.name, truth.coef.shape)
        key = _key(entrant, has_sizes=sizes is not None)
        with isolated(torch.device("cpu")):
            points = _points(run, truth)
        curves += [key | point for point in points]
        tol = getattr(entrant.method, "tol", None) or DEFAULT_TOL[solving_dtype(data.x.dtype)]
        rows.append(key | _outcome(run, points[-1]) | _arrival(run, points, tol))
    return Comparison(rows, curves)


def _key(entrant: Entrant, has_sizes: bool) -> Row:
    key: Row = {"solver": entrant.name}
    if has_sizes:
        key["size"] = entrant.size
    if entrant.seed is not None:
        key["seed"] = entrant.seed
    return key


def _points(run: Trace, truth: Truth) -> list[Row]:
    points: list[Row] = []
    for number, coef in enumerate(run.iterates):
        errors = truth.errors(coef)
        points.append(
            {
                "step": run.steps[number],
                "passes": None if run.report is None else run.report.passes_by_step[number],
                "seconds": run.seconds[number],
                "error": errors.fitted,
                "forward error": errors.forward,
                "backward error": errors.backward,
            }
        )
    return points


def _outcome(run: Trace, last: Row) -> Row:
    report = run.report
    return {
        "converged": report and report.converged,
        "steps": last["step"],
        "passes": report and report.passes,
        "seconds": run.total_seconds,
        "error": last["error"],
        "sketch rows": report and report.sketch_size,
        "used all rows": report
        and (report.remainder == "exact" or report.sketch_size >= report.n_rows),
        "forward error": last["forward error"],
        "backward error": last["backward error"],
    }


def _arrival(run: Trace, points: list[Any], tol: float) -> Row:
    """Return when the true error first met the tolerance, or why it never did."""
    met = next((point for point in points if point["error"] <= tol), None)
    if met is not None:
        return {"steps to tol": met["step"], "seconds to tol": met["seconds"], "why not": None}
    stop = run.report and run.report.stop
    why = "returned short of it" if stop in (None, Status.CONVERGED.value) else stop
    return {"steps to tol": None, "seconds to tol": None, "why not": why}


def _summary(runs: list[Any]) -> Row:
    def median(key: str) -> Any:
        values = [run[key] for run in runs if run[key] is not None]
        return statistics.median_low(values) if values else None

    n_arrived = sum(run["why not"] is None for run in runs)
    return {
        "solver": runs[0]["solver"],
        "size": runs[0].get("size"),
        "met tol": f"{n_arrived} of {len(runs)}",
        "steps to tol": median("steps to tol"),
        "seconds to tol": median("seconds to tol"),
        "error": median("error"),
        "sketch rows": median("sketch rows"),
        "used all rows": "yes" if any(run["used all rows"] for run in runs) else None,
        "why not": "; ".join(sorted({run["why not"] for run in runs} - {None})) or None,
    }
