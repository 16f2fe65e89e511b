"""Each text and vision architecture of transformers that can be made tiny, against lone examples.

A test is skipped, with the reason, where the probe itself warns or refuses.
"""

import contextlib
import signal
import traceback
import warnings
from unittest import mock

import pytest
import torch

from tests.probing.helpers import padded, probe_of
from torch_aihs import FeatureExtractor
from torch_aihs.extraction import regrouping
from torch_aihs.extraction.sites import Site

hf = pytest.importorskip("transformers")
pytestmark = pytest.mark.slow

MOST_PARAMETERS = 50e6
MOST_SECONDS = 0.5
WIDTH = 32
# No width equals a number of tokens, so the size of an axis says which it is.
LENGTHS = torch.tensor([11, 5, 7, 11, 9, 6])
SIZES = {
    WIDTH: "hidden_size d_model n_embd dim emb_dim embedding_size d_embed word_embed_proj_dim "
    "embed_dim projection_dim pooler_hidden_size input_embedding_size output_embedding_size",
    48: "intermediate_size d_ff n_inner ffn_dim hidden_dim encoder_ffn_dim decoder_ffn_dim d_inner "
    "moe_intermediate_size shared_expert_intermediate_size ffn_hidden_size mlp_dim dff",
    2: "num_hidden_layers n_layer n_layers num_layers encoder_layers decoder_layers n_head n_heads "
    "num_decoder_layers num_encoder_layers num_attention_heads num_heads num_key_value_heads "
    "encoder_attention_heads decoder_attention_heads num_experts_per_tok "
    "linear_num_heads linear_num_key_heads linear_num_value_heads",
    4: "num_experts num_local_experts n_routed_experts",
    16: "head_dim d_kv d_head linear_head_dim linear_key_head_dim linear_value_head_dim",
    8: "rotary_dim state_size ssm_state_size mamba_d_state chunk_size mamba_chunk_size",
    99: "vocab_size entity_vocab_size",
    64: "image_size",
    1: "n_group topk_group",
}


# What to leave as it is, if the model does not run otherwise: sizes that others must match, the
# order of a hybrid's layers, or all but the images' size.
KEPT = [
    "",
    "head_dim",
    "num_hidden_layers layer_types mlp_layer_types",
    "head_dim num_hidden_layers layer_types mlp_layer_types",
    " ".join(names for size, names in SIZES.items() if size != 64),
]


def shrink(config, kept):
    for size, names in SIZES.items():
        for name in set(names.split()) - kept:
            with contextlib.suppress(Exception):  # it is derived from others
                if type(getattr(config, name, None)) is int:
                    setattr(config, name, size)
    for name in {"layer_types", "mlp_layer_types", "attention_window"} - kept:
        if isinstance(vars(config).get(name), list) and "num_hidden_layers" not in kept:
            setattr(config, name, getattr(config, name)[:2])
    for name, token in (("pad_token_id", 0), ("bos_token_id", 1), ("eos_token_id", 2)):
        if type(getattr(config, name, None)) is int and getattr(config, name) >= 99:
            setattr(config, name, token)
    for part in vars(config).values():
        if isinstance(part, hf.PretrainedConfig):
            shrink(part, kept)
    return config


def tiny(kind, kept):
    config = shrink(hf.AutoConfig.for_model(kind), set(kept.split()))
    with torch.device("meta"):
        size = sum(weight.numel() for weight in hf.AutoModel.from_config(config).parameters())
    if size > MOST_PARAMETERS:
        raise MemoryError(f"{size} parameters")
    return hf.AutoModel.from_config(config).eval()


def examples_for(model, side, name=None):
    """The batch, and each example's own inputs."""
    if (name or model.main_input_name) == "pixel_values":
        x = torch.randn(4, getattr(model.config, "num_channels", 3), 64, 64)
        return {"pixel_values": x}, [{"pixel_values": image[None]} for image in x]
    ids, mask, texts = padded(LENGTHS, left=side == "left", vocabulary=90)
    alone = [{"input_ids": text, "attention_mask": torch.ones_like(text)} for text in texts]
    return {"input_ids": ids, "attention_mask": mask}, alone


@contextlib.contextmanager
def briefly():
    """A model with few weights may still be slow, and is then not tiny."""

    def stop(*_):
        raise TimeoutError

    before = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, MOST_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


@pytest.fixture(params=sorted(hf.models.auto.modeling_auto.MODEL_MAPPING_NAMES), scope="module")
def whole(request):
    if any(word in request.param for word in ("timm", "edgetam", "pe_")):
        pytest.skip("it would look for other libraries, or for a checkpoint")
    for kept in KEPT:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            try:
                model = tiny(request.param, kept)
                if model.main_input_name not in ("input_ids", "pixel_values"):
                    pytest.skip("it takes neither text nor images")
                inputs = examples_for(model, "right")[0]
                with briefly():
                    if has_two_towers(model):
                        model.get_text_features(**examples_for(model, "right", "input_ids")[0])
                    else:
                        assert body_of(model)(**inputs).last_hidden_state.isfinite().all()
                return model
            except Exception:
                continue
    return pytest.skip("it cannot be made tiny, or needs other inputs")


@pytest.fixture
def model(whole):
    if has_two_towers(whole):
        pytest.skip("it has two towers")
    return whole


def has_two_towers(model):
    return hasattr(model, "get_text_features") and hasattr(model, "get_image_features")


def body_of(model):
    is_in_parts = getattr(model.config, "is_encoder_decoder", False) and hasattr(model, "encoder")
    if is_in_parts:
        try:
            model(**examples_for(model, "right")[1][0])
        except Exception:  # it needs the decoder's inputs
            return model.encoder
    return model


def features_of(model, inputs, **options):
    probe = probe_of(model, progress=False, **options)
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            probe.fit([(inputs, torch.arange(len(next(iter(inputs.values())))) % 2)])
            features = probe.features(inputs)
            with mock.patch.object(
                regrouping, "tokens_of_a_pass", return_value=0
            ):  # so that it is worth doing
                regrouped = FeatureExtractor(model, progress=False, **options).extract([inputs] * 3)
        except (ValueError, TypeError) as error:
            if "/torch_aihs/" not in traceback.extract_tb(error.__traceback__)[-1].filename:
                raise
            pytest.skip(f"refused: {error}")
    ours = [warning for warning in said if warning.filename == __file__]
    if ours:
        pytest.skip(f"warned: {ours[0].message}")
    by_name = features if isinstance(features, dict) else {"": features}
    for name, expected in by_name.items():
        found = regrouped.features[name][-len(expected) :]
        assert (found - expected).norm() <= 2e-3 * expected.norm() + 1e-6, name
    return features


def pooled(output, width):
    """The mean over every axis but that of the features, which is last or second."""
    output = output[0] if isinstance(output, tuple | list) else output
    output = getattr(output, "last_hidden_state", output).double()
    axes = [axis for axis in range(output.ndim) if output.shape[axis] == width and axis]
    return [output.movedim(axis, -1).reshape(-1, width).mean(0) for axis in axes]


def assert_equal(found, outputs, name):
    for row, output in zip(found.double(), outputs, strict=True):
        means = pooled(output, len(row))
        assert any((row - mean).norm() <= 2e-3 * mean.norm() + 1e-6 for mean in means), name


def widths_of(model):
    """Those of its linear layers, convolutions and norms."""
    return {size for weight in model.parameters() for size in weight.shape[:2]}


@pytest.mark.parametrize("side", ["right", "left"])
@torch.no_grad()
def test_the_output(model, side):
    inputs, alone = examples_for(model, side)
    found = features_of(model, inputs)
    assert found.shape[1] in widths_of(model)
    assert_equal(found, [body_of(model)(**one) for one in alone], "the output")


@torch.no_grad()
def test_the_blocks(model):
    inputs, alone = examples_for(model, "left")
    found = features_of(model, inputs, layers="all")
    outputs = {name: [] for name in found}
    body = body_of(model)

    sites = {name: Site.named(name) for name in found}
    assert "" not in found or not hasattr(model.config, "num_hidden_layers"), "no blocks"

    def keep(name, output):
        first = output[0] if isinstance(output, tuple | list) else output
        outputs[name].append(getattr(first, "last_hidden_state", first).clone())

    handles = [
        model.get_submodule(sites[name].module).register_forward_hook(
            lambda *given, name=name: keep(name, given[-1])
        )
        for name in found
    ]
    for one in alone:
        body(**one)
    for handle in handles:
        handle.remove()
    for name, features in found.items():
        if sites[name].run is not None:
            outputs[name] = outputs[name][sites[name].run :: len(outputs[name]) // len(alone)]
        if hasattr(model.config, "attention_window") and "decoder" not in name:
            # It pads each text to its window by itself.
            outputs[name] = [own[:, :n] for own, n in zip(outputs[name], LENGTHS, strict=True)]
        if model.config.model_type == "cpmant":  # its own hidden states leave out its prompt
            outputs[name] = [own[:, model.config.prompt_length :] for own in outputs[name]]
        assert features.shape[1] in widths_of(model), name
        assert_equal(features, outputs[name], name)


@torch.no_grad()
def test_the_models_own_embedding(model):
    inputs, alone = examples_for(model, "right")
    outputs = [body_of(model)(**one) for one in alone]
    keys = [key for key in ("image_embeds", "text_embeds", "pooler_output") if key in outputs[0]]
    if not keys:
        pytest.skip("it has none")
    found = features_of(model, inputs, pool="model")
    assert_equal(found, [output[keys[0]] for output in outputs], keys[0])


@pytest.mark.parametrize("name", ["input_ids", "pixel_values"])
@torch.no_grad()
def test_a_towers_own_embedding(whole, name):
    if not has_two_towers(whole):
        pytest.skip("it has one tower")
    inputs, alone = examples_for(whole, "right", name)
    embed = whole.get_text_features if name == "input_ids" else whole.get_image_features
    if "siglip" in whole.config.model_type:  # which is defined on the padded text
        alone = [{key: rows[[at]] for key, rows in inputs.items()} for at in range(len(alone))]
    try:
        outputs = [embed(**one) for one in alone]
    except Exception:
        pytest.skip("it needs other inputs")
    found = features_of(whole, inputs, pool="model")
    assert_equal(found, [getattr(output, "pooler_output", output) for output in outputs], name)
