"""Batches whose features are still being computed, checked, downloaded or hashed.

They are kept a few batches later, so that a card has the next pass to run in the meantime.
"""

import collections
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.features import checks
from torch_aihs.kernels.precision import solving_dtype
from torch_aihs.kernels.transfer import Download

# So many batches may wait, each hashed by a thread of its own.
DEPTH = 4

Keep = Callable[[dict[str, Tensor]], None]


class _Entry(NamedTuple):
    features: dict[str, Tensor]  # as the backbone gave them
    cast: dict[str, Tensor]
    sums: Download
    on_host: Download | None
    naming: Callable[[], AbstractContextManager[None]]
    keep: Keep


class Backlog:
    """`dtype` is that in which to keep the features, if not their own."""

    def __init__(self, dtype: torch.dtype | None) -> None:
        self._dtype = dtype
        self._entries: collections.deque[_Entry] = collections.deque()

    def __len__(self) -> int:
        return len(self._entries)

    def add(
        self,
        features: dict[str, Tensor],
        downloads: bool,
        naming: Callable[[], AbstractContextManager[None]],
        keep: Keep,
    ) -> None:
        """Call keep(features) in turn, once they are known to be finite, inside `naming`."""
        cast = {name: x.to(self._dtype or x.dtype) for name, x in features.items()}
        floats = {name: x for name, x in cast.items() if x.is_floating_point()}
        # The sum is one quick read, and the scan runs only if it fails or overflows.
        sums = Download({name: x.sum(dtype=solving_dtype(x.dtype)) for name, x in floats.items()})
        on_host = Download(cast) if downloads else None
        self._entries.append(_Entry(features, cast, sums, on_host, naming, keep))
        self.settle(leaving=DEPTH if any(x.is_cuda for x in features.values()) else 0)

    def settle(self, leaving: int = 0) -> None:
        """Keep all but the last few batches. After one that fails, none is kept."""
        waiting, self._entries = self._entries, collections.deque()
        while len(waiting) > leaving:
            entry = waiting.popleft()
            with entry.naming():
                for name, total in entry.sums.wait().items():
                    if not total.isfinite():
                        checks.require_finite(name, entry.features[name], entry.cast[name])
                entry.keep(entry.cast if entry.on_host is None else entry.on_host.wait())
        self._entries = waiting
