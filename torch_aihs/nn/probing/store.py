"""Keeping a loader's features: in memory while they are few, and then in a temporary file."""

import mmap
import tempfile
from typing import IO

import torch
from torch import Tensor

from torch_aihs.nn.probing.alignment import Rows

MEMORY_BYTES = 1 << 31


class Store:
    """The rows of every batch, on the host. `narrowest` is the least dtype of the features."""

    def __init__(self, narrowest: torch.dtype | None) -> None:
        self._narrowest = narrowest
        self._layers: dict[str, _Matrix] = {}
        self._targets: list[Tensor] = []
        self._weights: list[Tensor | None] = []

    def append(self, rows: Rows) -> None:
        if not len(rows.y):
            return
        if self._targets and rows.y.shape[1:] != self._targets[0].shape[1:]:
            raise ValueError(
                f"y has shape {tuple(rows.y.shape)}, after {tuple(self._targets[0].shape)} in the "
                "first batch. Give every example as many targets, or, for a label on each token, "
                "pass pool='tokens'."
            )
        for name, x in rows.features.items():
            if name not in self._layers:
                dtype = torch.promote_types(x.dtype, self._narrowest or x.dtype)
                self._layers[name] = _Matrix(x.shape[1], dtype, MEMORY_BYTES // len(rows.features))
            self._layers[name].append(x)
        self._targets.append(rows.y)
        self._weights.append(rows.weight)

    def finish(self) -> Rows:
        """With no rows, there are no layers either."""
        if not self._targets:
            return Rows({}, torch.empty(0, device="cpu"), None)
        weight = None
        if any(part is not None for part in self._weights):
            pairs = zip(self._weights, self._targets, strict=True)
            weight = torch.cat([y.new_ones(len(y)).double() if w is None else w for w, y in pairs])
        features = {name: matrix.finish() for name, matrix in self._layers.items()}
        return Rows(features, torch.cat(self._targets), weight)


class _Matrix:
    def __init__(self, width: int, dtype: torch.dtype, memory_bytes: int) -> None:
        self._width, self._dtype, self._limit = width, dtype, memory_bytes
        self._memory = bytearray()
        self._file: IO[bytes] | None = None

    def append(self, rows: Tensor) -> None:
        if rows.shape[1] != self._width:
            raise ValueError(
                f"the features have width {rows.shape[1]}, after {self._width} in earlier batches. "
                "Pool them to one width."
            )
        self._memory += rows.to("cpu", self._dtype).contiguous().view(torch.uint8).numpy().data
        if self._file is None and len(self._memory) > self._limit:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it outlives this call)
        if self._file is not None:
            self._file.write(self._memory)
            self._memory.clear()

    def finish(self) -> Tensor:
        memory: bytearray | mmap.mmap = self._memory
        if self._file is not None:
            with self._file as file:
                file.flush()
                memory = mmap.mmap(file.fileno(), 0)
        return torch.frombuffer(memory, dtype=self._dtype).view(-1, self._width)
