"""Running a backbone frozen, and pooling what its layers give."""

import functools
import inspect
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_aihs.nn.probing.batches import arguments_for
from torch_aihs.nn.probing.pooling import default_pool

Pool = Callable[..., Tensor]
# The name under which torch lists a module itself.
OUTPUT = ""


def device_of(backbone: nn.Module) -> torch.device | None:
    first = next(itertools.chain(backbone.parameters(), backbone.buffers()), None)
    return None if first is None else first.device


def require_layers(backbone: nn.Module, layers: Sequence[str]) -> None:
    known = dict(backbone.named_modules(remove_duplicate=False))
    if not layers or len(set(layers)) < len(layers) or not set(layers) <= set(known):
        raise ValueError(
            f"layers must name distinct modules of the backbone, not {list(layers)}. Choose from "
            f"backbone.named_modules(), such as {list(known)[1:6]}."
        )


def extract(
    backbone: nn.Module, layers: Sequence[str], pool: Pool | None, inputs: Any
) -> dict[str, Tensor]:
    """Each layer's pooled features, from one pass. The backbone is left as it was found."""
    positional, named, mask = arguments_for(backbone, inputs, device_of(backbone))
    found: dict[str, list[Tensor]] = {name: [] for name in layers}

    def keep(name: str, module: nn.Module, arguments: Any, output: Any) -> None:
        # A copy, because a later layer may work in place.
        found[name].append(_pooled(pool, output, mask).clone())

    training = [module for module in backbone.modules() if module.training]
    hooks = [
        backbone.get_submodule(name).register_forward_hook(functools.partial(keep, name))
        for name in layers
        if name != OUTPUT
    ]
    try:
        for module in training:
            module.training = False
        with torch.no_grad():
            output = backbone(*positional, **named)
            if OUTPUT in found:
                keep(OUTPUT, backbone, positional, output)
    finally:
        for module in training:
            module.training = True
        for hook in hooks:
            hook.remove()

    for name, outputs in found.items():
        if len(outputs) != 1:
            raise ValueError(
                f"layers names {name!r}, which ran {len(outputs)} times in one pass of the "
                "backbone. Name a module that runs once, such as a whole block."
            )
    return {name: outputs[0] for name, outputs in found.items()}


def _pooled(pool: Pool | None, output: Any, mask: Tensor | None) -> Tensor:
    if pool is None:
        return default_pool(output, mask)
    features = pool(output, mask) if _needs_mask(pool) else pool(output)
    if not isinstance(features, Tensor) or features.ndim != 2:
        found = tuple(features.shape) if isinstance(features, Tensor) else type(features).__name__
        raise ValueError(f"pool must return a tensor of shape (batch, features), not {found}.")
    return features


def _needs_mask(pool: Pool) -> bool:
    try:
        parameters = inspect.signature(getattr(pool, "forward", pool)).parameters
    except ValueError:  # a built-in
        return False
    second = list(parameters.values())[1:2]
    return any(
        "mask" in it.name or (it.default is it.empty and it.kind is it.POSITIONAL_OR_KEYWORD)
        for it in second
    )
