"""How often each interval holds the score of a very large sample.

`python -m tests.coverage 1000` draws so many test sets for each setting, and prints the table.
"""

import sys

import numpy as np
import torch

from torch_aihs.display.table import Table
from torch_aihs.evaluation.intervals import interval_of_difference, measured
from torch_aihs.evaluation.metrics import checked_metric
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.evaluation.task import Task

SETTINGS = ["even", "rare", "groups", "near perfect"]
ROWS = 400
GROUP_SIZE = 10


def noise(n, k, setting):
    """In groups, most of it is shared."""
    own = torch.randn(n, k, dtype=torch.float64)
    if setting != "groups":
        return own
    shared = torch.randn(n // GROUP_SIZE, k, dtype=torch.float64)
    return 0.6 * own + 0.8 * shared.repeat_interleave(GROUP_SIZE, 0)


def two_fits(signal, setting):
    """The second has the first's noise, and a little more."""
    first = signal + noise(*signal.shape, setting)
    return first, first + 0.4 * noise(*signal.shape, setting)


def classes(n, setting, k):
    """Of 40 rare classes, 30 have one example in 400 and are the harder. Of two, one has four."""
    k = 40 if setting == "rare" and k > 2 else k
    y = torch.arange(n) // (GROUP_SIZE if setting == "groups" else 1) % k
    gap = torch.full((n, 1), (4.8 if k > 2 else 3.6) if setting == "near perfect" else 1.5)
    if setting == "rare":
        places = torch.arange(n) % ROWS
        y = (places < 4).long() if k == 2 else torch.where(places < 30, 10 + places, places % 10)
        gap = torch.where(y[:, None] < 10, 3.0, 2.0) if k > 2 else gap
    fits = two_fits(gap * torch.nn.functional.one_hot(y, k), setting)
    return Task("classification", k, True), y, [(gap.mean() * it).softmax(1) for it in fits]


def labels(n, setting, k):
    """Rare labels have five examples in 400."""
    draws = torch.rand(n, k)
    if setting == "groups":
        draws = draws[::GROUP_SIZE].repeat_interleave(GROUP_SIZE, 0)
    y = (draws < (5 / ROWS if setting == "rare" else 0.4)).long()
    gap = {"near perfect": 5.5, "rare": 2.5}.get(setting, 1.5)
    threshold = 2.2 if setting == "rare" else gap / 2
    fits = two_fits(gap * y.double() - threshold, setting)
    return Task("multilabel", k, False), y, [it.sigmoid() for it in fits]


def amounts(n, setting, k):
    """In place of rare classes, one row in twenty has errors three times as large."""
    y = noise(n, k, setting)
    scale = 0.01 if setting == "near perfect" else 0.6
    if setting == "rare":
        scale = torch.where(torch.rand(n, 1) < 0.05, 1.5, 0.5)
    return Task("regression", k, False), y, [y + scale * it for it in two_fits(0 * y, setting)]


DRAWS = {
    "accuracy": (classes, 10),
    "top5_accuracy": (classes, 10),
    "mean_per_class_recall": (classes, 10),
    "auroc": (classes, 2),
    "calibration_error": (classes, 10),
    "average_precision": (labels, 10),
    "f1": (labels, 10),
    "mse": (amounts, 2),
    "r2": (amounts, 2),
    "correlation": (amounts, 2),
    "recall_at_10%_fpr": (classes, 2),
}


def simulate(metric, setting, runs, large=400_000):
    """The coverages of a score's interval and of a difference's, and their mean widths."""
    draw, k = DRAWS[metric]
    task, y, fits = draw(large, setting, k)
    shares = torch.full((large,), 1 / large, dtype=torch.float64)
    metric = checked_metric("metric", metric, task, k)
    first, second = (float(metric(it, y, shares)) for it in fits)
    groups = torch.arange(ROWS) // (GROUP_SIZE if setting == "groups" else 1)
    found = []
    for _ in range(runs):
        task, y, fits = draw(ROWS, setting, k)
        scored = [measured(metric, task, Predictions.of(it, y, groups=groups)) for it in fits]
        (score, spread), (other, its_spread) = scored
        gap = interval_of_difference(score.score - other.score, spread.less(its_spread))
        found.append([(score.low, score.high), gap])
    low, high = np.array(found).transpose(2, 0, 1)
    truths = np.array([first, first - second])
    return ((low <= truths) & (truths <= high)).mean(0), (high - low).mean(0)


if __name__ == "__main__":
    torch.manual_seed(0)
    rows = []
    for name in sys.argv[2:] or DRAWS:
        cells = {it: simulate(name, it, int(sys.argv[1]))[0] for it in SETTINGS}
        rows.append(
            {"metric": name} | {it: "{:.0%}, {:.0%}".format(*own) for it, own in cells.items()}
        )
    print(Table(rows))
