"""What can be checked of other devices without one, on every public entry."""

import functools

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.card import simulating, waits_for_card
from tests.logistic_reference import Reference, classes
from tests.pretend import pretending
from tests.reference import ACCURACY, F32, assert_near, error, regression
from tests.sketches.test_contract import SKETCHES
from torch_aihs import (
    AlphaSearch,
    AoptIHSLinear,
    AoptIHSLogistic,
    ConvergenceWarning,
    LinearProbe,
    hadamard_transform,
    lstsq,
)
from torch_aihs.distributed.ranks import Ranks
from torch_aihs.experiments import compare
from torch_aihs.kernels import precision
from torch_aihs.kernels.transfer import sent
from torch_aihs.preconditioners.blocks import ClassBlocks
from torch_aihs.solvers import (
    IHS,
    AccIHS,
    AoptIHS,
    ClassicalSketch,
    ConjugateGradients,
    HessianSketch,
    MomentumIHS,
    NystromCG,
    PwGradient,
    SketchedLSQR,
)


@pytest.fixture(autouse=True)
def _in_torch(monkeypatch):
    """Every other device runs torch's own passes."""
    monkeypatch.setenv("TORCH_AIHS_KERNELS", "torch")


class Watcher(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        assert len({tensor.device for tensor in tensors}) <= 1, f"{operator} mixes devices"
        if torch.Tag.nondeterministic_seeded in operator.tags:
            assert tensors[0].is_meta, "draws belong to NumPy, whose generators have no device"
        return operator(*args, **(kwargs or {}))


def head(x, kind=AoptIHSLinear, **options):
    return kind(12, 3, device="meta", **options).to_empty(device=x.device)


def through_gradient(x, y, weight, labels):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(lstsq(x, y, alpha=1.0, sample_weight=weight).coef.sum(), x)[0]


def through_probe(x, y, weight, labels):
    probe = LinearProbe(nn.Identity(), standardize=True, balance_classes=True)
    return probe.fit([(x, labels, weight)]).predict_proba(x)


def through_statistics(x, y, weight, labels):
    saved = head(x).update(x, y).statistics_dict()
    return head(x).load_statistics_dict(saved).merge(head(x).update(x, y)).solve("auto").weight


def through_logistic(x, y, weight, labels, **options):
    made = head(x, AoptIHSLogistic, solver=AoptIHS(tol=1e-6), **options)
    return made.fit(x, y > 1 if options.get("multilabel") else labels, weight).weight


def through_evaluation(x, y, weight, labels, **options):
    probe = LinearProbe(nn.Identity(), **options).fit([(x, labels)], validation=[(x, labels)])
    return torch.stack(list(probe.evaluate([(x, labels, weight)], weighted=True).values()))


def through_batch_gradient(x, y, weight, labels):
    x = x.view(4, -1, 12).clone().requires_grad_()
    return torch.autograd.grad(lstsq(x, y.view(4, -1, 3), alpha=1.0).coef.sum(), x)[0]


def through_search(x, y, weight, labels, groups=None, **options):
    made = head(x, alpha=AlphaSearch([1], **options))
    return made.fit(x, labels, weight, groups=groups).report.alpha_curve.scores


def solving(solver):
    return lambda x, y, weight, labels: lstsq(x, y, fit_intercept=True, solver=solver).coef


ENTRIES = {
    **{name: solving(AoptIHS(remainder=name)) for name in ("exact", "sketch", "ridge")},
    **{kind.__name__: solving(kind()) for kind in (IHS, AccIHS, PwGradient, HessianSketch)},
    **{kind.__name__: solving(kind()) for kind in (ConjugateGradients, NystromCG, SketchedLSQR)},
    "MomentumIHS": lambda x, y, *_: lstsq(x, y, alpha=1.0, solver=MomentumIHS()).coef,
    "singular sketch": lambda x, y, *_: solving(AccIHS(start="sketch"))(x.repeat(1, 2), y, *_),
    **{name: solving(ClassicalSketch(sketch)) for name, sketch in SKETCHES.items()},
    "paper": solving(AoptIHS.paper()),
    "labels": lambda x, y, w, labels: head(x, alpha=[1.0, 2.0, 3.0]).fit(x, labels, w).weight,
    "stream": lambda x, y, w, labels: head(x).fit([(x, labels, w), (x, y)]).weight,
    "auto": lambda x, y, w, _: head(x, alpha="auto").fit(x, y, w).weight,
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
    "evaluation": through_evaluation,
    "logistic probe": functools.partial(through_evaluation, loss="logistic", alpha=1.0),
    "batch gradient": through_batch_gradient,
    "folds": functools.partial(through_search, folds=3, scoring="accuracy"),
    "groups": functools.partial(through_search, groups=torch.arange(2000) // 4),
    "sampled": lambda x, y, *_: (
        head(x, alpha="auto").fit(torch.cat([x, -x, 2 * x]), y.repeat(3, 1)).weight
    ),
    "many classes": lambda x, y, w, _: (
        AoptIHSLinear(12, 40, device="meta", solver=AoptIHS(remainder="exact"))
        .to_empty(device=x.device)
        .fit(x, (40 * w).long(), w)
        .weight
    ),
    "host rows": lambda x, y, w, _: head(x, alpha=1.0).fit(x.cpu(), y.cpu(), w.cpu()).weight,
    "paley": lambda x, *_: hadamard_transform(x),
    "compare": lambda x, y, *_: x + compare(x, y, [AoptIHS()]).rows[0]["error"],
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


@pytest.mark.parametrize(
    ("kind", "tf32"),
    [pytest.param("cuda", False, marks=pytest.mark.slow), ("cuda", True), ("mps", False)],
)
@pytest.mark.parametrize("entry", ENTRIES)
def test_every_entry_runs_on_a_pretend_device(entry, kind, tf32):
    if (entry, kind) == ("ill-conditioned", "mps"):
        pytest.skip("its rows are float64")
    x, y = regression(condition=2)
    arguments = x, y, torch.rand(len(x)), y.argmax(1)
    expected = ENTRIES[entry](*arguments)
    with pretending(kind, tf32=tf32) as counts:
        found = ENTRIES[entry](*(it.to(kind) for it in arguments)).detach().cpu()
    # A head's forward pass is a plain nn.Linear's, which rounds where the user allows it.
    is_forward = entry in ("probe", "multilabel", "evaluation", "logistic probe")
    assert_near(found, expected, 4e-3 if tf32 and is_forward else 1e-4)
    assert counts.operations > len(arguments) + 1


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize(
    ("n", "d", "solver"),
    [(410, 420, AoptIHS()), (1000, 400, AoptIHS(sketch_size=800))],
    ids=["axes from a Cholesky factor", "full blocks from the Gram kernel"],
)
def test_logistic_fits_of_many_features_run_on_a_pretend_device(kind, n, d, solver):
    x, labels = classes(n, d, 2)
    with pretending(kind, tf32=kind == "cuda"):
        made = AoptIHSLogistic(d, 1, device="meta", solver=solver).to_empty(device=kind)
        made.fit(x.to(kind), labels.to(kind))
        coef, intercept = made.weight.detach().cpu(), made.bias.detach().cpu()
    assert made.report.converged
    assert Reference(x, labels[:, None], 1).gap(coef, intercept) < 1e-4


@pytest.mark.parametrize(("tf32", "expected"), [(False, 1 + 2**-12), (True, 1)])
def test_the_pretend_device_rounds_to_tf32_and_our_products_do_not(tf32, expected):
    with simulating("cuda", tf32=tf32):
        value, one = (torch.full((1, 1), it).to("cuda") for it in (1 + 2**-12, 1.0))
        assert (value @ one).item() == expected
        assert (
            precision.matmul(value, one).item() == precision.matmul(one, value).item() == 1 + 2**-12
        )


WAITS = {
    "assigning one number": (True, lambda x, index: x.__setitem__((0, 0), 1.0)),
    "an index on the host": (True, lambda x, index: x[torch.arange(2)]),
    "a mask": (True, lambda x, index: x[index > 1]),
    "an upload": (True, lambda x, index: torch.ones(2).to("cuda")),
    "eigh": (True, lambda x, index: torch.linalg.eigh(x)),
    "bincount": (True, lambda x, index: index.bincount()),
    "assigning through a mask": (False, lambda x, index: x.__setitem__(index > 1, 1.0)),
    "an index on the card": (False, lambda x, index: x[index]),
    "an upload that does not block": (False, lambda x, index: sent(torch.ones(2), x.device)),
    "cholesky_ex": (False, lambda x, index: torch.linalg.cholesky_ex(x)),
    "a triangular solve": (False, lambda x, _: torch.linalg.solve_triangular(x, x, upper=True)),
}


@pytest.mark.parametrize("name", WAITS)
def test_the_pretend_device_waits_where_a_card_does(name, device):
    waits, call = WAITS[name]
    arguments = torch.eye(4), torch.arange(4)
    if device == "cuda":
        assert waits_for_card(functools.partial(call, *(it.cuda() for it in arguments))) == waits
    with simulating("cuda") as counts:
        arguments = [it.to("cuda") for it in arguments]
        counts.reset()
        call(*arguments)
    assert (counts.reads > 0) == waits


def test_the_pretend_device_counts_and_refuses():
    with pretending("mps") as counts:
        x = torch.ones(4, 3).to("mps")
        assert (x.T @ x).sum().item() == 36
        assert (counts.operations, counts.reads, counts.uploaded) == (4, 1, 48)
        assert counts.flops()[F32] == 72
        for wrong in (x.double, lambda: x.to("cpu", torch.float64)):
            with pytest.raises(TypeError, match="float64"):
                wrong()
        with pytest.raises(RuntimeError, match="same device"):
            x + torch.ones(3)


@pytest.mark.parametrize(
    ("config", "given", "sent"),
    [
        ("cuda:nccl", "cpu", "cuda"),
        ("cpu:gloo,cuda:nccl", "cpu", "cpu"),
        ("cpu:gloo,cuda:nccl", "cuda", "cuda"),
        ("cpu:gloo", "cuda", "cpu"),
    ],
)
def test_a_group_is_sent_tensors_on_a_device_that_it_serves(monkeypatch, config, given, sent):
    ranks, seen = Ranks(), []
    ranks.size = 2
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda group: config)
    monkeypatch.setattr(torch.distributed, "all_reduce", lambda it, group: seen.append(it.device))
    with pretending("cuda"):
        assert ranks.sum(torch.ones(3).to(given)).device.type == given
    assert [it.type for it in seen] == [sent]


@pytest.mark.parametrize("make", [AoptIHS, AoptIHS.paper, AccIHS, PwGradient])
def test_the_loop_reads_from_the_device_once_a_step(make):
    (x, y), reads = regression(condition=2), []
    with pretending("cuda") as counts:
        options = {
            "solver": make(tol=0, max_iter=8),
            "callback": lambda *_: reads.append(counts.reads),
        }
        lstsq(x.to("cuda"), y.to("cuda"), **options)
    assert torch.tensor(reads).diff()[1:].tolist() == [1] * 7


@pytest.mark.parametrize("remainder", ["exact", "sketch"])
def test_a_device_without_float64_keeps_its_rows_and_its_accuracy(remainder):
    x, y = regression(20_000)
    with pretending("mps") as counts:
        options = {"fit_intercept": True, "solver": AoptIHS(remainder=remainder)}
        coef = lstsq(x.to("mps"), y.to("mps"), **options).coef.cpu()
    assert counts.downloaded < x.nbytes / 2
    assert error(coef, x, y, 0, True) < ACCURACY[F32]


def test_only_mps_moves_its_float64_algebra_to_the_cpu():
    places = [precision.float64_device(torch.device(name)).type for name in ("mps", "cuda", "cpu")]
    assert places == ["cpu", "cuda", "cpu"]


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("entry", ["logistic probe", "probe", "groups", "sketch", "many classes"])
def test_cuda_in_deterministic_mode(deterministic, entry):
    test_every_entry_runs_on_a_pretend_device(entry, "cuda", tf32=False)


def test_the_pretend_device_refuses_what_the_real_ones_refuse_or_get_wrong(deterministic):
    with simulating("cuda"), pytest.raises(RuntimeError, match="deterministic"):
        torch.ones(2, 2).to("cuda").median(1)
    with pretending("mps"):
        x = torch.ones(3, 3).to("mps")
        with pytest.raises(RuntimeError, match="unwritten"):
            torch.mm(x, x, out=x.new_empty(2, 3, 3)[1])
        with pytest.raises(RuntimeError, match="do not divide"):
            nn.functional.adaptive_max_pool2d(x[None], 2)
        with pytest.raises(RuntimeError, match="start of its storage"):
            x * torch.ones(2)[1]


class Bfloat16Products(TorchDispatchMode):
    """What a CPU with AMX does under torch.set_float32_matmul_precision("medium")."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        is_product = operator.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm)
        if is_product and args[0].dtype == F32:
            args = [factor.bfloat16().float() for factor in args]
        return operator(*args, **(kwargs or {}))


@pytest.mark.parametrize("rounding", ["bfloat16", "tf32"])
def test_a_logistic_fit_reaches_its_minimum_where_torch_rounds_products(monkeypatch, rounding):
    monkeypatch.delenv("TORCH_AIHS_KERNELS")
    x = 5 * regression(120, 200, condition=200, mean=0)[0]
    labels, alpha = torch.arange(120) % 4, 1e-3

    def objective(device="cpu", dtype=F32):
        fitted = AoptIHSLogistic(200, 4, alpha=alpha, dtype=dtype).fit(x.to(device), labels)
        assert fitted.report.converged
        weight, bias = (part.detach().double() for part in fitted.parameters())
        loss = nn.functional.cross_entropy(x.double() @ weight.T + bias, labels, reduction="sum")
        return float(loss + alpha / 2 * weight.square().sum())

    least = objective(dtype=torch.float64)
    if rounding == "tf32":
        with pretending("cuda", tf32=True):
            assert objective("cuda") < 1.001 * least
        return
    monkeypatch.setattr(precision, "_rounds_products", lambda device: True)
    with Bfloat16Products():
        assert objective() < 1.001 * least


def test_newtons_method_does_not_take_an_indefinite_preconditioner_for_the_end(monkeypatch, force):
    force(solver="sampled Newton")
    x, y = regression(300)
    solve = ClassBlocks.solve
    monkeypatch.setattr(ClassBlocks, "solve", lambda *given: -1e-9 * solve(*given))
    with pytest.warns(ConvergenceWarning):
        AoptIHSLogistic(12, 3, solver=AoptIHS(max_iter=3)).fit(x, y.argmax(1))
