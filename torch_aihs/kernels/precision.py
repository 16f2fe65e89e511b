"""Keeping full precision whatever the user has switched on, without changing their settings."""

import contextlib

import torch


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def float64_device(device: torch.device) -> torch.device:
    """Where the float64 algebra for data on `device` runs."""
    return device if has_float64(device) else torch.device("cpu")


def product_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The dtype in which torch's products on `device` are at least as accurate as `dtype`.

    The flags that allow TF32 and bfloat16 products are global, and other threads may rely on
    them, so they are read and never set: where one is on, float32 work is done in float64.
    """
    return torch.float64 if dtype == torch.float32 and _rounds_products(device) else dtype


def _rounds_products(device: torch.device) -> bool:
    if not has_float64(device):
        return False
    library = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    setting = getattr(getattr(library, "matmul", None), "fp32_precision", None)
    if setting is None:  # before torch 2.9
        return torch.get_float32_matmul_precision() != "highest"
    return setting not in ("ieee", "none")


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Switch autocast off for this thread, inside the block."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()
