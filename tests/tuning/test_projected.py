"""The search that alpha="auto" runs on large problems, tried here on small ones."""

import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge
from torch import nn

from tests import wild
from tests.pretend import pretending
from tests.reference import ACCURACY, F32, F64, assert_near, both_dtypes, error, regression
from torch_aihs import AlphaSearch, AoptIHSLinear, LinearProbe, lstsq
from torch_aihs.distributed.ranks import ALONE
from torch_aihs.evaluation import quotas
from torch_aihs.evaluation.splitter import Splitter
from torch_aihs.factors import factor
from torch_aihs.inputs.data import Data
from torch_aihs.solvers import AccIHS, AoptIHS
from torch_aihs.tuning import iterative, projected

# The rows, the features and the solver of each route.
ROUTES = {
    "sketch": (3000, 40, AoptIHS(remainder="sketch")),
    "gram": (600, 40, AoptIHS(remainder="exact")),
    "dual": (120, 200, None),
}
every_route = pytest.mark.parametrize("route", ROUTES)


@pytest.fixture(autouse=True)
def _every_problem_is_large(force):
    force(search="projected")


def problem(route, dtype=F64, k=2):
    n, d, solver = ROUTES[route]
    x = torch.randn(n, d, dtype=dtype) / torch.arange(1, d + 1) ** 0.7
    y = x @ torch.randn(d, k, dtype=dtype) + torch.randn(n, k, dtype=dtype) * (n / d) ** 0.5 / 4
    return x + 3, y + 1, solver


def ridge_splits(data, is_wide):
    return Splitter(data, ALONE).hold_out(quotas.ridge_search(data.x.shape[1], is_wide)).splits


def refitted(x, y, weight, alpha, bias=True, groups=None):
    """The rows that are held out, and their predictions by scikit-learn."""
    data = Data(x, y, weight, y.shape[1], groups)
    splits = ridge_splits(data, is_wide=len(x) < x.shape[1])
    predictions = []
    for split in splits:
        fitted_weight = weight.double().index_fill(0, split.test, 0)
        model = Ridge(alpha, fit_intercept=bias).fit(x.double(), y.double(), fitted_weight)
        predictions.append(torch.from_numpy(model.predict(x[split.test].double())))
    return torch.cat([split.test for split in splits]), torch.cat(predictions)


@every_route
@both_dtypes
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("grouped", [False, True])
def test_the_curve_has_the_scores_of_refits(kernels, route, dtype, bias, grouped):
    x, y, solver = problem(route, dtype)
    weight = torch.rand(len(x), dtype=F64) * (torch.rand(len(x)) > 0.1)
    groups = torch.randint(len(x) // 5, (len(x),)) if grouped else None
    options = {"fit_intercept": bias, "sample_weight": weight}
    solution = lstsq(x, y, alpha="auto", solver=solver, groups=groups, **options)
    report = solution.report
    assert report.route == route
    assert report.alpha_curve.method == ("held-out groups" if grouped else "held-out rows")
    assert error(solution.coef, x, y, report.alpha, **options) < ACCURACY[dtype]

    curve = report.alpha_curve
    assert curve.alphas[0] < report.alpha < curve.alphas[-1]
    gaps = []
    for alpha, scores in zip(curve.alphas.tolist(), curve.scores, strict=True):
        rows, predictions = refitted(x, y, weight, alpha, bias, groups)
        exact = weight[rows] @ (predictions - y[rows]).square() / weight[rows].sum()
        gaps += (scores / exact - 1).abs().tolist()
    # The search stops on a bound for its fits' error. That of one score is a random part of it.
    assert np.mean(gaps) < 0.015
    assert max(gaps) < 2 * projected._OF_LOSS**0.5


@every_route
@pytest.mark.filterwarnings("ignore:The best alpha")  # the curve has only a few points
def test_a_validation_set_chooses_as_an_exact_search_does(route):
    x, y, solver = problem(route)
    cut = len(x) * 3 // 4
    validation = x[cut:], y[cut:], torch.rand(len(x) - cut)
    options = {"fit_intercept": True, "validation": validation}
    curve = lstsq(x[:cut], y[:cut], alpha="auto", solver=solver, **options).report.alpha_curve
    exact = lstsq(x[:cut], y[:cut], alpha=AlphaSearch(curve.alphas), **options).report.alpha_curve
    assert (curve.method, curve.is_sampled) == ("validation", False)
    assert (curve.scores / exact.scores - 1).abs().mean() < 0.01


def classes(route, k):
    n, d, solver = ROUTES[route]
    labels = torch.arange(n + 2000) % k
    x = (torch.randn(n + 2000, d) + 0.5 * torch.randn(k, d)[labels]) / torch.arange(1, d + 1)
    return (x[:n], labels[:n]), (x[n:], labels[n:]), solver


@every_route
@pytest.mark.parametrize("k", [2, 6, 40])
def test_a_probe_is_calibrated_on_the_predictions_of_refits(route, k):
    (x, labels), test, solver = classes(route, k)
    probe = LinearProbe(nn.Identity(), solver=solver, progress=False)
    kept = iterative._Attempt._held_out
    found = []

    def spy(*arguments):
        found.append(kept(*arguments))
        return found[-1]

    with mock.patch.object(iterative._Attempt, "_held_out", spy):
        probe.fit([(x, labels)])
    y = nn.functional.one_hot(labels).double()
    rows, predictions = refitted(x, y, torch.ones(len(x)), probe.head.report.alpha)
    assert torch.equal(found[0].rows, rows.sort().values)
    assert (found[0].outputs - predictions[rows.argsort()]).norm() < 0.05 * (
        predictions - 1 / k
    ).norm()

    fixed = [Ridge(alpha).fit(x, y).predict(test[0]) for alpha in np.logspace(-4, 2, 7)]
    best = max((scores.argmax(1) == test[1].numpy()).mean() for scores in fixed)
    assert probe.evaluate([test])["accuracy"] > best - 0.03


def test_a_few_of_many_targets_stand_for_them_all():
    x, y, solver = problem("gram", k=100)
    y = y * torch.logspace(-3, 3, 100) * (torch.arange(100) % 2)
    report = lstsq(x, y, alpha="auto", solver=solver, fit_intercept=True).report
    exact = lstsq(x, y[:, 1::2] / y[:, 1::2].std(0), alpha=AlphaSearch(), fit_intercept=True).report
    assert report.alpha_curve.is_sampled
    assert 0.3 < report.alpha / exact.alpha < 3.3


@pytest.mark.parametrize("route", ["sketch", "gram"])
def test_the_solver_goes_on_from_the_search(route):
    x, y, solver = problem(route, F32)
    with mock.patch.object(factor, "trusted_factor", wraps=factor.trusted_factor) as factored:
        report = lstsq(x, y, alpha="auto", solver=solver, fit_intercept=True).report
    alphas = [call.args[2] for call in factored.call_args_list]
    assert len(set(alphas)) == len(alphas) <= 3
    assert len({call.args[1].data_ptr() for call in factored.call_args_list}) == 1
    fixed = lstsq(x, y, alpha=report.alpha, solver=solver, fit_intercept=True).report
    assert route == "gram" or report.history[0] < fixed.history[0]


@every_route
def test_results_repeat_bit_for_bit_from_memory_or_a_file(route, tmp_path):
    x, y, solver = problem(route, F32)
    np.save(tmp_path / "x.npy", x.numpy())
    first, again, mapped = (
        lstsq(rows, y, alpha="auto", solver=solver, fit_intercept=True)
        for rows in (x, x, np.load(tmp_path / "x.npy", mmap_mode="r"))
    )
    assert torch.equal(first.coef, again.coef)
    assert torch.equal(first.report.alpha_curve.scores, again.report.alpha_curve.scores)
    assert_near(mapped.coef, first.coef, 1e-3)


@every_route
@pytest.mark.parametrize("form", ["sparse", "half", "bytes", "by columns"])
def test_any_storage_gives_the_same_choice(route, form):
    x, y, solver = problem(route, F32)
    x = (10 * (x - 3)).relu().round()
    stored = {"sparse": x.to_sparse(), "half": x.half(), "bytes": x.byte()}.get(form)
    stored = x.T.contiguous().T if stored is None else stored
    ours, plain = (AoptIHSLinear(x.shape[1], 2, alpha="auto", solver=solver) for _ in range(2))
    assert ours.fit(stored, y).report.alpha == pytest.approx(plain.fit(x, y).report.alpha, 1e-4)


@every_route
@pytest.mark.parametrize(("kind", "tf32"), [("cuda", False), ("cuda", True), ("mps", False)])
def test_a_pretend_device_makes_the_same_choice(route, kind, tf32):
    (x, labels), _, solver = classes(route, 40)
    on_host = LinearProbe(nn.Identity(), solver=solver, progress=False).fit([(x, labels)])
    with pretending(kind, tf32=tf32):
        probe = LinearProbe(nn.Identity(), solver=solver, progress=False)
        alpha = probe.fit([(x.to(kind), labels)]).head.report.alpha
    assert alpha == pytest.approx(on_host.head.report.alpha, 1e-4)


@pytest.mark.parametrize("solver", [AccIHS(), AoptIHS(remainder="ridge")])
def test_another_solver_takes_the_choice(solver):
    x, y, _ = problem("sketch")
    solution = lstsq(x, y, alpha="auto", solver=solver, fit_intercept=True)
    assert error(solution.coef, x, y, solution.report.alpha, fit_intercept=True) < ACCURACY[F64]


def test_an_alpha_below_the_rounding_of_float32_is_found_in_float64():
    x, y = regression(3000, 60, 1, F32, condition=1e4, noise=0.01)
    report = lstsq(x, y, alpha="auto", fit_intercept=True).report
    exact = lstsq(x, y, alpha=AlphaSearch(), fit_intercept=True).report.alpha_curve
    chosen = (exact.alphas / report.alpha).log().abs().argmin()
    assert exact.scores[chosen] < 1.002 * exact.scores.min()
    assert not report.notes or "exact decomposition" not in report.notes[0]


@every_route
def test_a_search_that_does_not_settle_falls_back_on_a_decomposition(monkeypatch, route):
    x, y, solver = problem(route)
    settled = lstsq(x, y, alpha="auto", solver=solver, fit_intercept=True).report
    monkeypatch.setattr(projected, "_MOST_STEPS", 1)
    report = lstsq(x, y, alpha="auto", solver=solver, fit_intercept=True).report
    assert "used an exact decomposition" in str(report)
    assert report.alpha == pytest.approx(settled.alpha)


def test_groups_too_large_to_copy_are_scored_by_their_statistics(force):
    x, y, _ = problem("gram")
    force(copied_values=100)
    report = lstsq(x, y, alpha="auto", groups=torch.arange(len(x)) % 3).report
    assert "used an exact decomposition" in str(report)


@every_route
@pytest.mark.parametrize("constant", ["x", "y"])
def test_nothing_to_learn_gives_the_mean(route, constant):
    x, y, solver = problem(route, F32)
    x, y = (torch.ones_like(x), y) if constant == "x" else (x, torch.ones_like(y))
    solution = lstsq(x, y, alpha="auto", solver=solver, fit_intercept=True)
    assert not solution.coef.any()
    assert_near(solution.intercept, y.mean(0), 1e-6)


def regret_on_wild_draw(seed):
    """The exact held-out error of a silent choice, over that of the best of its neighbours."""
    x, y, weight, _, bias, _, quirks = wild.draw(seed)
    if "long_rows" in quirks:  # the search does not resolve a held-out one's extrapolation
        return 1.0
    y = y[:, :1]
    groups = torch.arange(len(x))
    options = {"fit_intercept": bias, "sample_weight": weight}
    with warnings.catch_warnings(record=True, action="always") as said:
        report = lstsq(x, y, alpha="auto", groups=groups, **options).report
    if said or len(x) < 50:
        return 1.0
    data = Data(x, y, weight.double(), 1, groups)
    is_wide = len(x) - bias < x.shape[1]
    errors = torch.zeros(3, dtype=F64)
    x, y, weight = x.double(), y.double(), weight.double()
    for split in ridge_splits(data, is_wide):
        shares = weight.index_fill(0, split.test, 0)
        for index, alpha in enumerate(report.alpha * 10 ** np.array([0, -0.5, 0.5])):
            coef = wild.stacked_ridge(x, y, shares, alpha, bias)[1]
            misses = (y - x @ coef)[:, 0]
            misses = misses - bias * (shares @ misses) / shares.sum()
            errors[index] += weight[split.test] @ misses[split.test].square()
    return float(errors[0] / (errors.min() + 1e-9 * weight @ y[:, 0].square()))


def test_wild_features_get_an_alpha_that_no_neighbour_beats():
    regrets = [regret_on_wild_draw(seed) for seed in range(100)]
    assert max(regrets) < 1.05
