"""A real CUDA card in the pretend one's place, with the same counts. `--device cuda` uses it."""

import contextlib
import math
import warnings
from unittest import mock

import torch
from torch.utils._pytree import tree_leaves

from tests import pretend
from tests.pretend import Counts, aten

simulating = pretend.pretending  # whatever the device


class _Counting(pretend.Running):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs, packet = kwargs or {}, operator.overloadpacket
        result = operator(*args, **kwargs)
        inputs = [it for it in tree_leaves((args, kwargs)) if isinstance(it, torch.Tensor)]
        lands = any(it.is_cuda for it in tree_leaves(result) if isinstance(it, torch.Tensor))
        if not lands and not any(it.is_cuda for it in inputs):
            return result
        if lands:
            self.allocated(result, inputs)
        if packet in pretend.MOVES and lands != (source := inputs[-1]).is_cuda:
            is_async = kwargs.get("non_blocking") or (packet is aten.copy_ and any(args[2:]))
            self.streams.is_aside = torch.cuda.current_stream() != torch.cuda.default_stream()
            source.pretends_pinned = source.is_pinned()
            self.transfer(source, result, lands, waits=not is_async)
        elif not (operator.is_view or packet in pretend.ALLOCATIONS):
            self.count(packet, args, inputs, result)
        return result


def waits_for_card(call):
    """Whether torch says that the host waited."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            call()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    return any("called a synchronizing" in str(it.message) for it in caught)


@contextlib.contextmanager
def really(kind, memory=16e9, tf32=False, limit=math.inf):
    """As `pretending`, which still stands in for MPS."""
    if kind != "cuda":
        with simulating(kind, memory, tf32, limit) as counts:
            yield counts
        return
    counts = Counts()
    with (
        mock.patch("torch.cuda.mem_get_info", return_value=(memory, max(memory, 16e9))),
        mock.patch("torch.cuda.memory_reserved", return_value=0),
        mock.patch("torch.cuda.memory_allocated", return_value=0),
        pretend.allowing_tf32(tf32),
        _Counting(counts, pretend.Streams(), limit),
    ):
        yield counts
