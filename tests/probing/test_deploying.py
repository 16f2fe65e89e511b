import pytest
import torch
from torch import nn

from tests.features.helpers import Model, loader_of, texts
from tests.probing.helpers import blobs, probe_of
from tests.reference import assert_near


@pytest.fixture
def study():
    model, loader = Model(), loader_of(texts(320))
    return model, loader, probe_of(model, "auto", layers="all", pool=["last", "mean"]).fit(loader)


def test_a_probe_of_one_layer_runs_only_up_to_it(study):
    model, loader, probe = study
    expected, one, before = probe.predict_proba(loader[0]), probe["h.0:mean"], model.h[1].rows
    assert torch.equal(one.predict_proba(loader[0]), expected["h.0:mean"])
    assert model.h[1].rows == before
    assert one.backbone is model
    assert_near(one.fit(loader).predict_proba(loader[0]), expected["h.0:mean"], 1e-3)
    assert len(probe.heads) == 6
    with pytest.raises(KeyError, match="only"):
        probe["h.0"]


def test_the_best_layer_has_the_best_held_out_score(study):
    *_, probe = study
    (name,) = probe.best().heads
    assert probe.scores[name]["score"] == max(own["score"] for own in probe.scores.values())
    assert all(own["low"] < own["score"] < own["high"] for own in probe.scores.values())


@pytest.mark.parametrize("kind", ["classes", "an absent class", "labels", "amounts", "logistic"])
def test_a_plain_layer_gives_the_calibrated_outputs(kind):
    x, y = blobs()
    y = {"an absent class": 2 * y, "labels": (x[:, :3] > 0).long(), "amounts": x[:, :2].sin()}.get(
        kind, y
    )
    probe = probe_of(standardize=True, loss="logistic" if kind == "logistic" else "squared")
    state = probe.fit([(x, y)]) and torch.get_rng_state()
    linear = probe.to_linear()
    assert type(linear) is nn.Linear
    assert torch.equal(torch.get_rng_state(), state)
    if kind == "amounts":
        assert_near(linear(x), probe.predict(x), 1e-6)
    else:
        found = linear(x).sigmoid() if kind == "labels" else linear(x).softmax(1)
        assert_near(found, probe.predict_proba(x), 1e-5)


def test_a_probe_is_saved_without_its_backbone_and_keeps_its_results(study, tmp_path):
    model, loader, probe = study
    with pytest.raises(ValueError, match="best"):
        probe.to_linear()
    torch.save(probe.best().state_dict(backbone=False), tmp_path / "head.pt")
    state = torch.load(tmp_path / "head.pt", weights_only=True)
    assert not [key for key in state if key.startswith("backbone")]
    loaded = probe_of(model)
    loaded.load_state_dict(state)
    assert torch.equal(loaded.predict_proba(loader[0]), probe.best().predict_proba(loader[0]))
    assert loaded.head.report.alpha == probe.best().head.report.alpha
    assert loaded.scores == probe.best().scores
    with pytest.raises(RuntimeError, match="other weights"):
        probe_of(Model()).load_state_dict(state)
    with pytest.raises(RuntimeError, match="as layers"):
        probe_of(model, layers="words").load_state_dict(state)


@pytest.mark.parametrize("alpha", ["auto", 1.0])
def test_groups_widen_a_probes_own_bands_as_far_as_their_rows_agree(alpha):
    def width(x, y, groups):
        score = probe_of(alpha=alpha, unpack=tuple).fit([(x, y, None, groups)]).scores[""]
        return (score["high"] - score["low"]) * score["n_rows"] ** 0.5

    (x, y), groups = blobs(600), torch.arange(600) // 4
    plain = width(x, y, None)
    assert 0.7 < width(x, y, groups) / plain < 1.3
    assert 1.6 < width(x[groups] + torch.randn(x.shape) / 100, y[groups], groups) / plain < 2.5
