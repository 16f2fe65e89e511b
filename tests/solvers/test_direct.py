"""Small, wide and batched problems, against float64 LAPACK and against the iterative routes."""

import pickle

import pytest
import torch

from tests.reference import ACCURACY, F32, F64, assert_near, both_dtypes, error, exact, regression
from torch_aihs import AoptIHSLinear, lstsq
from torch_aihs.planning.budget import forcing
from torch_aihs.solvers import direct


def by_descent(*arguments, **options):
    """`lstsq` as it goes where the direct route cannot."""
    with forcing(solver="iterative"):
        return lstsq(*arguments, **options)


def batch(count, n, d, k, dtype=F32, **options):
    problems = [regression(n, d, k, dtype, **options) for _ in range(count)]
    return tuple(map(torch.stack, zip(*problems, strict=True)))


@pytest.fixture
def left_over(monkeypatch):
    """The problems that each attempt has left to the next route."""
    found, solve = [], direct.Solved.__init__

    def watched(self, *arguments):
        solve(self, *arguments)
        found.append(self.hard)

    monkeypatch.setattr(direct.Solved, "__init__", watched)
    return found


@both_dtypes
@pytest.mark.parametrize("shape", [(25, 64, 5), (60, 7, 2), (9, 8, 1)], ids=str)
@pytest.mark.parametrize("alpha", [0.0, 0.3])
@pytest.mark.parametrize(("bias", "weighted"), [(False, False), (True, False), (True, True)])
def test_a_batch_is_solved_as_one(kernels, left_over, dtype, shape, alpha, bias, weighted):
    x, y = batch(3, *shape, dtype)
    weight = torch.rand(x.shape[:2]) + 0.1 if weighted else None
    found = lstsq(x, y, alpha=alpha, fit_intercept=bias, sample_weight=weight)
    assert left_over == [[]]
    for at, report in enumerate(found.reports):
        problem = x[at], y[at], alpha, bias, weight[at] if weighted else None
        coef, intercept = exact(*problem, cutoff=1e-12)
        assert_near(found.coef[at], coef, ACCURACY[dtype] / 10)
        assert_near(found.intercept[at] + 1, intercept + 1, ACCURACY[dtype])
        assert error(found.coef[at], *problem, cutoff=1e-12) <= 10 * report.error.max() + 1e-14
        options = {"alpha": alpha, "fit_intercept": bias, "sample_weight": problem[4]}
        descended = by_descent(x[at], y[at], **options).report
        for name in ("converged", "rank", "n_rows", "alpha", "remainder"):
            assert getattr(report, name) == getattr(descended, name)


def test_only_hard_problems_take_the_next_route(kernels, left_over):
    x, y = batch(6, 40, 5, 2, F64)
    x[1, :, 4], x[4] = x[1, :, 0], regression(40, 5, 2, F64, condition=1e7)[0]
    found = lstsq(x.view(2, 3, 40, 5), y.view(2, 3, 40, 2))
    assert left_over == [[1, 4]]
    assert [it.rank for it in found.reports] == [5, 4, 5, 5, 5, 5]
    for at in range(6):
        assert error(found.coef.flatten(0, 1)[at], x[at], y[at], cutoff=1e-12) < 1e-8
        assert torch.equal(found.report.error[divmod(at, 3)], found.reports[at].error)
    assert found.report.history == found.reports[4].history
    assert [it.rank for it in pickle.loads(pickle.dumps(found)).reports[:2]] == [5, 4]


@pytest.mark.parametrize("shape", [(12, 3), (3, 12)], ids=["tall", "wide"])
@pytest.mark.parametrize(
    ("part", "value", "message"),
    [
        (0, torch.nan, "x has 1 non-finite"),
        (1, torch.inf, "y has 1 non-finite"),
        (2, -1.0, "sample_weight is negative"),
        (0, 1e150, "outside 1e-120"),
    ],
)
def test_a_bad_problem_is_named_and_spoils_no_other(
    kernels, left_over, shape, part, value, message
):
    rows = *batch(4, *shape, 2, F64), torch.ones(4, shape[0], dtype=F64)
    rows[part][1].view(-1)[2] = value
    with pytest.raises(ValueError, match=f"problem 1 of the batch.*{message}"):
        lstsq(*rows[:2], alpha=1.0, fit_intercept=True, sample_weight=rows[2])
    assert left_over == [[1]]


@pytest.mark.parametrize("shape", [(12, 4), (4, 9)], ids=["tall", "wide"])
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("alpha", [0.0, 0.7])
def test_gradients_equal_those_of_a_descent(kernels, left_over, shape, bias, alpha):
    x, y = batch(3, *shape, 2, F64)
    weight = torch.rand(x.shape[:2], dtype=F64) + 0.1
    weight[1, 0] = 0  # which at alpha=0 makes a wide problem singular
    inputs = [it.requires_grad_() for it in (x, y, weight, torch.tensor(alpha, dtype=F64))]
    pulls = torch.randn(3, shape[1], 2, dtype=F64), torch.randn(3, 2, dtype=F64)

    def gradients(solve):
        options = {"alpha": inputs[3], "fit_intercept": bias, "sample_weight": weight}
        found = solve(x, y, **options)
        return torch.autograd.grad([found.coef, found.intercept], inputs, pulls)

    for ours, descended in zip(gradients(lstsq), gradients(by_descent), strict=True):
        torch.testing.assert_close(ours, descended, rtol=1e-8, atol=1e-8)
    assert left_over == [[1] * (alpha == 0 and shape[0] < shape[1])]


@pytest.mark.parametrize("condition", [10.0, 1e3, 1e6])
@pytest.mark.parametrize("alpha", [1.0, 1e-6])
def test_a_large_wide_problem_is_as_accurate_as_it_says(kernels, left_over, condition, alpha):
    x, y = regression(250, 500, 3, condition=condition, mean=3.0)
    found = lstsq(x, y, alpha=alpha, fit_intercept=True)
    assert left_over == [[]]
    assert error(found.coef, x, y, alpha, True) <= 3 * found.report.error.max() <= 3e-5


def test_a_batch_is_taken_in_chunks(kernels, force):
    x, y = batch(7, 6, 9, 2)
    whole = lstsq(x.requires_grad_(), y, alpha=1.0).coef
    force(cpu_cached_values=200, batch_values=200)
    in_chunks = lstsq(x, y, alpha=1.0).coef
    torch.testing.assert_close(in_chunks, whole)
    torch.testing.assert_close(
        *(torch.autograd.grad(it.square().sum(), x) for it in (in_chunks, whole))
    )


def test_strided_and_half_precision_batches(kernels, left_over):
    x, y = batch(4, 30, 6, 2)
    for rows in (x.half(), x[:, :, ::2], x[:1].expand(4, -1, -1), (9 * x).long(), x.mT.clone().mT):
        assert torch.equal(*(lstsq(it, y).coef for it in (rows, rows.float().contiguous())))
    assert left_over == [[]] * 10


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_many_classes_need_one_pass(kernels, bias, weighted):
    x, _ = regression(6000, 80, condition=1e3, mean=5.0)
    labels, weight = torch.randint(299, (6000,)), torch.rand(6000) if weighted else None
    head = AoptIHSLinear(80, 300, bias, alpha=0.01).fit(x, labels, weight)
    one_hot = torch.nn.functional.one_hot(labels, 300)
    coef, intercept = exact(x, one_hot, 0.01, bias, weight)
    assert_near(head.weight.T, coef, 1e-6)
    assert not bias or abs(head.bias.detach().numpy() - intercept).max() < 1e-4
    assert head.report.passes == 1


def test_too_many_targets_or_problems_are_refused_at_once(force):
    force(memory_bytes=24e9)
    x, y = torch.randn(5, 2), torch.randn(5, 1)
    with pytest.raises(ValueError, match=r"100,000,000 targets.*at most 11,194,029"):
        lstsq(x, y.expand(5, 10**8))
    with pytest.raises(ValueError, match=r"100,000,000 problems.*at most 22,988,505"):
        lstsq(x.expand(10**8, 5, 2), y.expand(10**8, 5, 1))
    force(memory_bytes=1e6)
    with pytest.raises(ValueError, match="1,000 targets"):
        AoptIHSLinear(2, 1000).fit(x, torch.arange(5))
