"""What a GPU would be asked to do, counted on a pretend one, and an estimate of its time."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from benchmarks import cards, cases
from tests.pretend import pretending
from torch_aihs import AoptIHSLinear, AoptIHSLogistic, LinearProbe
from torch_aihs.display.table import Row
from torch_aihs.experiments.peers import torch_normal_equations

_RIVAL = "torch normal equations"
# Features, whether TF32 is allowed, and the methods.
_SETTINGS = [
    (768, False, [_RIVAL, "alpha=1", 'alpha="auto"', "LinearProbe", "logistic, alpha=1"]),
    (768, True, ["alpha=1", "LinearProbe"]),
    (4096, False, [_RIVAL, "alpha=1"]),
]


def _calls(x: Tensor, labels: Tensor) -> dict[str, Callable[[], Any]]:
    one_hot = torch.nn.functional.one_hot(labels).float().to("cuda")
    x, labels = x.to("cuda"), labels.to("cuda")
    heads = {
        "alpha=1": AoptIHSLinear(x.shape[1], 10, device="cuda", alpha=1.0),
        'alpha="auto"': AoptIHSLinear(x.shape[1], 10, device="cuda", alpha="auto"),
        "logistic, alpha=1": AoptIHSLogistic(x.shape[1], 10, device="cuda", alpha=1.0),
    }
    return {
        _RIVAL: lambda: torch_normal_equations(x, one_hot, 1.0, True).cpu(),
        "LinearProbe": lambda: LinearProbe(torch.nn.Identity(), progress=False).fit([(x, labels)]),
        **{
            name: functools.partial(it.fit, x, labels, progress=False) for name, it in heads.items()
        },
    }


def devices(names: list[str], device: str) -> Iterator[Row]:
    rows = []
    for d, tf32, methods in _SETTINGS:
        x, scores, *_ = cases.features(50_000, d, 10)
        with pretending("cuda", tf32=tf32) as counts:
            calls = _calls(x, scores.argmax(1))
            for method in methods:
                counts.reset()
                calls[method]()
                row: Row = {"d": d, "method": method + ", TF32 allowed" * tf32}
                row |= {"operations": counts.operations, "reads": counts.reads}
                row |= {"float64 Gflop": counts.flops()[torch.float64] / 1e9}
                row |= {f"{it}, ms": 1e3 * cards.seconds(counts, it) for it in cards.CARDS}
                rows.append(row | {"T4, ms": None} if tf32 else row)  # which has no TF32
    yield from rows
