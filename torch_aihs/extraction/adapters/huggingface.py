"""transformers' models, whose configuration and output classes declare what they are."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from torch_aihs.extraction.adapters.base import Adapter
from torch_aihs.extraction.calls import Call
from torch_aihs.extraction.modules import OUTPUT, parameters_of, unwrapped

_EMBEDDERS = ("get_image_features", "get_text_features", "get_audio_features")
_PROJECTIONS = ("visual_projection", "text_projection", "audio_projection")
_UNHOOKED = ("SqueezeBertModule",)
_CACHES = ("past_key_values", "cache", "cache_params", "mems", "past_buckets_states")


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

    def blocks(self) -> list[str]:
        """Only where they are run around their hooks. Each one's last part then stands for it."""
        paths = (
            name for name, part in self.root.named_modules() if type(part).__name__ in _UNHOOKED
        )
        return [f"{path}.output" for path in paths]

    def padding_id(self) -> int | None:
        return next(iter(self._numbers("pad_token_id")), None)

    def end_ids(self) -> list[int]:
        """A start token counts only where it is the declared padding too."""
        starts = [token for token in self._numbers("bos_token_id") if token == self.padding_id()]
        return self._numbers("eos_token_id") + starts

    def mask_argument(self) -> str | None:
        return "attention_mask" if hasattr(self.root, "config") else None

    def prompt_tokens(self) -> int:
        kinds = {getattr(config, "model_type", None): config for config in self._configs()}
        return int(kinds["cpmant"].prompt_length) if "cpmant" in kinds else 0

    def most_tokens(self) -> int | None:
        return next((n for n in self._numbers("max_position_embeddings") if n > 0), None)

    def embeds_padding(self) -> bool:
        """SigLIP reads the last position of a fixed length, whatever it holds."""
        return any("siglip" in getattr(config, "model_type", "") for config in self._configs())

    def _numbers(self, name: str) -> list[int]:
        """List what the configurations declare under that name, the outermost first."""
        found: list[Any] = []
        for config in self._configs():
            declared = getattr(config, name, None)
            found += declared if isinstance(declared, list) else [declared]
        return [number for number in found if isinstance(number, int)]

    def _configs(self) -> list[Any]:
        configs = (vars(module).get("config") for module in self.root.modules())
        return list({id(config): config for config in configs if config is not None}.values())


def refuse_cache(inputs: Any) -> None:
    """A pass would add to it, and the passes that test padding or stop early would spoil it."""
    for name in _CACHES:
        if isinstance(inputs, Mapping) and inputs.get(name) is not None:
            raise ValueError(
                f"The inputs hold a cache of earlier tokens, {name!r}, which a probe's passes "
                "would change. Pass the whole texts, or during generation, give to_linear() the "
                "hidden states that the model returns."
            )


def sparing_options(entry: Any, call: Call) -> dict[str, Any]:
    """Return what stops a decoder from keeping keys and values, unless the call speaks of them."""
    model = unwrapped(entry) if isinstance(entry, nn.Module) else entry
    if not getattr(getattr(model, "config", None), "use_cache", False):
        return {}
    is_asked = any("cache" in name or "past" in name for name in (*call.positional, *call.named))
    return {} if is_asked or "use_cache" not in parameters_of(model) else {"use_cache": False}
