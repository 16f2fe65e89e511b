"""Half-precision rows on the pretend card's tensor cores, against float64 on the host."""

import numpy as np
import pytest
import torch

from tests.card import simulating
from tests.logistic_reference import Reference, classes
from tests.pretend import pretending
from tests.reference import ACCURACY, F32, F64, error, regression
from torch_aihs import AoptIHSLinear, AoptIHSLogistic
from torch_aihs.kernels.drift import drift

F16, BF16 = torch.float16, torch.bfloat16
pytestmark = pytest.mark.skipif(
    "dtype" not in torch.ops.aten.bmm.overloads(), reason="float32 sums of float16 need torch 2.8"
)
both_halves = pytest.mark.parametrize("dtype", [F16, BF16], ids=["float16", "bfloat16"])


def summed_toward_zero(left, right):
    """Every rounding carried out, after each eight terms."""
    total = np.zeros((left.shape[1], right.shape[1]), np.float32)
    for first, second in zip(left.double().split(8), right.double().split(8), strict=True):
        exact = total + (first.T @ second).numpy()
        total = exact.astype(np.float32)
        total = np.where(abs(total) > abs(exact), np.nextafter(total, np.float32(0)), total)
    return torch.from_numpy(total)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_pretend_card_loses_what_rounding_each_sum_toward_zero_would(sign):
    x = (torch.randn(4096, 24) + 1).half()
    with simulating("cuda"):
        found = torch.mm(x.to("cuda").T, sign * x.to("cuda"), out_dtype=F32).cpu()
    exact = sign * x.double().T @ x.double()
    lost, expected = (1 - it / exact for it in (found, summed_toward_zero(x, sign * x)))
    assert 0 < lost.min() < lost.max() < drift(F16, 4096)
    assert lost.mean().item() == pytest.approx(expected.mean().item(), rel=0.2)


def fitted(x, y, k, alpha=1.0, weight=None, kind=AoptIHSLinear, **options):
    with pretending("cuda", tf32=x.dtype == F32) as counts:
        head = kind(x.shape[1], k, alpha=alpha, device="cuda", **options)
        head.fit(x.to("cuda"), y.to("cuda"), weight, progress=False)
        return head.weight.T.cpu(), head.bias.cpu(), head.report, counts.flops()


def assert_accurate(x, y, k, alpha=1.0, weight=None):
    coef, _, report, flops = fitted(x, y, k, alpha, weight)
    targets = y if y.ndim == 2 else torch.nn.functional.one_hot(y, k)
    true_error = error(coef, x, targets, float(report.alpha), True, weight)
    assert report.converged
    assert true_error < min(ACCURACY[F32], 3 * report.error.max() + 3e-7)
    return report, flops


@both_halves
@pytest.mark.parametrize("k", [2, 40])
@pytest.mark.parametrize("alpha", [1.0, "auto"])
def test_ordinary_rows_are_multiplied_as_stored_in_two_passes(dtype, k, alpha):
    x, y = regression(9000, 131, k, condition=2, mean=0.3)
    report, flops = assert_accurate(x.to(dtype), y.argmax(1), k, alpha)
    assert (report.passes, report.notes) == (2, ())
    assert flops[F32] < flops[dtype] / 20


@pytest.mark.parametrize("dtype", [F16, BF16, F32], ids=["float16", "bfloat16", "TF32"])
@pytest.mark.parametrize("condition", [30, 300, 3000])
@pytest.mark.parametrize("mean", [0, 0.5, 30])
@pytest.mark.parametrize("k", [1, 24])
def test_any_conditioning_and_mean_keep_the_accuracy(dtype, condition, mean, k):
    x, y = regression(5000, 300, k, condition=condition, mean=mean)
    assert_accurate(x.to(dtype), y, k, alpha=1e-3)


@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_weak_signal_in_rows_with_a_mean_is_reported_truly(is_sorted):
    """One-hot residuals are skewed, so what their sums lose does not average out."""
    labels = torch.randint(40, (200_000,))
    labels = labels.sort().values if is_sorted else labels
    x = torch.randn(len(labels), 48) + 3 + 0.05 * torch.randn(40, 48)[labels]
    assert_accurate(x.half(), labels, 40)


@both_halves
def test_weights_and_columns_of_very_different_sizes(dtype):
    x, y = regression(5000, 60, condition=2, mean=0.3)
    x = x * torch.logspace(-4, 3.5, 60)
    weight = torch.rand(5000) * (torch.arange(5000) % 7 > 0)
    assert_accurate(x.to(dtype), y, 3, alpha=0.0)
    assert_accurate(x.to(dtype), 1e8 * y, 3, alpha=0.0, weight=weight)


def test_normalised_rows_whose_mean_lies_in_a_null_direction():
    x, y = regression(9000, 64, condition=3, mean=0)
    assert_accurate((torch.nn.functional.layer_norm(x, [64]) + 0.7).half(), y, 3, alpha=0.1)


def test_pilot_rows_that_hide_a_large_mean():
    x, y = regression(20_000, 20, condition=2, mean=0)
    x = 0.02 * x + 10
    x[0] = 300  # the first row is always a pilot, and inflates their spread
    x[1:, 1:] -= 10
    x[0, 1:] = 0
    assert_accurate(x.half(), y, 3)


@both_halves
@pytest.mark.parametrize("multilabel", [False, True])
def test_a_logistic_fit_reaches_its_minimum(force, dtype, multilabel):
    force(solver="sampled Newton")
    x, labels = classes(1500, 40, 5)
    one_hot = torch.nn.functional.one_hot(labels).float()
    x, y = x.to(dtype), one_hot if multilabel else labels
    coef, bias, report, flops = fitted(x, y, 5, kind=AoptIHSLogistic, multilabel=multilabel)
    assert report.converged
    assert flops[dtype] > flops[F32]
    for own in [[label] for label in range(5)] if multilabel else [slice(None)]:
        assert Reference(x.to(F64), one_hot[:, own], 1).gap(coef.T[own], bias[own]) < 1e-4


@pytest.mark.slow
@both_halves
@pytest.mark.parametrize("pool", ["mean", "max", "last"])
@pytest.mark.parametrize(
    ("model", "block"),
    [("distilbert/distilgpt2", 1), ("distilbert/distilgpt2", 4), ("distilbert/distilgpt2", 6)]
    + [("HuggingFaceTB/SmolLM2-135M-Instruct", block) for block in (3, 15)],
)
def test_language_models_features(dtype, pool, model, block):
    from benchmarks.real_features import of_texts

    try:
        x, labels = of_texts(model, block, pool)
    except OSError as missing:
        pytest.skip(str(missing))
    for alpha in (1.0, "auto"):
        assert_accurate(x.to(dtype), labels, 12, alpha)
