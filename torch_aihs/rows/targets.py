"""Classes as targets: checking them, weighing them, and dealing their rows into folds."""

import numpy as np
import torch
from torch import Tensor

from torch_aihs.rows.checks import Data, require_finite
from torch_aihs.rows.ranks import Ranks

_BLOCK_ELEMENTS = 1 << 22


def check_probabilities(data: Data, coupled: bool) -> Data:
    """Targets for a logistic loss. `coupled` ones are a softmax's."""
    y = data.y
    if y.ndim == 1 or not len(y):
        return data
    y = y if y.is_floating_point() else y.float()
    low, high = map(float, torch.aminmax(y))
    if not 0 <= low <= high <= 1:
        require_finite("y", y)
        raise ValueError(
            f"y holds {low if low < 0 else high:g}, but a logistic loss needs targets from 0 to 1. "
            "For two classes pass 0 and 1, and for more, class indices and an output for each."
        )
    if coupled:
        totals = y.sum(1, dtype=torch.promote_types(y.dtype, torch.float32))
        gap, row = (totals - 1).abs().max(0)
        if gap > max(1e-3, 2 * torch.finfo(y.dtype).eps):
            raise ValueError(
                f"Row {int(row)} of y sums to {float(totals[row]):g}, but a softmax needs rows "
                "that sum to 1. For labels that do not exclude each other, pass multilabel=True."
            )
    return data._replace(y=y)


def weights_of(data: Data) -> Tensor:
    if data.weight is None:
        return torch.ones(len(data.y), dtype=torch.float64, device="cpu")
    return data.weight


def class_totals(data: Data, ranks: Ranks, of_zeros: bool = False) -> Tensor:
    """The weight of each class or each label's ones, on the host. Or that of their zeros."""
    weight = weights_of(data).cpu()
    totals = weight.new_zeros(data.n_targets)
    if data.y.ndim == 1:
        totals = ranks.sum(totals.index_add_(0, data.y.cpu(), weight))
        return totals.sum() - totals if of_zeros else totals
    size = _BLOCK_ELEMENTS // data.n_targets + 1
    for part, y in zip(weight.split(size), data.y.split(size), strict=True):
        totals += part @ (1 - y.cpu().double() if of_zeros else y.cpu().double())
    return ranks.sum(totals)


def dealt_rows(data: Data, strata: Tensor | None, ranks: Ranks, folds: int) -> list[Tensor]:
    """The local rows of each fold, dealt out stratum by stratum. Weight zero is in none."""
    order = torch.from_numpy(np.random.default_rng(0).permutation(len(data.x)))
    if strata is not None:
        order = order[strata.cpu()[order].argsort(stable=True)]
    order = order[weights_of(data).cpu()[order] > 0]
    dealt = sum(ranks.gather(len(order))[: ranks.rank])
    return [order[(fold - dealt) % folds :: folds] for fold in range(folds)]
