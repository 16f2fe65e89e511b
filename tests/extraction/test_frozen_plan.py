"""After the survey nothing is guessed, and a test that raises has not passed."""

import pytest
import torch
from torch import nn

from tests.extraction.test_sites import Y, batch_of, tiny
from tests.extraction.test_transformers import TOKEN_IDS, hf, small
from tests.probing.helpers import LENGTHS, Lambda, assert_features, padded, probe_of
from tests.reference import assert_near
from torch_aihs import FeatureExtractor


@torch.no_grad()
def means(model, texts):
    outputs = [model(text) for text in texts]
    return torch.cat([getattr(own, "last_hidden_state", own).mean(1) for own in outputs])


def extracted(model, batches, **options):
    (x,) = FeatureExtractor(model, progress=False, **options).extract(batches).features.values()
    return x


@pytest.mark.parametrize("left", [False, True])
@pytest.mark.parametrize("kind", ["bert", "gpt2", "plain"])
def test_any_batch_with_no_mask_gets_one_from_the_pad_id(kind, left):
    plain = Lambda(lambda parts, ids: parts[0](ids).cumsum(1), nn.Embedding(30, 4, padding_idx=0))
    model = plain if kind == "plain" else tiny(kind, **TOKEN_IDS)
    ids, _, texts = padded(left=left)
    ids[0, 4] = texts[0][0, 4] = 0  # inside a text it pads nothing
    full = 3 + torch.arange(40).view(8, 5) % 27
    assert_near(extracted(model, [full, ids])[8:], means(model, texts), 1e-4)
    assert_near(probe_of(model).fit([(full, Y)]).features(ids), means(model, texts), 1e-4)


@pytest.mark.parametrize("left", [False, True])
@pytest.mark.parametrize("pad", [None, 2, 0])
def test_padding_with_the_end_token_needs_a_mask(pad, left):
    model = tiny("gpt2", pad_token_id=pad, bos_token_id=2, eos_token_id=2)
    ids, mask, texts = padded(left=left)
    ids = ids.where(mask == 1, 2)
    whole = torch.randint(3, 30, (8, 5)).index_fill(1, torch.tensor([0, 4]), 2)
    probe = probe_of(model).fit([(whole, Y)])
    for use in (lambda: probe.predict(ids), lambda: probe_of(model).fit([(ids, Y)])):
        with pytest.raises(ValueError, match=r"end token.*attention_mask"):
            use()
    assert_near(probe.features(input_ids=ids, attention_mask=mask), means(model, texts), 1e-4)


def test_a_table_of_categories_keeps_its_columns_though_one_is_the_pad_id():
    model = nn.Sequential(nn.Embedding(4, 3, padding_idx=0), nn.Flatten(), nn.Linear(9, 5))
    ids = torch.cartesian_prod(*[torch.arange(2)] * 3)
    assert_features(model, ids, model(ids).detach())


def test_a_mask_that_the_first_batch_lacked_is_not_guessed():
    model = Lambda(lambda parts, x, mask=None: x)
    x, real = torch.randn(8, 9, 2), torch.arange(9) < LENGTHS[:, None]
    probe = probe_of(model).fit([({"x": x}, Y)])
    with pytest.raises(ValueError, match="which value marks the padding"):
        probe.features(x=x, mask=real)
    probe.fit([({"x": x, "mask": torch.zeros_like(real)}, Y)])
    assert_near(probe.features(x=x, mask=~real)[1], x[1, :3].mean(0), 1e-6)


def test_lengths_measure_the_axis_that_they_did_in_the_first_batch():
    x = torch.randn(8, 4, 9)
    probe = probe_of(nn.Conv1d(4, 5, 1)).fit([({"input": x, "lengths": LENGTHS}, Y)])
    found = probe.features(input=x, lengths=torch.full((8,), 4))  # as many as the channels
    assert_near(found, probe.backbone(x[..., :4]).mean(2), 1e-5)


def test_inputs_of_a_new_form_run_once_or_raise_the_backbones_own_error():
    calls = []

    def forward(parts, x):
        calls.append(x.dtype)
        return parts[0](x)

    model = Lambda(forward, nn.Linear(4, 3))
    probe = probe_of(model).fit([(torch.randn(8, 4), Y)])
    calls.clear()
    probe.predict(torch.randn(8, 4).double())
    with pytest.raises(RuntimeError, match="shapes"):
        probe.predict(torch.randn(8, 5).double())
    assert calls == [torch.float32] * 2


def test_a_new_input_that_the_backbone_hands_on_is_not_dropped():
    class Shifted(nn.Module):
        def forward(self, x, shift=0):
            return x + shift

    model, x = Lambda(lambda parts, x, **more: parts[0](x, **more), Shifted()), torch.randn(8, 4)
    probe = probe_of(model).fit([({"x": x}, Y)])
    assert_near(probe.features(x=x, shift=x, row=Y), 2 * x, 1e-6)


@torch.no_grad()
def test_a_cache_is_refused_and_left_as_it_was():
    model, (inputs, texts), cache = small("llama"), batch_of(), hf.DynamicCache()
    probe = probe_of(model, layers=0).fit([(inputs, Y)])
    model(texts[0][:, :-1], past_key_values=cache, use_cache=True)
    with pytest.raises(ValueError, match="a cache"):
        probe.predict(input_ids=texts[0][:, -1:], past_key_values=cache)
    assert cache.get_seq_length(0) == cache.get_seq_length(1) == 8


@pytest.mark.parametrize(("kind", "left"), [("gpt2", False), ("llama", True), ("gpt2", True)])
@torch.no_grad()
def test_a_token_picked_by_position_is_right_or_refused(kind, left):
    model, (inputs, texts) = small(kind), batch_of(left)
    inputs["position"] = torch.full((8,), 7) if left else LENGTHS - 2

    def pool(output, position):
        states = output[0] if isinstance(output, tuple) else output
        return states[range(len(states)), position]

    options = {"layers": 0, "pool": pool}
    if kind == "gpt2" and left:
        with pytest.raises(ValueError, match="Pad on the right"):
            extracted(model, [inputs], **options)
        return
    states = [model(text, output_hidden_states=True).hidden_states[1][:, -2] for text in texts]
    assert_near(extracted(model, [inputs] * 9, **options)[-8:], torch.cat(states), 1e-4)


def test_padding_is_tested_where_the_backbone_takes_only_some_lengths():
    def forward(parts, x, attention_mask):
        assert x.shape[1] % 4 == 0
        return x.cumsum(1)

    x, real = torch.randn(8, 12, 2), (torch.arange(12) < LENGTHS[:, None]).flip(1)
    expected = torch.stack([own[kept].cumsum(0).mean(0) for own, kept in zip(x, real, strict=True)])
    assert_features(Lambda(forward), {"x": x, "attention_mask": real}, expected)


def test_a_backbone_of_one_batch_size_is_tested_and_takes_any_batch():
    x = torch.randn(8, 3)
    probe = probe_of(Lambda(lambda parts, x: x.view(8, 3).tanh())).fit([(x, Y), (x[:3], Y[:3])])
    assert_near(probe.features(x.repeat(2, 1)[:11]), x.repeat(2, 1)[:11].tanh(), 1e-6)
    with pytest.raises(ValueError, match="depend on the others"):
        probe_of(Lambda(lambda parts, x: x - x.view(8, 3).mean(0))).fit([(x, Y)])


def test_a_backbone_that_cannot_be_tested_is_refused():
    def forward(parts, x):
        assert len(x.unique(dim=0)) == len(x), "a repeat"
        return x

    loader = [(torch.randn(8, 3), Y)]
    with pytest.raises(ValueError, match=r"cannot test.*a repeat.*check=False"):
        probe_of(Lambda(forward)).fit(loader)
    assert probe_of(Lambda(forward), check=False).fit(loader).head.in_features == 3


@torch.no_grad()
def test_sequences_that_must_be_sorted_by_length_can_be_tested():
    def forward(parts, x, lengths):
        return parts[0](nn.utils.rnn.pack_padded_sequence(x, lengths, batch_first=True))[1][0]

    model, x = Lambda(forward, nn.GRU(2, 4, batch_first=True)), torch.randn(8, 9, 2)
    inputs = {"x": x, "lengths": LENGTHS.sort(descending=True).values}
    assert_near(extracted(model, [inputs] * 9)[-8:], model(**inputs), 1e-5)


@pytest.mark.parametrize("check", [True, False])
def test_a_text_with_no_token_left_is_refused(check):
    model, (inputs, _) = small("gpt2"), batch_of()
    with pytest.raises(ValueError, match="leave example 3 no token"):
        probe_of(model, skip_first=2, check=check).fit([(inputs, Y)])
    with pytest.raises(ValueError, match="no token"):
        probe_of(model, skip_ids=[5]).fit([(inputs, Y)]).predict(torch.tensor([[5, 5]]))


def test_an_image_as_wide_as_its_text_is_long_is_not_cut():
    def forward(parts, input_ids, attention_mask, pixel_values):
        return parts[0](input_ids).mean(1) + pixel_values.mean((2, 3))

    model, (inputs, texts) = Lambda(forward, nn.Embedding(30, 3)), batch_of()
    inputs["pixel_values"] = torch.randn(8, 3, 9, 9)
    expected = means(model.parts[0], texts) + inputs["pixel_values"].mean((2, 3))
    assert_features(model, inputs, expected)


def test_the_features_of_a_bfloat16_backbone_suit_its_linear_layer():
    x = torch.randn(8, 4).bfloat16()
    probe = probe_of(nn.Linear(4, 6).bfloat16()).fit([(x, Y)])
    assert_near(probe.to_linear()(probe.features(x)), probe(x), 1e-5)
