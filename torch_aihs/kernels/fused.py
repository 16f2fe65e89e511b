"""The gradient Xᵀ(Y − XW) in one read of X. With no Y it is the normal product, negated."""

import torch
from torch import Tensor

from torch_aihs.kernels import native
from torch_aihs.kernels.block import Block, add_partial_sums, in_groups


def fused(
    block: Block,
    coef: Tensor,
    offset: Tensor,
    products: Tensor | None = None,
    sums: Tensor | None = None,
    fitted: Tensor | None = None,
) -> None:
    """Form F = (X − shift) · coefᵀ + offset and R = (Y − shift) − F, for coef of shape (k, d).

    Adds (weight · R)ᵀ(X − shift) to `products`, (k, d). Adds the weighted column sums of R, R² and
    F² to `sums`, (3, k). Writes F to `fitted`. An output that is None costs nothing.
    """
    if not native.serves(block.x.device):
        return fused_twin(block, coef, offset, products, sums, fitted)
    run_fused(block, coef, offset, products, sums, fitted)


def run_fused(
    block: Block,
    coef: Tensor,
    offset: Tensor,
    products: Tensor | None,
    sums: Tensor | None,
    fitted: Tensor | None,
    link: int = 0,
    lean: float = 0.0,
) -> None:
    """The compiled pass, which the logistic losses share."""
    k = len(coef) if block.y is None else block.n_targets
    call = native.Call()
    arguments = native.FusedArguments(
        call.input(coef, (k, block.n_features)),
        call.input(offset, (k,)),
        call.output(products, (k, block.n_features)),
        call.output(sums, (3, k)),
        call.output(fitted, (len(block.x), k), block.dtype),
        k,
        link,
        lean,
    )
    call.run("fused", call.block(block), call.structure(arguments))


def fused_twin(
    block: Block,
    coef: Tensor,
    offset: Tensor,
    products: Tensor | None = None,
    sums: Tensor | None = None,
    fitted: Tensor | None = None,
) -> None:
    x = block.centred_x()
    values = torch.addmm(offset.to(x), x, coef.to(x).T)
    if fitted is not None:
        fitted.copy_(values)
    if products is None and sums is None:
        return
    residuals = -values if block.y is None else block.centred_y() - values
    weighted, weighted_values = residuals, values
    if block.weight is not None:
        weight = block.weight.to(x)[:, None]
        # A dropped row's fitted value may have overflowed.
        residuals, values = residuals.where(weight > 0, 0), values.where(weight > 0, 0)
        weighted, weighted_values = weight * residuals, weight * values
    if products is not None:
        for left, right in zip(in_groups(weighted), in_groups(x), strict=True):
            add_partial_sums(products, left.mT @ right)
    if sums is not None:
        terms = torch.stack([weighted, weighted * residuals, weighted_values * values], dim=1)
        add_partial_sums(sums, terms)
