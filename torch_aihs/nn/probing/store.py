"""Keeping a loader's features: in memory while they are few, and then in a temporary file."""

import mmap
import tempfile
from collections.abc import Callable, Iterable
from typing import IO, Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_aihs.fitting import naming
from torch_aihs.nn.probing.batches import read_batch
from torch_aihs.problem.ranks import Ranks

MEMORY_BYTES = 1 << 31


class Store:
    def __init__(self, first: Tensor, dtype: torch.dtype, memory_bytes: int) -> None:
        self._width, self._dtype, self._limit = first.shape[1], dtype, memory_bytes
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


class Examples(NamedTuple):
    """All that a loader gave, on the host. With no batches, `features` is empty."""

    features: dict[str, Tensor]
    y: Tensor
    weight: Tensor | None
    device: torch.device | None  # where the features came from

    def completed(self, ranks: Ranks) -> "Examples":
        """A rank that had no batches learns the features' widths from one that had."""
        kinds = {name: (rows.shape[1], rows.dtype) for name, rows in self.features.items()}
        known = next((theirs for theirs in ranks.gather(kinds) if theirs), None)
        if known is None:
            raise ValueError(
                "loader gave no examples. Pass one that has batches and is not used up."
            )
        empty = {name: self.y.new_empty((0, d), dtype=dtype) for name, (d, dtype) in known.items()}
        return self._replace(features=self.features or empty)


def collect(
    loader: Iterable[Any],
    extract: Callable[[Any], dict[str, Tensor]],
    title: str | None,
    narrowest: torch.dtype | None = None,
) -> Examples:
    """Read the loader once. `title` names the progress bar, and None hides it."""
    if hasattr(loader, "shape") or not any(hasattr(loader, n) for n in ("__iter__", "__getitem__")):
        raise TypeError(
            f"loader must yield batches, and {type(loader).__name__} does not. "
            "For a single batch, pass [(inputs, y)]."
        )
    stores: dict[str, Store] = {}
    targets: list[Tensor] = []
    weights, device = [], None
    with tqdm(loader, desc=title, unit="batch", disable=title is None, leave=False) as batches:
        for number, raw in enumerate(batches):
            with naming(f"batch {number}"):
                inputs, y, weight = read_batch(raw)
            layers = extract(inputs)
            with naming(f"batch {number}"):
                for name, rows in layers.items():
                    _require_rows(len(rows), y, weight, targets[0] if targets else y)
                    if len(rows) and name not in stores:
                        dtype = torch.promote_types(rows.dtype, narrowest or rows.dtype)
                        stores[name] = Store(rows, dtype, MEMORY_BYTES // len(layers))
                    if len(rows):
                        stores[name].append(rows)
                    device = rows.device
            # Copies, so that a worker's shared memory is released.
            targets.append(y.to("cpu", copy=True))
            weights.append(None if weight is None else weight.to("cpu", copy=True).double())
    if not stores:
        return Examples({}, torch.empty(0, device="cpu"), None, device)
    weight = None
    if any(part is not None for part in weights):
        pairs = zip(weights, targets, strict=True)
        weight = torch.cat([y.new_ones(len(y)).double() if w is None else w for w, y in pairs])
    features = {name: store.finish() for name, store in stores.items()}
    return Examples(features, torch.cat(targets), weight, device)


def _require_rows(n: int, y: Tensor, weight: Tensor | None, first_y: Tensor) -> None:
    if y.shape != (n, *first_y.shape[1:2]):
        raise ValueError(
            f"y has shape {tuple(y.shape)}, but the backbone gave {n} rows of features. Yield "
            f"batches in which y has shape ({n},) or ({n}, targets), alike in every batch."
        )
    if weight is not None and weight.shape != (n,):
        raise ValueError(
            f"sample_weight has shape {tuple(weight.shape)}, but the backbone gave {n} rows of "
            f"features. Give it shape ({n},)."
        )
