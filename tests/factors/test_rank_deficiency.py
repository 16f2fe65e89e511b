"""Designs whose columns are constant or dependent."""

import numpy as np
import pytest
import torch

from tests.reference import (
    ACCURACY,
    F64,
    assert_near,
    both_dtypes,
    exact,
    regression,
)
from torch_aihs import lstsq

pytestmark = pytest.mark.usefixtures("kernels")


@both_dtypes
def test_a_singular_design_gets_the_minimum_norm_answer(dtype):
    x = torch.arange(1, 10, dtype=dtype).view(3, 3)
    solution = lstsq(x, x)
    assert_near(solution.coef, np.array([[5, 2, -1], [2, 2, 2], [-1, 2, 5]]) / 6, ACCURACY[dtype])
    assert solution.report.rank == 2


@both_dtypes
def test_constant_features_get_no_weight_and_repeated_ones_share_theirs(fit, dtype):
    x, y = regression(dtype=dtype, mean=0)
    x = x.relu()
    x[:, 2], x[:, 5], x[:, 7] = 0, 0.1, x[:, 3]
    head = fit(x, y)
    assert not head.weight[:, [2, 5]].any()
    assert_near(head.weight.T, exact(x, y, 0, True, cutoff=1e-12)[0], 10 * ACCURACY[dtype])
    assert head.report.rank == 9


@both_dtypes
def test_a_repeated_feature_is_found_beside_tiny_and_huge_units(fit, dtype):
    x, y = regression(dtype=dtype)
    x[:, 7] = 2 * x[:, 3]
    expected = exact(x, y, 0, True, cutoff=1e-12)[0]
    units = torch.ones(12, dtype=dtype)
    units[0], units[11] = 2.0**-40, 2.0**40
    head = fit(x * units, y)
    assert_near((head.weight * units).T, expected, 10 * ACCURACY[dtype])


@pytest.mark.parametrize("kind", ["one-hot", "layer norm", "low rank"])
def test_dependence_that_holds_only_to_rounding_lowers_the_rank(fit, kind):
    x, y = regression(dtype=F64)
    if kind == "one-hot":
        x[:, :4] = torch.eye(4)[torch.arange(len(x)) % 7 % 4]
    x = torch.layer_norm(x, [12]) if kind == "layer norm" else x
    x = x[:, :11] @ torch.linalg.qr(torch.randn(12, 11, dtype=F64)).Q.T if kind == "low rank" else x
    head = fit(x.float(), y.float())
    assert head.report.rank == 11
    assert_near(head.weight.T, exact(x, y, 0, True, cutoff=1e-10)[0], 1e-4)


@both_dtypes
def test_constant_features_or_a_constant_target_leave_only_the_bias(fit, dtype):
    x, y = regression(dtype=dtype)
    nothing = fit(torch.full_like(x, 0.3), y)
    assert not nothing.weight.any()
    assert_near(nothing.bias, y.double().mean(0), ACCURACY[dtype])
    y[:, 1] = 0.7
    head = fit(x, y)
    assert not head.weight[1].any()
    assert head.bias[1] == y[0, 1]
