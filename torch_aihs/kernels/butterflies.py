"""The Hadamard transform on CUDA, in Triton. Each tile is read once and written once.

Import this only through `hadamard._on_cuda`, since not every torch brings Triton.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

# A tile stays in the registers of one warp. To share one between warps takes longer than a pass.
_TILE_BITS = 10
_MOST_TILE_BITS = 12
# The least run of neighbouring values that a tile reads, so that it uses whole cache lines.
_RUN_BITS = 5


@triton.jit
def _butterfly(values: tl.tensor, bit: tl.constexpr) -> tl.tensor:
    """Replace each pair whose places differ in that bit by its sum and its difference."""
    pairs = tl.reshape(values, (values.numel >> (bit + 1), 2, 1 << bit))
    # An exclusive or finds each value's partner exactly, and compiles to one exchange.
    own = pairs.to(tl.int64 if values.dtype == tl.float64 else tl.int32, bitcast=True)
    other = (own ^ tl.xor_sum(own, 1, keep_dims=True)).to(values.dtype, bitcast=True)
    is_first = tl.arange(0, 2)[None, :, None] == 0
    return tl.reshape(other + tl.where(is_first, pairs, -pairs), values.shape)


@triton.jit
def _factor(
    source: tl.tensor,
    target: tl.tensor,
    n_rows: tl.tensor,
    inner: tl.tensor,
    scale: tl.constexpr,
    bits: tl.constexpr,
    column_bits: tl.constexpr,
    tile_bits: tl.constexpr,
) -> None:
    """Transform each 2^bits consecutive rows of a matrix of shape (n_rows, inner)."""
    tile = tl.program_id(0).to(tl.int64)
    tiles_across = tl.cdiv(inner, 1 << column_bits)
    place = tl.arange(0, 1 << tile_bits)
    row = tile // tiles_across * (1 << (tile_bits - column_bits)) + place // (1 << column_bits)
    column = tile % tiles_across * (1 << column_bits) + place % (1 << column_bits)
    is_inside = (row < n_rows) & (column < inner)

    values = tl.load(source + row * inner + column, is_inside)
    if values.dtype != tl.float64:
        values = values.to(tl.float32)
    values *= tl.full((), scale, values.dtype)
    for bit in tl.static_range(column_bits, column_bits + bits):
        values = _butterfly(values, bit)
    tl.store(target + row * inner + column, values, is_inside)


def transform(x: Tensor, scale: float, dtype: torch.dtype) -> Tensor:
    """Transform the middle of three contiguous axes. Only the result is rounded to `dtype`."""
    _, length, inner = x.shape
    left = length.bit_length() - 1
    source = x
    while True:
        width_bits = (inner - 1).bit_length()
        bits = min(left, _MOST_TILE_BITS - min(width_bits, _RUN_BITS))
        if bits < left:  # small tiles are quicker, and the next pass must be made anyway
            bits = max(min(bits, _TILE_BITS), min(bits, left - _MOST_TILE_BITS + _RUN_BITS))
        column_bits = min(width_bits, max(_RUN_BITS, _TILE_BITS - bits))
        tile_bits = max(_TILE_BITS, bits + column_bits)
        left -= bits

        wanted = torch.promote_types(dtype, torch.float32) if left else dtype
        is_reused = source is not x and source.dtype == wanted
        target = source if is_reused else torch.empty_like(x, dtype=wanted)
        n_rows = x.numel() // inner
        across = triton.cdiv(inner, 1 << column_bits)
        down = triton.cdiv(n_rows, 1 << tile_bits - column_bits)
        shape = n_rows, inner, scale, bits, column_bits, tile_bits
        with torch.cuda.device_of(x):
            _factor[(across * down,)](source, target, *shape, num_warps=1)
        if not left:
            return target
        source, scale, inner = target, 1.0, inner << bits
