"""The path of one problem, from checked rows to a solution and its report."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torch import Tensor

from torch_aihs.display.messages import warn_at_caller
from torch_aihs.evaluation.splits import Listed
from torch_aihs.fitting import blanks
from torch_aihs.fitting.held_out import HeldOut
from torch_aihs.fitting.options import Chooser, Loss, Options
from torch_aihs.fitting.plans import direct_problems, plans_for
from torch_aihs.fitting.problem import Problem, logistic_fit, working_device
from torch_aihs.fitting.rounding import rounded
from torch_aihs.fitting.solution import Solution
from torch_aihs.fitting.spectral import solve_spectrally
from torch_aihs.inputs.data import Data
from torch_aihs.inputs.errors import naming
from torch_aihs.inputs.targets import check_probabilities
from torch_aihs.kernels.modes import isolated
from torch_aihs.objectives.least_squares import LeastSquares
from torch_aihs.planning.plan import Plan
from torch_aihs.planning.retries import within_memory
from torch_aihs.rows.design import Design
from torch_aihs.rows.parts import scoring_design
from torch_aihs.rows.source import uploaded
from torch_aihs.rows.statistics import Statistics, StreamedDesign
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.solvers import AoptIHS, adjoint, direct, direct_adjoint
from torch_aihs.solvers.adjoint import PullBack
from torch_aihs.solvers.aopt_ihs import solve_with_plan
from torch_aihs.solvers.base import Result, solve_as_published, warn_of_unused
from torch_aihs.solvers.streamed import solve_streamed
from torch_aihs.tuning.bands import Bands
from torch_aihs.tuning.choice import Choice
from torch_aihs.tuning.path import choose_logistic_alpha
from torch_aihs.tuning.ridge import choose_alpha
from torch_aihs.tuning.search import AlphaSearch


class Start(NamedTuple):
    """Where a logistic fit begins."""

    coef: Tensor
    intercept: Tensor


class Fit(NamedTuple):
    solution: Solution  # on the device of the float64 algebra
    held_out: HeldOut | None = None  # where the options have `keeps_held_out`
    pull_back: PullBack | None = None  # where they are `differentiable`


def fit(
    rows: Data | Statistics,
    options: Options,
    start: Start | None = None,
    *,
    direct_failed: bool = False,
) -> Fit:
    """Prepare the rows, plan, choose alpha, solve, and report.

    Args:
        direct_failed: Whether these rows have already tried the direct route, in a batch.
    """
    try:
        return _fit(rows, options, start, direct_failed)
    except ValueError:
        # The rows are searched for the cause only now, which spares most fits a pass.
        blank = None if options.loss is not Loss.SQUARED else blanks.among(rows, options)
        if blank is None:
            raise
    assert isinstance(rows, Data)
    outcome = _fit(*blanks.as_zeros(rows, options, blank), start, direct_failed=False)
    return outcome._replace(solution=blanks.marked(outcome.solution, blank))


def _fit(
    rows: Data | Statistics, options: Options, start: Start | None, direct_failed: bool
) -> Fit:
    device = working_device(rows, options)

    def attempt() -> tuple[Problem, Fit, Choice | None]:
        with isolated(device):
            problem = _prepare(rows, options, start)
            return problem, *_follow_plans(problem, direct_failed)

    if isinstance(rows, Data):
        shape = len(rows.x), rows.x.shape[1], rows.n_targets
        problem, outcome, choice = within_memory(attempt, device, shape, options.ranks.size == 1)
    else:
        problem, outcome, choice = attempt()
    if not options.keeps_held_out:
        return outcome
    alpha: float | Tensor | Chooser = outcome.solution.report.alpha
    if choice is not None and choice.bands is not None:
        alpha = functools.partial(_same_bands, choice.alphas, choice.bands)
    of_search = None if choice is None else choice.held_out
    return outcome._replace(held_out=HeldOut(problem.splitter, options, alpha, of_search, refit))


def _same_bands(alphas: list[float], bands: Bands, design: StoredDesign, plan: Plan) -> Choice:
    return Choice(design, plan._replace(solver="spectral"), alphas, bands=bands)


def fit_each_alpha(rows: Data, options: Options, alphas: Iterable[float]) -> Iterator[Solution]:
    """Yield a logistic fit at each alpha in turn, each starting from the one before."""
    device = working_device(rows, options)
    with isolated(device):
        problem = _prepare(rows, options, None)
        logistic = problem.logistic
    for alpha in alphas:
        choice = Choice(logistic.design, logistic.plan, [alpha] * rows.n_targets)
        with isolated(device):
            outcome = _solve(problem, choice)
        yield _reported(outcome, choice, notes=[]).solution


def refit(rows: Data, options: Options) -> Solution:
    return fit(rows, options).solution


def _prepare(rows: Data | Statistics, options: Options, start: Start | None) -> Problem:
    if isinstance(rows, Statistics):
        return Problem(rows, options)
    if options.loss is not Loss.SQUARED:
        reason = "a logistic fit uses only tol, max_iter and sketch_size."
        warn_of_unused(options.solver, ["remainder", "ridge", "directions", "seed"], reason)
        rows = _checked_probabilities(rows, options)
        # The search's fits share this one copy.
        rows = rows._replace(x=uploaded(rows.x, working_device(rows, options)))
    if options.ranks.any(rows.groups is not None) and not _uses_groups(options):
        warn_at_caller(
            "groups had no effect: it serves only to choose alpha, where neither validation "
            "nor listed splits say which rows to score."
        )
    problem = Problem(rows, options)
    if start is not None:
        problem.logistic.start_from(start.coef, start.intercept)
    return problem


def _uses_groups(options: Options) -> bool:
    """True if the rows' groups bear on the fit. A caller's own search is taken to use them."""
    alpha = options.alpha
    if options.keeps_held_out or callable(alpha):
        return True
    is_searched = isinstance(alpha, AlphaSearch) and not isinstance(alpha.folds, Listed)
    return is_searched and options.validation is None


def _follow_plans(problem: Problem, direct_failed: bool) -> tuple[Fit, Choice | None]:
    """Return the fit by the first plan that succeeds, and how its alpha was chosen."""
    notes: list[str] = []
    for plan in plans_for(problem, direct_failed):
        if plan.solver == "direct":
            outcome = _solve_directly(problem, plan)
            if outcome is not None:
                return outcome, None
            continue
        choice = _choose_alpha(problem, plan)
        if choice is not None:
            notes += _notes_of_groups(problem)
            outcome = _reported(_solve(problem, choice), choice, notes)
            return _with_each_alpha(outcome, problem.options), choice
        notes.append("The quick search could not choose alpha: used an exact decomposition.")
    raise AssertionError("The last plan cannot fail.")


def _notes_of_groups(problem: Problem) -> tuple[str, ...]:
    """Say which groups were found, if the search chose its own rows to hold out."""
    search = problem.options.alpha
    if not isinstance(search, AlphaSearch) or search.lists_splits:
        return ()
    if not isinstance(problem.rows, Data) or problem.options.validation is not None:
        return ()
    return problem.splitter.grouping.notes


def _checked_probabilities(data: Data, options: Options) -> Data:
    with options.ranks.together():
        return check_probabilities(data, options.loss is Loss.SOFTMAX)


def _choose_alpha(problem: Problem, plan: Plan) -> Choice | None:
    """Run the plan's search, if it has one. Return None if that cannot choose."""
    alpha = problem.options.alpha
    is_logistic = plan.route == "newton"
    design = problem.logistic.design if is_logistic else problem.design
    if isinstance(alpha, list):
        return Choice(design, plan, alpha)
    if not isinstance(alpha, AlphaSearch):
        assert isinstance(design, StoredDesign)
        return alpha(design, plan)
    if is_logistic:
        return _choose_logistic_alpha(problem, alpha)
    splitter = problem.splitter if isinstance(problem.rows, Data) else None
    validation = _scoring_design(design, problem.options.validation)
    return choose_alpha(design, alpha, splitter, validation, plan)


def _scoring_design(design: Design, validation: Data | None) -> StoredDesign | None:
    if validation is None:
        return None
    with naming("validation"):
        return scoring_design(design, validation)


def _choose_logistic_alpha(problem: Problem, search: AlphaSearch) -> Choice:
    options = problem.options
    whole = problem.logistic
    validation = options.validation
    if validation is not None:
        with naming("validation"):
            validation = _checked_probabilities(validation, options)
    prepare = functools.partial(logistic_fit, options=dataclasses.replace(options, progress=False))
    return choose_logistic_alpha(
        whole, problem.splitter, search, validation, prepare, options.progress
    )


def _solve(problem: Problem, choice: Choice) -> Fit:
    options = problem.options
    if choice.plan.route == "newton":
        logistic = problem.logistic
        logistic.solve(choice.alphas)
        coef, intercept = logistic.coefficients(options.dtype)
        return Fit(Solution(coef, intercept, logistic.report(coef, intercept)))
    if choice.plan.solver == "spectral":
        return Fit(solve_spectrally(choice, options, refit))
    result = _solve_least_squares(choice, options)
    solution = rounded(choice.design, result, options.dtype)
    if not options.differentiable:
        return Fit(solution)
    return Fit(solution, pull_back=functools.partial(adjoint.pull_back, result))


def _solve_directly(problem: Problem, plan: Plan) -> Fit | None:
    """Solve the rows as a batch of one. Return None if the answer misses the tolerance."""
    data = problem.rows
    options = problem.options
    assert isinstance(data, Data)
    assert isinstance(options.solver, AoptIHS)
    weight = None if data.weight is None else data.weight[None]
    problems = direct_problems(data.x[None], data.y[None], weight, options)
    solved = direct.Solved(problems, plan, options.solver.tol)
    if solved.hard:
        return None
    solution = Solution(solved.answers.coef[0], solved.answers.intercept[0], solved[0])
    if not options.differentiable:
        return Fit(solution)
    return Fit(solution, pull_back=functools.partial(direct_adjoint.pull_back_one, problems))


def _solve_least_squares(choice: Choice, options: Options) -> Result:
    design = choice.design
    solver = options.solver
    if isinstance(design, StreamedDesign):
        result = solve_streamed(design, choice.alphas, solver)
    else:
        assert isinstance(design, StoredDesign)
        objective = LeastSquares(design, choice.alphas)
        if isinstance(solver, AoptIHS):
            result = solve_with_plan(
                solver, objective, choice.plan, options.callback, choice.head_start
            )
        else:
            result = solve_as_published(solver, objective, options.callback)
    return result._replace(coef=design.agreed(result.coef))


def _reported(outcome: Fit, choice: Choice, notes: list[str]) -> Fit:
    """Add what the steps before the solve have to say to the solver's report."""
    solution = outcome.solution
    report = dataclasses.replace(
        solution.report,
        alpha_curve=choice.curve,
        route=choice.plan.route,
        plan=solution.report.plan or choice.plan,
        notes=(*notes, *solution.report.notes),
    )
    return outcome._replace(solution=Solution(solution.coef, solution.intercept, report))


def _with_each_alpha(outcome: Fit, options: Options) -> Fit:
    """Keep an alpha for each target a vector, even where all chose the same."""
    solution = outcome.solution
    report = solution.report
    is_per_target = isinstance(options.alpha, AlphaSearch) and options.alpha.per_target
    if not is_per_target or isinstance(report.alpha, Tensor):
        return outcome
    alphas = report.error.new_full(solution.intercept.shape, report.alpha)
    report = dataclasses.replace(report, alpha=alphas)
    return outcome._replace(solution=dataclasses.replace(solution, report=report))
