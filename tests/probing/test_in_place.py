import copy

import pytest
import torch
import transformers
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.probing.helpers import batches, blobs, padded, probe_of
from tests.probing.test_dense import scenes
from tests.reference import assert_near, exact
from torch_aihs import Pixels, fit_layer


def network(k=3, bias=True):
    return nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Linear(16, k, bias))


def changed(model, before):
    return [key for key, own in model.state_dict().items() if not torch.equal(own, before[key])]


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("wrap", [list, iter, lambda it: DataLoader(it, None, shuffle=True)])
def test_a_classifier_gets_a_probes_calibrated_logits_and_nothing_else_changes(loss, wrap):
    model, (x, y) = network(), blobs(gap=2.0)
    before, weight = copy.deepcopy(model.state_dict()), model[3].weight
    assert fit_layer(model, "3", wrap(batches(x, y)), loss=loss).n_rows == 600
    assert changed(model, before) == ["3.weight", "3.bias"]
    assert (model.training, type(model[3]), model[3].weight is weight) == (True, nn.Linear, True)
    wanted = probe_of(model[:3], "auto", loss=loss).fit(batches(x, y))(x)
    assert_near(model.eval()(x), wanted, 1e-4)
    confidence, chosen = model(x).softmax(1).max(1)
    assert abs(confidence.mean() - (chosen == y).float().mean()) < 0.06
    nn.functional.cross_entropy(model(x), y).backward()
    assert weight.grad.any()


@pytest.mark.parametrize("bias", [False, True])
def test_amounts_get_the_ridge_solution_with_or_without_a_bias(bias):
    model, x, y = network(2, bias).eval(), torch.randn(300, 8), torch.randn(300, 2) + 3
    fit_layer(model, "3", DataLoader(TensorDataset(x, y), 64), alpha=5.0)
    wanted = exact(model[:3](x).detach(), y, 5.0, bias)[0]
    assert_near(model[3].weight.T, torch.as_tensor(wanted), 1e-4)


def test_one_output_for_two_classes_is_the_log_odds():
    model, (x, y) = network(1).eval(), blobs(classes=2)
    fit_layer(model, "3", [(x, y)])
    wanted = probe_of(model[:3], "auto").fit([(x, y)]).predict_proba(x)[:, 1:]
    assert_near(model(x).sigmoid(), wanted, 1e-4)


def test_a_convolution_fits_masks_or_says_that_it_needs_a_pooling():
    model = nn.Sequential(nn.Conv2d(3, 8, 3, padding=1), nn.Conv2d(8, 3, 1))
    images, masks = scenes()
    fit_layer(model, "1", [(images, masks)], pool=Pixels(ignore=255))
    assert (model(images).argmax(1) == masks).float().mean() > 0.6
    assert fit_layer(model, "1", [(images, masks.clamp(max=2))]).n_rows >= 24 * 64
    with pytest.raises(ValueError, match=r"24 × 32 positions.*pool='mean'"):
        fit_layer(model, "1", [(images, torch.arange(24) % 3)])


def language_model(kind, **options):
    sizes = {"n_embd": 16, "n_layer": 1, "n_head": 2, "vocab_size": 30, "pad_token_id": 0}
    config = transformers.GPT2Config(**sizes, bos_token_id=1, eos_token_id=2, **options)
    return getattr(transformers, kind)(config).eval()


def test_a_language_models_heads():
    ids, mask, _ = padded(torch.randint(2, 9, (200,)))
    inputs = {"input_ids": ids, "attention_mask": mask}
    tagger = language_model("GPT2ForTokenClassification")
    fit_layer(tagger, "classifier", [inputs | {"labels": (ids > 15).long()}])
    assert (tagger(**inputs).logits.argmax(2) == (ids > 15))[mask > 0].float().mean() > 0.7

    last = (ids.gather(1, mask.sum(1, keepdim=True) - 1)[:, 0] > 15).long()
    classifier = language_model("GPT2ForSequenceClassification")
    fit_layer(classifier, "score", [inputs | {"labels": last}], pool="last")
    assert (classifier(**inputs).logits.argmax(1) == last).float().mean() > 0.7

    for is_tied, words in {True: "tied to those of", False: "Shift y"}.items():
        model = language_model("GPT2LMHeadModel", tie_word_embeddings=is_tied)
        with pytest.raises(ValueError, match=words):
            fit_layer(model, "lm_head", [inputs | {"labels": ids}])


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("head", lambda y: y, r"last linear layers are \['0', '3'\]"),
        ("2", lambda y: y, "must be that of an nn.Linear"),
        ("3", lambda y: y + 1, "3 classes"),
        ("3", lambda y: torch.randn(len(y), 2), "2 outputs"),
        ("3", lambda y: ["abc"[at] for at in y], "holds names"),
    ],
)
def test_a_failure_leaves_the_model_as_it_was(name, change, words):
    model, (x, y) = network(), blobs()
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=words):
        fit_layer(model, name, [(x, change(y))])
    assert not changed(model, before)
