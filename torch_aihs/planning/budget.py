"""The limits on size. Code elsewhere asks `budget_of(device)`, and holds none of its own."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

from torch_aihs.kernels import native
from torch_aihs.kernels.block import SUM_ROWS
from torch_aihs.planning.memory import free_memory, total_memory
from torch_aihs.planning.workload import Access

_HOST = torch.device("cpu")
_DECISIONS = "search", "solver", "precision"
_FORCED = contextvars.ContextVar[dict[str, Any] | None]("forced", default=None)

# The share of a GPU's free memory that one job may take: the rest is for its temporaries,
_FREE_SHARE = 0.25
# which are few for rows that are only uploaded.
_UPLOADED_SHARE = 0.5
# Building a logistic preconditioner takes several times what it keeps.
_PRECONDITIONER_SHARE = 1 / 8


class Budget(NamedTuple):
    """How much work on a device may take at a time. A *value* is one entry of a tensor."""

    device: torch.device
    # A temporary that should stay in a CPU's cache. A GPU would idle on one so small.
    cpu_cached_values: int = 1 << 19
    gpu_cached_values: int = 1 << 23
    # The outputs of held-out rows that a calibration reads at each of its steps.
    held_out_values: int = 1 << 20
    # One of its Newton steps, beyond which a k × k map stays with its closed form.
    calibration_flops: int = 1 << 27
    # Any other temporary.
    block_values: int = 1 << 22
    # Many small things that are worked on together, such as problems or their Hessians.
    batch_values: int = 1 << 24
    # Rows that are copied, or read from a file, in one piece.
    copied_values: int = 1 << 26
    # Rows that a kernel reads where they lie.
    in_place_values: int = 1 << 28
    # All the temporaries of one step together.
    scratch_bytes: int = 1 << 28
    # Python sees Ctrl-C only between blocks, so no block takes much more than half a second.
    block_flops: int = 1 << 37
    # All the classes' blocks of a logistic preconditioner. More classes get fewer rows each.
    class_block_bytes: int = 384 << 20
    # Extracted features beyond this go to a temporary file.
    feature_bytes: int = 1 << 31
    # A smaller array is not worth asking whether it lies in a file.
    least_mapped_bytes: int = 1 << 26
    # None asks the system.
    memory_bytes: float | None = None

    @property
    def memory(self) -> float:
        return self.memory_bytes or total_memory(self.device)

    @property
    def cached_values(self) -> int:
        return self.cpu_cached_values if self.device.type == "cpu" else self.gpu_cached_values

    @property
    def preconditioner_bytes(self) -> int:
        return int(min(self.class_block_bytes, _PRECONDITIONER_SHARE * self.memory))

    def spare_bytes(self, with_cache: bool = True) -> float:
        """Return what one job may keep on a GPU now. It is 0 on a CPU."""
        return _FREE_SHARE * free_memory(self.device, with_cache)

    def can_upload(self, n_bytes: int) -> bool:
        return n_bytes < _UPLOADED_SHARE * free_memory(self.device)

    def block_rows(
        self, d: int, k: int, precision: torch.dtype, access: Access, flops: int, at_least: int
    ) -> int:
        """Return how many rows a pass takes at a time, if each row costs `flops`."""
        if access is Access.DENSIFIED and d * max(at_least, SUM_ROWS) > self.batch_values:
            return max(self.batch_values // d, 1)
        rows = max(self._block_values_of_pass(access) // d, at_least)
        if self.device.type == "cpu":
            rows = min(rows, self.block_flops // flops)
        if not native.serves(self.device):
            # A twin makes a copy, a few values for each target, and the products of short sums.
            values_per_row = d + k * (8 + d // 48)
            rows = min(rows, self.scratch_bytes // (precision.itemsize * values_per_row))
        return max(rows // SUM_ROWS, 1) * SUM_ROWS

    def _block_values_of_pass(self, access: Access) -> int:
        if not native.serves(self.device):
            return self.cached_values if self.device.type == "cpu" else self.in_place_values
        if access in (Access.COPIED, Access.DENSIFIED):
            return self.block_values
        return self.copied_values if access is Access.MAPPED else self.in_place_values


def budget_of(device: torch.device = _HOST) -> Budget:
    overrides = _FORCED.get()
    if overrides is None:
        return Budget(device)
    return Budget(device, **{key: own for key, own in overrides.items() if key not in _DECISIONS})


def forced(decision: str, preferred: Any) -> Any:
    """Return what `forcing` has set for this field of a plan, or else the preferred value."""
    return (_FORCED.get() or {}).get(decision, preferred)


@contextlib.contextmanager
def forcing(**overrides: Any) -> Iterator[None]:
    """Override limits of `Budget`, and a plan's `search`, `solver` or `precision`, in this thread.

    It serves tests and benchmarks. A fit that cannot go the forced way goes its usual one.
    """
    unknown = set(overrides) - {*Budget._fields, *_DECISIONS}
    if unknown:
        raise TypeError(f"{sorted(unknown)} cannot be forced. Name a limit, or {_DECISIONS}.")
    token = _FORCED.set((_FORCED.get() or {}) | overrides)
    try:
        yield
    finally:
        _FORCED.reset(token)
