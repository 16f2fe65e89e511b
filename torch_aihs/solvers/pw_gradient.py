"""Wang and Xu's pwGradient."""

import functools
import itertools
from dataclasses import dataclass

from torch_aihs.problem.problem import Problem
from torch_aihs.solvers.preconditioner import Preconditioner
from torch_aihs.solvers.progress import Progress
from torch_aihs.solvers.sketched import IterativeSolver
from torch_aihs.solvers.steps import Method, unit_steps


@dataclass(frozen=True)
class PwGradient(IterativeSolver):
    """Unit steps with one fixed sketch. The arguments are those of `IHS`.

    It diverges once M⁻¹XᵀX has an eigenvalue above 2, which a sketch of under about 12d rows gives.
    """

    def _method(self, problem: Problem, first: Preconditioner, progress: Progress) -> Method:
        return functools.partial(unit_steps, problem, itertools.repeat(first))
