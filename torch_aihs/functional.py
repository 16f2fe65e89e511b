"""`lstsq`, and its gradient."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_aihs import fitting
from torch_aihs.fitting import Solution
from torch_aihs.linalg.descent import Callback
from torch_aihs.rows.arrays import ArrayLike, as_ids, as_tensor
from torch_aihs.rows.checks import check_data, check_matrix, check_rows
from torch_aihs.rows.ranks import Ranks
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.solvers import Solver
from torch_aihs.solvers.adjoint import pull_back
from torch_aihs.solvers.base import Result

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

    def solve(x: Tensor, y: Tensor, weight: Tensor | None, ids: Tensor | None) -> Solution:
        with fitting.isolated(x.device):
            with ranks.together():
                data = check_data(x, y, weight, groups=ids)
            data, notes = fitting.grouped(data, settings, ranks)
            design = StoredDesign(data, dtype, fit_intercept, ranks=ranks, progress=progress)
            choice = fitting.choose(design, settings)
            result = fitting.solve(choice, settings.solver, notes, show if callback else None)
            answer = fitting.rounded(design, result, dtype)
        coef, intercept = answer.coef.to(x.device), answer.intercept.to(x.device)
        if tracked:
            coef, intercept = _Implicit.apply(x, y, weight, penalty, result, answer)
        if is_vector:
            coef, intercept = coef[:, 0], intercept[0]
        return Solution(coef, intercept, answer.report)

    if not batch:
        return solve(x, y, weight, ids)
    solutions, count = [], math.prod(batch)
    parts = [
        [None] * count if part is None else part.flatten(0, len(batch) - 1).unbind()
        for part in (x, y, weight, ids)
    ]
    for index, problem in enumerate(zip(*parts, strict=True)):
        with fitting.naming(f"problem {index} of the batch"):
            solutions.append(solve(*problem))
    return _stack(solutions, batch)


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


def _stack(solutions: list[Solution], batch: torch.Size) -> Solution:
    """Join a batch's solutions under the report of the worst, with every problem's error."""

    def stack(parts: list[Tensor]) -> Tensor:
        return torch.stack(parts).unflatten(0, batch)

    reports = [solution.report for solution in solutions]
    worst = max(reports, key=lambda report: (not report.converged, float(report.error.max())))
    report = dataclasses.replace(worst, error=stack([report.error for report in reports]))
    if worst.alpha_curve is not None:
        alphas = [report.error * 0 + report.alpha for report in reports]
        report = dataclasses.replace(report, alpha=stack(alphas))
    coef = stack([solution.coef for solution in solutions])
    return Solution(coef, stack([solution.intercept for solution in solutions]), report)


class _Implicit(torch.autograd.Function):
    """Attaches a finished solution to the graph. It keeps the preconditioner, never the steps."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        y: Tensor,
        weight: Tensor | None,
        alpha: Tensor | None,
        result: Result,
        answer: Solution,
    ) -> tuple[Tensor, Tensor]:
        ctx.result = result
        inputs = (x, y, weight, alpha)
        ctx.layouts = [
            None if part is None else (part.shape, part.device, part.dtype) for part in inputs
        ]
        # Saved only so that autograd notices if they are changed before the backward pass.
        ctx.save_for_backward(*(p for p in inputs if p is not None and not p.is_inference()))
        return answer.coef.to(x.device, copy=True), answer.intercept.to(x.device, copy=True)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        with fitting.isolated(ctx.saved_tensors[0].device):
            of_coef, of_intercept = (part.to(ctx.result.coef.device).double() for part in incoming)
            gradients = pull_back(ctx.result, of_coef, of_intercept, ctx.needs_input_grad[0])
        outputs: list[Tensor | None] = [None] * 6
        for index, gradient in enumerate(gradients):
            if gradient is not None and ctx.needs_input_grad[index]:
                shape, device, dtype = ctx.layouts[index]
                gradient = gradient.sum() if shape.numel() == 1 else gradient
                outputs[index] = gradient.reshape(shape).to(dtype).to(device)
        return tuple(outputs)
