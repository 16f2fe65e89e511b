"""NumPy's .npy files, written a few rows at a time and read memory-mapped."""

import io
import math
import os
import zlib
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_aihs.inputs.arrays import as_tensor
from torch_aihs.planning.budget import budget_of

# NumPy pads a header to this, for any number of rows.
_HEADER_BYTES = 128


class ArrayFile:
    """It holds no open file, since a folder may have more arrays than a process has handles."""

    def __init__(self, path: Path, dtype: np.dtype, row_shape: tuple[int, ...]) -> None:
        self.path = path
        self.dtype = dtype
        self.row_shape = row_shape
        self._row_bytes = math.prod(row_shape) * dtype.itemsize
        self._n_rows = 0

    def start(self, n_rows: int = 0) -> None:
        """With the first rows that the file has, and no others."""
        self._n_rows = n_rows
        if n_rows:
            os.truncate(self.path, _HEADER_BYTES + n_rows * self._row_bytes)
        else:
            self.path.unlink(missing_ok=True)  # emptying it would break whoever has it mapped
            self.path.write_bytes(self._header(0))

    def append(self, rows: np.ndarray) -> None:
        with open(self.path, "ab") as file:
            file.write(rows.data)
        self._n_rows += len(rows)

    def finish(self) -> None:
        """Only now does the header count the rows."""
        with open(self.path, "r+b") as file:
            file.write(self._header(self._n_rows))
            file.flush()
            os.fsync(file.fileno())

    def read(self, start: int, n_rows: int) -> bytes:
        """Fewer bytes, if the file is cut or missing."""
        try:
            with open(self.path, "rb") as file:
                file.seek(_HEADER_BYTES + start * self._row_bytes)
                return file.read(n_rows * self._row_bytes)
        except FileNotFoundError:
            return b""

    def is_finished_with(self, n_rows: int) -> bool:
        """True if the header is that of so many rows."""
        with open(self.path, "rb") as file:
            return file.read(_HEADER_BYTES) == self._header(n_rows)

    def _header(self, n_rows: int) -> bytes:
        shape = n_rows, *self.row_shape
        header = io.BytesIO()
        fields = {"descr": self.dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(header, fields)
        assert header.tell() == _HEADER_BYTES
        return header.getvalue()


def as_array(tensor: Tensor) -> np.ndarray:
    """NumPy has no bfloat16 or float8, and float32 holds them exactly."""
    is_known = tensor.dtype in (torch.float16, torch.float32, torch.float64)
    if tensor.is_floating_point() and not is_known:
        tensor = tensor.float()
    return np.ascontiguousarray(tensor.detach().cpu().numpy())


def mapped(path: Path) -> Tensor:
    """Map the array, and hold no file open. Nothing that is written to it reaches the file."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if not array.flags.c_contiguous:
        raise ValueError("its header says that it is stored by columns")
    like = as_tensor(path.name, array)
    if not array.size or not array.dtype.isnative:
        return like.clone()
    try:
        whole = torch.from_file(
            str(path), size=array.offset + array.nbytes, dtype=torch.uint8, device="cpu"
        )
    except RuntimeError:  # the system may not promise memory for a copy of it all
        return like
    return whole[array.offset :].view(like.dtype).view(like.shape)


def checksum_of(path: Path) -> int:
    """Return the CRC-32 of the whole file."""
    checksum = 0
    with open(path, "rb") as file:
        while block := file.read(budget_of().block_values):
            checksum = zlib.crc32(block, checksum)
    return checksum
