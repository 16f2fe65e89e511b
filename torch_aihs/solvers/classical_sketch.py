"""Sketch, then solve."""

from dataclasses import dataclass

from torch import Tensor

from torch_aihs.problem.problem import Problem
from torch_aihs.solvers.preconditioner import Start
from torch_aihs.solvers.sketched import OneStepSolver


@dataclass(frozen=True)
class ClassicalSketch(OneStepSolver):
    """β = (XᵀSᵀSX)⁻¹XᵀSᵀSy. With `AOptimal(m)` this is Algorithm 2."""

    def _estimate(self, problem: Problem, sketched: Start) -> Tensor:
        return sketched.coef
