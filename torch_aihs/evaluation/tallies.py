"""Scores that need only a few sums of the rows, so that an image's pixels can be added up and go.

A *tally* is the weighted mean of each term for each class or target, of shape (terms, outputs).
"""

from collections.abc import Callable

import torch
from torch import Tensor

# A depth counts as right within this factor, or its square or cube (Eigen, Puhrsch and Fergus).
_DELTA = 1.25
# A prediction that is not positive has no logarithm, so it counts as this share of the truth.
_LEAST_RATIO = 1e-3
OF_DEPTH = ["abs_rel", "rmse_log", "delta1", "delta2", "delta3"]


def of_classes(chosen: Tensor, y: Tensor, weight: Tensor, k: int) -> Tensor:
    """Tally the rows that are rightly in each class, truly in it, and put in it.

    `chosen` and y are class indices, or else rows of 0 and 1.
    """
    if y.ndim == 2:
        return torch.stack([weight @ own.double() for own in (chosen * y, y, chosen)])
    zeros = weight.new_zeros(k)
    pairs = (y, weight * (chosen == y)), (y, weight), (chosen, weight)
    return torch.stack([zeros.index_add(0, places, values) for places, values in pairs])


def of_amounts(values: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """The depth errors are NaN for a target that is not always positive."""
    values, y = values.double(), y.double()
    errors = values - y
    is_depth = (y > 0).all(0)
    depth = y.where(is_depth, 1)
    logs = (values / depth).clamp(min=_LEAST_RATIO).log()
    factors = logs.abs().exp()
    of_depth = [errors.abs() / depth, logs.square()]
    of_depth += [(factors < _DELTA**power).double() for power in (1, 2, 3)]
    means = [weight @ term for term in (errors.square(), y, y.square())]
    return torch.stack(means + [(weight @ term).where(is_depth, torch.nan) for term in of_depth])


def _iou(tally: Tensor) -> Tensor:
    right, true, chosen = tally[:, tally[1] > 0]
    return right / (true + chosen - right)


def _recalls(tally: Tensor) -> Tensor:
    right, true, _ = tally[:, tally[1] > 0]
    return right / true


# The score of each target, or of each class that occurs.
SCORES: dict[str, Callable[[Tensor], Tensor]] = {
    "mean_iou": _iou,
    "accuracy": lambda tally: tally[0].sum(),
    "mean_per_class_recall": _recalls,
    "mse": lambda tally: tally[0],
    "rmse": lambda tally: tally[0].sqrt(),
    "r2": lambda tally: 1 - tally[0] / (tally[2] - tally[1].square()),
    "abs_rel": lambda tally: tally[3],
    "rmse_log": lambda tally: tally[4].sqrt(),
    "delta1": lambda tally: tally[5],
    "delta2": lambda tally: tally[6],
    "delta3": lambda tally: tally[7],
}
