"""Ever stronger preconditioners, each built only when the one before has failed."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.factors.base import Preconditioner
from torch_aihs.factors.factor import GramFactor
from torch_aihs.factors.qr import by_qr
from torch_aihs.objectives.least_squares import LeastSquares
from torch_aihs.planning.plan import Plan
from torch_aihs.planning.planner import measuring_plan
from torch_aihs.preconditioners.approximation import Approximation, approximate

IN_ROW_SPACE = "With fewer rows than features, the problem was solved in the rows' span."


class Attempt(NamedTuple):
    """A preconditioner, the plan that it followed, and the right side of its own equations."""

    preconditioner: Preconditioner
    plan: Plan
    right_side: Tensor

    def start(self) -> Tensor:
        return self.preconditioner.solution(self.right_side)


def escalate(
    objective: LeastSquares, plan: Plan, notes: list[str], formed: Approximation | None = None
) -> Iterator[Attempt]:
    """Yield preconditioners that are close to A, from `plan` upward. There is at least one.

    It moves the objective to float64 where it must, and appends the reason for each step up.
    `formed` is the plan's matrix, if a search has formed it.
    """
    if plan.precision == torch.float64:
        objective.move_to_float64()
    if objective.design.is_wide:  # whose factor makes its own moves to stronger ones
        notes.append(IN_ROW_SPACE)
        factor, right_side = formed or approximate(objective.design, plan)
        inverse = factor.inverse(objective.alphas)
        assert inverse is not None
        yield Attempt(inverse, plan._replace(factor="dual"), right_side)
        return

    yield from _cholesky_attempts(objective, plan._replace(factor="Cholesky"), notes, formed)

    design = objective.design
    scatter = design.scatter()
    plan = plan.with_all_rows(design.n_rows)

    def are_null(suspects: Tensor, alpha: float, cutoff: float) -> bool:
        return alpha == 0 and design.read(design.fitted_squares(suspects).max()) <= cutoff**2

    inverse = GramFactor(design, scatter.xx).pseudo_inverse(objective.alphas, are_null)
    if inverse is not None:
        notes.append("XᵀX was singular or nearly so: used its eigenvectors, checked against X.")
        yield Attempt(inverse, plan._replace(factor="eigenvector"), scatter.xy)
    notes.append("X was too ill-conditioned for its Gram matrix: used a QR factorisation.")
    yield Attempt(by_qr(design, objective.alphas), plan._replace(factor="QR"), scatter.xy)


def cheapest_reference(objective: LeastSquares) -> Preconditioner:
    """Return a preconditioner that can measure a method whose own may be poor."""
    plan = measuring_plan(objective.design.workload())
    return next(escalate(objective, plan, notes=[])).preconditioner


def _cholesky_attempts(
    objective: LeastSquares, plan: Plan, notes: list[str], formed: Approximation | None
) -> Iterator[Attempt]:
    """Move towards more rows and more precision, until all the rows have been tried in float64."""
    while True:
        factor, right_side = formed or approximate(objective.design, plan)
        formed = None
        inverse = factor.inverse(objective.alphas)
        if inverse is not None:
            yield Attempt(inverse, plan, right_side)
        used_all_rows = plan.remainder == "exact" and not plan.in_16_bits
        if inverse is None and used_all_rows and objective.design.arithmetic.has_drifting_scatter:
            plan = plan._replace(in_16_bits=True)
            continue
        may_need_digits = used_all_rows or inverse is None
        if may_need_digits and (move := objective.raise_precision()):
            notes.append(
                "The preconditioner was too ill-conditioned for {}: used {}.".format(*move)
            )
            plan = plan._replace(in_16_bits=False)
        elif used_all_rows:
            return
        else:
            fault = "singular" if inverse is None else "weak"
            notes.append(f"The sketch was {fault}: used all the rows.")
            plan = plan.with_all_rows(objective.design.n_rows)
