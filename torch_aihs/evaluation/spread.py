"""How far a score, or a difference between two, would move on another sample of rows.

A group's *influence* is how far the score would move without it, to first order: the gradient in
the rows' weights. The influences' spread is the infinitesimal jackknife's standard error.
"""

import math
from typing import NamedTuple

from torch import Tensor

from torch_aihs.evaluation.groups import first_rows
from torch_aihs.evaluation.metrics import Members

NORMAL_QUANTILE = 1.959964
# Student's, for one and two degrees of freedom, where the series is poor.
_FEWEST_QUANTILES = 12.706, 4.303


class Uncertainty(NamedTuple):
    """What a spread comes to.

    Attributes:
        variance: That of the score.
        quantile: Student's, of 97.5%.
        n_groups: For each set of members, how many equal groups would tell as much.
        n_telling: How many equal influences would give as steady a variance.
    """

    variance: float
    quantile: float
    n_groups: Tensor
    n_telling: float


class Spread(NamedTuple):
    """What a score's uncertainty comes from.

    Attributes:
        influences, shares, groups: Each row's.
        draws: The score under each draw of the training rows, if they were drawn.
        parts, members: The scores of the classes or labels, and the rows behind them.
        bias: The most by which the score is likely to be too high.
        is_share: Whether the score lies from 0 to 1. Any other may have long tails.
    """

    influences: Tensor
    shares: Tensor
    groups: Tensor
    draws: Tensor
    parts: Tensor
    members: Members
    bias: float
    is_share: bool

    def less(self, other: "Spread") -> "Spread":
        """Return the spread of the difference between two scores on the same rows.

        Draws pair up where they can, and rows that either score groups stay together.
        """
        ours, theirs = self.draws, other.draws
        if len(ours) != len(theirs):
            count = min(len(ours), len(theirs)) if min(len(ours), len(theirs)) > 1 else None
            ours, theirs = ours[:count], theirs[:count]
        return self._replace(
            influences=self.influences - other.influences,
            groups=first_rows(self.groups, other.groups),
            draws=ours - theirs,
            parts=self.parts - other.parts,
            bias=self.bias - other.bias,
        )

    def uncertainty(self) -> Uncertainty:
        """With long tails, a few large influences also count as few degrees of freedom."""
        places = self.groups.unique(return_inverse=True)[1]
        shares = places.bincount(self.shares)
        n_groups, unseen = self._of_members(places, shares)
        if len(shares) < 2:  # one group cannot show how groups differ
            return Uncertainty(math.inf, _quantile(1), n_groups, n_telling=0)
        # As in the jackknife, a large group's absence moves the score by more than its first order.
        shrinkage = math.sqrt(1 - 1 / len(shares))
        influences = places.bincount(self.influences) * shrinkage / (1 - shares).clamp(min=1e-12)
        squares = influences.square()
        n_telling = float((1 / (squares / squares.sum()).square().sum()).nan_to_num(0))

        of_rows = float(squares.sum()) + unseen
        freedom = max(1 / float(shares.square().sum()) - 1, 1)
        if not self.is_share:
            freedom = min(freedom, max(2 * n_telling, 3))
        n_draws = len(self.draws)
        of_draws = float(self.draws.var()) / n_draws if n_draws > 1 else 0.0
        if of_draws > 0:  # Satterthwaite's
            freedom = (of_rows + of_draws) ** 2 / (
                of_rows**2 / freedom + of_draws**2 / (n_draws - 1)
            )
        return Uncertainty(of_rows + of_draws, _quantile(freedom), n_groups, n_telling)

    def _of_members(self, places: Tensor, shares: Tensor) -> tuple[Tensor, float]:
        """Count each set's groups, and return the variance that the influences cannot show.

        A class's only example has no influence, however lucky it is, and a rare class's have too
        little. So the gap between that class's score and the others' stands in for what is missing.
        """
        rows, sets = self.members
        cells, of_member = (sets * len(shares) + places[rows]).unique(return_inverse=True)
        sets = cells // len(shares)
        weight = of_member.bincount(self.shares[rows])
        leverages = weight / sets.bincount(weight)[sets]
        missing = leverages * (leverages - shares[cells % len(shares)]).clamp(min=0)
        by_gap = (self.parts - self.parts.mean()).square() * sets.bincount(missing)
        at_most = sets.bincount(leverages * missing)
        unseen = float(by_gap.minimum(at_most).sum()) / len(self.parts) ** 2
        return 1 / sets.bincount(leverages.square()), unseen


def _quantile(freedom: float) -> float:
    """Return Student's quantile of 97.5%, by Fisher's series in 1/freedom."""
    if freedom < 3:
        return _FEWEST_QUANTILES[max(int(freedom), 1) - 1]
    z = NORMAL_QUANTILE
    first = (z**3 + z) / 4
    second = (5 * z**5 + 16 * z**3 + 3 * z) / 96
    third = (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
    return z + first / freedom + second / freedom**2 + third / freedom**3
