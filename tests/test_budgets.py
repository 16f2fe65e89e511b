"""What a fit may ask of a GPU, counted on the pretend one, for 50,000 × 768 features."""

import functools

import pytest
import torch
from torch import nn

from tests.card import simulating
from tests.pretend import pretending
from tests.reference import ACCURACY, F32, F64, assert_near, regression
from torch_aihs import AoptIHSLinear, AoptIHSLogistic, LinearProbe
from torch_aihs.experiments.peers import Referee
from torch_aihs.probing import layers
from torch_aihs.rows.source import Source

N, D = 50_000, 768
either_way = pytest.mark.parametrize("tf32", [False, True], ids=["float32", "TF32 allowed"])
needs_half = pytest.mark.skipif(
    "dtype" not in torch.ops.aten.bmm.overloads(), reason="float32 sums of float16 need torch 2.8"
)


@functools.lru_cache(maxsize=1)
def features(d=D, decades=6):
    """XᵀX has a power-law spectrum of condition number 1e6 by default, as in the benchmarks."""
    draw = functools.partial(torch.randn, generator=torch.Generator().manual_seed(0))
    power = -decades / 2 / torch.tensor(d).log10()
    scores, spread = draw(N, d), d**0.5 * torch.arange(1, d + 1) ** power
    x = scores @ (spread[:, None] * torch.linalg.qr(draw(d, d)).Q) + draw(d).abs()
    labels = (scores @ draw(d, 10) / d**0.5 + 0.5 * draw(N, 10)).argmax(1)
    return x, labels, Referee(x, nn.functional.one_hot(labels), 1.0, True)


def fitted(counts, x, labels, k=10, kind=AoptIHSLinear, alpha=1.0):
    head = kind(x.shape[1], k, device="cuda", alpha=alpha)
    counts.reset()
    return head.fit(x, labels)


def assert_no_float64_pass(counts, tf32):
    """TF32's sums drift, so at this condition number a last pass or two are in float64."""
    products = [it for it in counts.work if it.arithmetic == F64 and it.flops]
    assert sum(it.flops for it in products) < N * D * D / 5
    assert tf32 or max(it.size for it in products) < 8 * N * D / 4


@needs_half
@either_way
def test_a_fit_at_a_fixed_alpha(tf32):
    x, labels, referee = features()
    with simulating("cuda", tf32=tf32) as counts:  # an H100 takes a step more
        head = fitted(counts, x.to("cuda"), labels.to("cuda"))
        # Rounding decides whether it takes one more step, which these allow for.
        assert counts.operations <= (500 if tf32 else 400)
        assert counts.reads <= 9
        assert_no_float64_pass(counts, tf32)
        flops = counts.flops()
        assert flops[torch.float16] > 3 * (flops[F32] + flops["tf32"])
        coef = head.weight.T.cpu()
    assert referee.error(coef) < min(1e-5, 3 * head.report.error.max())


@pytest.mark.parametrize("tf32", [pytest.param(False, marks=pytest.mark.slow), True])
def test_the_solve_of_a_default_probe(monkeypatch, tf32):
    # At 1e6, a card's float32 Gram matrix is too noisy for the search, which moves to float64.
    (x, labels, _), solve = features() if tf32 else features(decades=5), layers.fit_readouts
    with simulating("cuda", tf32=tf32) as counts:
        batches = list(zip(x.to("cuda").split(10_000), labels.split(10_000), strict=True))

        def counted(*arguments):
            assert counts.downloaded < x.nbytes / 100, "the features left the device"
            counts.reset()
            solve(*arguments)

        monkeypatch.setattr(layers, "fit_readouts", counted)
        LinearProbe(nn.Identity()).fit(batches)
    assert counts.operations <= (1600 if tf32 else 850)
    assert counts.reads <= (30 if tf32 else 24)
    assert not [work for work in counts.work if work.waits and work.flops], "an eigh or an SVD"
    assert counts.uploaded < x.nbytes / 20
    assert_no_float64_pass(counts, tf32)


@pytest.mark.parametrize("tf32", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_thousand_classes_keep_within_the_free_memory(tf32):
    x = features()[0][:6000]  # several blocks: more rows only repeat them
    with pretending("cuda", memory=300e6, tf32=tf32) as counts:
        fitted(counts, x.to("cuda"), torch.arange(len(x)).to("cuda") % 1000, k=1000)
    assert counts.peak < 256e6


@pytest.mark.parametrize("kind", [AoptIHSLinear, AoptIHSLogistic])
@pytest.mark.parametrize("way", ["on the card", "on the host", "streamed"])
def test_a_fit_that_runs_out_of_memory_tries_again_in_smaller_blocks(kind, way):
    if (kind, way) == (AoptIHSLogistic, "streamed"):
        pytest.skip("a logistic head takes no stream")
    x, y = regression(30_000, 256, condition=2, noise=3)
    labels = y.argmax(1)
    expected = kind(256, 3, alpha=1.0).fit(x, labels).weight
    is_held = way != "on the host"
    with pretending("cuda", limit=(0.9 + is_held) * x.nbytes):
        rows = x.to("cuda") if is_held else x
        head = kind(256, 3, alpha=1.0, device="cuda")
        head.fit([(rows, labels)]) if way == "streamed" else head.fit(rows, labels)
        assert_near(head.weight, expected, 1e-2 if kind is AoptIHSLogistic else 1e-4)
    assert head.report.converged


def test_a_fit_that_cannot_fit_says_what_it_needs_and_leaves_the_head():
    x, y = regression(2000, 1000)
    with pretending("cuda", limit=4e6):
        head = AoptIHSLinear(1000, 3, device="cuda")
        before = head.weight.cpu()
        with pytest.raises(torch.OutOfMemoryError, match=r"1,000 features.*at least 0.036\d GB"):
            head.fit(x, y)
        assert torch.equal(head.weight.cpu(), before)


def test_a_large_logistic_fit_never_waits_inside_a_pass(monkeypatch, force):
    force(solver="sampled Newton", gpu_values=40_000)
    x, y = regression(5000, 20, 5, condition=2)
    blocks, waits = Source.blocks, []

    def watched(source, *arguments):
        before = counts.reads
        yield from blocks(source, *arguments)
        waits.append(counts.reads - before)

    monkeypatch.setattr(Source, "blocks", watched)
    with pretending("cuda") as counts:
        head = AoptIHSLogistic(20, 5, alpha=1.0, device="cuda")
        head.fit(x.half(), y.argmax(1), torch.rand(5000))
    assert head.report.plan.block_rows < 2500
    assert len(waits) > 20
    assert not any(waits)


def test_a_logistic_fit():
    x, labels, _ = features()
    with pretending("cuda") as counts:
        rows = x.to("cuda"), labels.to("cuda")
        head = AoptIHSLogistic(D, 10, device="cuda")
        counts.reset()
        assert head.fit(*rows, progress=False).report.converged
    assert counts.operations <= 1630
    assert counts.reads <= 52


@pytest.mark.parametrize("kind", [AoptIHSLinear, AoptIHSLogistic])
@pytest.mark.parametrize("alpha", [1.0, "auto"])
def test_rows_on_the_host_are_uploaded_once(kind, alpha):
    x, y = regression(5000, 4, condition=2, noise=5)
    with pretending("cuda") as counts:
        fitted(counts, x, y.argmax(1), 3, kind, alpha)
    assert [it.size for it in counts.work if it.arithmetic == "bus"].count(x.nbytes) == 1


def test_rows_that_do_not_fit_are_copied_while_the_card_works():
    x, y = regression(5000, 40)
    with pretending("cuda", memory=x.nbytes) as counts:
        coef = fitted(counts, x, y, 3).weight.T.cpu()
    assert counts.overlapped == counts.pinned >= 2 * x.nbytes
    assert Referee(x, y, 1.0, True).error(coef) < ACCURACY[F32]


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("room", [0.1, 2, 100])
def test_a_probe_moves_its_features_to_the_host_only_when_they_outgrow_the_device(kind, room):
    x, y = regression(d=520, condition=2)  # too wide for refits, whose outputs are downloaded
    probe = functools.partial(LinearProbe, nn.Identity(), 1.0, standardize=True)
    expected = probe().fit([(x, y)]).head.weight
    with pretending(kind, memory=room * x.nbytes) as counts:
        batches = list(zip(x.to(kind).split(200), y.split(200), strict=True))
        found = probe().fit(batches).head.weight.cpu()
        assert torch.equal(torch.cat([it for it, _ in batches]).cpu(), x)
    assert (counts.downloaded > 2 * x.nbytes) == (room < 4)
    assert_near(found, expected, 1e-4)


@needs_half
@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_half_precision_keeps_columns_of_any_size_in_range(scale):
    x, labels, _ = features()
    x = x * torch.logspace(0, 1, D, base=scale)
    with pretending("cuda") as counts:
        head = fitted(counts, x.to("cuda"), labels.to("cuda"), alpha=0.0)
        coef = head.weight.T.cpu()
    assert counts.flops()[torch.float16]
    assert head.report.notes == ()
    assert Referee(x, nn.functional.one_hot(labels), 0.0, True).error(coef) < 1e-5
