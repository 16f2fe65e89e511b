import dataclasses

import numpy as np
import pytest
import torch

from tests.reference import ACCURACY, F32, F64, assert_near, both_dtypes, error, exact, regression
from torch_aihs import AlphaSearch, lstsq
from torch_aihs.solvers import AccIHS, AoptIHS


@both_dtypes
@pytest.mark.parametrize("remainder", ["auto", "exact", "sketch", "ridge"])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("alpha", [0.0, 3.0, [0.0, 50.0, 0.1]], ids=str)
@pytest.mark.parametrize("weighted", [False, True])
def test_matches_the_svd(kernels, device, dtype, remainder, fit_intercept, alpha, weighted):
    x, y = (part.to(device) for part in regression(dtype=dtype))
    weight = torch.rand(len(x), device=device) if weighted else None
    options = {"alpha": alpha, "fit_intercept": fit_intercept, "sample_weight": weight}
    solution = lstsq(x, y, solver=AoptIHS(remainder=remainder), **options)

    assert error(solution.coef, x, y, **options) < ACCURACY[dtype]
    assert_near(solution.intercept, exact(x, y, **options)[1], 100 * ACCURACY[dtype])
    assert (solution.coef.dtype, solution.coef.device) == (dtype, x.device)
    assert solution.report.converged
    assert solution.report.rank == 12
    assert remainder in ("auto", solution.report.remainder)


@pytest.mark.parametrize("units", [1.0, 1e8])
def test_many_different_alphas(units):
    x, y = regression(k=20, dtype=F64)
    x[:, 0] *= units
    alpha = torch.logspace(-3, 3, 20)
    solution = lstsq(x, y, alpha=alpha)
    assert error(solution.coef, x, y, alpha) < 1e-10
    assert torch.equal(solution.report.alpha, alpha.double())


def test_the_result_has_the_shape_of_the_targets():
    x, y = regression()
    vector, column = lstsq(x, y[:, 0]), lstsq(x, y[:, :1])
    assert (vector.coef.shape, vector.intercept.shape) == ((12,), ())
    assert (column.coef.shape, column.intercept.shape) == ((12, 1), (1,))
    assert torch.equal(vector.coef, column.coef[:, 0])


@pytest.mark.parametrize(
    ("x_dtype", "y_dtype", "result"),
    [(F32, F64, F32), (F64, F32, F64), (torch.int32, F64, F64), (torch.bool, torch.int64, F32)],
)
def test_the_result_takes_its_dtype_from_x(x_dtype, y_dtype, result):
    x, y = (torch.rand(50, 3) < 0.5).to(x_dtype), torch.randint(9, (50,)).to(y_dtype)
    coef = lstsq(x, y).coef
    assert coef.dtype == result
    assert error(coef, x, y) < ACCURACY[result]


def test_leading_dimensions_hold_separate_problems():
    x, y, weight = torch.randn(2, 3, 10, 16), torch.randn(2, 3, 10, 4), torch.rand(2, 3, 10)
    solution = lstsq(x, y, alpha=0.5, fit_intercept=True, sample_weight=weight)
    assert solution.report.error.shape == (2, 3, 4)
    for index in np.ndindex(2, 3):
        coef, intercept = exact(x[index], y[index], 0.5, True, weight[index])
        assert_near(solution.coef[index], coef, 1e-6)
        assert_near(solution.intercept[index], intercept, 1e-5)


@pytest.mark.parametrize(
    ("of_x", "of_y"),
    [((3,), (1, 50, 2)), ((1,), (3, 50, 2)), ((2, 1), (1, 3, 50, 2)), ((3,), (3, 50))],
)
def test_batch_dimensions_broadcast_as_torchs_do(of_x, of_y):
    x, y = leaves(torch.randn(*of_x, 50, 6), torch.randn(of_y))
    ours, theirs = lstsq(x, y).coef, torch.linalg.lstsq(x, y).solution
    torch.testing.assert_close(ours, theirs)
    (ours,), (theirs,) = (torch.autograd.grad(it.sin().sum(), y) for it in (ours, theirs))
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("of_y", [(50,), (50, 2), (1, 50)])
def test_one_y_and_one_weight_serve_every_problem(of_y):
    x, y, weight = torch.randn(3, 50, 6), torch.randn(of_y), torch.rand(50)
    expected = [exact(it, y.squeeze(0), sample_weight=weight)[0] for it in x]
    assert_near(lstsq(x, y, sample_weight=weight).coef, np.stack(expected), 1e-5)


@pytest.mark.parametrize(
    ("of_y", "of_weight"),
    [
        ((2, 50, 2), None),
        ((3, 1, 2), None),
        ((1, 3, 50, 2), None),
        ((), None),
        ((50,), (3, 1)),
        ((50,), (2, 3, 50)),
    ],
)
def test_rows_never_broadcast_and_weights_add_no_problems(of_y, of_weight):
    weight = of_weight and torch.ones(of_weight)
    with pytest.raises(ValueError, match=f"{'sample_weight' if of_weight else 'y'} has shape"):
        lstsq(torch.randn(3, 50, 6), torch.randn(of_y), sample_weight=weight)


@pytest.mark.parametrize("remainder", ["exact", "sketch"])
def test_the_callback_sees_every_iterate(remainder):
    x, y = regression()
    seen = []
    solver = AoptIHS(remainder=remainder)
    solution = lstsq(x, y[:, 0], solver=solver, callback=lambda *step: seen.append(step))
    assert [step for step, _ in seen] == list(range(solution.report.iterations + 1))
    assert len(solution.report.history) == len(seen)
    assert torch.equal(seen[-1][1], solution.coef)


def test_the_report_prints_in_a_few_lines():
    lines = str(lstsq(*regression(), alpha=2).report).splitlines()
    assert len(lines) == 5
    assert lines[0].startswith("Report: converged, error")
    assert lines[-1].endswith("rank 12, alpha 2")


def leaves(*tensors):
    return [tensor.double().requires_grad_() for tensor in tensors]


def solve(x, y, weight, alpha, **options):
    solution = lstsq(x, y, sample_weight=weight, alpha=alpha, **options)
    return solution.coef, solution.intercept


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize(
    ("rows", "d", "targets", "alphas"),
    [((9,), 3, (), ()), ((9,), 3, (2,), (2,)), ((4,), 6, (2,), ()), ((2, 5), 2, (2,), ())],
    ids=["vector", "matrix", "wide", "batch"],
)
def test_gradcheck(device, fit_intercept, rows, d, targets, alphas):
    shapes = [(*rows, d), (*rows, *targets), rows, alphas]
    inputs = leaves(*(torch.rand(shape, device=device) + 0.3 for shape in shapes))
    assert torch.autograd.gradcheck(lambda *a: solve(*a, fit_intercept=fit_intercept), inputs)


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_gradcheck_of_the_minimum_norm_solution(fit_intercept):
    inputs = leaves(torch.randn(4, 7), torch.randn(4, 2), torch.rand(4) + 0.5)
    assert torch.autograd.gradcheck(lambda *a: solve(*a, 0.0, fit_intercept=fit_intercept), inputs)


def test_the_gradient_at_deficient_rank_is_that_of_pinv():
    left, right, y = leaves(torch.randn(12, 2), torch.randn(2, 4), torch.randn(12))
    x = left @ right
    ours = torch.autograd.grad(lstsq(x, y).coef.sin().sum(), (x, y))
    theirs = torch.autograd.grad((torch.linalg.pinv(x, rtol=1e-10) @ y).sin().sum(), (x, y))
    torch.testing.assert_close(ours, theirs)


@both_dtypes
@pytest.mark.parametrize(
    "solver", [AoptIHS(remainder="sketch"), AccIHS(), AoptIHS.paper()], ids=str
)
def test_every_solver_has_the_same_gradient(kernels, dtype, solver):
    x, y = (part.requires_grad_() for part in regression(dtype=dtype, condition=3, mean=0))
    ours = torch.autograd.grad(lstsq(x, y, alpha=2, solver=solver).coef.square().sum(), (x, y))
    wide = x.double()
    coef = torch.linalg.solve(wide.T @ wide + 2 * torch.eye(12), wide.T @ y.double())
    for actual, expected in zip(
        ours, torch.autograd.grad(coef.square().sum(), (x, y)), strict=True
    ):
        assert_near(actual, expected, 10 * ACCURACY[dtype])


def test_changing_x_before_the_backward_pass_is_an_error():
    x, y = regression()
    coef = lstsq(x, y.requires_grad_()).coef
    x += 1
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        coef.sum().backward()


def test_an_extractor_trains_through_the_solve():
    x = torch.rand(400, 2) * 4 - 2
    y = (2 * x[:, 0]).sin() * x[:, 1]
    extractor = torch.nn.Sequential(torch.nn.Linear(2, 12), torch.nn.Tanh())
    optimiser, losses = torch.optim.Adam(extractor.parameters(), 0.05), []
    for _ in range(60):
        head = lstsq(extractor(x[:200]), y[:200], alpha=0.01, fit_intercept=True)
        loss = (extractor(x[200:]) @ head.coef + head.intercept - y[200:]).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 10


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"alpha": -1}, ValueError, "alpha must be finite and at least 0, not -1"),
        ({"alpha": float("nan")}, ValueError, "alpha must be finite"),
        ({"alpha": [1, 2]}, ValueError, r"alpha has shape \(2,\), but there are 3 targets"),
        ({"alpha": "best"}, ValueError, "alpha must be 'auto'"),
        ({"solver": AoptIHS}, TypeError, r"such as AoptIHS\(\)"),
        ({"callback": 3}, TypeError, "callback must be callable"),
        ({"validation": regression()}, ValueError, "alpha='auto'"),
        ({"process_group": True}, TypeError, "process_group must be a ProcessGroup"),
    ],
)
def test_bad_options_are_named(options, kind, message):
    with pytest.raises(kind, match=message):
        lstsq(*regression(), **options)


@pytest.mark.parametrize("shape", [(30,), (30, 4), (4, 30), (4, 30, 2)])
def test_a_solution_predicts_with_or_without_batches(shape):
    x = torch.randn(*shape[: shape.index(30) + 1], 4, dtype=torch.float64)
    y = (x @ torch.randn(4, 4, dtype=torch.float64) + 1)[..., : shape[-1]]
    y = y[..., 0] if shape[-1] == 30 else y
    solution = lstsq(x, y, fit_intercept=True)
    torch.testing.assert_close(solution.predict(x.numpy()), y)
    with pytest.raises(ValueError, match="4 features"):
        solution.predict(x[..., :3])


def test_a_solution_its_report_and_its_curve_show_as_tables():
    solution = lstsq(*regression(), alpha=AlphaSearch([0.5]))
    assert "<th>coef</th>" in solution._repr_html_()
    assert "shape (12, 3)" in solution._repr_html_()
    assert "alpha 0.5, chosen by leave-one-out" in solution.report._repr_html_()
    curve = dataclasses.replace(
        solution.report.alpha_curve, alphas=torch.tensor([0.5, 9]), scores=torch.eye(2)
    )
    _, chosen, other = curve._repr_html_().split("<tr>")[1:]
    assert ("<td>yes</td>" in chosen, "<td>yes</td>" in other) == (True, False)
