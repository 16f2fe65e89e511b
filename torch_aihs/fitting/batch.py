"""A batch of least-squares problems: all at once on the direct route, and the rest in turn."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.fitting.options import Options
from torch_aihs.fitting.path import Fit, fit
from torch_aihs.fitting.plans import direct_plan, direct_problems
from torch_aihs.fitting.solution import Solution
from torch_aihs.inputs.data import data_of
from torch_aihs.inputs.errors import naming
from torch_aihs.kernels.modes import isolated
from torch_aihs.kernels.transfer import moved
from torch_aihs.planning.plan import Plan
from torch_aihs.solvers import AoptIHS, direct, direct_adjoint
from torch_aihs.solvers.adjoint import Gradients, Needs, PullBack
from torch_aihs.solvers.report import Report


class Inputs(NamedTuple):
    """The user's own tensors, with the same leading dimensions, and an axis of targets on y."""

    x: Tensor
    y: Tensor
    weight: Tensor | None
    groups: Tensor | None = None

    def map(self, change: Callable[[Tensor], Tensor]) -> "Inputs":
        weight = None if self.weight is None else change(self.weight)
        groups = None if self.groups is None else change(self.groups)
        return Inputs(change(self.x), change(self.y), weight, groups)

    def at(self, place: int) -> "Inputs":
        return self.map(lambda part: part[place])


class _Piece(NamedTuple):
    """The problem, or the problems, that one solve covered."""

    places: int | list[int]
    pull_back: PullBack | None


def fit_inputs(inputs: Inputs, options: Options) -> Fit:
    """Fit one problem, or one for each index of the leading dimensions, on x's device."""
    batch_shape = inputs.x.shape[:-2]
    if not batch_shape:
        return _fit_one(inputs, options, direct_failed=False)
    flat = inputs.map(lambda part: part.detach().flatten(0, len(batch_shape) - 1))
    plan = None
    if inputs.groups is None:  # else each fit must say whether it used them
        plan = direct_plan(flat.x, flat.y, flat.weight, flat.y.shape[-1], options)
    if plan is None:
        solution, parts = _fit_all_in_turn(flat, options)
    else:
        solution, parts = _fit_together(flat, plan, options)
    pull_back = functools.partial(_pull_back, flat, parts)
    return Fit(_unflattened(solution, batch_shape), pull_back=pull_back)


def _fit_one(inputs: Inputs, options: Options, direct_failed: bool) -> Fit:
    with options.ranks.together():
        data = data_of(inputs.x.detach(), inputs.y.detach(), inputs.weight, groups=inputs.groups)
    outcome = fit(data, options, direct_failed=direct_failed)
    solution = outcome.solution
    device = inputs.x.device
    if solution.coef.device == device:
        return outcome
    solution = Solution(solution.coef.to(device), solution.intercept.to(device), solution.report)
    return outcome._replace(solution=solution)


def _fit_in_turn(
    inputs: Inputs, places: Sequence[int], options: Options, direct_failed: bool
) -> tuple[Solution, list[_Piece]]:
    """Fit these problems one by one. The solution's report is that of the worst."""
    solutions = []
    parts = []
    for place in places:
        with naming(f"problem {place} of the batch"):
            outcome = _fit_one(inputs.at(place), options, direct_failed)
        solutions.append(outcome.solution)
        parts.append(_Piece(place, outcome.pull_back))
    coef = torch.stack([solution.coef for solution in solutions])
    intercept = torch.stack([solution.intercept for solution in solutions])
    reports = [solution.report for solution in solutions]
    return Solution(coef, intercept, _worst(reports), reports), parts


def _fit_all_in_turn(inputs: Inputs, options: Options) -> tuple[Solution, list[_Piece]]:
    solution, parts = _fit_in_turn(inputs, range(len(inputs.x)), options, direct_failed=False)
    errors = torch.stack([report.error for report in solution.reports])
    report = dataclasses.replace(solution.report, error=errors)
    if report.alpha_curve is not None:  # each problem chose its own
        alphas = [torch.zeros_like(each.error) + each.alpha for each in solution.reports]
        report = dataclasses.replace(report, alpha=torch.stack(alphas))
    return dataclasses.replace(solution, report=report), parts


def _fit_together(inputs: Inputs, plan: Plan, options: Options) -> tuple[Solution, list[_Piece]]:
    assert isinstance(options.solver, AoptIHS)
    problems = direct_problems(inputs.x, inputs.y, inputs.weight, options)
    with isolated(inputs.x.device):
        solved = direct.Solved(problems, plan, options.solver.tol)
    coef = solved.answers.coef
    intercept = solved.answers.intercept
    easy = list(range(len(solved)))
    parts: list[_Piece] = []
    if solved.hard:
        mended, parts = _fit_in_turn(inputs, solved.hard, options, direct_failed=True)
        coef[solved.hard] = mended.coef
        intercept[solved.hard] = mended.intercept
        solved.replace(mended.reports)
        easy = sorted(set(easy) - set(solved.hard))
        problems = problems.take(easy)
    if easy:
        parts.append(_Piece(easy, functools.partial(direct_adjoint.pull_back, problems)))
    report = dataclasses.replace(_worst(solved.candidates_for_worst()), error=solved.errors)
    return Solution(coef, intercept, report, solved), parts


def _worst(reports: Sequence[Report]) -> Report:
    return max(reports, key=lambda report: (not report.converged, float(report.error.max())))


def _unflattened(solution: Solution, batch_shape: torch.Size) -> Solution:
    report = solution.report
    report = dataclasses.replace(report, error=report.error.unflatten(0, batch_shape))
    if report.alpha_curve is not None:
        alpha = torch.as_tensor(report.alpha).unflatten(0, batch_shape)
        report = dataclasses.replace(report, alpha=alpha)
    coef = solution.coef.unflatten(0, batch_shape)
    intercept = solution.intercept.unflatten(0, batch_shape)
    return Solution(coef, intercept, report, solution.reports)


def _pull_back(
    inputs: Inputs, parts: list[_Piece], of_coef: Tensor, of_intercept: Tensor, needs: Needs
) -> Gradients:
    """Put each piece's gradients in their places in the flattened batch."""
    of_coef = of_coef.flatten(0, -3)
    of_intercept = of_intercept.flatten(0, -2)
    first = parts[0]
    if isinstance(first.places, list):  # the direct part comes last, so it is the only one
        assert first.pull_back is not None
        return first.pull_back(of_coef, of_intercept, needs)

    of_x = _zeros_if(needs.x, inputs.x)
    of_y = _zeros_if(needs.y, inputs.y)
    of_weight = _zeros_if(needs.weight, inputs.weight)
    of_alphas = []
    for places, pull_back in parts:
        assert pull_back is not None
        gradients = pull_back(of_coef[places], of_intercept[places], needs)
        pairs = (of_x, gradients.x), (of_y, gradients.y), (of_weight, gradients.weight)
        for whole, part in pairs:
            if whole is not None and part is not None:
                whole[places] = moved(part, whole)
        of_alphas.append(gradients.alpha.cpu())
    return Gradients(of_x, of_y, of_weight, torch.stack(of_alphas).sum(0))


def _zeros_if(is_needed: bool, like: Tensor | None) -> Tensor | None:
    if like is None or not is_needed:
        return None
    return like.new_zeros(like.shape)
