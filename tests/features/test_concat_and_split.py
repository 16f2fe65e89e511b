"""Joining sets, and cutting one in two."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from tests.probing.helpers import Lambda, blobs, padded, probe_of
from torch_aihs import FeatureExtractor, FeatureSet


def test_a_join_has_each_sets_rows_and_copies_no_features():
    first, second = torch.randn(6, 3).half(), torch.randn(5, 3)
    weighted = FeatureSet(second, [2, 2, 0, 1, 0], sample_weight=[2.0] * 5)
    joined = FeatureSet.concat([FeatureSet(first, [0, 1] * 3)[::2], weighted[[4, 0]]])
    second[0] = 7.0001
    assert torch.equal(joined.features[""], torch.cat([first[::2].float(), second[[4, 0]]]))
    assert joined.labels["y"].tolist() == [0, 0, 0, 0, 2]
    assert joined.sample_weight.tolist() == [1, 1, 1, 2, 2]


def test_classes_groups_and_columns_are_matched_by_name(tmp_path):
    frame = pd.DataFrame({"a": [1.0, 2], "b": [3.0, 4]})
    first = FeatureSet(frame, ["dog", "owl"], groups=["ann", "bo"])
    second = FeatureSet(frame[["b", "a"]], ["cat", None], groups=["cy", "ann"])
    FeatureSet.concat([first, second]).save(tmp_path)
    for joined in (FeatureSet.concat([first, second]), FeatureSet.open(tmp_path)):
        assert joined.class_names["y"] == ["cat", "dog", "owl"]
        assert joined.labels["y"].tolist() == [1, 2, 0, -100]
        assert joined.groups.tolist() == [0, 1, 2, 0]
        assert joined.features[""][:, 0].tolist() == [1, 2, 1, 2]


def test_groups_that_two_sets_each_numbered_stay_apart_and_one_sets_stay_together():
    first, second = (FeatureSet(torch.randn(4, 2), groups=[0, 0, 1, 1]) for _ in range(2))
    joined = FeatureSet.concat([first[:3], second, first[3:], FeatureSet(torch.randn(2, 2))])
    assert joined.groups.tolist() == [0, 0, 1, 2, 2, 3, 3, 1, 4, 5]


@pytest.mark.parametrize("kind", ["row", "group"])
def test_a_leak_shows_through_a_join(kind):
    groups = torch.arange(90) % 30 if kind == "group" else None
    first, second = (FeatureSet(*blobs(90), groups=groups) for _ in range(2))
    probe = probe_of().fit(FeatureSet.concat([first[:60], FeatureSet.concat([second[:60]])]))
    leaking = second[60:] if kind == "group" else second[50:]
    for test in (leaking, FeatureSet.concat([FeatureSet(*blobs(9)), leaking])):
        with pytest.raises(ValueError, match=f"The {kind} .* was fitted"):
            probe.evaluate(test)
    train, test = FeatureSet.concat([first, second]).split(0.3)
    assert probe_of().fit(train).evaluate(test)["accuracy"] > 0.3


def test_sets_that_were_read_differently_are_refused():
    model, loader = nn.Linear(4, 4), [(torch.randn(6, 3, 4), torch.arange(6) % 2)]
    first = FeatureExtractor(model).extract(loader)
    others = {
        "pooling": FeatureExtractor(model, pool="max").extract(loader),
        "normalize": FeatureExtractor(model, normalize=True).extract(loader),
        "other weights": FeatureExtractor(nn.Linear(4, 4)).extract(loader),
        "plain arrays": FeatureSet(torch.randn(6, 4), [0, 1] * 3),
        "its labels are": first.with_labels({"topic": [0, 1] * 3}),
        "matched by name": first.with_labels(["a", "b"] * 3),
    }
    for words, other in others.items():
        with pytest.raises(ValueError, match=words):
            FeatureSet.concat([first, other])


@pytest.mark.parametrize("seed", range(3))
def test_a_split_is_seeded_and_keeps_classes_even(seed):
    y = torch.tensor([0] * 150 + [1] * 40 + [2] * 10 + [3])
    features = FeatureSet(torch.randn(201, 4), y)
    state = torch.get_rng_state()
    train, test = features.split(0.3, seed=seed)
    assert torch.equal(state, torch.get_rng_state())
    assert test.labels["y"].bincount(minlength=4).tolist() == [45, 12, 3, 0]
    assert len(torch.cat([train.features[""], test.features[""]]).unique(dim=0)) == 201
    assert torch.equal(features.split(0.3, seed=seed)[1].features[""], test.features[""])
    assert not torch.equal(features.split(0.3, seed=seed + 1)[1].features[""], test.features[""])


@pytest.mark.parametrize("are_named", [True, False])
def test_a_split_keeps_groups_and_copies_whole(are_named):
    groups = torch.from_numpy(np.random.default_rng(0).integers(60, size=400))
    x = torch.randn(60, 5)[groups]
    train, test = FeatureSet(x, groups % 3, groups=groups if are_named else None).split(0.25)
    assert not torch.isin(train.features[""][:, 0], test.features[""][:, 0]).any()
    assert abs(len(test) - 100) < 10


@pytest.mark.parametrize("left", [False, True])
def test_a_tokens_row_knows_its_example_and_position_and_stays_with_them(left, tmp_path):
    ids, mask, texts = padded(left=left)
    model = Lambda(lambda parts, input_ids, attention_mask: input_ids[..., None].float())
    extractor = FeatureExtractor(model, pool="tokens", skip_first=1)
    loader = [{"input_ids": ids, "attention_mask": mask}] * 2
    extractor.extract(loader, tmp_path)
    features = FeatureSet.concat([FeatureSet.open(tmp_path), extractor.extract(loader)])
    places = zip(features.examples.tolist(), features.positions.tolist(), strict=True)
    assert features.features[""][:, 0].tolist() == [texts[at % 8][0, token] for at, token in places]
    train, test = features.split(0.4)
    assert len(train.examples.unique()) + len(test.examples.unique()) == 32


@pytest.mark.parametrize("share", [0, 1, 30, "0.3"])
def test_a_share_must_leave_both_parts_some_rows(share):
    with pytest.raises(ValueError, match="between 0 and 1"):
        FeatureSet(torch.randn(9, 2)).split(share)
