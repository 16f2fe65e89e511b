"""The promise: as accurate as QR or within tol, and never much worse than the report says."""

import contextlib
import itertools
import warnings

import numpy as np
import pytest
import torch

from tests import nist
from tests.pretend import pretending
from tests.reference import ACCURACY, F32, F64, array, both_dtypes, error, needs_data, regression
from torch_aihs import AoptIHSLinear, ConvergenceWarning, Solution, lstsq
from torch_aihs.planning import rates
from torch_aihs.solvers import AoptIHS

TOL = {F32: 1e-5, F64: 1e-12}
CONDITIONS = [(F32, 10.0**p) for p in range(6)] + [(F64, 10.0**p) for p in range(0, 13, 2)]
ROWS, RESIDUALS = ["normal", "coherent", "heavy-tailed"], [1e-8, 1, 30]
SIGNALS = ["everywhere", "in the strong directions"]
# The quick sixth pairs every condition with each kind of rows, each residual and each signal.
SWEEP = [
    pytest.param(
        *CONDITIONS[at],
        *(ROWS[a], RESIDUALS[b], SIGNALS[c]),
        marks=[pytest.mark.slow] * ((a + at) % 3 != b or (a + at) % 2 != c),
    )
    for at, a, b, c in itertools.product(range(len(CONDITIONS)), range(3), range(3), range(2))
]


def hard_problem(dtype, condition, rows, residual, signal, n=3000, d=24):
    basis = torch.randn(n, d, dtype=F64)
    if rows == "coherent":
        basis[:d] *= 1e4
    elif rows == "heavy-tailed":
        basis /= torch.randn(n, 1, dtype=F64).abs()
    left, right = torch.linalg.qr(basis).Q, torch.linalg.qr(torch.randn(d, d, dtype=F64)).Q
    x = left * condition ** -torch.linspace(0, 1, d, dtype=F64) @ right
    fitted = (left if signal == "everywhere" else x) @ torch.randn(d, 4, dtype=F64)
    noise = torch.randn(n, 4, dtype=F64)
    noise -= left @ (left.T @ noise)
    return x.to(dtype), (fitted + residual * noise * fitted.norm() / noise.norm()).to(dtype)


def by_qr(x, y):
    orthogonal, upper = torch.linalg.qr(x)
    return torch.linalg.solve_triangular(upper, orthogonal.T @ y, upper=True)


def extended_precision(x, y):
    """Gram-Schmidt on [X Y] in long double: 11 bits beyond the float64 answers that it judges."""
    d, columns = x.shape[1], np.hstack([array(x), array(y)]).astype(np.longdouble).T.copy()
    upper = np.zeros((d, len(columns)), np.longdouble)
    for j in range(d):
        unit = columns[j] / np.sqrt((columns[j] ** 2).sum())
        upper[j, j:] = (columns[j:] * unit).sum(1)
        columns[j + 1 :] -= np.outer(upper[j, j + 1 :], unit)
    coef = upper[:, d:].copy()
    for j in reversed(range(d)):
        coef[j] = (coef[j] - upper[j, j + 1 : d] @ coef[j + 1 :]) / upper[j, j]
    return coef, upper[:, :d]


@pytest.fixture(
    params=["kernels", "torch", pytest.param("GPU", marks=pytest.mark.slow), "GPU with TF32"]
)
def kernels(request, monkeypatch):
    """A pretend GPU rounds as a real one does, and takes the half-precision path at any size."""
    if request.param == "torch":
        monkeypatch.setenv("TORCH_AIHS_KERNELS", "torch")
    elif "GPU" in request.param:
        dtype = request.node.callspec.params.get("dtype")
        if dtype == F64 and "TF32" in request.param:
            pytest.skip("TF32 does not touch float64")
        on_host = lstsq

        def on_gpu(x, y, **options):
            with pretending("cuda", tf32="TF32" in request.param):
                found = on_host(*(torch.as_tensor(it).to("cuda") for it in (x, y)), **options)
                return Solution(found.coef.cpu(), found.intercept.cpu(), found.report)

        if dtype == F32:
            profile = rates._PROFILES["gpu"]._replace(gram=1e6, speedup_of_16_bits=1e9)
            monkeypatch.setitem(rates._PROFILES, "gpu", profile)
        monkeypatch.setitem(globals(), "lstsq", on_gpu)
        monkeypatch.setattr(nist, "lstsq", on_gpu)


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="needs an extended long double")
@pytest.mark.parametrize(("dtype", "condition", "rows", "residual", "signal"), SWEEP, ids=str)
def test_sweep(kernels, dtype, condition, rows, residual, signal):
    x, y = hard_problem(dtype, condition, rows, residual, signal)
    best, upper = extended_precision(x, y)

    def errors(coef):
        gap = array(coef) - best
        fitted = np.sqrt(((upper @ gap) ** 2).sum(0) / ((upper @ best) ** 2).sum(0))
        return np.sqrt((gap**2).sum() / (best**2).sum()), fitted.max()

    of_qr, _ = errors(by_qr(x, y))
    for remainder in ("auto", "exact", "sketch"):
        solution = lstsq(x, y, solver=AoptIHS(remainder=remainder))
        in_coef, in_fitted = errors(solution.coef)
        assert solution.report.converged, remainder
        assert solution.report.rank == x.shape[1], remainder
        assert in_coef <= 10 * of_qr or in_fitted <= TOL[dtype], remainder
        assert in_fitted <= 10 * solution.report.error.max() + 10 * torch.finfo(dtype).eps, (
            remainder
        )

    # A stream and the paper's remainder may fall short, but never in silence.
    head = AoptIHSLinear(x.shape[1], 4, bias=False, dtype=dtype, solver=AoptIHS(remainder="ridge"))
    for inputs in [(x, y), (zip(x.split(700), y.split(700), strict=True),)]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            report = head.fit(*inputs).report
        assert report.converged != any(w.category is ConvergenceWarning for w in caught)
        if report.converged:
            assert errors(head.weight.T)[1] <= 10 * report.error.max() + 10 * torch.finfo(dtype).eps


@needs_data
@pytest.mark.parametrize("name", nist.NAMES)
@pytest.mark.parametrize("fit_intercept", [False, True], ids=["column of ones", "intercept"])
def test_nist_certified_values(kernels, name, fit_intercept):
    ours, householder = nist.correct_digits(name, fit_intercept)
    assert ours >= (6 if name == "Filip" else min(householder, 10) - 1)


@both_dtypes
@pytest.mark.parametrize(
    "kind",
    [
        "binary",
        *(pytest.param(it, marks=pytest.mark.slow) for it in ("rectified", "half precision")),
    ],
)
@pytest.mark.parametrize("remainder", ["exact", "sketch"])
def test_repeated_values_whose_rounding_is_biased(kernels, dtype, kind, remainder):
    x, y = regression(30_000, 200, 2, dtype, condition=300, mean=0)
    x = {"binary": x > 0.3, "rectified": (x + 0.5).relu(), "half precision": x.bfloat16()}[kind]
    solution = lstsq(x.to(dtype), y, fit_intercept=True, solver=AoptIHS(remainder=remainder))
    true_error = error(solution.coef, x, y, 0, True)
    assert true_error < ACCURACY[dtype]
    assert true_error < 10 * solution.report.error.max() + 100 * torch.finfo(dtype).eps


def test_a_well_conditioned_problem_pays_for_no_escalation(careful, kernels):
    report = lstsq(*regression(dtype=F64)).report
    assert (report.passes, report.notes) == (2, ())


@pytest.mark.parametrize(
    ("dtype", "condition", "note"), [(F32, 1e4, "used float64"), (F64, 1e10, "QR factorisation")]
)
def test_the_report_says_how_the_solver_escalated(careful, kernels, dtype, condition, note):
    assert note in str(lstsq(*hard_problem(dtype, condition, "normal", 1, "everywhere")).report)


@pytest.mark.parametrize(("size", "note"), [(20, "singular"), (66, "weak")])
def test_a_poor_sketch_gives_way_to_all_the_rows(size, note):
    x, y = regression(4000, 60, dtype=F64)
    solution = lstsq(x, y, solver=AoptIHS(sketch_size=size))
    assert f"sketch was {note}" in str(solution.report)
    assert solution.report.remainder == "exact"
    assert error(solution.coef, x, y) < 1e-10


@pytest.mark.parametrize("tol", [None, 1e-13])
def test_only_an_explicit_tolerance_warns_at_the_limit_of_rounding(tol):
    x, y = hard_problem(F64, 1e8, "normal", 1, "everywhere")
    with pytest.warns(ConvergenceWarning, match="rounding") if tol else contextlib.nullcontext():
        report = lstsq(x, y, solver=AoptIHS(tol=tol)).report
    assert report.converged == (tol is None)
    assert 1e-12 < report.error.max() < 1e-6


def test_a_stream_says_when_one_pass_is_not_enough():
    for condition, cause in [(1e5, "estimated error"), (1e10, "null or only small")]:
        x, y = hard_problem(F64, condition, "normal", 1, "everywhere")
        with pytest.warns(ConvergenceWarning, match=rf"{cause}.*fit\(x, y\)"):
            AoptIHSLinear(24, 4, dtype=F64).fit([(x, y)])


@pytest.mark.slow
def test_past_two_billion_elements_and_sixteen_million_rows():
    period, d = 2**20 + 1, 128
    x = torch.randint(-4, 5, (period, d), dtype=torch.int8).half().repeat(17, 1)
    coef = torch.randint(-3, 4, (d,)).float()
    y = (x[:period].float() @ coef).repeat(17)
    y[-period:] *= 18  # rows that only 64-bit offsets reach, and that double the answer
    assert x.numel() > 2**31
    for remainder in ("exact", "sketch"):
        solution = lstsq(x, y, solver=AoptIHS(remainder=remainder))
        torch.testing.assert_close(solution.coef, 2 * coef, rtol=0, atol=2e-4)


@pytest.mark.parametrize("kind", ["continuous", "binary"])
def test_torch_loses_no_digits_by_centring_afterwards(monkeypatch, force, kind):
    """Uncentred residuals of one-hot targets all end in the same bits, which biases their sums."""
    monkeypatch.setenv("TORCH_AIHS_KERNELS", "torch")
    force(precision=F32)
    x, y = regression(100_000, 64, 10, condition=300, mean=0.3)
    x = x if kind == "continuous" else (x > 0.3).float()
    head = AoptIHSLinear(64, 10, solver=AoptIHS(remainder="exact")).fit(x, y.argmax(1))
    one_hot = torch.nn.functional.one_hot(y.argmax(1))
    assert (
        error(head.weight.T, x, one_hot, float(head.report.alpha), True)
        < 2 * head.report.error.max()
    )
    assert head.report.notes == ()
