"""What the methods with a sketch of the user's choice share."""

import abc
import functools
from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor

from torch_aihs.factors.factor import GramFactor
from torch_aihs.inputs.options import require_choice
from torch_aihs.linalg.stopping import tolerance
from torch_aihs.objectives.least_squares import LeastSquares
from torch_aihs.preconditioners.escalation import cheapest_reference
from torch_aihs.preconditioners.sketched import Sketched
from torch_aihs.rows.dense import Rows
from torch_aihs.sketches import SRHT
from torch_aihs.sketches.base import Sketch, require_sketch
from torch_aihs.sketches.selection import selected_scatter
from torch_aihs.solvers.base import PublishedSolver, Result, result_of
from torch_aihs.solvers.descent import Callback, Descent, Method, conjugate_steps
from torch_aihs.solvers.iterative import IterativeSolver, System

_DEFAULT_SKETCH = SRHT(1000, seed=0)


def run(descent: Descent, method: Method) -> None:
    """The reference is built once the method claims to be done, so its steps are timed alone."""
    reference = functools.cache(lambda: cheapest_reference(descent.objective))
    descent.iterate(method, reference, measure_first=False)


@dataclass(frozen=True)
class OneStepSolver(PublishedSolver):
    """An approximation by design, so it reports its error and does not warn."""

    sketch: Sketch = _DEFAULT_SKETCH

    def __post_init__(self) -> None:
        require_sketch(self.sketch)

    @abc.abstractmethod
    def _estimate(self, system: System, drawn: Sketched) -> Tensor: ...

    def _solve(self, objective: LeastSquares, callback: Callback | None) -> Result:
        # Named outright, so that reaching rounding's limit does not count as converging.
        tol = tolerance(None, objective.design.dtype)
        descent = Descent(objective, tol, max_iter=1, callback=callback)
        descent.advance(descent.coef)
        system = System(descent)
        drawn = system.sketched(self.sketch)
        descent.advance(self._estimate(system, drawn))
        # No step is left, so this only measures.
        run(descent, functools.partial(conjugate_steps, drawn.factor))
        return result_of(descent, drawn.size)


@dataclass(frozen=True)
class SketchedIteration(IterativeSolver):
    """An iteration that a sketch preconditions."""

    sketch: Sketch = _DEFAULT_SKETCH
    tol: float | None = None
    max_iter: int | None = None
    start: Literal["zero", "sketch", "a-optimal"] = "zero"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_sketch(self.sketch)
        require_choice("start", self.start, "zero", "sketch", "a-optimal")

    def set_up(self, system: System) -> tuple[Tensor, Any]:
        drawn = system.sketched(self.sketch)
        if self.start == "sketch":
            return drawn.solution(), drawn
        if self.start == "a-optimal":
            return _a_optimal_estimate(system._objective, drawn.size), drawn
        return system.zeros(), drawn


def _a_optimal_estimate(objective: LeastSquares, size: int) -> Tensor:
    design = objective.design
    selected = selected_scatter(design, Rows(design).norms(), size)
    return (
        GramFactor(design, selected.xx, has_all_rows=False)
        .any_inverse(objective.alphas)
        .solve(selected.xy)
    )
