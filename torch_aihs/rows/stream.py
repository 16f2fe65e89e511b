"""Accumulating batches of any size into statistics."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_aihs.inputs.columns import Columns
from torch_aihs.inputs.data import Data
from torch_aihs.kernels import native
from torch_aihs.kernels.precision import float64_device
from torch_aihs.kernels.sparse import rows_of
from torch_aihs.planning.budget import budget_of
from torch_aihs.planning.refusals import require_memory, require_room
from torch_aihs.planning.retries import within_memory
from torch_aihs.rows import saved
from torch_aihs.rows.magnitudes import require_moderate
from torch_aihs.rows.source import stored_as
from torch_aihs.rows.statistics import Statistics

# Each merge costs d² whatever the batch's size, so smaller batches than this wait for others.
_BUFFERED_ROWS_PER_FEATURE = 8
_LEAST_BUFFERED_ROWS = 8192


class _Buffer:
    """Room for rows like a batch's. Each row is written once, so streams can share a buffer."""

    def __init__(self, like: Data, capacity: int, device: torch.device) -> None:
        y_dtype = torch.float64 if like.y.ndim == 2 else torch.int64
        self._x = native.empty((capacity, like.x.shape[1]), stored_as(like.x), device)
        self._y = native.empty((capacity, *like.y.shape[1:]), y_dtype, device)
        self._weight = native.empty((capacity,), torch.float64, device)
        self._n_targets = like.n_targets
        self._n_written = 0

    def can_append(self, batch: Data, start: int, device: torch.device) -> bool:
        """False if another stream, or an update that was interrupted, has written from `start`."""
        is_alike = stored_as(batch.x) == self._x.dtype and batch.y.ndim == self._y.ndim
        has_room = start == self._n_written and start + len(batch.x) <= len(self._x)
        return is_alike and has_room and device == self._x.device

    def append(self, batch: Data) -> None:
        rows = slice(self._n_written, self._n_written + len(batch.x))
        self._n_written = rows.stop
        device = self._x.device
        self._x[rows] = rows_of(batch.x, slice(None)).to(device)
        self._y[rows] = batch.y.to(device)
        self._weight[rows] = 1 if batch.weight is None else batch.weight

    def first(self, count: int) -> Data:
        return Data(self._x[:count], self._y[:count], self._weight[:count], self._n_targets)


@dataclasses.dataclass(frozen=True, eq=False)
class Stream:
    """All the batches so far. Each change gives a new stream, and leaves this one as it was.

    Attributes:
        has_integer_amounts: Whether its one target was given as integers, which with more outputs
            would be read as classes.
    """

    n_features: int
    n_targets: int
    columns: Columns = dataclasses.field(default_factory=Columns)
    has_integer_amounts: bool = False
    _merged: Statistics | None = None
    _buffer: _Buffer | None = None
    _n_waiting: int = 0  # the buffer's first rows, which are not yet in `_merged`

    @staticmethod
    def from_state(state: Mapping[str, Tensor], n_features: int, n_targets: int) -> "Stream":
        statistics, columns = saved.decode(state, n_features, n_targets)
        return Stream(n_features, n_targets, columns, _merged=statistics)

    def state(self) -> dict[str, Tensor]:
        return saved.encode(self.statistics(torch.device("cpu")), self.columns)

    def statistics(self, device: torch.device) -> Statistics:
        device = float64_device(device)
        merged = self.flushed()._merged
        if merged is None:
            require_memory(self.n_features, self.n_features, device)
            return Statistics.empty(self.n_features, self.n_targets, device)
        return merged.to(device)

    def with_batch(self, batch: Data, columns: Columns, device: torch.device) -> "Stream":
        """Return the stream with one more batch. `columns` are the names of both together."""
        is_integer_amount = batch.n_targets == 1 and not batch.y.is_floating_point()
        stream = dataclasses.replace(
            self, columns=columns, has_integer_amounts=self.has_integer_amounts or is_integer_amount
        )
        if len(batch.x) == 0:
            return stream
        device = float64_device(device)
        require_memory(self.n_features, self.n_features, device)
        require_room(self.n_features, self.n_targets, 1, device)
        # Now, while the batch can still be refused: once in the buffer it is merged with others.
        require_moderate(batch)
        return stream._with_rows(batch, device)

    def joined(self, other: "Stream") -> "Stream":
        """Return the stream as if it had seen the other's batches too."""
        columns, x_order, y_order = self.columns.joined(other.columns)
        flushed = self.flushed()
        merged = flushed._merged
        theirs = other.flushed()._merged
        if theirs is not None:
            theirs = theirs.reordered(x_order, y_order)
            merged = theirs if merged is None else theirs.merged(merged)
        has_integer_amounts = self.has_integer_amounts or other.has_integer_amounts
        return dataclasses.replace(
            flushed, columns=columns, has_integer_amounts=has_integer_amounts, _merged=merged
        )

    def discounted(self, factor: float) -> "Stream":
        flushed = self.flushed()
        if flushed._merged is None:
            return flushed
        return dataclasses.replace(flushed, _merged=flushed._merged.discounted(factor))

    def with_more_targets(self, count: int) -> "Stream":
        wider = dataclasses.replace(self.flushed(), n_targets=self.n_targets + count)
        if wider._merged is None:
            return wider
        return dataclasses.replace(wider, _merged=wider._merged.with_more_targets(count))

    def flushed(self) -> "Stream":
        """Return the same stream with no rows waiting, and no buffer."""
        if self._buffer is None:
            return self
        waiting = self._buffer.first(self._n_waiting)
        emptied = dataclasses.replace(self, _buffer=None, _n_waiting=0)
        return emptied._merged_with(waiting, waiting.x.device)

    def _with_rows(self, batch: Data, device: torch.device) -> "Stream":
        n = len(batch.x)
        if self._buffer is not None and self._buffer.can_append(batch, self._n_waiting, device):
            self._buffer.append(batch)
            return dataclasses.replace(self, _n_waiting=self._n_waiting + n)

        flushed = self.flushed()
        capacity = max(_BUFFERED_ROWS_PER_FEATURE * self.n_features, _LEAST_BUFFERED_ROWS)
        if batch.y.ndim == 2:  # hold no more targets than the statistics do, or than a cache does
            most_targets = budget_of().cached_values
            capacity = min(capacity, max(self.n_features, most_targets // self.n_targets))
        if n >= capacity:
            return flushed._merged_with(batch, device)
        buffer = _Buffer(batch, capacity, device)
        buffer.append(batch)
        return dataclasses.replace(flushed, _buffer=buffer, _n_waiting=n)

    def _merged_with(self, rows: Data, device: torch.device) -> "Stream":
        if rows.weight is not None and not rows.weight.any():
            return self
        shape = self.n_features, self.n_features, self.n_targets  # XᵀX is kept, however few rows
        added = within_memory(lambda: Statistics.of(rows, device), device, shape, may_retry=True)
        merged = added if self._merged is None else self._merged.merged(added)
        return dataclasses.replace(self, _merged=merged)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "shape": (self.n_features, self.n_targets),
            "statistics": self.state(),
            "has_integer_amounts": self.has_integer_amounts,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        loaded = Stream.from_state(state["statistics"], *state["shape"])
        vars(self).update(vars(loaded), has_integer_amounts=state["has_integer_amounts"])
