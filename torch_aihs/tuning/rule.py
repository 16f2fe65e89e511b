"""How the scores of a grid become a choice, for either loss."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.display.messages import warn_at_caller
from torch_aihs.rows.design import Design
from torch_aihs.tuning.scoring import Scores

# A score is flat where it moves by less than this share of itself, which is a plateau's scatter,
FLAT = 0.005
# or by less than this share of the curve's height.
_NEGLIGIBLE = 1e-4
# With fewer examples a class, a head's own loss favours too large an alpha for its accuracy.
_EXAMPLES_TO_TRUST_LOSS = 150
# The share of the median eigenvalue that least squares then chooses, unless the rows know better.
# It lost least on real features.
DEFAULT_SHARE = 10**-0.5
# With more examples, the loss decides only within this share of a standard error.
_CLOSE = 0.25
# The standard errors by which a correlation must be negative to count as worse than chance.
_BELOW_CHANCE = 4
# Targets want their own alphas if this share of them would each explain so much more of their
# variance, and more than three standard errors, at one that is this many times larger or smaller.
_SHARE_OF_TARGETS = 0.1
_MORE_EXPLAINED = 0.1
_FAR = 100
# So much more counts at any distance. The projected search sees no far alphas.
_MUCH_MORE_EXPLAINED = 0.2


class Rule(NamedTuple):
    """Among the alphas within `tolerance` of the lowest cost, picks the one nearest `default`.

    With no default, it picks the lowest loss. A tolerance goes with a cost that is blind to scale,
    and scores that are shrunk too far would lose to the intercept. So alpha is then capped at the
    larger of the default and the alpha with the lowest held-out loss.
    """

    per_target: bool = False
    tolerance: float = 0.0
    default: float | None = None

    def allowed(self, grid: list[float], scores: Scores) -> Scores:
        """Return the scores with an infinite cost at each alpha that may not win."""
        if not self.tolerance:
            return scores
        of_loss = grid[int(scores.loss.nan_to_num(torch.inf).mean(1).argmin())]
        largest = (1 + FLAT) * max(of_loss, self.default or 0)
        is_too_large = scores.loss.new_tensor(grid)[:, None] > largest
        return scores._replace(cost=scores.cost.masked_fill(is_too_large, torch.inf))

    def best(self, grid: list[float], scores: Scores) -> Tensor:
        """Return the index in the grid of each choice."""
        scores = self.allowed(grid, scores)
        if self.default is not None:
            distances = (scores.loss.new_tensor(grid) / self.default).log().abs()
            scores = scores._replace(loss=distances[:, None])
        return scores.best(self.per_target, self.tolerance)


def ridge_rule(
    n_targets: int, unit: float, n_rows: float, n_scores: float, are_classes: bool
) -> Rule:
    """Return the rule of least squares.

    `unit` is the median eigenvalue of XᵀX, and `n_scores` counts each scored row's targets.
    """
    if not are_classes:
        return Rule()
    standard_error = 1 / math.sqrt(n_scores)  # of a correlation
    if has_few_examples(n_rows, n_targets):
        return Rule(tolerance=standard_error, default=DEFAULT_SHARE * unit)
    return Rule(tolerance=_CLOSE * standard_error)


def importance_of(design: Design) -> Tensor:
    """Return what makes each target's squared errors count alike, on the host."""
    moments = design.host_moments
    variances = design.agreed(moments.y_squares / moments.weight)
    return variances.reciprocal().where(variances > 0, 0)


def has_few_examples(n_rows: float, n_outputs: int) -> bool:
    return n_rows < _EXAMPLES_TO_TRUST_LOSS * max(n_outputs, 2)


def is_falling_at_bottom(best: list[int], scores: Scores, per_target: bool) -> bool:
    """True if any choice is the grid's least value, and is still improving there."""
    cost = scores.judged(per_target)
    if len(cost) < 2:
        return False
    is_falling = (cost[1] - cost[0] > FLAT * cost[0].abs()).tolist()
    return any(is_falling[choice] for choice, index in enumerate(best) if index == 0)


def warn_of_edges(
    grid: list[float],
    best: list[int],
    scores: Scores,
    per_target: bool,
    unit: float,
    is_whole_grid: bool = True,
) -> None:
    """Warn if the best of a user's grid is at its edge. `unit` is XᵀX's median eigenvalue."""
    cost = scores.judged(per_target).cpu()
    last = len(grid) - 1
    if last == 0:
        return
    # On the wrong side of the unit, a flat score only shows that the grid is far off.
    edges = [(last, last - 1, "largest", grid[last] >= unit)]
    if is_whole_grid:
        edges.insert(0, (0, 1, "smallest", grid[0] <= unit))
    height = cost.nan_to_num(0, 0, 0).abs().amax(0)
    for edge, inner, side, may_be_flat in edges:
        fall = cost[inner] - cost[edge]
        if may_be_flat:
            fall = fall - (FLAT * cost[edge].abs() + _NEGLIGIBLE * height)
        if any(fall[choice] > 0 for choice, index in enumerate(best) if index == edge):
            warn_at_caller(
                f"The best alpha, {grid[edge]:.3g}, is the {side} on the grid, so a better one may "
                "lie past its edge. Widen the grid with alpha=AlphaSearch(grid)."
            )


def is_below_chance(
    correlation: float, n_rows: float, n_outputs: int, n_features: float = math.inf
) -> bool:
    """True if the correlation of held-out scores with their targets is clearly negative.

    Each pair of rows counts twice in its variance. If all the rows together happen to show no
    trend, each one left out shows the opposite of its own. With few features that is likely, by a
    χ² whose quantile is Wilson and Hilferty's.
    """
    n_scores = max(n_outputs - 1, 1)
    spread = math.sqrt(2 / (9 * n_features * n_scores))
    shrinkage = max(1 - spread**2 - _BELOW_CHANCE * spread, 0) ** 1.5
    return correlation * shrinkage < -_BELOW_CHANCE * math.sqrt(2 / (n_rows * n_scores))


def instead_of_search(grid: list[float], default: float) -> float:
    """Return the value nearest the default, and warn that the scores were below chance."""
    warn_at_caller(
        "Held-out rows are predicted worse than by chance, as happens when each has a near copy "
        "with another label, such as the two halves of a pair. So alpha was set to its default, "
        "and held-out scores are too low. Pass groups= to hold such rows out together."
    )
    return nearest(grid, default)


def nearest(grid: Sequence[float], default: float) -> float:
    return min(grid, key=lambda alpha: abs(math.log(alpha / default)))


def do_targets_differ(grid: list[float], chosen: int, cost: Tensor, n_rows: float) -> bool:
    """True if targets want their own alphas. `cost` is each one's unexplained variance."""
    least, own = cost.nan_to_num(torch.inf).min(0)
    gains = cost[chosen] - least - 3 * least * math.sqrt(2 / n_rows)
    is_far = (cost.new_tensor(grid)[own] / grid[chosen]).log().abs() >= math.log(_FAR)
    count = int((gains > torch.where(is_far, _MORE_EXPLAINED, _MUCH_MORE_EXPLAINED)).sum())
    return count >= _SHARE_OF_TARGETS * cost.shape[1]
