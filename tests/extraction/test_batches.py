import re

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from tests.probing.helpers import (
    Lambda,
    assert_same_fit,
    batches,
    blobs,
    convnet,
    images,
    one_warning,
    padded,
    probe_of,
)
from tests.reference import assert_near

N = 600
NO_WEIGHTS = {
    "index": [torch.arange(N)],
    "shuffled index": [torch.arange(N).flip(0).int()],
    "index of a split": [torch.arange(N) + 50_000],
    "index as a list": [list(range(N))],
    "file names": [[f"{at}.png" for at in range(N)]],
    "names that look like numbers": [np.array([f"{at % 7}" for at in range(N)], dtype=object)],
    "index and file names": [torch.arange(N), ["a.png"] * N],
    "records": [[{"id": at} for at in range(N)]],
    "ones": [torch.ones(N, dtype=torch.int64)],
}


@pytest.mark.parametrize("extra", NO_WEIGHTS)
def test_a_third_item_that_is_no_weight_is_left_out(extra):
    x, y = blobs(N)
    loader = batches(x, y, *NO_WEIGHTS[extra])
    probe = probe_of().fit(loader)
    assert_same_fit(probe, probe_of().fit(batches(x, y)))
    assert probe.evaluate(loader) == probe.evaluate(batches(x, y))


def test_the_indices_of_a_random_subset_are_no_weights():
    (x, y), chosen = blobs(N), torch.randperm(N)[:100]
    loader = DataLoader(Subset(TensorDataset(x, y, torch.arange(N)), chosen.tolist()), 32)
    assert_same_fit(probe_of().fit(loader), probe_of().fit([(x[chosen], y[chosen])]))


@pytest.mark.parametrize(
    "third",
    [torch.arange(N) % 4, torch.arange(N) + 1, torch.arange(N) % 5 > 0, torch.arange(N).float()],
    ids=["counts", "recency", "flags", "float index"],
)
def test_whole_numbers_that_could_be_weights_are_weights_only_if_the_user_says_so(third):
    x, y = blobs(N)
    loader = batches(x, y, third)
    said = probe_of(unpack=lambda batch: batch).fit(loader, loader)
    if third.is_floating_point():
        with one_warning("unpack="):
            probe = probe_of().fit(loader, loader)
    else:
        for call in (probe_of().fit, probe_of().fit([(x, y)]).evaluate):
            with pytest.raises(ValueError, match=r"third item holds integers.*unpack="):
                call(loader)
        probe = probe_of().fit(batches(x, y, third + 0.0), batches(x, y, third + 0.0))
    named = [{"x": x, "y": y, "sample_weight": third}]
    assert_same_fit(probe, said)
    assert_same_fit(probe, probe_of().fit(named, named))


def test_boxes_and_a_misnamed_weight_are_ignored_aloud():
    x, y = blobs(N)
    for loader in (batches(x, y, torch.rand(N, 4)), [{"x": x, "y": y, "weight": [0.5] * N}]):
        with one_warning("unpack="):
            assert_same_fit(probe_of().fit(loader), probe_of().fit([(x, y)]))


def by_mask(parts, input_ids, attention_mask=None):
    return parts[0](input_ids)


def by_lengths(parts, ids, lengths=None):
    return parts[0](ids)


def of_a_pair(parts, first, second):
    return parts[0](first) - parts[0](second)


@pytest.mark.parametrize(
    ("forward", "order"),
    [
        (by_mask, "ids mask y"),
        (by_mask, "ids y mask"),
        (by_mask, "ids types mask y"),
        (by_lengths, "ids lengths y"),
        (of_a_pair, "ids other y"),
    ],
)
def test_spread_inputs_are_refused_with_an_unpack_that_works(forward, order):
    (ids, mask, _), y = padded(), torch.arange(8) % 2
    items = {"ids": ids, "mask": mask, "y": y, "types": 0 * mask, "lengths": mask.sum(1)}
    if forward is of_a_pair:  # it takes no mask, so it gets no padding
        ids = torch.randint(30, ids.shape)
        items |= {"ids": ids, "other": ids.flip(0) + 1}
    backbone = Lambda(forward, nn.Embedding(31, 5))
    loader = DataLoader(TensorDataset(*(items[name] for name in order.split())), 8)
    with pytest.raises(ValueError, match="unpack=lambda") as refusal:
        probe_of(backbone).fit(loader)
    unpack = eval(re.search("unpack=(.*)", str(refusal.value))[1])
    tokens = backbone.parts[0](ids)
    expected = (tokens * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)
    if forward is of_a_pair:
        expected = backbone(ids, items["other"]).mean(1)
    probe = probe_of(backbone, unpack=unpack).fit(loader)
    assert_same_fit(probe, probe_of().fit([(expected, y)]))


def test_unpack_reads_any_batch():
    x, y = blobs()
    loader = [{"sample": {"signal": x}, "meta": (y, "unused")}]
    probe = probe_of(unpack=lambda it: (it["sample"]["signal"], it["meta"][0])).fit(loader)
    assert_same_fit(probe, probe_of().fit([(x, y)]))
    assert probe.evaluate(loader)["accuracy"] > 0.5
    for unpack in (lambda it: x, lambda it: (x, y, y, y, y)):
        with pytest.raises(TypeError, match=r"batch 0.*unpack"):
            probe_of(unpack=unpack).fit(loader)


class Forwarder(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, *args, **kwargs):
        return self.inner(*args, **kwargs)


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(30, 5)

    def forward(self, input_ids, attention_mask):
        return self.embedding(input_ids)


WRAPPERS = {
    "DataParallel": nn.DataParallel,
    "compile": lambda it: torch.compile(it, backend="eager"),
    "both": lambda it: torch.compile(nn.DataParallel(it), backend="eager"),
    "one's own": Forwarder,
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_extra_columns_do_not_reach_a_wrapped_backbone(wrapper):
    (ids, mask, _), backbone = padded(), Encoder()
    batch = {"input_ids": ids, "attention_mask": mask, "label": torch.arange(8) % 2}
    extras = {"idx": torch.arange(8), "text": ["a"] * 8}
    probe = probe_of(WRAPPERS[wrapper](backbone)).fit([batch | extras])
    assert_same_fit(probe, probe_of(backbone).fit([batch]))


@pytest.mark.parametrize("form", ["axis", "list", "dict"])
def test_views_are_training_rows_and_predictions_average_them(form):
    backbone, (x, y) = convnet().eval(), images(60)
    views = x[:, None] + torch.randn(60, 3, 1, 8, 8)
    inputs = {"axis": views, "list": list(views.unbind(1)), "dict": {"pixels": views}}[form]
    probe = probe_of(backbone).fit([(inputs, y)])
    flat = probe_of(backbone).fit([(views.flatten(0, 1), y.repeat_interleave(3))])
    assert_near(probe.head.weight, flat.head.weight, 1e-4)
    assert_near(probe(inputs), probe(views.flatten(0, 1)).view(60, 3, 4).mean(1), 1e-4)
    right = (probe.predict(inputs) == y).float().mean()
    assert_near(probe.evaluate([(inputs, y)])["accuracy"], right, 1e-6)
    assert probe.predict(x).shape == (60,)


@pytest.mark.parametrize("size", [3, 7], ids=["as many as targets", "more"])
def test_a_list_of_targets_is_read_as_it_was_collated(size):
    x, y = torch.randn(60, 4), torch.randn(60, 3, dtype=torch.float64)
    loader = DataLoader(list(zip(x, y.tolist(), strict=True)), size)
    assert_same_fit(probe_of().fit(loader), probe_of().fit([(x, y)]))
    assert_same_fit(probe_of().fit([(x, list(y))]), probe_of().fit([(x, y)]))


def test_a_square_list_of_targets_from_elsewhere_is_questioned():
    x, y = torch.randn(8, 4), torch.randn(8, 3)
    with one_warning("list of tensors"):
        probe = probe_of().fit([(x[:3], list(y[:3])), (x[3:], list(y[3:]))])
    assert_same_fit(probe, probe_of().fit([(x, y)]))
    with one_warning("list of tensors"), pytest.raises(ValueError, match=r"batch 1.*Stack it"):
        probe_of().fit([(x[:3], list(y[:3].T)), (x[3:], list(y[3:].T))])
