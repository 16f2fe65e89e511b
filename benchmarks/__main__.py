"""python -m benchmarks [suite ...]: print each table, and save it in results/ with the figures."""

import argparse
import os
import sys
import warnings

from tqdm.auto import tqdm

from benchmarks import (
    card,
    choice,
    default_call,
    dense,
    devices,
    encoding,
    figures,
    fits,
    imagenet,
    kernels,
    logistic,
    normal_equations,
    probing,
    scaling,
    shapes,
    small_logistic,
    tuning,
)
from benchmarks.cases import CASES
from benchmarks.measure import machine
from torch_aihs.display.table import Table

_SUITES = [fits.peers, fits.backends, fits.streaming, fits.planning, probing.checks, probing.memory]
_SUITES += [kernels.roofline, kernels.hadamard, scaling.growth, scaling.mapped, scaling.ranks]
_SUITES += [logistic.logistic, logistic.path, logistic.accuracy, tuning.alpha, tuning.targets]
_SUITES += [
    small_logistic.probes,
    probing.extraction,
    probing.sweeps,
    probing.heads,
    encoding.encoding,
    encoding.voxels,
    dense.dense,
    dense.dense_memory,
    choice.choice,
    default_call.default,
    shapes.shapes,
    devices.devices,
    card.rounding,
    card.factorisations,
    card.transforms,
    imagenet.imagenet,
    imagenet.imagenet_logistic,
    normal_equations.uncompiled,
    normal_equations.compiled,
]
SUITES = {suite.__name__: suite for suite in _SUITES}
_USUAL = ["default", "peers", "shapes", "hadamard", "uncompiled", "compiled", "devices"]
_USUAL += ["encoding", "dense", "dense_memory"]
# Either would hold NumPy below its best, and OpenBLAS reads them as it loads.
_HANDICAPS = {"OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"}


def main() -> None:
    if _HANDICAPS & set(os.environ):
        clean = {name: value for name, value in os.environ.items() if name not in _HANDICAPS}
        os.execve(sys.executable, [sys.executable, "-m", "benchmarks", *sys.argv[1:]], clean)
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument(
        "suites",
        nargs="*",
        help=f"any of {', '.join(SUITES)} (default: {', '.join(_USUAL)})",
    )
    parser.add_argument(
        "--cases",
        nargs="+",
        choices=[
            *CASES,
            *logistic.CASES,
            "pixels",
            *choice.LOSSES,
            *default_call.CASES,
            *small_logistic.CASES,
            *encoding.CASES,
        ],
        default=[],
    )
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no suite is named {unknown.pop()!r}")
    # The peers' complaints about their own accuracy and layouts show in the tables.
    warnings.filterwarnings("ignore", module="sklearn|fht_cpu|cyanure")
    figures.RESULTS.mkdir(exist_ok=True)
    print(machine(options.device))
    for name in options.suites or (["peers"] if options.cases else _USUAL):
        rows = SUITES[name](options.cases, options.device)
        table = Table(list(tqdm(rows, name, unit="row", leave=False, disable=None)))
        if table.rows:
            table.to_csv(figures.RESULTS / f"{name}.csv")
            print(f"\n{name}\n{table}", flush=True)
    figures.draw_all()


if __name__ == "__main__":
    main()
