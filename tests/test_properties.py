"""Agreement with the float64 SVD, and the invariances of least squares, on generated problems."""

import os
from typing import NamedTuple
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import wild_logistic
from tests.reference import ACCURACY, F32, F64, array, assert_near, error, exact
from torch_aihs import AoptIHSLinear, lstsq
from torch_aihs.kernels.native import available_backends
from torch_aihs.solvers import AoptIHS

pytestmark = pytest.mark.filterwarnings("ignore:The solver.s .* had no effect")
quick = settings(max_examples=150, deadline=None, derandomize=True, database=None)
LAYOUTS = {
    "rows": lambda x: x,
    "columns": lambda x: x.T.contiguous().T,
    "stepped": lambda x: x.repeat_interleave(2, 1)[:, ::2],
    "inset": lambda x: torch.nn.functional.pad(x, (1, 2), value=torch.nan)[:, 1:-2],
}


class Case(NamedTuple):
    x: torch.Tensor
    y: torch.Tensor
    weight: torch.Tensor | None
    bias: bool
    alpha: float
    remainder: str
    backend: str

    def fit(self, sizes=None):
        solver, shape = AoptIHS(remainder=self.remainder), (self.x.shape[1], self.y.shape[1])
        head = AoptIHSLinear(*shape, self.bias, dtype=self.x.dtype, alpha=self.alpha, solver=solver)
        parts = [part for part in self[:3] if part is not None]
        with mock.patch.dict(os.environ, TORCH_AIHS_KERNELS=self.backend):
            if sizes is None:
                return head.fit(*parts)
            return head.fit(zip(*(part.tensor_split(sizes) for part in parts), strict=True))

    def assert_solved_by(self, coef, cutoff=None):
        found = error(coef, self.x, self.y, self.alpha, self.bias, self.weight, cutoff)
        assert found < ACCURACY[self.x.dtype]


@st.composite
def cases(draw, full_rank=True):
    """Small whole numbers, so that shifts, powers of two and dependence are all exact."""
    torch.manual_seed(draw(st.integers(0, 2**16)))
    d, k = draw(st.integers(1, 40)), draw(st.integers(1, 7))
    n = draw(st.integers(4 * d + 8, 700) if full_rank else st.integers(1, 120))
    x = torch.randint(-9, 10, (n, d)).double()
    if not full_rank:
        rank = draw(st.integers(1, d))
        x = x[:, :rank] @ torch.randint(-2, 3, (rank, d)).double()
    y = x @ torch.randn(d, k, dtype=F64) + torch.randn(n, k)
    dtype, scale = draw(st.sampled_from([F32, F64])), 2.0 ** draw(st.integers(-40, 40))
    weight = draw(st.sampled_from([None, torch.rand(n) + 0.1, (torch.arange(n) + 1) % 3]))
    return Case(
        LAYOUTS[draw(st.sampled_from(list(LAYOUTS)))]((scale * x).to(dtype)),
        y.to(dtype),
        weight,
        draw(st.booleans()),
        draw(st.sampled_from([0.0, 3.0 * scale**2])),
        draw(st.sampled_from(["auto", "sketch", "exact"])),
        draw(st.sampled_from(available_backends())),
    )


@quick
@given(cases())
def test_full_rank_agrees_with_the_svd(case):
    case.assert_solved_by(case.fit().weight.T)


@quick
@given(cases(full_rank=False))
def test_any_rank_gives_the_minimum_norm_solution(case):
    head = case.fit()
    coef, _ = exact(case.x, case.y, case.alpha, case.bias, case.weight, cutoff=1e-11)
    case.assert_solved_by(head.weight.T, cutoff=1e-11)
    assert_near(head.weight.T, coef, 100 * ACCURACY[case.x.dtype])


@quick
@given(cases())
def test_the_order_of_the_rows_does_not_matter(case):
    order = torch.randperm(len(case.x))
    shuffled = Case(*(None if part is None else part[order] for part in case[:3]), *case[3:])
    case.assert_solved_by(shuffled.fit().weight.T)


@quick
@given(cases())
def test_the_units_of_the_columns_do_not_matter(case):
    case, units = case._replace(alpha=0.0), 2.0 ** torch.randint(-30, 31, case.x.shape[1:])
    case.assert_solved_by(array(case._replace(x=case.x * units).fit().weight * units).T)


@quick
@given(cases(), st.integers(-10_000, 10_000))
def test_a_shift_moves_only_the_intercept(case, shift):
    case, unit = case._replace(bias=True), case.x.abs().max().log2().floor().exp2()
    case.assert_solved_by(case._replace(x=case.x + shift * unit).fit().weight.T)


@quick
@given(cases(), st.lists(st.integers(0, 700), max_size=5))
def test_splitting_into_batches_does_not_matter(case, cuts):
    case.assert_solved_by(case.fit(sorted(cuts)).weight.T)


@pytest.mark.parametrize("seed", [*range(10), 248, 264, 460, 717, 1261, 1480])
def test_no_logistic_fit_converges_with_a_hidden_gap(seed):
    for way, dtype, verdict in wild_logistic.outcomes(seed):
        assert verdict == "right" or (verdict, way) == ("warned", "sampled"), (way, dtype)


SMOOTH = {
    "tanh": lambda t, a, b: (a * t + b).tanh(),
    "saturated": lambda t, a, b: (a * t + 4 * b).sigmoid(),
    "bumps": lambda t, a, b: (-(t - b).square()).exp(),
    "powers": lambda t, a, b: (3 * t + 0.3) ** torch.arange(len(a)).clamp(max=60),
}


@quick
@given(
    st.sampled_from(list(SMOOTH)),
    st.sampled_from([(1000, 32), (300, 100), (60, 100)]),
    st.sampled_from([0.5, 1, 3]),
    st.sampled_from([0, 0.1]),
    st.booleans(),
    st.integers(0, 2**16),
)
@pytest.mark.filterwarnings("ignore::torch_aihs.ConvergenceWarning")
def test_nearly_singular_features_fit_about_as_well_as_by_gelsd(
    kind, shape, gain, noise, bias, seed
):
    torch.manual_seed(seed)
    t = torch.linspace(-1, 1, shape[0], dtype=F64)[:, None]
    x = SMOOTH[kind](t, *gain * torch.randn(2, shape[1], dtype=F64))
    y = (8 * t).sin() * t.exp() + noise * torch.randn_like(t)
    centred, targets = x - bias * x.mean(0), y - bias * y.mean()
    theirs = centred @ torch.linalg.lstsq(centred, targets, driver="gelsd").solution - targets
    ours = lstsq(x, y, fit_intercept=bias).predict(x) - y
    # The two may disagree on one direction at the cutoff.
    assert ours.norm() < 1.5 * theirs.norm() + 1e-5 * y.norm()
