"""Streams that go on: new outputs, a discounted past, and what each batch must share."""

import copy

import pandas as pd
import pytest
import safetensors.torch
import torch
from torch.nn.functional import one_hot

from tests.reference import ACCURACY, F64, assert_near, error, exact, regression
from torch_aihs import AoptIHSLinear


def head(k=3, bias=True):
    return AoptIHSLinear(12, k, bias, dtype=F64, alpha=2.0)


def assert_fits(made, x, y, weight=None):
    options = 2.0, made.bias is not None, weight
    assert error(made.solve().weight.T, x, y, *options) < ACCURACY[F64]
    if made.bias is not None:
        assert_near(made.bias, exact(x, y, *options)[1], 1e-9)


@pytest.mark.parametrize("n", [100, 60_000], ids=["direct", "careful"])
@pytest.mark.parametrize("way", ["update", "merge"])
def test_carrying_on_from_rows_that_were_not_kept_is_refused(n, way):
    x, y = regression(n, dtype=F64)
    made, more = (
        head().fit(x, y),
        [(x[:50], y[:50]), (head().update(x[:50], y[:50]),)][way == "merge"],
    )
    getattr(copy.deepcopy(made).reset(), way)(*more)
    getattr(head().fit([(x, y)]), way)(*more)
    with pytest.raises(ValueError, match=r"fit\(batches\)"):
        getattr(made, way)(*more)
    assert made.report.n_rows == n
    assert_fits(made.reset().update(x[:90], y[:90]), x[:90], y[:90])


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("solved_between", [True, False])
def test_new_classes_give_the_fit_of_all_the_rows(bias, solved_between):
    x, labels = regression(dtype=F64)[0], torch.arange(2000) // 500
    made = head(2, bias).update(x[:1000], labels[:1000])
    if solved_between:
        before = made.solve()(x)
        assert_near(made.add_outputs(2)(x), torch.nn.functional.pad(before, (0, 2)), 1e-14)
    else:
        made.add_outputs(2)
    assert_fits(made.update(x[1000:], labels[1000:]), x, one_hot(labels))
    head(4, bias).load_statistics_dict(made.statistics_dict()).load_state_dict(made.state_dict())


def test_integers_that_would_change_their_meaning_are_refused():
    x, y = regression(dtype=F64)
    with pytest.raises(ValueError, match="start with two outputs"):
        head(1).update(x, torch.zeros(len(x), dtype=torch.int64)).add_outputs(1)
    y[:900, 1:] = 0
    assert_fits(head(1).update(x[:900], y[:900, 0]).add_outputs(2).update(x[900:], y[900:]), x, y)


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("factor", [0, 0.3, 1])
def test_forgetting_gives_the_weighted_fit(bias, factor):
    (x, y), weight, made = regression(dtype=F64), torch.rand(2000, dtype=F64), head(3, bias)
    x += torch.arange(2000)[:, None] / 500
    for batch in zip(*(it.split(400) for it in (x, y, weight)), strict=True):
        made.update(*batch).forget(factor)
    ages = (5 - torch.arange(2000) // 400).double()
    weight = torch.cat([weight * factor**ages, torch.ones(100)])
    x, y = torch.cat([x, x[:100]]), torch.cat([y, -y[:100]])
    assert_fits(made.update(x[2000:], y[2000:]), x, y, weight)


def test_a_class_or_a_feature_that_is_long_gone_fades_without_underflow():
    x, labels = regression(40, dtype=F64)[0], torch.arange(40) % 2
    x[:, 0] = 0
    made = head().update(x, labels).update(x[:1] + 1, torch.tensor([2]))
    for _ in range(40):
        made.forget(1e-9).update(x, labels).solve()
    assert_fits(made, x, one_hot(labels, 3), torch.full((40,), 1 + 1e-9, dtype=F64))


@pytest.mark.parametrize("value", [-1, 1.5, None, torch.nan, True])
@pytest.mark.parametrize("method", ["forget", "add_outputs"])
def test_bad_arguments_change_nothing(method, value):
    made = head().update(*(rows := regression(dtype=F64)))
    with pytest.raises(ValueError, match=r"(factor|n) must be"):
        getattr(made, method)(value)
    assert_fits(made, *rows)


def frames(x, y):
    names = [f"x{at}" for at in range(12)], list("abc")
    return [pd.DataFrame(it.numpy(), columns=own) for it, own in zip((x, y), names, strict=True)]


def test_columns_are_matched_by_name_in_batches_and_in_saved_statistics():
    x, y = regression(dtype=F64)
    first, second, third = (frames(*it) for it in zip(x.chunk(3), y.chunk(3), strict=True))
    made = head().fit([first, [it.iloc[:, ::-1] for it in second]])
    saved = safetensors.torch.load(safetensors.torch.save(made.statistics_dict()))
    other = head().update(*(it.sample(frac=1, axis=1, random_state=0) for it in third))
    assert_fits(head().load_statistics_dict(saved).merge(other), x, y)
    renamed = third[0].rename(columns={"x3": "other"})
    with pytest.raises(ValueError, match=r"x lacks the columns \['x3'\]"):
        made.update(renamed.iloc[:, ::-1], third[1])
    with pytest.raises(ValueError, match="to_numpy"):
        made.update(renamed, third[1])
    made.update(renamed.to_numpy(), third[1])
    assert_fits(made, x, y)


def test_the_names_of_new_outputs_go_last():
    x, y = regression(dtype=F64)
    y[:900, 2] = 0
    features, targets = frames(x, y)
    made = head(2).update(features[:900], targets[:900][["a", "b"]]).add_outputs(1)
    assert_fits(made.update(features[900:], targets[900:][["c", "b", "a"]]), x, y)
