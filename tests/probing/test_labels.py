import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from torch import nn
from torch.nn.functional import one_hot

from tests.probing.helpers import (
    Lambda,
    assert_same_fit,
    batches,
    blobs,
    one_warning,
    padded,
    probe_of,
)
from tests.reference import ACCURACY, F32, assert_near, error
from torch_aihs import AoptIHSLinear, FeatureSet, sweep

NAMES = ["cat", "dog", "emu"]


@pytest.mark.parametrize(
    "container",
    [list, tuple, np.array, pd.Series, pd.Categorical, lambda it: np.array(it, dtype="S")],
    ids=["list", "tuple", "array", "Series", "Categorical", "bytes"],
)
def test_names_are_classes_in_sorted_order(container):
    x, y = blobs()
    x, y = x.flip(0), y.flip(0)  # so that the names are not met in their order
    loader = [(x, container([NAMES[at] for at in y])) for x, y in batches(x, y)]
    probe, expected, loaded = probe_of().fit(loader), probe_of().fit([(x, y)]), probe_of()
    assert_same_fit(probe, expected)
    loaded.load_state_dict(probe.state_dict())
    assert probe.classes == loaded.classes == NAMES
    assert expected.classes == [0, 1, 2]
    assert loaded.evaluate(loader) == expected.evaluate([(x, y)])
    assert loaded.evaluate([(x[y == 2], ["emu"] * 200)]) == probe.evaluate([(x[y == 2], y[y == 2])])


def test_names_that_cannot_be_classes_are_refused():
    x, names = torch.randn(6, 2), NAMES * 2
    with pytest.raises(ValueError, match=r"\['fox'\].*probe.classes"):
        probe_of().fit([(x, names)]).evaluate([(x, ["fox"] * 6)])
    with pytest.raises(ValueError, match="names in some batches"):
        probe_of().fit([(x, names), (x, torch.arange(6))])
    with pytest.raises(ValueError, match="3 names, which are classes"):
        probe_of(task="regression").fit([(x, names)])


def tagger():
    return Lambda(lambda parts, ids, attention_mask=None: parts[0](ids), nn.Embedding(30, 6))


def test_each_token_is_a_row_unless_it_is_padding_or_ignored():
    backbone, loader, rows, labels = tagger(), [], [], []
    for lengths in ([9, 3, 6, 8], [2, 5, 4]):
        ids, mask, _ = padded(torch.tensor(lengths))
        y = (ids % 3).where(ids % 5 > 0, -100).where(mask > 0, 0)
        loader.append({"ids": ids, "attention_mask": mask, "labels": y})
        kept = (mask > 0) & (y >= 0)
        rows.append(backbone(ids)[kept])
        labels.append(y[kept])
    probe = probe_of(backbone, pool="tokens").fit(loader)
    assert error(probe.head.weight.T, torch.cat(rows), one_hot(torch.cat(labels)), 1, True) < 1e-4
    assert probe.predict(ids).shape == ids.shape
    assert probe.predict_proba(ids).shape == (*ids.shape, 3)
    right = probe.predict(ids)[kept] == y[kept]
    assert_near(probe.evaluate(loader[1:])["accuracy"], right.float().mean(), 1e-6)


@pytest.mark.parametrize("form", ["classes", "bytes", "one channel", "depth", "flow"])
def test_each_pixel_is_a_row(form):
    backbone, x = nn.Conv2d(2, 5, 3, padding=1), torch.randn(7, 2, 4, 6)
    classes = (x[:, 0] > 0).long()
    forms = {"classes": classes, "bytes": classes.byte(), "one channel": classes[:, None]}
    y = (forms | {"depth": x[:, 0], "flow": x})[form]
    probe = probe_of(backbone, pool="tokens").fit([(x, y)])
    targets = {"depth": x[:, 0, ..., None], "flow": x.movedim(1, -1)}.get(form, one_hot(classes))
    rows = backbone(x).movedim(1, -1).flatten(0, 2)
    assert error(probe.head.weight.T, rows, targets.flatten(0, 2), 1.0, True) < ACCURACY[F32]
    assert probe.predict(x).shape == (7, 4, 6, 2)[: 3 + (form == "flow")]


def test_labels_of_tokens_without_the_word_name_it():
    ids, mask, _ = padded()
    with pytest.raises(ValueError, match="pool='tokens'"):
        probe_of(tagger()).fit([((ids, mask), (ids % 3).where(mask > 0, -100))])
    for y in (ids % 3, ids % 2):
        with one_warning("pool='tokens'"):
            probe_of(tagger()).fit([((ids, mask), y)])
    with pytest.raises(ValueError, match="pool='tokens'"):
        probe_of(nn.Conv2d(1, 2, 1)).fit([(torch.ones(3, 1, 4, 4), torch.ones(3, 4, 4).long())])
    with pytest.raises(ValueError, match=r"tokens of shape \(8, 9\)"):
        probe_of(tagger(), pool="tokens").fit([(ids, ids[:, 0])])


def test_ignored_labels_are_left_out_aloud():
    x, y = blobs()
    kept = torch.arange(600) % 7 > 0
    with one_warning("-100"):
        probe = probe_of().fit(batches(x, y.where(kept, -100)))
    assert_same_fit(probe, probe_of().fit([(x[kept], y[kept])]))
    with one_warning("negative label"):
        probe = probe_of(pool="tokens").fit([(x[None], y.where(kept, -1)[None])])
    assert_same_fit(probe, probe_of().fit([(x[kept], y[kept])]))


X = torch.randn(900, 40, generator=torch.Generator().manual_seed(0))
RANK = X[:, 0].argsort().argsort()
DOUBTFUL = {
    "ages": (X[:, 1].argsort() * 7919 % 95 + 1, "task='regression'", {"task": "classification"}),
    "counts": ((X[:, 0] + 2).exp().long().clamp(max=60), "task='regression'", {"n_classes": 61}),
    "percentiles": (RANK // 9, "task='regression'", {"task": "classification"}),
    "years": (RANK % 5 + 1990, "task='regression'", {"task": "regression"}),
    "float classes": ((RANK % 3).float(), "task='classification'", {"task": "regression"}),
    "signs": (X[:, 0].sign(), "task='classification'", {"task": "regression"}),
    "soft": (X[:, :3].softmax(1), "soft labels", {"task": "regression"}),
    "paths": ([f"{at}.png" for at in range(900)], "unpack=", {"task": "classification"}),
}


@pytest.mark.parametrize("kind", DOUBTFUL)
def test_targets_that_could_be_meant_two_ways_warn_once(kind):
    y, words, saying_so = DOUBTFUL[kind]
    with one_warning(words):
        probe = probe_of().fit(batches(X, y))
    assert words in probe.summary()
    probe_of(**saying_so).fit(batches(X, y))
    if kind == "ages":
        assert len(probe.classes) == 96


def test_a_code_among_classes_is_refused():
    y = (RANK % 4).where(RANK > 9, 255)
    with pytest.raises(ValueError, match="The label 255"):
        probe_of().fit(batches(X, y))
    assert len(probe_of(n_classes=256).fit(batches(X, y)).classes) == 256


@pytest.mark.parametrize("code", [-999, -9999, 9999])
def test_a_code_among_amounts_is_refused_wherever_it_is_fitted_or_scored(code):
    clean = torch.stack([X[:, 0], 3000 * X[:, 1]], dim=1)  # the second may well hold that number
    coded = clean.clone()
    coded[5, 0] = code
    probe = probe_of().fit([(X, clean)])
    for call in (
        lambda **check: probe_of(**check).fit([(X, coded)]),
        lambda **check: probe_of(**check).fit([(X, clean)], [(-X, coded)]),
        lambda **check: probe.evaluate([(X, coded)], **check),
        lambda **check: sweep(FeatureSet(X, clean), FeatureSet(X, coded), progress=False, **check),
    ):
        with pytest.raises(ValueError, match=f"holds {code} in 1 of its rows.*check=False"):
            call()
        call(check=False)
    weight = (coded[:, 0] != code).float()
    assert probe_of().fit([(X, coded, weight)]).evaluate([(X, coded, weight)])["r2"] > 0.99


@pytest.mark.parametrize("mark", [None, float("nan"), -100])
@pytest.mark.parametrize("lowest", [0, -300])
def test_a_missing_amount_is_left_out(mark, lowest):
    if mark == -100 and lowest < -100:
        pytest.skip("it is then an amount like any other")
    amounts = (lowest + RANK // 2).tolist()
    gaps = FeatureSet(X, [mark if at % 7 == 0 else own for at, own in enumerate(amounts)])
    kept = FeatureSet(X, amounts)[torch.arange(900) % 7 > 0]
    probe, expected = (probe_of(task="regression").fit(rows) for rows in (gaps, kept))
    assert_same_fit(probe, expected)
    assert probe.evaluate(gaps) == expected.evaluate(kept)


@pytest.mark.parametrize("classes", [2, 10, 37, 100, 300])
def test_ordinary_classes_stay_silent(classes):
    for seed in range(3):
        torch.manual_seed(seed)
        y = torch.cat([torch.arange(classes), (classes * torch.rand(600) ** 2).long()])
        x = torch.randn(len(y), 16) + seed * torch.randn(classes, 16)[y]
        assert probe_of().fit([(x, y)]).classes == list(range(classes))


def test_ordinary_amounts_stay_silent():
    for y in (X[:, 0], 200 * X[:, :2], (RANK % 5 + 1).float(), (100 * X[:, 0]).round()):
        assert probe_of().fit([(X, y)]).classes is None


@pytest.mark.parametrize("form", ["gap", "n_classes", "one-hot", "weight 0", "only in validation"])
def test_a_class_with_no_examples_gets_no_probability(form):
    x, y = blobs()
    batch, options = {
        "gap": ((x, y + y // 2), {}),
        "n_classes": ((x, y), {"n_classes": 5}),
        "one-hot": ((x, one_hot(y)), {"n_classes": 5}),
        "weight 0": ((x, y, (y != 1).float()), {}),
        "only in validation": ((x, y % 2), {"n_classes": 3}),
    }[form]
    probe = probe_of(**options).fit([batch], [(x, y)] if "validation" in form else None)
    absent = {"n_classes": [3, 4], "one-hot": [3, 4], "weight 0": [1]}.get(form, [2])
    chances = probe.predict_proba(10 * x)
    assert (chances.sum(0) == 0).nonzero()[:, 0].tolist() == absent
    assert_near(chances.sum(1), torch.ones(600), 1e-6)
    assert torch.equal(probe.predict(10 * x), chances.argmax(1))


def test_one_hot_rows_wider_than_n_classes_are_refused():
    x, y = blobs()
    with pytest.raises(ValueError, match="3 columns, but n_classes=2"):
        probe_of(n_classes=2).fit([(x, one_hot(y))])


def test_a_column_of_class_indices_is_a_vector_of_them():
    x, y = blobs(classes=9)
    expected = AoptIHSLinear(8, 9).fit(x, y).weight
    assert torch.equal(AoptIHSLinear(8, 9).fit(x, y[:, None]).weight, expected)
    assert_near(AoptIHSLinear(8, 9).update(x, y[:, None].numpy()).solve().weight, expected, 1e-4)
    assert_same_fit(probe_of().fit([(x, y[:, None])]), probe_of().fit([(x, y)]))
    with pytest.raises(ValueError, match="9 targets are expected"):
        AoptIHSLinear(8, 9).fit(x, y[:, None].float())


@pytest.mark.parametrize("rates", [[99, 1], [1, 99], [60, 39, 1], [200, 60, 20, 6, 3, 1]], ids=str)
@pytest.mark.parametrize("n", [4000, 30_000])
def test_rare_classes_get_probabilities_as_good_as_a_logistic_fits(rates, n):
    y = torch.multinomial(torch.tensor(rates).float(), n + 30_000, replacement=True)
    x = torch.randn(len(y), 10) + 1.3 * torch.eye(10)[y]
    probe = probe_of(alpha="auto").fit(batches(x[:n], y[:n], size=5000))
    logistic = LogisticRegression().fit(x[:n].numpy(), y[:n].numpy())
    best = log_loss(y[n:], logistic.predict_proba(x[n:].numpy()))
    assert log_loss(y[n:], probe.predict_proba(x[n:]).numpy()) < 1.1 * best


def test_an_index_in_the_targets_place_warns_but_one_example_a_class_does_not():
    x, index = torch.randn(40, 50), torch.arange(40)
    probe_of().fit([(x, index)])
    with one_warning("pick the labels with unpack="):
        probe_of().fit([(x, index, torch.rand(40))])
