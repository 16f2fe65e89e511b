"""What can be checked of other devices without one, on every public entry."""

import functools

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.reference import ACCURACY, F32, assert_near, error, regression
from tests.sketches.test_contract import SKETCHES
from torch_aihs import (
    AlphaSearch,
    AoptIHSLinear,
    AoptIHSLogistic,
    LinearProbe,
    hadamard_transform,
    lstsq,
)
from torch_aihs.experiments import compare
from torch_aihs.kernels import precision
from torch_aihs.rows import centring, source
from torch_aihs.solvers import IHS, AccIHS, AoptIHS, ClassicalSketch, HessianSketch, PwGradient

aten = torch.ops.aten
# Each of these makes the host wait for a GPU.
WAITING_OPERATORS = {aten._local_scalar_dense, aten.nonzero, aten._linalg_check_errors, aten.equal}
WAITING_METHODS = {"tolist", "cpu", "numpy"}


@pytest.fixture(autouse=True)
def _twins(monkeypatch):
    """Every other device runs the twins."""
    monkeypatch.setenv("TORCH_AIHS_KERNELS", "torch")


class Watcher(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.waits = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        assert len({tensor.device for tensor in tensors}) <= 1, f"{operator} mixes devices"
        if torch.Tag.nondeterministic_seeded in operator.tags:
            assert tensors[0].is_meta, "draws belong to NumPy, whose generators have no device"
        self.waits += operator.overloadpacket in WAITING_OPERATORS
        return operator(*args, **(kwargs or {}))


def head(d=12, **options):
    made = AoptIHSLinear(d, 3, device="meta", **options)
    return made.to_empty(device="cpu")


def through_gradient(x, y, weight, labels):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(lstsq(x, y, alpha=1.0, sample_weight=weight).coef.sum(), x)[0]


def through_probe(x, y, weight, labels):
    probe = LinearProbe(nn.Identity(), standardize=True, balance_classes=True)
    return probe.fit([(x, labels, weight)]).predict_proba(x)


def through_statistics(x, y, weight, labels):
    saved = head().update(x, y).statistics_dict()
    return head().load_statistics_dict(saved).merge(head().update(x, y)).solve("auto").weight


def through_logistic(x, y, weight, labels, **options):
    made = AoptIHSLogistic(12, 3, device="meta", **options).to_empty(device="cpu")
    return made.fit(x, y > 1 if options.get("multilabel") else labels, weight).weight


def solving(solver):
    return lambda x, y, weight, labels: lstsq(x, y, fit_intercept=True, solver=solver).coef


ENTRIES = {
    **{name: solving(AoptIHS(remainder=name)) for name in ("exact", "sketch", "ridge")},
    **{kind.__name__: solving(kind()) for kind in (IHS, AccIHS, PwGradient, HessianSketch)},
    **{name: solving(ClassicalSketch(sketch)) for name, sketch in SKETCHES.items()},
    "paper": solving(AoptIHS.paper()),
    "labels": lambda x, y, w, labels: head(alpha=[1.0, 2.0, 3.0]).fit(x, labels, w).weight,
    "stream": lambda x, y, w, labels: head().fit([(x, labels, w), (x, y)]).weight,
    "auto": lambda x, y, w, _: head(alpha="auto").fit(x, y, w).weight,
    "validation": lambda x, y, *_: lstsq(x, y, alpha=AlphaSearch([1]), validation=(x, y)).coef,
    "singular": lambda x, y, *_: lstsq(torch.cat([x, x], 1), y).coef,
    "ill-conditioned": lambda x, y, *_: lstsq(x[:, :1].double() + 1e-9 * x.double(), y).coef,
    "wide": lambda x, y, *_: lstsq(x[:8], y[:8], alpha=AlphaSearch([1]), fit_intercept=True).coef,
    "batch": lambda x, y, *_: lstsq(x.view(2, -1, 12), y.view(2, -1, 3)).coef,
    "gradient": through_gradient,
    "statistics": through_statistics,
    "probe": through_probe,
    "multilabel": lambda x, y, *_: LinearProbe(nn.Identity()).fit([(x, y > 1)]).predict_proba(x),
    "logistic": through_logistic,
    "logistic, unpenalised": functools.partial(through_logistic, alpha=0, multilabel=True),
    "logistic, auto": functools.partial(through_logistic, alpha=AlphaSearch([1])),
    "compare": lambda x, y, *_: x.new_tensor(compare(x, y, [AoptIHS()]).rows[0]["steps"]),
    "hadamard": lambda x, *_: hadamard_transform(x[:256], 0),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_no_tensor_is_made_on_the_default_device(entry):
    x, y = regression(condition=2)
    arguments = x, y, torch.rand(len(x)), y.argmax(1)
    expected = ENTRIES[entry](*arguments)
    with torch.device("meta"), Watcher():
        found = ENTRIES[entry](*arguments)
    assert_near(found, expected, 1e-5)


@pytest.mark.parametrize("make", [AoptIHS, AoptIHS.paper, AccIHS, PwGradient])
def test_the_loop_reads_from_the_device_once_a_step(monkeypatch, make):
    (x, y), watcher, counts = regression(condition=2), Watcher(), []
    for name in WAITING_METHODS:
        original = getattr(torch.Tensor, name)

        def counted(tensor, *args, method=original):
            watcher.waits += 1
            return method(tensor, *args)

        monkeypatch.setattr(torch.Tensor, name, counted)
    with watcher:
        solver = make(tol=0, max_iter=8)
        lstsq(x, y, solver=solver, callback=lambda step, coef: counts.append(watcher.waits))
    assert torch.tensor(counts).diff()[1:].tolist() == [1] * 7


@pytest.mark.parametrize("remainder", ["exact", "sketch"])
def test_a_device_without_float64_multiplies_its_rows_in_float32(monkeypatch, remainder):
    for module in (precision, source, centring):
        monkeypatch.setattr(module, "has_float64", lambda device: False)

    class NoWideRows(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            result = operator(*args, **(kwargs or {}))
            for leaf in tree_leaves(result):
                if isinstance(leaf, torch.Tensor) and leaf.dtype == torch.float64:
                    assert leaf.shape != x.shape, f"{operator} widened the rows"
            return result

    x, y = regression()
    with NoWideRows():
        coef = lstsq(x, y, fit_intercept=True, solver=AoptIHS(remainder=remainder)).coef
    assert error(coef, x, y, 0, True) < ACCURACY[F32]


def test_only_mps_moves_its_float64_algebra_to_the_cpu():
    places = [precision.float64_device(torch.device(name)).type for name in ("mps", "cuda", "cpu")]
    assert places == ["cpu", "cuda", "cpu"]
