"""A sweep of labels, weights and names as people really have them."""

import csv
import json
import os

import pandas as pd
import pytest
import torch

from tests.probing.helpers import blobs, probe_of
from tests.studies.test_sweep import run
from torch_aihs import FeatureSet


@pytest.mark.parametrize("shots", [None, 4])
def test_rows_of_weight_0_are_neither_scored_nor_drawn(shots):
    x, y = blobs(400)
    is_known = torch.arange(400) // 3 % 2 == 0
    filled = FeatureSet(x, y * is_known, sample_weight=is_known.float())
    parts = filled[:300], filled[300:]
    known = [part[part.sample_weight > 0] for part in parts]
    assert run(*parts, shots=shots).rows == run(*known, shots=shots).rows


def test_two_classes_have_an_auroc_whatever_their_numbers():
    x, y = blobs(300, classes=2)
    sets = [FeatureSet(x, labels) for labels in (y, 3 * y + 1)]
    scores = [run(own[:200], own[200:], metric="auroc").rows[0]["score"] for own in sets]
    assert scores[0] == pytest.approx(scores[1], abs=0.02)
    assert probe_of().fit(sets[1]).evaluate(sets[1])["auroc"] > 0.6


def test_a_stray_test_label_is_one_error_and_nothing_else():
    x, y = blobs(300)
    train = FeatureSet(x[:200], y[:200])
    strays = y[200:].index_fill(0, torch.tensor(0), 10**9)
    clean, stray = (run(train, FeatureSet(x[200:], own)).rows[0] for own in (y[200:], strays))
    assert stray["alpha"] == clean["alpha"]
    assert round(100 * (clean["score"] - stray["score"])) in (0, 1)


def test_a_p_value_does_not_depend_on_the_unit():
    x = torch.randn(200, 3)
    assert (
        run(
            FeatureSet(x, 1e-7 * x[:, 0] + 1e-8 * torch.randn(200)), metric="mse", permutations=19
        ).rows[0]["p_value"]
        == 0.05
    )


def test_labels_that_cannot_be_read_name_the_cause():
    x = torch.randn(30, 3)
    y = x[:, :2].where((torch.arange(30) < 10)[:, None] == torch.tensor([True, False]), torch.nan)
    with pytest.raises(ValueError, match="'a' is missing in 20 of 30"):
        run(FeatureSet(x, pd.DataFrame(y, columns=["a", "b"])))
    with pytest.raises(ValueError, match=r"dict\(frame\)"):
        FeatureSet(x, pd.DataFrame({"kind": ["book"] * 30, "pages": x[:, 0]}))
    with pytest.raises(ValueError, match="the same name"):
        FeatureSet({1: x, "1": x})


def test_names_stay_text(tmp_path):
    x, y = blobs(60)
    names = ["=1+1", "bert:one", "bert:two", "_blocks.3", "a\x1b[2J"]
    features = FeatureSet(dict.fromkeys(names, x), y)
    result = run(features)
    assert len(result.plot().axes[0].get_xticks()) == 5
    legend = run(features, shots=[1, 2], draws=1).plot().axes[0].get_legend()
    assert "_blocks.3" in [it.get_text() for it in legend.get_texts()]
    result.to_csv(tmp_path / "rows.csv")
    assert (
        next(csv.DictReader((tmp_path / "rows.csv").read_text().splitlines()))["layer"] == "'=1+1"
    )
    assert "\x1b" not in repr(probe_of().fit(features))


@pytest.mark.parametrize("method", ["to_csv", "to_json"])
def test_a_failed_write_leaves_the_old_file(method, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "rows"
    path.write_text("old")
    write = getattr(run(FeatureSet(*blobs(60))), method)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match="No space"):
            write(path)
    assert [it.read_text() for it in tmp_path.iterdir()] == ["old"]
    write(path)
    assert "accuracy" in path.read_text()


def test_an_undefined_score_is_null_in_json():
    x, y = blobs(90, classes=2)
    result = run(FeatureSet(x, y), FeatureSet(-x[y > 0], y[y > 0]), metric="auroc", permutations=9)
    (row,) = json.loads(result.to_json())
    assert (row["score"], row["p_value"]) == (None, None)


def test_a_head_that_is_fitted_again_loses_its_held_out_score():
    x, y = blobs()
    probe = probe_of().fit([(x, y)])
    assert "held-out" in probe.summary()
    probe.head.fit(x[:30], y[:30].roll(1))
    assert "held-out" not in probe.summary()


def test_pandas_nullable_integers_are_classes_with_gaps():
    x, y = blobs(120)
    is_missing = torch.arange(120) % 7 == 0
    nullable = pd.Series(y.numpy(), dtype="Int64").mask(is_missing.numpy())
    assert run(FeatureSet(x, nullable)).rows == run(FeatureSet(x, y)[~is_missing]).rows
