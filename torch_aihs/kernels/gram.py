"""[X 1]ᵀ[X 1 Y], or the same of a sparse sketch, from one triangle's worth of products."""

import torch
from torch import Tensor

from torch_aihs.kernels import native
from torch_aihs.kernels.block import GRAM_ROWS, Block, Mixture, Written, in_groups
from torch_aihs.kernels.mix import mix_twin
from torch_aihs.kernels.moments import add_column_sums
from torch_aihs.kernels.precision import has_tensor_cores, product

_PADDING = 16  # kGramPadding in csrc/gram.h
_CPU_BAND, _GPU_BAND = 256, 1024
# A column's norm in float16: no entry can overflow, and typical ones are far from underflow.
_HALF_NORM = 2.0**14
_HALF_COLUMNS = 8  # tensor cores want a multiple of this


def _padded_shape(n_features: int, n_targets: int) -> tuple[int, int]:
    height, width = n_features + 1, n_features + 1 + n_targets
    return height + -height % _PADDING, width + -width % _PADDING


def zero_products(n_features: int, n_targets: int, device: torch.device) -> Tensor:
    """The accumulator that `gram` adds to: the products lie in its top left corner."""
    return native.empty(_padded_shape(n_features, n_targets), torch.float64, device).zero_()


def gram(
    block: Block,
    products: Tensor,
    sums: Tensor,
    mixture: Mixture | None = None,
    in_16_bits: bool = False,
) -> None:
    """Add the block's products to `products`, and its moments to `sums` as `moments` does.

    `in_16_bits` allows the products, though not the moments, to round their factors.
    """
    if not native.serves(block.x.device):
        return gram_twin(block, products, sums, mixture, in_16_bits)
    call = native.Call()
    call.run(
        "gram",
        call.block(block),
        call.mixture(mixture),
        in_16_bits and native.has_16_bit_products(block.x.device),
        call.output(products, _padded_shape(block.n_features, block.n_targets)),
        call.output(sums, (2, block.width)),
    )


def gram_twin(
    block: Block,
    products: Tensor,
    sums: Tensor,
    mixture: Mixture | None = None,
    in_16_bits: bool = False,
) -> None:
    d, width = block.n_features, block.width
    written = block.written() if mixture is None else Written(mix_twin(block, mixture))
    rows = written.whole()
    add_column_sums(rows, None if block.weight is None and mixture is None else d, sums)
    units = None
    if in_16_bits and rows.dtype == torch.float32 and has_tensor_cores(rows.device):
        units, terms = _in_half(rows, sums[1])
    else:
        terms = written.terms()
    # torch has no syrk, so multiply only the bands on and right of the diagonal.
    step, size = _CPU_BAND if rows.is_cpu else _GPU_BAND, _HALF_COLUMNS if units is not None else 1
    for top in range(0, d + 1, step):
        bottom = min(top + step, d + 1)
        band = products[top:bottom, top:width]
        for parts in zip(*(in_groups(it[:, top:], GRAM_ROWS) for it in terms), strict=True):
            left = [it[..., : len(band) + -len(band) % size].mT for it in parts]
            if units is None:
                band += _total(product(left, parts)).to(band.device)
            else:
                found = _total(torch.bmm(left[0], parts[0], out_dtype=torch.float32))
                found = found[: len(band), : width - top] * units[top:bottom, None]
                band.addcmul_(found, units[top:])
        if bottom <= d:
            products[bottom : d + 1, top:bottom] = products[top:bottom, bottom : d + 1].T


def _in_half(rows: Tensor, squares: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Each column's unit, and the rows in those units. The columns of padding are never set."""
    (n, width), units = rows.shape, rows.new_empty(len(squares))
    least = torch.tensor(1e-70, dtype=torch.float64, device="cpu")  # for a column of zeros
    torch.sqrt(torch.add(least, squares, alpha=_HALF_NORM**-2), out=units)
    rounded = rows.new_empty((n, width + -width % _HALF_COLUMNS), dtype=torch.float16)
    torch.div(rows, units, out=rounded[:, :width])
    return units, [rounded]


def _total(partial: Tensor) -> Tensor:
    """Of a block's few groups. To sum in float64, a GPU would first copy them all."""
    if len(partial) == 1:
        return partial[0]
    return partial.sum(0, dtype=torch.float64 if partial.is_cpu else None)
