"""Keeping full precision whatever the user has switched on, without changing their settings.

The flags that let torch round a float32 product are global, and other threads may rely on them, so
they are read and never set. Under one, a GPU splits each factor in two, and a CPU uses float64.
"""

import contextlib
import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

_TF32_BITS = -(1 << 13)  # the sign, the exponent and ten bits of the fraction
_VOLTA = 7  # the first cards with tensor cores
_AMPERE = 8  # and with TF32 and bfloat16


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def float64_device(device: torch.device) -> torch.device:
    """Where the float64 algebra for data on `device` runs."""
    return device if has_float64(device) else torch.device("cpu")


def has_tensor_cores(device: torch.device, dtype: torch.dtype = torch.float16) -> bool:
    """True if torch can multiply `dtype` there with float32 sums, as it can from version 2.8."""
    if device.type != "cuda" or torch.version.hip or "dtype" not in torch.ops.aten.bmm.overloads():
        return False
    is_refused = torch.backends.cuda.matmul.allow_fp16_accumulation
    least = {torch.float16: _VOLTA, torch.bfloat16: _AMPERE}.get(dtype, math.inf)
    return not is_refused and torch.cuda.get_device_properties(device).major >= least


def product_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The dtype in which `matmul` on `device` is at least as accurate as `dtype`."""
    is_rounded = dtype == torch.float32 and device.type != "cuda" and _rounds_products(device)
    return torch.float64 if is_rounded else dtype


def factor_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The same for triangular solves, which cuBLAS may run in TF32, and which cannot be split."""
    return torch.float64 if device.type == "cuda" and _rounds_products(device) else dtype


def _rounds_products(device: torch.device) -> bool:
    if not has_float64(device):
        return False
    library = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    setting = getattr(getattr(library, "matmul", None), "fp32_precision", None)
    if setting is None:  # before torch 2.9
        return torch.get_float32_matmul_precision() != "highest"
    return setting not in ("ieee", "none")


def uses_tf32(dtype: torch.dtype, device: torch.device) -> bool:
    """True if the user has let products of this dtype run on tensor cores."""
    if dtype != torch.float32 or device.type != "cuda" or not _rounds_products(device):
        return False
    return torch.cuda.get_device_properties(device).major >= _AMPERE


def terms_of(factor: Tensor) -> list[Tensor]:
    """Terms whose sum is `factor`, and which a product will not round: two, if TF32 is allowed."""
    if not uses_tf32(factor.dtype, factor.device):
        return [factor]
    leading = (factor.view(torch.int32) & _TF32_BITS).view(torch.float32)
    return [leading, factor - leading]


def product(left: Sequence[Tensor], right: Sequence[Tensor], out: Tensor | None = None) -> Tensor:
    """Of two matrices, or two equal batches of them, each given as its terms.

    The small terms' product is below float32's rounding, so it is left out. This undoes the
    rounding of the factors, and not that of a tensor core's own sums.
    """
    if len(left) == len(right) == 1:
        return _plain_product(left[0], right[0], out)
    add = Tensor.addmm_ if left[0].ndim == 2 else Tensor.baddbmm_
    total = torch.matmul(left[1], right[0], out=out)  # the small terms first
    add(total, left[0], right[1])
    return add(total, left[0], right[0])


def _plain_product(left: Tensor, right: Tensor, out: Tensor | None) -> Tensor:
    dtype = product_dtype(left.dtype, left.device)
    # On macOS 14, MPS leaves an `out` that is a view unwritten.
    if dtype == left.dtype and not left.is_mps:
        return torch.matmul(left, right, out=out)
    result = torch.matmul(left.to(dtype), right.to(dtype))
    return result.to(left.dtype) if out is None else out.copy_(result)


def matmul(*factors: Tensor) -> Tensor:
    if len(factors) > 2 and not _rounds_products(factors[0].device):
        return torch.linalg.multi_dot(factors)
    return functools.reduce(lambda left, right: product(terms_of(left), terms_of(right)), factors)


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Switch autocast off for this thread, inside the block."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def solving_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)
