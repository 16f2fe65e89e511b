"""The derivative of a least-squares solution: one rule, whichever solver found it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.factors.base import EPS, Preconditioner
from torch_aihs.kernels.transfer import moved
from torch_aihs.linalg.cg import ratio
from torch_aihs.linalg.stopping import DEFAULT_TOL
from torch_aihs.objectives.least_squares import LeastSquares
from torch_aihs.solvers.base import Result
from torch_aihs.solvers.descent import Descent, conjugate_steps
from torch_aihs.solvers.report import warn_of_accuracy

# A gradient within this multiple of the fit's error counts as being as accurate.
_AS_ACCURATE = 10
# Below this error, one that is less accurate than its float64 fit is not worth a warning.
_HARMLESS = 1e-6
# A tolerance that only rounding's limit ends.
_EVERY_DIGIT = EPS


class Gradients(NamedTuple):
    x: Tensor | None
    y: Tensor | None
    weight: Tensor | None
    alpha: Tensor


class Needs(NamedTuple):
    """Which gradients will be used."""

    x: bool
    y: bool
    weight: bool
    alpha: bool


# From the gradients of the weights and of the intercept to those of the inputs.
PullBack = Callable[[Tensor, Tensor, Needs], Gradients]


class _Solved(NamedTuple):
    """W or Z."""

    values: Tensor
    error: Tensor  # ‖values − the exact ones‖_A, for each target, on the host


def pull_back(result: Result, of_coef: Tensor, of_intercept: Tensor, needs: Needs) -> Gradients:
    """Differentiate the normal equations. With Z = A⁻¹∂W, P = XZ and R = Y − XW:

    ∂Y = w·P,   ∂X = w·(RZᵀ − PWᵀ),   ∂w = Σ R∘P,   ∂alpha = −Σ Z∘W.

    With few rows and a small alpha, R and P are small differences, and Z is large. So W and Z may
    need more digits than the fit did.
    """
    forward = result.objective
    assert forward is not None
    design = forward.design
    inverse = result.preconditioner
    of_intercept = moved(of_intercept, result.coef)
    right_side = moved(of_coef, result.coef) - design.moments.x_mean.outer(of_intercept)
    backward = LeastSquares(design, forward.alphas, right_side)

    coef = _Solved(result.coef, result.report.error * result.norm)
    descent = _descend(backward, inverse, inverse.solve(right_side))
    gradients, error = _gradients(backward, inverse, coef, _solved(descent), of_intercept, needs)
    fit_error = max(float(result.report.error.max()), DEFAULT_TOL[design.dtype])
    if error <= _AS_ACCURATE * fit_error:
        return gradients

    backward.move_to_float64()
    forward = LeastSquares(backward.design, forward.alphas)
    coef = _solved(_descend(forward, inverse, coef.values, _EVERY_DIGIT))
    adjoint = _solved(_descend(backward, inverse, descent.coef, _EVERY_DIGIT))
    gradients, error = _gradients(backward, inverse, coef, adjoint, of_intercept, needs)
    if not error <= max(_AS_ACCURATE * fit_error, _HARMLESS):
        warn_of_accuracy(
            f"The gradient has an estimated error of {error:.1e}, which more steps in float64 "
            "did not mend. Raise alpha, or bring the columns to one scale."
        )
    return gradients


def _descend(
    objective: LeastSquares, inverse: Preconditioner, start: Tensor, tol: float | None = None
) -> Descent:
    descent = Descent(objective, tol)
    descent.advance(start)
    descent.iterate(functools.partial(conjugate_steps, inverse), lambda: inverse)
    return descent


def _solved(descent: Descent) -> _Solved:
    return _Solved(descent.coef, descent.norm.new_tensor(descent.errors) * descent.norm)


def _gradients(
    backward: LeastSquares,
    inverse: Preconditioner,
    coef: _Solved,
    adjoint: _Solved,
    of_intercept: Tensor,
    needs: Needs,
) -> tuple[Gradients, float]:
    """Return the gradients, and their estimated relative error."""
    design = backward.design
    # X multiplies each of `vectors`. ∂X is [R, P, …] times `factors`.
    vectors = [coef.values, adjoint.values]
    factors = [adjoint.values, -coef.values]
    if inverse.rank < design.n_features:
        # Moving X also turns the rows' span. This is the derivative of pinv at constant rank.
        of_coef = LeastSquares(design, backward.alphas, coef.values)
        limit = _descend(of_coef, inverse, inverse.solve(coef.values)).coef
        vectors.append(limit.where(backward.alpha == 0, 0))
        factors.append(backward.evaluate(adjoint.values).gradient)  # the part of ∂W outside it

    through_intercept = of_intercept / design.moments.weight
    if not design.fit_intercept:
        through_intercept = torch.zeros_like(through_intercept)
    x = design.data.x
    of_x = x.new_empty(x.shape) if needs.x else None
    of_y = design.zeros(design.n_local, design.n_targets)
    of_weight = design.zeros(design.n_local)
    squares = design.zeros(len(vectors) * design.n_targets)  # of R, P, …
    right_factor = torch.cat(factors, dim=1).T
    for rows, block, values in design.fitted(torch.cat(vectors, dim=1)):
        fitted, pulled, *of_limit = moved(values, squares).split(design.n_targets, dim=1)
        residual = design.targets(block) - fitted
        pulled = pulled + through_intercept
        left_factor = torch.cat([residual, pulled, *of_limit], dim=1)
        weight = 1 if block.weight is None else block.weight.to(squares)[:, None]
        weighted = weight * left_factor
        squares += (weighted * left_factor).sum(0)
        of_y[rows] = weight * pulled
        of_weight[rows] = (residual * pulled).sum(1)
        if of_x is not None:
            of_x[rows] = weighted @ right_factor

    gradients = Gradients(of_x, of_y, of_weight, -(adjoint.values * coef.values).sum(0))
    sizes = torch.stack([squares.sqrt(), right_factor.norm(dim=1)]).cpu()
    left_sizes, right_sizes = sizes.view(2, len(vectors), -1)
    return gradients, _error(left_sizes, right_sizes, coef.error, adjoint.error, needs)


def _error(
    left_sizes: Tensor, right_sizes: Tensor, of_residual: Tensor, of_pulled: Tensor, needs: Needs
) -> float:
    """Estimate the error from the norms of R, P, … and Z, W, …, and the errors in R and P."""
    errors = [0.0]
    if needs.y or needs.weight:
        errors.append(float(ratio(of_pulled.norm(), left_sizes[1].norm())))
    if needs.x:
        absolute = of_residual * right_sizes[0] + of_pulled * right_sizes[1]
        errors.append(float(ratio(absolute.norm(), (left_sizes * right_sizes).norm())))
    return max(errors)
