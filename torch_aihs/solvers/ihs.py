"""Pilanci and Wainwright's iterative Hessian sketch."""

import functools
import itertools
from dataclasses import dataclass

from torch_aihs.problem.problem import Problem
from torch_aihs.solvers.preconditioner import Preconditioner
from torch_aihs.solvers.progress import Progress
from torch_aihs.solvers.sketched import IterativeSolver, draw_sketch
from torch_aihs.solvers.steps import Method, unit_steps


@dataclass(frozen=True)
class IHS(IterativeSolver):
    """Algorithm 1: unit steps, with a fresh sketch for each.

    Args:
        sketch: Any `Sketch`.
        tol: As for `AoptIHS`.
        max_iter: As for `AoptIHS`.
        start: "zero", or "a-optimal" for the estimate of Algorithm 2 from as many rows as the
            sketch has.
    """

    def _method(self, problem: Problem, first: Preconditioner, progress: Progress) -> Method:
        fresh = (draw_sketch(problem, self.sketch, draw)[0] for draw in itertools.count(1))
        preconditioners = itertools.chain([first], (start.preconditioner for start in fresh))
        return functools.partial(unit_steps, problem, preconditioners)
