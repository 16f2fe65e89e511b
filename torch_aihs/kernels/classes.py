"""The products with one-hot targets, from the sums of each class's rows."""

import torch
from torch import Tensor

from torch_aihs.kernels.block import Block


def with_classes(
    products: Tensor, moments: Tensor, by_class: Tensor, block: Block
) -> tuple[Tensor, Tensor]:
    """Extend the products and moments of [X 1] to those of [X 1 Y], for a one-hot Y − shift."""
    total = products[-1]
    members = by_class[:, -1]
    shift = block.y_shift
    # What rounding took from the classes' sums is shared among them, so that they add up exactly.
    lost = total - by_class.sum(0)
    crossed = torch.addr(
        by_class.T, lost, members / total[-1].clamp(min=torch.finfo(lost.dtype).tiny)
    )
    crossed.addr_(total, shift, alpha=-1)
    squares = members * (1 - shift) ** 2 + (total[-1] - members) * shift**2
    moments = torch.cat([moments, torch.stack([crossed[-1], squares])], dim=1)
    return torch.cat([products, crossed], dim=1), moments
