"""The one splitter: every search, calibration and sweep asks it which rows to hold out."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_aihs.display.messages import counted
from torch_aihs.distributed.ranks import Ranks
from torch_aihs.evaluation.dependence import Grouping, find_groups
from torch_aihs.evaluation.groups import Groups
from torch_aihs.evaluation.predictions import Predictions, gathered
from torch_aihs.evaluation.quotas import Quota
from torch_aihs.evaluation.splits import Listed, Split, checked_splits
from torch_aihs.evaluation.strata import classes_of, strata_of
from torch_aihs.inputs.data import Data, weights_of

# A few copies may cross the user's folds, since they move a score by no more than their share.
_MOST_GIVEN_AWAY = 0.02


class Folds(NamedTuple):
    """The splits to score, and what the report calls them."""

    splits: list[Split]
    name: str
    share: float = 1.0  # of the rows, that are scored
    holds_out_rows: bool = False  # and not groups, or rows that the user chose
    lacks_far_rows: bool = False  # which a search may leave unscored, but a report may not


class Splitter:
    """The rows of a set, in the groups that were given or else in those that it finds.

    Its own splits keep groups whole and classes even. Every rank must make the same calls.

    Args:
        multilabel: That of a logistic loss, or None for least squares.
        layers: The features in which to look for groups. By default they are `data.x`.
    """

    def __init__(
        self,
        data: Data,
        ranks: Ranks,
        multilabel: bool | None = None,
        layers: Iterable[Tensor] | None = None,
    ) -> None:
        self.data = data
        self.ranks = ranks
        self._multilabel = multilabel
        self._layers = [data.x] if layers is None else layers

    @functools.cached_property
    def grouping(self) -> Grouping:
        if self.ranks.any(self.data.groups is not None):
            return Grouping(self.data.groups, copies=self.data.groups)
        return find_groups(self.data, self._layers, self.ranks)

    @functools.cached_property
    def groups(self) -> Groups:
        return Groups(self.data._replace(groups=self.grouping.ids), self.ranks)

    def require_several_groups(self) -> None:
        if len(self.groups) < 2 and not self.groups.are_rows:
            raise ValueError(
                "groups puts every row in one group, so none can be held out. Drop it."
            )

    def hold_out(self, quota: Quota, most_rows: float = math.inf) -> Folds:
        """Return as many folds as meet the quota, and together have at most `most_rows`.

        There are none if no group can be spared.
        """
        groups = self.groups
        name = f"held-out {groups.unit}"
        if len(groups) < 2:
            return Folds([], name)
        n_folds = min(max(quota.folds, int(groups.n_rows / quota.fold_rows)), len(groups))
        fold_of_group = self._dealt(n_folds, quota.keeps_lone_classes)

        share = max(quota.rows / groups.n_rows, quota.groups / len(groups))
        needed = min(max(math.ceil(share * n_folds), 1), quota.folds)
        sizes = (fold_of_group + 1).bincount(groups.sizes)[1 : needed + 1].tolist()
        while sizes and len(sizes) * max(sizes) > most_rows:
            sizes.pop()
        splits = self._splits(fold_of_group, len(sizes))
        return Folds(splits, name, sum(sizes) / groups.n_rows, groups.are_rows)

    def requested(self, folds: Any) -> Folds:
        """Return the user's `folds`: a number, a `Listed` or a scikit-learn splitter."""
        if isinstance(folds, int):
            groups = self.groups
            if len(groups) < folds:
                found = "".join(f" {note}" for note in self.grouping.notes)
                raise ValueError(
                    f"folds={folds}, but there are {len(groups)} {groups.unit}.{found} Pass fewer."
                )
            return Folds(self._splits(self._dealt(folds), folds), counted(folds, "fold"))
        listed = folds if isinstance(folds, Listed) else self._listed_by(folds)
        splits = checked_splits(listed, self.data, self.ranks)
        return Folds(splits, counted(len(splits), "split"))

    def would_leak(self, splits: list[Split]) -> bool:
        """True if these splits cut through a group that was given, or through those found."""
        n_given_away = n_scored = 0
        for split in splits:
            is_fitted = weights_of(split.training(self.data)).cpu() > 0
            is_scored = weights_of(split.scoring(self.data)).cpu() > 0
            n_given_away += int(self.grouping.given_away(is_fitted, self.ranks)[is_scored].sum())
            n_scored += int(is_scored.sum())
        are_given = self.ranks.any(self.data.groups is not None)
        most = 0 if are_given else _MOST_GIVEN_AWAY * sum(self.ranks.gather(n_scored))
        return sum(self.ranks.gather(n_given_away)) > most

    def predictions(self, parts: Sequence[Predictions]) -> Predictions | None:
        """Join all the ranks' predictions of weighted rows, and give each row its group."""
        weighted = [part.at(part.weight > 0) for part in parts]
        whole = gathered(weighted, self.ranks)
        return None if whole is None else whole._replace(groups=self.groups.of(whole.rows))

    def classes_in_several_groups(self) -> Tensor:
        """Mark those classes. Any other is missing from the fit that scores its rows."""
        data = self.data
        rows = (weights_of(data).cpu() > 0).nonzero()[:, 0]
        groups = self.groups.of(rows + self.groups.first)
        pairs = torch.cat(self.ranks.gather(groups * data.n_targets + data.y.cpu()[rows])).unique()
        return (pairs % data.n_targets).bincount(minlength=data.n_targets) > 1

    def _dealt(self, n_folds: int, keep_lone: bool = False) -> Tensor:
        strata = strata_of(self.data, self.ranks, self._multilabel)
        return self.groups.dealt(n_folds, strata, keep_lone)

    def _splits(self, fold_of_group: Tensor, count: int) -> list[Split]:
        return [Split(None, self.groups.local_rows(fold_of_group == fold)) for fold in range(count)]

    def _listed_by(self, splitter: Any) -> Listed:
        """Return the splits that a scikit-learn splitter makes of this rank's rows."""
        data = self.data
        y = classes_of(data, self.ranks)
        if y is None:
            y = data.y.cpu().double().squeeze(-1)
        options = {} if data.groups is None else {"groups": data.groups.numpy()}
        placeholder_x = np.empty((len(y), 1))
        with self.ranks.together():
            return Listed(list(splitter.split(placeholder_x, y.numpy(), **options)))


def sample_of_rows(data: Data, ranks: Ranks, most_rows: int) -> Folds:
    """Return a validation set as the test of one split, or a sample of it if it is too large."""
    rows = Groups(data._replace(groups=None), ranks)
    share = min(most_rows / rows.n_rows, 1.0)
    drawn = rows.drawn(torch.tensor(share, device="cpu"))
    return Folds([Split(None, rows.local_rows(drawn))], "validation", share)
