"""The report shows the plan that a fit followed, and a test can force one."""

import ast
import threading
from pathlib import Path

import pytest
import torch

from tests.reference import ACCURACY, F32, F64, error, regression
from torch_aihs import AlphaSearch, AoptIHSLogistic, lstsq
from torch_aihs.planning.budget import budget_of, forcing
from torch_aihs.solvers import AccIHS, AoptIHS

# The shape of x, the options, and the plan's search, solver and factor.
CALLS = {
    "tiny": ((200, 8), {}, (None, "direct", "Cholesky")),
    "tall": ((40_000, 16), {}, (None, "iterative", "Cholesky")),
    "wide": ((20, 50), {"alpha": AlphaSearch([1.0])}, ("spectrum", "iterative", "dual")),
    "small, auto": ((300, 200), {"alpha": "auto"}, ("spectrum", "iterative", "Cholesky")),
    "large, auto": ((5000, 200), {"alpha": "auto"}, ("projected", "iterative", "Cholesky")),
    "a baseline": ((2000, 8), {"solver": AccIHS()}, (None, "published", None)),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_report_names_the_search_the_solver_and_the_factor(name):
    shape, options, expected = CALLS[name]
    report = lstsq(*regression(*shape, 1, condition=2), **{"alpha": 1.0, **options}).report
    assert (report.plan.search, report.plan.solver, report.plan.factor) == expected
    assert f"{expected[1]} solver" in str(report)


def test_the_plan_is_the_one_that_the_fit_ended_with():
    x, y = regression(3000, 12, 1, F64, condition=1e10)
    plan = lstsq(x, y, solver=AoptIHS(remainder="sketch")).report.plan
    assert (plan.route, plan.remainder, plan.factor) == ("sketch", "exact", "QR")


@pytest.mark.parametrize(
    ("alpha", "options", "solver"),
    [
        (1.0, {}, "dense Newton"),
        (1.0, {"solver": "sampled Newton"}, "sampled Newton"),
        (0.0, {"solver": "dense Newton"}, "sampled Newton"),
    ],
)
def test_the_two_logistic_solvers_are_told_apart(force, alpha, options, solver):
    force(**options)
    report = (
        AoptIHSLogistic(5, 3, alpha=alpha).fit(torch.randn(300, 5), torch.arange(300) % 3).report
    )
    assert (report.route, report.plan.solver) == ("newton", solver)


@pytest.mark.parametrize("precision", [F32, F64])
def test_a_forced_plan_is_followed_to_the_same_answer(precision):
    x, y = regression(1000, 8, condition=2)
    with forcing(solver="iterative", precision=precision, block_flops=1):
        solution = lstsq(x, y, alpha=1.0)
    plan = solution.report.plan
    assert (plan.solver, plan.precision, plan.block_rows) == ("iterative", precision, 256)
    assert error(solution.coef, x, y, 1.0) < ACCURACY[F32]


def test_forcing_ends_with_its_block_and_leaves_other_threads_alone():
    usual, seen = budget_of(), []
    with forcing(block_values=7), forcing(batch_values=9):
        assert (budget_of().block_values, budget_of().batch_values) == (7, 9)
        thread = threading.Thread(target=lambda: seen.append(budget_of()))
        thread.start()
        thread.join()
    assert seen == [usual] == [budget_of()]
    with pytest.raises(TypeError, match="blocks"), forcing(blocks=1):
        pass


def test_no_other_folder_holds_a_limit_on_size():
    """Such limits are written as powers of two."""
    holders = set()
    for path in (Path(__file__).parents[2] / "torch_aihs").rglob("*.py"):
        for node in ast.parse(path.read_text()).body:
            is_constant = isinstance(node, ast.Assign) and path.parent.name != "planning"
            if is_constant and isinstance(getattr(node.value, "op", None), ast.LShift):
                holders.add(node.targets[0].id)
    assert holders == {"_HUGE_PAGE", "_KEY_STEPS"}
