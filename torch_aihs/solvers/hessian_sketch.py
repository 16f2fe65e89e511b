"""Sketch the Hessian alone."""

from dataclasses import dataclass

from torch import Tensor

from torch_aihs.problem.problem import Problem
from torch_aihs.solvers.preconditioner import Start
from torch_aihs.solvers.sketched import OneStepSolver


@dataclass(frozen=True)
class HessianSketch(OneStepSolver):
    """β = (XᵀSᵀSX)⁻¹Xᵀy."""

    def _estimate(self, problem: Problem, sketched: Start) -> Tensor:
        xy, _ = problem.gradient(problem.zeros(problem.n_features, problem.n_targets))
        return sketched.preconditioner.solve(xy)
