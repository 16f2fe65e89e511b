"""Asking the system how much memory a device has."""

import functools
import math
import os
from pathlib import Path

import torch


def total_memory(device: torch.device) -> float:
    """Return a CUDA device's bytes, or else those that this process may use on the host."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return _host_memory()


def free_memory(device: torch.device, with_cache: bool = True) -> int:
    """Return the bytes that torch could still allocate on a GPU, or 0 where that is unknown.

    Between a backbone's passes, torch's cache holds the memory that the next one will need.
    """
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        untouched, _ = torch.cuda.mem_get_info(device)
        return untouched + cached if with_cache else untouched
    if device.type == "mps":
        taken = (
            torch.mps.current_allocated_memory if with_cache else torch.mps.driver_allocated_memory
        )
        return torch.mps.recommended_max_memory() - taken()
    return 0


def is_out_of_memory(error: BaseException) -> bool:
    # torch gives the host's failure and MPS's no class of their own.
    is_named = any(words in str(error) for words in ("can't allocate memory", "out of memory"))
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or is_named


@functools.cache
def _host_memory() -> float:
    if not hasattr(os, "sysconf"):
        return math.inf
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(physical, _container_limit(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")))


def _container_limit(membership: Path, root: Path) -> float:
    """Return the least limit of this process's control group and of those above it."""
    limits = [math.inf]
    for line in _text_of(membership).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers == "":  # version 2
            top, name = root, "memory.max"
        elif "memory" in controllers.split(","):
            top, name = root / "memory", "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        texts = [_text_of(top / folder / name).strip() for folder in (own, *own.parents)]
        limits += [int(text) for text in texts if text.isdigit()]
    return min(limits)


def _text_of(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
