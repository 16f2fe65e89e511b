"""What a GPU would be asked to do, counted on a pretend one, and an estimate of its time."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from benchmarks import cards, cases, real_features
from tests.pretend import pretending
from torch_aihs import AoptIHSLinear, AoptIHSLogistic
from torch_aihs.display.table import Row
from torch_aihs.experiments.data import classes
from torch_aihs.experiments.peers import Referee

_N, _D = 120_000, 1024
_LOGISTIC_ROWS = 40_000


def _power_law(n: int, k: int) -> tuple[Tensor, Tensor]:
    x, scores, *_ = cases.features(n, _D, k)
    return x, scores.argmax(1)


def _resnet(n: int, k: int) -> tuple[Tensor, Tensor]:
    """Half of the features, of as many rows as there are. Other classes than ten are clusters."""
    x, labels = real_features.resnet()
    labels = labels if k == 10 else real_features.clusters(k, len(x))
    return x[:n, :_D], labels[:n].unique(return_inverse=True)[1]


_DATA = {
    "Gaussian": lambda n, k: classes(n, _D, k),
    "ResNet-50": _resnet,
    "power law": _power_law,
}
# The features, their dtype, the classes, and alpha.
_RIDGE = [("Gaussian", torch.float16, k, 1.0) for k in (2, 100, 1000)]
_RIDGE += [("Gaussian", torch.float16, 100, "auto")]
_RIDGE += [
    ("ResNet-50", dtype, 10, 1.0) for dtype in (torch.float16, torch.bfloat16, torch.float32)
]
_RIDGE += [("ResNet-50", torch.float16, 200, 1.0)]
_RIDGE += [("power law", torch.float16, k, 1.0) for k in (2, 100)]


def _counted(
    kind: type, x: Tensor, labels: Tensor, alpha: float | str
) -> tuple[Row, Tensor, float]:
    """Return what the fit asked of the card, its weights, and its alpha."""
    (n, d), k = x.shape, int(labels.max()) + 1
    with pretending("cuda", memory=80e9) as counts:
        head = kind(d, k, device="cuda", alpha=alpha)
        fit = functools.partial(head.fit, x.to("cuda"), labels.to("cuda"), progress=False)
        counts.reset()
        fit()
        unit = cards.plain_pass if kind is AoptIHSLogistic else cards.rival
        row: Row = {
            "rows": f"{n:,}, {str(x.dtype).removeprefix('torch.')}",
            "classes": k,
            "fit": "logistic" if kind is AoptIHSLogistic else f"alpha={alpha}",
            "units": cards.busy_seconds(counts) / unit(n, d, k),
            "operations": counts.operations,
            "waits": counts.reads,
        }
        return row, head.weight.T.cpu(), float(head.report.alpha)


def devices(names: list[str], device: str) -> Iterator[Row]:
    for name, dtype, k, alpha in _RIDGE:
        x, labels = _DATA[name](_N, k)
        x = x.to(dtype)
        row, coef, chosen = _counted(AoptIHSLinear, x, labels, alpha)
        one_hot = labels[:, None] == torch.arange(coef.shape[1])
        yield {"features": name, **row, "error": Referee(x, one_hot, chosen, True).error(coef)}
    for name in ("Gaussian", "power law"):
        x, labels = _DATA[name](_LOGISTIC_ROWS, 200)
        row, *_ = _counted(AoptIHSLogistic, x.half(), labels, 1.0)
        yield {"features": name, **row, "error": None}
