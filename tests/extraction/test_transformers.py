"""Hugging Face models against pooling by hand: small random ones and, as slow tests, real ones."""

import pytest
import torch
from torch import nn

from tests.probing.helpers import assert_features, padded, probe_of
from tests.reference import assert_near

hf = pytest.importorskip("transformers")

SIZES = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
TEXT = SIZES | {"intermediate_size": 24, "vocab_size": 30}
VISION = SIZES | {"intermediate_size": 24, "image_size": 16, "patch_size": 4}
TOKEN_IDS = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
WHISPER = {"d_model": 16, "encoder_layers": 2, "decoder_layers": 1, "max_source_positions": 20}
WHISPER |= {"encoder_attention_heads": 2, "decoder_attention_heads": 2, "vocab_size": 30}
WAV2VEC2 = {"conv_dim": (8, 8), "conv_stride": (5, 4), "conv_kernel": (10, 3)}
# The real checkpoint, if the tests have one, and a small configuration.
MODELS = {
    "resnet": ("microsoft/resnet-50", {"hidden_sizes": [8, 16], "depths": [2, 1]}),
    "dinov2": ("facebook/dinov2-small", VISION),
    "vit": ("google/vit-base-patch16-224", VISION),
    "bert": ("sentence-transformers/all-MiniLM-L6-v2", TEXT),
    "gpt2": ("distilbert/distilgpt2", SIZES | TOKEN_IDS | {"vocab_size": 30}),
    "t5": ("google-t5/t5-small", {"d_model": 16, "d_kv": 8, "d_ff": 24, "num_layers": 2}),
    "whisper": ("openai/whisper-tiny", WHISPER | TOKEN_IDS | {"decoder_start_token_id": 1}),
    "wav2vec2": ("facebook/wav2vec2-base-960h", TEXT | WAV2VEC2),
    "llama": (None, TEXT | {"num_key_value_heads": 2}),
    "roberta": (None, TEXT | TOKEN_IDS),
    "dinov2_with_registers": (None, VISION),
    "swin": (None, {"image_size": 16, "embed_dim": 8, "depths": [1, 1], "num_heads": [1, 1]}),
    "clip": (None, {"text_config": TEXT | TOKEN_IDS, "vision_config": VISION}),
    "siglip": (None, {"text_config": TEXT | TOKEN_IDS, "vision_config": VISION}),
}
Y = torch.arange(8) % 2


def small(kind, auto=hf.AutoModel):
    if kind not in hf.CONFIG_MAPPING:
        pytest.skip(f"this transformers has no {kind}")
    extra = {"window_size": 2} if kind == "swin" else {}
    return auto.from_config(hf.AutoConfig.for_model(kind, **MODELS[kind][1], **extra)).eval()


def models(*kinds):
    cases = [pytest.param((kind, False), id=kind) for kind in kinds]
    cases += [
        pytest.param((kind, True), id=MODELS[kind][0], marks=pytest.mark.slow)
        for kind in kinds
        if MODELS[kind][0]
    ]
    return pytest.mark.parametrize("model", cases, indirect=True)


@pytest.fixture
def model(request):
    kind, real = request.param
    with torch.no_grad():
        yield hf.AutoModel.from_pretrained(MODELS[kind][0]) if real else small(kind)


def pixels(model):
    size = getattr(model.config, "image_size", 16)
    return torch.randn(4, 3, *[size if size < 300 else 56] * 2)


def text(left=False):
    ids, mask, alone = padded(left=left)
    return {"input_ids": ids, "attention_mask": mask}, alone


def means(run, examples):
    return torch.cat([run(it).last_hidden_state.mean(1) for it in examples])


@models("resnet", "dinov2", "vit", "swin")
def test_images_are_averaged_over_their_patches(model):
    x = pixels(model)
    output = model(x).last_hidden_state
    expected = output.mean((2, 3) if model.config.model_type == "resnet" else 1)
    assert_features(model, {"pixel_values": x}, expected)


@models("bert", "roberta", "gpt2", "llama", "t5")
@pytest.mark.parametrize("left", [False, True], ids=["right", "left"])
def test_texts_have_the_features_that_they_have_alone(model, left):
    inputs, alone = text(left)
    run = model.encoder if model.config.is_encoder_decoder else model
    assert_features(model, inputs, means(run, alone))
    last = torch.cat([run(it).last_hidden_state[:, -1] for it in alone])
    assert_features(model, inputs, last, pool="last")


def test_left_padding_is_undone_for_each_token_and_in_a_later_batch():
    model, (inputs, alone) = small("gpt2"), text(left=True)
    whole = torch.randint(3, 30, (8, 5))
    probe = probe_of(model).fit([({"input_ids": whole, "attention_mask": whole > 0}, Y)])
    assert_near(probe.features(inputs), means(model, alone), 1e-4)
    tokens = probe_of(model, pool="tokens").features(inputs)[inputs["attention_mask"] > 0]
    assert_near(tokens, torch.cat([model(it).last_hidden_state[0] for it in alone]), 1e-4)


class Own(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, ids, mask):
        return self.model(ids, attention_mask=mask)[0]


@pytest.mark.parametrize("wrapper", ["compile", "DataParallel", "own"])
@pytest.mark.parametrize("layer", [None, "encoder.layer.1"])
def test_the_mask_is_found_through_wrappers(wrapper, layer):
    model, (inputs, alone) = small("bert"), text()
    wrap = {"compile": lambda it: torch.compile(it, backend="eager"), "own": Own}
    backbone = wrap.get(wrapper, nn.DataParallel)(model)
    layer = f"model.{layer}" if layer and wrapper == "own" else layer
    assert_features(backbone, tuple(inputs.values()), means(model, alone), layers=layer)


@models("wav2vec2")
def test_clips_of_unequal_length_count_only_their_own_frames(model):
    lengths = torch.tensor([4000, 1500, 2777, 4000, 900])
    mask = torch.arange(4000) < lengths[:, None]
    x = torch.randn(5, 4000) * mask
    alone = [clip[None, :n] for clip, n in zip(x, lengths, strict=True)]
    assert_features(model, {"input_values": x, "attention_mask": mask.long()}, means(model, alone))


@models("whisper")
@pytest.mark.parametrize("layers", [None, "encoder"])
def test_whisper_counts_only_each_clips_own_frames(model, layers):
    frames, lengths = 2 * model.config.max_source_positions, torch.tensor([40, 11, 24])
    x, mask = torch.randn(3, 80, frames), torch.arange(frames) < lengths[:, None]
    tokens = model.encoder(x).last_hidden_state
    expected = [row[: (n + 1) // 2].mean(0) for row, n in zip(tokens, lengths, strict=True)]
    inputs = {"input_features": x, "attention_mask": mask.int()}
    assert_features(model, inputs, torch.stack(expected), layers=layers)


@pytest.mark.parametrize(
    ("kind", "auto", "layer"),
    [
        ("bert", "AutoModelForSequenceClassification", "bert"),
        ("gpt2", "AutoModelForCausalLM", "transformer"),
        ("vit", "AutoModelForImageClassification", "vit"),
    ],
)
def test_a_tasks_logits_follow_from_the_features(kind, auto, layer):
    model, (inputs, alone) = small(kind, getattr(hf, auto)), text()
    if kind == "vit":
        alone = [inputs := torch.randn(8, 3, 16, 16)]
    head = model.lm_head if kind == "gpt2" else model.classifier
    logits = [model(one).logits for one in alone]
    expected = torch.cat([own.mean(1) if own.ndim == 3 else own for own in logits])
    assert_near(head(probe_of(model).fit([(inputs, Y)]).features(inputs)), expected, 1e-4)
    assert_features(model, inputs, means(model.base_model, alone), layers=layer)


@models("clip", "siglip", "dinov2_with_registers", "dinov2", "resnet")
def test_pool_model_is_the_models_own_embedding(model):
    x = pixels(model)
    expected = getattr(model, "get_image_features", model)(pixel_values=x)
    expected = getattr(expected, "pooler_output", expected).flatten(1)
    assert_features(model, {"pixel_values": x}, expected, pool="model")


def test_a_tower_with_a_projection_keeps_it():
    config = hf.CLIPVisionConfig(projection_dim=12, **VISION)
    model, x = hf.CLIPVisionModelWithProjection(config).eval(), torch.randn(8, 3, 16, 16)
    assert_features(model, x, model(x).image_embeds, pool="model")


def test_siglips_text_embedding_keeps_its_padding():
    model, (inputs, _) = small("siglip"), text()
    expected = model.get_text_features(**inputs)
    assert_features(model, inputs, getattr(expected, "pooler_output", expected), pool="model")


def test_a_models_own_padding_is_left_out():
    config = hf.AutoConfig.for_model("longformer", attention_window=16, **TEXT, **TOKEN_IDS)
    model, (inputs, alone) = hf.AutoModel.from_config(config).eval(), text()
    assert_features(model, inputs, means(model, alone), layers="encoder.layer.1")


def test_padding_with_the_end_token_is_refused():
    ids, mask, _ = padded(torch.tensor([9, 9, 8, 9, 7, 9, 9, 9]))
    ids[:, 0] = 2  # a text starts with it too
    model = small("gpt2")
    model.config.pad_token_id = None
    with pytest.raises(ValueError, match="padded with the id 2"):
        probe_of(model, pool="last").fit([(ids.where(mask > 0, 2), Y)])


def test_each_tower_of_clip_can_be_probed():
    model, (inputs, alone), x = small("clip"), text(), torch.randn(8, 3, 16, 16)
    expected = model.vision_model(x).last_hidden_state.mean(1)
    assert_features(model, {"pixel_values": x}, expected, layers="vision_model.encoder.layers.1")
    assert_features(model, x, expected)
    assert_features(model, inputs, means(model.text_model, alone), layers="text_model")
    both = inputs | {"pixel_values": x[:, :, :, :]}
    assert_features(model, both, expected, layers="vision_model")


@pytest.mark.parametrize(
    ("kind", "layers"),
    [
        ("bert", ["encoder.layer.0", "encoder.layer.1"]),
        ("gpt2", ["h.0", "h.1"]),
        ("t5", ["encoder.block.0", "encoder.block.1"]),
        ("resnet", [f"encoder.stages.{at}" for at in ("0.layers.0", "0.layers.1", "1.layers.0")]),
    ],
)
def test_all_layers_are_the_blocks_that_run(kind, layers):
    model, (inputs, alone) = small(kind), text()
    inputs = torch.randn(8, 3, 16, 16) if kind == "resnet" else inputs
    features = probe_of(model, layers="all").fit([(inputs, Y)]).features(inputs)
    assert list(features) == layers
    if kind != "resnet":
        run = model.encoder if kind == "t5" else model
        first = [run(it, output_hidden_states=True).hidden_states[1].mean(1) for it in alone]
        assert_near(features[layers[0]], torch.cat(first), 1e-4)


def test_hidden_states_stop_before_a_language_models_head():
    config = hf.GPT2Config(vocab_size=30, n_embd=16, n_layer=2, n_head=2, eos_token_id=2)
    model, (inputs, alone) = hf.GPT2LMHeadModel(config).eval(), text()
    features = probe_of(model, layers="hidden_states").features(inputs)
    assert list(features) == ["embeddings", "transformer.h.0", "transformer.h.1", "transformer"]
    for name, place in (("embeddings", 0), ("transformer", -1)):
        states = [model(it, output_hidden_states=True).hidden_states[place] for it in alone]
        assert_near(features[name], torch.cat([state.mean(1) for state in states]), 1e-4)
