"""A check of this installation on one device, and a race with its rivals, to paste in a report."""

import functools
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_aihs.display.table import Row, Table
from torch_aihs.experiments import peers
from torch_aihs.experiments.data import classes
from torch_aihs.experiments.peers import Referee
from torch_aihs.experiments.tracing import now
from torch_aihs.kernels import native
from torch_aihs.kernels.hadamard import hadamard_transform
from torch_aihs.kernels.precision import has_tensor_cores
from torch_aihs.linalg.stopping import DEFAULT_GAP
from torch_aihs.nn.linear import AoptIHSLinear
from torch_aihs.nn.logistic import AoptIHSLogistic


class Sizes(NamedTuple):
    """Of the race. The logistic fit has a third of the rows."""

    n_rows: int
    n_features: int
    n_classes: tuple[int, ...]  # of each ridge fit. The middle one also chooses its alpha.
    n_logistic_classes: int


_ON_CUDA = Sizes(120_000, 1024, (2, 100, 1000), 200)
_ELSEWHERE = Sizes(30_000, 512, (2, 10, 100), 20)
# Rows, features and targets of the ill-conditioned fits: a probe's, a small one and a wide one.
_SHAPES = [(50_000, 768, 10), (500, 32, 2), (300, 1024, 5)]
_ACCURACY = 3e-5
_ALPHA = 1.0
_ROUNDS = 3
_SETTLE_SECONDS = 0.3  # the referee's BLAS threads spin for a while, and would slow torch's
_MOST_LBFGS_SECONDS = 20


def check(device_name: str, n_rows: int | None = None) -> bool:
    """Print what it finds. Return True if every answer was accurate."""
    device = torch.device(device_name)
    name = torch.cuda.get_device_properties(device).name if device.type == "cuda" else device.type
    print(f"torch {torch.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"device: {name}, with {torch.get_num_threads()} threads on the host")
    if device.type == "cpu":
        print(f"backend: {native.backend()}, because {native.backend_reason()}")
    else:
        print("backend: torch, because the compiled kernels serve only the CPU")

    dtypes = [torch.float32, torch.float16, torch.bfloat16]
    dtypes = [dtype for dtype in dtypes if dtype.itemsize > 2 or has_tensor_cores(device, dtype)]
    accuracy = [_accuracy(*shape, dtype, device) for shape in _SHAPES for dtype in dtypes]
    print(
        f"\nIll-conditioned ridge fits, against float64 on the host\n{Table(accuracy)}", flush=True
    )

    sizes = _ON_CUDA if device.type == "cuda" else _ELSEWHERE
    sizes = sizes._replace(n_rows=n_rows or sizes.n_rows)
    k = sizes.n_logistic_classes
    race = [*_ridge(sizes, device)]
    race.append(logistic_race(*_classes(sizes.n_rows // 3, sizes.n_features, k, device), k))
    race.append(_hadamard(sizes, device))
    print(f"\nThe race. A logistic fit's error is its gap to the lower loss.\n{Table(race)}\n")
    is_accurate = all(row["accurate"] for row in (*accuracy, *race))
    print("passed: every answer is accurate" if is_accurate else "FAILED: an answer is inaccurate")
    return is_accurate


def _accuracy(n: int, d: int, k: int, dtype: torch.dtype, device: torch.device) -> Row:
    generator = np.random.default_rng(0)

    def draw(*shape: int) -> Tensor:
        return torch.from_numpy(generator.standard_normal(shape, np.float32))

    scores = draw(n, d)
    spread = torch.logspace(0, -2, d, device="cpu")[:, None]
    x = (scores @ (spread * torch.linalg.qr(draw(d, d)).Q) + 1).to(dtype)
    y = scores @ draw(d, k) + draw(n, k)
    head = AoptIHSLinear(d, k, alpha=_ALPHA, device=device).fit(x.to(device), y.to(device))
    assert head.report is not None
    error = Referee(x, y, _ALPHA, True).error(head.weight.T)
    errors: Row = {"error": error, "reported": float(head.report.error.max())}
    return {"rows": _label(x, k), **errors, "accurate": error <= _ACCURACY}


def _ridge(sizes: Sizes, device: torch.device) -> Iterator[Row]:
    for k in sizes.n_classes:
        x, labels = _classes(sizes.n_rows, sizes.n_features, k, device)
        one_hot = (labels[:, None] == torch.arange(k, device=device)).float()
        referee = Referee(x, one_hot, _ALPHA, True)
        rival = functools.partial(peers.torch_normal_equations, x, one_hot, _ALPHA, True)
        if x.dtype == torch.float16:
            rival = functools.partial(peers.tensor_core_normal_equations, x, one_hot, _ALPHA)
        theirs = _Entry(referee.error(rival()), seconds_of(rival))

        is_middle = k == statistics.median_low(sizes.n_classes)
        for alpha in (_ALPHA, "auto") if is_middle else (_ALPHA,):
            head = AoptIHSLinear(sizes.n_features, k, alpha=alpha, device=device)
            seconds = seconds_of(functools.partial(_weight_of, head, x, labels))
            assert head.report is not None
            referee.use(float(head.report.alpha))
            ours = _Entry(referee.error(head.weight.T), seconds)
            yield _row(f"ridge, alpha={alpha}", _label(x, k), ours, "normal equations", theirs)


def logistic_race(x: Tensor, labels: Tensor, k: int) -> Row:
    """L-BFGS runs until it is as near the minimum as we promise to be, or its time is up."""
    head = AoptIHSLogistic(x.shape[1], k, alpha=_ALPHA, device=x.device)
    seconds = seconds_of(functools.partial(_weight_of, head, x, labels))
    objective = functools.partial(peers.logistic_objective, x, labels, _ALPHA)
    our_loss = objective(head.weight.T, head.bias)

    gap = DEFAULT_GAP[torch.float32]
    next(peers.torch_lbfgs(x[:k], labels[:k], k, _ALPHA))  # an optimiser's imports take seconds
    steps = peers.torch_lbfgs(x, labels, k, _ALPHA)
    their_seconds = 0.0
    their_loss = last_loss = torch.inf
    while their_loss > (1 + gap) * our_loss and their_seconds < _MOST_LBFGS_SECONDS:
        start = now()
        coef, bias = next(steps)
        bias.cpu()
        their_seconds += now() - start
        last_loss, their_loss = their_loss, objective(coef, bias)
        if their_loss >= last_loss:
            break
    least = min(our_loss, their_loss)
    ours = _Entry(our_loss / least - 1, seconds)
    theirs = _Entry(their_loss / least - 1, their_seconds)
    return _row("logistic", _label(x, k), ours, "L-BFGS", theirs, limit=gap)


def _hadamard(sizes: Sizes, device: torch.device) -> Row:
    on_host, _ = classes(sizes.n_rows, sizes.n_features, 1)
    x = on_host.to(device)
    signs = torch.ones(1, 1, dtype=torch.float64, device="cpu")
    while len(signs) < sizes.n_features:
        signs = torch.kron(signs.new_tensor([[1, 1], [1, -1]]), signs)
    expected = on_host[-1].double() @ signs / sizes.n_features**0.5
    error = (hadamard_transform(x)[-1].cpu() - expected).norm() / expected.norm()
    ours = _Entry(float(error), seconds_of(lambda: hadamard_transform(x)))
    return _row("Hadamard transform", _label(x), ours, "a copy", _Entry(0.0, seconds_of(x.clone)))


class _Entry(NamedTuple):
    error: float
    seconds: float


def _row(
    job: str, rows: str, ours: _Entry, rival: str, theirs: _Entry, limit: float = _ACCURACY
) -> Row:
    return {
        "job": job,
        "rows": rows,
        "ours, ms": 1e3 * ours.seconds,
        "error": ours.error,
        "accurate": ours.error <= limit,
        "rival": rival,
        "rival ÷ ours": theirs.seconds / ours.seconds,
        "its error": theirs.error,
    }


def _classes(n: int, d: int, k: int, device: torch.device) -> tuple[Tensor, Tensor]:
    x, labels = classes(n, d, k)
    return (x.half() if has_tensor_cores(device) else x).to(device), labels.to(device)


def _weight_of(head: AoptIHSLinear | AoptIHSLogistic, x: Tensor, labels: Tensor) -> Tensor:
    return head.fit(x, labels, progress=False).weight


def _label(x: Tensor, *more: int) -> str:
    shape = " × ".join(f"{size:,}" for size in (*x.shape, *more))
    return f"{shape}, {str(x.dtype).removeprefix('torch.')}"


def seconds_of(run: Callable[[], Tensor], settle: float = _SETTLE_SECONDS) -> float:
    """Return the median after a first run. Each ends with a read, so that a device has finished."""
    time.sleep(settle)
    times = []
    for _ in range(_ROUNDS + 1):
        start = now()
        result = run()
        result[(0,) * result.ndim].item()
        times.append(now() - start)
    return statistics.median(times[1:])
