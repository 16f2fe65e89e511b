"""`lstsq`: its arguments, and the shapes of its answer."""

import dataclasses
import math

import torch
from torch import Tensor

from torch_aihs import fitting
from torch_aihs.batched import Inputs, Request
from torch_aihs.fitting import Solution
from torch_aihs.linalg.descent import Callback
from torch_aihs.rows.arrays import ArrayLike, as_ids, as_tensor
from torch_aihs.rows.checks import check_matrix, check_rows, require_room
from torch_aihs.rows.ranks import Ranks
from torch_aihs.solvers import Solver

__all__ = ["Solution", "lstsq"]


def lstsq(
    x: ArrayLike,
    y: ArrayLike,
    *,
    alpha: fitting.Alpha = 0.0,
    fit_intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    solver: Solver | None = None,
    callback: Callback | None = None,
    validation: fitting.Validation | None = None,
    groups: ArrayLike | None = None,
    process_group: "torch.distributed.ProcessGroup | None" = None,
    progress: bool = True,
) -> Solution:
    """Minimise Σ wᵢ‖yᵢ − Wᵀxᵢ − b‖² + alpha‖W‖², differentiably in x, y, w and alpha.

    Args:
        x: Features of shape (..., n, d), as a tensor or an array. Leading dimensions hold separate
            problems. The result is a tensor on x's device, in float64 if x is, else in float32.
        y: Targets of shape (..., n) or (..., n, k).
        alpha: The penalty: a number, one for each target, "auto" or an `AlphaSearch`.
        fit_intercept: Whether to fit b, which is not penalised.
        sample_weight: The non-negative weights w, of shape (..., n).
        solver: One of `torch_aihs.solvers`. By default `AoptIHS()`.
        callback: Called as callback(step, coef) with every iterate, from step 0.
        validation: (x, y) or (x, y, sample_weight), on which to choose alpha.
        groups: A number or a name for each row, of shape (..., n). Rows that share one are held
            out together while alpha is chosen.
        process_group: The ranks among which the rows are shared. Every one must make this call.
        progress: Whether a memory-mapped x may show a progress bar.
    """
    ranks = Ranks(process_group)
    with ranks.together():
        dtype_of_integers = torch.get_default_dtype() if isinstance(x, Tensor) else torch.float64
        x, y = as_tensor("x", x), as_tensor("y", y)
        check_matrix(x)
        check_rows("y", y, x, extra_axes=1)
        weight = None if sample_weight is None else as_tensor("sample_weight", sample_weight)
        if weight is not None:
            check_rows("sample_weight", weight, x)
        ids = None if groups is None else as_ids("groups", groups)
        if ids is not None:
            check_rows("groups", ids, x)
        floating = [part.dtype for part in (x, y) if part.is_floating_point()]
        dtype = fitting.solving_dtype(floating[0] if floating else dtype_of_integers)
        batch, is_vector = x.shape[:-2], y.ndim < x.ndim
        k = 1 if is_vector else y.shape[-1]
        require_room(x.shape[-1], k, math.prod(batch), x.device)
        settings = fitting.check_settings(alpha, solver, validation, x.shape[-1], k)
        penalty = alpha if isinstance(alpha, Tensor) else None
        inputs = [part for part in (x, y, weight, penalty) if part is not None]
        tracked = torch.is_grad_enabled() and any(part.requires_grad for part in inputs)
        _check_mode(batch, tracked and ranks.size > 1, validation is not None, callback)
    shared = {"n_features": x.shape[-1], "n_targets": k, "dtype": dtype, "batch": tuple(batch)}
    fitting.require_agreement(ranks, settings, fit_intercept=fit_intercept, **shared)

    def show(step: int, coef: Tensor) -> None:
        assert callback is not None
        callback(step, (coef[:, 0] if is_vector else coef).to(x.device, dtype, copy=True))

    shown = None if callback is None else show
    request = Request(settings, fit_intercept, dtype, ranks, progress, shown, penalty, tracked)
    given = Inputs(x, y[..., None] if is_vector else y, weight, ids)
    if batch:
        found = request.solve_batch(given.map(lambda part: part.flatten(0, len(batch) - 1)))
        found = _unflattened(found, batch)
    else:
        found = request.solve_one(given)
    if is_vector:
        return Solution(found.coef[..., 0], found.intercept[..., 0], found.report, found.reports)
    return found


def _check_mode(
    batch: torch.Size, shared_gradient: bool, has_validation: bool, callback: object
) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable as callback(step, coef), not {callback!r}.")
    if 0 in batch:
        raise ValueError(f"x has the empty batch shape {tuple(batch)}. Pass at least one problem.")
    if batch and has_validation:
        raise ValueError("validation cannot serve a batch of problems. Solve them one at a time.")
    if shared_gradient:
        raise ValueError(
            "lstsq is not differentiable across a process_group. Detach the inputs, or call it "
            "under torch.no_grad()."
        )


def _unflattened(found: Solution, batch: torch.Size) -> Solution:
    report = dataclasses.replace(found.report, error=found.report.error.unflatten(0, batch))
    if report.alpha_curve is not None:
        report = dataclasses.replace(
            report, alpha=torch.as_tensor(report.alpha).unflatten(0, batch)
        )
    coef, intercept = (part.unflatten(0, batch) for part in (found.coef, found.intercept))
    return Solution(coef, intercept, report, found.reports)
