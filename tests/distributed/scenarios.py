"""What each rank runs for test_ranks.py."""

import copy
import datetime
import os
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist

from tests.logistic_reference import Reference, classes, one_hot
from tests.reference import ACCURACY, F32, F64, assert_near, error, regression
from torch_aihs import (
    AlphaSearch,
    AoptIHSLinear,
    AoptIHSLogistic,
    FeatureExtractor,
    FeatureSet,
    LinearProbe,
    lstsq,
)
from torch_aihs.sketches import SRHT
from torch_aihs.solvers import AccIHS, AoptIHS, MomentumIHS, NystromCG, SketchedLSQR


def share(*parts):
    """Uneven shares, and with three ranks an empty first one."""
    cuts = [len(parts[0]) // 7] if dist.get_world_size() == 2 else [0, len(parts[0]) // 3]
    return [part.tensor_split(cuts)[dist.get_rank()] for part in parts]


def assert_same_everywhere(tensor):
    everyone = [None] * dist.get_world_size()
    dist.all_gather_object(everyone, tensor.detach())
    assert all(torch.equal(theirs, tensor) for theirs in everyone)


def agreement(world):
    for dtype in (F32, F64):
        heads(world, dtype)
    hard_problems(world)
    global_rows_and_small_messages(world)
    searches(world)
    projected_searches(world)
    probes(world)
    folders(world)
    wrapped_backbones(world)
    logistic_heads(world)


def heads(world, dtype):
    x, y = regression(3000, 12, 3, dtype, condition=3)
    rows = x, y, torch.rand(3000)
    solvers = [AoptIHS(remainder=name) for name in ("auto", "exact", "sketch", "ridge")]
    solvers += [kind(SRHT(200)) for kind in (AccIHS, MomentumIHS, SketchedLSQR)]
    runs = [(solver, 0.5, False) for solver in [*solvers, AoptIHS.paper(), NystromCG(6)]]
    for solver, alpha, streamed in [
        *runs,
        (None, 0.5, True),
        (None, "auto", False),
        (None, "auto", True),
    ]:
        head, alone = (AoptIHSLinear(12, 3, dtype=dtype, alpha=alpha, solver=solver) for _ in "ab")
        head.fit(*([[share(*rows)]] if streamed else share(*rows)), process_group=world)
        alone.fit(*([[rows]] if streamed else rows))  # no group, so no communication
        assert head.report.alpha == pytest.approx(alone.report.alpha, rel=1e-5)
        assert error(head.weight.T, x, y, head.report.alpha, True, rows[2]) < ACCURACY[dtype]
        assert_near(head(x), alone(x), 3 * ACCURACY[dtype])
        assert_same_everywhere(torch.cat([head.weight.flatten(), head.bias]))
    head = AoptIHSLinear(12, 3, dtype=dtype)
    if len(share(x)[0]):
        head.update(*share(x, y))
    for _ in range(2):  # solving must not count the other ranks' rows again
        assert head.solve(process_group=world).report.n_rows == 3000


def hard_problems(world):
    x, y = regression(900, 10, 2, F64, condition=1e8, mean=0)  # its sketch needs a QR
    solver = SketchedLSQR(SRHT(200), start="sketch")
    assert error(lstsq(*share(x, y), solver=solver, process_group=world).coef, x, y) < 1e-7
    x, y = regression(900, 10, 2, F64)
    for rows in [(x[:, [0, 0, 1, 2]], y), (x[:7], y[:7])]:
        coef = lstsq(*share(*rows), process_group=world).coef
        assert_near(coef, torch.linalg.pinv(rows[0]) @ rows[1], 1e-9)
    x, y = regression(900, 10, 2, F64, condition=1e9, mean=0)
    assert error(lstsq(*share(x, y), process_group=world).coef, x, y) < 1e-6


def global_rows_and_small_messages(world):
    x, y = regression(3000, 30, 2, F64)
    x[:400] *= 3
    solver = AoptIHS.paper(300, tol=0, max_iter=2)
    together = lstsq(*share(x, y), solver=solver, process_group=world)
    assert_near(together.coef, lstsq(x, y, solver=solver).coef, 1e-11)

    def sent(steps):
        solver = AoptIHS(200, "sketch", tol=0, max_iter=steps)
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce:
            lstsq(*share(x, y), solver=solver, process_group=world)
        return sum(call.args[0].numel() for call in reduce.call_args_list)

    assert sent(5) - sent(4) == 2 * (30 + 3)


def searches(world):
    x, y = regression(5000, 30, 2, F64, noise=3)
    small, large, copies = (
        torch.randint(900, (5000,)),
        torch.arange(5000) % 3,
        torch.arange(600) % 200,
    )
    for alpha, rows, groups in [
        (AlphaSearch(), (x, y), small),
        (AlphaSearch(), (x, y), large),
        (AlphaSearch(folds=3, scoring="correlation"), (x, y), small),
        (AlphaSearch(scoring=lambda a, b: -(a - b).diff(dim=0).abs().mean()), (x, y), None),
        ("auto", (x, y), None),
        ("auto", (x, y), small),
        ("auto", (x[copies], y[copies]), None),
        (AlphaSearch(folds=3), (x[copies], y[copies]), None),
    ]:
        own = None if groups is None else share(groups)[0]
        together = lstsq(*share(*rows), alpha=alpha, groups=own, process_group=world).report
        alone = lstsq(*rows, alpha=alpha, groups=groups).report
        assert together.alpha_curve.method == alone.alpha_curve.method
        assert_near(together.alpha_curve.scores, alone.alpha_curve.scores, 1e-9)


def projected_searches(world):
    x, y = regression(5000, 140, 40, F64, condition=30, noise=3)
    groups, weight = torch.arange(5000) // 50, torch.rand(5000)
    validation = x[:300] + torch.randn(300, 140) / 100, y[:300, :2]
    for remainder, targets, own, whole in [
        ("sketch", y[:, :2], {}, {}),
        ("exact", y, {"groups": share(groups)[0]}, {"groups": groups}),
        ("exact", y.argmax(1), {"sample_weight": share(weight)[0]}, {"sample_weight": weight}),
        ("exact", y[:, :2], {"validation": tuple(share(*validation))}, {"validation": validation}),
    ]:
        k = 40 if targets.ndim == 1 else targets.shape[1]
        head = AoptIHSLinear(140, k, dtype=F64, alpha="auto", solver=AoptIHS(remainder=remainder))
        alone, expected = head.fit(x, targets, **whole).report, head(x)
        together = head.fit(*share(x, targets), process_group=world, **own).report
        assert together.alpha == pytest.approx(alone.alpha)
        assert_near(head(x), expected, 1e-9)
        assert_same_everywhere(head.weight)


def probes(world):
    labels = torch.arange(900) // 300
    x = torch.randn(900, 6) + 2 * torch.eye(6)[labels]
    loader = [share(x, labels)] if len(share(x)[0]) else []
    options = {"standardize": True, "balance_classes": True, "progress": False}
    probe = LinearProbe(torch.nn.Identity(), **options).fit(loader, process_group=world)
    alone = LinearProbe(torch.nn.Identity(), **options).fit([(x, labels)])
    assert_near(probe(x), alone(x), 1e-4)
    assert_near(probe.predict_proba(x), alone.predict_proba(x), 0.05)
    assert_same_everywhere(probe.predict_proba(x))
    right = (probe.predict(x) == labels).float()
    assert_near(probe.evaluate(loader, process_group=world)["accuracy"], right.mean(), 1e-6)
    if loader:
        assert_near(probe.evaluate(loader)["accuracy"], share(right)[0].mean(), 1e-6)

    # Each rank sees only some of the names, and some of the indices.
    names = [["emu", "dog", "cat"][at] for at in share(labels)[0]]
    loader = [(share(x)[0], names, share(torch.arange(900))[0])] if names else []
    probe = LinearProbe(torch.nn.Identity(), 1.0, progress=False).fit(loader, process_group=world)
    assert probe.classes == ["cat", "dog", "emu"]
    assert_near(probe(x), LinearProbe(torch.nn.Identity(), 1.0).fit([(x, 2 - labels)])(x), 1e-4)
    rows = x, 2 - labels, torch.rand(900)
    found = probe.evaluate([share(*rows)], weighted=True, process_group=world)
    torch.testing.assert_close(found, probe.evaluate([rows], weighted=True))


def folders(world):
    rank, size = dist.get_rank(), dist.get_world_size()
    folder = Path(sys.argv[2]).with_name("features")
    net, x = torch.nn.Linear(6, 5), torch.randn(90, 6)
    names = np.array(["emu", "dog", "cat"])[torch.arange(90) // 30]
    own = share(torch.arange(90))[0]
    loader = [(x[rows], list(names[rows.numpy()])) for rows in own.split(16) if len(rows)]
    extractor = FeatureExtractor(net, progress=False)
    expected = LinearProbe(net, 1.0, progress=False).fit([(x, list(names))])
    for _ in range(2):
        part = extractor.extract(loader, folder, process_group=world)
        torch.testing.assert_close(part.features[""], net(x[own]))
    for features in (part, FeatureSet.open(folder, process_group=world)):
        assert len(features) == len(own)
        probe = LinearProbe(net, 1.0, progress=False).fit(features, process_group=world)
        assert_near(probe(x), expected(x), 1e-4)
        found = probe.evaluate(features, process_group=world)["accuracy"]
        assert_near(found, expected.evaluate([(x, list(names))])["accuracy"], 1e-6)
    whole = FeatureSet.open(folder)
    assert_near(whole.features[""], net(x), 1e-5)
    assert_near(whole[[88, 1]].features[""], net(x[[88, 1]]), 1e-5)
    assert [whole.class_names["y"][at] for at in whole.labels["y"]] == list(names)
    changed = [(x[:3], list(names[:3]))] if rank == size - 1 else loader
    with pytest.raises(ValueError, match=r"other inputs|fewer batches"):
        extractor.extract(changed, folder, process_group=world)
    with pytest.raises(ValueError, match="number of ranks"):
        extractor.extract([(x, list(names))], folder)


def wrapped_backbones(world):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    rank, size = dist.get_rank(), dist.get_world_size()
    net = torch.nn.Sequential(torch.nn.Linear(8, 16), torch.nn.BatchNorm1d(16), torch.nn.ReLU())
    x = torch.randn(32 * size + 64, 8)
    batches = list(zip(x.split(32), x[:, :3].argmax(1).split(32), strict=True))
    own = batches[size - 1 :] if rank == 0 else [batches[rank - 1]]
    sharded = copy.deepcopy(net)
    expected = LinearProbe(net, 1.0, progress=False).fit(batches).head.weight

    ddp = torch.nn.parallel.DistributedDataParallel(net)
    ddp(x + rank).square().mean().backward()
    before = net[1].running_mean.clone()
    if rank == 0:
        LinearProbe(ddp, progress=False).fit(batches)
    LinearProbe(ddp, progress=False).fit(own, process_group=world)
    assert torch.equal(net[1].running_mean, before)

    if torch.__version__ < "2.7":  # its FSDP needs a GPU
        return
    mesh = init_device_mesh("cpu", (size,))
    fully_shard(sharded[0], mesh=mesh), fully_shard(sharded, mesh=mesh)
    probe = LinearProbe(sharded, 1.0, progress=False).fit(own, process_group=world)
    assert_near(probe.head.weight, expected, 1e-4)
    assert all(hasattr(weight, "to_local") for weight in sharded.parameters())
    with pytest.raises(ValueError, match="every rank must run it"):
        probe.fit(own if rank else [], process_group=world)


def logistic_heads(world):
    for n, d, alpha, dtype in [(900, 8, 0.0, F32), (30, 40, 0.1, F64), (3000, 8, "auto", F32)]:
        (x, labels), weight = classes(n, d, 3, dtype), torch.rand(n)
        order = labels.argsort()  # so that no rank sees every class
        head = AoptIHSLogistic(d, 4, dtype=dtype, alpha=alpha)
        head.fit(*share(x[order], labels[order], weight[order]), process_group=world)
        reference = Reference(x, one_hot(labels), head.report.alpha, weight)
        assert reference.gap(head.weight[:3], head.bias[:3]) < {F32: 1e-4, F64: 1e-10}[dtype]
        assert_same_everywhere(torch.cat([head.weight.flatten(), head.bias]))


def faults(world):
    x, y = regression(200)
    last = dist.get_rank() == dist.get_world_size() - 1
    head, holed = AoptIHSLinear(12, 3).fit(x, y), x.index_fill(0, torch.tensor(5), torch.nan)
    before, probe = head.weight.clone(), LinearProbe(torch.nn.Identity(), 1.0, progress=False)
    for message, bad in {
        "non-finite": (holed, y),
        "11 features|differs between": (x[:, :11], y),
        "one entry for each row|y has shape": (x, y[:-1]),
    }.items():
        rows = bad if last else (x, y)
        for fit, arguments in [
            (head.fit, rows),
            (head.fit, [[rows]]),
            (lstsq, rows),
            (probe.fit, [[rows]]),
        ]:
            with pytest.raises(ValueError, match=message):
                fit(*arguments, process_group=world)
    with pytest.raises(ValueError, match="targets from 0 to 1"):
        AoptIHSLogistic(12, 1).fit(x, (y[:, 0] > 1) * (1 + last), process_group=world)
    with pytest.raises(ValueError, match="alpha differs between the ranks"):
        lstsq(x, y, alpha=float(last), process_group=world)
    # Each rank's own two sets are apart, but it scores the next rank's patients.
    rank, size = dist.get_rank(), dist.get_world_size()
    train, test = (
        FeatureSet(
            x[:40] + at, y[:40], groups=[f"{(rank + at) % size}.{it % 9}" for it in range(40)]
        )
        for at in (0, 1)
    )
    fitted = LinearProbe(torch.nn.Identity(), 1.0).fit(train, process_group=world)
    fitted.evaluate(train, process_group=world)
    with pytest.raises(ValueError, match="The group '0"):
        fitted.evaluate(test, process_group=world)
    with pytest.raises(ValueError, match="0 rows"):
        head.fit(x[:0], y[:0], process_group=world)
    assert torch.equal(head.weight, before)

    def die(step, coef):
        if last:
            os._exit(0)

    with pytest.raises(RuntimeError):
        lstsq(x, y, callback=die, process_group=world)


if __name__ == "__main__":
    scenario, store, rank, size = sys.argv[1:]
    limit = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", f"file://{store}", limit, int(size), int(rank))
    torch.manual_seed(0)
    warnings.simplefilter("error", UserWarning)
    {"agreement": agreement, "faults": faults}[scenario](dist.group.WORLD)
    if scenario == "agreement":
        dist.barrier()
    os._exit(0)  # a group that has lost a rank cannot be shut down in order
