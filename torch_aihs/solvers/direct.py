"""The direct route: small, wide and batched problems, solved whole by one Cholesky factorisation.

An answer stands only if its measured error meets the tolerance. Every other problem, and all bad
input, is `hard`, and is left to the next route.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch

from torch_aihs.kernels import direct as kernel
from torch_aihs.kernels import native
from torch_aihs.kernels.direct import Answers, Measured
from torch_aihs.kernels.system import Problems, WholeSystem
from torch_aihs.linalg.stopping import Limits, Measurement, Status, decide, tolerance, unfinished
from torch_aihs.planning.budget import budget_of
from torch_aihs.planning.plan import Plan
from torch_aihs.planning.planner import is_tiny
from torch_aihs.preconditioners.escalation import IN_ROW_SPACE
from torch_aihs.solvers.report import Report, minimum_norm_notes

# Refinement aims at this share of the tolerance, and leaves the rest for rounding the answer.
_REFINED_SHARE = 0.1
# Each must gain a digit, and float64 has no more.
_MOST_REFINEMENTS = 16


def chunks_of(problems: Problems, are_copied: bool = True) -> Iterator[slice]:
    """Yield the problems to take at a time, which a CPU's cache must hold if they are copied."""
    count, n, d = problems.x.shape
    budget = budget_of(problems.x.device)
    values = budget.cached_values if are_copied and problems.x.is_cpu else budget.batch_values
    size = values // (n * d + (n + d) * problems.n_targets) + 1
    return (slice(start, start + size) for start in range(0, count, size))


class Solved(Sequence[Report]):
    """The answers, and each problem's report, which is made only when it is asked for.

    Attributes:
        errors: Of shape (problems, targets), on the host.
        hard: The problems whose answers do not hold.
    """

    def __init__(self, problems: Problems, plan: Plan, asked_tol: float | None) -> None:
        tol = tolerance(asked_tol, problems.dtype)
        self.answers = _solve(problems, plan, tol)
        self.errors = self.answers.errors.cpu()
        self._worst = self.errors.numpy().max(1)
        self.hard = unfinished(self._worst.tolist(), tol)
        self._replaced: dict[int, Report] = {}

        _, self._n, self._d = problems.x.shape
        self._plan = plan
        self._alpha = problems.alpha
        self._fit_intercept = problems.fit_intercept
        self._counts = None  # of the rows that have any weight
        if problems.weight is not None:
            self._counts = problems.weight.count_nonzero(1).cpu()

    def __len__(self) -> int:
        return len(self._worst)

    def __getitem__(self, index: Any) -> Any:
        places = range(len(self))[index]
        if isinstance(places, range):
            return [self[place] for place in places]
        return self._replaced.get(places) or self._report(places)

    def replace(self, reports: Sequence[Report]) -> None:
        """Take the reports of the hard problems, once another route has solved them."""
        self._replaced = dict(zip(self.hard, reports, strict=True))
        self.errors[self.hard] = torch.stack([report.error for report in reports])

    def candidates_for_worst(self) -> list[Report]:
        worst = self._worst.copy()
        worst[self.hard] = -1
        return [self[int(worst.argmax())], *self._replaced.values()]

    def _report(self, place: int) -> Report:
        n_rows = self._n if self._counts is None else int(self._counts[place])
        constraints = 1 if self._fit_intercept else 0  # centred rows sum to zero
        rank = self._d if self._alpha else min(n_rows - constraints, self._d)
        notes = minimum_norm_notes(rank, self._d)
        if self._n - constraints < self._d:
            notes.insert(0, IN_ROW_SPACE)
        return Report(
            converged=True,
            iterations=0,
            error=self.errors[place],
            remainder="exact",
            sketch_size=n_rows,
            rank=rank,
            alpha=self._alpha,
            passes=1,
            history=(float(self._worst[place]),),
            n_rows=n_rows,
            notes=tuple(notes),
            route="direct",
            plan=self._plan,
        )


def _solve(problems: Problems, plan: Plan, tol: float) -> Answers:
    count, n, d = problems.x.shape
    is_compiled = native.serves(problems.x.device) and is_tiny(n, d, problems.n_targets)
    solve: Callable[[Problems, Answers], None] = kernel.direct_twin
    if is_compiled:
        solve = kernel.direct
    elif plan.precision == torch.float32:
        solve = functools.partial(_solve_from_float32, tol)

    answers = kernel.empty_answers(problems)
    if count == 1:  # slicing would cost a tiny problem a tenth of its time
        solve(problems, answers)
        return answers
    for chunk in chunks_of(problems, are_copied=not is_compiled):
        solve(problems.take(chunk), answers.take(chunk))
    return answers


def _solve_from_float32(tol: float, problems: Problems, out: Answers) -> None:
    system = WholeSystem(problems)
    solution = _refine_from_float32(system, tol) or kernel.solve_in_float64(system)
    kernel.write_answers(system, solution, out)


def _refine_from_float32(system: WholeSystem, tol: float) -> Measured | None:
    """Refine from a float32 factor. Return None if that gains too little a step."""
    system.factorise(torch.float32)
    limits = Limits(_REFINED_SHARE * tol, _MOST_REFINEMENTS, torch.finfo(torch.float64).eps)
    last = None
    for number, step in enumerate(system.steps()):
        error = step.residual.square().sum(1)
        size = kernel.squared_size(system, step)
        worst = float((error / size).where(error != 0, 0).max().sqrt())
        now = Measurement(number, [worst], floors=[0.0], refined=True)
        status = decide(now, last, limits)
        if status is Status.CONVERGED:
            return Measured(step.coef, error, size)
        if status is not Status.CONTINUE:
            break
        last = now
    return None
