"""The problems to time, and the calls that solve them."""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from sklearn.linear_model import Ridge
from threadpoolctl import ThreadpoolController
from torch import Tensor

from benchmarks.measure import Calls
from torch_aihs import lstsq
from torch_aihs.experiments import images, peers, simulate
from torch_aihs.solvers import Solver

OURS, RIVAL = "torch_aihs", "NumPy syrk + Cholesky"
_POOLS = ThreadpoolController()
_SCIPY_POOLS = [pool["filepath"] for pool in _POOLS.info() if "scipy.libs" in pool["filepath"]]


class Case(NamedTuple):
    x: Tensor
    y: Tensor
    alpha: float = 1.0
    fit_intercept: bool = True

    def to(self, device: str) -> "Case":
        return self._replace(x=self.x.to(device), y=self.y.to(device))


def feature_blocks(n: int, d: int, k: int) -> Iterator[tuple[Tensor, Tensor]]:
    """XᵀX has a power-law spectrum of condition number 1e6, and every direction carries signal."""
    generator = torch.Generator().manual_seed(0)
    draw = functools.partial(torch.randn, generator=generator)
    spread = torch.arange(1, d + 1) ** (-3 / np.log10(d)) * d**0.5
    mixing = spread[:, None] * torch.linalg.qr(draw(d, d)).Q
    mean, signal = draw(d).abs(), draw(d, k) / d**0.5
    for start in range(0, n, 8192):
        scores = draw(min(8192, n - start), d)
        yield scores @ mixing + mean, scores @ signal + 0.5 * draw(len(scores), k)


def features(n: int, d: int, k: int) -> Case:
    x, y = zip(*feature_blocks(n, d, k), strict=True)
    return Case(_in_numpy(torch.cat(x)), torch.cat(y))


def _in_numpy(x: Tensor) -> Tensor:
    """NumPy asks for huge pages and torch does not. Every contender gets the faster memory."""
    return torch.from_numpy(x.numpy().copy())


def paper(distribution: str, d: int, n: int = 2**17) -> Case:
    x, y, _ = simulate(distribution, n, d)
    return Case(x, y[:, None], 0.0, False)


def resnet(held_out: bool = False) -> Case:
    data = images.fashion_mnist()
    rows = slice(data.n_train, None) if held_out else slice(data.n_train)
    x = images.pretrained_features(data, "microsoft/resnet-50")
    return Case(_in_numpy(x[rows]), torch.nn.functional.one_hot(data.labels[rows]).float())


CASES: dict[str, Callable[[], Case]] = {
    "normal": lambda: paper("normal", 50),
    "t2": lambda: paper("t2", 100),
    "readout": lambda: features(2**17, 2048, 1),
    "probe": lambda: features(2**17, 2048, 10),
    "narrow": lambda: features(2**18, 512, 10),
    "resnet": resnet,
    "classes": lambda: features(2**16, 1024, 100),
    "small": lambda: features(2000, 384, 10),
}


def ours(case: Case, solver: Solver | None = None) -> Tensor:
    x, y, alpha, fit_intercept = case
    return lstsq(x, y, alpha=alpha, fit_intercept=fit_intercept, solver=solver).coef


def one_pool() -> AbstractContextManager[object]:
    """SciPy's wheel has a BLAS of its own, whose threads would fight NumPy's for the cores."""
    return _POOLS.select(filepath=_SCIPY_POOLS).limit(limits=1)


@contextmanager
def openmp_restored() -> Iterator[None]:
    """For a peer that leaves OpenMP dynamic, which gives torch one thread on a busy machine."""
    pools = _POOLS.select(user_api="openmp")
    runtimes = [controller.dynlib for controller in pools.lib_controllers]
    settings = [runtime.omp_get_dynamic() for runtime in runtimes]
    with pools.limit():  # restores the numbers of threads
        try:
            yield
        finally:
            for runtime, is_dynamic in zip(runtimes, settings, strict=True):
                runtime.omp_set_dynamic(is_dynamic)


def ridge(x: np.ndarray, y: np.ndarray, alpha: float, fit_intercept: bool) -> np.ndarray:
    with one_pool():
        return Ridge(alpha, fit_intercept=fit_intercept).fit(x, y).coef_.T


def rival(x: np.ndarray, y: np.ndarray, alpha: float, fit_intercept: bool) -> np.ndarray:
    """At its fastest: no checks and no centred copy, only a correction afterwards."""
    if fit_intercept:
        y = np.c_[y - y.mean(0), np.ones(len(y), y.dtype)]
    gram, xy = x.T @ x, (y.T @ x).T
    if fit_intercept:
        gram -= np.outer(xy[:, -1] / len(x), xy[:, -1])
        xy = xy[:, :-1]
    gram.flat[:: len(gram) + 1] += alpha
    with one_pool():
        factor = scipy.linalg.cho_factor(gram.T, overwrite_a=True, check_finite=False)
        return scipy.linalg.cho_solve(factor, xy, check_finite=False)


def contenders(case: Case) -> Calls:
    from himalaya.ridge import Ridge as HimalayaRidge

    x, y, alpha, fit_intercept = case.to("cpu")
    x, y = x.numpy(), y.numpy()
    calls = {
        OURS: lambda: ours(case),
        RIVAL: lambda: rival(x, y, alpha, fit_intercept),
        "scikit-learn Ridge": lambda: ridge(x, y, alpha, fit_intercept),
        "torch normal equations": lambda: peers.torch_normal_equations(*case),
        "torch.linalg.lstsq": lambda: peers.torch_lstsq(*case),
    }
    if y.shape[1] >= 100:  # it is made for many targets, and takes an SVD of X
        calls["himalaya"] = lambda: HimalayaRidge(alpha, fit_intercept).fit(x, y).coef_
    return calls
