import numpy as np
import pytest
import scipy.stats
import torch

from tests.reference import F64, array, assert_near
from torch_aihs.experiments import delta, mse, simulate, trimmed_mean


def test_normal_data_has_the_papers_covariance_and_noise():
    x, y, beta = simulate("normal", 100_000, 4)
    assert_near(x.T.cov(), 0.5 + 0.5 * np.eye(4), 0.02)
    assert_near((y - x @ beta).var(), 9, 0.02)
    assert torch.cat([x.mean(0), y.mean()[None]]).abs().max() < 1e-12


LAWS = {
    "lognormal": [scipy.stats.lognorm(1)],
    "t2": [scipy.stats.t(2)],
    "mixture": [
        *(scipy.stats.norm(1), scipy.stats.t(2), scipy.stats.t(3)),
        *(scipy.stats.uniform(0, 2), scipy.stats.lognorm(1)),
    ],
}


@pytest.mark.parametrize("name", LAWS)
def test_each_column_follows_its_law_up_to_centring(name):
    column, line = array(simulate(name, 50_000, 3).x[:, 1]), np.linspace(-30, 30, 60_001)
    levels = np.linspace(0.05, 0.95, 19)
    expected = np.interp(levels, np.mean([law.cdf(line) for law in LAWS[name]], axis=0), line)
    found = np.quantile(column, levels)
    assert_near(found - found[9], expected - expected[9], 0.04)


def test_delta_is_the_gain_in_condition_number():
    gram = torch.tensor([[4.0, 0], [0, 1]], dtype=F64)
    matrices = [gram, 7 * torch.eye(2), gram.inverse()]
    assert [delta(matrix, gram) for matrix in matrices] == pytest.approx([0.75, 0, -3])


def test_the_mean_is_trimmed_as_scipy_trims_it():
    estimates, target = torch.randn(200, 3, 5, dtype=F64) ** 3, torch.randn(200, 5, dtype=F64)
    assert_near(trimmed_mean(estimates), scipy.stats.trim_mean(estimates, 0.025), 1e-12)
    squares = (estimates - target[:, None]).square().sum(2)
    assert_near(mse(estimates, target), scipy.stats.trim_mean(squares, 0.025), 1e-12)
