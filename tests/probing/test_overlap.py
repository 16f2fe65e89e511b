"""No score rests on rows, examples or groups that were fitted."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from tests.probing.helpers import blobs, convnet, images, probe_of
from torch_aihs import AoptIHSLinear, FeatureExtractor, FeatureSet, sweep

PATIENTS = torch.arange(120) % 12
NAMES = [f"patient {it}" for it in PATIENTS.tolist()]
DATES = np.datetime64("2020-01-01") + PATIENTS.numpy()
WAYS = {
    "evaluate": lambda train, test, **check: probe_of().fit(train).evaluate(test, **check),
    "plot": lambda train, test, **check: probe_of(**check).fit(train).best().plot(test),
    "validation": lambda train, test, **check: probe_of(**check).fit(train, test),
    "sweep": lambda train, test, **check: sweep(train, test, progress=False, **check),
}


def loader(x, y, groups):
    return [{"input": x, "labels": y, "groups": groups}]


def extracted(batches, folder=None):
    return FeatureExtractor(nn.Identity(), progress=False).extract(batches, folder)


def reopened(features, folder):
    features.save(folder)
    return FeatureSet.open(folder)


def apart(make, first, second=None):
    x, y = blobs(120)
    second = first if second is None else second
    return make(x[:60], y[:60], first[:60]), make(x[60:], y[60:], second[60:])


def plain(x, y, groups):
    return FeatureSet(x, y, groups=groups)


def slices(groups, cut=60):
    whole = plain(*blobs(120), groups)
    return whole[:cut], whole[60:]


LEAKS = {
    "rows": (lambda _: slices(None, cut=61), "row 60 "),
    "numbered groups of one set": (lambda _: slices(PATIENTS), "group '0'"),
    "named groups of one set": (lambda _: slices(NAMES), "'patient 0'"),
    "names of two sets": (lambda _: apart(plain, NAMES, pd.Categorical(NAMES)), "'patient 0'"),
    "ids of two sets": (lambda _: apart(plain, PATIENTS + 700, PATIENTS + 700.0), "'700'"),
    "dates": (lambda _: apart(plain, DATES, pd.Series(DATES)), "'2020-01-01'"),
    "two extractions": (lambda _: map(extracted, apart(loader, NAMES)), "'patient 0'"),
    "two folders": (
        lambda folder: map(reopened, apart(plain, NAMES), [folder / "a", folder / "b"]),
        "'patient 0'",
    ),
    "slices saved apart": (
        lambda folder: map(reopened, slices(PATIENTS), [folder / "a", folder / "b"]),
        "group '0'",
    ),
    "one folder opened twice": (
        lambda folder: (extracted([blobs(120)], folder)[:70], FeatureSet.open(folder)[60:]),
        "row 60,",
    ),
}


@pytest.mark.parametrize(
    ("leak", "way"), [*((it, "sweep") for it in LEAKS), *(("names of two sets", it) for it in WAYS)]
)
def test_an_overlap_is_refused_by_name_unless_it_is_allowed(leak, way, tmp_path):
    make, named = LEAKS[leak]
    train, test = make(tmp_path)
    with pytest.raises(ValueError, match=f"{named}.*check=False"):
        WAYS[way](train, test)
    WAYS[way](train, test, check=False)


def test_loaders_with_named_groups_may_not_overlap_but_the_training_loader_may_be_scored():
    train, test = apart(loader, NAMES)
    probe = probe_of(standardize=True).fit(train)
    with pytest.raises(ValueError, match="'patient 0'"):
        probe.evaluate(test)
    (batch,) = train
    backwards = loader(batch["input"].flip(0), batch["labels"].flip(0), batch["groups"][::-1])
    assert probe.evaluate(backwards)["accuracy"] == probe.evaluate(train)["accuracy"]


def test_the_views_of_an_example_may_not_be_parted():
    x, y = images(40)
    views = list((x[:, None] + torch.randn(40, 2, 1, 8, 8)).unbind(1))
    features = FeatureExtractor(convnet(), progress=False).extract([(views, y)])
    with pytest.raises(ValueError, match="views of each example"):
        sweep(features[::2], features[1::2], progress=False)


@pytest.mark.parametrize("way", WAYS)
def test_ordinary_sets_go_through(way):
    x, y = blobs(120)
    named = plain(x, y, NAMES)
    first, second = (part.with_labels("y", groups=PATIENTS[:60]) for part in slices(None))
    is_first = torch.arange(120) < 60
    for train, test in (
        apart(plain, PATIENTS),
        apart(plain, PATIENTS + 1),
        (first, second),
        (named, named[::-1]),
        (named, plain(x, y, NAMES)),
        (named[PATIENTS < 6], named[PATIENTS >= 6]),
    ):
        WAYS[way](train, test)
    unweighted = FeatureSet(x, y, sample_weight=is_first.float())
    WAYS[way](unweighted, FeatureSet(x, y)[60:])


@pytest.mark.parametrize("way", WAYS)
def test_classes_that_sorting_kept_out_of_the_fit_are_refused(way):
    y = torch.arange(200) // 20
    features = FeatureSet(torch.randn(200, 4), [f"intent {it}" for it in y.tolist()])
    with pytest.raises(ValueError, match=r"\['intent 8', 'intent 9'\].*Shuffle"):
        WAYS[way](features[:150], features[150:])
    is_test = (torch.arange(200) % 4 == 0) & (y < 9) | (torch.arange(200) == 199)
    WAYS[way](features[~is_test & (y < 9)], features[is_test])  # one rare class is ordinary


@pytest.mark.parametrize(
    "groups",
    [
        ["a", None, "b"],
        ["a", float("nan"), "b"],
        ["a", "", "b"],
        pd.Series(["a", None, "b"]),
        pd.Categorical(["a", None, "b"]),
        pd.array([1, None, 2], dtype="Int64"),
        pd.to_datetime(["2020-01-01", None, "2020-01-02"]),
        pd.to_datetime(["2020-01-01", None, "2020-01-02"], utc=True),
        torch.tensor([1, torch.nan, 2]),
    ],
    ids=map(str, range(9)),
)
def test_a_missing_group_is_refused(groups):
    x, y = blobs(3)
    for call in (
        lambda: plain(x, y, groups),
        lambda: probe_of().fit(loader(x, y, groups)),
        lambda: AoptIHSLinear(8, 3, alpha="auto").fit(x, y, groups=groups),
    ):
        with pytest.raises(ValueError, match="at row 1, where a group is missing"):
            call()
