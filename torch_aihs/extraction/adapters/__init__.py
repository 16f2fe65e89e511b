"""Proposals for reading a backbone, from what its library declares. A new family is one file."""

import functools
import operator
from collections.abc import Callable, Container
from typing import Any

from torch import nn

from torch_aihs.extraction.adapters import timm
from torch_aihs.extraction.adapters.huggingface import HuggingFace
from torch_aihs.extraction.adapters.open_clip import OpenClip
from torch_aihs.extraction.adapters.peft import Peft
from torch_aihs.extraction.adapters.plain import Plain
from torch_aihs.extraction.adapters.torchvision import Torchvision
from torch_aihs.extraction.modules import OUTPUT, unwrapped
from torch_aihs.extraction.reading import Fillers

# An earlier one's proposal is tried first.
_FAMILIES = Peft, OpenClip, timm.Timm, HuggingFace, Torchvision, Plain


class Declared:
    """The answers of every adapter that recognises the backbone. `base.py` has the questions."""

    def __init__(self, backbone: nn.Module) -> None:
        adapters = (family(unwrapped(backbone)) for family in _FAMILIES)
        self._adapters = [adapter for adapter in adapters if adapter.recognises()]

    def entries(self, for_embedding: bool) -> list[str]:
        """The attributes through which the backbone might run, best first."""
        embedders = [name for adapter in self._adapters for name in adapter.embedders()]
        parts = [name for adapter in self._adapters for name in adapter.parts()]
        return list(dict.fromkeys([*(embedders if for_embedding else []), OUTPUT, *parts]))

    def blocks(self) -> list[str]:
        return next(filter(None, (adapter.blocks() for adapter in self._adapters)), [])

    def body(self) -> str:
        return next(filter(None, (adapter.body() for adapter in self._adapters)), OUTPUT)

    def fillers(self, parameters: Container[str]) -> Fillers:
        """`parameters` are those of the entry that is called."""
        ends = sorted({token for adapter in self._adapters for token in adapter.end_ids()})
        pads = (adapter.padding_id() for adapter in self._adapters)
        pad = next((token for token in pads if token is not None), None)
        arguments = (adapter.mask_argument() for adapter in self._adapters)
        argument = next((name for name in arguments if name and name in parameters), None)
        return Fillers(None if pad in ends else pad, tuple(ends), argument)

    def prompt_tokens(self) -> int:
        return next(filter(None, (adapter.prompt_tokens() for adapter in self._adapters)), 0)

    def most_tokens(self) -> int | None:
        return next(filter(None, (adapter.most_tokens() for adapter in self._adapters)), None)

    def adapters_on(self) -> tuple[str, ...]:
        return tuple(sorted({name for adapter in self._adapters for name in adapter.adapters_on()}))

    def leading_tokens(self) -> int:
        return next(filter(None, (adapter.leading_tokens() for adapter in self._adapters)), 0)

    def patch_size(self) -> tuple[int, int] | None:
        return next(filter(None, (adapter.patch_size() for adapter in self._adapters)), None)

    def embeds_padding(self) -> bool:
        return any(adapter.embeds_padding() for adapter in self._adapters)

    def is_head(self, name: str, module: nn.Module) -> bool:
        return any(adapter.is_head(name, module) for adapter in self._adapters)


def entry_of(backbone: nn.Module, name: str) -> Callable[..., Any]:
    root = unwrapped(backbone)
    if name == timm.PRE_LOGITS:
        return functools.partial(timm.pre_logits, root)
    return root if name == OUTPUT else operator.attrgetter(name)(root)
