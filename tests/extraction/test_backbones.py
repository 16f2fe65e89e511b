"""Backbones made of torch's own layers. `test_transformers.py` has Hugging Face's."""

import copy
import random
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence

from tests.probing.helpers import (
    LENGTHS,
    Lambda,
    assert_features,
    batches,
    convnet,
    images,
    one_warning,
    padded,
    probe_of,
)
from tests.reference import assert_near


def encoder(batch_first=True):
    layer = nn.TransformerEncoderLayer(8, 2, 16, batch_first=batch_first)
    return nn.TransformerEncoder(layer, 2, enable_nested_tensor=False).eval()


def channels_last(parts, x):
    return parts[1](parts[0](x).permute(0, 2, 3, 1))


def channels_first(parts, x):
    return parts[0](x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2).contiguous().relu()


# Each backbone, the shape of its input, and the axes of its output to average.
LAYOUTS = {
    "Conv1d": (lambda: nn.Conv1d(2, 6, 3), (2, 11), [2]),
    "Conv1d, as many steps as channels": (lambda: nn.Conv1d(2, 6, 3), (2, 8), [2]),
    "Conv2d": (lambda: nn.Sequential(nn.Conv2d(1, 6, 3), nn.ReLU()), (1, 8, 8), [2, 3]),
    "Conv3d": (lambda: nn.Conv3d(1, 6, 2), (1, 3, 4, 5), [2, 3, 4]),
    "flattened map": (lambda: nn.Sequential(nn.Conv2d(1, 6, 3), nn.Flatten(2)), (1, 8, 8), [2]),
    "channels last": (
        lambda: Lambda(channels_last, nn.Conv2d(1, 6, 3), nn.LayerNorm(6)),
        (1, 8, 8),
        [1, 2],
    ),
    "permuted only": (
        lambda: Lambda(channels_last, nn.Conv2d(1, 6, 3), nn.Identity()),
        (1, 8, 8),
        [1, 2],
    ),
    "permuted back": (lambda: Lambda(channels_first, nn.Linear(2, 5)), (2, 5, 5), [2, 3]),
    "Linear on a grid": (lambda: nn.Linear(2, 3), (3, 3, 2), [1, 2]),
    "LSTM": (lambda: nn.LSTM(4, 6, batch_first=True, bidirectional=True), (5, 4), [1]),
    "Transformer": (encoder, (5, 8), [1]),
    "time first inside": (
        lambda: Lambda(lambda parts, x: parts[0](x.transpose(0, 1)), nn.GRU(4, 6)),
        (3, 4),
        [0],
    ),
    "no parameters": (nn.Identity, (5, 4), [1]),
}


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("n", [6, 3])
def test_the_features_are_found_on_their_own_axis(name, n):
    make, shape, axes = LAYOUTS[name]
    backbone, x = make(), torch.randn(n, *shape)
    output = backbone(x)
    assert_features(backbone, x, (output[0] if type(output) is tuple else output).mean(axes))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_scripted_backbone_is_read_from_its_shapes():
    backbone, x = nn.Conv1d(2, 6, 3), torch.randn(5, 2, 11)
    assert_features(torch.jit.script(backbone), x, backbone(x).mean(2))


@pytest.mark.parametrize("make", [lambda: nn.LSTM(8, 6), lambda: encoder(False)], ids=["LSTM", "T"])
@pytest.mark.parametrize("steps", [5, 7])
def test_a_backbone_that_takes_time_first_never_mixes_the_examples(make, steps):
    backbone, x, y = make(), torch.randn(steps, 7, 8), torch.arange(7) % 2
    output = backbone(x)
    expected = (output[0] if type(output) is tuple else output).mean(0)
    assert_near(probe_of(backbone).fit([(x, y)]).features(x), expected, 1e-5)
    loader = torch.utils.data.DataLoader(list(zip(x.transpose(0, 1), y, strict=True)), 7)
    with one_warning("batch_first"):
        probe = probe_of(backbone).fit(loader)
    assert_near(probe.features(x.transpose(0, 1)), expected, 1e-5)


def keep_mask(parts, ids, mask):
    return parts[1](parts[0](ids), src_key_padding_mask=mask == 0)


def drop_mask(parts, ids, padding_mask):
    return parts[1](parts[0](ids), src_key_padding_mask=padding_mask)


def odd_name(parts, ids, m):
    return parts[1](parts[0](ids), src_key_padding_mask=m == 0)


def made_inside(parts, ids):
    return parts[1](parts[0](ids), src_key_padding_mask=ids == 0)


def from_lengths(parts, ids, lengths):
    return keep_mask(parts, ids, torch.arange(ids.shape[1]) < lengths[:, None])


def unused_mask(parts, ids, attention_mask):
    return parts[1](parts[0](ids))


MASKS = {
    keep_mask: lambda ids, mask: (ids, mask),
    drop_mask: lambda ids, mask: {"ids": ids, "padding_mask": mask == 0},
    odd_name: lambda ids, mask: (ids, mask),
    made_inside: lambda ids, mask: ids,
    from_lengths: lambda ids, mask: (ids, mask.sum(1)),
    unused_mask: lambda ids, mask: (ids, mask),
}


@pytest.mark.parametrize("forward", MASKS, ids=lambda it: it.__name__)
@pytest.mark.parametrize("pool", [None, "max", "cls", "last"])
def test_each_text_has_the_features_that_it_has_alone(forward, pool):
    (ids, mask, alone), parts = padded(), (nn.Embedding(30, 8), encoder())
    tokens = [parts[1](parts[0](text))[0] for text in alone]
    reduce = {"max": lambda it: it.amax(0), "cls": lambda it: it[0], "last": lambda it: it[-1]}
    expected = torch.stack([reduce.get(pool, lambda it: it.mean(0))(it) for it in tokens])
    assert_features(Lambda(forward, *parts), MASKS[forward](ids, mask), expected, pool=pool)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.parametrize("form", ["bool", "additive", "nested", "time first"])
def test_torchs_own_mask_is_true_on_padding(form):
    backbone, x = encoder(form != "time first"), torch.randn(8, 10, 8)
    if form == "nested":
        backbone = nn.TransformerEncoder(backbone.layers[0], 2).eval()
    is_padding = torch.arange(10) >= LENGTHS[:, None]
    mask = torch.zeros(8, 10).masked_fill(is_padding, -torch.inf)
    expected = torch.stack([backbone(row[:n]).mean(0) for row, n in zip(x, LENGTHS, strict=True)])
    x = x.transpose(0, 1) if form == "time first" else x
    inputs = {"src": x, "src_key_padding_mask": mask if form == "additive" else is_padding}
    assert_features(backbone, inputs, expected)


def packing(parts, x, lengths):
    return parts[0](pack_padded_sequence(x, lengths, batch_first=True, enforce_sorted=False))


@pytest.mark.parametrize("form", ["packed", "packs", "lengths", "convolution"])
def test_padding_is_undone_where_a_mask_is_not_enough(form):
    lstm, x = nn.LSTM(4, 3, batch_first=True, bidirectional=True), torch.randn(8, 9, 4)
    convolution = nn.Conv1d(4, 5, 3, stride=2, padding=1)
    backbone, inputs = {
        "packed": (lstm, pack_padded_sequence(x, LENGTHS, True, enforce_sorted=False)),
        "packs": (Lambda(packing, lstm), (x, LENGTHS)),
        "lengths": (lstm, {"input": x, "lengths": LENGTHS}),
        "convolution": (convolution, {"input": x.mT, "lengths": LENGTHS}),
    }[form]
    clips = [row[:n] for row, n in zip(x, LENGTHS, strict=True)]
    alone = [convolution(it.T).T if form == "convolution" else lstm(it)[0] for it in clips]
    assert_features(backbone, inputs, torch.stack([it.mean(0) for it in alone]))


def test_padding_with_no_mask_and_no_declared_id_is_named():
    ids, _, _ = padded()
    with one_warning("attention_mask"):
        probe_of(nn.Embedding(30, 4)).fit([(ids, torch.arange(8) % 2)])


def stages(parts, x):
    first = parts[0](x)
    return [first, parts[1](first)]


def test_a_list_of_stages_names_the_last():
    backbone, (x, y) = Lambda(stages, nn.Conv2d(1, 3, 3), nn.Conv2d(3, 5, 3)), images(20)
    with one_warning("layers='parts.1'"):
        assert probe_of(backbone).fit([(x, y)]).head.in_features == 3
    assert_features(backbone, x, backbone(x)[1].mean((2, 3)), layers="parts.1")


@pytest.mark.parametrize(("name", "width"), [("classifier", 3), ("fc", 1000)])
def test_a_classifier_on_top_is_left_out(name, width):
    backbone, x = nn.Sequential(nn.Linear(4, 6), nn.ReLU()), torch.randn(20, 4)
    backbone.add_module(name, nn.Linear(6, width))
    assert_features(backbone, x, backbone[0](x).relu().detach())


FAULTS = {
    "batch statistics": (
        lambda: nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4, track_running_stats=False)),
        "others in its batch, first in its module '1' (BatchNorm1d)",
    ),
    "a softmax over the batch": (lambda: nn.Sequential(nn.Softmax(0)), "others in its batch"),
    "dropout that stays on": (
        lambda: Lambda(lambda parts, x: nn.functional.dropout(x)),
        "on each run",
    ),
    "noise from NumPy": (
        lambda: Lambda(lambda parts, x: x + np.random.rand() + random.random()),
        "on each run",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_features_that_wander_are_named_and_the_checks_leave_no_trace(fault):
    (make, words), loader = (
        FAULTS[fault],
        batches(torch.randn(40, 4), torch.arange(40) % 2, size=20),
    )
    backbone = make()

    def draws_after(run):
        torch.manual_seed(1), np.random.seed(1), random.seed(1)
        run()
        return torch.rand(()), np.random.rand(), random.random()

    if "batch" in words:
        with pytest.raises(ValueError, match=re.escape(words)):
            probe_of(backbone).fit(loader)
        assert len(probe_of(backbone, check=False).fit(loader).heads) == 1
        return
    with one_warning(words):
        draws = draws_after(lambda: probe_of(backbone).fit(loader))
    assert draws == draws_after(lambda: [backbone(x) for x, _ in loader])
    probe_of(backbone, check=False).fit(loader)


def test_the_checks_run_a_few_examples_and_can_be_turned_off():
    backbone, (x, y), sizes = convnet(), images(), []
    backbone.register_forward_pre_hook(lambda _, given: sizes.append(len(given[0])))
    probe_of(backbone, layers=["1", "4"]).fit(batches(x, y, size=100))
    assert sizes[-2:] == [100, 100]
    assert sum(sizes[:-2]) <= 10
    sizes.clear()
    probe_of(backbone, layers=["1", "4"], check=False).fit(batches(x, y, size=100))
    assert sizes == [100, 100]


def test_an_encoder_in_training_goes_on_training():
    backbone, (x, y) = convnet(), images()
    parent = nn.ModuleDict({"encoder": backbone, "probe": probe_of(backbone)})
    backbone[3].eval()
    with torch.autocast("cpu"):
        parent.probe.fit([(x, y)])
        loss = backbone(x).float().square().mean()
        parent.probe.predict(x)
    loss.backward()
    assert backbone[0].weight.grad.any()
    assert [it.training for it in backbone] == [True, True, True, False, True]
    parent.eval().train()
    assert all(it.training for it in backbone.modules())
    expected = copy.deepcopy(backbone).eval()(x).mean((2, 3))
    assert_near(parent.probe.features(x), expected, 1e-6)


@pytest.mark.parametrize("probes", [1, 2])
def test_threads_all_get_the_same(probes):
    backbone, (x, y) = convnet().train(), images(40)
    fitted = [probe_of(backbone, layers="4").fit([(x, y)]) for _ in range(probes)]
    expected = [fitted[0](x[at : at + 8]) for at in range(20)]
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda at: fitted[at % probes](x[at % 20 :][:8]), range(200))
        assert all(torch.equal(it, expected[at % 20]) for at, it in enumerate(found))
    assert all(it.training and not it._forward_hooks for it in backbone.modules())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_inputs_are_cast_to_the_backbones_dtype(dtype):
    backbone, (x, _) = convnet().to(dtype).eval(), images(20)
    expected = backbone(x.to(dtype)).double().mean((2, 3))
    assert_features(backbone, x, expected.to(torch.promote_types(dtype, torch.float32)))


def test_a_backbone_that_works_in_place_leaves_the_inputs_alone():
    x = torch.randn(20, 4)
    kept = x.clone()
    assert_features(nn.ReLU(inplace=True), x, x.relu())
    assert torch.equal(x, kept)


def test_normalize_gives_unit_length():
    x = torch.randn(20, 4) * torch.logspace(-30, 30, 20)[:, None]
    x[3] = 0
    assert_features(None, x, nn.functional.normalize(x.double(), eps=1e-99).float(), normalize=True)


def test_all_layers_are_the_blocks():
    backbone, x = encoder(), torch.randn(6, 5, 8)
    features = probe_of(backbone, layers="all").fit([(x, torch.arange(6) % 2)]).features(x)
    assert list(features) == ["layers.0", "layers.1"]
    assert_near(features["layers.0"], backbone.layers[0](x).mean(1), 1e-5)


@pytest.mark.parametrize(
    ("pool", "words"),
    [("cls", "a map with no 'cls'"), ("model", "no embedding"), ("first", "pool must be")],
)
def test_a_pool_that_does_not_apply_is_refused(pool, words):
    with pytest.raises(ValueError, match=words):
        probe_of(convnet(), pool=pool).fit([images(8)])


def test_a_compiled_probe_masks_as_the_eager_one_does():
    (ids, mask, _), backbone = padded(), Lambda(keep_mask, nn.Embedding(30, 8), encoder())
    probe = probe_of(backbone).fit([((ids, mask), torch.arange(8) % 2)]).eval()
    exported = torch.export.export(probe, ((ids, mask),), strict=False).module()
    for other in (exported, torch.compile(probe, backend="eager")):
        assert_near(other((ids.flip(0), mask.flip(0))), probe((ids, mask)).flip(0), 1e-4)
