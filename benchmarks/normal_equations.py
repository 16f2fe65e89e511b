"""Heads beside the normal equations, with no compiled kernel and with no bfloat16 products."""

import functools
import os
from collections.abc import Iterator
from unittest import mock

import torch

from benchmarks import cases
from benchmarks.cases import Case
from benchmarks.measure import interleaved
from torch_aihs import AoptIHSLinear, LinearProbe
from torch_aihs.display.table import Row
from torch_aihs.experiments.peers import Referee, torch_normal_equations
from torch_aihs.kernels import native


def _narrowed(width: int) -> Case:
    case = cases.resnet()
    return case._replace(x=torch.from_numpy(case.x.numpy()[:, :width].copy()))


def _labelled(n: int, d: int, k: int) -> Case:
    case = cases.features(n, d, k)
    return case._replace(y=torch.nn.functional.one_hot(case.y.argmax(1)).float())


_CASES = {
    "resnet": cases.resnet,
    "resnet-1024": lambda: _narrowed(1024),
    "resnet-512": lambda: _narrowed(512),
    "narrow": lambda: _labelled(2**18, 512, 10),
    "classes": lambda: _labelled(2**16, 1024, 100),
}


def _race(name: str, rival: str, fits: list[str]) -> Iterator[Row]:
    case = _CASES[name]()
    x, y, alpha, _ = case
    labels = y.argmax(1)
    batches = list(zip(x.split(256), labels.split(256), strict=True))
    heads = {
        "alpha=1": AoptIHSLinear(x.shape[1], y.shape[1], alpha=alpha),
        "auto": AoptIHSLinear(x.shape[1], y.shape[1], alpha="auto"),
    }
    probe = LinearProbe(torch.nn.Identity(), progress=False)
    calls = {fit: functools.partial(head.fit, x, labels) for fit, head in heads.items()}
    calls |= {
        "probe": functools.partial(probe.fit, batches),
        "torch": functools.partial(torch_normal_equations, *case),
        "NumPy": functools.partial(cases.rival, x.numpy(), y.numpy(), alpha, True),
    }
    seconds = interleaved({method: calls[method] for method in (rival, *fits)}, rounds=5)
    referee = Referee(*case)
    for fit in fits:
        head = probe.head if fit == "probe" else heads[fit]
        referee.use(float(head.report.alpha))
        yield {
            "case": name,
            "shape": f"{len(x):,} × {x.shape[1]} × {y.shape[1]}",
            "fit": fit,
            "route": head.report.route,
            "seconds": seconds[fit],
            f"{rival} ÷ ours": seconds[rival] / seconds[fit],
            "error": referee.error(head.weight.T),
        }


def uncompiled(names: list[str], device: str) -> Iterator[Row]:
    with mock.patch.dict(os.environ, TORCH_AIHS_KERNELS="torch"):
        for name in _CASES:
            yield from _race(name, "torch", ["alpha=1", "auto"])


def compiled(names: list[str], device: str) -> Iterator[Row]:
    """A CPU's bfloat16 products are switched off, since most CPUs have none."""
    with mock.patch.object(native, "has_bfloat16", return_value=False):
        yield from _race("resnet", "NumPy", ["alpha=1", "probe"])
        yield from _race("narrow", "NumPy", ["alpha=1"])
