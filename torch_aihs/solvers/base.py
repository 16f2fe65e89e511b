"""What every solver is, and what it returns."""

import abc
import math
import numbers
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.problem.problem import Problem
from torch_aihs.sketches.base import require_integer
from torch_aihs.solvers.preconditioner import Preconditioner
from torch_aihs.solvers.report import Report

Callback = Callable[[int, Tensor], object]
DEFAULT_TOL = {torch.float32: 1e-5, torch.float64: 1e-12}
DEFAULT_MAX_ITER = 500


class Result(NamedTuple):
    coef: Tensor
    norm: Tensor  # ‖W*‖_A, for each target
    report: Report
    preconditioner: Preconditioner  # one that can be trusted, for the gradient's solve


class Solver(abc.ABC):
    """The type of the solvers, for annotations. To try a new method, write a `Sketch`."""

    @abc.abstractmethod
    def _solve(self, problem: Problem, callback: Callback | None) -> Result: ...


def require_choice(name: str, value: object, *choices: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_non_negative(name: str, value: object) -> None:
    if value is not None and not (isinstance(value, numbers.Real) and 0 <= float(value) < math.inf):
        raise ValueError(f"{name} must be a finite number of at least 0, or None, not {value!r}.")


def check_stopping(tol: float | None, max_iter: int | None) -> None:
    require_non_negative("tol", tol)
    if max_iter is not None:
        require_integer("max_iter", max_iter, 0)
