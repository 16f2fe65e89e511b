"""How many rows each purpose holds out."""

import math
from typing import NamedTuple

from torch_aihs.planning.budget import budget_of


class Quota(NamedTuple):
    """The rows are dealt into `folds`, and as many are scored as give these `rows` and `groups`.

    Attributes:
        fold_rows: More folds are dealt where each would otherwise be larger than this.
        keeps_lone_classes: Whether a class's only group always stays with the fitted rows.
    """

    folds: int
    rows: float
    groups: int
    fold_rows: float = math.inf
    keeps_lone_classes: bool = False


# A sweep with no test set scores a quarter.
SWEEP = Quota(folds=4, rows=0, groups=0, keeps_lone_classes=True)
# Each fold costs a whole path of fits. Without its only example, a class would get no chance.
LOGISTIC_SEARCH = Quota(folds=10, rows=300, groups=5, keeps_lone_classes=True)

_RIDGE_SEARCH = Quota(folds=10, rows=1000, groups=50, fold_rows=6000)
# Each fold of a wide problem needs its own factorisation.
_WIDE_SEARCH = _RIDGE_SEARCH._replace(folds=5, rows=600)


def ridge_search(n_features: int, is_wide: bool) -> Quota:
    """Return the quota of "auto" on a large problem. Narrow rows are cheap, so it takes more."""
    if is_wide:
        return _WIDE_SEARCH
    affordable = min(budget_of().held_out_values / n_features, _RIDGE_SEARCH.fold_rows)
    return _RIDGE_SEARCH._replace(rows=max(_RIDGE_SEARCH.rows, affordable))


def refits(rows: float) -> Quota:
    """Return the quota where each fold costs a refit. A calibration needs few rows of each."""
    return Quota(folds=5, rows=rows, groups=20, fold_rows=10_000)
