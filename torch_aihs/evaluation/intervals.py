"""A score with its 95% interval and its chance level.

A group's *influence* is how far the score would move without it, to first order: the gradient in
the rows' weights. The influences' spread is the infinitesimal jackknife's standard error.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.evaluation.groups import first_rows
from torch_aihs.evaluation.metrics import metrics_of
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.evaluation.task import Task

_NORMAL_QUANTILE = 1.959964
# Student's, for one and two degrees of freedom, where the series is poor.
_FEWEST_QUANTILES = 12.706, 4.303


class Score(NamedTuple):
    metric: str
    score: float
    low: float
    high: float
    chance: float  # the score of the best constant prediction
    n_rows: int


class Spread(NamedTuple):
    """What a score's uncertainty comes from.

    Attributes:
        influences, shares, groups: Each row's.
        draws: The score under each draw of the training rows, if they were drawn.
    """

    influences: Tensor
    shares: Tensor
    groups: Tensor
    draws: Tensor

    def less(self, other: "Spread") -> "Spread":
        """Return the spread of the difference between two scores on the same rows.

        Draws pair up where they can, and rows that either score groups stay together.
        """
        ours, theirs = self.draws, other.draws
        if len(ours) != len(theirs):
            count = min(len(ours), len(theirs)) if min(len(ours), len(theirs)) > 1 else None
            ours, theirs = ours[:count], theirs[:count]
        groups = first_rows(self.groups, other.groups)
        return Spread(self.influences - other.influences, self.shares, groups, ours - theirs)

    def uncertainty(self) -> "Uncertainty":
        places = self.groups.unique(return_inverse=True)[1]
        shares = places.bincount(self.shares)
        if len(shares) < 2:  # one group cannot show how groups differ
            return Uncertainty(math.inf, _quantile(1), n_groups=1)
        # As in the jackknife, a large group's absence moves the score by more than its first order.
        shrinkage = math.sqrt(1 - 1 / len(shares))
        influences = places.bincount(self.influences) * shrinkage / (1 - shares).clamp(min=1e-12)
        n_groups = 1 / float(shares.square().sum())

        of_rows = float(influences.square().sum())
        n_draws = len(self.draws)
        of_draws = float(self.draws.var()) / n_draws if n_draws > 1 else 0.0
        freedom = max(n_groups - 1, 1)
        if of_draws > 0:  # Satterthwaite's
            freedom = (of_rows + of_draws) ** 2 / (
                of_rows**2 / freedom + of_draws**2 / (n_draws - 1)
            )
        return Uncertainty(math.sqrt(of_rows + of_draws), _quantile(freedom), n_groups)


class Uncertainty(NamedTuple):
    error: float  # the standard error
    quantile: float  # Student's, of 97.5%
    n_groups: float  # how many equal groups would tell as much


def measured(metric: str, task: Task, predictions: Predictions) -> tuple[Score, Spread]:
    """Score probabilities or a regression's values. Several draws give the mean of their scores."""
    function = metrics_of(task)[metric]
    with torch.inference_mode(False), torch.enable_grad():
        # Copies, since autograd cannot use a tensor that was made in inference mode.
        y = predictions.y.clone()
        shares = predictions.shares.requires_grad_()
        outputs = (own.clone() for own in predictions.by_fit())
        scores = torch.stack([function(own, y, shares / shares.sum()) for own in outputs])
        (gradient,) = torch.autograd.grad(scores.mean(), shares)
    shares = shares.detach()
    spread = Spread(gradient * shares, shares, predictions.groups, scores.detach())
    value = float(spread.draws.mean())
    chance = float(function(_constant_outputs(task, y, shares), y, shares))
    return Score(metric, value, *_interval(metric, value, spread), chance, len(y)), spread


def _interval(metric: str, value: float, spread: Spread) -> tuple[float, float]:
    error, quantile, n_groups = spread.uncertainty()
    if metric == "mse":
        return _about_positive(value, quantile * error)
    if metric == "r2":
        least, most = _about_positive(1 - value, quantile * error)
        return 1 - most, 1 - least
    # Wilson's interval, for as many independent rows as would give this error.
    value = min(max(value, 0), 1)
    variance = value * (1 - value)
    count = variance / error**2 if min(error, variance) > 1e-9 else n_groups
    pull = quantile**2 / max(count, 1e-9)
    centre = (value + pull / 2) / (1 + pull)
    half = math.sqrt(pull * variance + pull**2 / 4) / (1 + pull)
    return min(max(centre - half, 0.0), value), max(min(centre + half, 1.0), value)


def _about_positive(value: float, half: float) -> tuple[float, float]:
    """Return an interval about a positive value that is even in the logarithm."""
    factor = math.exp(min(half / value, 30)) if value > 0 else 1
    return value / factor, value * factor


def _constant_outputs(task: Task, y: Tensor, shares: Tensor) -> Tensor:
    if task.name == "classification":
        return y.bincount(shares, task.n_outputs).expand(len(y), -1)
    return (shares @ y.double()).expand(len(y), -1)


def _quantile(freedom: float) -> float:
    """Return Student's quantile of 97.5%, by Fisher's series in 1/freedom."""
    if freedom < 3:
        return _FEWEST_QUANTILES[max(int(freedom), 1) - 1]
    z = _NORMAL_QUANTILE
    first = (z**3 + z) / 4
    second = (5 * z**5 + 16 * z**3 + 3 * z) / 96
    third = (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
    return z + first / freedom + second / freedom**2 + third / freedom**3
