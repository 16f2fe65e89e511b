"""Held-out rows, thresholds and directions."""

import pytest
import torch
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, LeaveOneOut, cross_val_predict
from torch import nn

from tests import simulations
from tests.probing.helpers import Lambda, blobs, probe_of
from tests.reference import assert_near
from torch_aihs import AlphaSearch, FeatureSet


def test_held_out_amounts_are_those_of_fits_without_each_row():
    x = torch.randn(40, 5, dtype=torch.float64)
    y = x[:, 0] + torch.randn(40)
    y[[3, 20]] = torch.nan
    probe = probe_of(alpha="auto").fit(FeatureSet(x, y))
    rows, outputs, _ = probe.held_out
    assert rows.tolist() == [row for row in range(40) if row not in (3, 20)]
    ridge = Ridge(probe.head.report.alpha)
    assert_near(outputs, cross_val_predict(ridge, x[rows], y[rows], cv=LeaveOneOut()), 1e-8)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("alpha", ["auto", 1.0])
def test_the_least_likely_held_out_labels_are_the_wrong_ones(loss, alpha):
    x, y = blobs(240, d=300, gap=12.0)
    y[[17, 101]] = (y[[17, 101]] + 1) % 3
    held_out = probe_of(alpha=alpha, loss=loss).fit(FeatureSet(x, y)[10:]).held_out
    assert len(held_out.rows) == 230
    assert_near(held_out.outputs.sum(1), torch.ones(230), 1e-5)
    chances = held_out.outputs.gather(1, held_out.y[:, None])[:, 0]
    assert sorted(held_out.rows[chances.argsort()[:2]].tolist()) == [7, 91]


@pytest.mark.parametrize("are_named", [True, False])
@pytest.mark.filterwarnings("ignore:The groups parameter is ignored", "ignore:The best alpha")
def test_folds_that_part_copies_choose_alpha_but_give_no_score(are_named):
    rows = torch.arange(240) % 40
    x, y = torch.randn(40, 60)[rows], torch.randperm(40)[rows] % 2
    search = AlphaSearch([1.0, 10.0], folds=KFold(4, shuffle=True, random_state=0))
    probe = probe_of(alpha=search).fit(FeatureSet(x, y, groups=rows if are_named else None))
    assert probe.scores[""]["score"] < 0.85  # of random labels


def test_with_a_validation_set_its_rows_are_the_held_out_ones():
    train, validation = FeatureSet(*blobs(200)).split(0.25)
    probe = probe_of().fit(train, validation)
    assert probe.held_out.rows.tolist() == list(range(50))
    assert_near(probe.held_out.outputs, probe.predict_proba(validation), 1e-5)


def test_a_threshold_holds_its_rate_on_wide_features():
    assert 0.008 < simulations.false_positives(range(12), n=300, d=400) < 0.03


def test_a_threshold_from_given_negatives_is_their_order_statistic():
    features = FeatureSet(*blobs(600, classes=2))
    train, test = features.split(0.5)
    probe, negatives = probe_of().fit(train), test[test.labels["y"] == 0]
    chances = probe.predict_proba(negatives)[:, 1].sort().values
    assert (
        probe.threshold(0.02, negatives)
        == probe.threshold(0.02, negatives.features[""])
        == chances[-3]
    )
    refusals = {
        "at least 999 negatives": lambda: probe.threshold(0.001),
        "between 0 and 1": lambda: probe.threshold(5),
        "several classes": lambda: probe.threshold(0.1, test),
        "was fitted": lambda: probe.threshold(0.1, train[train.labels["y"] == 0]),
        "two classes": lambda: probe_of().fit([blobs()]).threshold(0.1),
    }
    for words, call in refusals.items():
        with pytest.raises(ValueError, match=words):
            call()


def test_padding_is_no_negative():
    embedding = nn.Embedding(30, 6)
    backbone = Lambda(lambda parts, ids, attention_mask: parts[0](ids), embedding)
    ids = torch.randint(1, 30, (40, 12))
    mask = torch.arange(12) < torch.arange(40)[:, None] % 4 + 2
    batch = {"ids": ids * mask, "attention_mask": mask.long()}
    probe = probe_of(backbone, pool="tokens").fit([batch | {"labels": ids % 2}])
    chances = probe.predict_proba(batch)[mask][:, 1].sort().values
    assert_near(probe.threshold(0.2, batch), chances[-28], 1e-6)  # of 140


def test_each_label_has_its_own_threshold():
    x = torch.randn(4600, 3)
    y = (x[:, :2] + torch.randn(4600, 2) > torch.tensor([0, 1.0])).long()
    probe = probe_of(alpha="auto").fit(FeatureSet(x[:1600], y[:1600]))
    alarms = (probe.predict_proba(x[1600:]) > probe.threshold(0.1)) & (y[1600:] == 0)
    assert_near(alarms.sum(0) / (y[1600:] == 0).sum(0), [0.1, 0.1], 0.4)


def test_a_loaded_probe_has_no_held_out_rows_and_says_so():
    probe, loaded = probe_of().fit([blobs(classes=2)]), probe_of()
    loaded.load_state_dict(probe.state_dict())
    with pytest.raises(ValueError, match="negatives="):
        loaded.threshold(0.1)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("standardize", [False, True])
def test_the_direction_is_in_the_features_own_space(loss, standardize):
    x = torch.randn(4000, 3) * torch.tensor([1, 10, 3])
    truth = torch.tensor([0.96, -0.28, 0])
    probe = probe_of(alpha=1e-3, loss=loss, standardize=standardize)
    direction = probe.fit([(x, (x @ truth + torch.randn(4000) > 0).long())]).direction()
    assert_near(direction, truth, 0.06)
    assert_near(direction.norm(), 1, 1e-6)
