"""Whole fits, beside the peers."""

import functools
import os
from collections.abc import Iterator
from unittest import mock

import torch

from benchmarks import cases
from benchmarks.cases import CASES, OURS, RIVAL, Case
from benchmarks.measure import Calls, interleaved, once, weighed
from torch_aihs import AoptIHSLinear, lstsq
from torch_aihs.display.table import Row
from torch_aihs.experiments.peers import Referee
from torch_aihs.kernels.native import available_backends
from torch_aihs.solvers import AoptIHS


def _each_case(names: list[str], device: str) -> Iterator[tuple[str, Case]]:
    for name in names or CASES:
        try:
            case = CASES[name]()
        except (FileNotFoundError, ImportError) as error:
            print(f"Skipping {name}: {error}")
            continue
        yield name, case.to(device)


def _race(name: str, case: Case, calls: Calls) -> Iterator[Row]:
    referee, facts, first = Referee(*case), {}, {}
    for method, call in calls.items():
        weighing = []
        first[method] = once(lambda call=call, out=weighing: out.extend(weighed(call)))
        facts[method] = {"error": referee.error(weighing[0]), "extra MB": weighing[1]}
    # A call that takes this long is timed by its one weighed run.
    seconds = first | interleaved({method: calls[method] for method in calls if first[method] < 10})
    for method in calls:
        times = {"ms": 1e3 * seconds[method], "÷ ours": seconds[method] / seconds[OURS]}
        yield {"case": name, "method": method, **times, **facts[method]}


def peers(names: list[str], device: str) -> Iterator[Row]:
    for name, case in _each_case(names, device):
        yield from _race(name, case, cases.contenders(case))


def backends(names: list[str], device: str) -> Iterator[Row]:
    def forced(backend: str, case: Case) -> None:
        with mock.patch.dict(os.environ, TORCH_AIHS_KERNELS=backend):
            cases.ours(case)

    for name, case in _each_case(names, "cpu"):
        calls = {it: functools.partial(forced, it, case) for it in available_backends()}
        seconds = interleaved(calls, rounds=3, budget=5)
        yield {"case": name, **{f"{it}, ms": 1e3 * time for it, time in seconds.items()}}


def streaming(names: list[str], device: str) -> Iterator[Row]:
    def streamed(case: Case, repeats: int = 1) -> torch.Tensor:
        batches = list(zip(case.x.split(256), case.y.split(256), strict=True))
        head = AoptIHSLinear(case.x.shape[1], case.y.shape[1], device=device, alpha=case.alpha)
        return head.fit(batches * repeats).weight.T

    for name, case in _each_case(names or ["narrow", "resnet"], device):
        calls = {OURS: functools.partial(streamed, case), RIVAL: cases.contenders(case)[RIVAL]}
        yield from _race(name, case, calls)
    case = cases.features(2**15, 512, 10).to(device)
    for repeats in (1, 10):
        memory = weighed(functools.partial(streamed, case, repeats))[1]
        blank = dict.fromkeys(["ms", "÷ ours", "error"])
        yield {"case": f"{repeats * 2**15:,} × 512", "method": OURS, **blank, "extra MB": memory}


def planning(names: list[str], device: str) -> Iterator[Row]:
    """The cost model's choice against all the rows, and against sketches of 3d to 48d rows."""
    shapes = [(2**17, 384, k) for k in (1, 3, 37)] + [(2**16, 768, k) for k in (3, 37)]
    shapes += [(2**16, 1000, k) for k in (1, 10)] + [(2**14, 1000, 1000), (2**14, 384, 1000)]
    for n, d, k in [*shapes, (2**15, 4096, 3), (2**15, 4096, 37)]:
        case = cases.features(n, d, k).to(device)
        solvers = {"auto": AoptIHS(), "exact": AoptIHS(remainder="exact")}
        sizes = [times * d for times in (3, 6, 12, 24, 48) if times * d < n]
        solvers |= {f"sketch {size}": AoptIHS(size, "sketch") for size in sizes}
        calls = {name: functools.partial(cases.ours, case, it) for name, it in solvers.items()}
        seconds = interleaved(calls, rounds=5, budget=5)
        report = lstsq(case.x, case.y, alpha=1.0, fit_intercept=True).report
        auto, best = seconds.pop("auto"), min(seconds, key=seconds.__getitem__)
        chosen = "exact" if report.remainder == "exact" else f"sketch {report.sketch_size}"
        row = {"n": n, "d": d, "k": k, "auto": chosen, "best fixed": best, "ms": 1e3 * auto}
        yield row | {"auto ÷ best": auto / seconds[best]}
