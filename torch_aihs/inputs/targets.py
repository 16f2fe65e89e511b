"""Classes as targets: checking them, weighing them, and finding those that vary."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.distributed.ranks import ALONE, Ranks
from torch_aihs.inputs.data import Data, count_rows, require_finite, weights_of
from torch_aihs.planning.budget import budget_of


def check_probabilities(data: Data, is_softmax: bool) -> Data:
    """Check that y holds targets that a logistic loss can fit."""
    y = data.y
    if y.ndim == 1 or not len(y):
        return data
    if not y.is_floating_point():
        y = y.float()
    low, high = map(float, torch.aminmax(y))
    if not 0 <= low <= high <= 1:
        require_finite("y", y)
        raise ValueError(
            f"y holds {low if low < 0 else high:g}, but a logistic loss needs targets from 0 to 1. "
            "For two classes pass 0 and 1, and for more, class indices and an output for each."
        )
    if is_softmax:
        totals = y.sum(1, dtype=torch.promote_types(y.dtype, torch.float32))
        gap, row = (totals - 1).abs().max(0)
        if gap > max(1e-3, 2 * torch.finfo(y.dtype).eps):
            raise ValueError(
                f"Row {int(row)} of y sums to {float(totals[row]):g}, but a softmax needs rows "
                "that sum to 1. For labels that do not exclude each other, pass multilabel=True."
            )
    return data._replace(y=y)


def is_two_valued(y: Tensor) -> bool:
    """True if y holds class indices, or only 0 and 1, or only −1 and 1."""
    if y.ndim == 1 or y.dtype == torch.bool:
        return True
    for block in y.split(budget_of().block_values // y.shape[1] + 1):
        is_one = block == 1
        if not ((is_one | (block == 0)).all() | (is_one | (block == -1)).all()):
            return False
    return True


def class_totals(data: Data, ranks: Ranks, of_zeros: bool = False) -> Tensor:
    """Return the weight of each class, or of each label's ones or zeros, on the host."""
    weight = weights_of(data).cpu()
    totals = weight.new_zeros(data.n_targets)
    if data.y.ndim == 1:
        totals = ranks.sum(totals.index_add_(0, data.y.cpu(), weight))
        return totals.sum() - totals if of_zeros else totals
    size = budget_of().block_values // data.n_targets + 1
    for part, y in zip(weight.split(size), data.y.split(size), strict=True):
        totals += part @ (1 - y.cpu().double() if of_zeros else y.cpu().double())
    return ranks.sum(totals)


class OutputCounts(NamedTuple):
    """What all the ranks' logistic targets hold, for each output."""

    ones: Tensor  # their weight
    zeros: Tensor
    # With a bias, a class that never occurs or a label that never varies has no finite minimum.
    varies: Tensor
    least_mistake: float  # the least loss of a row on the wrong side


def count_outputs(
    data: Data, is_softmax: bool, fit_intercept: bool, ranks: Ranks = ALONE
) -> tuple[Data, OutputCounts]:
    """Return the data without the outputs that never vary (unless none does), and their counts."""
    count_rows(data, ranks)
    ones = class_totals(data, ranks)
    if is_softmax:
        zeros = ones.sum() - ones
        varies = (ones > 0) & (ones.count_nonzero() > 1)
    else:
        zeros = class_totals(data, ranks, of_zeros=True)
        varies = (ones > 0) & (zeros > 0)
    if not fit_intercept:
        varies = torch.ones_like(varies)
    counts = OutputCounts(ones, zeros, varies, min(ranks.gather(_least_mistake(data))))
    if varies.any() and not varies.all():
        data = _only(data, varies)
    return data, counts


def _least_mistake(data: Data) -> float:
    """Return the least that a row on the wrong side costs. Soft targets have no sides."""
    if data.y.ndim == 2 and any(part.frac().any() for part in data.y.split(4096)):
        return 0.0
    weight = weights_of(data)
    return math.log(2) * float(weight[weight > 0].min()) if weight.any() else math.inf


def _only(data: Data, kept: Tensor) -> Data:
    """Keep only these columns of the targets."""
    count = int(kept.sum())
    kept = kept.to(data.y.device)
    if data.y.ndim == 2:
        return data._replace(y=data.y[:, kept], n_targets=count)
    # A class that is left out has only rows of weight zero, and −1 matches no column.
    return data._replace(y=(kept.cumsum(0) - 1).where(kept, -1)[data.y], n_targets=count)
