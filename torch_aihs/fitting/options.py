"""The options of one fit, and their checks."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch

from torch_aihs.distributed.ranks import ALONE, Ranks
from torch_aihs.inputs.arrays import ArrayLike
from torch_aihs.inputs.columns import Columns
from torch_aihs.inputs.data import Data, check_data, split_batch
from torch_aihs.inputs.errors import naming
from torch_aihs.inputs.options import check_alpha
from torch_aihs.kernels.precision import solving_dtype
from torch_aihs.linalg.stopping import tolerance
from torch_aihs.planning.plan import Plan
from torch_aihs.planning.workload import Request
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.solvers import AoptIHS, Solver
from torch_aihs.solvers.base import PublishedSolver, shared_options
from torch_aihs.solvers.descent import Callback
from torch_aihs.tuning.choice import Choice
from torch_aihs.tuning.search import AlphaSearch, Automatic, shared_settings

# What users may pass.
Alpha = float | str | AlphaSearch | ArrayLike
Validation = tuple[ArrayLike, ...] | list[ArrayLike]
# A caller's own search for a least-squares alpha. It goes into checked options by `replace`.
Chooser = Callable[[StoredDesign, Plan], Choice]

_DEFAULT_SOLVER = AoptIHS()
_NO_NAMES = Columns()


class Loss(enum.Enum):
    SQUARED = "squared"
    SOFTMAX = "softmax"
    SIGMOID = "sigmoid"


@dataclass(frozen=True)
class Options:
    """Everything about a fit but its rows."""

    loss: Loss
    alpha: list[float] | AlphaSearch | Chooser  # a list has one value for each target
    solver: Solver
    fit_intercept: bool
    dtype: torch.dtype  # of the answer
    device: torch.device | None  # where rows held on the host are worked on; None leaves them there
    validation: Data | None = None
    ranks: Ranks = ALONE
    progress: bool = False
    callback: Callback | None = None
    differentiable: bool = False  # whether to keep what the gradient will need
    keeps_held_out: bool = False  # and what held-out predictions will need

    def request(self) -> Request:
        """Return what the planner needs to know of these options."""
        alpha = self.alpha
        search: Literal["auto", "exact"] | None = None
        if not isinstance(alpha, list):
            search = "auto" if isinstance(alpha, Automatic) else "exact"
        # A published solver's search for alpha goes as the default solver's would.
        solver = self.solver if isinstance(self.solver, AoptIHS) else _DEFAULT_SOLVER
        return Request(
            search=search,
            alpha=alpha[0] if isinstance(alpha, list) and len(set(alpha)) == 1 else None,
            is_published=solver is not self.solver,
            remainder=solver.remainder,
            sketch_size=solver.sketch_size,
            directions=solver.directions,
            tol=tolerance(solver.tol, solving_dtype(self.dtype)),
            seed=solver.seed,
            shows_steps=self.callback is not None,
            has_bands=isinstance(alpha, AlphaSearch) and alpha.bands is not None,
            keeps_factor=self.differentiable,
        )


def check_options(
    loss: Loss,
    alpha: Alpha,
    solver: Solver | None,
    *,
    n_features: int,
    n_targets: int,
    fit_intercept: bool,
    dtype: torch.dtype,
    device: torch.device | None,
    validation: Validation | None = None,
    columns: Columns = _NO_NAMES,
    ranks: Ranks = ALONE,
    progress: bool = False,
    callback: Callback | None = None,
    differentiable: bool = False,
) -> Options:
    """Check the options. The frames of `validation` are matched to the fitted `columns`."""
    checked_alpha, solver = check_alpha_and_solver(loss, alpha, solver, n_targets)
    if isinstance(checked_alpha, AlphaSearch) and checked_alpha.widths(n_features):
        _require_plain_fit(ranks, callback, differentiable)
    return Options(
        loss=loss,
        alpha=checked_alpha,
        solver=solver,
        fit_intercept=bool(fit_intercept),
        dtype=dtype,
        device=device,
        validation=_check_validation(validation, checked_alpha, n_features, n_targets, columns),
        ranks=ranks,
        progress=progress,
        callback=callback,
        differentiable=differentiable,
    )


def check_alpha_and_solver(
    loss: Loss, alpha: Alpha, solver: Solver | None, n_targets: int
) -> tuple[list[float] | AlphaSearch, Solver]:
    """Make the checks that a constructor can, before there are any rows."""
    solver = check_solver(solver)
    checked_alpha = _check_alpha(alpha, n_targets)
    if loss is not Loss.SQUARED and not isinstance(solver, AoptIHS):
        raise TypeError(
            f"solver must be AoptIHS(tol=..., max_iter=...) for a logistic loss, not {solver!r}, "
            "which solves least squares only."
        )
    has_bands = isinstance(checked_alpha, AlphaSearch) and checked_alpha.bands is not None
    if has_bands and not (loss is Loss.SQUARED and isinstance(solver, AoptIHS)):
        raise ValueError("bands needs least squares and the default solver. Drop one of them.")
    if loss is Loss.SOFTMAX and _differs_by_target(checked_alpha):
        raise ValueError(
            "alpha differs by output, but a softmax's classes share one. Pass one number, or "
            "multilabel=True."
        )
    return checked_alpha, solver


def check_solver(solver: Solver | None) -> Solver:
    if solver is None:
        return _DEFAULT_SOLVER
    if not isinstance(solver, AoptIHS | PublishedSolver):
        raise TypeError(
            f"solver must be an object from torch_aihs.solvers, such as AoptIHS(), or an "
            f"IterativeSolver of your own, not {solver!r}."
        )
    return solver


def require_agreement(options: Options, **also: object) -> None:
    """Refuse options that differ between ranks, which would then make different calls."""
    if options.ranks.size == 1:
        return
    alpha = options.alpha
    options.ranks.require_same(
        **also,
        loss=options.loss.value,
        fit_intercept=options.fit_intercept,
        dtype=options.dtype,
        alpha=shared_settings(alpha) if isinstance(alpha, AlphaSearch) else alpha,
        solver=shared_options(options.solver),
        validation=options.validation is not None,
    )


def _require_plain_fit(ranks: Ranks, callback: Callback | None, differentiable: bool) -> None:
    if ranks.size > 1 or callback is not None:
        raise ValueError("bands cannot go with process_group or callback. Drop one of them.")
    if differentiable:
        raise ValueError(
            "A fit with bands has no gradient. Detach the inputs, or call it under torch.no_grad()."
        )


def _check_alpha(alpha: Alpha, n_targets: int) -> list[float] | AlphaSearch:
    if isinstance(alpha, AlphaSearch):
        return alpha
    if not isinstance(alpha, str):
        return check_alpha(alpha, n_targets)
    if alpha != "auto":
        raise ValueError(f"alpha must be 'auto', a number or one for each target, not {alpha!r}.")
    return Automatic()


def _differs_by_target(alpha: list[float] | AlphaSearch) -> bool:
    if isinstance(alpha, AlphaSearch):
        return alpha.per_target
    return len(set(alpha)) > 1


def _check_validation(
    validation: Validation | None,
    alpha: list[float] | AlphaSearch,
    n_features: int,
    n_targets: int,
    columns: Columns,
) -> Data | None:
    if validation is None:
        return None
    if not isinstance(alpha, AlphaSearch):
        raise ValueError("validation serves only to choose alpha. Pass alpha='auto' with it.")
    if alpha.folds is not None:
        raise ValueError("validation and folds each say which rows to score. Pass only one.")
    with naming("validation"):
        x, y, weight = split_batch(validation)
        _, x, y = columns.matched(x, y)
        return check_data(x, y, weight, n_features, n_targets)
