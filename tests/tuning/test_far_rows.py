"""A few rows far from the others do not choose alpha."""

import numpy as np
import pytest
import torch

from torch_aihs import AoptIHSLinear, AoptIHSLogistic, FeatureSet, LinearProbe


def spoilt(kind, n, d):
    x, weights = torch.randn(n + 2000, d), torch.randn(d, 1) / d**0.5
    if kind == "long rows":
        x[:n:100] *= 100
    if kind == "spikes":  # which hold all the signal
        x[:, 0] = 300 * (torch.arange(len(x)) % 40 == 0) * torch.randn(len(x)).sign()
        weights = torch.eye(d)[:, :1] / 50
    y = x @ weights + 0.2 * torch.randn(len(x), 1)
    if kind == "a corrupt row":
        x[0] *= 1e4
    if kind == "a corrupt value":
        x[5, 1] = 1e5
    return x, y


@pytest.mark.parametrize("kind", ["a corrupt row", "a corrupt value", "long rows", "spikes"])
@pytest.mark.parametrize(("n", "d"), [(300, 20), (5000, 130)])
def test_auto_is_near_the_best_alpha(kind, n, d):
    x, y = spoilt(kind, n, d)

    def r2(alpha):
        head = AoptIHSLinear(d, 1, alpha=alpha).fit(x[:n], y[:n])
        return 1 - float(((head(x[n:]) - y[n:]).square().mean() / y[n:].var()).detach())

    assert r2("auto") > max(map(r2, np.logspace(-1, 4, 6))) - 0.03


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_corrupt_rows_flatten_no_probabilities(loss):
    x = torch.randn(2400, 20)
    y = (x[:, :3].sum(1) + 0.3 * torch.randn(2400) > 0).long()
    test = FeatureSet(x[400:], y[400:])
    x[:400:100] *= -1e3 * torch.eye(20)[0] + 1
    scores = (
        LinearProbe(torch.nn.Identity(), loss=loss).fit(FeatureSet(x[:400], y[:400])).evaluate(test)
    )
    assert scores["calibration_error"] < 0.08


def test_shuffled_pairs_do_not_lead_the_logistic_search_to_fit_nothing():
    gaps = []
    for _ in range(4):
        y, spread = torch.arange(2600) % 2, 10 / torch.arange(1, 401.0) ** 0.75
        subjects = torch.randn(1300, 400).repeat_interleave(2, 0)
        x = spread * (subjects + 0.5 * torch.randn(2600, 400) + y[:, None] * torch.randn(400) / 12)
        rows = torch.randperm(600)
        heads = [AoptIHSLogistic(400, 2, alpha=it).fit(x[rows], y[rows]) for it in (10.0, "auto")]
        fixed, auto = ((it(x[600:]).argmax(1) == y[600:]).float().mean() for it in heads)
        gaps.append(fixed - auto)
    assert np.mean(gaps) < 0.04
