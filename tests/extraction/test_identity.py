"""A probe or a set knows its backbone."""

import copy
from unittest import mock

import pytest
import torch
from torch import nn

from tests.extraction.test_sites import Y, batch_of
from tests.extraction.test_transformers import hf, small
from tests.probing.helpers import probe_of
from tests.reference import assert_near
from torch_aihs import FeatureExtractor, Input, sweep
from torch_aihs.extraction import identity


class Adapted(nn.Linear):
    """It has the switches of PEFT's layers."""

    names, is_off = ("news",), False
    active_adapters = property(lambda self: list(self.names))
    disable_adapters = property(lambda self: self.is_off)


def extracted(backbone, x, folder=None):
    return FeatureExtractor(backbone, progress=False).extract([(x, Y)], folder)


def assert_all_refused(before, after, x, words, folder):
    features = extracted(before, x, folder)
    probe = probe_of(before).fit(features)
    with pytest.raises(RuntimeError, match=words):
        probe_of(after).load_state_dict(probe.state_dict(backbone=False))
    for use in (
        lambda: probe_of(after).fit(features),
        lambda: probe.evaluate(extracted(after, x)),
        lambda: sweep(features, extracted(after, x)),
        lambda: extracted(after, x, folder),
    ):
        with pytest.raises(ValueError, match=words):
            use()
    probe_of(after, check=False).load_state_dict(probe.state_dict(backbone=False))


@pytest.mark.parametrize("row", [1, 2999])
def test_one_other_weight_is_noticed(row, tmp_path):
    before = nn.EmbeddingBag(3000, 16)
    after = copy.deepcopy(before)
    after.weight.data[row, 3] += 1
    assert_all_refused(before, after, torch.randint(3000, (8, 4)), "other weights", tmp_path)


@pytest.mark.parametrize("switch", [{"is_off": True}, {"names": ("law",)}])
def test_other_adapters_are_noticed(switch, tmp_path):
    before, x = Adapted(4, 4), torch.randn(8, 4)
    after = copy.deepcopy(before)
    vars(after).update(switch)
    assert_all_refused(before, after, x, "other adapters", tmp_path)
    with pytest.raises(RuntimeError, match="other adapters"):
        probe_of(after).load_state_dict(probe_of(before).fit([(x, Y)]).state_dict())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_a_cast_keeps_the_identity(dtype):
    model = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4))
    assert identity.identity_of(copy.deepcopy(model).to(dtype)) == identity.identity_of(model)


def test_each_weight_is_read_once_for_a_probe():
    model, loader = small("gpt2", hf.AutoModelForCausalLM), [(batch_of()[0], Y)]
    with mock.patch.object(identity, "_checksum", wraps=identity._checksum) as checksum:
        probe = probe_of(model).fit(loader, validation=loader)
        probe.evaluate(loader)
        probe.state_dict(backbone=False)
    assert checksum.call_count == len(list(model.parameters()))


@pytest.mark.parametrize(
    ("of_whole", "of_body"),
    [
        (None, None),
        ("transformer", None),
        (0, 0),
        ("all", "all"),
        ("hidden_states", "hidden_states"),
        (["transformer.h.1.mlp"], ["h.1.mlp"]),
        ("transformer.h.*", "h.*"),
        (Input("h.*.attn.c_proj", heads=2),) * 2,
    ],
)
def test_a_head_moves_between_a_language_model_and_its_body(of_whole, of_body):
    model, inputs = small("gpt2", hf.AutoModelForCausalLM), batch_of(left=True)[0]
    makers = [(model, of_whole), (model.transformer, of_body)]
    for (source, saved_layers), (target, layers) in (makers, makers[::-1]):
        saved = probe_of(source, layers=saved_layers).fit([(inputs, Y)])
        loaded = probe_of(target, layers=layers)
        loaded.load_state_dict(saved.state_dict(backbone=False))
        fresh = probe_of(target, layers=layers).fit([(inputs, Y)])
        torch.testing.assert_close(loaded(inputs), fresh(inputs), atol=1e-4, rtol=1e-4)


def test_a_head_does_not_move_to_a_body_that_lacks_its_place_or_has_other_weights():
    model, inputs = small("gpt2", hf.AutoModelForCausalLM), batch_of()[0]
    state = probe_of(model, layers="lm_head").fit([(inputs, Y)]).state_dict(backbone=False)
    with pytest.raises(RuntimeError, match="only shares its body"):
        probe_of(model.transformer).load_state_dict(state)
    state = probe_of(model).fit([(inputs, Y)]).state_dict(backbone=False)
    with pytest.raises(RuntimeError, match="other weights"):
        probe_of(small("gpt2")).load_state_dict(state)


@torch.no_grad()
def test_pefts_own_switches_and_prompts_are_understood():
    peft = pytest.importorskip("peft")
    inputs = batch_of()[0]
    lora = peft.LoraConfig(target_modules=["query"])
    prompt = peft.PromptTuningConfig(task_type="FEATURE_EXTRACTION", num_virtual_tokens=4)
    for config in (prompt, lora):
        model = peft.get_peft_model(small("bert"), config).eval()
        assert_near(probe_of(model, pool="model").features(inputs), model(**inputs)[1], 1e-5)
        assert identity.identity_of(model).adapters == ("default",)
    with model.disable_adapter():
        assert identity.identity_of(model).adapters == ()
