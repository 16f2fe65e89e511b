"""The paper's algorithms and theorems."""

import itertools

import numpy as np
import pytest
import scipy.sparse.linalg
import torch

from tests.reference import F64, array, assert_near, exact, regression
from tests.sketches.test_contract import matrix_of
from torch_aihs import lstsq
from torch_aihs.experiments import simulate
from torch_aihs.sketches import SRHT, AOptimal
from torch_aihs.solvers import IHS, AccIHS, AoptIHS, PwGradient


def iterates(x, y, solver):
    found = []
    lstsq(x, y, solver=solver, callback=lambda step, coef: found.append(array(coef)))
    return np.array(found)


def algorithm_3(X, y, m, N, lam):
    n, d = X.shape
    delta = np.argsort(-np.linalg.norm(X, axis=1))[:m]
    beta = [np.linalg.solve(X[delta].T @ X[delta] / m, X[delta].T @ y[delta] / m)]
    M = n / m * X[delta].T @ X[delta] + lam * np.eye(d)
    for _ in range(N):
        v = X.T @ (y - X @ beta[-1])
        u = np.linalg.solve(M, v)
        p = X @ u
        beta.append(beta[-1] + (v @ u) / (p @ p) * u)
    return np.array(beta)


@pytest.mark.parametrize("distribution", ["normal", "lognormal", "t2", "mixture"])
def test_paper_is_algorithm_3_as_printed(kernels, distribution):
    x, y, _ = simulate(distribution, 4000, 10)
    expected = algorithm_3(array(x), array(y), 200, 6, 0.4 * float(x.square().sum()))
    assert_near(iterates(x, y, AoptIHS.paper(200, 0.4, tol=0, max_iter=6)), expected, 1e-11)


def test_algorithm_3_takes_about_ten_steps_on_the_papers_normal_data():
    x, y, _ = simulate("normal")
    found = iterates(x, y, AoptIHS.paper(tol=0, max_iter=12))
    distances = np.linalg.norm(found - exact(x, y)[0][:, 0], axis=1)
    assert 9 <= np.flatnonzero(distances < 1e-10)[0] <= 12


def sketched_grams(sketch, x, draws):
    return [array((matrix_of(sketch, x, t) @ x).T @ (matrix_of(sketch, x, t) @ x)) for t in draws]


@pytest.mark.parametrize(("kind", "draws"), [(IHS, range(5)), (PwGradient, [0] * 5)])
def test_lemma_1(kind, draws):
    x, y, _ = simulate("t2", 256, 4)
    found = iterates(x, y, kind(SRHT(100), tol=0, max_iter=5, start="a-optimal"))
    best, product = exact(x, y)[0][:, 0], np.eye(4)
    for t, sketched in enumerate(sketched_grams(SRHT(100), x, draws), start=1):
        product = (np.eye(4) - np.linalg.solve(sketched, array(x.T @ x))) @ product
        assert_near(found[t], product @ found[0] + (np.eye(4) - product) @ best, 1e-12)


def theorem_1_rate(x, grams):
    ratios = np.array([scipy.linalg.eigvalsh(gram, array(x.T @ x)) for gram in grams])
    below, above = 1 - ratios.min(), ratios.max() - 1
    assert 0 < below < 0.5
    assert 0 < above < 1 - below
    return max(below, above) / (1 - below)


@pytest.mark.parametrize("seed", range(5))
def test_theorem_1_holds_in_the_norm_of_the_fitted_values(seed):
    x, y = regression(512, 3, 1, F64, condition=1e4, mean=0)
    rate = theorem_1_rate(x, sketched_grams(SRHT(300, seed), x, range(6)))
    gaps = iterates(x, y, IHS(SRHT(300, seed), tol=0, max_iter=6)) - exact(x, y)[0]
    distances = np.linalg.norm(array(x) @ gaps, axis=(1, 2))
    assert (distances[1:] <= rate ** np.arange(1, 7) * distances[0]).all()


def test_theorem_1_fails_in_the_printed_2_norm():
    x = torch.randn(512, 2, dtype=F64) * torch.tensor([1, 1e-4])
    rate = theorem_1_rate(x, sketched_grams(SRHT(300), x, [0]))
    gaps = iterates(x, x[:, 0], IHS(SRHT(300), tol=0, max_iter=1)) - [1, 0]
    assert np.linalg.norm(gaps[1]) > 10 * rate * np.linalg.norm(gaps[0])


def test_theorems_2_and_3_bound_every_subset_and_the_largest_rows_minimise_them():
    n, d, m = 9, 2, 6
    x = simulate("lognormal", n, d).x
    rows = array(x)
    gram, subsets = rows.T @ rows, list(itertools.combinations(range(n), m))
    grams = [rows[list(subset)].T @ rows[list(subset)] for subset in subsets]
    least = min(np.linalg.eigvalsh(selected)[0] for selected in grams)
    lowest, kappa, brackets = np.linalg.eigvalsh(gram)[0], np.linalg.cond(gram), []
    for selected in grams:
        inverse = np.linalg.inv(selected)
        brackets.append(d + kappa / least * np.trace(gram - selected))
        assert np.trace(inverse) <= brackets[-1] / lowest
        assert np.trace(inverse @ gram @ inverse) <= kappa / lowest * brackets[-1] ** 2
    chosen = matrix_of(AOptimal(m), x).argmax(1).sort().values
    assert tuple(chosen.tolist()) == subsets[np.argmin(brackets)]


def test_acc_ihs_is_scipys_preconditioned_conjugate_gradients():
    x, y, _ = simulate("normal", 512, 12)
    inverse, expected = np.linalg.inv(sketched_grams(SRHT(60), x, [0])[0]), []
    equations = array(x.T @ x), array(x.T @ y)
    options = {"rtol": 0, "maxiter": 6, "M": inverse}
    scipy.sparse.linalg.cg(*equations, callback=lambda b: expected.append(b.copy()), **options)
    assert_near(iterates(x, y, AccIHS(SRHT(60), tol=0, max_iter=6))[1:], expected, 1e-11)
