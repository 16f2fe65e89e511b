"""A batch of ridge problems, each solved through the Cholesky factor of its smaller Gram matrix.

The error is measured against the rows: it is vᵀA⁻¹v for the primal residual v, and at most the dual
residual's norm. Whether that is good enough is for `solvers/direct.py` to decide.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_aihs.kernels import native
from torch_aihs.kernels.block import Block
from torch_aihs.kernels.system import Problems, Step, WholeSystem

_EPS = torch.finfo(torch.float64).eps
# The trace of the inverse Gram matrix, scaled to a unit diagonal, up to which its factor has six
# digits in float64, and no singular value is near what float32 would count as zero.
_MOST_AMPLIFICATION = 1e9
# Random vectors that estimate that trace.
_PROBES = 8
# Sums of squares between 1/limit and limit leave room for the products that follow.
_SQUARE_LIMIT = 1e200


class Answers(NamedTuple):
    coef: Tensor  # (problems, d, k)
    intercept: Tensor  # (problems, k)
    errors: Tensor  # (problems, k) float64: relative, or infinite where nothing can be trusted

    def take(self, chunk: slice) -> "Answers":
        return Answers(self.coef[chunk], self.intercept[chunk], self.errors[chunk])


class Measured(NamedTuple):
    """A float64 solution. The norms are squared, and there is one for each target."""

    coef: Tensor
    error: Tensor  # ‖W − W*‖²_A
    size: Tensor  # ‖W‖²_A


def empty_answers(problems: Problems) -> Answers:
    count, _, d = problems.x.shape
    k = problems.n_targets
    device = problems.x.device
    return Answers(
        native.empty((count, d, k), problems.dtype, device),
        torch.empty((count, k), dtype=problems.dtype, device=device),
        torch.empty((count, k), dtype=torch.float64, device=device),
    )


def direct(problems: Problems, out: Answers) -> None:
    """Solve each problem in the C++ kernel. Bad values raise nothing: the errors show them."""
    count, _, d = problems.x.shape
    k = problems.n_targets
    call = native.Call()
    arguments = native.DirectArguments(
        call.output(out.coef, (count, d, k), problems.dtype),
        call.output(out.intercept, (count, k), problems.dtype),
        call.output(out.errors, (count, k)),
        count,
        problems.fit_intercept,
        problems.alpha,
        _MOST_AMPLIFICATION,
    )
    x = problems.x if problems.x.is_floating_point() else problems.x.double()
    weight = None if problems.weight is None else problems.weight.flatten()
    x_shift = torch.zeros(d, dtype=torch.float64, device="cpu")
    y_shift = torch.zeros(k, dtype=torch.float64, device="cpu")
    y = problems.y.flatten(0, 1)
    block = Block(x.flatten(0, 1), y, weight, x_shift, y_shift, problems.dtype)
    call.run("direct", call.block(block), call.structure(arguments))


def direct_twin(problems: Problems, out: Answers) -> None:
    system = WholeSystem(problems)
    write_answers(system, solve_in_float64(system), out)


def solve_in_float64(system: WholeSystem) -> Measured:
    scale = system.factorise().sqrt()
    probes = np.random.default_rng(0).standard_normal((scale.shape[1], _PROBES))
    image = system.whitened(scale * torch.from_numpy(probes).to(scale.device))
    amplification = image.square().sum(1).mean(1, keepdim=True)

    steps = system.steps()
    step = next(steps)
    if system.dtype == torch.float64:  # forming the Gram matrix lost digits that this answer keeps
        step = next(steps)

    if system.dual is not None:
        error = step.residual.square().sum(1)
    else:
        error = system.whitened(step.residual).square().sum(1)
        # The residual has rounding of its own.
        noise = (2 * _EPS) ** 2 * amplification / step.fitted.shape[1]
        error += noise * (system.y - step.fitted).square().sum(1)
    error = error.where(amplification < _MOST_AMPLIFICATION, math.inf)
    return Measured(step.coef, error, squared_size(system, step))


def squared_size(system: WholeSystem, step: Step) -> Tensor:
    """Return ‖W‖²_A."""
    return step.fitted.square().sum(1) + system.alpha * step.coef.square().sum(1)


def write_answers(system: WholeSystem, solution: Measured, out: Answers) -> None:
    """Round the solution to the answers' dtype, and count that in its error."""
    rounded = out.coef.copy_(solution.coef).double()
    out.intercept.copy_((system.y_mean - system.x_mean @ rounded)[:, 0])

    x_squares = torch.linalg.vector_norm(system.x, dim=1, keepdim=True).square()
    lost = (rounded - solution.coef).square() + (solution.coef * _EPS / 2).square()
    errors = ((solution.error + (x_squares @ lost)[:, 0]) / solution.size).sqrt()
    # A constant target is fitted exactly. Multiplying keeps the NaN of a factor that failed.
    errors = errors.where(system.y.any(1), 0 * solution.error)

    holds = out.intercept.isfinite() & solution.size.isfinite()
    holds &= _in_range(system.root) & _in_range(system.y) & _in_range(system.x, x_squares[:, 0])
    out.errors.copy_(errors.where(holds, math.inf).nan_to_num(math.inf, math.inf))


def _in_range(values: Tensor, squares: Tensor | None = None) -> Tensor:
    """Mark the problems whose every column is all zero, or safe to square."""
    if squares is None:
        squares = values.square().sum(1)
    is_safe = (squares > 1 / _SQUARE_LIMIT) & (squares < _SQUARE_LIMIT)
    if not is_safe.all():
        is_safe |= (values.amax(1) == 0) & (values.amin(1) == 0)
    return is_safe.all(1, keepdim=True)
