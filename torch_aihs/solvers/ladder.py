"""Ever stronger preconditioners, each built only when the one before has failed."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.problem.problem import Problem
from torch_aihs.solvers.cholesky import cholesky_start
from torch_aihs.solvers.cost import Plan
from torch_aihs.solvers.dual import dual_start, is_wide
from torch_aihs.solvers.preconditioner import Start
from torch_aihs.solvers.qr import qr_start
from torch_aihs.solvers.rank import eigen_start
from torch_aihs.solvers.selection import hashed_scatter


class Rung(NamedTuple):
    start: Start
    plan: Plan


def climb(problem: Problem, plan: Plan, notes: list[str]) -> Iterator[Rung]:
    """Yield trustworthy preconditioners, from `plan` upward. There is always at least one."""
    exact = Plan("exact", problem.n_rows, False)
    if is_wide(problem):
        notes.append("With fewer rows than features, the problem was solved in the rows' span.")
        yield Rung(dual_start(problem), exact)
        return

    while True:
        start = _factor(problem, plan)
        if start:
            yield Rung(start, plan)
        was_exact = plan.remainder == "exact" and not plan.in_bfloat16
        if (was_exact or not start) and problem.promote():
            notes.append("The preconditioner was too ill-conditioned for float32: used float64.")
            plan = plan._replace(in_bfloat16=False)
        elif was_exact:
            break
        else:
            notes.append(f"The sketch was {'weak' if start else 'singular'}: used all the rows.")
            plan = exact

    def are_null(suspects: Tensor, alpha: float, cutoff: float) -> bool:
        squares = problem.fitted_squares(suspects) + (alpha * suspects * suspects).sum(0)
        return bool(problem.ranks.read(squares.max()) <= cutoff**2)

    if start := eigen_start(problem, problem.exact_scatter(), are_null):
        notes.append("XᵀX was singular or nearly so: used its eigenvectors, checked against X.")
        yield Rung(start, exact)
    notes.append("X was too ill-conditioned for its Gram matrix: used a QR factorisation.")
    yield Rung(qr_start(problem), exact)


def _factor(problem: Problem, plan: Plan) -> Start | None:
    if plan.remainder == "exact":
        scatter = problem.scatter(None, plan.in_bfloat16)
    else:
        scatter = hashed_scatter(problem, plan.sketch_size, plan.in_bfloat16)
    # The first pass moves to float64 by itself when the values are too large or small.
    rounded = plan.in_bfloat16 and problem.working_dtype == torch.float32
    products = torch.bfloat16 if rounded else problem.working_dtype
    return cholesky_start(problem, scatter, products, plan.remainder == "exact")
