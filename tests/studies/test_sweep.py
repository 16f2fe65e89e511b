import csv
import json
import math

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.metrics import roc_auc_score

from tests.probing.helpers import blobs, probe_of
from torch_aihs import FeatureSet, sweep
from torch_aihs.studies import shots
from torch_aihs.tuning.episodes import Episodes


def sets(n=400, classes=3):
    x, y = blobs(n, classes=classes, gap=2)
    layers = {"weak": x + 3 * torch.randn(x.shape), "strong": x}
    whole = FeatureSet(layers, {"kind": y, "size": x[:, 0] + torch.randn(n)})
    return whole[: n // 2], whole[n // 2 :]


def run(*given, **options):
    return sweep(*given, progress=False, **options)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_the_scores_are_those_of_separate_probes(loss):
    train, test = sets()
    names = ["kind", "size"] if loss == "squared" else ["kind"]
    result = run(train if loss == "squared" else train.with_labels("kind"), test, loss=loss)
    assert [(row["labels"], row["layer"]) for row in result.rows] == [
        (labels, layer) for labels in names for layer in ("weak", "strong")
    ]
    for row in result.rows:
        own = [part[row["layer"]].with_labels(row["labels"]) for part in (train, test)]
        probe = probe_of(alpha="auto", loss=loss).fit(own[0])
        assert row["score"] == pytest.approx(float(probe.evaluate(own[1])[row["metric"]]))
        assert row["alpha"] == probe.head.report.alpha
        assert row["low"] < row["score"] < row["high"]
        assert row["chance"] == pytest.approx(0.335 if row["labels"] == "kind" else 0, abs=1e-9)


def test_accuracy_has_wilsons_interval_and_auroc_delongs():
    train, test = (part.with_labels("kind")["weak"] for part in sets(1000, classes=2))
    (row,) = run(train, test).rows
    wilson = stats.binomtest(round(500 * row["score"]), 500).proportion_ci(method="wilson")
    assert (row["low"], row["high"]) == pytest.approx(wilson, abs=5e-4)

    (row,) = run(train, test, metric="auroc").rows
    y, scores = (
        test.labels["kind"],
        probe_of(alpha="auto").fit(train).predict_proba(test.features["weak"])[:, 1],
    )
    wins = (scores[y == 1, None] > scores[y == 0]).double()
    error = math.sqrt((wins.mean(0).var() + wins.mean(1).var()) / 250)
    assert row["score"] == pytest.approx(roc_auc_score(y, scores))
    assert row["high"] - row["low"] == pytest.approx(2 * 1.96 * error, rel=0.02)
    assert row["chance"] == 0.5


def draw(n, group_size, task):
    """The rows of a group share their label and most of their noise."""
    groups = torch.arange(n) // group_size
    y = torch.randint(2, (n,))[groups] if task == "classes" else torch.randn(n)[groups]
    noise = [torch.randn(n, 2)[groups] + 0.3 * torch.randn(n, 2) for _ in range(2)]
    layers = {"a": y[:, None] + noise[0], "b": y[:, None] + 0.8 * noise[0] + noise[1]}
    return FeatureSet(layers, y, groups=groups if group_size > 1 else None)


@pytest.mark.parametrize(
    ("group_size", "task"), [(6, "classes"), pytest.param(4, "amounts", marks=pytest.mark.slow)]
)
def test_intervals_hold_the_truth_95_times_in_100(group_size, task):
    train = draw(120, group_size, task)
    truth = [row["score"] for row in run(train, draw(600_000, group_size, task)).rows]
    held = []
    for _ in range(200):
        result = run(train, draw(180, group_size, task))
        found = [*result.rows, result.difference("a", "b")]
        held.append(
            [
                own["low"] <= true <= own["high"]
                for own, true in zip(found, [*truth, truth[0] - truth[1]], strict=True)
            ]
        )
    # Three standard errors of this simulation are 0.046.
    np.testing.assert_allclose(np.mean(held, 0), 0.95, atol=0.046)


@pytest.mark.parametrize("group_size", [pytest.param(1, marks=pytest.mark.slow), 5])
def test_noise_in_several_layers_is_called_significant_5_times_in_100(group_size):
    groups, alarms = torch.arange(200) // group_size, []
    for seed in range(200):
        layers = {name: torch.randn(200, 3)[groups] + torch.randn(200, 3) / 4 for name in "abcd"}
        noise = FeatureSet(layers, torch.randint(2, (200,))[groups], groups=groups)
        rows = run(noise[:100], noise[100:], metric="auroc", permutations=19, seed=seed).rows
        alarms.append(min(row["p_value"] for row in rows) <= 0.05)
    assert 0.01 <= np.mean(alarms) <= 0.096


@pytest.mark.parametrize("metric", [None, "mse"])
def test_a_real_signal_gets_the_least_p_value(metric):
    train, _ = sets()
    features = train.with_labels(train.labels["size"], groups=torch.arange(200) // 4)
    assert run(features, permutations=49, metric=metric).rows[1]["p_value"] == pytest.approx(0.02)


def test_with_no_test_set_whole_groups_are_held_out():
    groups = torch.arange(600) // 10
    near_copies = torch.randn(60, 80)[groups] + 0.01 * torch.randn(600, 80)
    features = FeatureSet(near_copies, groups % 2, groups=groups)
    (row,) = run(features).rows
    assert (row["n_train"], row["n_test"]) == (450, 150)
    assert row["low"] < 0.5 < row["high"]


def test_rows_without_a_label_are_left_out_for_that_set_alone():
    x, y = blobs(200)
    is_known = torch.arange(200) % 5 > 0
    labels = {"a": y.where(is_known, -100), "b": x[:, 0].where(is_known, torch.nan), "c": y}
    whole = FeatureSet(x, labels)
    rows = run(whole[:100], whole[100:]).rows
    assert [(row["n_train"], row["n_test"]) for row in rows] == [(80, 80), (80, 80), (100, 100)]


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_few_shots_are_seeded_and_better_with_more(loss):
    train, test = (part.with_labels("kind")["strong"] for part in sets())
    options = {"shots": [16, 1], "draws": 4, "loss": loss, "permutations": 9}
    one, many = rows = run(train, test, **options).rows
    assert (one["shots"], one["n_train"], many["n_train"], many["p_value"]) == (1, 3, 48, 0.1)
    assert one["score"] < many["score"]
    assert one["high"] - one["low"] > many["high"] - many["low"]
    assert run(train, test, **options).rows == rows != run(train, test, **options, seed=1).rows


@pytest.mark.parametrize("shape", [(3, 4, 40), (2, 8, 5), (5, 10, 30)])
def test_a_batch_of_draws_is_fitted_as_probes_of_its_rows_alone(shape):
    k, count, d = shape
    x, y = blobs(300, d, k, gap=2)
    x = x * torch.logspace(0, -1, d)
    rows = shots.drawn_rows(y, count, 6, seed=0)
    outputs, alphas = shots.few_shot_outputs(x, rows, x, "squared", x.device)
    for own, found, alpha in zip(rows.flatten(1), outputs, alphas, strict=True):
        probe = probe_of(alpha="auto").fit([(x[own], y[own])])
        assert alpha == pytest.approx(probe.head.report.alpha, rel=1e-4)
        logits = probe.head(x) if probe.readouts.last().mixing is None else probe(x)
        torch.testing.assert_close(found, logits.softmax(1), atol=1e-4, rtol=0)
    assert Episodes(torch.zeros(1, 4, 2), 2).default_alphas(1) == [1.0]


def test_two_backbones_are_compared_in_pairs():
    train, test = (part.with_labels("kind") for part in sets())
    both, weak, strong = (
        run(train[key], test[key]) for key in (["weak", "strong"], "weak", "strong")
    )
    gap = both.difference("strong", "weak")
    assert 0 < gap["low"] < gap["difference"] < gap["high"]
    assert gap == strong.difference(weak) == both.difference(1, weak.rows[0])
    assert weak.difference(weak) == {"difference": 0, "low": 0, "high": 0}
    with pytest.raises(ValueError, match="same test examples"):
        weak.difference(run(train["weak"], test["weak"][::-1]))
    with pytest.raises(ValueError, match="stands for 2 rows"):
        weak.difference(both)


def test_it_shows_saves_and_plots(tmp_path):
    result = run(*sets(), permutations=9)
    assert f"{result.rows[0]['score']:.3f}" in repr(result)
    assert "<th>p_value</th>" in result._repr_html_()
    saved = json.loads(result.to_json())
    assert all(row.pop("spread") for row in saved)
    assert saved == result.rows == result.to_frame().to_dict("records")
    result.to_csv(tmp_path / "rows.csv")
    saved = csv.DictReader((tmp_path / "rows.csv").read_text().splitlines())
    assert [float(row["low"]) for row in saved] == [row["low"] for row in result.rows]
    kind, size = result.plot().axes
    scores, chance = kind.lines
    assert list(scores.get_ydata()) == [row["score"] for row in result.rows[:2]]
    assert chance.get_ydata()[0] == result.rows[0]["chance"]
    assert (len(size.collections), size.get_ylabel()) == (1, "r2")


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda train, test: (train, test["weak"]), {}, "layers must be those of train"),
        (lambda train, test: (train, test.with_labels("size")), {}, "but test has"),
        (lambda train, test: (train.with_labels("kind"), test), {"shots": 99}, "only 66"),
        (lambda train, test: (train.with_labels("size"), test), {"shots": 999}, "are 200"),
        (lambda train, test: (train.with_labels("kind", groups=[0] * 200),), {}, "two groups"),
        (
            lambda train, test: (train, test.with_labels(test.labels, groups=[0] * 200)),
            {},
            "two groups",
        ),
        (lambda train, test: (train.with_labels(None),), {}, "no labels"),
        (lambda train, test: (train.features,), {}, "must be a FeatureSet"),
        (lambda train, test: (train,), {"metric": "auroc"}, "3 outputs"),
        (lambda train, test: (train,), {"shots": [0]}, "shots must be"),
        (lambda train, test: (train,), {"permutations": -1}, "permutations must be"),
    ],
)
def test_bad_input_is_named(change, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        run(*change(*sets()), **options)
