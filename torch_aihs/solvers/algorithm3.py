"""The A-optimal iterative Hessian sketch, as printed.

Algorithm 3 of Zhang, Zhang and Yin, "Adaptive iterative Hessian sketch via A-optimal subsampling"
(arXiv:1902.07627).
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from torch_aihs.factors.base import Preconditioner
from torch_aihs.factors.factor import GramFactor
from torch_aihs.inputs.options import require_choice, require_integer, require_non_negative
from torch_aihs.linalg.cg import Iterate, by_column, ratio
from torch_aihs.objectives.least_squares import LeastSquares, QuadraticAt
from torch_aihs.rows.dense import Rows
from torch_aihs.sketches.selection import selected_scatter
from torch_aihs.solvers.base import (
    PublishedSolver,
    Result,
    check_stopping,
    result_of,
    warn_unless_converged,
)
from torch_aihs.solvers.descent import Callback, Descent, conjugate_steps
from torch_aihs.solvers.sketched import run

PAPER_RIDGE = 0.1
PAPER_SKETCH_SIZE = 1000


def set_up(
    objective: LeastSquares, norms: Tensor, size: int, ridge: Tensor
) -> tuple[Tensor, Preconditioner]:
    """Return β₀ and M. `ridge` is λ, or one λ for each feature."""
    design = objective.design
    alphas = objective.alphas
    selected = selected_scatter(design, norms, size)  # δ: the m rows of largest norm

    def inverse() -> Preconditioner:
        return GramFactor(design, selected.xx, has_all_rows=False).any_inverse(alphas)

    start = inverse().solve(selected.xy)  # β₀, by Algorithm 2
    selected.xx.diagonal().add_(ridge)  # M = (n/m)·Σ δᵢxᵢxᵢᵀ + λI
    return start, inverse()


def steepest_steps(
    preconditioner: Preconditioner, descent: Descent, at: QuadraticAt
) -> Iterator[Iterate]:
    """Yield the iterates of the paper's loop."""
    objective = descent.objective
    while True:
        direction = preconditioner.solve(at.gradient)  # u = M⁻¹v, where v = Xᵀ(y − Xβ)
        slope = by_column(at.gradient, direction)  # vᵀu
        yield Iterate(at.coef, at.gain, slope)
        step = ratio(slope, objective.curvature(direction))  # α = vᵀu / pᵀp, where p = Xu
        at = objective.evaluate(at.coef + step * direction)  # β ← β + αu


STEPS = {"conjugate": conjugate_steps, "steepest": steepest_steps}


@dataclass(frozen=True)
class Algorithm3(PublishedSolver):
    """`AoptIHS.paper()` returns this. Its options mean what those of `AoptIHS` do."""

    sketch_size: int | None = PAPER_SKETCH_SIZE
    ridge: float | None = PAPER_RIDGE
    directions: Literal["conjugate", "steepest"] = "steepest"
    tol: float | None = None
    max_iter: int | None = None

    def __post_init__(self) -> None:
        check_steps(self.sketch_size, self.ridge, self.directions)
        check_stopping(self.tol, self.max_iter)

    def _solve(self, objective: LeastSquares, callback: Callback | None) -> Result:
        design = objective.design
        size = self.sketch_size or PAPER_SKETCH_SIZE
        ridge = (self.ridge or 0) * design.moments.x_squares.sum()  # λ = ridge · Σ‖xᵢ‖²
        start, preconditioner = set_up(objective, Rows(design).norms(), size, ridge)

        descent = Descent(objective, self.tol, self.max_iter, callback)
        descent.advance(start)
        run(descent, functools.partial(STEPS[self.directions], preconditioner))
        warn_unless_converged(descent, "Algorithm 3")
        return result_of(descent, min(size, design.n_rows), "ridge")


def check_steps(sketch_size: int | None, ridge: float | None, directions: str) -> None:
    require_choice("directions", directions, *STEPS)
    require_non_negative("ridge", ridge)
    if sketch_size is not None:
        require_integer("sketch_size", sketch_size, 1)
