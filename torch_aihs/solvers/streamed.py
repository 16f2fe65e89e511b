"""Solving from statistics alone. No rows remain to refine against, so the error is predicted."""

import torch
from torch import Tensor

from torch_aihs.display.messages import warn_at_caller
from torch_aihs.factors.base import EPS, Preconditioner
from torch_aihs.factors.factor import GramFactor
from torch_aihs.linalg.cg import ratio
from torch_aihs.linalg.stopping import Limits, Measurement, Status, decide
from torch_aihs.rows.statistics import StreamedDesign
from torch_aihs.solvers.aopt_ihs import AoptIHS
from torch_aihs.solvers.base import Result, Solver, warn_of_unused
from torch_aihs.solvers.refinement import gram_error
from torch_aihs.solvers.report import report_of, warn_of_accuracy

_STREAM_TOL = {torch.float32: 1e-5, torch.float64: 1e-10}
# A target that X hardly predicts has no digits to lose, so it is held to this share of its norm.
_LEAST_FITTED_SHARE = 0.01
# The bound on rounding is for the worst case, and the report wants a likely size.
_SLACK_OF_BOUND = 4
# Correlations this close are equal but for rounding.
_SAME = 8 * EPS
_REMEDY = "Raise alpha, or pass the rows whole to fit(x, y); they may be memory-mapped."


def solve_streamed(design: StreamedDesign, alphas: list[float], solver: Solver) -> Result:
    _warn_of_options(solver)
    tol = getattr(solver, "tol", None)
    if tol is None:
        tol = _STREAM_TOL[design.dtype]

    inverse, rank_is_in_doubt = _factorise(design, alphas)
    coef = inverse.solve(design.scatter().xy)
    bound, norm = gram_error(design, inverse, coef)
    bound = bound / _SLACK_OF_BOUND
    if inverse.rank < design.n_features:
        bound = bound + _unseen_error(design, alphas, inverse, coef)
    errors = design.read(ratio(bound, torch.maximum(norm, bound)))
    against_targets = ratio(bound, _LEAST_FITTED_SHARE * design.moments.y_squares.sqrt())
    judged = list(map(min, errors, design.read(against_targets)))
    status = decide(Measurement(0, judged, floors=judged), None, Limits(tol, max_iter=0, eps=EPS))

    fault = None
    if rank_is_in_doubt:
        fault = "cannot tell whether the directions that were dropped are null or only small"
    elif status is not Status.CONVERGED:
        fault = f"give an estimated error of {max(errors):.1e} against tol={tol:.1e}"
    if fault is not None and tol > 0:
        warn_of_accuracy(f"Streamed statistics square the condition number, and {fault}. {_REMEDY}")
    report = report_of(
        design,
        alphas,
        converged=fault is None,
        errors=errors,
        history=[max(errors)],
        notes=[] if fault is None else [f"The streamed statistics {fault}."],
        rank=design.n_features if all(alphas) else inverse.rank,
        remainder="exact",
        sketch_size=design.n_rows,
        passes=1,
    )
    return Result(coef, norm, report, inverse)


def _factorise(design: StreamedDesign, alphas: list[float]) -> tuple[Preconditioner, bool]:
    """Return the inverse, and whether it drops a direction that may not be null."""
    factor = GramFactor(design, design.scatter().xx)
    inverse = factor.inverse(alphas)
    if inverse is not None:
        return inverse, False
    verdicts = []

    def accept(suspects: Tensor, alpha: float, cutoff: float) -> bool:
        if alpha == 0:  # else `_unseen_error` bounds what they hold
            verdicts.append(_is_surely_null(design, suspects.shape[1], cutoff))
        return True  # nothing stronger can follow

    inverse = factor.pseudo_inverse(alphas, accept)
    assert inverse is not None
    return inverse, not all(verdicts)


def _unseen_error(
    design: StreamedDesign, alphas: list[float], inverse: Preconditioner, coef: Tensor
) -> Tensor:
    """Bound the error in the directions that were dropped, where A is at least alpha·I."""
    xx, xy = design.scatter()
    alpha = design.tensor(alphas)
    gradient = xy - xx @ coef - alpha * coef
    step = inverse.solve(gradient)
    left = gradient - xx @ step - alpha * step
    return ratio(left.norm(dim=0), alpha.sqrt())


def _is_surely_null(design: StreamedDesign, n_suspects: int, cutoff: float) -> bool:
    """True if the Gram matrix resolves the cutoff, or few rows or equal columns explain it all."""
    squares = design.moments.x_squares
    live = squares > 0
    scale = squares[live].rsqrt()
    correlation = design.scatter().xx[live][:, live] * scale * scale[:, None]
    n_certain = max(len(scale) - design.most_independent_rows, _count_repeats(correlation))
    is_resolved = cutoff**2 > EPS * correlation.norm()
    return bool(design.read(is_resolved | (n_suspects <= n_certain)))


def _count_repeats(correlation: Tensor) -> int:
    """Count the columns that are a multiple of an earlier one."""
    repeats = set()
    for column, other in (correlation.abs() > 1 - _SAME).tril(-1).nonzero().tolist():
        if column in repeats:
            continue
        gap = correlation[column] - correlation[column, other].sign() * correlation[other]
        if gap.abs().max() <= _SAME:
            repeats.add(column)
    return len(repeats)


def _warn_of_options(solver: Solver) -> None:
    reason = "a stream is solved from its exact statistics, and uses only tol."
    if not isinstance(solver, AoptIHS):
        warn_at_caller(f"The solver {solver!r} had no effect: {reason}")
        return
    unused = ["sketch_size", "ridge", "directions", "max_iter"]
    if solver.remainder != "exact":
        unused.append("remainder")
    warn_of_unused(solver, unused, reason)
