"""Cutting the rows into blocks that suit the kernels, the device and the memory."""

import copy
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_aihs.inputs.arrays import is_memory_mapped
from torch_aihs.inputs.data import Data
from torch_aihs.kernels import native, passes_on
from torch_aihs.kernels.block import SUM_ROWS, Block, Mixture
from torch_aihs.kernels.passes import Passes
from torch_aihs.kernels.precision import has_float64, has_tensor_cores, product_dtype
from torch_aihs.kernels.transfer import Uploads, sent
from torch_aihs.planning.budget import Budget, budget_of
from torch_aihs.planning.memory import is_out_of_memory
from torch_aihs.planning.workload import Access


class Source:
    """The local rows, and the precision and device of the passes over them.

    Attributes:
        data: With labels and weights where they were given, for the host to read without a wait.
        at_hand: With those on the device too.
        history: The precision of each pass so far. Every view of these rows shares the list.
    """

    def __init__(
        self, data: Data, dtype: torch.dtype, device: torch.device, progress: bool = True
    ) -> None:
        self.dtype, self.device = _working_place(data, dtype, device)
        x = uploaded(data.x, self.device)
        y = data.y if data.y.ndim == 1 else uploaded(data.y, self.device)
        self.data = data._replace(x=x, y=y)
        weight = None if data.weight is None else uploaded(data.weight, self.device)
        self.at_hand = data._replace(x=x, y=uploaded(y, self.device), weight=weight)
        self._scratch = budget_of(self.device).scratch
        self.is_mapped = is_memory_mapped(x)
        self.history: list[torch.dtype] = []
        self._progress = progress and self.is_mapped

    def at(self, dtype: torch.dtype) -> "Source":
        """Return a view whose passes run in `dtype`."""
        view = copy.copy(self)
        view.dtype, view.device = _working_place(self.data, dtype, self.device)
        return view

    @property
    def budget(self) -> Budget:
        return budget_of(self.device)._replace(known_scratch=self._scratch)

    def passes(self) -> Passes:
        """Return the kernels for one pass."""
        return passes_on(self.device)

    @property
    def can_multiply_stored(self) -> bool:
        """True if torch makes the passes, and its products can take X in its stored dtype."""
        x = self.data.x
        if native.serves(self.device):
            return False
        is_half = self.dtype == torch.float32 and has_tensor_cores(self.device, x.dtype)
        return is_half or stored_as(x) == self.dtype

    @property
    def access(self) -> Access:
        x = self.data.x
        if x.is_sparse:
            return Access.DENSIFIED
        if x.dtype not in native.STORAGE or x.device != self.device:
            return Access.COPIED
        if native.serves(self.device) and not native.reads_in_place(x):
            return Access.COPIED
        return Access.MAPPED if self.is_mapped else Access.IN_PLACE

    @property
    def reads_in_place(self) -> bool:
        return self.access in (Access.IN_PLACE, Access.MAPPED)

    def rows_per_block(self, flops_per_row: int = 1, at_least: int = SUM_ROWS) -> int:
        d = self.data.x.shape[1]
        k = self.data.n_targets
        return self.budget.block_rows(d, k, self.dtype, self.access, flops_per_row, at_least)

    def blocks(self, whole: Block, size: int) -> Iterator[tuple[slice, Block]]:
        """Yield one pass over `whole`, which holds this source's rows."""
        n = len(whole.x)
        is_one_block = size >= n and not whole.x.is_sparse
        upload = Uploads(self.device)
        for start in self._counted(range(0, n, size)):
            rows = slice(start, min(start + size, n))
            yield rows, self.staged(whole if is_one_block else whole.take(rows), upload)

    def mixed_blocks(
        self, whole: Block, mixture: Mixture, size: int
    ) -> Iterator[tuple[Block, Mixture]]:
        """Yield one pass over the rows of a sketch, at most `size` at a time."""
        n_mixed, terms = mixture.rows.shape
        kernel_gathers = self.reads_in_place and native.serves(self.device)
        most_rows = self.rows_per_block(at_least=0 if kernel_gathers else size)
        size = min(size, max(most_rows // terms, 1))
        upload = Uploads(self.device)
        for start in self._counted(range(0, n_mixed, size)):
            part = mixture.take(slice(start, start + size))
            if kernel_gathers:
                yield self.staged(whole, upload), part
            else:
                gathered = whole.take(part.rows.flatten())
                in_order = torch.arange(part.rows.numel(), device=self.device).view_as(part.rows)
                yield self.staged(gathered, upload), Mixture(in_order, part.coefficient)

    def staged(self, block: Block, upload: Callable[[Tensor], Tensor] | None = None) -> Block:
        """Return the block on the working device, in a dtype that the kernels read."""
        x = block.x
        if not self.reads_in_place:
            x = (upload or Uploads(self.device))(x).to(stored_as(x))
        if block.y is None:
            return block._replace(x=x)
        y = sent(block.y, self.device)
        if y.ndim == 2:
            y = y.to(stored_as(block.y))
        return block._replace(x=x, y=y)

    def _counted(self, starts: range) -> Iterable[int]:
        self.history.append(self.dtype)
        if not self._progress:
            return starts
        return tqdm(starts, desc=f"pass {len(self.history)}", unit="block", leave=False, delay=0.2)


def uploaded(values: Tensor, device: torch.device) -> Tensor:
    """Return the values on the device, if it has room for them, and else as they are."""
    if not values.is_cpu or values.is_sparse or not budget_of(device).can_upload(values.nbytes):
        return values
    if values.dtype == torch.float64 and not has_float64(device):
        return values
    try:
        return sent(values, device)
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        return values


def stored_as(values: Tensor) -> torch.dtype:
    """Return the floating-point dtype in which the kernels see these values."""
    if values.dtype in native.STORAGE:
        return values.dtype
    are_class_indices = values.ndim == 1
    fit_in_float32 = values.element_size() <= 2 or are_class_indices
    if fit_in_float32 or not has_float64(values.device):
        return torch.float32
    return torch.float64


def _working_place(
    data: Data, dtype: torch.dtype, device: torch.device
) -> tuple[torch.dtype, torch.device]:
    """Return a precision of at least `dtype`, and `device` unless it lacks that precision."""
    if not native.serves(device):
        dtype = product_dtype(dtype, device)
    if not has_float64(device) and _needs_float64(data, dtype):
        device = torch.device("cpu")
    return dtype, device


def _needs_float64(data: Data, dtype: torch.dtype) -> bool:
    return torch.float64 in (dtype, stored_as(data.x), stored_as(data.y))
