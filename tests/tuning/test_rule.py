"""alpha="auto" loses little against the best alpha, with few examples and at wild scales."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge
from torch import nn

from tests.reference import F64, assert_near
from torch_aihs import AlphaSearch, AoptIHSLinear, AoptIHSLogistic, LinearProbe, lstsq
from torch_aihs.inputs.data import Data
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.solvers import AoptIHS
from torch_aihs.tuning.grid import lattice_of

both_heads = pytest.mark.parametrize("head", [AoptIHSLinear, AoptIHSLogistic])


def activations(shots, k=8, d=96, gap=0.45, huge=0):
    """Fitted rows and new ones, with a decaying spectrum and some huge features of noise."""
    labels = torch.arange(k * shots + 1600) % k
    x = (torch.randn(len(labels), d) + gap * torch.randn(k, d)[labels]) / torch.arange(1, d + 1)
    x[:, :huge] = 1000 * torch.randn(len(x), huge)
    return (x[: k * shots], labels[: k * shots]), (x[k * shots :], labels[k * shots :])


def accuracy(head, x, labels):
    return float((head(x).argmax(1) == labels).float().mean())


def best_ridge_accuracy(train, test):
    x, y = train[0].double(), nn.functional.one_hot(train[1])
    scores = [Ridge(alpha).fit(x, y).predict(test[0]) for alpha in np.logspace(-4, 4, 9)]
    return max((found.argmax(1) == test[1].numpy()).mean() for found in scores)


@both_heads
@pytest.mark.parametrize("huge", [0, 2])
@pytest.mark.parametrize("shots", [2, 5, 40])
def test_few_examples_lose_little(head, shots, huge):
    train, test = activations(shots, huge=huge)
    fitted = head(96, 8, alpha="auto").fit(*train)
    fixed = [head(96, 8, alpha=alpha).fit(*train) for alpha in np.logspace(-4, 2, 7)]
    assert accuracy(fitted, *test) > max(accuracy(other, *test) for other in fixed) - 0.04


def test_one_example_a_class_gives_graded_probabilities_and_no_score():
    train, test = activations(1, gap=1.0)
    probe = LinearProbe(nn.Identity(), progress=False).fit([train])
    assert probe.evaluate([test])["accuracy"] > best_ridge_accuracy(train, test) - 0.05
    assert 0.25 < probe.predict_proba(test[0]).amax(1).mean() < 0.9
    assert probe.readouts.output.held_out is None


@pytest.mark.parametrize("k", [2, 5])
def test_the_score_of_classes_is_that_of_refits(k):
    x, labels = torch.randn(30, 6, dtype=F64), torch.arange(30) % k
    y = nn.functional.one_hot(labels).double()
    curve = (
        AoptIHSLinear(6, k, alpha="auto", dtype=F64).fit(x + y[:, :1], labels).report.alpha_curve
    )
    for index in (2, 7):
        scores = torch.empty_like(y)
        for row in range(30):
            others = torch.arange(30) != row
            refit = Ridge(float(curve.alphas[index])).fit((x + y[:, :1])[others], y[others])
            scores[row] = torch.tensor(refit.predict((x + y[:, :1])[[row]])) - y[others].mean(0)
        if k > 2:
            scores = scores / scores.norm(dim=1, keepdim=True)
        pair = torch.stack([(scores - scores.mean(0)).flatten(), (y - y.mean(0)).flatten()])
        assert_near(curve.scores[index, 0], pair.corrcoef()[0, 1], 1e-9)


@pytest.mark.parametrize("shape", [(40, 90), (200, 30)])
def test_the_grids_unit_is_the_median_eigenvalue(shape):
    x = torch.randn(shape, dtype=F64) * torch.logspace(0, 2, shape[1])
    values = torch.linalg.svdvals(x - x.mean(0))[: shape[0] - 1] ** 2
    design = StoredDesign(Data(x, x[:, :1], None, 1), F64, fit_intercept=True)
    assert lattice_of(design, False).unit == pytest.approx(float(values.median()), rel=1e-6)


@pytest.mark.parametrize("n", [500, 6000])
@pytest.mark.parametrize("column", [(3e5, 2e5), (1.7e9, 1e7)], ids=["price", "timestamp"])
def test_a_huge_column_does_not_move_the_choice(n, column):
    x = torch.randn(n, 30, dtype=F64)
    y = x @ torch.randn(30, dtype=F64) / 10 + torch.randn(n)
    plain = lstsq(x, y, alpha="auto", fit_intercept=True).report.alpha
    wild = torch.cat([x, column[0] + column[1] * torch.randn(n, 1, dtype=F64)], dim=1)
    assert 0.2 < lstsq(wild, y, alpha="auto", fit_intercept=True).report.alpha / plain < 5


def smooth_features(n):
    """The targets lie along eigenvalues far below the median, as a reservoir's do."""
    scores = torch.randn(n, 20, dtype=F64)
    spreads = torch.cat([torch.ones(15), torch.full((5,), 1e-5)]).double()
    x = scores * spreads @ torch.linalg.qr(torch.randn(20, 20, dtype=F64)).Q
    return x, scores[:, -1] + 0.01 * torch.randn(n)


@pytest.mark.parametrize("streamed", [False, True])
def test_the_search_goes_on_below_its_first_grid(streamed):
    x, y = smooth_features(600)
    head = AoptIHSLinear(20, 1, alpha="auto", dtype=F64, solver=AoptIHS(tol=1e-3))
    head.fit([(x[:300], y[:300])]) if streamed else head.fit(x[:300], y[:300])
    assert (head(x[300:])[:, 0] - y[300:]).std() < 0.02


def test_a_users_grid_warns_where_rounding_spoils_it():
    x, y = smooth_features(300)
    with pytest.warns(UserWarning, match="Rounding in XᵀX spoils the scores"):
        lstsq(torch.cat([x, x[:, :1]], dim=1), y, alpha=AlphaSearch([1e-20, 1e-10, 1e-5, 1]))


def test_a_search_that_rounding_stops_warns_and_shows_no_number_there():
    x = torch.randn(30, 60, dtype=F64)
    y = x[:, 1:4].sum(1)
    x[:, 0] *= 1e7
    x[:, 4:] /= 100
    with pytest.warns(UserWarning, match="the best may lie there"):
        curve = lstsq(x, y, alpha="auto").report.alpha_curve
    assert torch.equal(curve.scores[:, 0].isnan(), curve.alphas < curve.chosen[0])


@pytest.mark.parametrize("n", [300, 4200])
def test_mostly_dead_features(n):
    x = torch.randn(n, 256).relu() * (torch.rand(256) > 0.9)
    labels = (x @ torch.randn(256, 3)).argmax(1)
    head = AoptIHSLinear(256, 3, alpha="auto").fit(x, labels)
    assert head.report.converged
    assert accuracy(head, x, labels) > 0.8


@pytest.mark.parametrize("n", [40, 100, 5000])
def test_features_that_never_vary_score_chance(n):
    probe = LinearProbe(nn.Identity(), progress=False, check=False)
    probe.fit([(torch.ones(n, 8), torch.arange(n) % 2)])
    assert 0.4 <= probe.readouts.output.held_out.score <= 0.6


def test_a_target_in_other_units_does_not_set_the_choice():
    x = torch.randn(200, 50)
    y = x @ torch.randn(50, 4) / 7 + torch.randn(200, 4) * torch.tensor([0.3, 0.3, 0.3, 1])
    chosen = lstsq(x, y, alpha="auto").report.alpha
    assert lstsq(x, y * torch.tensor([1, 1, 1, 1000]), alpha="auto").report.alpha == chosen


@pytest.mark.parametrize("way", ["spectrum", "projected", "stream"])
def test_targets_that_want_far_alphas_get_their_own(force, way):
    x, y = torch.randn(1300, 100), torch.randn(1300, 10)
    y[:, 0] = x @ torch.randn(100) / 10 + 0.1 * y[:, 0]
    force(search="projected" if way == "projected" else "spectrum")
    head = AoptIHSLinear(100, 10, alpha="auto")
    head.fit([(x[:300], y[:300])]) if way == "stream" else head.fit(x[:300], y[:300])
    assert (head(x[300:]) - y[300:])[:, 0].square().mean() < 0.05 * y[:, 0].var()
    assert head.report.alpha[1:].min() > 30 * head.report.alpha[0]
    assert isinstance(head.fit(x, x[:, :10] + y[:, 1:2]).report.alpha, float)


@pytest.mark.parametrize("forgets", [False, True])
def test_a_stream_counts_its_rows_by_their_weights(forgets):
    (x, labels), test = activations(400, d=200, gap=0.2)
    x, test = x * torch.arange(1, 201), (test[0] * torch.arange(1, 201), test[1])
    weight = torch.cat([torch.full((3000,), 1e-3), torch.ones(200)])
    head = AoptIHSLinear(200, 8, alpha="auto")
    if forgets:
        head.update(x[:3000], labels[:3000]).forget(1e-3).update(x[3000:], labels[3000:]).solve()
    else:
        head.fit([(x, labels, weight)])
    exact = AoptIHSLinear(200, 8, alpha=AlphaSearch()).fit(x, labels, weight)
    assert accuracy(head, *test) > accuracy(exact, *test) - 0.03
