"""A score with its 95% interval and its chance level, and the interval of a difference."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_aihs.evaluation.metrics import METRICS, Metric
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.evaluation.spread import NORMAL_QUANTILE, Spread, Uncertainty
from torch_aihs.evaluation.task import Task

# With fewer errors, or successes, Wilson's interval claims too surely that there are some.
_FEW_EVENTS = 3.5
_BLOCKS = 40
_NEARLY_ONE = 1 - 1e-12


class Score(NamedTuple):
    metric: str
    score: float
    low: float
    high: float
    chance: float  # the score of the best constant prediction
    n_rows: int


def measured(
    metric: str | Metric,
    task: Task,
    predictions: Predictions,
    are_folds: bool = False,
    chance: float | None = None,
) -> tuple[Score, Spread]:
    """Score probabilities or a regression's values. Several draws give the mean of their scores.

    With `are_folds`, each row also trained the fits that scored the others.
    """
    if isinstance(metric, str):
        metric = METRICS[metric]
    y = predictions.y
    shares = predictions.shares
    fits = predictions.by_fit()
    groups = predictions.groups.unique(return_inverse=True)[1]
    if metric.has_gradient:
        parts, influences = _by_gradient(metric, predictions)
    else:
        groups = _blocks(groups)
        parts, influences = _by_deletion(metric, predictions, groups)
    if are_folds:  # a pair of rows then counts both ways, which at most doubles the variance
        influences = influences * math.sqrt(2)
    bias = 0.0
    if metric.bias is not None:
        bias = sum(float(metric.bias(own, y, shares, groups)) for own in fits) / len(fits)
    draws = parts.mean(1)
    by_set = parts.mean(0) if metric.is_share else draws.mean()[None]
    members = metric.members(y)
    spread = Spread(influences, shares, groups, draws, by_set, members, bias, metric.is_share)

    value = float(draws.mean())
    if metric.has_gradient and not _is_error(metric):
        value = min(value, 1.0)
    chance = chance_of(metric, task, predictions) if chance is None else chance
    low, high = (value, value) if math.isnan(value) else _interval(metric, value, spread)
    return Score(metric.name, value, min(low, value), max(high, value), chance, len(y)), spread


def chance_of(metric: Metric, task: Task, predictions: Predictions) -> float:
    if not metric.has_gradient:
        return math.nan
    y, shares = predictions.y, predictions.shares
    is_blank = predictions.by_fit()[0][0].isnan()
    return float(metric(_constant_outputs(task, y, shares).where(~is_blank, torch.nan), y, shares))


def _is_error(metric: Metric) -> bool:
    """True if it is positive, and has no upper limit."""
    return metric.is_lower_better and not metric.is_share


def _by_gradient(metric: Metric, predictions: Predictions) -> tuple[Tensor, Tensor]:
    """Return the parts of each fit's score, and each row's influence on their mean."""
    with torch.inference_mode(False), torch.enable_grad():
        # Copies, since autograd cannot use a tensor that was made in inference mode.
        y = predictions.y.clone()
        shares = predictions.shares.requires_grad_()
        fits = [own.clone() for own in predictions.by_fit()]
        parts = torch.stack([metric.parts(own, y, shares / shares.sum()) for own in fits])
        parts = parts.reshape(len(fits), parts[0].numel())
        (gradient,) = torch.autograd.grad(parts.mean() + 0 * shares.sum(), shares)
    return parts.detach(), gradient * shares.detach()


def _blocks(groups: Tensor) -> Tensor:
    """Deal the groups at random into few enough blocks that a score without each is cheap."""
    order = np.random.default_rng(0).permutation(int(groups.max()) + 1)
    return torch.from_numpy(order)[groups] % _BLOCKS


def _by_deletion(metric: Metric, predictions: Predictions, blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Return the same by the plain jackknife, which scores the rows without each block."""
    shares = predictions.shares

    def scores(weight: Tensor) -> Tensor:
        return torch.stack([metric(own, predictions.y, weight) for own in predictions.by_fit()])

    parts = scores(shares)[:, None]
    sizes = blocks.bincount(shares)
    if len(sizes) < 2:
        return parts, torch.zeros_like(shares)
    without = torch.stack([scores(shares * (blocks != at)).mean() for at in range(len(sizes))])
    return parts, ((without.mean() - without) * (1 - sizes) / sizes)[blocks] * shares


def interval_of_difference(gap: float, spread: Spread) -> tuple[float, float]:
    """Return the interval of the `gap` between two scores, from the spread of their difference."""
    if math.isnan(gap):
        return gap, gap
    found = spread.uncertainty()
    variance = found.variance
    if spread.is_share and variance < math.inf:
        # As Bonett and Price do, imagine one more disagreement each way. Until several have shown
        # their size, it is that of a whole group in the rarest class.
        reach = 1 / (len(spread.parts) * float(found.n_groups.min()))
        shown = found.n_telling + 1
        variance += 2 * (variance / shown + reach**2 / shown**3)
    half = _half_width(found.quantile, variance)
    return gap - max(spread.bias, 0) - half, gap - min(spread.bias, 0) + half


def _half_width(quantile: float, variance: float) -> float:
    """It is infinite if the score is undefined without some block."""
    return math.inf if math.isnan(variance) else quantile * math.sqrt(variance)


def _interval(metric: Metric, value: float, spread: Spread) -> tuple[float, float]:
    found = spread.uncertainty()
    half = _half_width(found.quantile, found.variance)
    if not metric.has_gradient:
        return value - half, value + half
    if _is_error(metric):
        return _about_positive(value, half)
    if metric.name == "r2":
        least, most = _about_positive(1 - value, half)
        return 1 - most, 1 - least
    if metric.name == "correlation":  # even in Fisher's z
        value = min(max(value, -_NEARLY_ONE), _NEARLY_ONE)
        middle, half = math.atanh(value), half / (1 - value**2)
        return math.tanh(middle - half), math.tanh(middle + half)
    low, _ = _about_share(value - spread.bias, found, spread.parts - spread.bias)
    _, high = _about_share(value, found, spread.parts)
    if metric.name == "calibration_error":  # which can truly be zero, though no sample's is
        return max(value - spread.bias - half, 0), min(value + half + 1 / len(spread.shares), high)
    return low, high


def _about_share(value: float, found: Uncertainty, parts: Tensor) -> tuple[float, float]:
    """Return Wilson's interval, for as many independent rows as would give this variance."""
    value = min(max(value, 0), 1)
    count = len(parts) ** 2 / float((1 / found.n_groups).sum())
    if min(found.variance, value * (1 - value)) > 1e-12:
        count = max(value * (1 - value) / found.variance, 1e-9)
    # No class's score proves more than a perfect one on as many groups would.
    doubts = NORMAL_QUANTILE**2 / (found.n_groups + NORMAL_QUANTILE**2)
    below = float((parts - 1 + doubts).max()) / len(parts)
    above = float((doubts - parts).max()) / len(parts)
    low = min(_wilsons_low(value, count, found.quantile), value - below)
    high = max(1 - _wilsons_low(1 - value, count, found.quantile), value + above)
    return max(low, 0.0), min(high, 1.0)


def _wilsons_low(share: float, count: float, quantile: float) -> float:
    if share * count < _FEW_EVENTS:  # correct for continuity
        share = max(share - 0.5 / count, 0)
    pull = quantile**2 / count
    return (share + pull / 2 - math.sqrt(pull * share * (1 - share) + pull**2 / 4)) / (1 + pull)


def _about_positive(value: float, half: float) -> tuple[float, float]:
    """Return an interval about a positive value that is even in the logarithm."""
    factor = math.exp(min(half / value, 30)) if value > 0 else 1
    return value / factor, value * factor


def _constant_outputs(task: Task, y: Tensor, shares: Tensor) -> Tensor:
    if task.name == "classification":
        return y.bincount(shares, task.n_outputs).expand(len(y), -1)
    if task.name == "multilabel":  # F1 is best where every label is always chosen
        return torch.ones_like(y, dtype=torch.float64)
    return (shares @ y.double()).expand(len(y), -1)
