"""[X 1]ᵀ[X 1 Y], or the same of a sparse sketch, from one triangle's worth of products."""

import torch
from torch import Tensor

from torch_aihs.kernels import native
from torch_aihs.kernels.block import Block, Mixture
from torch_aihs.kernels.mix import mix_twin
from torch_aihs.kernels.moments import add_column_sums

_PADDING = 16  # kGramPadding in csrc/gram.h
_TWIN_BAND = 256
_TWIN_ROWS = 2048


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
        return gram_twin(block, products, sums, mixture)
    call = native.Call()
    call.run(
        "gram",
        call.block(block),
        call.mixture(mixture),
        in_16_bits and native.has_16_bit_products(block.x.device),
        call.output(products, _padded_shape(block.n_features, block.n_targets)),
        call.output(sums, (2, block.width)),
    )


def gram_twin(block: Block, products: Tensor, sums: Tensor, mixture: Mixture | None = None) -> None:
    rows = block.augmented() if mixture is None else mix_twin(block, mixture)
    height = block.n_features + 1
    add_column_sums(rows, block.n_features, sums)
    # torch has no syrk, so multiply only the bands on and right of the diagonal.
    for top in range(0, height, _TWIN_BAND):
        bottom = min(top + _TWIN_BAND, height)
        band = products[top:bottom, top : block.width]
        for part in rows.split(_TWIN_ROWS):
            band += (part[:, top:bottom].T @ part[:, top:]).to(band.device)
        products[bottom:height, top:bottom] = products[top:bottom, bottom:height].T
