"""The rule of `adjoint.py`, for a batch on the direct route.

The factors are made again, so the forward pass need keep nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.kernels import native
from torch_aihs.kernels.system import Problems, WholeSystem
from torch_aihs.solvers.adjoint import Gradients, Needs
from torch_aihs.solvers.direct import chunks_of


class _Terms(NamedTuple):
    """The rule's matrices. Only the product RZᵀ matters, so R and Z may trade a factor."""

    coef: Tensor  # W
    residual: Tensor  # R, or R / `scale`
    adjoint: Tensor  # Z, or Z · `scale`
    pulled: Tensor  # P = XZ
    of_alpha: Tensor
    scale: float


def pull_back(problems: Problems, of_coef: Tensor, of_intercept: Tensor, needs: Needs) -> Gradients:
    x = problems.x
    count, n, _ = x.shape
    k = problems.n_targets
    gradients = Gradients(
        x=native.empty(x.shape, x.dtype, x.device) if needs.x else None,
        y=x.new_empty((count, n, k), dtype=torch.float64),
        weight=x.new_zeros((count, n), dtype=torch.float64),
        alpha=x.new_empty((count, k), dtype=torch.float64),
    )
    for chunk in chunks_of(problems):
        system = WholeSystem(problems.take(chunk))
        parts = _gradients(system, of_coef[chunk].double(), of_intercept[chunk].double(), needs)
        for whole, part in zip(gradients, parts, strict=True):
            if whole is not None and part is not None:
                whole[chunk] = part
    return gradients._replace(alpha=gradients.alpha.sum(0))


def pull_back_one(
    problems: Problems, of_coef: Tensor, of_intercept: Tensor, needs: Needs
) -> Gradients:
    """Pull back through a batch of one, whose answer has no batch dimension."""
    gradients = pull_back(problems, of_coef[None], of_intercept[None], needs)
    of_x, of_y, of_weight = (None if part is None else part[0] for part in gradients[:-1])
    return Gradients(of_x, of_y, of_weight, gradients.alpha)


def _gradients(
    system: WholeSystem, of_coef: Tensor, of_intercept: Tensor, needs: Needs
) -> Gradients:
    system.factorise()
    right_side = of_coef - system.x_mean.mT * of_intercept[:, None]
    terms = _primal(system, right_side) if system.dual is None else _dual(system, right_side)

    through_intercept = of_intercept[:, None] / system.total
    if not system.fit_intercept:
        through_intercept = torch.zeros_like(through_intercept)
    root = system.root
    of_y = root * (terms.pulled + root * through_intercept)

    of_x = None
    if needs.x:
        left = torch.cat([root * terms.residual, -of_y], dim=2)
        of_x = left @ torch.cat([terms.adjoint.mT, terms.coef.mT], dim=1)
    of_weight = None
    if needs.weight and terms.scale > 0:  # else every row is fitted exactly, whatever its weight
        # From the unweighted rows, since one of weight zero has a gradient too.
        pulled = system.raw_x @ terms.adjoint / terms.scale + through_intercept
        residual = system.raw_y - system.raw_x @ terms.coef
        # In the dual form those two cancel, so the other rows take them from the terms.
        pulled = (terms.pulled / root + through_intercept).where(root > 0, pulled)
        residual = (terms.scale * terms.residual / root).where(root > 0, residual)
        of_weight = (residual * pulled).sum(2)
    return Gradients(of_x, of_y, of_weight, terms.of_alpha)


def _primal(system: WholeSystem, right_side: Tensor) -> _Terms:
    coef = _solve(system, system.transposed(system.y))
    adjoint = _solve(system, right_side)
    return _Terms(
        coef=coef,
        residual=system.y - system.x @ coef,
        adjoint=adjoint,
        pulled=system.x @ adjoint,
        of_alpha=-(adjoint * coef).sum(1),
        scale=1.0,
    )


def _dual(system: WholeSystem, right_side: Tensor) -> _Terms:
    """Differentiate the dual form. C and alpha·Z stand in for R and Z, so alpha may be zero."""
    dual = _solve(system, system.y)
    pulled = _solve(system, system.x @ right_side)
    return _Terms(
        coef=system.transposed(dual),
        residual=dual,
        adjoint=right_side - system.transposed(pulled),
        pulled=pulled,
        of_alpha=-(pulled * dual).sum(1),
        scale=system.alpha,
    )


def _solve(system: WholeSystem, values: Tensor) -> Tensor:
    """Solve, with a step of refinement for a float64 answer, as in the forward pass."""
    solution = system.solve(values)
    if system.dtype != torch.float64:
        return solution
    if system.dual is None:
        image = system.transposed(system.x @ solution)
    else:
        image = system.x @ system.transposed(solution)
    return solution + system.solve(values - image - system.alpha * solution)
