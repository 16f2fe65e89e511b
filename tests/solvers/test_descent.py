"""What the stopping rule makes of whole fits."""

import pytest
import torch

from tests.reference import F64, both_dtypes, error, regression
from tests.solvers.test_accuracy import TOL, hard_problem
from torch_aihs import ConvergenceWarning, lstsq
from torch_aihs.kernels import passes_on
from torch_aihs.objectives.least_squares import LeastSquares
from torch_aihs.rows import stored
from torch_aihs.solvers import AccIHS, AoptIHS, PwGradient

pytestmark = pytest.mark.usefixtures("careful")


@pytest.mark.parametrize("solver", [AoptIHS.paper(tol=1e-20), PwGradient(tol=1e-20)], ids=repr)
def test_steps_that_only_stir_the_rounding_are_cut_short(solver):
    x, y = regression(dtype=F64, condition=1.5, mean=0)
    with pytest.warns(ConvergenceWarning, match="limit that rounding sets"):
        solution = lstsq(x, y, solver=solver)
    assert solution.report.iterations < 250
    assert error(solution.coef, x, y) < 1e-14


def test_a_finished_target_costs_nothing_more(monkeypatch):
    x, y = regression(4000, 30, 3, F64)
    y[:, 1] = x.sum(1)  # with no residual, the sketched solution is already right
    passes = type(passes_on(x.device))
    widths, fused = [], passes.fused
    monkeypatch.setattr(passes, "fused", lambda *a, **k: widths.append(len(a[2])) or fused(*a, **k))
    solution = lstsq(x, y, solver=AoptIHS(300, "sketch"))
    assert error(solution.coef, x, y) < 1e-11
    assert len(widths) > 10
    assert widths.count(3) == 3  # the first and last measurements, and the first step


@both_dtypes
def test_the_last_step_shares_its_pass_with_the_measurement(kernels, monkeypatch, dtype):
    (x, y), passes = regression(20_000, 100, 3, dtype), []
    original = stored.StoredDesign.residual_sums

    def counted(design, coef, with_targets, **options):
        passes.append(not with_targets)
        return original(design, coef, with_targets, **options)

    monkeypatch.setattr(stored.StoredDesign, "residual_sums", counted)
    solution = lstsq(x, y, solver=AoptIHS(1500, "sketch"))
    assert (passes.count(False), passes.count(True)) == (2, solution.report.iterations - 1)
    assert error(solution.coef, x, y) < 1.5 * solution.report.error.max() < 1.5 * TOL[dtype]


def blur_gradients(monkeypatch):
    """As a faulty device might: far above rounding, and never the same twice."""
    evaluate = LeastSquares.evaluate

    def blurred(self, coef):
        found = evaluate(self, coef)
        return found._replace(gradient=found.gradient + torch.randn_like(coef))

    monkeypatch.setattr(LeastSquares, "evaluate", blurred)


@both_dtypes
@pytest.mark.parametrize("solver", [AoptIHS(), AccIHS()], ids=repr)
@pytest.mark.parametrize("n", [2000, 10], ids=["tall", "wide"])
def test_a_stall_on_the_last_preconditioner_is_not_convergence(monkeypatch, solver, dtype, n):
    blur_gradients(monkeypatch)
    with pytest.warns(ConvergenceWarning, match="stopped making progress"):
        report = lstsq(*regression(n, dtype=dtype), alpha=1.0, solver=solver).report
    assert not report.converged
    assert report.iterations < 200
    assert ("QR" in str(report)) == (isinstance(solver, AoptIHS) and n > 12)


def test_a_stall_in_the_backward_pass_warns(monkeypatch):
    x, y = regression(dtype=F64)
    coef = lstsq(x, y.requires_grad_()).coef
    blur_gradients(monkeypatch)
    with pytest.warns(ConvergenceWarning, match="gradient has an estimated error of ...e.00"):
        coef.sum().backward()


@pytest.mark.parametrize(("dtype", "condition"), [(torch.float32, 1e3), (F64, 1e5), (F64, 1e9)])
def test_a_backward_pass_that_only_rounding_limits_is_silent(dtype, condition):
    x, y = hard_problem(dtype, condition, "normal", 1, "everywhere")
    lstsq(x, y.requires_grad_()).coef.sum().backward()
    expected = torch.linalg.pinv(x.double()).sum(0)[:, None]
    assert (y.grad - expected).norm() < 100 * condition * torch.finfo(dtype).eps * expected.norm()
