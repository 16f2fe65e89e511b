"""The three iterations that the solvers are made of. Each yields its iterates for ever."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from torch import Tensor

from torch_aihs.problem.problem import Fit, Problem
from torch_aihs.solvers.preconditioner import Preconditioner
from torch_aihs.solvers.progress import Progress


class Iterate(NamedTuple):
    coef: Tensor
    gradient: Tensor
    direction: Tensor  # M⁻¹ · gradient
    fit: Fit


# Starts an iteration at the given coefficients. Its first gradient comes from the rows.
Method = Callable[[Tensor], Iterator[Iterate]]


class System(Protocol):
    def gradient(self, coef: Tensor) -> tuple[Tensor, Fit]: ...

    def normal_product(self, direction: Tensor, targets: Tensor | None = None) -> Tensor: ...


def dot(left: Tensor, right: Tensor) -> Tensor:
    """One inner product for each target."""
    return (left * right).sum(0)


def ratio(above: Tensor, below: Tensor) -> Tensor:
    """above / below, or zero for a target that has nothing left to gain."""
    return (above / below).where(below > 0, 0)


def steepest_steps(
    problem: Problem, preconditioner: Preconditioner, coef: Tensor
) -> Iterator[Iterate]:
    """The loop of Algorithm 3."""
    while True:
        gradient, fit = problem.gradient(coef)  # v = Xᵀ(y − Xβ)
        direction = preconditioner.solve(gradient)  # u = M⁻¹v
        yield Iterate(coef, gradient, direction, fit)
        curvature = problem.curvature(direction)  # pᵀp, where p = Xu
        coef = coef + ratio(dot(gradient, direction), curvature) * direction  # α = vᵀu / pᵀp


def unit_steps(
    problem: Problem, preconditioners: Iterator[Preconditioner], coef: Tensor
) -> Iterator[Iterate]:
    """The loop of Algorithm 1."""
    for preconditioner in preconditioners:
        gradient, fit = problem.gradient(coef)  # v = Xᵀ(y − Xβ)
        direction = preconditioner.solve(gradient)  # Δβ = Mₜ⁻¹v
        yield Iterate(coef, gradient, direction, fit)
        coef = coef + direction


def conjugate_steps(
    system: System, preconditioner: Preconditioner, progress: Progress, coef: Tensor
) -> Iterator[Iterate]:
    """Exact line searches along conjugate directions, at one pass a step."""
    gradient, fit = system.gradient(coef)
    search = direction = preconditioner.solve(gradient)
    descent = dot(gradient, direction)
    while True:
        yield Iterate(coef, gradient, direction, fit)
        if progress.unfinished is not None:
            search = search * descent.new_zeros(len(descent)).index_fill_(0, progress.unfinished, 1)
        product = system.normal_product(search, progress.unfinished)  # Ap
        step = ratio(descent, dot(search, product))  # α = vᵀu / pᵀAp
        coef, gradient = coef + step * search, gradient - step * product
        fit = fit._replace(gain=fit.gain + step * descent)
        direction = preconditioner.solve(gradient)  # u = M⁻¹v
        previous, descent = descent, dot(gradient, direction)
        search = direction + ratio(descent, previous) * search
