"""Logistic problems with rare features, long rows and huge columns.

`python -m tests.wild_logistic 2000` checks that many, and counts the outcomes.
"""

import collections
import sys
import warnings

import numpy as np
import torch

from tests.logistic_reference import Reference, one_hot
from tests.reference import F32, F64
from torch_aihs import AoptIHSLogistic, ConvergenceWarning
from torch_aihs.planning.budget import forcing

GAP = {F32: 1e-4, F64: 1e-10}


def draw(seed):
    """x, labels, weights, alpha and the number of outputs."""
    generator = np.random.default_rng(seed)
    n, d = generator.choice([30, 200, 1000, 3000]), generator.choice([3, 16, 48])
    k = int(generator.choice([1, 3, 5]))
    x = generator.standard_normal((n, d))
    if generator.random() < 0.5:
        fires = generator.random((n, d)) < 0.5 * np.arange(1, d + 1) ** -generator.uniform(1, 2)
        x = fires * (1 + generator.random((n, d)))
    logits = x @ generator.standard_normal((d, max(k, 2))) * generator.choice([0.2, 0.5, 3])
    labels = (logits + generator.gumbel(size=logits.shape)).argmax(1)
    labels[: max(k, 2)] = np.arange(max(k, 2))
    if generator.random() < 0.4:
        rows = generator.choice(n, generator.choice([1, 3, 10]), replace=False)
        if generator.random() < 0.5:
            x[rows] *= 10 ** generator.uniform(1, 5)
        else:  # attention's sinks
            x[rows, :2] = 10 ** generator.uniform(2, 4) * generator.normal(1, 0.01, (len(rows), 2))
    if generator.random() < 0.4:
        x[:, generator.choice(d, 2, replace=False)] *= 10 ** generator.uniform(1, 4)
    weight = generator.uniform(0.1, 2, n) if generator.random() < 0.3 else None
    return torch.tensor(x).float(), torch.tensor(labels), weight, 10 ** generator.uniform(-6, 2), k


def outcomes(seed):
    """Of each way to solve it, in each dtype: "right", "warned" or what was wrong."""
    x, labels, weight, alpha, k = draw(seed)
    reference = Reference(x, one_hot(labels) if k > 1 else labels[:, None], alpha, weight)
    heads = {}
    for way in ("dense", "sampled"):
        for dtype in (F32, F64):
            head = heads[way, dtype] = AoptIHSLogistic(x.shape[1], k, dtype=dtype, alpha=alpha)
            with (
                forcing(solver=f"{way} Newton"),
                warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
            ):
                head.fit(x, labels, weight, progress=False)
    # The reference may itself stop at a wall, so the lowest objective of all counts as the least.
    values = {key: 1 + reference.gap(head.weight, head.bias) for key, head in heads.items()}
    least = min(1, *values.values())
    for (way, dtype), head in heads.items():
        gap = values[way, dtype] / least - 1
        allowed = 3 * max(float(head.report.error), GAP[dtype])
        verdict = "right" if gap <= allowed else f"a gap of {gap:.1e}, over {allowed:.1e}"
        yield way, dtype, verdict if head.report.converged else "warned"


if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(int(sys.argv[1])):
        for way, dtype, verdict in outcomes(seed):
            counts[way, str(dtype), verdict.partition(" ")[0]] += 1
            if verdict != "right":
                print(seed, way, dtype, verdict, flush=True)
    print(*sorted(counts.items()), sep="\n")
