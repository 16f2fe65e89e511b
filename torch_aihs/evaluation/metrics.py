"""The one definition of each metric, for choosing alpha and for reporting alike.

The weights sum to 1. A search that sees its rows in blocks adds up the blocks' `squared_error`,
`accuracy` or `correlation_sums`, and divides by the whole weight.

The named metrics follow torchmetrics' definitions, and unlike those take weights. Each can be
differentiated in the weights, which gives its standard error. One that is undefined is NaN.
"""

import functools
import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.evaluation import tallies
from torch_aihs.evaluation.task import Task
from torch_aihs.inputs.options import require_choice

MAIN_METRICS = {"classification": "accuracy", "multilabel": "average_precision", "regression": "r2"}
# Sums of the same weights in another order differ by less.
TIE = 1e-12
# A class's score is found as a target less its error, so it has this much rounding.
SCORE_NOISE = 1e-5

_BINS = 15
_TOP = 5
_RECALL_AT = re.compile(r"recall_at_(\d*\.?\d+)(%?)_fpr")


def weighted_sum(values: Tensor, weight: Tensor) -> Tensor:
    """Sum over the first axis, into float64. float32 values are not copied to do that."""
    if values.dtype != torch.float32:
        return torch.tensordot(weight, values.double(), 1)
    largest = weight.max().clamp(min=1e-300)  # the weights may not fit in float32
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
    spreads = of_outputs.where(varies, 1).sqrt() * of_targets.where(varies, 1).sqrt()
    return (covariance / spreads).where(varies, 0)  # whose gradient is then finite too


class Members(NamedTuple):
    """The sets of rows that a score rests on, as a row and a set's number for each membership."""

    rows: Tensor
    sets: Tensor


class Metric(NamedTuple):
    """A score of probabilities or a regression's values, given the targets and positive weights.

    Attributes:
        parts: Gives the score of each class, label or target that has one, or else a single score.
        members: Gives, from the targets, the rows behind each part.
        defined: Marks, from the outputs and the targets, the columns that those parts are of.
        bias: Estimates the most by which a sample's score is too high. It also takes the groups.
        is_share: Whether it lies from 0 to 1.
        has_gradient: False for a user's function.
    """

    parts: Callable[[Tensor, Tensor, Tensor], Tensor]
    members: Callable[[Tensor], Members]
    defined: Callable[[Tensor, Tensor], Tensor] | None = None
    bias: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor] | None = None
    name: str = ""
    is_share: bool = True
    is_lower_better: bool = False
    has_gradient: bool = True

    def __call__(self, outputs: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        return self.parts(outputs, y, weight).mean()

    def of_each(self, outputs: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        """Return each output's own score, or NaN where it has none. Or else the one of them all."""
        parts = self.parts(outputs, y, weight)
        if self.defined is None:
            return parts.mean()
        is_defined = self.defined(outputs, y)
        return parts.new_full(is_defined.shape, torch.nan).masked_scatter(is_defined, parts)


def metrics_of(task: Task, n_seen: int) -> list[str]:
    """Return the names of the task's metrics. `n_seen` counts the classes that were fitted."""
    if task.name == "regression":
        return ["mse", "r2", "correlation"]
    if task.name == "multilabel":
        return ["average_precision", "f1"]
    names = ["accuracy", "calibration_error", "mean_per_class_recall"]
    if 2 in (task.n_outputs, n_seen):
        names.append("auroc")
    if task.n_outputs > _TOP:
        names.append("top5_accuracy")
    return names


def checked_metric(argument: str, name: str, task: Task, n_seen: int) -> Metric:
    """Return the task's metric of this name."""
    names = metrics_of(task, n_seen)
    names += ["rmse", *tallies.OF_DEPTH] if task.name == "regression" else ["mean_iou"]
    if "auroc" in names:
        match = _RECALL_AT.fullmatch(name)
        rate = 0.0 if match is None else float(match[1]) / (100 if match[2] else 1)
        if 0 < rate < 1:
            return Metric(functools.partial(_recall_at, rate), _of_second_class, name=name)
        names.append("recall_at_1%_fpr")
    require_choice(f"{argument}, for {task.name} with {task.n_outputs} outputs,", name, *names)
    return METRICS[name]


def of_function(
    name: str, function: Callable[[Tensor, Tensor], float], is_lower_better: bool
) -> Metric:
    """Wrap function(outputs, y). Its weights can only leave rows out."""

    def parts(outputs: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        return weight.new_tensor(function(outputs[weight > 0], y[weight > 0]))

    return Metric(
        parts,
        _all_rows,
        name=name,
        is_share=False,
        is_lower_better=is_lower_better,
        has_gradient=False,
    )


def _of_second_class(y: Tensor) -> Members:
    rows = (y == y.max()).nonzero()[:, 0]
    return Members(rows, torch.zeros_like(rows))


def _all_rows(y: Tensor) -> Members:
    rows = torch.arange(len(y), device="cpu")
    return Members(rows, torch.zeros_like(rows))


def _of_each_class(y: Tensor) -> Members:
    return Members(torch.arange(len(y), device="cpu"), y.unique(return_inverse=True)[1])


def _of_each_label(y: Tensor) -> Members:
    return Members(*y[:, y.bool().any(0)].nonzero().T)


def _sums(values: Tensor, places: Tensor, size: int) -> Tensor:
    return values.new_zeros(size).index_add(0, places, values)


def _share(part: Tensor, whole: Tensor) -> Tensor:
    """Divide, but give 0 of nothing, with a finite gradient."""
    return part / whole.where(whole > 0, 1)


def _top1_accuracy(chances: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    return accuracy(chances.argmax(1), y, weight)


def _top5_accuracy(chances: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    return accuracy(chances.topk(_TOP).indices, y[:, None], weight).sum()


def _recalls(chances: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    k = chances.shape[1]
    hits = _sums(weight * (chances.argmax(1) == y), y, k)
    sizes = _sums(weight, y, k)
    return _share(hits, sizes)[sizes > 0]


def _calibration_error(chances: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    surplus, bins = _surplus(chances, y, weight)
    return _sums(surplus, bins, _BINS).abs().sum()


def _calibration_bias(chances: Tensor, y: Tensor, weight: Tensor, groups: Tensor) -> Tensor:
    """Return what chance adds to the bins' gaps, which count whichever way they fall."""
    surplus, bins = _surplus(chances, y, weight)
    cells, places = (groups * _BINS + bins).unique(return_inverse=True)
    noise = _sums(_sums(surplus, places, len(cells)).square(), cells % _BINS, _BINS)
    gaps = _sums(surplus, bins, _BINS).abs()
    return (gaps - (gaps.square() - noise).clamp(min=0).sqrt()).sum()


def _surplus(chances: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Return by how much each row is more right than confident, and its bin of confidence."""
    confidence, chosen = chances.max(1)
    bins = (confidence * _BINS).long().clamp(max=_BINS - 1)
    return weight * ((chosen == y).double() - confidence), bins


def _roc(chances: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return the second class's weight at each rising score, and the first's. It needs just two."""
    classes, y = y.unique(return_inverse=True)
    if len(classes) != 2:
        return None
    # The odds still order the rows where the larger probability has been rounded to 1.
    odds = chances[:, classes[1]].double() / chances[:, classes[0]]
    thresholds, steps = odds.unique(return_inverse=True)
    n_steps = len(thresholds)
    return _sums(weight * y, steps, n_steps), _sums(weight * (1 - y), steps, n_steps)


def _recall_at(rate: float, chances: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """Return the best recall of a threshold whose false positives are within the rate.

    It is undefined if the negatives are too few to show that rate.
    """
    curve = _roc(chances, y, weight)
    n_negatives = int((y == y.min()).sum())
    if curve is None or rate * n_negatives < 1 - TIE:
        return weight[:0]
    recalls, rates = (
        torch.nn.functional.pad(own.flip(0).cumsum(0) / own.sum(), (1, 0)) for own in curve
    )
    # Other negatives would move the threshold, along the curve's slope over the rate's own scatter.
    reach = 2 * math.sqrt(rate * (1 - rate) / n_negatives)
    wanted = rates.new_tensor([rate, max(rate - reach, 0), min(rate + reach, 1)])
    at, low, high = torch.searchsorted(rates.detach(), wanted + TIE, right=True) - 1
    slope = ((recalls[high] - recalls[low]) / (wanted[2] - wanted[1])).detach()
    moved = rates[at] * rate / rates[at].detach().clamp(min=TIE)
    return recalls[at] - slope * (moved - moved.detach())


def _auroc(chances: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    curve = _roc(chances, y, weight)
    if curve is None:
        return weight[:0]
    positive, negative = curve
    beaten = negative.cumsum(0) - negative / 2
    return positive @ beaten / (positive.sum() * negative.sum())


def _f1(chances: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    y = y.double()
    chosen = (chances > 0.5).double()
    return _share(2 * (weight @ (chosen * y)), weight @ (chosen + y))[y.any(0)]


def _average_precisions(chances: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    precisions = [weight[:0]]
    for steps, own_y in _rankings(chances, y):
        gained = _sums(weight * own_y, steps, len(y))
        taken = _sums(weight, steps, len(y))
        precisions.append((gained @ (gained.cumsum(0) / taken.cumsum(0)) / gained.sum())[None])
    return torch.cat(precisions)


def _precision_bias(chances: Tensor, y: Tensor, weight: Tensor, groups: Tensor) -> Tensor:
    """Return what the positive rows gain by counting their own groups in their precisions."""
    gains = [weight[:0]]
    for steps, own_y in _rankings(chances, y):
        values = torch.stack([weight * own_y, weight], dim=1)
        above = _sums_above(values, steps, torch.zeros_like(groups))
        right, taken = (above - _sums_above(values, steps, groups)).T
        with_own = above[:, 0] / above[:, 1]
        shares = values[:, 0] / values[:, 0].sum()
        # Where no other group ranks as high, the label's mean stands in, which is too low.
        is_known = taken > TIE
        known_shares = shares * is_known
        without = _share(right, taken)
        mean = known_shares @ without / known_shares.sum() if known_shares.any() else 0.5
        gains.append((shares @ (with_own - without.where(is_known, mean)))[None])
    return torch.cat(gains).mean()


def _rankings(chances: Tensor, y: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each row's place from the top, and y, for each label that occurs. Ties share one."""
    for own_chances, own_y in zip(chances.T, y.T, strict=True):
        if own_y.any():
            yield (-own_chances).unique(return_inverse=True)[1], own_y


def _sums_above(values: Tensor, steps: Tensor, groups: Tensor) -> Tensor:
    """Sum, for each row, the values of its group's rows that rank at least as high."""
    keys = groups * len(steps) + steps
    ordered, order = keys.sort()
    running = torch.nn.functional.pad(values[order].cumsum(0), (0, 0, 1, 0))
    first = torch.searchsorted(ordered, keys - steps)
    return running[torch.searchsorted(ordered, keys, right=True)] - running[first]


def _known(values: Tensor, y: Tensor) -> Tensor:
    """Mark the targets that were not NaN throughout, in the fit or here."""
    return ~(values[0].isnan() | y[0].isnan())


def _varying(values: Tensor, y: Tensor) -> Tensor:
    return _known(values, y) & (y != y[:1]).any(0)


def _mse(values: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    return squared_error((values.double() - y.double())[:, _known(values, y)], weight)


def _r2(values: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    varies = _varying(values, y)
    y = y[:, varies].double()
    return 1 - _mse(values[:, varies], y, weight) / squared_error(y - weight @ y, weight)


def _correlations(values: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """Return Pearson's for each target that varies. Constant predictions have 0."""
    varies = _varying(values, y)
    values, y = ((own - own[:1])[:, varies] for own in (values.double(), y.double()))
    return correlation(correlation_sums(values, y, weight))


def _ious(chances: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    chosen = chances.argmax(1) if y.ndim == 1 else chances > 0.5
    return tallies.SCORES["mean_iou"](tallies.of_classes(chosen, y, weight, chances.shape[1]))


def _of_each_class_or_label(y: Tensor) -> Members:
    return _of_each_class(y) if y.ndim == 1 else _of_each_label(y)


def _tallied(name: str) -> Metric:
    def parts(values: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        known = _known(values, y)
        return tallies.SCORES[name](tallies.of_amounts(values[:, known], y[:, known], weight))

    return Metric(parts, _all_rows, _known, is_share=False, is_lower_better="delta" not in name)


def _occurring(chances: Tensor, y: Tensor) -> Tensor:
    return y.bool().any(0) if y.ndim == 2 else y.bincount(minlength=chances.shape[1]) > 0


_NAMED = {
    "accuracy": Metric(_top1_accuracy, _all_rows),
    "top5_accuracy": Metric(_top5_accuracy, _all_rows),
    "calibration_error": Metric(
        _calibration_error, _all_rows, bias=_calibration_bias, is_lower_better=True
    ),
    "mean_per_class_recall": Metric(_recalls, _of_each_class, _occurring),
    "auroc": Metric(_auroc, _of_each_class),
    "average_precision": Metric(_average_precisions, _of_each_label, _occurring, _precision_bias),
    "f1": Metric(_f1, _of_each_label, _occurring),
    "mse": Metric(_mse, _all_rows, _known, is_share=False, is_lower_better=True),
    "r2": Metric(_r2, _all_rows, _varying, is_share=False),
    "correlation": Metric(_correlations, _all_rows, _varying, is_share=False),
    "mean_iou": Metric(_ious, _of_each_class_or_label, _occurring),
    **{name: _tallied(name) for name in ("rmse", *tallies.OF_DEPTH)},
}


METRICS = {name: metric._replace(name=name) for name, metric in _NAMED.items()}
