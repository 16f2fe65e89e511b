"""What `lstsq` does with checked arguments: one problem or a batch, joined to autograd's graph."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_aihs import fitting
from torch_aihs.fitting import Solution
from torch_aihs.kernels.system import Problems
from torch_aihs.linalg.descent import Callback
from torch_aihs.rows.checks import check_data
from torch_aihs.rows.ranks import Ranks
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.solvers import adjoint, direct
from torch_aihs.solvers.report import Report

_Pull = Callable[[Tensor, Tensor, adjoint.Needs], adjoint.Gradients]


class Inputs(NamedTuple):
    """The user's own tensors, with an axis of targets on y."""

    x: Tensor
    y: Tensor
    weight: Tensor | None
    groups: Tensor | None

    def map(self, change: Callable[[Tensor], Tensor]) -> "Inputs":
        x, y, *rest = self
        weight, groups = (None if part is None else change(part) for part in rest)
        return Inputs(change(x), change(y), weight, groups)

    def unbind(self) -> list["Inputs"]:
        parts: list[Any] = [[None] * len(self.x) if it is None else it.unbind() for it in self]
        return [Inputs(*problem) for problem in zip(*parts, strict=True)]


class Request(NamedTuple):
    """What every problem of a call shares."""

    settings: fitting.Settings
    fit_intercept: bool
    dtype: torch.dtype
    ranks: Ranks
    progress: bool
    callback: Callback | None
    alpha: Tensor | None  # where it may need a gradient
    tracked: bool

    def solve_one(self, inputs: Inputs) -> Solution:
        found = self._directly(alone := inputs.map(lambda part: part[None]))
        if found is None:
            return self._carefully(inputs)
        coef, intercept = self._attached_direct(alone, found[0], *found[1].answers[:2])
        return Solution(coef[0], intercept[0], found[1][0])

    def solve_batch(self, inputs: Inputs) -> Solution:
        """With one leading axis. Only the problems that prove hard are solved in turn."""
        if (found := self._directly(inputs)) is None:
            coef, intercept, reports = self._in_turn(inputs, range(len(inputs.x)))
            return Solution(coef, intercept, _joined(reports), reports)
        problems, solved = found
        coef, intercept, _ = solved.answers
        if not solved.hard:
            coef, intercept = self._attached_direct(inputs, problems, coef, intercept)
        else:
            easy = sorted(set(range(len(solved))) - set(solved.hard))
            kept = inputs.map(lambda part: part[easy]), problems.take(easy)
            first = self._attached_direct(*kept, coef[easy], intercept[easy])
            *second, reports = self._in_turn(inputs.map(lambda it: it[solved.hard]), solved.hard)
            order = torch.tensor(easy + solved.hard, device="cpu").argsort()
            coef, intercept = (torch.cat(pair)[order] for pair in zip(first, second, strict=True))
            solved.replace(reports)
        report = dataclasses.replace(_worst(solved.candidates()), error=solved.errors)
        return Solution(coef, intercept, report, solved)

    def _directly(self, inputs: Inputs) -> tuple[Problems, direct.Solved] | None:
        """None if it solves no problem."""
        if self.callback is not None or inputs.groups is not None:
            return None
        with fitting.isolated(inputs.x.device):
            options = self.settings, self.fit_intercept, self.dtype, self.ranks
            if (problems := fitting.direct_problems(inputs[:3], *options)) is None:
                return None
            solved = direct.Solved(problems)
        return None if len(solved.hard) == len(solved) else (problems, solved)

    def _in_turn(
        self, inputs: Inputs, places: Sequence[int]
    ) -> tuple[Tensor, Tensor, list[Report]]:
        found = []
        for place, problem in zip(places, inputs.unbind(), strict=True):
            with fitting.naming(f"problem {place} of the batch"):
                found.append(self._carefully(problem))
        coef = torch.stack([it.coef for it in found])
        return coef, torch.stack([it.intercept for it in found]), [it.report for it in found]

    def _carefully(self, inputs: Inputs) -> Solution:
        (x, y, weight, groups), settings, ranks = inputs, self.settings, self.ranks
        with fitting.isolated(x.device):
            with ranks.together():
                data = check_data(x, y, weight, groups=groups)
            data, notes = fitting.grouped(data, settings, ranks)
            design = StoredDesign(data, self.dtype, self.fit_intercept, None, ranks, self.progress)
            choice = fitting.choose(design, settings)
            result = fitting.solve(choice, settings.solver, notes, self.callback)
            answer = fitting.rounded(design, result, self.dtype)
        coef, intercept = answer.coef.to(x.device), answer.intercept.to(x.device)
        pull = functools.partial(adjoint.pull_back, result)
        return Solution(*self._attached(inputs, coef, intercept, pull), answer.report)

    def _attached_direct(
        self, inputs: Inputs, problems: Problems, coef: Tensor, intercept: Tensor
    ) -> tuple[Tensor, Tensor]:
        return self._attached(
            inputs, coef, intercept, functools.partial(direct.pull_back, problems)
        )

    def _attached(
        self, inputs: Inputs, coef: Tensor, intercept: Tensor, pull: _Pull
    ) -> tuple[Tensor, Tensor]:
        if not self.tracked:
            return coef, intercept
        return _Implicit.apply(*inputs[:3], self.alpha, (coef, intercept), pull)


def _worst(reports: list[Report]) -> Report:
    return max(reports, key=lambda report: (not report.converged, float(report.error.max())))


def _joined(reports: list[Report]) -> Report:
    """The worst, with every problem's error, and its alpha where that was chosen."""
    joined = dataclasses.replace(_worst(reports), error=torch.stack([it.error for it in reports]))
    if joined.alpha_curve is None:
        return joined
    return dataclasses.replace(
        joined, alpha=torch.stack([it.error * 0 + it.alpha for it in reports])
    )


class _Implicit(torch.autograd.Function):
    """Attaches a finished solution to the graph. It never keeps the steps that led there."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        y: Tensor,
        weight: Tensor | None,
        alpha: Tensor | None,
        answer: tuple[Tensor, Tensor],
        pull: _Pull,
    ) -> tuple[Tensor, Tensor]:
        inputs, ctx.pull, ctx.device = (x, y, weight, alpha), pull, x.device
        ctx.layouts = [
            None if part is None else (part.shape, part.device, part.dtype) for part in inputs
        ]
        # Saved only so that autograd notices if they are changed before the backward pass.
        ctx.save_for_backward(*(p for p in inputs if p is not None and not p.is_inference()))
        return answer[0].clone(), answer[1].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        _ = ctx.saved_tensors
        with fitting.isolated(ctx.device):
            gradients = ctx.pull(*incoming, adjoint.Needs(*ctx.needs_input_grad[:4]))
        outputs: list[Tensor | None] = [None] * 6
        for index, gradient in enumerate(gradients):
            if gradient is not None and ctx.needs_input_grad[index]:
                shape, device, dtype = ctx.layouts[index]
                gradient = gradient.sum() if shape.numel() == 1 else gradient
                outputs[index] = gradient.reshape(shape).to(dtype).to(device)
        return tuple(outputs)
