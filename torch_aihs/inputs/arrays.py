"""Viewing whatever the user passed as a tensor, without a copy where torch can describe it."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_aihs.kernels.native import require_storage
from torch_aihs.planning.budget import budget_of

ArrayLike = Any


class _WritableAlias:
    """The same memory without its read-only flag, about which torch would warn."""

    def __init__(self, array: np.ndarray) -> None:
        self.owner = array
        interface = array.__array_interface__
        self.__array_interface__ = {**interface, "data": (interface["data"][0], False)}


def as_tensor(name: str, value: ArrayLike) -> Tensor:
    if _is_list_of_rows(value):  # NumPy takes no bfloat16, and nothing from a GPU
        value = torch.stack(list(value))
    tensor = value if isinstance(value, Tensor) else _from_numpy(name, value)
    if tensor.layout != torch.strided or tensor.is_nested or tensor.is_quantized:
        raise TypeError(f"{name} is sparse, nested or quantised. Convert it to a dense tensor.")
    if tensor.is_complex():
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as real columns.")
    if tensor.is_meta:
        raise ValueError(f"{name} is on the meta device and holds no data. Pass real values.")
    try:
        require_storage(tensor)
    except NotImplementedError:
        raise TypeError(
            f"{name} has no storage of its own, as inside torch.vmap or torch.func. Use leading "
            "batch dimensions and torch.autograd instead."
        ) from None
    return tensor


def as_features(x: ArrayLike) -> Tensor:
    """Convert as `as_tensor` does, but turn any sparse matrix into a coalesced COO tensor."""
    is_torch = isinstance(x, Tensor)
    is_sparse = x.layout != torch.strided and not x.is_nested if is_torch else hasattr(x, "tocsr")
    if not is_sparse:
        return as_tensor("x", x)
    if len(x.shape) != 2:
        raise ValueError(
            f"x is sparse, with shape {tuple(x.shape)}. Reshape it to (rows, features)."
        )
    if is_torch:
        x = x.to_sparse_coo().coalesce()
        as_tensor("x", x.values())
        return x if x.sparse_dim() == 2 else x.to_dense()
    entries = x.tocsr().tocoo()
    places = torch.from_numpy(np.stack([entries.row, entries.col], dtype=np.int64))
    values = as_tensor("x", entries.data)
    matrix = torch.sparse_coo_tensor(places, values, x.shape, check_invariants=True, device="cpu")
    return matrix.coalesce()


def _is_list_of_rows(value: ArrayLike) -> bool:
    if not isinstance(value, list | tuple) or not all(isinstance(row, Tensor) for row in value):
        return False
    return len({(row.shape, row.device, row.layout) for row in value}) == 1


def _from_numpy(name: str, value: ArrayLike) -> Tensor:
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} is sparse. Convert it with {name}.toarray().")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked values. Remove or impute them.")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and array.ndim == 1 and array.size and np.ndim(array[0]):
            array = np.stack(list(array))  # a table's column of embeddings
        if array.dtype.kind == "O" or array.dtype == np.longdouble:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}. Encode it as numbers.")
    has_odd_strides = any(step < 0 or step % array.itemsize for step in array.strides)
    if has_odd_strides or not array.dtype.isnative or not array.flags.aligned:
        array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array if array.flags.writeable else np.asarray(_WritableAlias(array)))


def is_blank(value: object) -> bool:
    """True for what a table holds where a number, a name or a date is missing."""
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, float | np.floating | np.datetime64) and bool(value != value)


def is_memory_mapped(tensor: Tensor) -> bool:
    """True if a large tensor lies in a file. NumPy's views and torch forget that, but not Linux."""
    if not tensor.is_cpu or tensor.is_sparse or tensor.nbytes < budget_of().least_mapped_bytes:
        return False
    try:
        mappings = Path("/proc/self/maps").read_text(errors="replace").splitlines()
    except OSError:
        return False
    address = tensor.data_ptr()
    for mapping in mappings:
        start, end = mapping.partition(" ")[0].split("-")
        if int(start, 16) <= address < int(end, 16):
            path = mapping.split()[5:]
            return bool(path) and path[0][0] == "/" and not path[0].startswith(("/dev/", "/memfd"))
    return False


def to_json_bytes(fields: dict[str, Any]) -> Tensor:
    """Encode as a tensor of bytes, which fits every store of state dicts, safetensors included."""
    return torch.tensor(list(json.dumps(fields).encode()), dtype=torch.uint8, device="cpu")


def from_json_bytes(stored: Tensor) -> dict[str, Any]:
    return json.loads(bytes(stored.to(torch.uint8).tolist()))
