"""A tensor that grows batch by batch: on its GPU, then in memory, and then in a temporary file."""

import contextlib
import math
import mmap
import sys
import tempfile
from typing import IO

import torch
from torch import Tensor

from torch_aihs.planning.budget import budget_of

_HUGE_PAGE = 1 << 21


def _with_room(memory: bytearray | mmap.mmap, size: int) -> bytearray | mmap.mmap:
    """Copy the bytes into at least `size`. Small pages take longer to fault in than to fill."""
    if size <= len(memory):
        return memory
    if isinstance(memory, bytearray):
        if size < _HUGE_PAGE or sys.platform != "linux":
            memory.extend(bytes(size - len(memory)))
            return memory
        held = memory
        memory = mmap.mmap(-1, _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
        with contextlib.suppress(OSError):  # a kernel may have no huge pages
            memory.madvise(mmap.MADV_HUGEPAGE)
        memory[: len(held)] = held
    # What is never written takes no memory.
    memory.resize(math.ceil(1.25 * size / _HUGE_PAGE) * _HUGE_PAGE)
    return memory


class Buffer:
    """Rows of one shape, on the host, in a dtype that holds them all.

    It is one allocation, which grows in place. A list of even tiny tensors would pin the freed
    memory of every batch between them, and so double the footprint.
    """

    def __init__(self, share: float = math.inf) -> None:
        """Past this share of the budget for features, the rows go to a temporary file."""
        self._limit = share * budget_of().feature_bytes
        self._memory: bytearray | mmap.mmap = bytearray()
        self._used = 0  # of its bytes
        self._length = 0
        self._file: IO[bytes] | None = None
        self.dtype = torch.bool
        self.row_shape = torch.Size()

    def __len__(self) -> int:
        return self._length

    def append(self, rows: Tensor) -> None:
        dtype = torch.promote_types(self.dtype, rows.dtype)
        if self._length and dtype != self.dtype:
            rows = torch.cat([self.finish(), rows.cpu()])
        self.dtype = dtype
        self.row_shape = rows.shape[1:]
        self._length = self._length + len(rows)
        if rows.numel():
            self._write(rows.detach().cpu())
        if self._file is None and self._used > self._limit:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it outlives this call)
        if self._file is not None:
            self._file.write(memoryview(self._memory)[: self._used])
            self._memory = bytearray()
            self._used = 0

    def _write(self, rows: Tensor) -> None:
        start = self._used
        self._used += rows.numel() * self.dtype.itemsize
        self._memory = _with_room(self._memory, self._used)
        place = torch.frombuffer(self._memory, dtype=self.dtype, count=rows.numel(), offset=start)
        place.view(rows.shape).copy_(rows)

    def finish(self) -> Tensor:
        """Hand over the rows, uncopied, and leave the buffer empty."""
        memory = self._memory
        if self._file is not None:
            with self._file as file:
                file.flush()
                memory = mmap.mmap(file.fileno(), 0)
        shape = self._length, *self.row_shape
        self._memory = bytearray()
        self._used = 0
        self._length = 0
        self._file = None
        if not math.prod(shape):
            return torch.empty(shape, dtype=self.dtype, device="cpu")
        return torch.frombuffer(memory, dtype=self.dtype, count=math.prod(shape)).view(shape)


class DeviceBuffer(Buffer):
    """A buffer that stays on the rows' GPU until it outgrows a `share` of the spare memory."""

    def __init__(self, share: float) -> None:
        super().__init__(share)
        self._share = share
        self._parts = list[Tensor]()
        self._room: float | None = None

    @property
    def is_on_host(self) -> bool:
        return self._room is not None and self._room <= 0

    def append(self, rows: Tensor) -> None:
        if self._room is None:
            self._room = self._share * budget_of(rows.device).spare_bytes(with_cache=False)
        self._room -= rows.nbytes
        if self._room > 0:
            self._parts.append(rows.detach().clone())  # a view would hold a whole activation
            self.row_shape = rows.shape[1:]
            self._length = self._length + len(rows)
            return
        self.move_to_host()
        super().append(rows)

    def move_to_host(self) -> bool:
        """Keep the rows on the host from now on. True if that freed anything."""
        self._room = 0
        parts = self._taken()
        for part in parts:
            super().append(part)
        return bool(parts)

    def finish(self) -> Tensor:
        if not self._parts:
            return super().finish()
        with torch.inference_mode(False):
            return torch.cat(self._taken())

    def _taken(self) -> list[Tensor]:
        parts = self._parts
        self._parts = []
        self._length -= sum(map(len, parts))
        return parts
