"""Intervals hold the score of a very large sample, and say so where there is none."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.metrics import f1_score

from tests import coverage
from torch_aihs.evaluation.intervals import interval_of_difference, measured
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.evaluation.task import Task

TWO = Task("classification", 2, True)
# Where the plain jackknife fails, and one ordinary setting.
QUICK = {
    ("accuracy", "even"),
    ("accuracy", "near perfect"),
    ("mean_per_class_recall", "rare"),
    ("auroc", "rare"),
    ("calibration_error", "groups"),
    ("average_precision", "rare"),
    ("r2", "rare"),
}


@pytest.mark.parametrize(
    ("metric", "setting"),
    [
        pytest.param(metric, setting, marks=[pytest.mark.slow] * ((metric, setting) not in QUICK))
        for metric in coverage.DRAWS
        for setting in coverage.SETTINGS
    ],
)
def test_scores_and_differences_are_covered(metric, setting):
    """At a true 92%, so few runs fall under 84% once in 500."""
    assert coverage.simulate(metric, setting, runs=120, large=40_000)[0].min() >= 0.84


def scored(metric, right, task=TWO, y=None):
    y = torch.arange(len(right)) % 2 if y is None else y
    chances = torch.nn.functional.one_hot(y.where(right, 1 - y), 2).double()
    return measured(metric, task, Predictions.of(0.8 * chances + 0.1, y))


@pytest.mark.parametrize("n", [20, 100, 1000])
def test_accuracy_is_covered_exactly_at_every_high_level(n):
    scores = [scored("accuracy", torch.arange(n) >= errors)[0] for errors in range(20)]
    low, high = np.array([(it.low, it.high) for it in scores]).T
    for rate in np.geomspace(0.01, 5, 200) / n:
        holds = (low <= 1 - rate) & (1 - rate <= high)
        assert stats.binom.pmf(range(20), n, rate) @ holds > 0.9


@pytest.mark.parametrize("wins", range(9))
@pytest.mark.parametrize("losses", [0, 1])
def test_few_disagreements_are_significant_only_where_mcnemar_says(wins, losses):
    rows = torch.arange(1000)
    (first, ours), (second, theirs) = (
        scored("accuracy", rows < 1000 - losses),
        scored("accuracy", rows >= wins),
    )
    low, high = interval_of_difference(first.score - second.score, ours.less(theirs))
    assert high - low > 0.004
    if wins:
        assert (low > 0) == (stats.binomtest(wins, wins + losses).pvalue < 0.05)


def test_three_positives_prove_little():
    y = (torch.arange(300) < 3).long()
    score, _ = scored("auroc", torch.ones(300, dtype=torch.bool), y=y)
    assert (score.score, score.low < 0.5) == (1, True)


@pytest.mark.parametrize(
    ("metric", "task", "y"),
    [
        ("auroc", TWO, torch.ones(9).long()),
        ("average_precision", Task("multilabel", 2, False), torch.zeros(9, 2)),
        ("f1", Task("multilabel", 2, False), torch.zeros(9, 2)),
        ("r2", Task("regression", 2, False), torch.full((9, 2), 0.1)),
    ],
)
def test_an_undefined_metric_is_nan(metric, task, y):
    score, spread = measured(metric, task, Predictions.of(torch.rand(9, 2), y))
    assert all(map(math.isnan, score[1:5]))
    assert all(map(math.isnan, interval_of_difference(math.nan, spread.less(spread))))


def test_the_chance_of_f1_is_that_of_always_saying_yes():
    y = (torch.rand(200, 3) < 0.3).long()
    score, _ = measured("f1", Task("multilabel", 3, False), Predictions.of(torch.rand(200, 3), y))
    assert score.chance == pytest.approx(f1_score(y, torch.ones_like(y), average="macro"))
