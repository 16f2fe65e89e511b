"""Rows that must be held out together: listing, sampling and dealing them."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.inputs.data import Data, weights_of


class Groups:
    """The groups of all the ranks' weighted rows, on the host. With none given, each row is one.

    Rows are numbered through the ranks in order, and every rank holds the same tables.
    """

    def __init__(self, data: Data, ranks: Ranks) -> None:
        counts = ranks.gather(len(data.x))
        self.first = sum(counts[: ranks.rank])  # the number of this rank's first row
        self._ranks = ranks
        self._n_local = len(data.x)
        self._rows = self._joined(weights_of(data) > 0).nonzero()[:, 0]
        given = [ids for ids, n in zip(ranks.gather(data.groups), counts, strict=True) if n]
        ids = [part for part in given if part is not None]
        if ids and len(ids) < len(given):
            raise ValueError("groups was given on only some ranks. Pass it on all of them.")
        if ids:
            _, self._of_row = torch.cat(ids)[self._rows].unique(return_inverse=True)
        else:
            self._of_row = torch.arange(len(self._rows), device="cpu")
        self.sizes = self._of_row.bincount()

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def are_rows(self) -> bool:
        return len(self.sizes) == len(self._rows)

    @property
    def n_rows(self) -> int:
        return len(self._rows)

    @property
    def unit(self) -> str:
        """What messages call the things that are held out."""
        return "rows" if self.are_rows else "groups"

    def of(self, rows: Tensor) -> Tensor:
        """Return the group of each of these weighted rows, by their numbers."""
        return self._of_row[torch.searchsorted(self._rows, rows)]

    def local_rows(self, marked: Tensor) -> Tensor:
        """Return this rank's rows in the marked groups."""
        rows = self._rows[marked[self._of_row]] - self.first
        return rows[(rows >= 0) & (rows < self._n_local)]

    def batches(self, marked: Tensor, most_rows: int) -> Iterator[Tensor]:
        """Yield the marked groups in batches of one size, with a row of row numbers for each."""
        order = self._rows[self._of_row.argsort(stable=True)]
        starts = self.sizes.cumsum(0) - self.sizes
        for size in self.sizes[marked].unique().tolist():
            for groups in (marked & (self.sizes == size)).nonzero().split(most_rows // size + 1):
                yield order[starts[groups] + torch.arange(size, device="cpu")]

    def drawn(self, chances: Tensor) -> Tensor:
        """Mark each group with its own chance, by a fixed seed."""
        return torch.from_numpy(np.random.default_rng(0).random(len(self))) < chances

    def dealt(self, folds: int, strata: Tensor | None, keep_lone: bool = False) -> Tensor:
        """Return each group's fold. They are dealt stratum by stratum, so no fold takes all of one.

        With `keep_lone`, a stratum's only group gets −1, which is no fold.
        """
        of_group = torch.zeros_like(self.sizes)
        if strata is not None:
            of_group.scatter_reduce_(0, self._of_row, self._joined(strata)[self._rows], "amax")
        order = torch.from_numpy(np.random.default_rng(0).permutation(len(self)))
        order = order[of_group[order].argsort(stable=True)]
        if keep_lone:
            order = order[of_group.bincount()[of_group[order]] > 1]
        turns = torch.arange(len(order), device="cpu") % folds
        return torch.full_like(self.sizes, -1).index_copy_(0, order, turns)

    def _joined(self, local: Tensor) -> Tensor:
        return torch.cat(self._ranks.gather(local.cpu()))


def first_rows(*groupings: Tensor) -> Tensor:
    """Return, for each row, the first row that any chain of these groupings links it to."""
    members = [ids.unique(return_inverse=True)[1] for ids in groupings]
    first = torch.arange(len(members[0]), device="cpu")
    while True:
        before = first
        for group in members:
            first = first.scatter_reduce(0, group, first, "amin", include_self=False)[group]
        if torch.equal(first, before):
            return first
