"""Models with adapters, by the attributes through which PEFT switches them on and off."""

from torch_aihs.extraction.adapters.base import Adapter
from torch_aihs.extraction.modules import OUTPUT


class Peft(Adapter):
    def recognises(self) -> bool:
        return True  # adapters may be injected into any model

    def embedders(self) -> list[str]:
        return [OUTPUT] if self._has_prompt() else []  # its base model lacks the prompt

    def adapters_on(self) -> list[str]:
        names: list[str] = []
        for module in self.root.modules():
            # A whole model of transformers has methods of these names.
            is_layer = isinstance(getattr(type(module), "disable_adapters", None), property)
            if is_layer and not module.disable_adapters:
                names += module.active_adapters  # type: ignore[arg-type]
        if self._has_prompt() and not getattr(self.root, "_adapters_disabled", False):
            names.append(str(self.root.active_adapter))
        return names

    def _has_prompt(self) -> bool:
        config = getattr(self.root, "active_peft_config", None)
        return bool(getattr(config, "is_prompt_learning", False))
