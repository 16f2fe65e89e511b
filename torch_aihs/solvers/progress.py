"""The record of a solve: its iterates' errors, and the report and warning that they lead to."""

import enum
from typing import Any

import torch
from torch import Tensor

from torch_aihs.problem.objective import Objective
from torch_aihs.solvers.base import DEFAULT_MAX_ITER, DEFAULT_TOL, Callback
from torch_aihs.solvers.report import Report, warn


class Stop(enum.Enum):
    REACHED = "reached its tolerance"
    FLOOR = "reached the limit that rounding sets"
    STALLED = "stopped making progress"
    SLOW = "was slower than predicted"
    EXHAUSTED = "ran out of iterations"
    DIVERGED = "diverged"


_REMEDIES = {
    Stop.FLOOR: "Raise tol, or fit in float64.",
    Stop.STALLED: "Use a larger sketch, or the default solver.",
    Stop.EXHAUSTED: "Raise max_iter or the sketch's size, or use the default solver, AoptIHS().",
    Stop.DIVERGED: "The best iterate was kept. Use a larger sketch, or the default solver.",
}


class Progress:
    def __init__(
        self,
        objective: Objective,
        tol: float | None,
        max_iter: int | None,
        callback: Callback | None = None,
    ) -> None:
        self.objective, self.callback = objective, callback
        self.tol = DEFAULT_TOL[objective.dtype] if tol is None else tol
        self.accepts_floor = tol is None
        self.max_iter = DEFAULT_MAX_ITER if max_iter is None else max_iter
        self.history: list[float] = []
        self.errors: list[float] = []
        self.notes: list[str] = []
        self.coef = objective.zeros(objective.n_features, objective.n_targets)
        self.norm = objective.zeros(objective.n_targets)
        # The targets that still need steps. None means all of them.
        self.unfinished: Tensor | None = None

    @property
    def step(self) -> int:
        return len(self.history) - 1

    @property
    def exhausted(self) -> bool:
        return self.step >= self.max_iter

    def advance(self, coef: Tensor) -> None:
        """Take `coef` as the next iterate. Its error follows, through `rate`."""
        self.coef = coef
        self.history.append(self.history[-1] if self.history else 1.0)
        if self.callback is not None:
            self.callback(self.step, coef)

    def rate(self, errors: list[float]) -> None:
        self.errors, self.history[-1] = errors, max(errors)

    def finish_targets(self, goal: float) -> None:
        unfinished = [target for target, error in enumerate(self.errors) if error > goal]
        if len(unfinished) == len(self.errors):
            self.unfinished = None
        elif self.unfinished is None or len(unfinished) != len(self.unfinished):
            device = self.objective.device
            self.unfinished = torch.tensor(unfinished, dtype=torch.int64, device=device)

    def warn_unless_converged(self, name: str, stop: Stop) -> bool:
        if stop is Stop.REACHED or (stop is Stop.FLOOR and self.accepts_floor):
            return True
        if self.tol > 0 or stop is Stop.DIVERGED:
            message = f"{name} {stop.value} at step {self.step}"
            self.notes.append(f"{message}.")
            warn(
                f"{message}, with an estimated error of {max(self.errors):.1e} against "
                f"tol={self.tol:.1e}. {_REMEDIES[stop]}"
            )
        return False

    def report(self, rank: int, **fields: Any) -> Report:
        objective, alphas = self.objective, self.objective.alphas
        if rank < objective.n_features:
            self.notes.append(
                f"The rank is {rank} of {objective.n_features}: this is the minimum-norm solution."
            )
        return Report(
            iterations=self.step,
            error=torch.tensor(self.errors, dtype=torch.float64, device="cpu"),
            rank=rank,
            alpha=alphas[0] if len(set(alphas)) == 1 else objective.alpha.cpu(),
            history=tuple(self.history),
            n_rows=objective.n_rows,
            notes=tuple(self.notes),
            **fields,
        )
