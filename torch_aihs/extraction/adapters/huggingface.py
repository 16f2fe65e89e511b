"""transformers' models, whose configuration and output classes declare what they are."""

from typing import Any

from torch import nn

from torch_aihs.extraction.adapters.base import Adapter
from torch_aihs.extraction.calls import Call
from torch_aihs.extraction.modules import OUTPUT, parameters_of, unwrapped

_EMBEDDERS = ("get_image_features", "get_text_features", "get_audio_features")
_PROJECTIONS = ("visual_projection", "text_projection", "audio_projection")


class HuggingFace(Adapter):
    """Also a module that wraps one."""

    def recognises(self) -> bool:
        declared = (*_EMBEDDERS, "base_model")
        return bool(self._configs()) or any(hasattr(self.root, name) for name in declared)

    def embedders(self) -> list[str]:
        names = [name for name in _EMBEDDERS if hasattr(self.root, name)]
        if any(hasattr(self.root, name) for name in _PROJECTIONS):
            names.append(OUTPUT)  # its base model stops before the projection
        if getattr(self.root, "base_model", self.root) is not self.root:
            names.append("base_model")
        return names

    def body(self) -> str:
        prefix = getattr(self.root, "base_model_prefix", OUTPUT)
        return prefix if prefix in self.root._modules else OUTPUT

    def padding_ids(self) -> list[int]:
        """A model with no padding token is padded with its end token."""
        ids: list[Any] = []
        for config in self._configs():
            for name in ("pad_token_id", "eos_token_id"):
                declared = getattr(config, name, None)
                ids += declared if isinstance(declared, list) else [declared]
        return [token for token in ids if isinstance(token, int)]

    def embeds_padding(self) -> bool:
        """SigLIP reads the last position of a fixed length, whatever it holds."""
        return any("siglip" in getattr(config, "model_type", "") for config in self._configs())

    def _configs(self) -> list[Any]:
        configs = (vars(module).get("config") for module in self.root.modules())
        return list({id(config): config for config in configs if config is not None}.values())


def sparing_options(entry: Any, call: Call) -> dict[str, Any]:
    """Return what stops a decoder from keeping keys and values, unless the call speaks of them."""
    model = unwrapped(entry) if isinstance(entry, nn.Module) else entry
    if not getattr(getattr(model, "config", None), "use_cache", False):
        return {}
    is_asked = any("cache" in name or "past" in name for name in (*call.positional, *call.named))
    return {} if is_asked or "use_cache" not in parameters_of(model) else {"use_cache": False}
