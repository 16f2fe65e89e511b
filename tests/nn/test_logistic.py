"""The logistic head against dense Newton steps in float64."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tests.logistic_reference import Reference, classes, one_hot
from tests.reference import F32, F64, both_dtypes
from torch_aihs import AoptIHSLogistic, ConvergenceWarning
from torch_aihs.kernels.native import available_backends
from torch_aihs.sklearn import AoptIHSLogisticRegression
from torch_aihs.solvers import IHS, AoptIHS, dense_newton, newton

GAP = {F32: 1e-4, F64: 1e-10}


@pytest.fixture(autouse=True, params=["dense", "sampled"])
def way(request, force):
    """Small problems also go the way that large ones do."""
    if request.param == "sampled":
        force(solver="sampled Newton")
    return request.param


def assert_solved(head, x, y, weight=None, is_estimate_close=True):
    """Within the tolerance, and within three times the estimate."""
    report, bias, k = head.report, head.bias is not None, head.out_features
    y = one_hot(y, k) if y.ndim == 1 and k > 1 else y.reshape(len(x), -1).double().numpy()
    alphas = np.broadcast_to(report.alpha, k)
    assert report.converged
    for at, columns in enumerate([[it] for it in range(k)] if head.multilabel else [slice(None)]):
        reference = Reference(x, y[:, columns], alphas[at], weight, bias)
        gap = reference.gap(head.weight[columns], head.bias[columns] if bias else None)
        assert -1e-11 < gap < GAP[head.weight.dtype]  # the reference has rounding too
        assert gap < 3 * report.error[at] + 1e-13 or not is_estimate_close


@both_dtypes
@pytest.mark.parametrize("kind", ["indices", "soft", "binary", "multilabel"])
@pytest.mark.parametrize(("bias", "weighted"), [(True, False), (True, True), (False, True)])
def test_every_kind_of_target(kernels, device, dtype, kind, bias, weighted):
    (x, y), options = classes(dtype=dtype), {"multilabel": kind == "multilabel"}
    y = {
        "indices": y,
        "soft": (3 * x[:, :4]).softmax(1),
        "binary": y > 1,
        "multilabel": torch.stack([y > 0, y == 1, y % 2 == 0, x[:, 0] > 1], 1),
    }[kind]
    weight = torch.rand(600).mul(3).floor() if weighted else None
    alpha = [0.1, 1, 10, 1] if options["multilabel"] else 0.5
    k = 1 if kind == "binary" else 4
    head = AoptIHSLogistic(12, k, bias, device, dtype, alpha=alpha, **options)
    assert_solved(head.fit(x.to(device), y, weight), x, y, weight)


SWEEP = itertools.product(
    [(3000, 20, 5), (2000, 300, 1), (40, 60, 4), (2000, 8, 30), (30_000, 5, 3)],
    [1, 1e4],
    [1, 30],
    [1e-7, 1e-2, 100],
)


@pytest.mark.parametrize(
    ("shape", "condition", "sharpness", "alpha"),
    [pytest.param(*it, marks=[pytest.mark.slow] * (at % 5 > 0)) for at, it in enumerate(SWEEP)],
    ids=str,
)
def test_the_true_gap_is_at_most_three_times_the_estimate(shape, condition, sharpness, alpha):
    n, d, k = shape
    x, y = classes(n, d, max(k, 2), F32, condition, sharpness)
    for dtype in (F32, F64):
        assert_solved(AoptIHSLogistic(d, k, dtype=dtype, alpha=alpha).fit(x, y), x, y)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**16), st.integers(1, 30), st.integers(2, 6), st.integers(-30, 30))
def test_any_shape_in_any_units(seed, d, k, power):
    torch.manual_seed(seed)
    x, y = classes(int(torch.randint(k, 300, ())), d, k)
    x, weight = x * 2.0**power, torch.rand(len(x)).add(0.1) * 2.0 ** (-power / 2)
    head = AoptIHSLogistic(d, k, alpha=2.0 ** (1.5 * power))
    assert_solved(head.fit(x, y, weight), x, y, weight)


def near_twins(x, y):
    """Only the tiny difference between two features tells the classes apart."""
    x = torch.randn(len(x), 300)
    x[:, 1] = x[:, 0] + 1e-4 * (torch.randn(len(x)) + 2 * (y == 1))
    return x, y % 2, 1e-9


HARD = {
    "one example a class": lambda x, y: (x[:4], y[:4], 1.0),
    "fewer rows than features": lambda x, y: (torch.randn(9, 200), y[:9], 0.01),
    "huge logits": lambda x, y: (1e4 * (x + 3 * torch.eye(12)[y]), y, 1.0),
    "a mean far above the spread": lambda x, y: (x + 1e4, y, 1.0),
    "an outlier": lambda x, y: (x.index_fill(0, torch.tensor(9), 1e4), y, 1.0),
    "a far outlier": lambda x, y: (x.index_fill(0, torch.tensor(11), -1e6), y, 1.0),
    "one wild value": lambda x, y: (x + 1e5 * torch.eye(600)[:, 20:21] * torch.eye(12)[3], y, 1.0),
    "heavy tails": lambda x, y: ((x - 1) / torch.randn(600, 1).square(), y, 0.01),
    "a rare class": lambda x, y: (x, y.clamp(max=2).index_fill(0, torch.tensor(9), 3), 0.1),
    "a rare feature": lambda x, y: (torch.cat([x, torch.eye(600)[:, :1] / 99], 1), y, 1e-8),
    "dead and repeated features": lambda x, y: (torch.cat([x, x[:, :2], 0 * x], 1), y, 0.0),
    "no features to speak of": lambda x, y: (0 * x + 7, y, 0.0),
    "no penalty": lambda x, y: (x, y, 0.0),
    "near twins": lambda x, y: near_twins(x.repeat(5, 1), y.repeat(5)),
}


@pytest.mark.parametrize(
    ("kernels", "dtype"),
    [
        (available_backends()[0], F32),
        (available_backends()[0], F64),
        pytest.param("torch", F32, marks=pytest.mark.slow),
        ("torch", F64),
    ],
    indirect=["kernels"],
    ids=str,
)
@pytest.mark.parametrize("case", HARD)
def test_hard_inputs(kernels, dtype, case, way):
    x, y, alpha = HARD[case](*classes())
    head = AoptIHSLogistic(x.shape[1], int(y.max()) + 1, dtype=dtype, alpha=alpha)
    # In one draw of twenty, a sampled Hessian's estimate is then a quarter of the gap.
    is_estimate_close = (case, way) != ("one wild value", "sampled")
    assert_solved(head.fit(x, y), x, y, is_estimate_close=is_estimate_close)


def test_a_long_run_of_outliers_is_not_taken_for_a_stall():
    torch.manual_seed(10)
    x, y, alpha = HARD["heavy tails"](*classes())
    head = AoptIHSLogistic(12, 4, dtype=F64, alpha=alpha).fit(x, y, progress=False)
    assert Reference(x, one_hot(y), alpha).gap(head.weight, head.bias) < 1e-10


def test_primal_dual_steps_get_past_long_rows_sooner(way, monkeypatch):
    if way == "sampled":
        pytest.skip("only the dense method has primal-dual steps")
    x, y = classes(1000, 20, 10)
    x[::40] *= 1e3
    head = AoptIHSLogistic(20, 10).fit(x, y)
    assert_solved(head, x, y)
    monkeypatch.setattr(dense_newton, "_MOST_PRIMAL_DUAL_STEPS", 0)
    assert head.report.passes < 0.5 * AoptIHSLogistic(20, 10).fit(x, y).report.passes


@both_dtypes
@pytest.mark.parametrize(("n", "seed"), [(2000, 0), (2000, 2), (30_000, 0)])
def test_separation_in_one_rare_level_is_reported(dtype, n, seed):
    """In the second draw, float32's rounding hides the slope just before it would be reported."""
    torch.manual_seed(seed)
    x, y = classes(n, 3, 2, dtype)
    level = torch.zeros(n, 1, dtype=dtype).index_fill(0, y.nonzero()[:4, 0], 1)
    with pytest.warns(ConvergenceWarning, match="separable"):
        AoptIHSLogistic(4, 1, dtype=dtype, alpha=0).fit(torch.cat([x, level], 1), y)


def test_blocks_of_few_rows_change_only_the_speed(force):
    force(class_block_bytes=20_000)
    x, y = classes(2000, 80, 5, condition=1e3)
    assert_solved(AoptIHSLogistic(80, 5, alpha=1e-3).fit(x, y), x, y)


def test_the_informative_rows_keep_the_steps_few():
    x, y = classes(20_000, 40, 10, condition=1e3, sharpness=10)
    report = AoptIHSLogistic(40, 10, alpha=1e-3).fit(x, y).report
    assert report.iterations <= 7
    assert report.passes <= 70


def rare_features(n=10_000, d=200, k=5):
    """Like a sparse autoencoder's: the rarest fire in ten rows, which a sample misses."""
    generator = np.random.default_rng(0)
    x = 5 * generator.random((n, d)) * (generator.random((n, d)) < np.logspace(-0.5, -3, d))
    logits = 0.6 * x @ generator.standard_normal((d, k)) + generator.gumbel(size=(n, k))
    return torch.tensor(x).float(), torch.tensor(logits.argmax(1))


def test_rare_features_add_few_steps():
    head = AoptIHSLogistic(200, 5, alpha=0.01).fit(*rare_features())
    assert head.report.converged
    assert head.report.iterations <= 14


def test_rows_that_are_wrong_by_hundreds_of_logits_come_back_in_few_steps(monkeypatch):
    monkeypatch.setattr(newton, "_WARM_UP_STEPS", 0)
    x, y = classes(10_000, sharpness=10)
    x = torch.cat([x, torch.zeros(10_000, 1).index_fill(0, torch.tensor([0, 1]), 1)], 1)
    model = AoptIHSLogisticRegression(C=1e4, warm_start=True).fit(x, y)
    model.coef_[:, -1] = [-300, -300, 600, 0]
    assert model.fit(x, y).n_iter_[0] <= 25


@pytest.mark.parametrize("soft", [False, True])
def test_an_absent_class_gets_no_probability(soft):
    x, y = classes(k=4)
    weight, spaced = (y != 3).float(), torch.tensor([0, 2, 5, 3])[y]
    head = AoptIHSLogistic(12, 6).fit(x, torch.eye(6)[spaced] if soft else spaced, weight)
    alone = AoptIHSLogistic(12, 3).fit(x[y != 3], y[y != 3])
    far = torch.cat([x, 1e3 * x])
    assert head(far).softmax(1)[:, [1, 3, 4]].max() < 1e-20
    torch.testing.assert_close(
        head(x).softmax(1)[:, [0, 2, 5]], alone(x).softmax(1), atol=0.01, rtol=0
    )


def test_targets_that_never_vary_are_certain():
    x, y = classes()
    assert AoptIHSLogistic(12, 3).fit(x, 0 * y + 1)(x).softmax(1)[:, 1].min() == 1
    labels = torch.stack([y < 0, y > 1, y >= 0], 1)
    head = AoptIHSLogistic(12, 3, multilabel=True).fit(x, labels)
    assert torch.equal(head(x).sigmoid()[:, [0, 2]].round(decimals=15), labels[:, [0, 2]].float())
    assert Reference(x, labels[:, 1:2], 1).gap(head.weight[1], head.bias[1]) < 1e-4


@both_dtypes
@pytest.mark.parametrize("case", ["wholly", "one class", "one feature", "wide", "one label"])
def test_separable_classes_with_no_penalty_have_no_answer(dtype, case):
    x, y = classes(dtype=dtype)
    x, y = {
        "wholly": (x, x[:, :4].argmax(1)),
        "one class": (x + 9 * (y[:, None] == 0), y),
        "one feature": (torch.cat([x, (torch.arange(600) == 7)[:, None]], 1), y),
        "wide": (x[:8], y[:8]),
        "one label": (x, torch.stack([y > 1, y > 0, y == 1, x[:, 0] > 1], 1)),
    }[case]
    head = AoptIHSLogistic(x.shape[1], 4, dtype=dtype, alpha=0, multilabel=y.ndim == 2)
    with pytest.warns(ConvergenceWarning, match="no finite answer exists"):
        head.fit(x, y)
    assert not head.report.converged
    assert head.weight.isfinite().all()


def test_confident_soft_targets_are_not_separable():
    x = torch.tensor([[-1.0], [1.0]], dtype=F64)
    head = AoptIHSLogistic(1, 1, dtype=F64, alpha=0).fit(x, (5 * x).sigmoid())
    assert head.weight.item() == pytest.approx(5, rel=1e-4)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_features_from_a_file_in_blocks(kernels, dtype, tmp_path, force):
    force(least_mapped_bytes=0)
    force(copied_values=1 << 12, cpu_cached_values=1 << 12, block_values=1000)
    x, y = classes(2000, dtype=dtype)
    torch.save(x, tmp_path / "x.pt")
    assert_solved(AoptIHSLogistic(12, 4).fit(torch.load(tmp_path / "x.pt", mmap=True), y), x, y)


def test_a_half_precision_heads_rounding_counts_in_its_gap():
    x, y = classes(mean=30)
    head = AoptIHSLogistic(12, 4, dtype=torch.bfloat16).fit(x, y)
    gap = Reference(x, one_hot(y), 1).gap(head.weight, head.bias)
    assert 1e-4 < gap < 3 * head.report.error < 9 * gap
    assert "sets the gap" in str(head.report)


def test_it_is_a_linear_layer_whose_fit_repeats_and_changes_nothing_else():
    (x, y), head = classes(5000), AoptIHSLogistic(12, 4)
    before, state = x.clone(), torch.get_rng_state()
    first = head.fit(x, y).weight.clone()
    with torch.inference_mode(), torch.autocast("cpu"):
        assert torch.equal(head.fit(x, y).weight, first)
    assert torch.equal(x, before)
    assert torch.equal(torch.get_rng_state(), state)
    nn.Linear(12, 4).load_state_dict(head.state_dict())


BAD = {
    "x has 1 non-finite": lambda x, y: (x.flatten().index_fill(0, y[3], torch.nan).view_as(x), y),
    "y has 2400 non-finite": lambda x, y: (x, x[:, :4] * torch.nan),
    "y holds -1": lambda x, y: (x, 2 * torch.eye(4)[y] - 1),
    "sums to 2.*multilabel=True": lambda x, y: (x, torch.eye(4)[y] + torch.eye(4)[y - 1]),
    "class index 4": lambda x, y: (x, y + 1),
    "0 rows": lambda x, y: (x[:0], y[:0]),
    "zero for all": lambda x, y: (x, y, 0 * y),
}


@pytest.mark.parametrize("words", BAD)
def test_bad_input_is_refused_and_leaves_the_last_fit(words):
    (x, y), head = classes(), AoptIHSLogistic(12, 4)
    before, report = head.fit(x, y).weight.clone(), head.report
    with pytest.raises(ValueError, match=words):
        head.fit(*BAD[words](x, y))
    assert torch.equal(head.weight, before)
    assert head.report is report


def test_the_solvers_options():
    x, y = classes(condition=1e3, sharpness=30)
    with pytest.warns(ConvergenceWarning, match="ran out of iterations at step 1"):
        head = AoptIHSLogistic(12, 4, alpha=1e-6, solver=AoptIHS(max_iter=1)).fit(x, y)
    assert not head.report.converged
    head = AoptIHSLogistic(12, 4, solver=AoptIHS(tol=1e-9)).fit(x, y)
    assert Reference(x, one_hot(y), 1).gap(head.weight, head.bias) < 1e-9
    with pytest.warns(ConvergenceWarning, match="rounding sets|stopped making progress"):
        AoptIHSLogistic(12, 4, solver=AoptIHS(tol=1e-40)).fit(x, y)
    with pytest.warns(UserWarning, match="remainder='exact' had no effect"):
        AoptIHSLogistic(12, 4, solver=AoptIHS(remainder="exact")).fit(x, y)
    with pytest.raises(TypeError, match="solves least squares only"):
        AoptIHSLogistic(12, 4, solver=IHS())
    with pytest.raises(ValueError, match="softmax's classes share one"):
        AoptIHSLogistic(12, 2, alpha=[1, 2])


@both_dtypes
@pytest.mark.parametrize("alpha", [1.0, "auto"])
@pytest.mark.parametrize("shape", [(100, 3), (12, 40)])
def test_constant_features_give_the_prior(dtype, alpha, shape):
    x, y = torch.ones(shape, dtype=dtype), (torch.arange(shape[0]) % 4).clamp(max=2)
    head = AoptIHSLogistic(shape[1], 3, dtype=dtype, alpha=alpha).fit(x, y, progress=False)
    assert head.report.converged
    assert head(x[0]).softmax(0).tolist() == pytest.approx([0.25, 0.25, 0.5], abs=GAP[dtype] ** 0.5)
