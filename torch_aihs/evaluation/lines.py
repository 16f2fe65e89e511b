"""Fitting the lines that turn scores into log-odds, by the held-out log-loss.

A calibration's targets are smoothed as Platt smooths them, by one imagined example of each kind, so
that separable scores still give a finite temperature. The rows' weights sum to 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

# Scores that predict nothing get this slope: flat probabilities that keep the scores' order.
_LEAST_SLOPE = 1e-3
# How far a class's own line is expected to lie from the shared one, in log-odds.
_PRIOR_SPREAD = 2.0
# Up to this many classes each have a line of their own. Beyond, a line is a quadratic function of
# the logarithms of its class's share and of the spread of its scores.
_FEW_CLASSES = 16
# The spreads of the logits among which a shared slope is sought, as powers of ten.
_SPREADS = -2.0, 1.5
_BISECTIONS = 10
_MOST_STEPS = 50
_MOST_HALVINGS = 40
# Newton's method stops once a step gains less than this, in the log-likelihood of all the rows.
_ENOUGH = 0.01


def best_slope(
    scores: Tensor, at_targets: Tensor, weight: Tensor, offsets: Tensor | None, is_softmax: bool
) -> float:
    """Return the one slope for which slope·scores + offsets has the least log-loss.

    Args:
        at_targets: The weighted sum of the scores times the targets, which is all it needs of them.
    """
    spread = float(spread_of(scores, weight, is_softmax)) or 1.0
    by_class = scores.T.contiguous()  # torch is slow along a short last axis
    weighted = (by_class * weight).flatten()
    target = float(at_targets)

    def derivative(power: float) -> float:
        logits = by_class * (10**power / spread)
        if offsets is not None:
            logits += offsets.expand_as(scores).T
        chances = logits.softmax(0) if is_softmax else logits.sigmoid_()
        return float(chances.flatten() @ weighted) - target

    low, high = _SPREADS
    at_low = at_high = None
    # The loss is convex in the slope, so its derivative says which way to go.
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        at_middle = derivative(middle)
        if at_middle > 0:
            high, at_high = middle, at_middle
        else:
            low, at_low = middle, at_middle
    # Interpolating keeps the slope a continuous function of the scores.
    share = 0.5 if at_low is None or at_high is None else at_low / (at_low - at_high)
    return 10 ** (low + share * (high - low)) / spread


def spread_of(scores: Tensor, weight: Tensor, is_softmax: bool) -> Tensor:
    """Return the scores' typical size. A softmax ignores what a row's scores have in common."""
    if is_softmax:
        scores = scores - scores.mean(1, keepdim=True)
    return (weight @ scores.square()).mean().sqrt()


class Quadratic(NamedTuple):
    """A loss at a point, for one problem or for each label, and how to step from there."""

    value: Tensor
    newton_step: Callable[[], Tensor]


class _Softmax:
    """The log-loss of softmax(slope·score + offset), for lines that follow a few parameters."""

    def __init__(self, scores: Tensor, labels: Tensor, weight: Tensor) -> None:
        self.n_rows = float(1 / weight.square().sum())  # as many as the weights amount to
        self._scores = scores
        self._weight = weight
        # The smoothed targets enter the loss only through these two sums.
        k = scores.shape[1]
        doubt = 1 / (self.n_rows / 2 + 1)
        own_scores = scores.gather(1, labels[:, None])[:, 0]
        by_class = scores.new_zeros(2, k).index_add_(
            1, labels, torch.stack([weight * own_scores, weight])
        )
        by_chance = torch.stack([weight @ scores, torch.ones_like(scores[0])]) / k
        self.target_sums = (1 - doubt) * by_class + doubt * by_chance

    def at(self, lines: Tensor) -> tuple[Tensor, Tensor]:
        """Return the loss of these lines, given as slopes over offsets, and the rows' chances."""
        logits = torch.addcmul(lines[1], self._scores, lines[0])
        largest = logits.amax(1, keepdim=True)
        odds = logits.sub_(largest).exp_()
        totals = odds.sum(1, keepdim=True)
        value = self._weight @ (largest + totals.log())[:, 0] - (self.target_sums * lines).sum()
        return value, odds.div_(totals)

    def fit(self, basis: Tensor, start: Tensor, prior: float) -> tuple[Tensor, float]:
        """Return the best lines and their loss.

        Args:
            basis: What each parameter adds to the lines, of shape (2, classes, parameters).
            start: The lines where the parameters are zero, to which `prior` draws them.
        """

        def at(parameters: Tensor) -> Quadratic:
            value, chances = self.at(start + basis @ parameters)

            def newton_step() -> Tensor:
                gradient, hessian = self._derivatives(basis, chances)
                hessian.diagonal().add_(prior + 1e-12)
                return torch.linalg.solve(hessian, gradient + prior * parameters)

            return Quadratic(value + prior / 2 * parameters.square().sum(), newton_step)

        parameters, value = minimise(at, start.new_zeros(basis.shape[2]), _ENOUGH / self.n_rows)
        return start + basis @ parameters, float(value)

    def _derivatives(self, basis: Tensor, chances: Tensor) -> tuple[Tensor, Tensor]:
        slopes, offsets = basis
        weight = self._weight
        scored = chances * self._scores
        sums = torch.stack([weight @ scored, weight @ chances])
        gradient = torch.tensordot(sums - self.target_sums, basis, 2)
        # Each row's covariance, under its chances, of what the parameters add to its logits.
        means = scored @ slopes + chances @ offsets
        crossed = slopes.T * sums[0] @ offsets
        of_slopes = slopes.T * (weight @ scored.mul_(self._scores)) @ slopes
        of_offsets = offsets.T * sums[1] @ offsets
        return gradient, of_slopes + of_offsets + crossed + crossed.T - means.T * weight @ means


def softmax_lines(
    scores: Tensor, labels: Tensor, weight: Tensor, shares: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return each class's T and offset, for which softmax(scores / T + offset) fits best.

    Even classes share one T. Least squares shrinks a rare class's scores with its share of the
    training rows, so given those `shares`, the lines differ, if by Akaike's criterion that is
    better.
    """
    loss = _Softmax(scores, labels, weight)
    lines = scores.new_zeros(2, scores.shape[1])
    lines[0] = best_slope(scores, loss.target_sums[0].sum(), weight, None, is_softmax=True)
    if shares is not None:
        value = float(loss.at(lines)[0])
        # The last way lets the fit take back some or all of the shared line.
        basis = torch.cat([_basis_of(shares, scores, weight), lines[..., None]], dim=2)
        prior = 1 / (loss.n_rows * _PRIOR_SPREAD**2)
        by_share, new_value = loss.fit(basis, lines, prior)
        # The shared slope and offset do not count.
        added_parameters = min(basis.shape[2], 2 * len(shares)) - 2
        if loss.n_rows * (value - new_value) > added_parameters:
            lines = by_share
    slope = lines[0].clamp(min=_LEAST_SLOPE)
    # A line whose slope was raised still passes through its value at the mean score.
    return 1 / slope, lines[1] + (lines[0] - slope) * (weight @ scores)


def _basis_of(shares: Tensor, scores: Tensor, weight: Tensor) -> Tensor:
    """Return ways for the slopes and the offsets to differ by class, each of about unit size."""
    spreads = (weight @ (scores - shares).square()).sqrt().clamp(min=1e-12)
    if len(shares) <= _FEW_CLASSES:
        patterns = torch.eye(len(shares), dtype=shares.dtype, device=shares.device)
    else:
        traits = torch.stack([shares.log(), (spreads / shares).log()], dim=1)
        share, spread = ((traits - traits.mean(0)) / traits.std(0).clamp(min=1e-12)).T
        terms = [torch.ones_like(share), share, spread, share**2, share * spread, spread**2]
        patterns = torch.stack(terms, dim=1)
    slopes = patterns / spreads[:, None]
    # A change of slope turns the line about the class's mean score, which is its share.
    turns = torch.stack([slopes, -slopes * shares[:, None]])
    shifts = torch.stack([torch.zeros_like(patterns), patterns])
    return torch.cat([turns, shifts], dim=2)


def sigmoid_lines(scores: Tensor, labels: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Return each label's T and offset, for which sigmoid(scores / T + offset) fits it best."""
    positive = labels.sum(0)
    wanted = torch.where(labels > 0, 1 - 1 / (positive + 2), 1 / (len(labels) - positive + 2))
    centre = weight @ scores
    scores = scores - centre

    def at(lines: Tensor) -> Quadratic:
        logits = torch.addcmul(lines[1], scores, lines[0])

        def newton_step() -> Tensor:
            chance = logits.sigmoid()
            miss = chance - wanted
            curvature = chance * (1 - chance)
            pivot = weight @ (curvature * scores) / (weight @ curvature)
            gaps = scores - pivot  # about this point, the slope and the offset are uncoupled
            slope = weight @ (miss * gaps) / (weight @ (curvature * gaps**2) + 1e-12)
            return torch.stack([slope, weight @ miss / (weight @ curvature) - pivot * slope])

        return Quadratic(weight @ (softplus(logits) - wanted * logits), newton_step)

    base_rate = (weight @ wanted).logit()
    start = torch.stack([torch.zeros_like(base_rate), base_rate])
    (slope, offset), _ = minimise(at, start, _ENOUGH / len(scores))
    offset = offset.where(slope > _LEAST_SLOPE, base_rate)
    slope = slope.clamp(min=_LEAST_SLOPE)
    return 1 / slope, offset - slope * centre


def minimise(
    at: Callable[[Tensor], Quadratic], point: Tensor, enough: float
) -> tuple[Tensor, Tensor]:
    """Run Newton's method on separate convex problems. Return the point and its values."""
    now = at(point)
    for _ in range(_MOST_STEPS):
        step = now.newton_step().nan_to_num(0, 0, 0)
        for _ in range(_MOST_HALVINGS):
            new = at(point - step)
            descends = new.value <= now.value + enough
            if descends.all():
                break
            step = step.where(descends, step / 2)
        else:
            break
        point = point - step
        gain = now.value - new.value
        now = new
        if (gain <= enough).all():
            break
    return point, now.value
