"""Encoding models, beside himalaya: wide features, many targets, and folds by run.

The features are DistilGPT-2's. The targets are made up: each is a mixture of the bands, plus noise.
"""

import functools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks import real_features
from benchmarks.measure import interleaved, weighed
from torch_aihs import AlphaSearch, lstsq
from torch_aihs.display.table import Row

_MODEL = "distilbert/distilgpt2"
_BANDS = {"mean": 3072, "max": 2928, "last": 2000}
_GRID = np.logspace(1, 8, 15)
_RUNS = 6
_TEST_ROWS = 300
_DRAWS = 20
# The rows and targets of each case, and whether its bands have their own penalties.
CASES = {"small": (600, 3500, False), "large": (1500, 7000, False), "banded": (900, 1700, True)}


class _Study(NamedTuple):
    x: Tensor
    y: Tensor
    x_test: Tensor
    y_test: Tensor
    folds: list[tuple[np.ndarray, np.ndarray]]


def _study(n: int, k: int) -> _Study:
    generator = torch.Generator().manual_seed(0)
    bands = []
    for pool, width in _BANDS.items():
        blocks = [real_features.of_texts(_MODEL, block, pool).x for block in range(2, 6)]
        band = torch.cat(blocks, 1)[: n + _TEST_ROWS, :width]
        bands.append((band - band[:n].mean(0)) / band[:n].std(0))
    shares = torch.rand(len(bands), k, generator=generator) ** 4
    y = torch.randn(n + _TEST_ROWS, k, generator=generator)
    for band, share in zip(bands, shares, strict=True):
        signal = band @ torch.randn(band.shape[1], k, generator=generator)
        y += share.sqrt() * signal / signal.std(0)
    y -= y[:n].mean(0)
    x = torch.cat(bands, 1)
    run = np.arange(n) * _RUNS // n
    folds = [(np.flatnonzero(run != at), np.flatnonzero(run == at)) for at in range(_RUNS)]
    return _Study(x[:n], y[:n], x[n:], y[n:], folds)


def _ours(study: _Study, is_banded: bool, device: str) -> Tensor:
    bands = {"bands": list(_BANDS.values()), "draws": _DRAWS} if is_banded else {}
    search = AlphaSearch(_GRID, per_target=True, folds=study.folds, **bands)
    return lstsq(study.x.to(device), study.y, alpha=search).predict(study.x_test).cpu()


def _himalaya(study: _Study, is_banded: bool, backend: str) -> Tensor:
    """For bands it is given their kernels, as in its tutorials."""
    from himalaya.backend import set_backend
    from himalaya.kernel_ridge import KernelRidgeCV, MultipleKernelRidgeCV

    convert = set_backend(backend).asarray
    batches = {"n_targets_batch": 500, "n_alphas_batch": 5, "n_targets_batch_refit": 500}
    y = convert(study.y)
    if not is_banded:
        model = KernelRidgeCV(_GRID, cv=study.folds, solver_params=batches, warn=False)
        return torch.as_tensor(model.fit(convert(study.x), y).predict(convert(study.x_test)))

    def kernels(x: Tensor) -> Any:
        pairs = zip(*(own.split(list(_BANDS.values()), 1) for own in (x, study.x)), strict=True)
        return convert(torch.stack([left @ right.T for left, right in pairs]))

    options = {"n_iter": _DRAWS, "alphas": _GRID, "progress_bar": False, **batches}
    model = MultipleKernelRidgeCV(
        "precomputed", solver_params=options, cv=study.folds, random_state=0
    )
    return torch.as_tensor(model.fit(kernels(study.x), y).predict(kernels(study.x_test)))


def _correlation(predictions: Tensor, y: Tensor) -> float:
    return float(
        torch.cosine_similarity(predictions - predictions.mean(0), y - y.mean(0), 0).mean()
    )


def encoding(names: list[str], device: str) -> Iterator[Row]:
    """The time of a fit and a prediction, with an alpha for each target."""
    for name in names or CASES:
        n, k, is_banded = CASES[name]
        study = _study(n, k)
        calls: dict[str, Callable[[], Tensor]] = {
            "torch_aihs": functools.partial(_ours, study, is_banded, device),
            "himalaya, torch": functools.partial(_himalaya, study, is_banded, "torch"),
            "himalaya, NumPy": functools.partial(_himalaya, study, is_banded, "numpy"),
        }
        seconds = interleaved(calls, rounds=3, budget=10)
        for method, call in calls.items():
            predictions, peak = weighed(call)
            yield {
                "case": f"{name}, {n:,} × {study.x.shape[1]:,} × {k:,}",
                "method": method,
                "seconds": seconds[method],
                "÷ ours": seconds[method] / seconds["torch_aihs"],
                "test correlation": f"{_correlation(predictions, study.y_test):.4f}",
                "extra MB": peak,
            }


def voxels(names: list[str], device: str) -> Iterator[Row]:
    """The peak memory beyond the weights and the inputs, of which y is a mapped file."""
    study = _study(600, 10_000)
    x = study.x[:, :2000].contiguous().to(device)
    search = AlphaSearch(_GRID, per_target=True, folds=study.folds)
    for k in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "y.npy"), study.y.repeat(1, k // 10_000))
            y = np.load(Path(folder, "y.npy"), mmap_mode="r")
            solution, peak = weighed(functools.partial(lstsq, x, y, alpha=search))
        weights = solution.coef.nbytes / 1e6
        yield {
            "targets": k,
            "y, MB": y.nbytes / 1e6,
            "weights, MB": weights,
            "other MB": peak - weights - y.nbytes / 1e6,
        }
