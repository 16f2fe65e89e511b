"""Each sketch against its matrix, built from the definition."""

import numpy as np
import pytest
import scipy.linalg
import torch

from tests.reference import F64, array, assert_near
from tests.sketches.test_contract import matrix_of
from torch_aihs.sketches import IBOSS, SRHT, AOptimal, CountSketch, Leverage, Uniform


def heavy_rows(n=200, d=4):
    return torch.randn(n, d, dtype=F64) * torch.randn(n, 1).exp()


def selected_by(matrix):
    """The row that each row of S picks, and its factor."""
    assert (matrix.count_nonzero(1) == 1).all()
    return matrix.abs().argmax(1).tolist(), matrix.sum(1)


def test_a_optimal_takes_the_largest_rows():
    x = heavy_rows()
    index = np.argsort(-np.linalg.norm(array(x), axis=1))[:30]
    assert_near(matrix_of(AOptimal(30), x), np.eye(200)[index] * (200 / 30) ** 0.5, 1e-15)


@pytest.mark.parametrize(("n", "padded"), [(256, 256), (200, 256), (129, 256), (2, 2)])
@pytest.mark.parametrize("block_elements", [1, 1 << 20], ids=["in blocks", "whole"])
def test_srht_is_rows_of_the_hadamard_matrix_times_signs(force, n, padded, block_elements):
    force(cpu_cached_values=block_elements)
    generator, m = np.random.default_rng([7, 0]), min(20, n)
    signs = generator.integers(2, size=n) * 2 - 1
    chosen = generator.choice(padded, m, replace=False)
    orthogonal = scipy.linalg.hadamard(padded) / padded**0.5
    expected = (padded / m) ** 0.5 * orthogonal[chosen, :n] * signs
    assert_near(matrix_of(SRHT(m, seed=7), heavy_rows(n)), expected, 1e-14)


def test_count_sketch_has_one_sign_in_each_column():
    matrix = matrix_of(CountSketch(10), heavy_rows(1000))
    assert (matrix.count_nonzero(0) == 1).all()
    assert (matrix.abs().sum(0) == 1).all()
    assert matrix.sum().abs() < 100
    assert (matrix.abs().sum(1) - 100).abs().max() < 40


def test_uniform_takes_distinct_rows():
    index, factors = selected_by(matrix_of(Uniform(150), heavy_rows()))
    assert len(set(index)) == 150
    assert_near(factors, [(200 / 150) ** 0.5] * 150, 1e-15)


@pytest.mark.parametrize(("approximate", "slack"), [(False, 1e-10), (True, 1.0)])
def test_leverage_reweights_by_the_hat_matrix(approximate, slack):
    x = heavy_rows(1000, 30) * torch.logspace(-3, 3, 30)
    chance = (np.linalg.qr(array(x)).Q ** 2).sum(1) / 30
    index, factors = selected_by(matrix_of(Leverage(100, approximate=approximate), x))
    assert np.abs(np.log(array(factors) ** 2 * 100 * chance[index])).max() < slack


def test_iboss_takes_each_features_extremes_in_turn():
    x, free, expected = heavy_rows(), list(range(200)), []
    for column in array(x).T:
        free.sort(key=column.__getitem__)
        expected, free = expected + free[:5] + free[-5:], free[5:-5]
    assert_near(matrix_of(IBOSS(40), x), np.eye(200)[sorted(expected)] * 5**0.5, 1e-15)
