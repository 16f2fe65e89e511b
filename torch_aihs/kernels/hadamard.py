"""The Walsh–Hadamard transform, as a torch operator."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_aihs.kernels import native
from torch_aihs.kernels.paley import ORDERS, paley
from torch_aihs.kernels.precision import full_precision, matmul, product, product_dtype, terms_of

_OPERATOR = "torch_aihs::hadamard"
_TWIN_FACTOR_BITS = 6


def hadamard_transform(
    x: Tensor, dim: int = -1, *, normalized: bool = True, inverse: bool = False
) -> Tensor:
    """Multiply `x` along `dim` by a Hadamard matrix.

    For a power of two that is Sylvester's, which is symmetric. For 12, 20 or 28 times one, it is
    the Kronecker product of Paley's matrix and Sylvester's.

    Args:
        x: A floating-point tensor on any device. Half precision is computed in float32.
        dim: The axis to transform, of length n.
        normalized: Divide by √n, which makes the transform orthogonal.
        inverse: Undo the transform that the other arguments describe.

    Returns:
        A new contiguous tensor with the shape, dtype and device of `x`.
    """
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a tensor, not {type(x).__name__}. Use torch.as_tensor(x).")
    _check(x, dim)
    # torch.func needs an autograd.Function; the compiler wants the bare operator.
    apply = _operator if torch.compiler.is_compiling() else _Transform.apply
    result: Tensor = apply(x, dim % x.ndim, normalized or inverse, inverse)
    return result * x.shape[dim] ** -0.5 if inverse and not normalized else result


def _next_length(length: int) -> tuple[int, int]:
    """The least length that can be transformed and is no shorter, and its Paley factor or 1."""
    last = max(length - 1, 0)
    return min([(order << (last // order).bit_length(), order) for order in (1, *ORDERS)])


def _check(x: Tensor, dim: int) -> None:
    if x.dtype not in native.STORAGE:
        raise TypeError(f"x must be real floating point, not {x.dtype}. Convert it with x.float().")
    if not -x.ndim <= dim < x.ndim:
        raise IndexError(f"dim={dim} is out of range for x, which has {x.ndim} dimensions.")


def _check_length(x: Tensor, dim: int) -> None:
    """Only the operator does, so that a compiled graph serves every length."""
    length = int(x.shape[dim])
    target, _ = _next_length(length)
    if target != length:
        padding = (0, 0) * (x.ndim - 1 - dim % x.ndim) + (0, target - length)
        raise ValueError(
            f"x has length {length} along dim={dim}, which is not a power of two, or 12, 20 or 28 "
            f"times one. Pad it with zeros to {target}: torch.nn.functional.pad(x, {padding})."
        )


def _hadamard(x: Tensor, dim: int, normalized: bool, transposed: bool = False) -> Tensor:
    _check(x, dim)
    _check_length(x, dim)
    dim %= x.ndim
    if x.numel() == 0:
        return x.new_empty(x.shape)
    length, order = _next_length(x.shape[dim])
    outer = math.prod(x.shape[:dim])
    shape = (outer * order, length // order, math.prod(x.shape[dim + 1 :]))
    scale = length**-0.5 if normalized else 1.0
    dtype = torch.promote_types(x.dtype, torch.float32)
    if native.serves(x.device):
        out = native.empty(x.shape, dtype, x.device)
        call = native.Call()
        source = call.input(x, x.shape, dtype)
        target = call.output(out, x.shape, dtype)
        in_float64 = dtype == torch.float64
        threads = torch.get_num_threads()
        call.run("hadamard", source, target, *shape, scale, in_float64, threads)
    elif x.is_cuda and (on_cuda := _on_cuda(x.device)):
        out = on_cuda(x.contiguous().view(shape), scale, x.dtype if order == 1 else dtype)
    else:
        out = hadamard_twin(x.to(product_dtype(dtype, x.device)).reshape(shape), scale)
    if order > 1:
        out = out.to(product_dtype(dtype, x.device)).view(outer, order, -1)
        with full_precision(x.device):
            out = _times_each(out.new_tensor(paley(order).T if transposed else paley(order)), out)
    return (out if out.shape == x.shape else out.reshape(x.shape)).to(x.dtype).contiguous()


@functools.cache
def _on_cuda(device: torch.device) -> Callable[[Tensor, float, torch.dtype], Tensor] | None:
    """Return the Triton kernel, if it runs. It needs a C compiler and a recent card."""
    try:
        from torch_aihs.kernels.butterflies import transform

        transform(torch.ones(1, 2, 1, dtype=torch.float32, device=device), 1.0, torch.float32)
    except torch.OutOfMemoryError:
        raise
    except Exception:  # Triton's failures share no class
        return None
    return transform


def hadamard_twin(x: Tensor, scale: float) -> Tensor:
    """Transform the middle of three axes by H = H₁ ⊗ H₂ ⊗ …, one small product a factor."""
    _, length, inner = x.shape
    bits = length.bit_length() - 1
    factors = max(math.ceil(bits / _TWIN_FACTOR_BITS), 1)
    result = x
    with full_precision(x.device):
        for factor in range(factors):
            size = 1 << (bits + factor) // factors
            matrix = _sylvester(size, x) * (scale if factor == 0 else 1.0)
            if inner == 1:
                result = matmul(result.reshape(-1, size), matrix)
            else:
                result = _times_each(matrix, result.reshape(-1, size, inner))
            inner *= size
    return result.reshape(x.shape).contiguous()


def _times_each(matrix: Tensor, batch: Tensor) -> Tensor:
    left = [term.expand(len(batch), -1, -1) for term in terms_of(matrix)]
    return product(left, terms_of(batch))


def _sylvester(size: int, like: Tensor) -> Tensor:
    index = torch.arange(size, device=like.device)
    return hadamard_entries(index[:, None], index, size).to(like.dtype)


def hadamard_entries(rows: Tensor, columns: Tensor | int, size: int) -> Tensor:
    """Entries of the matrix of that size: −1 where the indices share an odd number of bits."""
    shared = rows & columns
    span = 1
    while 1 << span < size:
        shared = shared ^ (shared >> span)
        span *= 2
    return 1 - 2 * (shared & 1)


def _fake(x: Tensor, dim: int, normalized: bool, transposed: bool = False) -> Tensor:
    return x.new_empty(x.shape)


def _batched(
    info: object, in_dims: tuple[int, ...], x: Tensor, dim: int, *options: bool
) -> tuple[Tensor, int]:
    return _operator(x.movedim(in_dims[0], 0), dim % (x.ndim - 1) + 1, *options), 0


class _Transform(torch.autograd.Function):
    """The map is linear, so every derivative is the transform or its transpose."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, dim: int, normalized: bool, transposed: bool) -> Tensor:
        result: Tensor = _operator(x, dim, normalized, transposed)
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.dim, ctx.normalized, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        pulled = _Transform.apply(gradient, ctx.dim, ctx.normalized, not ctx.transposed)
        return pulled, None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Transform.apply(tangent, ctx.dim, ctx.normalized, ctx.transposed)


torch.library.define(
    _OPERATOR, "(Tensor x, int dim, bool normalized, bool transposed=False) -> Tensor"
)
torch.library.impl(_OPERATOR, "default", _hadamard)
torch.library.register_fake(_OPERATOR, _fake)
torch.library.register_vmap(_OPERATOR, _batched)
torch.library.register_autograd(
    _OPERATOR, _Transform.backward, setup_context=_Transform.setup_context
)
_operator = torch.ops.torch_aihs.hadamard.default
