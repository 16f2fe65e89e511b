"""Any module, by the names that torch's own models and their imitators use."""

import re
from collections.abc import Callable, Iterator

from torch import nn

from torch_aihs.extraction.adapters.base import Adapter

_STACKS = (nn.Sequential, nn.ModuleList)
_STACK_NAME = re.compile(r"(res)?blocks?\d*|layers?\d*|stages?\d*|h")
_TOWERS = ("vision_model", "text_model", "audio_model")
_HEAD_NAME = re.compile(r"classifier|classification_head|lm_head|logits")
# These name a head only after a pooling layer, as in torchvision.
_PLAIN_HEAD_NAME = re.compile(r"fc|heads?(\..*)?")
_LEADING_TOKEN = re.compile(r"(cls|class|dist|distillation|reg|register)_(tokens?|embedding)")
_IMAGENET_CLASSES = 1000


class Plain(Adapter):
    def recognises(self) -> bool:
        return True

    def parts(self) -> list[str]:
        found = []
        for path, module in self.root.named_modules():
            children = dict(module.named_children())
            names = [name for name in _TOWERS if name in children]
            if len(names) < 2:
                names = ["encoder"] if {"encoder", "decoder"} <= set(children) else []
            found += [f"{path}.{name}" if path else name for name in names]
        return found

    def blocks(self) -> list[str]:
        """The members of the stacks named as blocks usually are; else of any; else the children."""
        return (
            list(members(self.root, "", _is_named_stack))
            or list(members(self.root, "", is_stack))
            or [name for name, _ in self.root.named_children()]
        )

    def padding_id(self) -> int | None:
        embeddings = (module for module in self.root.modules() if isinstance(module, nn.Embedding))
        return getattr(next(embeddings, None), "padding_idx", None)

    def leading_tokens(self) -> int:
        return sum(
            token.numel() // token.shape[-1]
            for name, token in self.root.named_parameters()
            if _LEADING_TOKEN.fullmatch(name.rpartition(".")[2])
        )

    def patch_size(self) -> tuple[int, int] | None:
        """That of the first convolution, if its windows tile the image."""
        first = next((part for part in self.root.modules() if isinstance(part, nn.Conv2d)), None)
        if first is None or first.kernel_size != first.stride or first.stride == (1, 1):
            return None
        return first.stride[0], first.stride[1]

    def is_head(self, name: str, module: nn.Module) -> bool:
        if _HEAD_NAME.search(name):
            return True
        if _PLAIN_HEAD_NAME.fullmatch(name) and hasattr(self.root, "avgpool"):
            return True
        counts = [getattr(self.root, key, 0) for key in ("num_classes", "num_labels", "n_classes")]
        is_of_images = any(isinstance(part, nn.Conv2d) for part in self.root.modules())
        if is_of_images or _PLAIN_HEAD_NAME.fullmatch(name):
            counts.append(_IMAGENET_CLASSES)
        return getattr(module, "out_features", None) in counts


def is_stack(name: str, module: nn.Module) -> bool:
    return isinstance(module, _STACKS)


def members(
    module: nn.Module, path: str, wanted: Callable[[str, nn.Module], bool]
) -> Iterator[str]:
    """Of each wanted stack. A member that holds blocks of its own gives those."""
    is_wanted = wanted(path.rpartition(".")[2], module)
    for name, child in module.named_children():
        at = f"{path}.{name}" if path else name
        if is_wanted:
            yield from list(members(child, at, _is_stage)) or [at]
        else:
            yield from members(child, at, wanted)


def _is_named_stack(name: str, module: nn.Module) -> bool:
    # A Sequential named "block" is one block's branch, whose output lacks the residual.
    is_branch = name == "block" and isinstance(module, nn.Sequential)
    return is_stack(name, module) and bool(_STACK_NAME.fullmatch(name)) and not is_branch


def _is_stage(name: str, module: nn.Module) -> bool:
    # So is one named "layer", inside the blocks of Hugging Face's convolutional networks.
    if not isinstance(module, _STACKS) or (name == "layer" and isinstance(module, nn.Sequential)):
        return False
    alike = len({type(member) for member in module}) == 1 and bool(module[0]._modules)
    return alike and (name.isdigit() or _is_named_stack(name, module))
