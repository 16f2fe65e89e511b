"""The one definition of each metric, for choosing alpha and for reporting alike.

The weights sum to 1. A search that sees its rows in blocks adds up the blocks' `squared_error`,
`accuracy` or `correlation_sums`, and divides by the whole weight.

The named metrics follow torchmetrics' definitions, and unlike those take weights. Each can be
differentiated in the weights, which gives its standard error.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_aihs.evaluation.task import Task

# It takes probabilities or a regression's values, the targets, and the weights.
Metric = Callable[[Tensor, Tensor, Tensor], Tensor]

MAIN_METRICS = {"classification": "accuracy", "multilabel": "average_precision", "regression": "r2"}
# Sums of the same weights in another order differ by less.
TIE = 1e-12
# A class's score is found as a target less its error, so it has this much rounding.
SCORE_NOISE = 1e-5

_BINS = 15
_TOP = 5


def weighted_sum(values: Tensor, weight: Tensor) -> Tensor:
    """Sum over the first axis, into float64. float32 values are not copied to do that."""
    if values.dtype != torch.float32:
        return torch.tensordot(weight, values.double(), 1)
    largest = weight.max()  # the weights themselves may not fit in float32
    sums = values.flatten(1).T.mv((weight / largest).float())
    return largest * sums.view(values.shape[1:]).double()


def squared_error(errors: Tensor, weight: Tensor) -> Tensor:
    """Return each target's mean squared error."""
    return weighted_sum(errors.square(), weight)


def accuracy(chosen: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """Return the share of the rows whose chosen class or label is the true one."""
    return weighted_sum(chosen == y, weight)


def correlation_sums(outputs: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """Return the means of y, f, y², f² and y·f for the outputs f, along a new first axis."""
    terms = y, outputs, y.square(), outputs.square(), y.to(outputs.dtype) * outputs
    return torch.stack(torch.broadcast_tensors(*(weighted_sum(term, weight) for term in terms)))


def correlation(means: Tensor, pooled: bool = False) -> Tensor:
    """Return Pearson's correlation of each target, or of all together, from `correlation_sums`.

    It is 0 where the targets or the outputs are constant.
    """
    of_values, of_squares, (of_products,) = means.split(2)
    covariance = torch.addcmul(of_products, *of_values, value=-1)
    variances = torch.addcmul(of_squares, of_values, of_values, value=-1)
    if pooled:
        of_targets, of_outputs = variances.sum(-1, keepdim=True)
        return pearson(covariance.sum(-1, keepdim=True), of_outputs, of_targets, SCORE_NOISE)
    # What is left of a constant's square, once its mean's is taken off, is rounding.
    of_targets, of_outputs = variances.where(variances > TIE * of_squares, 0)
    return pearson(covariance, of_outputs, of_targets, TIE)


def pearson(covariance: Tensor, of_outputs: Tensor, of_targets: Tensor, noise: float) -> Tensor:
    """Divide by the two spreads. Outputs that vary by under `noise` times the targets give 0."""
    varies = (of_outputs > noise**2 * of_targets) & (of_targets > 0)
    return (covariance / of_outputs.sqrt() / of_targets.sqrt()).where(varies, 0)


def metrics_of(task: Task) -> dict[str, Metric]:
    if task.name == "regression":
        return {"mse": _mse, "r2": _r2}
    if task.name == "multilabel":
        return {"average_precision": _average_precision, "f1": _f1}
    metrics: dict[str, Metric] = {
        "accuracy": _top1_accuracy,
        "calibration_error": _calibration_error,
        "mean_per_class_recall": _mean_per_class_recall,
    }
    if task.n_outputs == 2:
        metrics["auroc"] = _auroc
    if task.n_outputs > _TOP:
        metrics["top5_accuracy"] = _top5_accuracy
    return metrics


def _sums(values: Tensor, places: Tensor, size: int) -> Tensor:
    return values.new_zeros(size).index_add(0, places, values)


def _share(part: Tensor, whole: Tensor) -> Tensor:
    """Divide, but give 0 of nothing, with a finite gradient."""
    return part / whole.where(whole > 0, 1)


def _top1_accuracy(chances: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    return accuracy(chances.argmax(1), y, weight)


def _top5_accuracy(chances: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    return accuracy(chances.topk(_TOP).indices, y[:, None], weight).sum()


def _mean_per_class_recall(chances: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    k = chances.shape[1]
    hits = _sums(weight * (chances.argmax(1) == y), y, k)
    sizes = _sums(weight, y, k)
    return _share(hits, sizes)[sizes > 0].mean()


def _calibration_error(chances: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    confidence, chosen = chances.max(1)
    bins = (confidence * _BINS).long().clamp(max=_BINS - 1)
    surplus = weight * ((chosen == y).double() - confidence)
    return _sums(surplus, bins, _BINS).abs().sum()


def _auroc(chances: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """Return the area under the ROC curve, or one half unless both classes occur."""
    # The odds still order the rows where the larger probability has been rounded to 1.
    odds = chances[:, 1].double() / chances[:, 0]
    thresholds, steps = odds.unique(return_inverse=True)
    positive = _sums(weight * y, steps, len(thresholds))
    negative = _sums(weight * (1 - y), steps, len(thresholds))
    beaten = negative.cumsum(0) - negative / 2
    pairs = positive.sum() * negative.sum()
    return 0.5 + _share(positive @ beaten - pairs / 2, pairs)


def _f1(chances: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    y = y.double()
    chosen = (chances > 0.5).double()
    return _over_labels(_share(2 * (weight @ (chosen * y)), weight @ (chosen + y)), y, weight)


def _average_precision(chances: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    y = y.double()
    precisions = []
    for own_chances, own_y in zip(chances.T, y.T, strict=True):
        thresholds, steps = (-own_chances).unique(return_inverse=True)
        gained = _sums(weight * own_y, steps, len(thresholds))
        taken = _sums(weight, steps, len(thresholds))
        precisions.append(_share(gained @ _share(gained.cumsum(0), taken.cumsum(0)), gained.sum()))
    return _over_labels(torch.stack(precisions), y, weight)


def _over_labels(scores: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """Average over the labels that occur, as the recall does over the classes that occur."""
    occurs = weight @ y > 0
    return scores[occurs].sum() / occurs.sum().clamp(min=1)


def _mse(values: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    return squared_error(values.double() - y.double(), weight).mean()


def _r2(values: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    y = y.double()
    mean = weight @ y
    missed = squared_error(values.double() - y, weight)
    spread = squared_error(y - mean, weight)
    # A constant target's spread is rounding, so it scores 1 if it was met and else 0.
    rounding = (torch.finfo(torch.float32).eps * mean) ** 2
    varies = spread > 1e-12 * rounding
    return torch.where(varies, 1 - _share(missed, spread), (missed <= rounding).double()).mean()
