"""What every sketched solver promises, with every sketch. A new one needs one line here."""

import dataclasses

import pytest
import torch

from tests.reference import ACCURACY, F64, assert_near, both_dtypes, error, regression
from tests.sketches.test_contract import SKETCHES, matrix_of
from torch_aihs import AoptIHSLinear, ConvergenceWarning, lstsq
from torch_aihs.sketches import SRHT, AOptimal, Uniform
from torch_aihs.solvers import IHS, AccIHS, ClassicalSketch, HessianSketch, PwGradient

ITERATIVE = [IHS, AccIHS, PwGradient]
ONE_STEP = [ClassicalSketch, HessianSketch]


@both_dtypes
@pytest.mark.parametrize("name", SKETCHES)
@pytest.mark.parametrize("kind", ITERATIVE)
def test_an_iteration_reaches_least_squares(device, kind, name, dtype):
    x, y = regression(1000, 5, 2, dtype, condition=2)
    solver, weight = kind(dataclasses.replace(SKETCHES[name], size=700)), torch.rand(1000) + 1
    head = AoptIHSLinear(5, 2, device=device, dtype=dtype, alpha=0.5, solver=solver)
    head.fit(x.to(device), y, weight)
    assert head.report.converged
    assert error(head.weight.T, x, y, 0.5, True, weight) < ACCURACY[dtype]


@pytest.mark.parametrize("name", SKETCHES)
@pytest.mark.parametrize("kind", ONE_STEP)
def test_one_step_is_its_formula_and_reports_its_error(kernels, kind, name):
    x, y = regression(200, 4, 2, F64)
    sketch = matrix_of(SKETCHES[name], x)
    right = (sketch @ x).T @ sketch @ y if kind is ClassicalSketch else x.T @ y
    solution = lstsq(x, y, solver=kind(SKETCHES[name]))
    assert_near(solution.coef, torch.linalg.solve((sketch @ x).T @ sketch @ x, right), 1e-10)
    assert not solution.report.converged
    assert 0.3 < solution.report.error.max() / error(solution.coef, x, y) < 3


@pytest.mark.parametrize("kind", ITERATIVE)
def test_the_start_is_zero_or_the_a_optimal_estimate(kind):
    x, y = regression(dtype=F64)
    assert not lstsq(x, y, solver=kind(SRHT(300), tol=0, max_iter=0)).coef.any()
    start = lstsq(x, y, solver=kind(SRHT(300), tol=0, max_iter=0, start="a-optimal")).coef
    assert_near(start, lstsq(x, y, solver=ClassicalSketch(AOptimal(300))).coef, 1e-12)


@pytest.mark.parametrize("kind", ITERATIVE)
def test_a_sketch_that_misses_a_feature_does_not_claim_convergence(kind):
    x, y = regression(5000, 3, 1, F64, mean=0)
    x[1:, 0], y[0] = 0, 50
    with pytest.warns(ConvergenceWarning):
        report = lstsq(x, y, solver=kind(Uniform(100), max_iter=20)).report
    assert not report.converged


class Gaussian:
    def __init__(self, extra_columns=0):
        self.extra_columns = extra_columns

    def apply(self, rows, draw):
        generator = torch.Generator().manual_seed(draw)
        parts = [
            torch.randn(200, len(block), generator=generator).to(block) @ block
            for _, block in rows.blocks()
        ]
        return torch.nn.functional.pad(sum(parts), (0, self.extra_columns)) / 200**0.5


def test_a_users_own_sketch_works_and_is_checked():
    x, y = regression(dtype=F64)
    assert error(lstsq(x, y, solver=IHS(Gaussian())).coef, x, y) < ACCURACY[F64]
    with pytest.raises(ValueError, match=r"must return finite values of shape \(size, 15\)"):
        lstsq(x, y, solver=IHS(Gaussian(1)))
    with pytest.raises(TypeError, match="such as SRHT"):
        IHS(SRHT)
