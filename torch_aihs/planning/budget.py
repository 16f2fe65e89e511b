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
# A pass's temporaries may take this share of a card, or if that is full, at least these bytes.
_SCRATCH_SHARE = 1 / 8
LEAST_SCRATCH = 1 << 22
_PIECE_BYTES = 32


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
    # The same on a GPU, whose libraries may count a matrix's entries in 32 bits.
    gpu_values: int = 1 << 30
    # All the temporaries of one step together, on a CPU.
    scratch_bytes: int = 1 << 28
    # Python sees Ctrl-C only between blocks, so no block takes much more than half a second.
    block_flops: int = 1 << 37
    # All the classes' blocks of a logistic preconditioner on a CPU. More classes get fewer rows.
    class_block_bytes: int = 384 << 20
    # Extracted features beyond this go to a temporary file.
    feature_bytes: int = 1 << 31
    # A smaller array is not worth asking whether it lies in a file.
    least_mapped_bytes: int = 1 << 26
    # None asks the system.
    memory_bytes: float | None = None
    # The share of a GPU's free memory to reckon with. A fit that runs out tries again with less.
    trusted_share: float = 1.0
    # What `scratch` was for this GPU, since asking it again takes as long as a small pass.
    known_scratch: int | None = None

    @property
    def memory(self) -> float:
        return self.memory_bytes or total_memory(self.device)

    @property
    def cached_values(self) -> int:
        return self.cpu_cached_values if self.device.type == "cpu" else self.gpu_cached_values

    @property
    def scratch(self) -> int:
        """The bytes for a pass's temporaries. As a power of two, they seldom vary."""
        if self.device.type == "cpu":
            return self.scratch_bytes
        if self.known_scratch is not None:
            return self.known_scratch
        room = min(_SCRATCH_SHARE * self.memory, self.spare_bytes())
        return 1 << int(max(room, LEAST_SCRATCH)).bit_length() - 1

    @property
    def piece_values(self) -> int:
        """The values in one piece of a job that takes several copies of each."""
        return self.block_values if self.device.type == "cpu" else self.scratch // _PIECE_BYTES

    def can_keep(self, n_bytes: int) -> bool:
        """True if a job may hold so much from one pass to the next."""
        return n_bytes <= max(self.scratch, self.spare_bytes())

    @property
    def preconditioner_bytes(self) -> int:
        most = self.class_block_bytes if self.device.type == "cpu" else self.scratch
        return int(min(most, _PRECONDITIONER_SHARE * self.memory))

    def spare_bytes(self, with_cache: bool = True) -> float:
        """Return what one job may keep on a GPU now. It is 0 on a CPU."""
        return _FREE_SHARE * self.trusted_share * free_memory(self.device, with_cache)

    def can_upload(self, n_bytes: int) -> bool:
        return n_bytes < _UPLOADED_SHARE * self.trusted_share * free_memory(self.device)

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
            # torch may make two copies, and has a few values for each target, and partial sums.
            values_per_row = 2 * d + k * (8 + d // 256)
            rows = min(rows, self.scratch // (precision.itemsize * values_per_row))
        return max(rows // SUM_ROWS, 1) * SUM_ROWS

    def _block_values_of_pass(self, access: Access) -> int:
        if self.device.type != "cpu":
            return self.gpu_values if access is Access.IN_PLACE else self.copied_values
        if access in (Access.COPIED, Access.DENSIFIED) or not native.serves(self.device):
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
