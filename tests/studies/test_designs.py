"""Folds, transfer, other metrics, and results that are saved."""

import json
import math
from unittest import mock

import numpy as np
import pytest
import torch
from sklearn import metrics
from sklearn.linear_model import Ridge
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    LeaveOneGroupOut,
    ShuffleSplit,
    cross_val_predict,
)
from torch import nn
from torchmetrics.classification import BinaryF1Score

from tests import simulations
from tests.pretend import pretending
from tests.probing.helpers import blobs, probe_of
from tests.reference import assert_near
from torch_aihs import AlphaSearch, FeatureExtractor, FeatureSet, Input, SweepResult, sweep
from torch_aihs.probing import layers


def run(*sets, **options):
    return sweep(*sets, progress=False, **options)


def amounts(n=90, d=6):
    x = torch.randn(n, d, dtype=torch.float64)
    return x, x[:, 0] + torch.randn(n)


def test_folds_score_each_row_once_as_scikit_learn_does():
    x, y = amounts()
    (row,) = run(FeatureSet(x, y), folds=KFold(3), alpha=2.0).rows
    expected = metrics.r2_score(y.numpy(), cross_val_predict(Ridge(2), x, y, cv=KFold(3)))
    assert_near(row["score"], expected, 1e-9)
    assert (row["n_train"], row["n_test"], row["alpha"]) == (60, 90, 2)


def test_listed_folds_keep_their_rows_where_some_labels_are_missing():
    x, y = amounts()
    y[:7] = torch.nan
    pairs = list(KFold(3).split(x))
    own = [tuple(rows[rows >= 7] - 7 for rows in pair) for pair in pairs]
    expected = metrics.r2_score(y[7:].numpy(), cross_val_predict(Ridge(2), x[7:], y[7:], cv=own))
    assert_near(run(FeatureSet(x, y), folds=pairs, alpha=2.0).rows[0]["score"], expected, 1e-9)
    with_gaps, whole = (
        probe_of(alpha=AlphaSearch(folds=folds)).fit(features).head.report.alpha_curve.scores
        for folds, features in [(pairs, FeatureSet(x, y)), (own, FeatureSet(x[7:], y[7:]))]
    )
    assert_near(with_gaps, whole, 1e-9)


@pytest.mark.parametrize("folds", [4, GroupKFold(4), LeaveOneGroupOut()])
@pytest.mark.parametrize("are_named", [True, False])
def test_folds_keep_groups_and_copies_whole(folds, are_named):
    groups = torch.arange(160) % 20
    x, y = torch.randn(20, 30)[groups], torch.randperm(20)[groups] % 2
    if not are_named and folds != 4:
        return  # those splitters need named groups
    (row,) = run(FeatureSet(x, y, groups=groups if are_named else None), folds=folds).rows
    assert row["n_test"] == 160
    assert row["score"] < 0.9
    assert row["high"] - row["low"] > 0.3


def test_a_shuffling_splitter_may_not_part_copies():
    rows = torch.arange(160) % 20
    features = FeatureSet(torch.randn(20, 30)[rows], torch.randperm(20)[rows] % 2)
    shuffled = KFold(4, shuffle=True, random_state=0)
    with pytest.raises(ValueError, match="copies, or neighbours"):
        run(features, folds=shuffled)
    assert run(features, folds=shuffled, check=False).rows[0]["score"] > 0.9  # of random labels

    x, y = amounts(400)
    x[-1], y[-1] = x[0], y[0]
    assert run(FeatureSet(x, y), folds=KFold(4)).rows[0]["n_test"] == 400


def test_a_splitter_may_cut_a_series_only_into_stretches():
    walks = torch.randn(400, 31, dtype=torch.float64).cumsum(0)
    features = FeatureSet(walks[:, 1:], walks[:, 0])
    with pytest.raises(ValueError, match="neighbours in a series"):
        run(features, folds=KFold(4, shuffle=True, random_state=0))
    assert run(features, folds=KFold(4)).rows[0]["n_test"] > 300


def test_a_fold_chooses_its_alpha_without_the_rows_that_it_scores():
    x, y = amounts()
    pairs = list(KFold(3).split(x))
    probes = run(FeatureSet(x, y), folds=pairs).probe()
    for probe, (train, _) in zip(probes, pairs, strict=True):
        alone = probe_of(alpha="auto").fit(FeatureSet(x[train], y[train]))
        assert_near(probe.predict(x), alone.predict(x), 1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"folds": KFold(3)}, "on both sides"),
        ({"folds": ShuffleSplit(9, random_state=0)}, "several times"),
        ({"folds": 1}, "at least 2"),
        ({"folds": 3, "shots": 2, "permutations": 9}, "cannot refit shots"),
        ({"alpha": AlphaSearch(folds=[([0], [1])])}, "only some of those"),
        ({"metric": "recall_at_100%_fpr"}, "recall_at_1%_fpr"),
        ({"metric": lambda outputs, y: outputs.mean(0)}, "one number"),
    ],
)
@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
def test_a_design_that_cannot_be_scored_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        run(FeatureSet(*blobs(90, classes=2), groups=torch.arange(90) % 15), **options)


@pytest.mark.parametrize("kind", simulations.KINDS)
def test_folds_find_a_signal_and_seldom_find_one_that_is_not_there(kind):
    assert simulations.is_significant(kind, seed=0, signal=1.5)
    assert sum(simulations.is_significant(kind, seed, n=60) for seed in range(12)) <= 3


@pytest.mark.parametrize(("kind", "metric"), [("groups", None), ("amounts", "correlation")])
def test_the_interval_of_folds_covers_the_expected_score(kind, metric):
    assert simulations.coverage(kind, 0.0, range(20), metric) >= 0.8


def test_a_transfer_fits_each_set_once_and_scores_as_its_own_sweep_would():
    def domain(shift):
        x, y = blobs(200)
        return FeatureSet({"a": x + shift, "b": -x}, y).split(0.3)

    trains, tests = (
        dict(zip(["news", "law"], own, strict=True))
        for own in zip(domain(0), domain(1), strict=True)
    )
    with mock.patch.object(layers, "fit_readouts", wraps=layers.fit_readouts) as fits:
        result = run(trains, tests, permutations=19)
    assert fits.call_count == 2
    assert [list(row.values())[:3] for row in result.rows[:3]] == [
        ["news", "news", "a"],
        ["news", "news", "b"],
        ["news", "law", "a"],
    ]
    for row in result.rows:
        alone = run(trains[row["train"]], tests[row["test"]], permutations=19)
        assert {key: row[key] for key in alone.rows[0]} in alone.rows
    scored_on_law = [{"train": name, "test": "law", "layer": "a"} for name in trains]
    assert math.isfinite(result.difference(*scored_on_law)["low"])
    panel = result.plot().axes[0]
    assert panel.get_title() == "a"
    assert_near(panel.images[0].get_array()[0, 1], result.rows[2]["score"], 1e-12)
    with pytest.raises(ValueError, match=r"training set 'news'.*test set 'law'.*was fitted"):
        run(trains, {"news": tests["news"], "law": trains["news"][:50]})


def test_heads_plot_as_a_heat_map():
    model, x = nn.Sequential(nn.Linear(6, 6), nn.Linear(6, 6)), torch.randn(60, 6)
    features = FeatureExtractor(model, Input("*", heads=3)).extract([(x, (x[:, 0] > 0).long())])
    result = run(features)
    image = result.plot().axes[0].images[0].get_array()
    assert_near(image, np.reshape([row["score"] for row in result.rows], (2, 3)), 1e-12)
    assert probe_of(model).fit(features).plot().axes[0].images[0].get_array().shape == (2, 3)


def older_log_loss(y_true, y_pred):
    return metrics.log_loss(y_true, y_pred)


older_log_loss.higher_is_better = False


@pytest.mark.parametrize(
    ("metric", "reference"),
    [
        (metrics.matthews_corrcoef, lambda y, p: metrics.matthews_corrcoef(y, p > 0.5)),
        (metrics.log_loss, metrics.log_loss),
        (older_log_loss, metrics.log_loss),
        (BinaryF1Score(), lambda y, p: metrics.f1_score(y, p > 0.5)),
        (lambda outputs, y: outputs[y == 1, 1].mean(), lambda y, p: p[y == 1].mean()),
        (
            "recall_at_5%_fpr",
            lambda y, p: max(
                r
                for f, r, _ in zip(*metrics.roc_curve(y, p, drop_intermediate=False), strict=True)
                if f <= 0.05
            ),
        ),
    ],
)
def test_any_metric_has_its_score_an_interval_and_a_p_value(metric, reference):
    train, test = FeatureSet(*blobs(500, classes=2, gap=1.5)).split(0.5)
    result = run(train, test, metric=metric, permutations=19)
    (row,) = result.rows
    chances = result.probe().predict_proba(test)[:, 1]
    assert_near(row["score"], reference(test.labels["y"].numpy(), chances.numpy()), 1e-5)
    assert_near(result.probe().evaluate(test, metric), row["score"], 1e-5)
    assert row["score"] - 0.4 < row["low"] < row["score"] < row["high"] < row["score"] + 0.4
    assert row["p_value"] == 0.05


def test_a_functions_interval_is_near_that_of_the_same_metric_by_name():
    train, test = FeatureSet(*blobs(1200), groups=torch.arange(1200) // 3).split(0.5)
    named, called = (
        run(train, test, metric=it).rows[0] for it in ("accuracy", metrics.accuracy_score)
    )
    assert called["high"] - called["low"] == pytest.approx(named["high"] - named["low"], rel=0.4)


def test_recall_at_a_rate_that_too_few_negatives_could_show_is_undefined():
    (row,) = run(FeatureSet(*blobs(200, classes=2)), metric="recall_at_0.01_fpr").rows
    assert math.isnan(row["score"])


@pytest.mark.parametrize("alpha", ["auto", 1.0, AlphaSearch()])
def test_shots_of_amounts_are_examples(alpha):
    features = FeatureSet(*amounts(600))
    few, many = run(features, shots=[8, 200], draws=3, alpha=alpha).rows
    assert (few["n_train"], many["n_train"]) == (8, 200)
    assert few["score"] < many["score"] > 0.3


def test_a_kept_probe_loads_beside_the_backbone():
    model, (x, y) = nn.Sequential(nn.Linear(8, 8), nn.Tanh()), blobs(120)
    features = FeatureExtractor(model, "all").extract([(x, y)])
    kept = run(features).probe("1")
    deployed = probe_of(model)
    deployed.load_state_dict(kept.state_dict(backbone=False))
    assert_near(deployed.predict_proba(x), kept.predict_proba(features), 1e-5)


@pytest.mark.parametrize("metric", ["mean_per_class_recall", metrics.cohen_kappa_score])
def test_loaded_results_differ_as_the_first_ones_did(metric, tmp_path):
    x, y = blobs(300)
    results = [run(*FeatureSet(own, y).split(0.4), metric=metric) for own in (x, x[:, :2])]
    results[0].to_json(tmp_path / "a.json")
    first, second = map(SweepResult.from_json, (tmp_path / "a.json", results[1].to_json()))
    assert first.rows == results[0].rows
    assert first.difference(second) == results[0].difference(results[1])
    assert torch.equal(first.per_target(), results[0].per_target())


def test_rows_that_were_saved_without_spreads_load_and_say_what_they_lack():
    rows = [dict(row) for row in run(FeatureSet(*blobs(60))).rows]
    loaded = SweepResult.from_json(json.dumps(rows))
    assert loaded.rows == rows
    with pytest.raises(ValueError, match="Run the sweep again"):
        loaded.difference(loaded)


def test_folds_on_a_gpu_give_the_hosts_rows():
    features = FeatureSet(*amounts())
    (expected,) = run(features, folds=3, permutations=19).rows
    with pretending("cuda"):
        (row,) = run(features, folds=3, permutations=19, device="cuda").rows
    assert row == pytest.approx(expected)
