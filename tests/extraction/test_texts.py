"""Strings, through `tokenizer=`."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader

from tests.extraction.test_sites import tiny
from tests.extraction.test_transformers import hf
from tests.probing.helpers import assert_features, probe_of
from tests.reference import assert_near
from torch_aihs import FeatureExtractor

tokenizers = pytest.importorskip("tokenizers")

WORDS = ["?", "a", "b", "c", "d", "e", "f"]
TEXTS = ["a b c d e f", "b", "c a", "f e d", "a a b b", "d e", "e f a b c", "c c"]
Y = torch.arange(8) % 2


def tokenizer_of(words=WORDS, **options):
    """It has no pad token."""
    inner = tokenizers.Tokenizer(
        tokenizers.models.WordLevel({w: i for i, w in enumerate(words)}, "?")
    )
    inner.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    options.setdefault("model_input_names", ["input_ids", "attention_mask"])  # as GPT-2's own
    return hf.PreTrainedTokenizerFast(tokenizer_object=inner, **options)


def gpt2():
    return tiny("gpt2", bos_token_id=1, eos_token_id=1, max_position_embeddings=8)


@torch.no_grad()
def alone(model, texts=TEXTS):
    ids = [torch.tensor([[WORDS.index(word) for word in text.split()]]) for text in texts]
    return torch.cat([model(own).last_hidden_state.mean(1) for own in ids])


@pytest.mark.parametrize(
    "form",
    [
        list,
        tuple,
        np.array,
        pd.Series,
        lambda texts: pd.DataFrame({"review": texts}),
        lambda texts: {"review": texts},
        lambda texts: {"source": ["x"] * 8, "text": texts},
    ],
)
def test_strings_have_the_features_of_each_text_alone(form):
    model = gpt2()
    assert_features(model, form(TEXTS), alone(model), tokenizer=tokenizer_of(padding_side="left"))


def test_a_loader_of_rows_with_named_classes_is_fitted_and_scored():
    model = gpt2()
    rows = [{"sentence": text, "label": "xy"[at % 2]} for at, text in enumerate(TEXTS)]
    probe = probe_of(model, 1e-9, tokenizer=tokenizer_of()).fit(DataLoader(rows, 3, shuffle=True))
    assert probe.evaluate(DataLoader(rows, 5))["accuracy"] == 1
    assert pickle.loads(pickle.dumps(probe)).predict(TEXTS[3]).tolist() == [1]


def test_the_tokenizer_is_left_as_it_was_and_its_own_truncation_is_not_used():
    model, tokenizer = gpt2(), tokenizer_of()
    tokenizer.backend_tokenizer.enable_truncation(2)
    before = tokenizer.backend_tokenizer.to_str()
    assert_features(model, TEXTS, alone(model), tokenizer=tokenizer)
    assert (tokenizer.backend_tokenizer.to_str(), tokenizer.pad_token) == (before, None)


def test_a_long_text_is_cut_only_if_that_is_asked_for():
    model, texts = gpt2(), ["a b", "a b c " * 3]
    with pytest.raises(ValueError, match=r"text 1 has 9 tokens.* at most 8.*truncation=True"):
        probe_of(model, tokenizer=tokenizer_of()).features(texts)
    options = {"truncation": True, "max_length": 4, "padding": True, "padding_side": "left"}
    cutting = functools.partial(tokenizer_of(pad_token="?"), **options)
    found = probe_of(model, tokenizer=cutting).features(texts)
    assert_near(found, alone(model, ["a b", "a b c a"]), 1e-5)


@torch.no_grad()
def test_pairs_keep_their_token_types():
    model = tiny("bert")
    tokenizer = tokenizer_of(model_input_names=["input_ids", "token_type_ids", "attention_mask"])
    pairs = {"text": TEXTS, "text_pair": TEXTS[::-1]}
    tokens = [tokenizer(*pair, return_tensors="pt") for pair in zip(*pairs.values(), strict=True)]
    assert tokens[0]["token_type_ids"].any()
    expected = torch.cat([model(**own).last_hidden_state.mean(1) for own in tokens])
    assert_features(model, pairs, expected, tokenizer=tokenizer)


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        (["a", ""], "text 1 has no tokens"),
        (["a", None], "text 1 is NoneType"),
        (pd.Series(["a", np.nan]), "text 1 is float"),
        ([("a", "b"), ("c", "d")], "pass pairs as a dict"),
        ({"premise": ["a", "b"], "claim": ["c", "d"]}, "Put the texts under 'text'"),
    ],
)
def test_texts_that_cannot_be_read_are_named(texts, words):
    with pytest.raises((TypeError, ValueError), match=words):
        probe_of(gpt2(), tokenizer=tokenizer_of()).fit([(texts, [0, 1])])


def test_strings_with_no_tokenizer_ask_for_one():
    for inputs in (TEXTS, {"text": TEXTS}):
        with pytest.raises(TypeError, match="tokenizer="):
            probe_of(gpt2()).fit([(inputs, Y)])


def test_another_vocabulary_is_refused(tmp_path):
    model, other = gpt2(), tokenizer_of(WORDS[::-1])
    features = FeatureExtractor(model, tokenizer=tokenizer_of()).extract([(TEXTS, Y)], tmp_path)
    state = probe_of(model, tokenizer=tokenizer_of()).fit(features).state_dict()
    with pytest.raises(ValueError, match="another vocabulary"):
        probe_of(model, tokenizer=other).fit(features)
    with pytest.raises(RuntimeError, match="another vocabulary"):
        probe_of(model, tokenizer=other).load_state_dict(state)
    with pytest.raises(ValueError, match="other inputs"):
        FeatureExtractor(model, tokenizer=other).extract([(TEXTS, Y)], tmp_path)
