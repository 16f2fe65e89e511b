"""Short texts that differ when weights, inputs or a pooling function do."""

import functools
import hashlib
import os
import pickle
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn

from torch_aihs.extraction.modules import unwrapped
from torch_aihs.planning.budget import budget_of

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_PLAIN = (str, int, float, slice, type(None), type(...))
# A function may refer to itself.
_MOST_DEPTH = 8
LENGTH = 16
_SAMPLED_VALUES = 1021
NO_WEIGHTS = hashlib.sha256().hexdigest()[:LENGTH]


class SavedFunction:
    """Stands in for a pooling function, which cannot be stored.

    Bytecode changes between versions of Python, so its fingerprints are by version.
    """

    __name__ = "a function"

    def __init__(self, fingerprints: dict[str, str]) -> None:
        self.fingerprints = fingerprints

    def __call__(self, output: Any) -> NoReturn:
        raise ValueError(
            "The features were pooled by a function, which their folder cannot hold. Make the "
            "probe with that function as pool=."
        )


def of_function(function: object) -> dict[str, str]:
    if isinstance(function, SavedFunction):
        return function.fingerprints
    return {_PYTHON: hashlib.sha256(repr(_essence(function)).encode()).hexdigest()[:LENGTH]}


def functions_differ(first: object, second: object) -> bool:
    """True if the two functions' fingerprints differ."""
    ours = of_function(first)
    theirs = of_function(second)
    return any(ours[version] != theirs[version] for version in ours.keys() & theirs.keys())


def of_weights(backbone: nn.Module) -> str:
    """Return a fingerprint of every value that this rank holds."""
    digest = hashlib.sha256()
    for name, weight in weights_of(backbone):
        tensor = weight.detach()
        local = tensor.to_local() if hasattr(tensor, "to_local") else tensor
        digest.update(name.encode() + _of_tensor(local))
    return digest.hexdigest()[:LENGTH]


def of_sampled_weights(backbone: nn.Module) -> str:
    """Return a quick fingerprint of a checkpoint, which a cast to bfloat16 or float64 keeps."""
    digest = hashlib.sha256()
    for _, weight in weights_of(backbone):
        tensor = weight.detach()
        digest.update(repr(tuple(tensor.shape)).encode())
        if type(tensor) is Tensor and tensor.layout == torch.strided and not tensor.is_meta:
            sample = tensor.flatten()[:: tensor.numel() // _SAMPLED_VALUES + 1]
            digest.update(_of_tensor(sample.cpu().float().bfloat16()))
    return digest.hexdigest()[:LENGTH]


def of_batch(batch: Any) -> str:
    return Snapshot(batch).fingerprint()


class Snapshot(pickle.Pickler):
    """A copy of a batch, for any thread to hash later, since a loader may reuse its tensors.

    Nothing is ever unpickled. The pickle has a token in the place of each array's digest.
    """

    def __init__(self, batch: Any) -> None:
        self._pickled = bytearray()
        self._digests: dict[bytes, Callable[[], bytes]] = {}
        super().__init__(types.SimpleNamespace(write=self._pickled.extend), protocol=4)
        self.fast = True  # or the bytes would depend on which objects are shared
        try:
            self.dump(batch)
        except (pickle.PicklingError, TypeError, AttributeError, ValueError) as error:
            raise TypeError(
                f"a folder must recognise its batches, and this one cannot be hashed: {error}. "
                "Leave out what the backbone does not take, with unpack=."
            ) from None

    def fingerprint(self) -> str:
        end = 0
        for token, digest in self._digests.items():
            start = self._pickled.index(token, end)
            end = start + len(token)
            self._pickled[start:end] = digest()
        return hashlib.sha256(self._pickled).hexdigest()[:LENGTH]

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            copy = value if value.is_meta else value.detach().to("cpu", copy=True)
            return self._token_for(lambda: _of_tensor(copy))
        if isinstance(value, np.ndarray) and value.dtype.kind != "O":
            data = value.tobytes()
            return (
                str(value.dtype),
                value.shape,
                self._token_for(lambda: hashlib.sha256(data).digest()),
            )
        if isinstance(value, Mapping):
            return sorted(value.items(), key=lambda item: str(item[0]))
        return None

    def _token_for(self, digest: Callable[[], bytes]) -> bytes:
        token = os.urandom(hashlib.sha256().digest_size)
        self._digests[token] = digest
        return token


def weights_of(backbone: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """List the parameters and saved buffers. A state dict would run hooks that may gather them."""
    for path, module in unwrapped(backbone).named_modules():
        caches = getattr(module, "_non_persistent_buffers_set", ())
        own = *module.named_parameters(path, False), *module.named_buffers(path, False)
        for name, tensor in own:
            if name.rpartition(".")[2] not in caches and not nn.parameter.is_lazy(tensor):
                yield name, tensor


def _of_tensor(tensor: Tensor) -> bytes:
    digest = hashlib.sha256(f"{tensor.dtype} {tensor.ndim}".encode())
    if tensor.is_nested:
        digest.update(b"".join(map(_of_tensor, tensor.unbind())))
    elif tensor.layout != torch.strided:
        entries = tensor.to_sparse_coo().coalesce()
        digest.update(_of_tensor(entries.indices()) + _of_tensor(entries.values()))
    elif not tensor.is_meta:
        digest.update(repr(tuple(tensor.shape)).encode())
        for block in tensor.detach().flatten().split(budget_of().block_values):
            values = block.cpu().resolve_conj().resolve_neg()
            if values.stride() != (1,):
                values = values.clone(memory_format=torch.contiguous_format)
            digest.update(values.view(torch.uint8).numpy().data)
    return digest.digest()


def _essence(value: Any, depth: int = 0) -> object:
    """Describe what a function does, without its name, its file or its arguments' names."""
    if isinstance(value, _PLAIN):
        return value
    if depth > _MOST_DEPTH:
        return None
    inner = functools.partial(_essence, depth=depth + 1)
    if isinstance(value, tuple | list):
        return list(map(inner, value))
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, inner(value.co_consts)
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return inner([value.__code__, value.__defaults__, cells])
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, sorted(value.keywords.items())])
    if isinstance(value, nn.Module):
        return [(type(module).__name__, module.extra_repr()) for module in value.modules()]
    return getattr(value, "__name__", type(value).__name__)
