"""A later data frame is matched to the fitted one by the names of its columns."""

import pandas as pd
import pytest
import torch
from torch import nn

from tests.probing.helpers import probe_of
from torch_aihs import AoptIHSLinear, AoptIHSLogistic, FeatureExtractor, FeatureSet, lstsq, sweep


@pytest.fixture
def frames():
    x = torch.randn(300, 12)
    y = x[:, :2] * torch.tensor([1, 5]) + torch.randn(300, 2) / 2
    x, y = pd.DataFrame(x.numpy()).add_prefix("e"), pd.DataFrame(y.numpy(), columns=["b", "a"])
    test = x[200:], y[200:]
    return (x[:200], y[:200]), test, tuple(part.sort_index(axis=1) for part in test)


def as_loader(x, y):
    return [(x, y)]


def test_a_validation_frame(frames):
    train, test, turned = frames

    def head():
        return AoptIHSLinear(12, 2, alpha="auto")

    for fit in (
        lambda own: head().fit(*train, validation=own),
        lambda own: head().fit([train], validation=own),
        lambda own: head().update(*train).solve(validation=own),
        lambda own: lstsq(*train, alpha="auto", validation=own),
        lambda own: probe_of(alpha="auto").fit([train], [own]).head,
        lambda own: probe_of(alpha="auto").fit(FeatureSet(*train), FeatureSet(*own)).head,
        lambda own: AoptIHSLogistic(12, 2, alpha="auto", multilabel=True).fit(
            train[0], train[1] > 0, validation=(own[0], own[1] > 0)
        ),
    ):
        curves = [fit(own).report.alpha_curve.scores for own in (test, turned)]
        torch.testing.assert_close(*curves, rtol=1e-4, atol=0)


@pytest.mark.parametrize("fitted_on", [FeatureSet, as_loader])
@pytest.mark.parametrize("scored_on", [FeatureSet, as_loader])
def test_a_test_frame_after_saving(frames, fitted_on, scored_on):
    train, test, turned = frames
    probe = probe_of()
    probe.load_state_dict(probe_of().fit(fitted_on(*train)).state_dict())
    assert probe.evaluate(scored_on(*turned))["r2"] > 0.8
    torch.testing.assert_close(probe.predict(turned[0]), probe.predict(test[0].to_numpy()))
    with pytest.raises(ValueError, match=r"lacks the columns \['e3'\]"):
        probe.evaluate(scored_on(test[0].rename(columns={"e3": "other"}), test[1]))


def test_folders_and_solutions_keep_the_names(frames, tmp_path):
    train, test, turned = frames
    for name, own in {"train": train, "test": turned}.items():
        FeatureSet(*own).save(tmp_path / name)
    found = sweep(*(FeatureSet.open(tmp_path / name) for name in ("train", "test")), progress=False)
    (wanted,) = sweep(FeatureSet(*train), FeatureSet(*test), progress=False).rows
    assert found.rows[0]["score"] == pytest.approx(wanted["score"], abs=1e-5)
    solution = lstsq(*train)
    torch.testing.assert_close(solution.predict(turned[0]), solution.predict(test[0].to_numpy()))


def test_features_that_a_backbone_made_from_another_order_are_refused(frames):
    train, _, turned = frames
    extractor = FeatureExtractor(nn.Linear(12, 5), progress=False)
    with pytest.raises(ValueError, match="in another order"):
        sweep(extractor.extract([train]), extractor.extract([turned]), progress=False)
