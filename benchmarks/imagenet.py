"""Fits of ImageNet's shape on a real GPU, beside their rivals. The features are synthetic."""

import functools
import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_aihs import AoptIHSLinear
from torch_aihs.display.table import Row
from torch_aihs.experiments import peers
from torch_aihs.experiments.check import logistic_race, seconds_of
from torch_aihs.experiments.peers import Referee

N = 1_281_167
_WIDTHS, _CLASSES = (1024, 4096), (2, 100, 1000)
_ALPHA = 1.0
_PIECE = 65_536


def features(n: int, d: int, k: int, dtype: torch.dtype, device: str) -> tuple[Tensor, Tensor]:
    """Return rectified mixtures of Gaussian classes, whose variances fall as 1 ÷ their rank."""
    generator = torch.Generator(device).manual_seed(0)
    draw = functools.partial(torch.randn, generator=generator, device=device)
    spread = torch.arange(1, d + 1, device=device).rsqrt()
    mixing = (spread / spread.norm())[:, None] * draw(d, d)
    centres = draw(k, d) * 3.5 / d**0.5
    labels = torch.randint(k, (n,), generator=generator, device=device)
    x = torch.empty(n, d, dtype=dtype, device=device)
    for rows, own in zip(x.split(_PIECE), labels.split(_PIECE), strict=True):
        scores = draw(len(own), d) + centres[own]
        rows.copy_((scores.half() @ mixing.half()).float().add_(0.1 * draw(d)).relu_())
    return x, labels


def _ridge(d: int, k: int, dtype: torch.dtype, device: str) -> Row:
    x, labels = features(N, d, k, dtype, device)
    y = (labels[:, None] == torch.arange(k, device=device)).float()
    y, target = (y[:, :1], y[:, :1]) if k == 2 else (y, labels)
    referee = Referee(x, y, _ALPHA, True)
    head = AoptIHSLinear(d, y.shape[1], alpha=_ALPHA, device=device)
    automatic = AoptIHSLinear(d, y.shape[1], alpha="auto", device=device)
    equations = functools.partial(peers.torch_normal_equations, x, y, _ALPHA, True)
    if dtype == torch.float16:
        equations = functools.partial(peers.tensor_core_normal_equations, x, y, _ALPHA)
    calls = {
        "ours": lambda: head.fit(x, target, progress=False).weight.T,
        "normal equations": equations,
    }
    if dtype == torch.float32 and d == min(_WIDTHS):  # its copies of the wider X do not fit
        calls["lstsq"] = functools.partial(peers.torch_lstsq, x, y, _ALPHA, True)

    row: Row = {"features": d, "dtype": str(dtype).removeprefix("torch."), "targets": y.shape[1]}
    for name in ("ours", "normal equations", "lstsq"):
        call = calls.get(name)
        row[f"{name}, ms"] = call and 1e3 * seconds_of(call, settle=0)
        row[f"{name}, error"] = call and referee.error(call())
    seconds = seconds_of(lambda: automatic.fit(x, target, progress=False).weight, settle=0)
    referee.use(float(automatic.report.alpha))
    return row | {"auto, ms": 1e3 * seconds, "auto, error": referee.error(automatic.weight.T)}


def imagenet(names: list[str], device: str) -> Iterator[Row]:
    for d, dtype, k in itertools.product(_WIDTHS, (torch.float16, torch.float32), _CLASSES):
        yield _ridge(d, k, dtype, device)


def imagenet_logistic(names: list[str], device: str) -> Iterator[Row]:
    for d, k in itertools.product(_WIDTHS, _CLASSES):
        yield logistic_race(*features(N, d, k, torch.float16, device), k)
