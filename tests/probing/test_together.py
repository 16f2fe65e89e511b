"""Narrow layers share one search for alpha, and each gets what it would have alone."""

from unittest import mock

import pytest
import torch

from tests.pretend import pretending
from tests.probing.helpers import probe_of
from tests.reference import assert_near
from torch_aihs import FeatureSet
from torch_aihs.fitting import path


def layers_of(n, d, k, count=4):
    y = torch.randperm(n) % k
    scales = torch.logspace(0, -0.7, d, dtype=torch.float64)
    return {
        f"head {at}": (torch.randn(n, d) + torch.randn(k, d)[y] * (at + 1) / d**0.5) * scales + at
        for at in range(count)
    }, y


def assert_as_if_alone(features, **options):
    """Returns how many layers needed a search of their own."""
    with mock.patch.object(path, "choose_alpha", wraps=path.choose_alpha) as searches:
        together = probe_of(alpha="auto", **options).fit(features)
    for name, x in features.features.items():
        alone = probe_of(alpha="auto", **options).fit(features[name])
        ours, theirs = together.heads[name].report, alone.head.report
        assert ours.alpha == pytest.approx(theirs.alpha, rel=1e-8)
        assert ours.alpha_curve.method == theirs.alpha_curve.method
        assert_near(ours.alpha_curve.scores, theirs.alpha_curve.scores, 1e-6)
        assert_near(together[name].predict_proba(x), alone.predict_proba(x), 1e-6)
    return searches.call_count


@pytest.mark.parametrize(("n", "d", "k"), [(400, 16, 2), (700, 8, 5), (30, 64, 3), (90, 12, 9)])
@pytest.mark.parametrize("standardize", [False, True])
def test_each_layer_gets_what_it_would_alone(n, d, k, standardize):
    assert assert_as_if_alone(FeatureSet(*layers_of(n, d, k)), standardize=standardize) < 4


@pytest.mark.parametrize("k", [2, 4])
def test_groups_copies_and_far_rows_are_treated_as_they_are_alone(k):
    layers, y = layers_of(300, 10, k)
    layers["head 1"][7] *= 100
    assert assert_as_if_alone(FeatureSet(layers, y, groups=torch.randint(90, (300,)))) < 4
    rows = torch.cat([torch.arange(300), torch.randint(300, (60,))])
    copied = {name: x[rows] for name, x in layers.items()}
    copied["head 2"] = copied["head 2"] + torch.randn(360, 10)
    assert assert_as_if_alone(FeatureSet(copied, y[rows])) < 4


def test_a_layer_that_needs_more_is_searched_by_itself():
    layers, y = layers_of(300, 6, 3)
    layers["head 1"][:, 0] *= 1e-4
    layers["head 2"][:, 1] = 5
    assert assert_as_if_alone(FeatureSet(layers, y)) in (2, 3)
    layers["head 3"][5, 2] = torch.nan
    with pytest.raises(ValueError, match=r"head 3.*non-finite"):
        probe_of(alpha="auto").fit(FeatureSet(layers, y))


def test_a_gpu_chooses_the_same_alphas():
    layers, y = layers_of(300, 10, 2)
    layers = {name: x.float() for name, x in layers.items()}
    features = FeatureSet(layers, y, groups=torch.arange(300) // 2)
    expected = [head.report.alpha for head in probe_of(alpha="auto").fit(features).heads.values()]
    with pretending("cuda"):
        heads = probe_of(alpha="auto", device="cuda").fit(features).heads
        assert [head.report.alpha for head in heads.values()] == pytest.approx(expected)
