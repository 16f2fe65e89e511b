"""One factor of XXᵀ serves a search, its folds and the solve."""

from unittest import mock

import numpy as np
import pytest
import torch

from tests.reference import ACCURACY, F64, assert_near, error, regression
from tests.tuning import refits
from torch_aihs import AlphaSearch, lstsq
from torch_aihs.factors import factor

pytestmark = pytest.mark.filterwarnings("ignore:The best alpha")
GRID = np.logspace(-2, 3, 11)


@pytest.mark.parametrize("folds", [None, 4])
def test_a_wide_search_and_its_solve_decompose_once(folds):
    x, y = regression(40, 90, 30, F64)
    y += torch.randn_like(y) * torch.logspace(-2, 1, 30)
    search = AlphaSearch(GRID, per_target=True, folds=folds)
    with (
        mock.patch.object(torch.linalg, "eigh", wraps=torch.linalg.eigh) as eigh,
        mock.patch.object(factor, "trusted_factor", wraps=factor.trusted_factor) as cholesky,
    ):
        solution = lstsq(x, y, alpha=search, fit_intercept=True)
    assert (eigh.call_count, cholesky.call_count) == (1, 0)
    assert len(solution.report.alpha.unique()) > 2
    assert error(solution.coef, x, y, solution.report.alpha, True) < ACCURACY[F64]


@pytest.mark.parametrize("size", [1e2, 1e4, 1e8])
def test_a_huge_row_in_a_wide_fold_costs_its_scores_no_digits(size):
    (x, y), ones = regression(30, 70, 1, F64), torch.ones(30)
    x[0] *= size
    test = np.arange(30) < 10
    search = AlphaSearch(GRID, folds=[(~test, test)])
    scores = lstsq(x, y, alpha=search, fit_intercept=True).report.alpha_curve.scores
    found = [refits.predictions(x, y, alpha, True, ones, ~test, test) for alpha in GRID]
    assert_near(scores, [refits.squared_error(it, y[test], ones[test]) for it in found], 1e-6)
