"""Trying a job again in smaller pieces when a GPU runs out of memory."""

import gc
from collections.abc import Callable
from typing import TypeVar

import torch

from torch_aihs.planning.budget import LEAST_SCRATCH, budget_of, forcing
from torch_aihs.planning.memory import free_memory, is_out_of_memory
from torch_aihs.planning.refusals import least_bytes

T = TypeVar("T")

# With no share at all, nothing is uploaded whole, and blocks are as small as they can be.
_SHARES = 1, 1 / 8, 0


def within_memory(
    job: Callable[[], T], device: torch.device, shape: tuple[int, int, int], may_retry: bool
) -> T:
    """Run a job that changes nothing if it fails, or say how much memory it needs.

    Args:
        shape: Its rows, features and targets.
        may_retry: False if it runs in step with other ranks, which would not start again with it.
    """
    if device.type == "cpu":
        return job()
    for share in _SHARES if may_retry else _SHARES[:1]:
        try:
            with forcing(trusted_share=share * budget_of(device).trusted_share):
                return job()
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            cause = str(error)  # its traceback would hold the failed job's tensors
        gc.collect()  # and so may a cycle
    _, d, k = shape
    needed = least_bytes(*shape) + LEAST_SCRATCH
    raise torch.OutOfMemoryError(
        f"The fit ran out of memory on {device}. Beside x, {d:,} features with {k:,} "
        f"targets need at least {needed / 1e9:.3g} GB, and {free_memory(device) / 1e9:.3g} GB is "
        f"free. Free some, keep x on the host, or fit on the CPU. torch said: {cause}"
    )
