"""Designs with fewer rows than features."""

import pytest
import torch

from tests.reference import (
    ACCURACY,
    F64,
    assert_near,
    both_dtypes,
    exact,
)
from torch_aihs import lstsq

pytestmark = pytest.mark.usefixtures("kernels")


@both_dtypes
@pytest.mark.parametrize("n", [1, 2, 20])
@pytest.mark.parametrize("bias", [False, True])
def test_fewer_rows_than_features_are_interpolated_with_minimum_norm(fit, dtype, n, bias):
    x, y = torch.randn(n, 300, dtype=dtype), torch.randn(n, 2, dtype=dtype)
    head = fit(x, y, bias=bias)
    assert_near(head.weight.T, exact(x, y, 0, bias, cutoff=1e-12)[0], ACCURACY[dtype])
    assert_near(head(x), y, ACCURACY[dtype])
    assert head.report.rank == n - bias
    assert "minimum-norm" in str(head.report)


@both_dtypes
@pytest.mark.parametrize("alpha", [0, 1e-3, 10])
def test_few_rows_that_repeat_get_the_exact_answer(dtype, alpha):
    x, y = torch.randn(10, 50, dtype=dtype).repeat(2, 1), torch.randn(20, 2, dtype=dtype)
    expected = exact(x, y, alpha, True, cutoff=1e-12)[0]
    assert_near(lstsq(x, y, alpha=alpha, fit_intercept=True).coef, expected, ACCURACY[dtype])


def test_few_rows_in_mixed_units_are_still_interpolated():
    x, y = torch.randn(10, 30, dtype=F64), torch.randn(10, dtype=F64)
    x[:, 4] *= 1e14
    solution = lstsq(x, y)
    assert solution.report.rank == 10
    assert_near(x @ solution.coef, y, 1e-10)
