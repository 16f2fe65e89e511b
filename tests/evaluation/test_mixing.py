"""The k × k calibration, on classes whose truth is known."""

import pytest
import torch
from torch import nn

from tests.probing.helpers import blobs, probe_of
from torch_aihs import FeatureSet, LinearProbe, sweep


def grades(n, k=5, d=16):
    y, x = torch.arange(n) % k, torch.randn(n, d)
    x[:, 0] += 6 * y
    return x, y


@pytest.mark.parametrize(("n", "k", "d"), [(60, 3, 1), (300, 5, 200), (2000, 20, 16)])
@pytest.mark.parametrize("way", ["auto", "given alpha", "validation", "groups"])
def test_classes_between_others_are_found(n, k, d, way):
    groups = torch.arange(n) // 2 if way == "groups" else None
    validation = FeatureSet(*grades(n, k, d)) if way == "validation" else None
    probe = probe_of(alpha=100.0 if way == "given alpha" else "auto")
    probe.fit(FeatureSet(*grades(n, k, d), groups=groups), validation)
    assert probe.evaluate(FeatureSet(*grades(2000, k, d)))["accuracy"] > 0.95
    assert probe.scores[""]["score"] > 0.9


def test_classes_that_are_not_gaussian_need_the_logistic_steps():
    x = torch.randn(4000, 8)
    x[:, 0] = x[:, 0].exp()
    features = FeatureSet(x, torch.bucketize(x[:, 0].clone(), torch.tensor([0.3, 0.6, 1, 3])))
    assert probe_of(alpha="auto").fit(features[:2000]).evaluate(features[2000:])["accuracy"] > 0.8


@pytest.mark.parametrize(("n", "k", "d"), [(100, 5, 1), (1000, 5, 2), (300, 10, 3)])
def test_left_out_scores_of_noise_do_not_give_the_labels_away(n, k, d):
    fits = [
        probe_of(alpha="auto").fit([(torch.randn(n, d), torch.arange(n) % k)]) for _ in range(5)
    ]
    assert sum(probe.scores[""]["score"] for probe in fits) / 5 < 1 / k + 0.06


def test_no_map_is_kept_where_it_cannot_gain():
    assert probe_of(alpha="auto").fit([blobs(200, 100, 10, gap=3)]).readouts.last().mixing is None


@pytest.mark.parametrize("has_map", [False, True])
def test_every_way_out_gives_the_calibrated_logits(has_map):
    x, y = grades(500) if has_map else blobs(500, 16)
    probe = probe_of(alpha="auto").fit([(x, y + 1)])  # class 0 has no examples
    assert (probe.readouts.last().mixing is not None) == has_map
    loaded = LinearProbe(nn.Identity())
    loaded.load_state_dict(probe.state_dict())
    exported = torch.export.export(probe, (x,), strict=False).module()
    for call in (probe, loaded, exported, probe.to_linear(), probe[""]):
        assert call(x).isfinite().all()
        torch.testing.assert_close(call(x).softmax(1), probe.predict_proba(x), atol=1e-3, rtol=0)
    raw = torch.nn.functional.one_hot(y + 1).float()
    assert (probe.head(x) - raw).square().mean() < raw.var()
    # A load also takes a map away.
    other = probe_of().fit([(x, torch.randint(int(y.max()) + 2, (500,)))])
    loaded.load_state_dict(other.state_dict())
    assert torch.equal(loaded(x), other(x))


def test_a_few_shots_find_them_too():
    result = sweep(FeatureSet(*grades(600)), shots=16, draws=3, progress=False)
    assert result.rows[0]["score"] > 0.95
