import functools

import pytest
import torch
import torchmetrics
from sklearn import metrics
from torchmetrics.functional import classification, regression

from tests.probing.helpers import batches, blobs, convnet, images, one_warning, probe_of
from tests.reference import assert_near


def assert_scores(found, expected):
    assert set(found) == set(expected)
    assert {name: float(value) for name, value in found.items()} == pytest.approx(
        {name: float(value) for name, value in expected.items()}, abs=2e-6
    )


def problem(task):
    x, y = blobs(700, classes=7)
    amounts = x[:, :3] + torch.randn(700, 3)
    return x, {"classes": y, "labels": (amounts > 0.5).long(), "amounts": amounts}[task]


def test_the_default_metrics_are_those_of_torchmetrics_and_scikit_learn():
    x, y = problem("classes")
    probe, (x, y) = probe_of().fit([(x, y)]), (x[:300], y[:300].clamp(max=5))
    chances = probe.predict_proba(x)
    expected = {
        "accuracy": metrics.accuracy_score(y, chances.argmax(1)),
        "top5_accuracy": metrics.top_k_accuracy_score(y, chances, k=5, labels=range(7)),
        "mean_per_class_recall": metrics.recall_score(
            y.numpy(), chances.argmax(1).numpy(), labels=range(6), average="macro"
        ),
        "calibration_error": classification.multiclass_calibration_error(chances, y, 7),
    }
    assert_scores(probe.evaluate(batches(x, y)), expected)
    assert "top5_accuracy" not in probe_of().fit([(x, y % 5)]).evaluate([(x, y % 5)])

    x, y = problem("labels")
    probe, x = probe_of().fit([(x, y)]), x[torch.arange(700) // 2]  # with ties
    y[:, 2] = 0
    chances = probe.predict_proba(x)
    expected = {
        "average_precision": metrics.average_precision_score(y[:, :2], chances[:, :2]),
        "f1": classification.multilabel_f1_score(chances[:, :2], y[:, :2], 2),
    }
    assert_scores(probe.evaluate(batches(x, y)), expected)

    x, y = problem("amounts")
    y[:, 2] = 0.1
    probe = probe_of().fit([(x, y)])
    values = probe.predict(x)
    expected = {
        "mse": regression.mean_squared_error(values, y),
        "r2": regression.r2_score(values[:, :2], y[:, :2]),  # a constant has none
        "correlation": regression.pearson_corrcoef(values[:, :2], y[:, :2]).mean(),
    }
    assert_scores(probe.evaluate(batches(x, y)), expected)


@pytest.mark.parametrize("task", ["classes", "labels", "amounts"])
def test_weights_count_as_repeats(task):
    (x, y), counts = problem(task), torch.randint(4, (700,))
    probe, loader = probe_of().fit([(x, y)]), batches(x, y, counts.float())
    repeated = [(x.repeat_interleave(counts, 0), y.repeat_interleave(counts, 0))]
    assert_scores(probe.evaluate(loader, weighted=True), probe.evaluate(repeated))
    once = probe.evaluate([(x[counts > 0], y[counts > 0])])
    assert_scores(probe.evaluate(loader, weighted=False), once)
    with one_warning("weighted=True"):
        assert_scores(probe.evaluate(loader), once)


class WeightedAccuracy(torchmetrics.MeanMetric):
    def update(self, preds, target, sample_weight=1.0):
        super().update((preds.argmax(1) == target).float(), sample_weight)


def test_no_weight_on_the_wrong_examples_gives_accuracy_1():
    x, y = blobs()
    probe = probe_of().fit([(x, y)])
    right = probe.predict(x) == y
    for loader in (batches(x, y, right.float()), [{"x": x, "y": y, "sample_weight": right}]):
        assert probe.evaluate(loader, weighted=True)["accuracy"] == 1
        assert probe.evaluate(loader, WeightedAccuracy(), weighted=True) == 1
    both = {"own": WeightedAccuracy(), "plain": torchmetrics.Accuracy("multiclass", num_classes=3)}
    assert_scores(probe.evaluate(loader, both), {"own": 1, "plain": 1})
    with pytest.raises(ValueError, match="MulticlassAccuracy cannot take weights"):
        probe.evaluate(batches(x, y, torch.rand(600)), both, weighted=True)


def test_wrapped_metrics_and_plain_functions():
    x, y = blobs(classes=2)
    probe = probe_of().fit([(x, y)])
    chances = probe.predict_proba(x)
    right = metrics.accuracy_score(y, chances.argmax(1))
    area = metrics.roc_auc_score(y, chances[:, 1])
    functions = {
        "own": lambda outputs, y: (outputs.argmax(1) == y).double().mean(),
        "functional": classification.binary_auroc,
        "labels": metrics.accuracy_score,
        "scores": metrics.roc_auc_score,
    }
    expected = {"own": right, "functional": area, "labels": right, "scores": area}
    assert_scores(probe.evaluate(batches(x, y), functions), expected)
    wrapped = torchmetrics.MinMaxMetric(torchmetrics.Accuracy("binary"))
    found = probe.evaluate(batches(x, y), [wrapped, metrics.accuracy_score])
    assert float(found["raw"]) == pytest.approx(found["accuracy_score"]) == right
    weight = (chances.argmax(1) == y).float()
    assert probe.evaluate([(x, y, weight)], metrics.accuracy_score, weighted=True) == 1


def test_the_summary_says_what_was_read_pooled_chosen_and_reached():
    x, y = images()
    names = ["abcd"[at] for at in y]
    probe = probe_of(convnet(), "auto", pool="max", normalize=True).fit([(x, names)])
    report, text = probe.head.report, probe.summary()
    parts = [
        "200 rows",
        "float32 (200, 1, 8, 8)",
        "maximum over 4 × 4",
        "unit length",
        "a, b, c, d",
    ]
    parts += [f"{report.alpha:.3g}", "leave-one-out", f"{float(report.error.max()):.1e}"]
    assert [part for part in parts if part not in text] == []
    assert repr(text) == text
    loaded = probe_of(convnet())
    loaded.load_state_dict(probe.state_dict())
    assert "maximum over" in loaded.summary()


@pytest.mark.parametrize("task", ["classification", "regression"])
def test_several_layers_give_a_table_and_a_plot(task):
    x, y = images(400)
    probe = probe_of(convnet(), layers="all", task=task).fit(batches(x, y))
    table = [line.split("|") for line in probe.summary().splitlines() if line.startswith("|")][2:]
    assert [row[1].strip() for row in table] == list("01234")
    held_out, tested = (probe.plot(*given).axes[0] for given in ([], [[(x, y)]]))
    metric = "accuracy" if task == "classification" else "r2"
    scores = [float(it[metric]) for it in probe.evaluate([(x, y)]).values()]
    assert tested.lines[0].get_ydata().tolist() == scores
    assert_near(held_out.lines[0].get_ydata(), [float(row[-2]) for row in table], 1e-3)
    assert_near(held_out.lines[0].get_ydata(), scores, 0.05)
    assert [it.get_text() for it in held_out.get_xticklabels()] == list("01234")
    with pytest.raises(ValueError, match=r"plot\(loader\)"):
        probe.plot(metric="f1")


def test_scikit_learns_metrics_are_known_whatever_they_call_their_arguments():
    x, y = blobs()
    probe = probe_of().fit([(x, y)])
    weighted = functools.partial(metrics.cohen_kappa_score, weights="quadratic")
    for metric in (metrics.cohen_kappa_score, weighted, metrics.adjusted_rand_score):
        assert probe.evaluate([(x, y)], metric) == metric(y, probe.predict(x))
