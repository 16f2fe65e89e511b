"""`lstsq`: its arguments, and the shapes of its answer."""

import dataclasses
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torch_aihs.autodiff import compiled
from torch_aihs.autodiff.broadcasting import broadcast, is_vector
from torch_aihs.autodiff.implicit import Implicit
from torch_aihs.distributed.ranks import Ranks
from torch_aihs.fitting.batch import Inputs, fit_inputs
from torch_aihs.fitting.options import Alpha, Loss, Validation, check_options, require_agreement
from torch_aihs.fitting.solution import Solution, without_target_axis
from torch_aihs.inputs.arrays import ArrayLike, as_features, as_tensor
from torch_aihs.inputs.columns import Columns
from torch_aihs.inputs.groups import GroupIds
from torch_aihs.kernels.modes import untraced
from torch_aihs.kernels.precision import solving_dtype
from torch_aihs.planning.refusals import require_problems
from torch_aihs.solvers import AoptIHS, Solver
from torch_aihs.solvers.descent import Callback
from torch_aihs.tuning.search import AlphaSearch

__all__ = ["Solution", "lstsq"]


def lstsq(
    x: ArrayLike,
    y: ArrayLike,
    *,
    alpha: Alpha = 0.0,
    fit_intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    solver: Solver | None = None,
    callback: Callback | None = None,
    validation: Validation | None = None,
    groups: ArrayLike | None = None,
    process_group: "torch.distributed.ProcessGroup | None" = None,
    progress: bool = True,
) -> Solution:
    """Minimise Σ wᵢ‖yᵢ − Wᵀxᵢ − b‖² + alpha‖W‖², differentiably in x, y, w and alpha.

    Args:
        x: Features of shape (..., n, d), as a tensor or an array. Leading dimensions hold separate
            problems, and broadcast with y's. A matrix may be sparse. The result is a tensor on x's
            device, in float64 if x is, else in float32.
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
    extras = callback, validation, groups, process_group
    if torch.compiler.is_compiling() and _is_traceable(x, y, sample_weight, alpha, solver, extras):
        return _traced(x, y, sample_weight, alpha, fit_intercept, solver or AoptIHS())
    return _eager(x, y, sample_weight, alpha, fit_intercept, solver, progress, *extras)


def _is_traceable(
    x: object, y: object, weight: object, alpha: object, solver: object, extras: tuple[object, ...]
) -> bool:
    """True if the compiled operator's arguments can express these options."""
    tensors = (x, y) if weight is None else (x, y, weight)
    if not all(isinstance(part, Tensor) and part.layout == torch.strided for part in tensors):
        return False
    if any(extra is not None for extra in extras):
        return False
    if solver is not None and (type(solver) is not AoptIHS or solver.seed):
        return False
    if isinstance(alpha, str):
        return alpha == "auto"
    return isinstance(alpha, (Tensor, float, int, list, tuple))


def _traced(
    x: Tensor, y: Tensor, weight: Tensor | None, alpha: Alpha, fit_intercept: bool, solver: Any
) -> Solution:
    inputs = broadcast(x, y, weight, None)
    dtype = _dtype_of(x, y, torch.get_default_dtype())
    solution = compiled.traced(inputs, alpha, fit_intercept, dtype, solver)
    return without_target_axis(solution) if is_vector(y, x) else solution


@untraced
def _eager(
    x: ArrayLike,
    y: ArrayLike,
    weight: ArrayLike | None,
    alpha: Alpha,
    fit_intercept: bool,
    solver: Solver | None,
    progress: bool,
    callback: Callback | None,
    validation: Validation | None,
    groups: ArrayLike | None,
    process_group: "torch.distributed.ProcessGroup | None",
) -> Solution:
    ranks = Ranks(process_group)
    group_ids = GroupIds()
    columns = Columns.of(x, y)
    with ranks.together():
        dtype_of_integers = torch.get_default_dtype() if isinstance(x, Tensor) else torch.float64
        x = as_features(x)
        y = as_tensor("y", y)
        ids = None if groups is None else group_ids.encode(groups)
        inputs = _checked_inputs(x, y, weight, ids, isinstance(alpha, AlphaSearch))
        *batch, _, d = inputs.x.shape
        k = inputs.y.shape[-1]
        dtype = _dtype_of(x, y, dtype_of_integers)
        tensors = inputs.x, inputs.y, inputs.weight, alpha if isinstance(alpha, Tensor) else None
        if batch and validation is not None:
            raise ValueError(
                "validation cannot serve a batch of problems. Solve them one at a time."
            )
        options = check_options(
            Loss.SQUARED,
            alpha,
            solver,
            n_features=d,
            n_targets=k,
            fit_intercept=fit_intercept,
            dtype=dtype,
            device=None,
            validation=validation,
            columns=columns,
            ranks=ranks,
            progress=progress,
            callback=_in_users_form(callback, x, y, dtype),
            differentiable=_needs_gradients(tensors, ranks),
        )
    require_agreement(options, n_features=d, n_targets=k, batch=tuple(batch))
    inputs = inputs._replace(groups=group_ids.in_order(inputs.groups, ranks))

    fit = fit_inputs(inputs, options)
    solution = fit.solution
    if options.differentiable:
        coef, intercept = Implicit.apply(*tensors, fit, options.fit_intercept)
        solution = Solution(coef, intercept, solution.report, solution.reports)
    if is_vector(y, x):
        solution = without_target_axis(solution)
    return dataclasses.replace(solution, _columns=columns.x) if columns.x else solution


def _checked_inputs(
    x: Tensor, y: Tensor, weight: ArrayLike | None, groups: Tensor | None, is_searched: bool
) -> Inputs:
    if weight is not None:
        weight = as_tensor("sample_weight", weight)
    inputs = broadcast(x, y, weight, groups)
    require_problems(inputs.x, inputs.y, is_searched)
    return inputs


def _dtype_of(x: Tensor, y: Tensor, of_integers: torch.dtype) -> torch.dtype:
    for part in (x, y):
        if part.is_floating_point():
            return solving_dtype(part.dtype)
    return solving_dtype(of_integers)


def _in_users_form(
    callback: Callback | None, x: Tensor, y: Tensor, dtype: torch.dtype
) -> Callback | None:
    """Wrap the callback to show it a copy of each iterate, in the form of the answer."""
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be callable as callback(step, coef), not {callback!r}.")
    columns = 0 if is_vector(y, x) else slice(None)
    return lambda step, coef: callback(step, coef[:, columns].to(x.device, dtype, copy=True))


def _needs_gradients(tensors: tuple[Tensor | None, ...], ranks: Ranks) -> bool:
    given = [tensor for tensor in tensors if tensor is not None]
    if any(unpack_dual(tensor).tangent is not None for tensor in given):
        raise TypeError("lstsq has no forward-mode derivative. Use torch.autograd.grad instead.")
    if not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given)):
        return False
    x = given[0]
    if x.is_sparse and x.requires_grad:
        raise ValueError(
            "x is sparse, so lstsq cannot give its gradient. Detach it, or make it dense."
        )
    if ranks.size > 1:
        raise ValueError(
            "lstsq is not differentiable across a process_group. Detach the inputs, or call it "
            "under torch.no_grad()."
        )
    return True
