"""The passes of a logistic fit.

A point has shape (features + 1, classes). Its last row is the logits at the design's shift, which
lies near the mean, so that a large mean cancels nothing. Without an intercept that row stays zero.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_aihs.kernels.block import Block
from torch_aihs.kernels.hessians import Hessian
from torch_aihs.kernels.transfer import moved
from torch_aihs.planning.budget import budget_of
from torch_aihs.rows.stored import StoredDesign


def point_of(design: StoredDesign, coef: Tensor, intercept: Tensor) -> Tensor:
    return torch.cat([coef, (intercept + _shift(design) @ coef)[None]])


def intercept_at(design: StoredDesign, point: Tensor) -> Tensor:
    return point[-1] - _shift(design) @ point[:-1]


def _shift(design: StoredDesign) -> Tensor:
    design.find_moments()  # the first pass settles the shift
    return design.centring.shift[: design.n_features]


def _operands(design: StoredDesign, point: Tensor) -> tuple[Tensor, Tensor]:
    """Return the first rank's point as the kernels take it: (classes, features), and offsets."""
    design.find_moments()
    operand = design.agreed(point.T.contiguous())
    return operand[:, :-1].contiguous(), operand[:, -1].contiguous()


def _with_bias_row(design: StoredDesign, products: Tensor, sums: Tensor) -> Tensor:
    """Put a kernel's sums into the shape of a point."""
    of_bias = sums if design.fit_intercept else torch.zeros_like(sums)
    return torch.cat([products.T, of_bias[None]])


def loss_sums(
    design: StoredDesign,
    point: Tensor,
    is_softmax: bool,
    keep: Callable[[slice, Tensor], None] | None = None,
    damping: float = 0.0,
    with_gradient: bool = True,
) -> tuple[Tensor, Tensor]:
    """Return [X 1]ᵀ(Y − P) and each problem's loss. keep(rows, curvature) sees each block's."""
    d = design.n_features
    k = design.n_targets
    coef, offset = _operands(design, point)
    totals = design.zeros(k * (d + 3))  # in one tensor, so that the ranks exchange it once
    products = totals[: k * d].view(k, d)
    sums = totals[k * d :].view(3, k)
    wanted = products if with_gradient else None

    passes = design.source.passes()
    whole = design.whole()._replace(y_shift=design.zeros(k))
    size = design.source.rows_per_block(4 * d * k)
    if keep is not None:
        size = min(size, design.source.budget.piece_values // k + 1)
    for rows, block in design.source.blocks(whole, size):
        if keep is None:
            passes.logistic(block, is_softmax, coef, offset, wanted, sums)
        else:
            curvature = block.x.new_empty((len(block.x), k), dtype=block.dtype)
            passes.logistic(block, is_softmax, coef, offset, wanted, sums, curvature, damping)
            keep(rows, curvature)
    totals.copy_(design.total(totals))

    losses = sums[1, :1] if is_softmax else sums[1]
    return _with_bias_row(design, products, sums[0]), losses


def hessian_product(design: StoredDesign, hessian: Hessian, direction: Tensor) -> Tensor:
    """Return the loss's Hessian times `direction`."""
    d = design.n_features
    k = design.n_targets
    coef, offset = _operands(design, direction)
    totals = design.zeros(k * (d + 1))
    products = totals[: k * d].view(k, d)
    sums = totals[k * d :]
    passes = design.source.passes()
    for rows, block in design.blocks(design.source.rows_per_block(d * k), with_targets=False):
        passes.hessian(block, hessian.take(rows), coef, offset, products, sums)
    totals.copy_(design.total(totals))
    return _with_bias_row(design, products, sums)


def largest_logit_gap(design: StoredDesign, point: Tensor, is_softmax: bool) -> float:
    """Return the most by which a row's logits differ: from each other in a softmax, or from 0."""
    largest = design.zeros()
    for _, block, logits in _logits(design, point):
        gaps = logits.amax(1) - logits.amin(1) if is_softmax else logits.abs().amax(1)
        if block.weight is not None:
            gaps = gaps.where(block.weight.to(gaps) > 0, 0)
        largest = torch.maximum(largest, gaps.max())
    return float(design.ranks.stack(largest).max())


def largest_slide(design: StoredDesign, direction: Tensor, hessian: Hessian, bars: Tensor) -> float:
    """Return the largest share of itself that `direction` takes off a curvature, to first order.

    Only those of the Hessian's entries count that lose more than their row's value in `bars`.
    """
    largest = design.zeros()
    for rows, _, changes in _logits(design, direction):
        curvature = moved(hessian.take(rows).written_out(changes.shape[1]), changes)
        slides = changes.abs()
        if hessian.is_softmax:
            slides = ((curvature * changes).sum(1) / curvature.sum(1))[:, None] - changes
        largest = torch.maximum(
            largest, slides.where(curvature * slides > bars[rows, None], 0).max()
        )
    return float(design.ranks.stack(largest).max())


def _logits(design: StoredDesign, point: Tensor) -> Iterator[tuple[slice, Block, Tensor]]:
    offset = point[-1] + design.centring.rest[: design.n_features] @ point[:-1]
    # Few, since watching them takes several float64 copies.
    most_logits = budget_of(design.source.device).cached_values
    for rows, block, values in design.fitted(point[:-1], most_logits):
        yield rows, block, values.to(offset.device) + offset
