"""The accelerated iterative Hessian sketch of Wang, Lee, Mahdavi, Kolar and Srebro."""

import functools
from dataclasses import dataclass

from torch_aihs.problem.problem import Problem
from torch_aihs.solvers.preconditioner import Preconditioner
from torch_aihs.solvers.progress import Progress
from torch_aihs.solvers.sketched import IterativeSolver
from torch_aihs.solvers.steps import Method, conjugate_steps


@dataclass(frozen=True)
class AccIHS(IterativeSolver):
    """Conjugate gradients, preconditioned by one fixed sketch. The arguments are those of `IHS`."""

    _may_diverge = False

    def _method(self, problem: Problem, first: Preconditioner, progress: Progress) -> Method:
        return functools.partial(conjugate_steps, problem, first, progress)
