"""The logistic head beside its peers, on real features of Fashion-MNIST."""

import contextlib
import functools
import importlib.util
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from torch import Tensor, nn

from benchmarks import figures, real_features
from benchmarks import logistic_peers as peers
from benchmarks.cases import OURS, one_pool, openmp_restored
from benchmarks.logistic_peers import Enough, Problem, Watch
from benchmarks.measure import once, weighed
from torch_aihs import AlphaSearch, AoptIHSLogistic, LinearProbe
from torch_aihs.display.table import Row
from torch_aihs.experiments import images
from torch_aihs.sklearn import AoptIHSLogisticRegression

_N = 60_000
_PEERS: dict[str, Callable[[Watch, torch.dtype], None]] = {
    "torch LBFGS": functools.partial(peers.torch_lbfgs, False),
    "newton-cg": functools.partial(peers.scikit_learn, "newton-cg"),
    "lbfgs": functools.partial(peers.scikit_learn, "lbfgs"),
    "torch LBFGS, centred": functools.partial(peers.torch_lbfgs, True),
}
if importlib.util.find_spec("cyanure"):
    _PEERS["cyanure"] = peers.cyanure


def _features(depth: int) -> tuple[Tensor, Tensor]:
    data = images.fashion_mnist()
    return images.pretrained_features(data, f"microsoft/resnet-{depth}"), data.labels


def _whole(depth: int, alpha: float) -> Problem:
    x, labels = _features(depth)
    return Problem(x[:_N], labels[:_N], alpha)


def _clustered(k: int) -> Problem:
    return _whole(18, 1.0)._replace(labels=real_features.clusters(k, _N))


def _few_shot() -> Problem:
    x, labels = _features(18)
    rows = torch.cat([(labels == label).nonzero()[:8, 0] for label in range(10)])
    return Problem(x[rows, :384].contiguous(), labels[rows], 1.0)


# Each case, how many times our time a peer is given, and how many of the peers run.
CASES: dict[str, tuple[Callable[[], Problem], float, int]] = {
    "few-shot": (_few_shot, 5, 5),
    "resnet-18": (lambda: _whole(18, 1.0), 7, 5),
    "resnet-50": (lambda: _whole(50, 10.0), 10.2, 3),
    "100-classes": (lambda: _clustered(100), 5.1, 3),
    "1000-classes": (lambda: _clustered(1000), 3.02, 3),
}


def _fit(problem: Problem) -> AoptIHSLogistic:
    shape = problem.x.shape[1], problem.n_classes
    head = AoptIHSLogistic(*shape, alpha=problem.alpha)
    return head.fit(problem.x, problem.labels, progress=False)


def _minimum(problem: Problem, start: nn.Module) -> float:
    tight = AoptIHSLogisticRegression(C=1 / problem.alpha, tol=2e-6, warm_start=True)
    tight.coef_, tight.intercept_ = (it.detach().numpy() for it in start.parameters())
    return problem.objective(tight.fit(*problem[:2]).coef_, tight.intercept_)


def _race(name: str, problem: Problem, patience: float, count: int) -> tuple[list[Row], list[Row]]:
    found: list = []
    times = [once(lambda: found.extend(weighed(lambda: _fit(problem))))]
    while (sum(times) < 10 and len(times) < 21) or (len(times) < 3 and times[0] < 20):
        times.append(once(lambda: _fit(problem)))
    (head, megabytes), seconds = found, float(np.median(times))
    minimum = _minimum(problem, head)
    gap = problem.objective(head.weight, head.bias) / minimum - 1
    rows: list[Row] = [
        {"case": name, "method": OURS, "seconds": seconds, "gap": gap, "÷ ours": 1.0}
    ]
    rows[0] |= {"extra MB": megabytes}
    print(rows[0], file=sys.stderr)
    curves: list[Row] = [{"method": OURS, "seconds": seconds, "gap": max(gap, 1e-9)}]
    for method, solve in list(_PEERS.items())[:count]:
        watches = []
        # float64 is for a peer that float32 stops short. A quick one's best of five runs counts.
        for dtype in [torch.float32, torch.float64] * (5 if seconds < 1 else 1):
            watches.append(Watch(problem, minimum, patience * seconds))
            with one_pool(), openmp_restored(), contextlib.suppress(Enough):
                solve(watches[-1], dtype)
                continue
            if seconds >= 1:
                break
        watch = min(watches, key=lambda it: (it.seconds, it.curve[-1][1]))
        (spent, gap), reached = watch.curve[-1], watch.seconds < np.inf
        ratio = watch.seconds / seconds if reached else f"over {spent / seconds:.1f}"
        row: Row = {
            "case": name,
            "method": method,
            "seconds": min(watch.seconds, spent),
            "gap": gap,
        }
        print(row, file=sys.stderr)
        rows.append(row | {"÷ ours": ratio, "extra MB": None})
        curves += [{"method": method, "seconds": at, "gap": gap} for at, gap in watch.curve]
    return rows, curves


def logistic(names: list[str], device: str) -> Iterator[Row]:
    """Also saves the curves and draws them, in results/."""
    every_curve: list[Row] = []
    for name in [name for name in CASES if name in names or not names]:
        make, patience, count = CASES[name]
        rows, curves = _race(name, make(), patience, count)
        every_curve += [{"case": name, **point} for point in curves]
        yield from rows
    figures.save("logistic", every_curve)


def path(names: list[str], device: str) -> Iterator[Row]:
    """The choice among 13 alphas. scikit-learn stops each fit at its default tolerance."""
    (x, labels), grid, n = _features(18), np.logspace(4, -2, 13), 54_000
    train, held_out = (x[:n], labels[:n]), (x[n:_N], labels[n:_N])
    head = AoptIHSLogistic(512, 10, alpha=AlphaSearch(grid))
    seconds = once(lambda: head.fit(*train, validation=held_out, progress=False))
    tried = len(head.report.alpha_curve.alphas)

    def row(method: str, spent: float, alpha: float, count: int) -> Row:
        return {"method": method, "alphas fitted": count, "alpha": alpha, "seconds": spent} | {
            "÷ ours": spent / seconds
        }

    yield row(OURS, seconds, head.report.alpha, tried)
    for solver in ("newton-cg", "lbfgs"):
        model = LogisticRegression(solver=solver, warm_start=True, max_iter=10_000)
        start, losses = time.perf_counter(), []
        for alpha in grid:
            with one_pool():
                model.set_params(C=1 / alpha).fit(*(part.numpy() for part in train))
            losses.append(log_loss(held_out[1], model.predict_proba(held_out[0].numpy())))
            spent = time.perf_counter() - start
            is_last = len(losses) == len(grid) or spent > 11 * seconds
            if len(losses) == tried or is_last:
                yield row(solver, spent, grid[np.argmin(losses)], len(losses))
            if is_last:
                break


def accuracy(names: list[str], device: str) -> Iterator[Row]:
    """Logistic fits of the ResNet-50 features, on the 10,000 test images."""
    x, labels = _features(50)
    train = list(zip(x[:_N].split(1000), labels[:_N].split(1000), strict=True))
    for alpha in ("auto", 10.0):
        probe = LinearProbe(nn.Identity(), alpha, loss="logistic", progress=False)
        seconds = once(functools.partial(probe.fit, train))
        score = 100 * float(probe.evaluate([(x[_N:], labels[_N:])])["accuracy"])
        found = {"alpha": probe.head.report.alpha, "seconds": seconds, "test accuracy, %": score}
        yield {"method": f"LinearProbe, logistic, alpha={alpha!r}", **found}

    model = LogisticRegression()
    with one_pool():
        seconds = once(functools.partial(model.fit, x[:_N].numpy(), labels[:_N].numpy()))
    score = 100 * model.score(x[_N:].numpy(), labels[_N:].numpy())
    yield {
        "method": "LogisticRegression, defaults",
        "alpha": 1.0,
        "seconds": seconds,
        "test accuracy, %": score,
    }

    # The second probe's problem again, stopped at the gap at which that stops.
    problem = Problem(x[:_N], labels[:_N], 10.0)
    watch = Watch(problem, _minimum(problem, probe.head), limit=900)
    with one_pool(), openmp_restored(), contextlib.suppress(Enough):
        peers.scikit_learn("newton-cg", watch, torch.float32)
    weight, bias = (torch.tensor(part).float() for part in watch.last)
    score = 100 * float(((x[_N:] @ weight.T + bias).argmax(1) == labels[_N:]).float().mean())
    yield {
        "method": "LogisticRegression, newton-cg",
        "alpha": 10.0,
        "seconds": watch.seconds,
        "test accuracy, %": score,
    }
