import numpy as np
import pytest
import torch

from tests.reference import F64, assert_near, design, error, exact, planted, regression
from torch_aihs.experiments.truth import Truth
from torch_aihs.inputs.data import check_data


def truth_of(x, y, alpha=0.0, fit_intercept=False):
    data = check_data(x, y, None)
    return Truth(data, np.broadcast_to(alpha, data.n_targets).tolist(), fit_intercept)


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("alpha", [0.0, 2.0, [0.0, 5.0]])
@pytest.mark.parametrize("shape", ["tall", "square", "wide", "repeated", "constant", "sparse"])
def test_the_solution_and_its_errors_are_those_of_the_svd(shape, alpha, fit_intercept, force):
    force(batch_values=1)
    x, y = regression({"square": 12, "wide": 5}.get(shape, 300), 12, 2, F64, mean=3)
    if shape == "repeated":
        x[:, 0] = x[:, 1]
    if shape == "constant":
        x[:, 0] = 0.1
    found = truth_of(x.to_sparse() if shape == "sparse" else x, y, alpha, fit_intercept)
    best, _ = exact(x, y, alpha, fit_intercept, cutoff=1e-10)
    assert_near(found.coef, best, 1e-10)

    change = 1e-3 * np.random.default_rng(0).standard_normal(best.shape)
    errors = found.errors(torch.from_numpy(best + change))
    assert errors.fitted == pytest.approx(
        error(best + change, x, y, alpha, fit_intercept, cutoff=1e-10)
    )
    assert errors.forward == pytest.approx(max(np.hypot.reduce(change) / np.hypot.reduce(best)))


def test_a_small_unit_is_not_a_dependence():
    x, y = regression(300, 6, 1, F64)
    units = torch.tensor([1e-12, 1, 1, 1, 1, 1e12], dtype=F64)
    assert_near(truth_of(x * units, y).coef * units[:, None], exact(x, y)[0], 1e-12)


@pytest.mark.parametrize("n", [4, 40])
@pytest.mark.parametrize("alpha", [1e-3, 3.0])
@pytest.mark.parametrize("size", [1e-8, 1e-3, 1.0])
def test_the_backward_error_is_within_root_two_of_the_exact_one(n, alpha, size):
    """That of Waldén, Karlson and Sun."""
    x, y = regression(n, 8, 1, F64, condition=1e3)
    found = truth_of(x, y, alpha, fit_intercept=True)
    coef = found.coef + size * torch.randn(8, 1, dtype=F64)
    x, y, *_ = design(x, y, fit_intercept=True)
    x, y = np.r_[x, np.sqrt(alpha) * np.eye(8)], np.r_[y, np.zeros((8, 1))]
    residual = y - x @ coef.numpy()
    ratio = np.linalg.norm(residual) / np.linalg.norm(coef)
    across = np.eye(len(x)) - residual @ residual.T / np.sum(residual**2)
    least = min(ratio, np.linalg.svd(np.c_[x, ratio * across], compute_uv=False)[-1])
    assert 0.999 < least / np.linalg.norm(x) / found.errors(coef).backward < 2**0.5


def test_qr_is_backward_stable_and_the_normal_equations_are_not():
    x, y, _ = planted(1e7, 1e-10)
    found = truth_of(x, y)
    assert found.errors(torch.linalg.lstsq(x, y[:, None], driver="gels").solution).backward < 1e-15
    assert found.errors(torch.linalg.solve(x.T @ x, x.T @ y)).backward > 1e-13


def test_lapacks_qr_does_not_share_the_truths_rounding():
    x, y, coef = planted(1e7, 1e-3)
    solution = torch.linalg.lstsq(x, y[:, None], driver="gels").solution[:, 0]
    assert truth_of(x, y).errors(solution).forward > 0.05 * (solution - coef).norm()
