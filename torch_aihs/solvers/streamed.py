"""Solving from statistics alone. No rows remain to refine against, so the error is a bound."""

import math

import torch
from torch import Tensor

from torch_aihs.problem.statistics import StreamedProblem
from torch_aihs.solvers.aopt_ihs import AoptIHS
from torch_aihs.solvers.base import Result, Solver
from torch_aihs.solvers.cholesky import cholesky_start
from torch_aihs.solvers.progress import Progress
from torch_aihs.solvers.rank import EPS, eigen_start
from torch_aihs.solvers.report import warn
from torch_aihs.solvers.steps import dot, ratio

_STREAM_TOL = {torch.float32: 1e-5, torch.float64: 1e-10}
_REMEDY = "Raise alpha, or pass the rows whole to fit(x, y); they may be memory-mapped."


def solve_streamed(problem: StreamedProblem, solver: Solver) -> Result:
    tol = getattr(solver, "tol", None)
    progress = Progress(problem, _STREAM_TOL[problem.dtype] if tol is None else tol, 0)
    if not (isinstance(solver, AoptIHS) and solver.remainder in ("auto", "exact")):
        progress.notes.append(
            "A stream is solved from all its rows: only the solver's tol applied."
        )
    scatter, moments, doubtful = problem.exact_scatter(), problem.moments, []

    def note_doubt(suspects: Tensor, alpha: float, cutoff: float) -> bool:
        doubtful.append(not _is_surely_null(problem, suspects.shape[1], cutoff))
        return True

    start = cholesky_start(problem, scatter, torch.float64, is_exact=True)
    start = start or eigen_start(problem, scatter, note_doubt)
    assert start is not None
    preconditioner, coef = start

    # Each entry of XᵀX and XᵀY is wrong by a few eps times its columns' norms.
    sizes = (moments.x_squares.sqrt()[:, None] * coef).norm(dim=0) + moments.y_squares.sqrt()
    absolute = 8 * EPS * math.sqrt(preconditioner.amplification) * sizes
    solution = dot(coef, scatter.xy).clamp(min=0).sqrt()
    errors = problem.ranks.read(ratio(absolute, torch.maximum(solution, absolute)))
    # A target that X does not predict at all has no digits to lose.
    material = problem.ranks.read(ratio(absolute, moments.y_squares.sqrt()))
    inaccurate = any(
        error > progress.tol and share > progress.tol / 100
        for error, share in zip(errors, material, strict=True)
    )
    converged = not (inaccurate or any(doubtful))
    progress.advance(coef)
    progress.rate(errors)
    if not converged:
        cause = f"give an estimated error of {max(errors):.1e} against tol={progress.tol:.1e}"
        if any(doubtful):
            cause = "cannot tell whether the directions that were dropped are null or only small"
        progress.notes.append(f"The streamed statistics {cause}.")
        if progress.tol:
            warn(f"Streamed statistics square the condition number, and {cause}. {_REMEDY}")
    report = progress.report(
        preconditioner.rank,
        converged=converged,
        remainder="exact",
        sketch_size=problem.n_rows,
        passes=1,
    )
    return Result(coef, solution, report, preconditioner)


def _is_surely_null(problem: StreamedProblem, n_suspects: int, cutoff: float) -> bool:
    """Whether the Gram matrix resolves the cutoff, or few rows or equal columns explain it all."""
    squares = problem.moments.x_squares
    live = squares > 0
    scale = squares[live].rsqrt()
    correlation = problem.exact_scatter().xx[live][:, live] * scale * scale[:, None]
    repeats = torch.zeros_like(scale, dtype=torch.bool)
    for column, other in (correlation.abs() > 1 - 8 * EPS).tril(-1).nonzero().tolist():
        if not repeats[column]:
            gap = correlation[column] - correlation[column, other].sign() * correlation[other]
            repeats[column] = gap.abs().max() <= 8 * EPS
    certain = max(len(scale) - (problem.n_rows - problem.fit_intercept), int(repeats.sum()))
    resolved = cutoff**2 > EPS * correlation.norm()
    return bool(problem.ranks.read(resolved | (n_suspects <= certain)))
