"""Inputs that break other least-squares tools, through each way of fitting."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.reference import (
    ACCURACY,
    DATA,
    F32,
    F64,
    assert_near,
    both_dtypes,
    error,
    exact,
    needs_data,
    regression,
)
from torch_aihs import AoptIHSLinear, ConvergenceWarning, lstsq
from torch_aihs.solvers import AoptIHS, PwGradient

# Every case runs with every remainder, also where the data leave it nothing to do.
unused_remainder = pytest.mark.filterwarnings("ignore:The solver.s remainder=.* had no effect")
pytestmark = [pytest.mark.usefixtures("kernels"), unused_remainder]


@pytest.fixture(params=["auto", "exact", "sketch", "ridge", "stream"])
def fit(request):
    """Fit a head with each remainder, and from a stream."""

    def fit(x, y, weight=None, **options):
        options.setdefault("dtype", torch.promote_types(x.dtype, F32))
        k = y.shape[1] if y.ndim == 2 else 1
        if request.param != "stream":
            head = AoptIHSLinear(x.shape[1], k, solver=AoptIHS(remainder=request.param), **options)
            return head.fit(x, y, weight)
        parts = (part.tensor_split(7) for part in (x, y, weight) if part is not None)
        return AoptIHSLinear(x.shape[1], k, **options).fit(zip(*parts, strict=True))

    return fit


@both_dtypes
def test_singular_design(dtype):
    x = torch.arange(1, 10, dtype=dtype).view(3, 3)
    solution = lstsq(x, x)
    assert_near(solution.coef, np.array([[5, 2, -1], [2, 2, 2], [-1, 2, 5]]) / 6, ACCURACY[dtype])
    assert solution.report.rank == 2


@both_dtypes
def test_dead_constant_and_repeated_features(fit, dtype):
    x, y = regression(dtype=dtype, mean=0)
    x = x.relu()
    x[:, 2], x[:, 5], x[:, 7] = 0, 0.1, x[:, 3]
    head = fit(x, y)
    assert not head.weight[:, [2, 5]].any()
    assert_near(head.weight.T, exact(x, y, 0, True, cutoff=1e-12)[0], 10 * ACCURACY[dtype])
    assert head.report.rank == 9


@both_dtypes
def test_a_repeated_feature_beside_tiny_and_huge_units(fit, dtype):
    x, y = regression(dtype=dtype)
    x[:, 7] = 2 * x[:, 3]
    expected = exact(x, y, 0, True, cutoff=1e-12)[0]
    units = torch.ones(12, dtype=dtype)
    units[0], units[11] = 2.0**-40, 2.0**40
    head = fit(x * units, y)
    assert_near((head.weight * units).T, expected, 10 * ACCURACY[dtype])


@pytest.mark.parametrize("kind", ["one-hot", "layer norm", "low rank"])
def test_dependence_that_holds_only_to_rounding(fit, kind):
    x, y = regression(dtype=F64)
    if kind == "one-hot":
        x[:, :4] = torch.eye(4)[torch.arange(len(x)) % 7 % 4]
    x = torch.layer_norm(x, [12]) if kind == "layer norm" else x
    x = x[:, :11] @ torch.linalg.qr(torch.randn(12, 11, dtype=F64)).Q.T if kind == "low rank" else x
    head = fit(x.float(), y.float())
    assert head.report.rank == 11
    assert_near(head.weight.T, exact(x, y, 0, True, cutoff=1e-10)[0], 1e-4)


@both_dtypes
def test_all_features_or_a_target_constant(fit, dtype):
    x, y = regression(dtype=dtype)
    nothing = fit(torch.full_like(x, 0.3), y)
    assert not nothing.weight.any()
    assert_near(nothing.bias, y.double().mean(0), ACCURACY[dtype])
    y[:, 1] = 0.7
    head = fit(x, y)
    assert not head.weight[1].any()
    assert head.bias[1] == y[0, 1]


def test_a_target_that_x_cannot_predict(fit):
    x = torch.randn(500, 4, dtype=F64).repeat(2, 1)
    y = torch.randn(500, dtype=F64)
    assert fit(x, torch.cat([y, -y])).weight.abs().max() < 1e-14


@both_dtypes
@pytest.mark.parametrize("n", [1, 2, 20])
@pytest.mark.parametrize("bias", [False, True])
def test_fewer_rows_than_features(fit, dtype, n, bias):
    x, y = torch.randn(n, 300, dtype=dtype), torch.randn(n, 2, dtype=dtype)
    head = fit(x, y, bias=bias)
    assert_near(head.weight.T, exact(x, y, 0, bias, cutoff=1e-12)[0], ACCURACY[dtype])
    assert_near(head(x), y, ACCURACY[dtype])
    assert head.report.rank == n - bias
    assert "minimum-norm" in str(head.report)


@both_dtypes
@pytest.mark.parametrize("alpha", [0, 1e-3, 10])
def test_few_rows_that_repeat(dtype, alpha):
    x, y = torch.randn(10, 50, dtype=dtype).repeat(2, 1), torch.randn(20, 2, dtype=dtype)
    expected = exact(x, y, alpha, True, cutoff=1e-12)[0]
    assert_near(lstsq(x, y, alpha=alpha, fit_intercept=True).coef, expected, ACCURACY[dtype])


def test_few_rows_in_mixed_units_are_still_interpolated():
    x, y = torch.randn(10, 30, dtype=F64), torch.randn(10, dtype=F64)
    x[:, 4] *= 1e14
    solution = lstsq(x, y)
    assert solution.report.rank == 10
    assert_near(x @ solution.coef, y, 1e-10)


@both_dtypes
@pytest.mark.parametrize("bias", [False, True])
def test_rare_feature(fit, dtype, bias):
    x, y = regression(100_000, 8, 1, dtype, mean=0)
    x[:, 3] = 0
    x[54_321] = 0
    x[54_321, 3] = 1e-3
    head = fit(x, y, bias=bias)
    assert error(head.weight.T, x, y, 0, bias) < ACCURACY[dtype]
    assert_near(head.weight[0, 3], exact(x, y, 0, bias)[0][3, 0], 1000 * ACCURACY[dtype])


@needs_data
def test_food_energy(fit):
    table = torch.from_numpy(np.loadtxt(DATA / "fndds_2019_2020.csv", delimiter=",", skiprows=1))
    assert_near(fit(table[:, 2:], table[:, 1]).weight, [4.19561, 8.80630, 3.88984, 6.89835], 1e-6)


@pytest.mark.parametrize("fit", ["auto", "sketch", "stream"], indirect=True)
def test_long_float32_sums(fit):
    x = torch.randint(10, (10**7, 3)).float()
    head = fit(x, x @ torch.tensor([3.0, 1, -5]) + 2)
    assert_near(torch.cat([head.weight[0], head.bias]), [3, 1, -5, 2], 1e-4 / 5)


@pytest.mark.parametrize(("dtype", "mean"), [(F32, 1e4), (F32, 1e7), (F64, 1e13)])
def test_mean_far_above_spread(fit, dtype, mean):
    x, y = regression(20_000, dtype=dtype, condition=1, mean=mean)
    assert_near(fit(x, y).weight.T, exact(x, y, 0, True)[0], ACCURACY[dtype])


def test_pilot_rows_that_mislead(fit):
    x, y = regression()
    weight = torch.ones(len(x))
    x[::7], weight[::7] = x[::7] + 1e5, 1e-20
    assert error(fit(x, y, weight).weight.T, x, y, 0, True, weight) < ACCURACY[F32]


@pytest.mark.parametrize(("dtype", "decades"), [(F32, 6), (F32, 18), (F64, 50)])
def test_units(fit, dtype, decades):
    x, y = regression(dtype=dtype)
    x_units = torch.logspace(-decades, decades, 12, dtype=F64)
    y_units = torch.logspace(-decades, decades, 3, dtype=F64)
    x, y = (x * x_units).to(dtype), (y * y_units).to(dtype)
    expected = exact(x / x_units, y / y_units, 0, True)[0]
    assert_near((fit(x, y).weight * x_units / y_units[:, None]).T, expected, 10 * ACCURACY[dtype])


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_values_whose_squares_leave_float32(fit, size):
    x, y = (part * size for part in regression())
    assert error(fit(x, y).weight.T, x, y, 0, True) < ACCURACY[F32]


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_values_whose_squares_leave_float64_are_refused(fit, size):
    x, y = regression(dtype=F64)
    x[:, 4] *= size
    with pytest.raises(ValueError, match=r"column 4 of x.*Rescale"):
        fit(x, y)


def test_a_solution_that_overflows_is_refused(fit):
    x, y = regression()
    with pytest.raises(ValueError, match=r"overflows torch\.float32"):
        fit(x * 1e-30, y * 1e30)


@both_dtypes
@pytest.mark.parametrize("scale", [1, 2.0**-100, 2.0**100])
def test_whole_weights_equal_dropping_or_repeating_rows(fit, dtype, scale):
    x, y = regression(dtype=dtype)
    counts = torch.randint(3, (len(x),))
    repeated = x.repeat_interleave(counts, 0), y.repeat_interleave(counts, 0)
    x[counts == 0] = 3e38
    head = fit(x, y, scale * counts.double(), alpha=scale)
    assert error(head.weight.T, *repeated, 1, True) < ACCURACY[dtype]


def test_negative_or_all_zero_weights_are_refused(fit):
    x, y = regression()
    weight = torch.zeros(len(x))
    with pytest.raises(ValueError, match=r"zero for all|0 rows"):
        fit(x, y, weight)
    weight[5] = -2
    with pytest.raises(ValueError, match="sample_weight is negative at row 5: -2"):
        fit(x, y, weight)


@both_dtypes
def test_under_convergence_is_not_silent(dtype):
    x, y = regression(5000, 30, dtype=dtype, condition=1e3)
    with pytest.warns(ConvergenceWarning, match=r"estimated error of .* Raise max_iter") as caught:
        solution = lstsq(x, y, solver=AoptIHS.paper(max_iter=5))
    assert caught[0].filename == __file__
    assert not solution.report.converged
    assert solution.report.error.max() == pytest.approx(error(solution.coef, x, y), rel=0.5)


def test_divergence_stops_early_and_says_so():
    x, y = regression(2**14, 100, 1, F64, mean=0)
    with pytest.warns(ConvergenceWarning, match="PwGradient diverged"):
        solution = lstsq(x, y, solver=PwGradient())
    assert solution.report.iterations < 100
    assert error(solution.coef, x, y) <= 1


@pytest.mark.parametrize("precision", ["highest", "high", "medium"])
def test_reduced_precision_modes(fit, precision):
    x, y = regression(4000, 64, 32, condition=100)
    torch.set_float32_matmul_precision(precision)
    try:
        with torch.autocast("cpu"):
            head = fit(x, y)
            assert torch.is_autocast_enabled("cpu")
        assert torch.get_float32_matmul_precision() == precision
    finally:
        torch.set_float32_matmul_precision("highest")
    assert error(head.weight.T, x, y, 0, True) < ACCURACY[F32]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_features(fit, dtype):
    x, y = regression(dtype=dtype)
    assert error(fit(x, y).weight.T, x, y, 0, True) < ACCURACY[F32]
    rounded = fit(x, y, dtype=dtype)
    true_error = error(rounded.weight.T, x, y, 0, True)
    assert true_error / 3 < rounded.report.error.max() < true_error * 3


def read_only(x):
    x = x.numpy().copy()
    x.flags.writeable = False
    return x


LAYOUTS = {
    "transposed": lambda x: x.T.contiguous().T,
    "sliced": lambda x: x.repeat_interleave(2, 0).repeat_interleave(3, 1)[::2, ::3],
    "negative strides": lambda x: x.flip(0, 1).numpy()[::-1, ::-1],
    "read-only": read_only,
    "big-endian": lambda x: x.numpy().astype(">f4"),
    "DataFrame": lambda x: pd.DataFrame(x.numpy()),
    "mixed DataFrame": lambda x: pd.DataFrame(x.numpy()).astype({0: "Int64", 1: "float64"}),
    "lists": lambda x: x.tolist(),
    "int64": lambda x: x.long(),
    "uint8": lambda x: x.to(torch.uint8),
    "uint16": lambda x: x.numpy().astype(np.uint16),
}


@pytest.mark.parametrize("remainder", ["exact", "sketch"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout, remainder):
    x = torch.randint(200, (1500, 20)).float()
    y = x[:, :3] + torch.randint(50, (1500, 3))
    head = AoptIHSLinear(20, 3, solver=AoptIHS(remainder=remainder))
    head.fit(LAYOUTS[layout](x), LAYOUTS[layout](y))
    assert error(head.weight.T, x, y, 0, True) < ACCURACY[F32]


def test_expanded_and_sequence_inputs():
    x, y = regression(600)
    head = AoptIHSLinear(12, 3).fit(
        x.expand(4, -1, -1), y.expand(4, -1, -1), torch.ones(1).expand(4, 600)
    )
    assert error(head.weight.T, x, y, 0, True) < ACCURACY[F32]


def test_large_integers_keep_their_digits():
    x = torch.randint(100, (500, 2)) + 2**40
    head = AoptIHSLinear(2, 1).fit(x, x[:, 0] - 2 * x[:, 1])
    assert_near(head.weight, [1, -2], 1e-6)


@both_dtypes
def test_inputs_and_global_state_are_unchanged(fit, dtype):
    inputs = (*regression(dtype=dtype), torch.rand(2000, dtype=F64))
    copies = [part.clone() for part in inputs]
    head = fit(*inputs)
    state = torch.get_rng_state(), np.random.get_state()[1].copy(), torch.get_num_threads()
    head.fit(*inputs)
    assert all(map(torch.equal, inputs, copies))
    assert torch.equal(state[0], torch.get_rng_state())
    assert (state[1] == np.random.get_state()[1]).all()
    assert state[2] == torch.get_num_threads()


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("name", ["x", "y", "sample_weight"])
def test_non_finite_input(fit, name, value):
    inputs = dict(zip(("x", "y"), regression(), strict=True), sample_weight=torch.ones(2000))
    inputs["sample_weight"][1999] = 0
    inputs[name][(1999, 2)[: inputs[name].ndim]] = value
    where = r"row (1999|284)" + (r"\." if name == "sample_weight" else ", column 2")
    with pytest.raises(ValueError, match=f"{name} has 1 non-finite value, the first at {where}"):
        fit(*inputs.values())


@pytest.mark.parametrize(
    ("x", "y", "kind", "message"),
    [
        (torch.ones(0, 4), torch.ones(0, 3), ValueError, "x has 0 rows"),
        (torch.ones(5, 4), torch.ones(6, 3), ValueError, r"y has shape \(6, 3\).*\(5, 4\)"),
        (torch.ones(5, 4), torch.ones(1, 3), ValueError, r"y has shape \(1, 3\)"),
        (torch.ones(5, 4), torch.ones(5, 1), ValueError, "3 targets are expected"),
        (torch.ones(5, 4), torch.ones(5), ValueError, "integer class indices"),
        (torch.ones(5, 2), torch.ones(5, 3), ValueError, "x has 2 features, but 4"),
        (torch.ones(4), torch.ones(3), ValueError, r"x\[None\]"),
        (torch.ones(2, 4), torch.tensor([0, -1]), ValueError, "class index -1 at row 1"),
        (torch.ones(2, 4), torch.tensor([3, 0]), ValueError, "class index 3 at row 0.*0 to 2"),
        (torch.ones(2, 4), ["a", "b"], TypeError, "y must hold numbers"),
        (torch.ones(2, 4), torch.ones(2).to_sparse(), TypeError, "y is sparse"),
        (torch.ones(2, 4) * 1j, [0, 1], TypeError, "x is complex"),
        (np.ma.masked_equal(np.eye(2, 4), 1), [0, 1], ValueError, "x has masked values"),
        ([[1, 2, 3, 4], [1]], [0, 1], TypeError, "x must be a rectangular array"),
    ],
)
def test_wrong_shapes_and_types(x, y, kind, message):
    with pytest.raises(kind, match=message):
        AoptIHSLinear(4, 3).fit(x, y)


def test_a_column_of_targets_equals_a_vector(fit):
    x, y = regression(k=1)
    assert torch.equal(fit(x, y).weight, fit(x, y[:, 0]).weight)


def test_too_many_features_are_refused_before_allocating(fit):
    x = torch.zeros(1, 1).expand(2_000_000, 1_000_000)
    with pytest.raises(ValueError, match=r"1000000 features.*need 32,000 GB"):
        fit(x, x[:, 0])
