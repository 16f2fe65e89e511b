"""What a backbone's tree of modules shows before it runs: wrappers, devices and parameters."""

import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import nn

from torch_aihs.planning.memory import is_out_of_memory

# The name under which torch lists a module itself.
OUTPUT = ""


def device_of(backbone: nn.Module) -> torch.device | None:
    """That of its first tensor that has one. Offloaded weights wait on the meta device."""
    tensors = itertools.chain(backbone.parameters(), backbone.buffers())
    return next((tensor.device for tensor in tensors if not tensor.is_meta), None)


def dtype_of(backbone: nn.Module) -> torch.dtype | None:
    tensors = itertools.chain(backbone.parameters(), backbone.buffers())
    return next((tensor.dtype for tensor in tensors if tensor.is_floating_point()), None)


def unwrapped(module: nn.Module) -> nn.Module:
    """The module inside `torch.compile`, `DataParallel` and `DistributedDataParallel`."""
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrapped(module.module)
    is_compiled = "_orig_mod" in module._modules
    return unwrapped(module.get_submodule("_orig_mod")) if is_compiled else module


def runnable(backbone: nn.Module) -> nn.Module:
    """Without `DistributedDataParallel`, whose pass waits for the other ranks and takes buffers."""
    module = backbone
    while module is not unwrapped(module):
        if isinstance(module, nn.parallel.DistributedDataParallel):
            return module.module
        module = next(module.children())
    return backbone


def hookable(backbone: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """The modules inside the wrappers, but for scripted ones, which take no hooks."""
    for name, module in unwrapped(backbone).named_modules():
        if not isinstance(module, torch.jit.ScriptModule):
            yield name, module


def positional_names(parameters: Mapping[str, inspect.Parameter]) -> list[str]:
    last_kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    return [name for name, parameter in parameters.items() if parameter.kind <= last_kind]


def parameters_of(entry: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    function = getattr(entry, "forward", entry)
    if isinstance(function, torch.ScriptMethod):
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        arguments = function.schema.arguments[1:]
        return {argument.name: inspect.Parameter(argument.name, kind) for argument in arguments}
    try:
        return inspect.signature(function).parameters
    except (ValueError, TypeError):  # a built-in
        return {}


def parameters_within(backbone: nn.Module) -> set[str]:
    """Return the names of the arguments that any of its modules takes."""
    return {name for module in backbone.modules() for name in parameters_of(module)}


def submodule(backbone: nn.Module, name: str) -> nn.Module:
    """The name may leave out the wrappers around the backbone."""
    try:
        return backbone.get_submodule(name)
    except AttributeError:
        return unwrapped(backbone).get_submodule(name)


def raise_if_out_of_memory(error: BaseException) -> None:
    """Raise the error if it says nothing of the backbone, and so may not settle a trial."""
    if is_out_of_memory(error):
        raise error
