"""A fit is as accurate as it says, or warns, on what real features have."""

import pytest
import torch

from tests import wild
from tests.factors.test_factorisations import design_of
from tests.reference import F64, error
from torch_aihs import AoptIHSLinear, ConvergenceWarning, lstsq
from torch_aihs.factors.base import Spectral
from torch_aihs.objectives.least_squares import LeastSquares
from torch_aihs.planning.budget import forcing
from torch_aihs.solvers import AoptIHS
from torch_aihs.solvers.descent import Descent


@pytest.mark.parametrize("way", wild.WAYS)
def test_no_draw_is_silently_wrong(kernels, way):
    first = list(wild.WAYS).index(way)
    outcomes = [wild.judge(seed)[1] for seed in range(first, 200, len(wild.WAYS))]
    assert not [outcome for outcome in outcomes if outcome.startswith("wrong")]
    # A stream squares the condition number, and the paper's remainder can stall.
    may_fall_short = way in ("stream", "ridge")
    assert outcomes.count("warned") <= (6 if may_fall_short else 0)
    assert outcomes.count("warned of the gradient") <= 3


@pytest.mark.filterwarnings("ignore::torch_aihs.ConvergenceWarning")  # float32 is too short for it
@pytest.mark.parametrize("streamed", [False, True])
def test_a_penalised_fit_keeps_the_direction_between_two_timestamps(streamed):
    start, length = torch.rand(2, 3000, dtype=F64)
    x = 1e4 * torch.stack([3e3 * start, 3e3 * start + 2e-3 * length], dim=1)
    head = AoptIHSLinear(2, 1, alpha=1.0)
    head.fit([(x, length)]) if streamed else head.fit(x, length)
    assert head.report.rank == 2
    assert head.weight[0].tolist() == pytest.approx([-0.05, 0.05], rel=0.05)


@pytest.mark.parametrize("alpha", [1e-2, 1e-6])
def test_the_gradient_of_a_wide_fit_with_huge_columns(alpha):
    x = torch.randn(20, 50, dtype=F64) * torch.tensor([1e6] * 3 + [1] * 47)
    y, pull = torch.randn(20, 2, dtype=F64), torch.randn(50, 2, dtype=F64)
    inputs = x.requires_grad_(), y.requires_grad_()
    ours = torch.autograd.grad(lstsq(x, y, alpha=alpha).coef, inputs, pull)
    exact = wild.stacked_ridge(x, y, torch.ones(20, dtype=F64), alpha, False)[1]
    for found, expected in zip(ours, torch.autograd.grad(exact, inputs, pull), strict=True):
        assert wild.gap(found, expected) < 1e-6


def test_a_gradient_that_rounding_spoils_warns():
    x = torch.randn(5, 20, dtype=F64, requires_grad=True)
    coef = lstsq(x, torch.randn(5, 2, dtype=F64), alpha=[1e-14, 2e-14]).coef
    with pytest.warns(ConvergenceWarning, match="gradient has an estimated error"):
        coef.sum().backward()


def test_a_negative_slope_is_no_convergence():
    x = torch.randn(50, 3, dtype=F64)
    descent = Descent(LeastSquares(design_of(x, x[:, :1]), [1.0]))
    descent.advance(descent.coef + 1)
    _, now = descent.measure(Spectral(torch.eye(3, dtype=F64), -1e20 * x.new_ones(3, 1)))
    assert now.errors == [1]


def test_many_targets_stop_at_the_floor_that_one_does():
    x = torch.randn(2000, 8, dtype=F64) * torch.logspace(0, -7, 8, dtype=F64)
    x = x @ torch.linalg.qr(torch.randn(8, 8, dtype=F64)).Q
    y = torch.randn(2000, 70, dtype=F64)
    solution = lstsq(x, y)
    assert solution.report.converged
    assert solution.report.passes < 20
    assert error(solution.coef, x, y) < 10 * solution.report.error.max()


def test_a_ridge_remainder_that_stalls_gives_way():
    problem = wild.draw(277)
    assert wild.WAYS[problem.way] == {"solver": AoptIHS(remainder="ridge")}
    assert wild.judge(277) == ("ridge", "right")


@pytest.mark.parametrize("seed", [17394, 17961, 18996])
def test_a_fit_that_huge_values_move_to_float64_leaves_16_bits_too(compiled, seed):
    assert not wild.judge(seed)[1].startswith("wrong")


def test_the_gradient_of_a_singular_wide_fit_raises_no_false_alarm():
    for _ in range(150):
        x = torch.randn(3, 9, dtype=F64, requires_grad=True)
        with forcing(solver="iterative"):
            coef = lstsq(x, torch.randn(3, 2, dtype=F64), fit_intercept=True).coef
        assert torch.autograd.grad(coef, x, torch.randn_like(coef))[0].isfinite().all()
