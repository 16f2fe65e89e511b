"""A batch of ridge problems, each solved through the Cholesky factor of its smaller Gram matrix.

The error is measured against the rows: it is vᵀA⁻¹v for the primal residual v, and at most the dual
residual's norm. `system.py` has the two forms.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_aihs.kernels import native
from torch_aihs.kernels.block import Block
from torch_aihs.kernels.system import Problems, System

# The trace of the inverse Gram matrix, scaled to a unit diagonal, up to which its factor has six
# digits in float64, and no singular value is near what float32 would count as zero.
_MOST_AMPLIFICATION = 1e9
_PROBES = 8
# A float32 factor is refined while each step gains this much, until it reaches this error.
_LEAST_GAIN, _ENOUGH = 4, 1e-6


class Answers(NamedTuple):
    coef: Tensor  # (problems, d, k)
    intercept: Tensor  # (problems, k)
    errors: Tensor  # (problems, k) float64: relative, or infinite where nothing can be trusted


def direct(problems: Problems) -> Answers:
    """Never raises on bad values: the errors say which answers hold."""
    (count, _, d), k, x = problems.x.shape, problems.n_targets, problems.x
    dtype, device = problems.dtype, x.device
    found = Answers(
        native.empty((count, d, k), dtype, device),
        torch.empty((count, k), dtype=dtype, device=device),
        torch.empty((count, k), dtype=torch.float64, device=device),
    )
    is_compiled = native.serves(device) and problems.are_small
    solve = _run if is_compiled else direct_twin
    if count == 1:
        solve(problems, found)
        return found
    for chunk in problems.chunks(copied=not is_compiled):
        solve(problems.take(chunk), Answers(*(part[chunk] for part in found)))
    return found


def _run(problems: Problems, out: Answers) -> None:
    x, y, weight, k, alpha, fit_intercept, dtype = problems
    count, _, d = x.shape
    call = native.Call()
    arguments = native.DirectArguments(
        call.output(out.coef, (count, d, k), dtype),
        call.output(out.intercept, (count, k), dtype),
        call.output(out.errors, (count, k)),
        count,
        fit_intercept,
        alpha,
        _MOST_AMPLIFICATION,
    )
    x = x if x.is_floating_point() else x.double()
    weight = None if weight is None else weight.flatten()
    shifts = (torch.zeros(size, dtype=torch.float64, device="cpu") for size in (d, k))
    block = Block(x.flatten(0, 1), y.flatten(0, 1), weight, next(shifts), next(shifts), dtype)
    call.run("direct", call.block(block), call.structure(arguments))


def direct_twin(problems: Problems, out: Answers) -> None:
    system = System(problems)
    # The dual residual bounds the error whatever the factor's, unless the rank is in question.
    may_round = problems.dtype == torch.float32 and problems.alpha and not problems.are_small
    found = _in_float32(system) if may_round and system.is_compiled else None
    coef, wrong, size = found or _in_float64(system)
    squares = torch.linalg.vector_norm(system.x, dim=1, keepdim=True).square()
    rounded = out.coef.copy_(coef).double()
    out.intercept.copy_((system.y_mean - system.x_mean @ rounded)[:, 0])
    lost = (rounded - coef).square() + (coef * torch.finfo(torch.float64).eps / 2).square()
    errors = ((wrong + (squares @ lost)[:, 0]) / size).sqrt()
    errors = errors.where(system.y.any(1), 0 * wrong)
    holds = out.intercept.isfinite() & size.isfinite() & _in_range(system.root)
    holds &= _in_range(system.y) & _in_range(system.x, squares[:, 0])
    out.errors.copy_(errors.where(holds, math.inf).nan_to_num(math.inf, math.inf))


def _in_range(values: Tensor, squares: Tensor | None = None) -> Tensor:
    """Whether a problem's columns are all zero or safe to square."""
    squares = values.square().sum(1) if squares is None else squares
    is_safe = (squares > 1e-200) & (squares < 1e200)
    if not is_safe.all():
        is_safe |= (values.amax(1) == 0) & (values.amin(1) == 0)
    return is_safe.all(1, keepdim=True)


def _size(system: System, coef: Tensor, fitted: Tensor) -> Tensor:
    return fitted.square().sum(1) + system.alpha * coef.square().sum(1)


def _in_float64(system: System) -> tuple[Tensor, Tensor, Tensor]:
    """W, and ‖W − W*‖²_A and ‖W‖²_A for each target."""
    scale = system.factorise().sqrt()
    probes = np.random.default_rng(0).standard_normal((scale.shape[1], _PROBES))
    image = system.whitened(scale * torch.from_numpy(probes).to(scale.device))
    amplification = image.square().sum(1).mean(1, keepdim=True)
    steps = system.steps()
    coef, fitted, residual = next(steps)
    if system.dtype == torch.float64:
        coef, fitted, residual = next(steps)
    wrong = (residual if system.is_dual else system.whitened(residual)).square().sum(1)
    if not system.is_dual:  # the rounding of the residual itself
        noise = (2 * torch.finfo(torch.float64).eps) ** 2 * amplification / fitted.shape[1]
        wrong += noise * (system.y - fitted).square().sum(1)
    wrong = wrong.where(amplification < _MOST_AMPLIFICATION, math.inf)
    return coef, wrong, _size(system, coef, fitted)


def _in_float32(system: System) -> tuple[Tensor, Tensor, Tensor] | None:
    """The same from a float32 factor, if refinement converges quickly."""
    system.factorise(torch.float32)
    last, steps = math.inf, system.steps()
    while True:
        coef, fitted, residual = next(steps)
        wrong, size = residual.square().sum(1), _size(system, coef, fitted)
        error = float((wrong / size).where(wrong != 0, 0).max().sqrt())
        if error <= _ENOUGH:
            return coef, wrong, size
        if not error * _LEAST_GAIN < last:
            return None
        last = error
