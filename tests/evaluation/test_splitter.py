"""Whoever holds rows out, or counts them, knows the same groups."""

import numpy as np
import pytest
import torch
from scipy.sparse import coo_array, csgraph
from sklearn.linear_model import LogisticRegression, Ridge

from tests.evaluation.test_dependent_rows import pairs, series
from tests.probing.helpers import blobs, probe_of
from tests.reference import F64, assert_near, regression
from torch_aihs import AlphaSearch, FeatureSet, sweep
from torch_aihs.distributed.ranks import ALONE
from torch_aihs.evaluation.groups import first_rows
from torch_aihs.evaluation.quotas import Quota
from torch_aihs.evaluation.splitter import Splitter
from torch_aihs.fitting.options import Loss, Options
from torch_aihs.fitting.path import fit
from torch_aihs.inputs.data import Data
from torch_aihs.solvers import AoptIHS
from torch_aihs.tuning.search import Automatic


def only_row(*sets, **options):
    (row,) = sweep(*sets, progress=False, **options).rows
    return row


def test_linked_groupings_are_the_components_of_their_graph():
    for _ in range(20):
        left, right = torch.randint(40, (2, 50))
        graph = coo_array((np.ones(50), (left, right + 40)), (80, 80))
        component = csgraph.connected_components(graph, directed=False)[1][left]
        assert first_rows(left, right).tolist() == [list(component).index(it) for it in component]


@pytest.mark.parametrize("repeats", ["one", "each row", "each batch", "the whole"])
def test_a_series_with_repeats_keeps_both_its_blocks_and_its_copies_whole(repeats):
    steps = torch.arange(600)
    order = {
        "one": torch.cat([steps, steps[:1]]),
        "each row": steps.repeat_interleave(2),
        "each batch": steps.view(-1, 50).repeat(1, 2).flatten(),
        "the whole": steps.repeat(2),
    }[repeats]
    data = Data(series(600, 100)[order], series(600, 1)[order], None, 1)
    grouping = Splitter(data, ALONE).grouping
    n_blocks = len(grouping.ids.unique())
    assert n_blocks >= 4
    assert torch.equal(grouping.ids, n_blocks * order // 600)
    assert len(grouping.notes) == 2


def test_adjacent_copies_are_not_taken_for_a_series():
    order = torch.arange(200).repeat_interleave(3)
    x, y = regression(200, 50)
    assert torch.equal(Splitter(Data(x[order], y[order], None, 3), ALONE).grouping.ids, 3 * order)


def test_any_quota_is_met_by_disjoint_folds_of_whole_groups():
    generator = np.random.default_rng(0)
    for _ in range(50):
        n = int(generator.integers(60, 400))
        groups, weight = torch.randint(n // 3, (n,)), torch.rand(n, dtype=F64).round(decimals=1)
        data = Data(torch.randn(n, 2), torch.randint(3, (n,)), weight, 3, groups)
        quota = Quota(int(generator.integers(2, 8)), generator.uniform(0, n), 3)
        folds = Splitter(data, ALONE).hold_out(quota)
        rows = torch.cat([split.test for split in folds.splits])
        assert len(rows.unique()) == len(rows) == round(folds.share * int((weight > 0).sum()))
        assert len(folds.splits) >= min(quota.rows / n, 1) * quota.folds
        for split in folds.splits:
            is_fitted = split.training(data).weight > 0
            assert not torch.isin(groups[is_fitted], groups[split.test]).any()


@pytest.mark.parametrize(
    ("loss", "alpha", "search", "tolerance"),
    [
        (Loss.SQUARED, [3.0] * 3, "spectrum", 1e-9),
        (Loss.SQUARED, AlphaSearch([3.0], folds=3), "spectrum", 1e-9),
        (Loss.SQUARED, Automatic(), "spectrum", 1e-9),
        (Loss.SQUARED, Automatic(), "projected", 0.05),
        (Loss.SOFTMAX, [3.0] * 3, "spectrum", 1e-4),
        (Loss.SOFTMAX, Automatic(), "spectrum", 1e-3),
    ],
)
def test_each_prediction_is_that_of_a_fit_without_its_fold(force, loss, alpha, search, tolerance):
    force(search=search)
    x, y = regression(90, 6, 3, F64)
    y = y if loss is Loss.SQUARED else y.argmax(1)
    copies = torch.randperm(180) % 90
    x, y, weight = x[copies], y[copies], torch.rand(180, dtype=F64) + 0.5
    options = Options(loss, alpha, AoptIHS(), True, F64, None, keeps_held_out=True)
    solution, held_out, _ = fit(Data(x, y, weight, 3), options)
    found = held_out.without_refit(180, 180) or held_out.by_refits(180)
    assert found.rows.tolist() == list(range(180))
    assert torch.equal(found.y, y)
    assert torch.equal(found.weight, weight)
    assert torch.equal(first_rows(found.groups), first_rows(copies))
    assert torch.equal(found.folds, found.folds[first_rows(copies)])

    penalty = solution.report.alpha
    for fold in found.folds.unique()[:3]:
        is_out = found.folds == fold
        rows = x[~is_out], y[~is_out], weight[~is_out].numpy()
        if loss is Loss.SQUARED:
            assert_near(
                found.outputs[is_out], Ridge(penalty).fit(*rows).predict(x[is_out]), tolerance
            )
        else:
            model = LogisticRegression(C=1 / penalty, solver="newton-cholesky", tol=1e-10).fit(
                *rows
            )
            assert_near(found.outputs[is_out].softmax(1), model.predict_proba(x[is_out]), tolerance)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_sweep_keeps_copies_together_even_if_only_one_layer_shows_them(loss):
    x, labels = torch.randn(200, 256).repeat(2, 1), torch.randint(2, (200,)).repeat(2)
    layers = {"nearly": x + torch.randn(400, 256) / 1000, "exactly": x}
    for row in sweep(FeatureSet(layers, labels), loss=loss, progress=False).rows:
        assert row["score"] < 0.78  # four standard errors above chance
        assert row["high"] - row["low"] > 0.23  # that of 50 examples, and not of 100


def test_a_sweep_of_unrelated_series_has_no_small_p_value():
    features = FeatureSet(series(800, 200), series(800, 1)[:, 0])
    assert only_row(features, permutations=199)["p_value"] > 0.05


def test_copies_in_a_test_set_narrow_no_interval_and_can_be_compared_with_near_ones():
    x, y = blobs(400, gap=2)
    train, test = FeatureSet(x[:200], y[:200]), FeatureSet(x[200:], y[200:])
    copies = FeatureSet(x[200:].repeat(4, 1), y[200:].repeat(4))
    once, repeated = only_row(train, test), sweep(train, copies, progress=False)
    assert repeated.rows[0]["low"] == pytest.approx(once["low"])
    near = FeatureSet(x[200:].repeat(4, 1) + torch.randn(800, 8) / 1e4, y[200:].repeat(4))
    assert abs(repeated.difference(sweep(train, near, progress=False))["difference"]) < 0.02


@pytest.mark.parametrize("are_named", [False, True])
def test_contrasting_pairs_can_be_significant(are_named):
    x, labels = pairs(600)
    groups = torch.arange(600) // 2 if are_named else None
    features = FeatureSet(x + 0.3 * labels[:, None], labels, groups=groups)
    assert only_row(features, permutations=99)["p_value"] == pytest.approx(0.01)


@pytest.mark.parametrize("alpha", ["auto", 1.0])
@pytest.mark.parametrize("on_validation", [False, True])
def test_a_probes_interval_counts_each_copy_once(alpha, on_validation):
    x, labels = torch.randn(300, 64), torch.randint(2, (300,))
    sets = [FeatureSet(x[at::2].repeat(4, 1), labels[at::2].repeat(4)) for at in range(2)]
    (score,) = probe_of(alpha=alpha).fit(*sets[: 1 + on_validation]).scores.values()
    assert score["high"] - score["low"] > 0.14  # Wilson's is 0.16 for 150, and 0.08 for 600


def test_a_single_held_out_group_gives_no_narrow_interval():
    x, y = regression(200, 4, 1)
    validation = FeatureSet(x[100:], y[100:], groups=[0] * 100)
    (score,) = probe_of().fit(FeatureSet(x[:100], y[:100]), validation).scores.values()
    assert score["low"] < -1


def test_comparing_layers_scores_more_rows_and_changes_no_probability():
    x, y = blobs(5000, 769, 4, gap=2)
    both = FeatureSet({"a": x, "b": x.flip(1)}, y)
    alone, beside = (probe_of(alpha="auto").fit(it) for it in (both["a"], both))
    assert torch.equal(alone.to_linear()(x), beside["a"].to_linear()(x))
    assert beside.scores["a"]["n_rows"] >= 4096 > alone.scores["a"]["n_rows"]
