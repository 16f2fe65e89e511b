"""From the user's arguments to a finished solution: what `lstsq`, the head and the probe share."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_aihs.kernels.precision import full_precision
from torch_aihs.problem.arrays import ArrayLike
from torch_aihs.problem.checks import Data, check_alpha, check_data
from torch_aihs.problem.objective import Objective
from torch_aihs.problem.problem import Problem
from torch_aihs.problem.ranks import Ranks
from torch_aihs.problem.statistics import StreamedProblem
from torch_aihs.solvers import AoptIHS, Solver
from torch_aihs.solvers.alpha import AlphaSearch, choose_alpha
from torch_aihs.solvers.base import DEFAULT_TOL, Callback, Result
from torch_aihs.solvers.report import Report, warn
from torch_aihs.solvers.streamed import solve_streamed

Alpha = float | str | AlphaSearch | ArrayLike
Validation = tuple[ArrayLike, ...] | list[ArrayLike]
# The share of the targets' norm above which rounding has made the answer useless.
_USELESS = 0.05


class Settings(NamedTuple):
    """The checked options of one fit."""

    alpha: list[float] | AlphaSearch
    solver: Solver
    validation: Data | None


class Answer(NamedTuple):
    """A solution in the dtype that the user will hold, and the float64 one behind it."""

    coef: Tensor
    intercept: Tensor
    report: Report
    unrounded: Result


@contextlib.contextmanager
def isolated(device: torch.device) -> Iterator[None]:
    """No autograd, autocast or inference mode, so that results are exact, ordinary tensors."""
    with torch.inference_mode(False), torch.no_grad(), full_precision(device):
        yield


def solving_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)


def check_settings(
    alpha: Alpha, solver: Solver | None, validation: Validation | None, d: int, k: int
) -> Settings:
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be an object from torch_aihs.solvers, such as AoptIHS(), not {solver!r}."
        )
    if isinstance(alpha, str) and alpha != "auto":
        raise ValueError(f"alpha must be 'auto', a number or one for each target, not {alpha!r}.")
    alpha = AlphaSearch() if isinstance(alpha, str) else alpha
    held_out = None
    if validation is not None:
        if not isinstance(alpha, AlphaSearch):
            raise ValueError("validation serves only to choose alpha. Pass alpha='auto' with it.")
        with naming("validation"):
            held_out = check_data(*split_batch(validation), d, k)
    checked = alpha if isinstance(alpha, AlphaSearch) else check_alpha(alpha, k)
    return Settings(checked, solver or AoptIHS(), held_out)


def split_batch(batch: object) -> tuple[Any, Any, Any]:
    if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
        found = f"{len(batch)} items" if isinstance(batch, tuple | list) else type(batch).__name__
        raise TypeError(f"expected (x, y) or (x, y, sample_weight), and got {found}.")
    return batch[0], batch[1], batch[2] if len(batch) == 3 else None


@contextlib.contextmanager
def naming(place: str) -> Iterator[None]:
    """Say where the input that a check refuses came from."""
    try:
        yield
    except (ValueError, TypeError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"In {place}: {error}") from None


def require_agreement(ranks: Ranks, settings: Settings, **shared: object) -> None:
    """Ranks that differ in any of these would not make the same collective calls."""
    if ranks.size > 1:
        solver = repr(settings.solver) if " at 0x" not in repr(settings.solver) else "custom"
        given = settings.validation is not None
        ranks.require_same(**shared, alpha=settings.alpha, solver=solver, validation=given)


def solve(
    objective: Objective, settings: Settings, dtype: torch.dtype, callback: Callback | None = None
) -> Answer:
    """Solve, and round the answer to `dtype`."""
    alphas, curve = settings.alpha, None
    if isinstance(alphas, AlphaSearch):
        alphas, curve = choose_alpha(objective, alphas, _held_out(objective, settings.validation))
    objective.penalise(alphas)
    if isinstance(objective, Problem):
        result = settings.solver._solve(objective, callback)
    else:
        assert isinstance(objective, StreamedProblem)
        result = solve_streamed(objective, settings.solver)

    exact = objective.ranks.first(result.coef)
    coef = exact.to(dtype)
    # From the rounded weights, so that their rounding does not shift every prediction.
    intercept = objective.ranks.first(objective.intercept(coef.double())).to(dtype)
    report = _after_rounding(objective, result._replace(coef=exact), coef, intercept)
    return Answer(coef, intercept, dataclasses.replace(report, alpha_curve=curve), result)


def _held_out(objective: Objective, data: Data | None) -> Problem | None:
    if data is None:
        return None
    with naming("validation"):
        problem = Problem(data, torch.float64, True, objective.device, objective.ranks)
        problem.row_norms(None)
    return problem


def _after_rounding(
    objective: Objective, result: Result, coef: Tensor, intercept: Tensor
) -> Report:
    """Count the answer's own rounding in the report's error."""
    moments, (exact, size, report, _) = objective.moments, result
    lost = (moments.x_squares.sqrt()[:, None] * (coef - exact)).norm(dim=0)
    numbers = torch.stack([lost, size, moments.y_squares.sqrt(), intercept.double()])
    lost, size, targets, _ = numbers = objective.ranks.first(numbers).cpu()
    if not numbers.isfinite().all():
        raise ValueError(
            f"The solution overflows {coef.dtype}. Rescale x or y, raise alpha, or fit in float64."
        )
    error = torch.hypot(report.error, (lost / size).where(size > 0, 0))
    converged, notes = report.converged, report.notes
    if converged and (error.clamp(max=1) * size > _USELESS * targets).any():
        converged = False
        warn(
            f"x is so ill-conditioned that rounding in {coef.dtype} leaves an error of "
            f"{float(error.max()):.1e}. Raise alpha, or fit in float64."
        )
    elif converged and error.max() > (2 * report.error.max()).clamp(
        min=DEFAULT_TOL[objective.dtype]
    ):
        notes += (f"Rounding the answer to {coef.dtype} sets the error.",)
    return dataclasses.replace(report, error=error, converged=converged, notes=notes)
