"""The modern baselines, against their theory and against other implementations."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import torch

from tests.reference import F64, assert_near, error, exact, planted, regression
from tests.sketches.test_contract import matrix_of
from torch_aihs import ConvergenceWarning, lstsq
from torch_aihs.sketches import SRHT, CountSketch, Gaussian, SparseSign
from torch_aihs.solvers import (
    AccIHS,
    ClassicalSketch,
    ConjugateGradients,
    MomentumIHS,
    NystromCG,
    SketchedLSQR,
)


def iterates_of(solver, x, y, alpha=0.0):
    iterates = []
    lstsq(x, y, alpha=alpha, solver=solver, callback=lambda _, coef: iterates.append(coef))
    return iterates


def rate_of(solver, x, y, alpha=0.0):
    """The mean fall of the true error in a step."""
    first, *_, last = iterates_of(solver, x, y, alpha)
    return (error(last, x, y, alpha) / error(first, x, y, alpha)) ** (1 / solver.max_iter)


@pytest.mark.parametrize("sketch", [Gaussian, SparseSign])
@pytest.mark.parametrize("kind", [SketchedLSQR, MomentumIHS])
@pytest.mark.parametrize("size", [400, 1000])
def test_the_error_falls_by_the_root_of_d_over_m(kind, sketch, size):
    x, y = regression(6000, 100, 1, F64, condition=1e3)
    rate = rate_of(kind(sketch(size), tol=0, max_iter=18), x, y)
    assert rate == pytest.approx(math.sqrt(100 / size), rel=0.12)


def test_with_a_penalty_momentum_needs_only_rows_for_the_effective_dimension():
    x, y = regression(3000, 300, 1, F64, condition=1e8, mean=0)
    values = torch.linalg.svdvals(x) ** 2
    dimension = float((values / (values + 1)).sum())
    assert dimension < 70
    rate = rate_of(MomentumIHS(Gaussian(280), tol=0, max_iter=25), x, y, alpha=1.0)
    assert rate == pytest.approx(math.sqrt(dimension / 280), rel=0.15)


@pytest.mark.parametrize("d", [1, 3, 20])
@pytest.mark.filterwarnings("ignore::torch_aihs.ConvergenceWarning")
def test_momentum_converges_from_nearly_every_draw_of_a_small_sketch(d):
    x, y = regression(500, d, 1, F64, mean=0)
    solvers = [MomentumIHS(Gaussian(3 * d + 4, seed)) for seed in range(60)]
    assert sum(lstsq(x, y, solver=solver).report.converged for solver in solvers) >= 58


def test_momentum_says_when_its_sketch_is_too_poor():
    x = torch.cat([1e3 * torch.eye(40), torch.randn(1000, 40)]).double()
    with pytest.warns(ConvergenceWarning, match="diverged"):
        lstsq(x, x.sum(1), solver=MomentumIHS(CountSketch(160)))


@pytest.mark.parametrize("alpha", [0.0, 3.0])
def test_lsqr_takes_the_steps_of_scipys(alpha):
    x, y = regression(500, 20, 1, F64, condition=100)
    ours = iterates_of(SketchedLSQR(SRHT(60), tol=0, max_iter=6), x, y, alpha)
    penalty = np.sqrt(alpha) * np.eye(20)
    inverse = np.linalg.inv(np.linalg.qr(np.r_[matrix_of(SRHT(60), x) @ x, penalty]).R)
    matrix, targets = np.r_[x, penalty] @ inverse, np.r_[y[:, 0], np.zeros(20)]
    for step in (1, 2, 6):
        theirs = scipy.sparse.linalg.lsqr(matrix, targets, iter_lim=step)[0]
        assert_near(ours[step], inverse @ theirs, 1e-9)


def test_plain_conjugate_gradients_are_scipys_and_keep_their_bound():
    x, y = regression(1000, 60, 1, F64, condition=4, mean=0)
    ours = iterates_of(ConjugateGradients(tol=0, max_iter=20), x, y)
    theirs, _ = scipy.sparse.linalg.cg((x.T @ x).numpy(), (x.T @ y).numpy(), maxiter=8)
    assert_near(ours[8], theirs, 1e-9)
    condition = float(torch.linalg.cond(x))
    assert error(ours[20], x, y) < 2 * ((condition - 1) / (condition + 1)) ** 20


def test_conjugate_gradients_with_a_sketch_are_accihs():
    x, y = regression(dtype=F64)
    first, second = (lstsq(x, y, solver=kind(SRHT(99))) for kind in (ConjugateGradients, AccIHS))
    assert first.report.history == second.report.history


def test_nystrom_steps_are_those_of_its_formula():
    x, y = regression(500, 30, 1, F64, condition=100, mean=0)
    gram, identity = (x.T @ x).numpy(), np.eye(30)
    test = np.random.default_rng(4).standard_normal((30, 10))
    values, vectors = np.linalg.eigh(
        gram @ test @ np.linalg.solve(test.T @ gram @ test, test.T @ gram)
    )
    values, vectors = values[-10:] + 0.5, vectors[:, -10:]
    inverse = values[0] * vectors / values @ vectors.T + identity - vectors @ vectors.T
    theirs, _ = scipy.sparse.linalg.cg(
        gram + 0.5 * identity, (x.T @ y).numpy(), M=inverse, maxiter=4
    )
    ours = iterates_of(NystromCG(10, tol=0, max_iter=4, seed=4), x, y, alpha=0.5)
    assert_near(ours[4], theirs, 1e-8)


def test_nystrom_with_a_rank_above_the_effective_dimension_forgets_the_conditioning():
    """Its theory bounds the condition number by 28, for three times that dimension."""
    x, y = regression(2000, 300, 1, F64, condition=1e16, mean=0)
    values = torch.linalg.svdvals(x) ** 2
    rank = 2 * math.ceil(1.5 * float((values / (values + 0.01)).sum())) + 1
    assert rank < 170
    bound = (28**0.5 - 1) / (28**0.5 + 1)
    assert rate_of(NystromCG(rank, tol=0, max_iter=8), x, y, 0.01) < bound
    assert rate_of(ConjugateGradients(tol=0, max_iter=8), x, y, 0.01) > bound


@pytest.mark.parametrize("residual", [1e-12, 1e-6])
@pytest.mark.parametrize("condition", [1e2, 1e6, 1e10])
@pytest.mark.parametrize("start", ["zero", "sketch"])
@pytest.mark.parametrize("kind", [SketchedLSQR, MomentumIHS, AccIHS])
def test_the_forward_error_is_within_the_bound_of_a_stable_method(kind, start, condition, residual):
    """Wedin's bound, for one rounding of the data. The worst of 2,000 draws was a tenth of it."""
    x, y, coef = planted(condition, residual)
    found = lstsq(x, y, solver=kind(SparseSign(360), tol=0, max_iter=60, start=start)).coef
    assert (found - coef).norm() < 2**-53 * (condition + condition**2 * residual)


@pytest.mark.parametrize("condition", [1e5, 1e8, 1e10])
@pytest.mark.parametrize("alpha", [0.0, 1e-18])
def test_the_fit_of_a_sketch_keeps_the_digits_that_its_gram_matrix_would_lose(condition, alpha):
    x, y, _ = planted(condition, residual=0, n=500)
    sketch = matrix_of(SRHT(200), x)
    found = lstsq(x, y, alpha=alpha, solver=ClassicalSketch(SRHT(200))).coef
    assert_near(found, exact(sketch @ x, sketch @ y, alpha)[0], 1e-15 * condition)


def test_an_embedding_measures_its_own_error_and_other_sketches_do_not():
    x, y = regression(dtype=F64)
    own, other = (lstsq(x, y, solver=AccIHS(kind(99))).report for kind in (Gaussian, CountSketch))
    assert own.passes - own.passes_by_step[-1] == 1
    assert other.passes - other.passes_by_step[-1] > 1


@pytest.mark.filterwarnings("ignore::torch_aihs.ConvergenceWarning")
@pytest.mark.parametrize("solver", [ConjugateGradients(tol=1e-5), NystromCG(10, tol=1e-5)])
def test_a_weak_preconditioner_is_not_said_to_stall_just_above_the_tolerance(solver):
    problems = [regression(600, 150, 4, F64, condition=25, mean=0) for _ in range(15)]
    assert all(lstsq(x, y, solver=solver).report.converged for x, y in problems)
