"""A k × k map of a classifier's scores, which can pick a class that lies between two others.

Least squares cannot: along one feature its scores are straight lines, and the middle ones are never
on top. The map starts from linear discriminant analysis of the held-out scores, and where that is
cheap, goes on to their logistic regression. The rows' weights sum to 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_aihs.evaluation.lines import Quadratic, minimise
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.planning.budget import budget_of

_LEAST_ROWS_PER_CLASS = 4
# A class that no held-out row has is never picked, so nearly all must have some.
_LEAST_SHOWN = 0.8
# The standard errors by which a direction must follow the labels, or the map beat the lines.
_CLEAR = 2.0
# With fewer rows for each weight, the discriminant is the better fit.
_ROWS_PER_WEIGHT = 4
# How far the logistic weights are expected to lie from the discriminant's.
_PRIOR_SPREAD = 2.0
# Newton's method stops once a step gains less than this, in a row's mean log-loss.
_ENOUGH = 0.005
# A row's loss counts up to this when the two are compared, or one wild row would decide.
_LARGEST_LOSS = 8.0
# Within a class, the scores are taken to keep at least this share of their variance.
_LEAST_WITHIN = 1e-6


class Map(NamedTuple):
    """The logits are scores·matrix + offset."""

    matrix: Tensor
    offset: Tensor

    def logits(self, scores: Tensor) -> Tensor:
        return scores.to(self.matrix) @ self.matrix + self.offset


class Mixing(NamedTuple):
    """A map from each half of the held-out groups. New rows get the mean of the two."""

    first: Map
    second: Map
    first_groups: Tensor

    def mean(self) -> Map:
        return Map(*((a + b) / 2 for a, b in zip(self.first, self.second, strict=True)))

    def held_out_logits(self, scores: Tensor, groups: Tensor) -> Tensor:
        """Return each row's logits under a map that did not see its group."""
        is_first = torch.isin(groups, self.first_groups)[:, None]
        return self.second.logits(scores).where(is_first, self.first.logits(scores))


def can_mix(n_rows: int, n_classes: int) -> bool:
    """True if a class can lie between others, and there are enough held-out rows to show it."""
    return n_classes > 2 and n_rows >= _LEAST_ROWS_PER_CLASS * n_classes


def mixing_if_better(rows: Predictions, logits: Tensor) -> Mixing | None:
    """Return the maps, if on rows that they did not see they clearly beat these logits."""
    n, k = rows.outputs.shape
    names, groups = rows.groups.unique(return_inverse=True)
    is_shown = len(rows.y.unique()) >= _LEAST_SHOWN * k
    if not (can_mix(n, k) and is_shown) or len(names) < 4:
        return None
    classes = torch.zeros_like(names).scatter_reduce(0, groups, rows.y, "amax")
    is_first = classes.argsort(stable=True).argsort() % 2 == 0

    maps = []
    gains = logits.new_zeros(n, 2)
    # The first half alone turns most maps down, for half the work.
    for is_fitted, errors in ((is_first[groups], _CLEAR / 4), (~is_first[groups], _CLEAR)):
        maps.append(_fit(rows.at(is_fitted)))
        scored = rows.at(~is_fitted)
        merits = _merits(maps[-1].logits(scored.outputs), scored.y)
        gains[~is_fitted] = merits - _merits(logits[~is_fitted], scored.y)
        by_group = torch.zeros_like(gains).index_add_(0, groups, rows.weight[:, None] * gains)
        if not (by_group.sum(0) > errors * by_group.norm(dim=0)).all():
            return None
    return Mixing(maps[0], maps[1], names[is_first])


def _merits(logits: Tensor, y: Tensor) -> Tensor:
    """Return whether each row is right, and its log-likelihood."""
    likelihood = logits.log_softmax(1).gather(1, y[:, None])[:, 0].clamp(min=-_LARGEST_LOSS)
    return torch.stack([(logits.argmax(1) == y).to(logits), likelihood], dim=1)


def _fit(rows: Predictions) -> Map:
    weight = rows.shares
    n_rows = float(1 / weight.square().sum())
    k = rows.outputs.shape[1]
    mean = weight @ rows.outputs
    scores = rows.outputs - mean
    # Half an imagined row keeps an absent class's logarithm finite.
    sizes = rows.y.bincount(weight, k).clamp(min=0.5 / n_rows)
    sums = scores.new_zeros(k, k).index_add_(0, rows.y, weight[:, None] * scores)

    directions = _telling_directions(scores, weight, sums, sizes, n_rows)
    centres = sums @ directions / sizes[:, None]
    within = scores @ directions - centres[rows.y]
    variances, axes = torch.linalg.eigh(within.T * weight @ within)
    whitening = axes / (variances.clamp(min=0) + _LEAST_WITHIN).sqrt()
    directions = directions @ whitening
    centres = centres @ whitening

    point = torch.cat([centres.T, (sizes.log() - centres.square().sum(1) / 2)[None]])
    is_cheap = len(scores) * point.numel() ** 2 <= budget_of().calibration_flops
    if is_cheap and n_rows >= _ROWS_PER_WEIGHT * point.numel():
        inputs = torch.nn.functional.pad(scores @ directions, (0, 1), value=1)
        point = _logistic(inputs, rows.y, weight, point, n_rows)
    matrix = directions @ point[:-1]
    return Map(matrix, point[-1] - mean @ matrix)


def _telling_directions(
    scores: Tensor, weight: Tensor, sums: Tensor, sizes: Tensor, n_rows: float
) -> Tensor:
    """Return the contrasts of the classes whose scores rise with them, scaled to unit variance.

    Leaving a row out pushes its scores away from its own class. Where a new row's would not vary
    at all, that push alone gives the label away, so only a positive correlation counts.
    """
    root = sizes.sqrt()
    covariances, contrasts = torch.linalg.eigh((sums + sums.T) / 2 / root.outer(root))
    contrasts = contrasts / root[:, None]
    spreads = (weight @ (scores @ contrasts).square()).sqrt()
    is_telling = covariances > _CLEAR * spreads / n_rows**0.5 + torch.finfo(torch.float32).eps ** 2
    return contrasts[:, is_telling] / spreads[is_telling]


def _logistic(inputs: Tensor, y: Tensor, weight: Tensor, start: Tensor, n_rows: float) -> Tensor:
    """Minimise the log-loss of softmax(inputs·point), with a weak pull towards `start`."""
    k = start.shape[1]
    prior = 1 / (n_rows * _PRIOR_SPREAD**2)
    weighted = weight[:, None] * inputs
    of_targets = weighted.T @ one_hot(y, k).to(inputs)
    rooted = (weight.sqrt()[:, None] * inputs).float()  # the Hessian only steers

    def at(point: Tensor) -> Quadratic:
        logits = inputs @ point
        totals = logits.logsumexp(1, keepdim=True)
        value = weight @ totals[:, 0] - (of_targets * point).sum()

        def newton_step() -> Tensor:
            chances = (logits - totals).exp_()
            gradient = weighted.T @ chances - of_targets + prior * (point - start)
            products = (rooted[:, :, None] * chances.float()[:, None]).flatten(1)
            hessian = -(products.T @ products).double()
            blocks = (rooted.T @ products).unflatten(1, (-1, k))
            hessian.view(*point.shape, *point.shape).diagonal(0, 1, 3).add_(blocks)
            hessian.diagonal().add_(prior)
            return torch.linalg.solve_ex(hessian, gradient.flatten()).result.view(point.shape)

        return Quadratic(value + prior / 2 * (point - start).square().sum(), newton_step)

    return minimise(at, start, _ENOUGH)[0]
