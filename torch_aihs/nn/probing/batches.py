"""Taking a loader's batch apart, and matching its inputs to the backbone's arguments."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_aihs.fitting import split_batch
from torch_aihs.problem.arrays import as_tensor

_TARGET_KEYS = ("labels", "label", "targets", "target", "y")
_WEIGHT_KEY = "sample_weight"


class Batch(NamedTuple):
    inputs: Any
    y: Tensor
    weight: Tensor | None


class Arguments(NamedTuple):
    positional: tuple[Any, ...]
    named: dict[str, Any]
    mask: Tensor | None


def read_batch(batch: Any) -> Batch:
    if isinstance(batch, Mapping):
        key = next((key for key in _TARGET_KEYS if key in batch), None)
        if key is None:
            raise ValueError(
                f"the batch has the keys {list(batch)}, and no targets. Put them under one of "
                f"{list(_TARGET_KEYS)}, or yield (inputs, y)."
            )
        batch = batch, batch[key], batch.get(_WEIGHT_KEY)
    inputs, y, weight = split_batch(batch)
    y = as_tensor("y", y).detach()
    if y.ndim == 0:
        raise ValueError("y is one number, and not a batch. Wrap the data set in a DataLoader.")
    return Batch(inputs, y, None if weight is None else as_tensor(_WEIGHT_KEY, weight).detach())


def arguments_for(backbone: nn.Module, inputs: Any, device: torch.device | None) -> Arguments:
    """A mapping goes by name, a tuple or list of tensors by position, and anything else whole."""
    inputs = _moved(inputs, device)
    if isinstance(inputs, Tensor):
        return Arguments((inputs,), {}, None)
    parameters = inspect.signature(backbone.forward).parameters
    if not isinstance(inputs, Mapping):
        spread = isinstance(inputs, tuple | list) and len(parameters) > 1
        spread = spread and all(isinstance(part, Tensor) for part in inputs)
        values = tuple(inputs) if spread else (inputs,)
        mask = dict(zip(parameters, values, strict=False)).get("attention_mask")
        return Arguments(values, {}, mask)

    given = {key: inputs[key] for key in inputs if key not in (*_TARGET_KEYS, _WEIGHT_KEY)}
    named = {key: value for key, value in given.items() if key in parameters}
    tensors = [value for value in given.values() if isinstance(value, Tensor)]
    mask = given.get("attention_mask")
    if not named and len(tensors) == 1:
        return Arguments((tensors[0],), {}, mask)
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return Arguments((), given, mask)
    return Arguments((), named, mask) if named else Arguments((given,), {}, mask)


def _moved(value: Any, device: torch.device | None) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        value = as_tensor("inputs", value)
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, Mapping):
        return {key: _moved(part, device) for key, part in value.items()}
    if type(value) in (tuple, list):
        return type(value)(_moved(part, device) for part in value)
    return value
