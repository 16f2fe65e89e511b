"""Seeded studies with a known truth. `python -m tests.simulations 100` prints how each did."""

import sys

import torch
from torch import nn

from torch_aihs import FeatureSet, LinearProbe, sweep
from torch_aihs.display.table import Table

KINDS = "classes", "groups", "amounts", "wide"


def drawn(kind, n, signal, generator):
    """In "groups", four rows share their label and most of their features."""
    size, d = 4 if kind == "groups" else 1, 300 if kind == "wide" else 10
    groups = torch.arange(n) // size
    y = torch.randint(2, (n // size,), generator=generator)[groups]
    x = torch.randn(n // size, d, generator=generator)[groups]
    x += torch.randn(n, d, generator=generator) / 2
    if kind == "amounts":
        y = torch.randn(n, generator=generator)
    x[:, : max(d // 30, 2)] += signal * y[:, None]
    return x, y, groups if size > 1 else None


def is_significant(kind, seed, signal=0.0, n=120):
    x, y, groups = drawn(kind, n, signal, torch.Generator().manual_seed(seed))
    features = FeatureSet(dict(enumerate(x.chunk(2, 1))), y, groups=groups)
    result = sweep(features, folds=5, permutations=99, seed=seed, progress=False)
    return min(row["p_value"] for row in result.rows) <= 0.05


def coverage(kind, signal, seeds, metric=None, n=120):
    """The share of the intervals that hold the mean score, on new rows, of all the seeds' fits."""
    new_x, new_y, _ = drawn(kind, 4000, signal, torch.Generator().manual_seed(10**6))
    rows, scores = [], []
    for seed in seeds:
        x, y, groups = drawn(kind, n, signal, torch.Generator().manual_seed(seed))
        result = sweep(FeatureSet(x, y, groups=groups), folds=5, metric=metric, progress=False)
        rows += result.rows
        name = rows[0]["metric"]
        scores += [probe.evaluate(FeatureSet(new_x, new_y), name) for probe in result.probe()]
    expected = float(torch.stack(scores).mean())
    return sum(row["low"] <= expected <= row["high"] for row in rows) / len(rows)


def false_positives(seeds, n=400, d=768, **options):
    """The mean rate on new negatives, of a threshold for 2%. The features' scales fall slowly."""
    scales, rates = torch.arange(1, d + 1) ** -0.3, []
    for seed in seeds:
        generator = torch.Generator().manual_seed(seed)
        y = torch.arange(n) % 2
        x = torch.randn(n + 4000, d, generator=generator)
        x[:n, :40] += 0.3 * y[:, None]
        x *= scales
        probe = LinearProbe(nn.Identity(), progress=False, **options).fit(FeatureSet(x[:n], y))
        rates.append((probe.predict_proba(x[n:])[:, 1] > probe.threshold(fpr=0.02)).float().mean())
    return float(torch.stack(rates).mean())


if __name__ == "__main__":
    runs = range(int(sys.argv[1]))
    table = [
        {
            "rows": kind,
            "significant, no signal": sum(is_significant(kind, seed) for seed in runs) / len(runs),
            "covered, no signal": coverage(kind, 0.0, runs),
            "covered, with one": coverage(kind, 0.7, runs),
        }
        for kind in KINDS
    ]
    print(Table(table))
    for options in ({}, {"alpha": 10.0}, {"loss": "logistic"}):
        print(f"a threshold for 2%, with {options}: {false_positives(runs, **options):.2%}")
