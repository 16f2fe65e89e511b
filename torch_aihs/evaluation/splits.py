"""A split of the rows into those that are fitted and those that score the fit."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_aihs.display.messages import counted
from torch_aihs.distributed.ranks import Ranks
from torch_aihs.inputs.arrays import as_tensor
from torch_aihs.inputs.data import Data, weights_of, with_counts


class Split(NamedTuple):
    """Indices of local rows, on the host. A row that is listed twice counts twice."""

    train: Tensor | None  # None for all the rows that are not in `test`
    test: Tensor

    def training(self, data: Data) -> Data:
        """Return all the rows, uncopied, with a weight of zero on those that are not fitted."""
        if self.train is None:
            return with_counts(data, self.test.bincount(minlength=len(data.x)) == 0)
        return with_counts(data, self.train.bincount(minlength=len(data.x)))

    def scoring(self, data: Data) -> Data:
        """Return all the rows, uncopied, with a weight of zero on those that are not scored."""
        return with_counts(data, self.test.bincount(minlength=len(data.x)))


class Listed:
    """The user's own splits, copied. `checked_splits` checks them once the rows are known."""

    def __init__(self, pairs: Iterable[Any]) -> None:
        try:
            self.pairs = [(_mask_or_indices(fit), _mask_or_indices(test)) for fit, test in pairs]
        except (TypeError, ValueError):
            self.pairs = []
        if not self.pairs:
            raise ValueError(
                "folds must be a number of at least 2, a scikit-learn splitter, or (train, test) "
                "pairs of row indices or masks. An iterator of them can be read only once."
            )

    def among(self, kept: Tensor, n_rows: int) -> "Listed":
        """Return the splits of so many rows, for those of them that are `kept`."""
        places = torch.full((n_rows,), -1, device="cpu")
        places[kept] = torch.arange(len(kept), device="cpu")
        pairs = ([places[_indices(rows, n_rows)] for rows in pair] for pair in self.pairs)
        return Listed((train[train >= 0], test[test >= 0]) for train, test in pairs)

    def __repr__(self) -> str:
        return counted(len(self.pairs), "split")


def checked_splits(listed: Listed, data: Data, ranks: Ranks) -> list[Split]:
    """Return the listed splits, without those that have nothing to score on any rank."""
    n_local = len(data.x)
    weight = weights_of(data).cpu()
    with ranks.together():
        pairs = [(_indices(fit, n_local), _indices(test, n_local)) for fit, test in listed.pairs]
    ranks.require_same(folds=len(pairs))

    splits = []
    for number, (train, test) in enumerate(pairs):
        if not ranks.any(bool(weight[train].any())):
            raise ValueError(f"Split {number} of folds has no weighted row to fit. Drop it.")
        if not ranks.any(bool(weight[test].any())):
            continue
        n_shared = sum(ranks.gather(int(weight[test][torch.isin(test, train)].count_nonzero())))
        if n_shared:
            raise ValueError(
                f"Split {number} of folds scores {counted(n_shared, 'row')} that it also fits, "
                "which would favour too small an alpha. Give each split (train, test) rows that "
                "do not overlap."
            )
        # The rest's statistics follow from the test rows', with no pass over the training rows.
        is_partition = bool((torch.cat([train, test]).bincount(minlength=n_local) == 1).all())
        splits.append(Split(None if all(ranks.gather(is_partition)) else train, test))
    if not splits:
        raise ValueError("No split of folds has a weighted row to score. Give them test rows.")
    return splits


def _mask_or_indices(rows: Any) -> Tensor:
    tensor = as_tensor("folds", rows).to("cpu", copy=True)
    # An empty list converts to floats, and is allowed.
    if tensor.ndim != 1 or (tensor.is_floating_point() and len(tensor)):
        raise ValueError("Rows are given by a vector of booleans or integers.")
    return tensor if tensor.dtype == torch.bool else tensor.long()


def _indices(rows: Tensor, n_rows: int) -> Tensor:
    """Return plain indices, from a mask or from indices that may count from the end."""
    is_mask = rows.dtype == torch.bool
    if is_mask and len(rows) == n_rows:
        return rows.nonzero()[:, 0]
    if is_mask or ((rows < -n_rows) | (rows >= n_rows)).any():
        raise ValueError(
            f"folds has a mask or an index that does not fit the {n_rows} rows of x. Make the "
            "splits for these rows."
        )
    return rows.where(rows >= 0, rows + n_rows)
