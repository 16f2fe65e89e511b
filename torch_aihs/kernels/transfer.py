"""Moving tensors between the host and a device, with as few waits as can be."""

import torch
from torch import Tensor


def moved(values: Tensor, like: Tensor) -> Tensor:
    """Return `values.to(like)`, in two steps. In one, MPS fails to widen, or does it wrongly."""
    if values.is_cpu:
        return values.to(like.dtype).to(like.device)
    return values.to(like.device).to(like.dtype)


def to_host(*tensors: Tensor) -> list[Tensor]:
    """Download all for one wait. Those on a device must keep their values in the widest dtype."""
    away = [tensor for tensor in tensors if not tensor.is_cpu]
    if len(away) < 2:
        return [tensor.cpu() for tensor in tensors]
    parts = iter(_cut(torch.cat([tensor.reshape(-1) for tensor in away]).cpu(), away))
    return [tensor if tensor.is_cpu else next(parts).to(tensor.dtype) for tensor in tensors]


def to_device(device: torch.device, *tensors: Tensor) -> list[Tensor]:
    """Upload small tensors of one dtype, in one copy for which the host need not wait."""
    if device.type == "cpu":
        return list(tensors)
    joined = torch.cat([tensor.reshape(-1) for tensor in tensors])
    return _cut(joined.to(device, non_blocking=device.type == "cuda"), list(tensors))


def _cut(joined: Tensor, like: list[Tensor]) -> list[Tensor]:
    parts = joined.split([tensor.numel() for tensor in like])
    return [part.view(tensor.shape) for part, tensor in zip(parts, like, strict=True)]


def streamed(block: Tensor, device: torch.device) -> Tensor:
    """Upload one of many blocks. It is pinned while the GPU still works on the one before."""
    if block.is_cpu and device.type == "cuda":
        block = block.contiguous().pin_memory()
    return block.to(device)
