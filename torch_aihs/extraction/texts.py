"""From strings to padded tokens, by the user's tokenizer."""

import copy
import hashlib
import math
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_aihs.extraction import fingerprints
from torch_aihs.extraction.adapters import Declared
from torch_aihs.extraction.calls import GROUPS_KEY, TARGET_KEYS

_TEXT = "text"
_PAIR = "text_pair"
# A fast tokenizer raises if one thread sets its options while another uses it.
_LOCK = threading.Lock()


class Tokenizer:
    """A copy of the user's, since a call resets a fast tokenizer's padding and truncation.

    Attributes:
        vocabulary: Its fingerprint, if it shows its tokens.
    """

    def __init__(self, tokenizer: Callable[..., Any], backbone: nn.Module) -> None:
        if not callable(tokenizer):
            raise TypeError(
                f"tokenizer must be one of transformers', or a function from a list of strings to "
                f"a dict with 'input_ids', not {type(tokenizer).__name__}."
            )
        declared = Declared(backbone)
        if declared.embeds_padding():
            raise ValueError(
                "tokenizer= cannot serve this model, which reads texts that are padded to a fixed "
                "length. Tokenize in the loader, with padding='max_length'."
            )
        self._tokenize = copy.deepcopy(tokenizer)
        inner = getattr(tokenizer, "func", tokenizer)  # of a functools.partial
        limits = declared.most_tokens(), getattr(inner, "model_max_length", None)
        self._most = min(limit or math.inf for limit in limits)
        # The mask hides it, so any id would do, but some models count positions by their own.
        pads = declared.fillers(()).pad, getattr(inner, "pad_token_id", None), 0
        self._pad = next(pad for pad in pads if pad is not None)
        self.vocabulary = None
        if hasattr(inner, "get_vocab"):
            entries = ascii(sorted(inner.get_vocab().items())).encode()
            self.vocabulary = hashlib.sha256(entries).hexdigest()[: fingerprints.LENGTH]

    def __call__(self, inputs: Any) -> Any:
        """Return the inputs with tokens in place of their texts. Tokens are left as they are."""
        if not isinstance(inputs, Mapping):
            return self._padded(inputs) if holds_texts(inputs) else inputs
        ours = (*TARGET_KEYS, GROUPS_KEY)
        keys = [key for key, value in inputs.items() if key not in ours and holds_texts(value)]
        if not keys or "input_ids" in inputs:
            return inputs
        if len(keys) > 1 and _TEXT not in keys:
            raise ValueError(
                f"the batch has strings under {keys}. Put the texts under {_TEXT!r}, and the "
                f"second of each pair under {_PAIR!r}, perhaps with unpack=."
            )
        read = [key for key in (_TEXT, _PAIR) if key in keys] or keys
        others = {key: value for key, value in inputs.items() if key not in keys}
        return self._padded(*(inputs[key] for key in read)) | others

    def _padded(self, *columns: Any) -> dict[str, Tensor]:
        """Pad on the right, where it moves no token's position."""
        texts = [_strings(column) for column in columns]
        with _LOCK:
            encoded = dict(self._tokenize(*texts))
        masks = encoded.pop("attention_mask", None)  # a function may have padded them itself
        rows = {
            name: [torch.as_tensor(row, device="cpu") for row in encoded[name]] for name in encoded
        }
        if masks is not None:
            reals = [torch.as_tensor(mask, device="cpu").bool() for mask in masks]
            rows = {name: list(map(Tensor.__getitem__, own, reals)) for name, own in rows.items()}
        self._require_lengths(list(map(len, rows["input_ids"])))
        rows["attention_mask"] = list(map(torch.ones_like, rows["input_ids"]))
        return {
            name: nn.utils.rnn.pad_sequence(own, True, self._pad if name == "input_ids" else 0)
            for name, own in rows.items()
        }

    def _require_lengths(self, lengths: list[int]) -> None:
        if 0 in lengths:
            raise ValueError(f"text {lengths.index(0)} has no tokens. Leave empty texts out.")
        longest = max(lengths)
        if longest > self._most:
            raise ValueError(
                f"text {lengths.index(longest)} has {longest:,} tokens, but the model takes at "
                f"most {self._most:,}. Shorten it, or to cut every text there, pass tokenizer="
                f"functools.partial(tokenizer, truncation=True, max_length={self._most})."
            )


def holds_texts(value: Any) -> bool:
    """True for a string, and for a list, dict, array or data frame in which there is one."""
    if hasattr(value, "__array__") and not isinstance(value, Tensor):
        array = np.asarray(value)
        value = array.ravel().tolist() if array.dtype.kind in "OUT" else None
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return any(map(holds_texts, value))
    return isinstance(value, str)


def _strings(column: Any) -> list[str]:
    if hasattr(column, "__array__"):
        column = np.asarray(column)
        column = (column[:, 0] if column.shape[1:] == (1,) else column).tolist()
    texts = [column] if isinstance(column, str) else list(column)
    for row, text in enumerate(texts):
        if not isinstance(text, str):
            raise TypeError(
                f"text {row} is {type(text).__name__}, and not a string. Leave missing texts out, "
                f"and pass pairs as a dict with {_TEXT!r} and {_PAIR!r}."
            )
    return texts
