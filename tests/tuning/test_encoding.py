"""Many targets and bands, against plain float64 refits."""

import numpy as np
import pytest
import torch
from sklearn import metrics
from torch import nn

from tests.pretend import pretending
from tests.reference import ACCURACY, F32, F64, assert_near, error
from torch_aihs import (
    AlphaSearch,
    AoptIHSLinear,
    AoptIHSLogistic,
    FeatureSet,
    LinearProbe,
    lstsq,
    sweep,
)

GRID = np.logspace(-2, 6, 9)
SHAPES = {"wide": (48, 70), "tall": (200, 12)}
WIDTHS = {"wide": [30, 25, 15], "tall": [5, 4, 3]}
pytestmark = pytest.mark.filterwarnings("ignore:The best alpha")


def study(shape, k, dtype=F64):
    """Each target follows one band. The bands differ in their units, and the rows have a mean."""
    n, d = SHAPES[shape]
    x = torch.randn(n, 4, dtype=F64) @ torch.randn(4, d, dtype=F64) / 4 + torch.randn(n, d)
    band = torch.arange(3).repeat_interleave(torch.tensor(WIDTHS[shape]))
    y = x @ (torch.randn(d, k, dtype=F64) * (band[:, None] == torch.arange(k) % 3))
    y += torch.randn(n, k) * torch.logspace(-1, 1, k)
    run = np.arange(n) * 4 // n
    folds = [(np.flatnonzero(run != at), np.flatnonzero(run == at)) for at in range(4)]
    return ((x + 2) * 3.0**band).to(dtype), (y + 5).to(dtype), folds


def ridge(x, y, penalties, weight=None, intercept=True):
    """`penalties` is a number, or one for each column."""
    x, y = x.double(), y.double()
    weight = torch.ones(len(x), dtype=F64) if weight is None else weight.double()
    x_mean, y_mean = (intercept * weight @ own / weight.sum() for own in (x, y))
    weighted = (x - x_mean).T * weight
    matrix = weighted @ (x - x_mean) + (penalties * torch.ones(x.shape[1], dtype=F64)).diag()
    coef = torch.linalg.solve(matrix, weighted @ (y - y_mean))
    return coef, y_mean - x_mean @ coef


def fold_errors(x, y, folds, penalties, weight=None, intercept=True):
    weight = torch.ones(len(x), dtype=F64) if weight is None else weight.double()
    errors = []
    for train, test in folds:
        coef, bias = ridge(x[train], y[train], penalties, weight[train], intercept)
        squares = (x[test].double() @ coef + bias - y[test]).square()
        errors.append(weight[test] @ squares / weight[test].sum())
    return torch.stack(errors).mean(0)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("rows", ["plain", "weighted", "no intercept", "gaps"])
def test_batches_of_targets_have_the_scores_and_weights_of_refits(shape, dtype, rows, force):
    force(block_values=3000)
    x, y, folds = study(shape, 300, dtype)
    weight = torch.rand(len(x)).where(torch.arange(len(x)) != 3, 0) if rows == "weighted" else None
    if rows == "gaps":  # the rows beside a run are neither fitted nor scored
        folds = [(train[2:-2], test) for train, test in folds]
    intercept = rows != "no intercept"
    search = AlphaSearch(GRID, per_target=True, folds=folds)
    found = lstsq(x, y, alpha=search, fit_intercept=intercept, sample_weight=weight)
    report = found.report
    assert report.plan.solver == "spectral"
    assert report.plan.block_targets < 300

    expected = torch.stack([fold_errors(x, y, folds, it, weight, intercept) for it in GRID])
    assert_near(
        report.alpha_curve.scores / expected, torch.ones(9, 300), 1e-3 if dtype == F32 else 1e-7
    )
    assert torch.equal(report.alpha, torch.tensor(GRID)[report.alpha_curve.scores.argmin(0)])
    for alpha in report.alpha.unique():
        some = report.alpha == alpha
        coef, bias = ridge(x, y[:, some], alpha, weight, intercept)
        assert_near(found.predict(x)[:, some], x.double() @ coef + bias, 30 * ACCURACY[dtype])


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("largest", [1, 1e3, 1e7])
def test_the_reported_error_is_true_and_a_hard_target_takes_steps(dtype, largest):
    x, y, _ = study("wide", 260, dtype)
    x[:, 0] *= largest
    alphas = torch.logspace(-1, 3, 260, dtype=F64)
    found = lstsq(x, y, alpha=alphas, fit_intercept=True)
    assert found.report.plan.solver == "spectral"
    assert found.report.converged
    assert any("took steps" in note for note in found.report.notes) or largest < 1e7
    for at in range(0, 260, 37):
        true = error(found.coef[:, [at]], x, y[:, [at]], float(alphas[at]), True)
        assert true < ACCURACY[dtype]
        assert true < 10 * found.report.error[at] + 1e-13 * largest


@pytest.mark.parametrize("how", ["rows", "groups", "validation", "auto"])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_search_gives_in_batches_what_it_gives_whole(how, shape, force):
    x, y, _ = study(shape, 300)
    alpha = (
        "auto" if how == "auto" else AlphaSearch(scoring="correlation" if how == "rows" else None)
    )
    options = {
        "groups": {"groups": torch.arange(len(x)) // 6},
        "validation": {"validation": (x[:20] + 1, y[:20])},
    }.get(how, {})
    force(solver="iterative")
    whole = lstsq(x, y, alpha=alpha, fit_intercept=True, **options)
    force(solver="spectral", block_values=3000)
    batched = lstsq(x, y, alpha=alpha, fit_intercept=True, **options)
    assert_near(batched.report.alpha_curve.scores, whole.report.alpha_curve.scores, 1e-8)
    assert_near(batched.predict(x), whole.predict(x), 1e-8)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize(("k", "per_target"), [(1, False), (9, False), (9, True), (90, True)])
def test_banded_weights_and_scores_are_those_of_the_reported_penalties(
    shape, dtype, k, per_target, force
):
    force(block_values=1000)
    x, y, folds = study(shape, k, dtype)
    search = AlphaSearch(GRID, per_target, folds, bands=WIDTHS[shape], draws=8)
    found = lstsq(x, y, alpha=search, fit_intercept=True)
    report = found.report
    assert report.alpha.shape == (3, k if per_target else 1)
    scores = report.alpha_curve.scores
    for at in range(0, k, 4):
        penalties = report.alpha[:, at * per_target].repeat_interleave(torch.tensor(WIDTHS[shape]))
        coef, bias = ridge(x, y[:, at], penalties)
        assert_near(
            found.predict(x)[:, at], x.double() @ coef + bias, 1e-4 if dtype == F32 else 1e-7
        )
        chosen = list(GRID).index(report.alpha_curve.chosen[at * per_target])
        assert_near(scores[chosen, at], fold_errors(x, y[:, at], folds, penalties), 1e-3)

    parts = found.predict(x, by_band=True)
    assert parts.shape == (3, len(x), k)
    assert_near(parts.sum(0) + found.intercept, found.predict(x), 1e-5)
    assert_near(parts[0], x[:, : WIDTHS[shape][0]] @ found.coef[: WIDTHS[shape][0]], 1e-5)


def test_bands_find_the_band_of_each_target_whatever_its_units():
    x, y, _ = study("tall", 12)
    y = y[:, :6]
    scale = torch.tensor([1e-3, 1, 1e3]).repeat_interleave(torch.tensor(WIDTHS["tall"]))
    x, y = x[:40] * scale, y[:40]
    banded = lstsq(
        x, y, alpha=AlphaSearch(per_target=True, bands=WIDTHS["tall"]), fit_intercept=True
    )
    assert banded.predict(x, by_band=True).std(1).argmax(0).tolist() == [0, 1, 2] * 2
    plain = lstsq(x / x.std(0), y, alpha=AlphaSearch(per_target=True), fit_intercept=True)
    ours, theirs = (it.report.alpha_curve.scores.nan_to_num(1e9).amin(0) for it in (banded, plain))
    assert ours.sum() < 0.95 * theirs.sum()


def test_a_gpu_and_a_file_give_what_memory_does(tmp_path):
    x, y, folds = study("wide", 300, F32)
    np.save(tmp_path / "y.npy", y)
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
    search = AlphaSearch(GRID, True, folds, bands=WIDTHS["wide"], draws=3)
    expected = lstsq(x.double(), y, alpha=search).predict(x)
    with pretending("cuda"):
        found = lstsq(x.to("cuda"), mapped, alpha=search).predict(x).cpu()
    assert ((found - expected).norm(dim=0) < 1e-3 * expected.norm(dim=0)).float().mean() > 0.97


def test_a_probes_layers_can_be_its_bands():
    x, y, folds = study("tall", 3, F32)
    features = FeatureSet(dict(zip("abc", x.split(WIDTHS["tall"], 1), strict=True)), y)
    probe = LinearProbe(nn.Identity(), AlphaSearch(GRID, True, folds, bands="layers"))
    probe.fit(features.side_by_side())
    expected = lstsq(
        x, y, alpha=AlphaSearch(GRID, True, folds, bands=WIDTHS["tall"]), fit_intercept=True
    )
    loaded = LinearProbe(nn.Identity())
    loaded.load_state_dict(probe.state_dict())
    assert_near(loaded.predict(x), expected.predict(x), 1e-5)
    assert_near(loaded.head.report.alpha, expected.report.alpha, 1e-9)
    assert "3 bands" in repr(loaded.head.report)
    with pytest.raises(ValueError, match="side_by_side"):
        probe.fit(features)


def test_a_banded_classifier_is_calibrated_by_refits_with_its_own_penalties():
    labels = torch.arange(120) % 2
    x = torch.cat([torch.randn(120, 2) + 3 * labels[:, None], 100 * torch.randn(120, 200)], 1)
    probe = LinearProbe(nn.Identity(), AlphaSearch(bands=[2, 200])).fit([(x, labels)])
    assert probe.scores[""]["score"] > 0.9


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x, y: lstsq(x, y, alpha=AlphaSearch(bands=[5, 5])), "sum to 10, but x has 12"),
        (lambda x, y: AlphaSearch(bands=[12, 0]), "number of columns"),
        (lambda x, y: AlphaSearch(bands=[6.0, 6]), "number of columns"),
        (lambda x, y: AlphaSearch(draws=5), "Pass bands"),
        (lambda x, y: lstsq(x, y, alpha=AlphaSearch(bands="layers")), "for a LinearProbe"),
        (lambda x, y: lstsq(x, y).predict(x, by_band=True), "had no bands"),
        (lambda x, y: lstsq(x.requires_grad_(), y, alpha=AlphaSearch(bands=[6, 6])), "no gradient"),
        (lambda x, y: AoptIHSLogistic(12, 2, alpha=AlphaSearch(bands=[6, 6])), "least squares"),
        (lambda x, y: AoptIHSLinear(12, 2, alpha=AlphaSearch(bands=[6, 6])).fit([(x, y)]), "dense"),
        (
            lambda x, y: lstsq(x, y, alpha=AlphaSearch(folds=[(range(150), range(140, 200))])),
            "scores 10 rows that it also fits",
        ),
        (lambda x, y: AlphaSearch(scoring=metrics.get_scorer("r2")), "the metric itself"),
    ],
)
def test_what_cannot_be_searched_is_refused(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call(*study("tall", 2)[:2])


@pytest.mark.parametrize(
    "metric", [metrics.r2_score, metrics.mean_squared_error, metrics.mean_absolute_error]
)
def test_scikit_learns_metrics_are_read_in_their_own_order_and_direction(metric):
    x, y, folds = study("wide", 4)
    search = AlphaSearch(GRID, True, folds, scoring=metric)
    report = lstsq(x, y, alpha=search, fit_intercept=True).report
    expected = np.zeros((9, 4))
    for at, alpha in enumerate(GRID):
        for train, test in folds:
            coef, bias = ridge(x[train], y[train], alpha)
            pair = y[test].numpy(), (x[test] @ coef + bias).numpy()
            expected[at] += metric(*pair, multioutput="raw_values") / 4
    assert_near(report.alpha_curve.scores, expected, 1e-8)
    best = expected.argmax(0) if metric is metrics.r2_score else expected.argmin(0)
    assert report.alpha.tolist() == GRID[best].tolist()


def test_an_alpha_for_each_target_is_a_vector_even_if_all_agree():
    x, y, _ = study("tall", 3)
    assert lstsq(x, y, alpha=AlphaSearch([1.0], per_target=True)).report.alpha.tolist() == [1] * 3


@pytest.mark.parametrize("k", [4, 300])
@pytest.mark.parametrize("alpha", [1.0, AlphaSearch(GRID, per_target=True)])
def test_a_blank_or_constant_target_changes_no_other(k, alpha):
    x, y, _ = study("wide", k)
    expected = lstsq(x, y[:, 2:], alpha=alpha, fit_intercept=True).predict(x)
    y[:, 0], y[:, 1] = torch.nan, -100
    found = lstsq(x, y, alpha=alpha, fit_intercept=True).predict(x)
    assert found[:, 0].isnan().all()
    assert_near(found[:, 1], y[:, 1], 1e-12)
    assert_near(found[:, 2:], expected, 1e-8)
    y[0, 0] = 1
    with pytest.raises(ValueError, match="non-finite"):
        lstsq(x, y, alpha=alpha)


def test_each_targets_correlation_leaves_out_blank_and_constant_ones():
    x, y, _ = study("tall", 5)
    y[:, 0], y[:, 1], y[7, 2] = torch.nan, -100, torch.nan
    features = FeatureSet(x, y)
    train, test = features[:150], features[150:]
    probe = LinearProbe(nn.Identity()).fit(train)
    assert probe.head.report.n_rows == 149
    predicted = probe.predict(x[150:])
    expected = [np.corrcoef(predicted[:, at], y[150:, at])[0, 1] for at in (2, 3, 4)]
    result = sweep(train, test, metric="correlation")
    for each in (probe.evaluate(test, "correlation", per_target=True), result.per_target()):
        assert each[:2].isnan().all()
        assert_near(each[2:], expected, 1e-9)
    (row,) = result.rows
    assert_near(probe.evaluate(test)["correlation"], np.mean(expected), 1e-9)
    assert (row["chance"], row["n_test"]) == (0, 50)
    assert row["low"] < np.mean(expected) < row["high"]


def test_a_blank_label_leaves_the_others_labels():
    x = torch.randn(100, 3)
    y = (x > 0).float().index_fill(1, torch.tensor([1]), torch.nan)
    features = FeatureSet(x, y)
    scores = LinearProbe(nn.Identity()).fit(features).evaluate(features, per_target=True)
    assert scores["average_precision"].isnan().tolist() == [False, True, False]
