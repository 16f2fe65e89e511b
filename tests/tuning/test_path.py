import warnings

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from tests.logistic_reference import classes
from tests.nn.test_logistic import assert_solved
from tests.reference import F64, assert_near
from torch_aihs import AlphaSearch, AoptIHSLogistic
from torch_aihs.solvers import AoptIHS

GRID = np.logspace(-6, 3, 10)


def test_a_validation_set_scores_the_path_until_it_is_past_its_best():
    x, y = classes(1300, 30, dtype=F64)
    head = AoptIHSLogistic(30, 4, dtype=F64, alpha=AlphaSearch(GRID))
    curve = head.fit(x[:300], y[:300], validation=(x[300:], y[300:])).report.alpha_curve
    theirs = [LogisticRegression(C=1 / it, solver="newton-cholesky", tol=1e-10) for it in GRID]
    losses = [log_loss(y[300:], it.fit(x[:300], y[:300]).predict_proba(x[300:])) for it in theirs]
    best = np.argmin(losses)
    assert head.report.alpha == GRID[best]
    assert curve.alphas.tolist() == GRID[best - 1 :].tolist()
    assert_near(curve.scores, losses[best - 1 :], 1e-4)
    assert_solved(head, x[:300], y[:300])


@pytest.mark.parametrize("n", [60, 4000])
@pytest.mark.parametrize("k", [1, 5])
def test_held_out_rows_choose_nearly_as_well_as_new_ones_and_then_all_are_fitted(n, k):
    x, y = classes(n + 5000, 40, max(k, 2), condition=3)
    head = AoptIHSLogistic(40, k, alpha="auto").fit(x[:n], y[:n])
    oracle = AoptIHSLogistic(40, k, alpha="auto").fit(x[:n], y[:n], validation=(x[n:], y[n:]))
    alphas, scores = oracle.report.alpha_curve.alphas, oracle.report.alpha_curve.scores
    assert scores[(alphas - head.report.alpha).abs().argmin()] < 1.06 * scores.min()
    assert head.report.alpha_curve.method == "held-out rows"
    assert_solved(head, x[:n], y[:n])


def test_the_choice_follows_the_scale_of_features_and_weights():
    (x, y), weight = classes(1500), torch.rand(1500)
    plain = AoptIHSLogistic(12, 4, alpha="auto").fit(x, y, weight).report.alpha
    scaled = AoptIHSLogistic(12, 4, alpha="auto").fit(1e3 * x, y, 1e-9 * weight).report.alpha
    assert scaled == pytest.approx(1e-3 * plain, rel=1e-4)


def test_each_label_can_have_its_own_alpha():
    x = torch.randn(3000, 40)
    y = torch.stack([x[:, 0] > 0, torch.rand(3000) > 0.5], 1)
    head = AoptIHSLogistic(40, 2, multilabel=True, alpha=AlphaSearch(per_target=True)).fit(x, y)
    assert head.report.alpha[1] > 100 * head.report.alpha[0]
    assert_solved(head, x, y)


def test_easy_data_is_silent_but_a_best_value_at_the_edge_warns():
    x, y = classes(3000)
    AoptIHSLogistic(12, 4, alpha="auto").fit(x + 9 * torch.eye(12)[y], y)
    with pytest.warns(UserWarning, match="is the smallest on the grid"):
        AoptIHSLogistic(12, 4, alpha=AlphaSearch([1e3, 1e4])).fit(x, y)


def test_a_classes_only_example_is_never_held_out():
    x, y = classes(100, k=3)
    head = AoptIHSLogistic(12, 4, alpha="auto").fit(x, y.index_fill(0, torch.tensor(5), 3))
    assert head.report.alpha_curve.scores.max() < 1.2
    with pytest.warns(UserWarning, match="second example to hold out"):
        head.fit(x[:4], torch.arange(4))
    assert head(x[:4]).argmax(1).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("shape", [(90, 200, 4), (400, 10, 3), (90, 200, 1)])
def test_folds_in_a_batch_score_as_they_do_apart(force, shape):
    n, d, k = shape
    (x, y), weight = classes(n, d, max(k, 2), F64), torch.rand(n).mul(4).floor()
    head = AoptIHSLogistic(d, k, dtype=F64, alpha=AlphaSearch([0.1, 1, 10], folds=4))
    with warnings.catch_warnings(action="ignore"):  # the best may lie at the grid's edge
        together = head.fit(x, y, weight).report.alpha_curve
        force(solver="sampled Newton")
        apart = head.fit(x, y, weight).report.alpha_curve
    torch.testing.assert_close(together.scores, apart.scores, atol=1e-4, rtol=0)


def test_a_large_problems_looser_path_scores_as_an_exact_one_does():
    x, y = classes(30_000, 150, 6, condition=100, sharpness=30)
    heads = [AoptIHSLogistic(150, 6, alpha="auto", solver=AoptIHS(tol=tol)) for tol in (None, 1e-7)]
    loose, exact = (head.fit(x, y, progress=False).report.alpha_curve for head in heads)
    shared = min(len(loose.alphas), len(exact.alphas))  # either may go one further down
    torch.testing.assert_close(loose.scores[-shared:], exact.scores[-shared:], rtol=0.01, atol=0)
    assert (
        exact.scores[(exact.alphas - loose.chosen[0]).abs().argmin()] < 1.005 * exact.scores.min()
    )
