"""Finding the groups that nobody named: repeated rows, and stretches of a series."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.evaluation.groups import first_rows
from torch_aihs.evaluation.neighbours import are_dependent, blocks_of
from torch_aihs.evaluation.repeats import ids_of_copies
from torch_aihs.inputs.data import Data

_REPEATED = "Some rows are repeated, so their copies were held out together."
_SERIES = "Neighbouring rows are not independent, so they were held out in blocks."


class Grouping(NamedTuple):
    """The group of each local row, or None if all are independent, and notes for the report."""

    ids: Tensor | None
    notes: tuple[str, ...] = ()


def find_groups(data: Data, layers: Iterable[Tensor], ranks: Ranks) -> Grouping:
    """Group the rows that are copies or neighbours in any of these matrices of their features.

    A series is sought among the first copies alone, and every later copy joins its first's block.
    """
    counts = ranks.gather(len(data.y))
    start = sum(counts[: ranks.rank])
    local = slice(start, start + len(data.y))
    numbers = torch.arange(sum(counts), device="cpu")

    first = numbers
    is_series = False
    for x in layers:
        layer = data._replace(x=x)
        ids = ids_of_copies(layer, ranks)
        if ids is not None:
            first = first_rows(first, torch.cat(ranks.gather(ids)))
        is_series = is_series or ranks.any(are_dependent(layer, (first == numbers)[local]))

    is_first = first == numbers
    notes = () if is_first.all() else (_REPEATED,)
    if not is_series:
        return Grouping(first[local] if notes else None, notes)
    blocks = torch.zeros_like(numbers)
    blocks[is_first] = torch.cat(ranks.gather(blocks_of(data.y.cpu()[is_first[local]])))
    return Grouping(blocks[first[local]], (*notes, _SERIES))
