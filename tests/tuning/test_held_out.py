"""Groups, folds and scorings, against refits."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GroupKFold, TimeSeriesSplit
from torchmetrics import MeanAbsoluteError

from tests.logistic_reference import classes
from tests.reference import ACCURACY, F32, F64, array, assert_near, error, regression
from tests.tuning import refits
from torch_aihs import AlphaSearch, AoptIHSLinear, AoptIHSLogistic, lstsq

GRID = np.logspace(-3, 3, 4)
pytestmark = pytest.mark.filterwarnings("ignore:The best alpha")
each_precision = pytest.mark.parametrize(("dtype", "tolerance"), [(F32, 2e-4), (F64, 1e-8)])


def weights(n):
    return (3 * torch.rand(n)).index_fill(0, torch.tensor(1), 0)


@each_precision
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize(("n", "d", "count"), [(60, 6, 17), (30, 28, 8), (24, 40, 7), (420, 5, 3)])
def test_groups_match_refits(kernels, device, n, d, count, fit_intercept, dtype, tolerance):
    (x, y), weight, groups = regression(n, d, 2, dtype), weights(n), torch.randint(count, (n,))
    groups[:2] = torch.tensor([-7, 10**12])
    options = {"fit_intercept": fit_intercept, "sample_weight": weight}
    solution = lstsq(x.to(device), y, alpha=AlphaSearch(GRID), groups=groups, **options)
    found = [refits.left_out(x, y, alpha, fit_intercept, weight, groups) for alpha in GRID]
    expected = np.array([refits.squared_error(it, y, weight) for it in found])
    np.testing.assert_allclose(solution.report.alpha_curve.scores, expected, rtol=tolerance)
    assert solution.report.alpha == GRID[expected.mean(1).argmin()]
    assert error(solution.coef, x, y, solution.report.alpha, **options) < ACCURACY[dtype]


def some_splits(kind, n):
    rows, generator = np.arange(n), np.random.default_rng(0)
    return {
        "folds": [(rows % 3 != fold, rows % 3 == fold) for fold in range(3)],
        "in time": list(TimeSeriesSplit(3, gap=2).split(rows)),
        "bootstrap": [(generator.integers(n // 2, size=n), rows[n // 2 :] - n)],
    }[kind]


@each_precision
@pytest.mark.parametrize("scoring", ["squared_error", "accuracy", "correlation"])
@pytest.mark.parametrize("kind", ["folds", "in time", "bootstrap"])
@pytest.mark.parametrize(("d", "fit_intercept"), [(6, True), (6, False), (70, True)])
def test_splits_match_refits(kernels, device, d, fit_intercept, kind, scoring, dtype, tolerance):
    (x, y), weight, splits = regression(50, d, 3, dtype), weights(50), some_splits(kind, 50)
    y = torch.eye(3, dtype=dtype)[y.argmax(1)] if scoring == "accuracy" else y
    search = AlphaSearch(GRID, folds=iter(splits), scoring=scoring)
    report = lstsq(
        x.to(device), y, alpha=search, fit_intercept=fit_intercept, sample_weight=weight
    ).report

    def score(alpha, train, test):
        found = refits.predictions(x, y, alpha, fit_intercept, weight, train, test)
        return getattr(refits, scoring)(found, y[test], weight[test])

    expected = np.array([np.mean([score(alpha, *it) for it in splits], 0) for alpha in GRID])
    assert_near(report.alpha_curve.scores, expected, tolerance)
    best = (min if scoring == "squared_error" else max)(expected.mean(1))
    assert expected.mean(1)[list(GRID).index(report.alpha)] == pytest.approx(best)


def test_an_outlier_in_a_fold_costs_the_other_rows_no_digits():
    (x, y), splits = regression(60, 4, 1, F64), some_splits("folds", 60)[:1]
    x[0] *= 1e9
    scores = lstsq(x, y, alpha=AlphaSearch(GRID, folds=splits)).report.alpha_curve.scores
    (train, test), ones = splits[0], torch.ones(60)
    found = [refits.predictions(x, y, alpha, False, ones, train, test) for alpha in GRID]
    assert_near(scores, [refits.squared_error(it, y[test], ones[test]) for it in found], 1e-8)


@pytest.mark.parametrize("head", [AoptIHSLinear, AoptIHSLogistic])
@pytest.mark.parametrize("folds", [4, GroupKFold(4)], ids=["dealt", "splitter"])
def test_folds_keep_groups_whole_and_score_each_row_once(head, folds):
    x, y = classes(120, 5, 3)
    weight, seen = 1 + torch.arange(120.0), []

    def spy(predictions, y, sample_weight):
        seen.append(tuple(sample_weight.long().tolist()))
        return 0.0

    search = AlphaSearch([1.0], folds=folds, scoring=spy)
    head(5, 3, alpha=search).fit(x, y, weight, groups=[f"subject {at // 6}" for at in range(120)])
    assert len(seen) == 4
    assert sorted(row for fold in seen for row in fold) == list(range(1, 121))
    assert all(len({(row - 1) // 6 for row in fold}) * 6 == len(fold) for fold in seen)


def test_dealt_folds_share_out_each_class():
    y, counts = (torch.arange(100) < 5).long(), []
    search = AlphaSearch([1.0], folds=5, scoring=lambda _, y: counts.append(int(y.sum())) or 0)
    AoptIHSLinear(3, 2, alpha=search).fit(torch.randn(100, 3), y)
    assert counts == [1] * 5


@pytest.mark.parametrize("d", [8, 50])
def test_a_function_sees_the_left_out_predictions_in_order(d):
    (x, y), groups, seen = regression(40, d, 2, F64), torch.randint(15, (40,)), []

    def closeness(predictions, targets):
        seen.append(predictions)
        return -(predictions - targets).abs().mean(0)

    search = AlphaSearch(GRID, per_target=True, scoring=closeness)
    report = lstsq(x, y, alpha=search, fit_intercept=True, groups=groups).report
    expected = np.array([refits.left_out(x, y, it, True, torch.ones(40), groups) for it in GRID])
    assert_near(torch.stack(seen), expected, 1e-9)
    assert report.alpha_curve.chosen == tuple(GRID[np.abs(expected - array(y)).mean(1).argmin(0)])


def test_a_metric_keeps_its_direction_and_its_state():
    (x, y), metric = regression(100, 8, 2), MeanAbsoluteError()
    report = lstsq(x, y, alpha=AlphaSearch(GRID, scoring=metric)).report
    assert report.alpha == GRID[report.alpha_curve.scores.argmin()]
    assert metric.update_count == 0


def test_labels_are_scored_one_by_one_and_a_tie_goes_to_the_squared_error():
    x = torch.randn(200, 4).sign() + 0.01 * torch.randn(200, 4)
    search = AlphaSearch([1e-9, 1.0, 10.0, 1e9], per_target=True, scoring="accuracy")
    report = lstsq(x, x[:, :2].sign(), alpha=search).report
    assert report.alpha_curve.scores[:3].tolist() == [[1, 1]] * 3
    assert report.alpha.tolist() == [1e-9] * 2


@pytest.mark.parametrize("options", [{}, {"folds": 3}, {"scoring": "correlation"}], ids=str)
def test_blocks_of_rows_and_targets_change_no_score(force, options):
    x, y = regression(90, 7, 23, F64)
    search, groups = AlphaSearch(GRID, per_target=True, **options), torch.arange(90) // 2
    whole = lstsq(x, y, alpha=search, fit_intercept=True, groups=groups).report
    force(block_values=200, batch_values=300)
    parts = lstsq(x, y, alpha=search, fit_intercept=True, groups=groups).report
    assert_near(parts.alpha_curve.scores, whole.alpha_curve.scores, 1e-12)


@pytest.mark.parametrize("scoring", [None, "accuracy"])
def test_a_logistic_heads_splits_match_refits(scoring):
    (x, y), splits = classes(200, 10, 3, F64), some_splits("in time", 200)
    search = AlphaSearch([0.1, 10.0], folds=splits, scoring=scoring)
    curve = AoptIHSLogistic(10, 3, dtype=F64, alpha=search).fit(x, y).report.alpha_curve

    def score(alpha, train, test):
        model = LogisticRegression(C=1 / alpha, solver="newton-cholesky", tol=1e-10)
        model.fit(x[train], y[train])
        loss = log_loss(y[test], model.predict_proba(x[test]))
        return model.score(x[test], y[test].numpy()) if scoring else loss

    expected = [np.mean([score(alpha, *it) for it in splits]) for alpha in (0.1, 10.0)]
    assert_near(curve.scores, expected, 1e-4)


def test_each_problem_of_a_batch_has_its_own_groups():
    x, y, groups = torch.randn(2, 30, 4), torch.randn(2, 30), torch.randint(5, (2, 30))
    both = lstsq(x, y, alpha="auto", groups=groups)
    assert torch.equal(both.coef[1], lstsq(x[1], y[1], alpha="auto", groups=groups[1]).coef)


@pytest.mark.parametrize(
    ("search", "options", "message"),
    [
        ({}, {"groups": [0] * 20}, "every row in one group"),
        ({}, {"groups": [0, 1]}, "groups has shape"),
        ({}, {"groups": [float("nan")] * 20}, "groups holds a NaN"),
        ({"folds": 1}, {}, "folds must be a whole number"),
        ({"folds": []}, {}, "folds must be a number"),
        ({"folds": [([0.5], [1])]}, {}, "folds must be a number"),
        ({"folds": 3}, {"groups": [0, 1] * 10}, "there are 2 groups"),
        ({"folds": [([0], [20])]}, {}, "does not fit the 20 rows"),
        ({"folds": [([], [1])]}, {}, "no weighted row to fit"),
        ({"folds": [([1], [])]}, {}, "weighted row to score"),
        ({"folds": 2}, {"validation": (torch.eye(3), torch.eye(3))}, "Pass only one"),
        ({"scoring": "r3"}, {}, "scoring must be one of"),
        ({"scoring": "accuracy"}, {}, "needs class indices"),
        ({"scoring": lambda *_: [1, 2]}, {}, "scoring returned"),
        ({"scoring": lambda *_: float("nan")}, {}, "scoring returned"),
        ({"scoring": lambda *_: 1, "per_target": True}, {}, "a score for each target"),
    ],
)
def test_bad_input_is_refused(search, options, message):
    with pytest.raises(ValueError, match=message):
        AoptIHSLinear(3, 3, alpha=AlphaSearch(**search)).fit(*regression(20, 3), **options)


def test_a_stream_refuses_what_needs_rows_and_unused_groups_warn():
    rows, groups = regression(20, 3), torch.arange(20)
    needs = [({"folds": 2}, {}), ({"scoring": "correlation"}, {}), ({}, {"groups": groups})]
    for search, options in needs:
        with pytest.raises(ValueError, match="A stream keeps no rows"):
            AoptIHSLinear(3, 3, alpha=AlphaSearch(**search)).fit([rows], **options)
    with pytest.warns(UserWarning, match="groups had no effect"):
        lstsq(*rows, alpha=1.0, groups=groups)
