"""The derivative of a least-squares solution: one rule, whichever solver found it."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.problem.problem import Fit, Problem
from torch_aihs.solvers.descend import descend
from torch_aihs.solvers.preconditioner import Preconditioner
from torch_aihs.solvers.progress import Progress, Stop
from torch_aihs.solvers.steps import conjugate_steps, dot


class Gradients(NamedTuple):
    x: Tensor | None
    y: Tensor
    weight: Tensor
    alpha: Tensor


class _Equations:
    """AZ = B, for the problem's A = XᵀX + alpha·I."""

    def __init__(self, problem: Problem, right_side: Tensor) -> None:
        self.normal_product, self.right_side = problem.normal_product, right_side

    def gradient(self, coef: Tensor) -> tuple[Tensor, Fit]:
        gradient = self.right_side - self.normal_product(coef)
        gain = dot(coef, self.right_side + gradient)
        return gradient, Fit(gain, torch.zeros_like(gain))


def _solve(problem: Problem, preconditioner: Preconditioner, right_side: Tensor) -> Tensor:
    progress = Progress(problem, None, None)
    progress.advance(preconditioner.solve(right_side))
    equations = _Equations(problem, right_side)
    method = functools.partial(conjugate_steps, equations, preconditioner, progress)
    stop = descend(problem, method, progress, lambda: preconditioner, judges_itself=True)
    if stop is not Stop.STALLED:  # the forward solve trusted this preconditioner: it is rounding
        progress.warn_unless_converged("The gradient's solve", stop)
    return progress.coef


def pull_back(
    problem: Problem,
    preconditioner: Preconditioner,
    coef: Tensor,
    coef_gradient: Tensor,
    intercept_gradient: Tensor,
    needs_x: bool,
) -> Gradients:
    """Differentiate the normal equations. With Z = A⁻¹∂W, P = XZ and R = Y − XW:

    ∂Y = w·P,   ∂X = w·(RZᵀ − PWᵀ),   ∂w = Σ R∘P,   ∂alpha = −Σ Z∘W.
    """
    moments, data, k = problem.moments, problem.source.data, problem.n_targets
    right_side = coef_gradient - moments.x_mean.outer(intercept_gradient)
    adjoint = _solve(problem, preconditioner, right_side)
    vectors, outside = [coef, adjoint], None
    if preconditioner.in_row_space or preconditioner.rank < problem.n_features:
        # Moving X also turns the rows' span. Outside it A⁻¹ is 1/alpha; where alpha is zero,
        # R/alpha has the limit X·A⁺W, which is the derivative of pinv at constant rank.
        outside = right_side - problem.normal_product(adjoint)
        by_alpha = (problem.alpha > 0) & preconditioner.in_row_space
        vectors[1] = adjoint + (outside / problem.alpha).where(by_alpha, 0)
        vectors.append(_solve(problem, preconditioner, coef).where(~by_alpha, 0))

    y_rest = problem.centring.split(problem.centring.rest)[1]
    through_intercept = intercept_gradient / moments.weight * problem.fit_intercept
    x_gradient = data.x.new_empty(data.x.shape) if needs_x else None
    y_gradient, weight_gradient = problem.zeros(problem.n_local, k), problem.zeros(problem.n_local)
    factors = torch.cat([vectors[1], -coef] + ([] if outside is None else [outside]), dim=1).T
    for rows, block, values in problem.fitted(torch.cat(vectors, dim=1)):
        fitted, pulled, *limit = values.to(coef).split(k, dim=1)
        residual, pulled = block.centred_y().to(coef) - y_rest - fitted, pulled + through_intercept
        weight = 1 if block.weight is None else block.weight.to(coef)[:, None]
        y_gradient[rows], weight_gradient[rows] = weight * pulled, (residual * pulled).sum(1)
        if x_gradient is not None:
            x_gradient[rows] = (weight * torch.cat([residual, pulled, *limit], dim=1)) @ factors
    return Gradients(x_gradient, y_gradient, weight_gradient, -dot(adjoint, coef))
