"""Moving tensors between the host and a device, with as few waits as can be."""

import functools
from collections.abc import Mapping

import torch
from torch import Tensor


def moved(values: Tensor, like: Tensor) -> Tensor:
    """Return `values.to(like)`, in two steps. In one, MPS fails to widen, or does it wrongly."""
    if values.is_cpu:
        return sent(values.to(like.dtype), like.device)
    return values.to(like.device).to(like.dtype)


def sent(values: Tensor, device: torch.device) -> Tensor:
    """Return the values on the device. The host does not wait for an upload to CUDA.

    The driver copies pageable memory before it returns. Pinned memory may still change, so waits.
    """
    is_upload = values.is_cpu and device.type == "cuda" and not torch.compiler.is_compiling()
    may_run_ahead = is_upload and not values.is_pinned()
    return values.to(device, non_blocking=may_run_ahead)


def to_host(*tensors: Tensor) -> list[Tensor]:
    """Download all for one wait. Those on a device must keep their values in the widest dtype."""
    away = [tensor for tensor in tensors if not tensor.is_cpu]
    if len(away) < 2 or any(tensor.device != away[0].device for tensor in away):
        return [tensor.cpu() for tensor in tensors]
    parts = iter(_cut(torch.cat([tensor.reshape(-1) for tensor in away]).cpu(), away))
    return [tensor if tensor.is_cpu else next(parts).to(tensor.dtype) for tensor in tensors]


def to_device(device: torch.device, *tensors: Tensor) -> list[Tensor]:
    """Upload small tensors of one dtype, in one copy for which the host need not wait."""
    if device.type == "cpu":
        return list(tensors)
    joined = torch.cat([tensor.reshape(-1) for tensor in tensors])
    return _cut(sent(joined, device), list(tensors))


def _cut(joined: Tensor, like: list[Tensor]) -> list[Tensor]:
    parts = joined.split([tensor.numel() for tensor in like])
    return [part.view(tensor.shape) for part, tensor in zip(parts, like, strict=True)]


class Uploads:
    """The blocks of one pass, on their way to a device.

    On CUDA each is pinned and copied in a stream of its own, while the card works on the last.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._before: torch.cuda.Event | None = None

    def __call__(self, block: Tensor) -> Tensor:
        if not block.is_cpu or self._device.type != "cuda":
            return block.to(self._device)
        pinned = block.contiguous().pin_memory()
        working = torch.cuda.current_stream(self._device)
        if self._before is not None:  # or the host would run ahead, and fill both memories
            self._before.synchronize()
        self._before = working.record_event()
        with torch.cuda.stream(self._copying):
            arrived = pinned.to(self._device, non_blocking=True)
        working.wait_stream(self._copying)
        arrived.record_stream(working)
        return arrived

    @functools.cached_property
    def _copying(self) -> torch.cuda.Stream:
        return torch.cuda.Stream(self._device)


class Download:
    """Tensors on their way to the host. `wait` waits for no work that CUDA was given after them."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self._copies = {
            name: tensor.to("cpu", non_blocking=tensor.is_cuda) for name, tensor in tensors.items()
        }
        devices = {tensor.device for tensor in tensors.values() if tensor.is_cuda}
        self._events = [torch.cuda.current_stream(device).record_event() for device in devices]

    def wait(self) -> dict[str, Tensor]:
        for event in self._events:
            event.synchronize()
        return self._copies
