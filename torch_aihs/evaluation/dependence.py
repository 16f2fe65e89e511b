"""Finding the groups that nobody named: repeated rows, and stretches of a series."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.evaluation.groups import first_rows
from torch_aihs.evaluation.neighbours import blocks_of, memory_of
from torch_aihs.evaluation.repeats import ids_of_copies
from torch_aihs.inputs.data import Data

_REPEATED = "Some rows are repeated, so their copies were held out together."
_SERIES = "Neighbouring rows are not independent, so they were held out in blocks."


class Grouping(NamedTuple):
    """The groups of a set's rows.

    Attributes:
        ids: That of each local row, or None if all are independent.
        notes: For the report.
        is_exposed: Marks the rows, through all the ranks, that have near copies in another group.
        copies: The local rows' ids by which copies, or groups that were given, are known.
    """

    ids: Tensor | None
    notes: tuple[str, ...] = ()
    is_exposed: Tensor | None = None
    copies: Tensor | None = None

    def may_score(self, rows: Tensor) -> Tensor:
        """Mark those of these held-out rows that may count in a score that is reported."""
        if self.is_exposed is None:
            return torch.ones_like(rows, dtype=torch.bool)
        return ~self.is_exposed[rows]

    def given_away(self, is_fitted: Tensor, ranks: Ranks) -> Tensor:
        """Mark the local rows that have a fitted copy, or lie between fitted rows of a series."""
        marked = torch.zeros_like(is_fitted)
        if self.is_exposed is not None:
            marked[1:-1] = is_fitted[:-2] & is_fitted[2:]
        shares = ranks.gather(None if self.copies is None else self.copies[is_fitted])
        if self.copies is not None:
            marked |= torch.isin(self.copies, torch.cat([it for it in shares if it is not None]))
        return marked


def find_groups(data: Data, layers: Iterable[Tensor], ranks: Ranks) -> Grouping:
    """Group the rows that are copies or neighbours in any of these matrices of their features.

    A series is sought among the first copies alone, and every later copy joins its first's block.
    """
    counts = ranks.gather(len(data.y))
    start = sum(counts[: ranks.rank])
    local = slice(start, start + len(data.y))
    numbers = torch.arange(sum(counts), device="cpu")

    first = numbers
    memory = 0.0
    for x in layers:
        layer = data._replace(x=x)
        ids = ids_of_copies(layer, ranks)
        if ids is not None:
            first = first_rows(first, torch.cat(ranks.gather(ids)))
        memory = memory or max(ranks.gather(memory_of(layer, (first == numbers)[local])))

    is_first = first == numbers
    notes = () if is_first.all() else (_REPEATED,)
    copies = first[local] if notes else None
    if not memory:
        return Grouping(copies, notes, copies=copies)
    everyone = ranks.gather(blocks_of(data.y.cpu()[is_first[local]], memory))
    among_firsts = (is_first.cumsum(0) - 1)[first]
    blocks, is_exposed = (torch.cat(parts)[among_firsts] for parts in zip(*everyone, strict=True))
    return Grouping(blocks[local], (*notes, _SERIES), is_exposed, copies)
