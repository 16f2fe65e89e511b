"""Inputs of modules, attention heads, shared blocks, and what lies before a task's logits."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.extraction.test_transformers import TEXT, TOKEN_IDS, hf, small
from tests.probing.helpers import Lambda, assert_features, padded, probe_of
from tests.reference import assert_near
from torch_aihs import FeatureExtractor, FeatureSet, Input

Y = torch.arange(8) % 2


def tiny(kind, auto=hf.AutoModel, **config):
    return auto.from_config(hf.AutoConfig.for_model(kind, **TEXT | config)).eval()


def batch_of(left=False):
    ids, mask, texts = padded(left=left)
    return {"input_ids": ids, "attention_mask": mask}, texts


@pytest.mark.parametrize("left", [False, True])
@torch.no_grad()
def test_a_head_is_its_attention_times_its_values(left):
    config = small("gpt2").config
    model = hf.AutoModelForCausalLM.from_config(config, attn_implementation="eager").eval()
    inputs, texts = batch_of(left)
    found = probe_of(model, layers=Input("h.*.attn.c_proj", heads=2), pool="last").features(inputs)
    assert len(found) == 4
    for row, text in enumerate(texts):
        output = model(text, output_attentions=True, output_hidden_states=True)
        for number, block in enumerate(model.transformer.h):
            values = block.attn.c_attn(block.ln_1(output.hidden_states[number]))[0, :, 32:]
            for head in range(2):
                mixed = output.attentions[number][0, head, -1] @ values[:, 8 * head : 8 * head + 8]
                name = f"transformer.h.{number}.attn.c_proj/head{head}of2"
                assert_near(found[name][row], mixed, 1e-5)


def test_each_head_is_normalised_by_itself_under_each_pooling():
    model, x = nn.Sequential(nn.Tanh(), nn.Linear(6, 2)), torch.randn(8, 5, 6)
    probe = probe_of(model, layers=Input("1", heads=3), pool=["mean", "max"], normalize=True)
    expected = nn.functional.normalize(x.tanh().amax(1)[:, 2:4])
    assert_near(probe.fit([(x, Y)]).features(x)["1/head1of3:max"], expected, 1e-6)


def test_an_input_is_read_before_the_module_overwrites_it():
    model = nn.Sequential(nn.Conv2d(1, 4, 3), nn.ReLU(inplace=True))
    x = torch.randn(8, 1, 6, 6)
    assert_features(model, x, model[0](x).detach().mean((2, 3)), layers=Input("1"))


def test_a_module_can_be_read_on_both_sides_at_once():
    model, x = nn.Sequential(nn.Tanh(), nn.Linear(6, 2)), torch.randn(8, 6)
    found = probe_of(model, layers=["1", Input(1), Input("1", heads=2)]).features(x)
    assert list(found) == ["1", "1/input", "1/head0of2", "1/head1of2"]
    assert_near(found["1"], model(x), 1e-6)
    assert_near(found["1/input"], x.tanh(), 1e-6)


def test_heads_are_saved_resumed_picked_and_refitted(tmp_path):
    model, (inputs, _) = tiny("llama", num_key_value_heads=1), batch_of()
    heads, loader = Input("layers.*.self_attn.o_proj", heads=2), [(inputs, Y)]
    for _ in range(2):
        FeatureExtractor(model, heads, progress=False).extract(loader, tmp_path)
    direct = probe_of(model, layers=heads).fit(loader)
    from_set = probe_of(model, layers=heads).fit(FeatureSet.open(tmp_path))
    loaded = probe_of(model, layers=heads)
    loaded.load_state_dict(direct.state_dict(backbone=False))
    name = "layers.1.self_attn.o_proj/head1of2"
    for other in (from_set[name], loaded[name], direct[name].fit(loader)):
        assert_near(other(inputs), direct(inputs)[name], 1e-4)
    with pytest.raises(RuntimeError, match="as layers"):
        probe_of(model, layers=Input(heads.pattern, heads=4)).load_state_dict(direct.state_dict())


@pytest.mark.parametrize(
    ("layers", "words"),
    [
        (Input("layers.*.self_attn.o_proj", heads=5), "16 features, which do not split"),
        (Input("embed_tokens"), "no floating-point tensor"),
        (Input("o_proj"), "layers.0.self_attn.o_proj"),
        ("norm/head2of2", "layers must be"),
    ],
)
def test_an_input_that_cannot_be_read_is_refused(layers, words):
    with pytest.raises(ValueError, match=words):
        probe_of(small("llama"), layers=layers).fit([(batch_of()[0], Y)])


@pytest.mark.parametrize("arguments", [(["a", "b"],), ("a", 0), ("a", 2.0), (True,)])
def test_an_input_checks_its_arguments(arguments):
    with pytest.raises((TypeError, ValueError), match=r"Input|heads"):
        Input(*arguments)


@pytest.mark.parametrize(
    ("kind", "config"),
    [
        ("albert", {"num_hidden_layers": 3, "embedding_size": 8}),
        ("squeezebert", {"embedding_size": 16}),
        ("cpmant", {"dim_head": 8, "dim_ff": 24, "prompt_length": 4, "prompt_types": 4}),
    ],
)
@pytest.mark.parametrize("left", [False, True])
@torch.no_grad()
def test_all_blocks_are_those_that_the_model_itself_lists(kind, config, left):
    model, (inputs, texts) = tiny(kind, **config), batch_of(left)
    found = list(probe_of(model, layers="all").fit([(inputs, Y)]).features(inputs).values())
    assert len(found) == model.config.num_hidden_layers
    for row, text in enumerate(texts):
        states = model(text, output_hidden_states=True).hidden_states[1:]
        # CPM-Ant's last state is normalised.
        for ours, theirs in list(zip(found, states, strict=True))[
            : -1 if kind == "cpmant" else None
        ]:
            assert_near(ours[row], theirs[0].mean(0), 1e-4)


def test_a_shared_blocks_runs_have_numbers_and_names():
    model, (inputs, _) = tiny("albert", num_hidden_layers=3), batch_of()
    features = FeatureExtractor(model, "all", progress=False).extract([(inputs, Y)])
    second = features.features["encoder.albert_layer_groups.0#1"]
    for layers in (1, np.int64(1), "encoder.albert_layer_groups.0#1"):
        assert_features(model, inputs, second.clone(), layers=layers)
        assert_near(probe_of(model, layers=layers).fit(features).features(inputs), second, 1e-5)


def test_a_cells_steps_and_a_shared_activation_are_no_blocks():
    def forward(parts, x):
        state = None
        for step in parts[2](parts[0](x)).unbind(1):
            state = parts[1](step, state)
        return parts[2](state)

    model = Lambda(forward, nn.Linear(3, 4), nn.GRUCell(4, 4), nn.Tanh())
    assert list(probe_of(model, layers="all").features(torch.randn(8, 5, 3))) == ["parts.0"]


@pytest.mark.parametrize(("kind", "n_states"), [("bert", 3), ("gpt2", 4)])
def test_each_hidden_state_is_read_once(kind, n_states):
    found = probe_of(small(kind), layers="hidden_states").features(batch_of()[0])
    assert len({tuple(x[0].tolist()) for x in found.values()}) == len(found) == n_states


@pytest.mark.parametrize("check", [True, False])
@torch.no_grad()
def test_a_classifier_is_read_before_its_last_linear_layer(check):
    model, (inputs, _) = tiny("bert", hf.AutoModelForSequenceClassification), batch_of()
    probe = assert_features(model, inputs, model.bert(**inputs).pooler_output, check=check)
    assert "the input of classifier" in probe.summary()
    logits = probe_of(model, pool=lambda output: output.logits).features(inputs)
    assert_near(logits, model(**inputs).logits, 1e-5)


@torch.no_grad()
def test_a_language_models_head_does_not_run():
    model, (inputs, texts) = tiny("gpt2", hf.AutoModelForCausalLM, **TOKEN_IDS), batch_of()
    states = [model.transformer(text).last_hidden_state.mean(1) for text in texts]
    probe = assert_features(model, inputs, torch.cat(states))
    model.lm_head.register_forward_hook(lambda *_: pytest.fail("it ran"))
    probe.predict(inputs)


@pytest.mark.parametrize("width", [10, 1000])
def test_a_plain_backbone_that_ends_in_a_linear_layer_gives_its_output(width):
    x = torch.randn(8, 6)
    for model in (nn.Linear(6, width), nn.Sequential(nn.Tanh(), nn.Linear(6, width))):
        assert_features(model, x, model(x).detach())
