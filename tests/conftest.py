import contextlib
import os
import threading
import warnings

import pytest
import torch

from tests import card, pretend
from tests.reference import DATA, needs_data
from torch_aihs import AoptIHSLinear
from torch_aihs.kernels.native import available_backends
from torch_aihs.planning.budget import forcing
from torch_aihs.solvers import AoptIHS


def pytest_addoption(parser):
    parser.addoption("--device", help="run the device tests here (default: the CPU, and any GPU)")
    parser.addoption("--seed", type=int, default=0, help="of torch's generator, in every test")


def pytest_configure(config):
    if config.getoption("--device") == "cuda":
        pretend.pretending = card.really
    if os.environ.get("PYTEST_XDIST_WORKER"):
        # Two threads exercise the threaded paths; the workers must not spin on each other's cores.
        torch.set_num_threads(2)


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        found = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
        chosen = metafunc.config.getoption("--device")
        metafunc.parametrize("device", [chosen] if chosen else found)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and needs_data.mark in item.iter_markers() and DATA.is_dir():
        report.outcome, report.longrepr = "failed", "Skipped though the reference data is present."
    return report


def _use_backend(request, monkeypatch):
    monkeypatch.setenv("TORCH_AIHS_KERNELS", request.param)
    return request.param


@pytest.fixture(params=[name for name in available_backends() if name != "torch"])
def compiled(request, monkeypatch):
    """Each compiled backend that this CPU can run."""
    return _use_backend(request, monkeypatch)


@pytest.fixture(params=available_backends())
def backend(request, monkeypatch):
    """Each backend that this CPU can run."""
    return _use_backend(request, monkeypatch)


@pytest.fixture(params=list(dict.fromkeys([available_backends()[0], "torch"])))
def kernels(request, monkeypatch):
    """The fastest backend, and torch's own passes."""
    return _use_backend(request, monkeypatch)


@pytest.fixture
def force():
    """Gives force(**overrides), which is `forcing` for the rest of the test."""
    with contextlib.ExitStack() as stack:
        yield lambda **overrides: stack.enter_context(forcing(**overrides))


@pytest.fixture
def careful(force):
    """Small problems go the way that large ones do."""
    force(solver="iterative", precision=torch.float32)


@pytest.fixture(params=["auto", "exact", "sketch", "ridge", "stream"])
def fit(request):
    """Fit a head with each remainder, and from a stream."""
    # Every remainder is tried, also where the data leave it nothing to do.
    warnings.filterwarnings("ignore", "The solver.s remainder=.* had no effect")

    def fit(x, y, weight=None, **options):
        options.setdefault("dtype", torch.promote_types(x.dtype, torch.float32))
        k = y.shape[1] if y.ndim == 2 else 1
        if request.param != "stream":
            head = AoptIHSLinear(x.shape[1], k, solver=AoptIHS(remainder=request.param), **options)
            return head.fit(x, y, weight)
        parts = (part.tensor_split(7) for part in (x, y, weight) if part is not None)
        return AoptIHSLinear(x.shape[1], k, **options).fit(zip(*parts, strict=True))

    return fit


@pytest.fixture(autouse=True)
def _seeded(request):
    torch.manual_seed(request.config.getoption("--seed"))


@pytest.fixture(autouse=True)
def _without_earlier_threads(monkeypatch):
    """A probe rewinds the generators only if it is alone, and some libraries' threads never end."""
    every_thread = threading.enumerate
    earlier = set(every_thread()) - {threading.main_thread()}
    if earlier:
        monkeypatch.setattr(
            threading, "enumerate", lambda: [it for it in every_thread() if it not in earlier]
        )
