"""Making the ranks' notes agree, once each has read its loader."""

import torch
from torch import Tensor

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.extraction.batches import Reader
from torch_aihs.extraction.labels import Labels
from torch_aihs.features.contents import Notes, new_identity
from torch_aihs.features.store import NoteStore


def notes_of(
    store: NoteStore, reader: Reader, has_several_rows: bool, drawn: Tensor | None, ranks: Ranks
) -> Notes:
    """Return the notes of the rows that were read.

    Args:
        has_several_rows: Whether the rows are views or tokens.
        drawn: Each example's index in its data set, if a sampler showed it.
    """
    labels = {}
    own = like_the_others(store.labels(), ranks)
    ranks.require_same(labels=list(own))
    for name, values in own.items():
        read = reader.labels.get(name)
        names = sorted(set().union(*ranks.gather({} if read is None else read.names)))
        labels[name] = (
            Labels(values, names or None) if read is None else read.finished(values, names)
        )

    weight = store.weights()
    examples = store.examples.finish().long()
    groups = None
    if ranks.any(reader.has_groups):
        groups = store.groups.finish() if len(store.groups) else examples
    elif ranks.any(drawn is not None and len(drawn.unique()) < len(drawn)):
        groups = examples if drawn is None else _copies_together(examples, drawn, ranks)
    groups = reader.group_ids.in_order(groups, ranks)
    if len(labels) == 1:
        labels = {name: own._replace(columns=reader.columns.y) for name, own in labels.items()}
    has_examples = ranks.any(has_several_rows)
    notes = Notes(
        labels, weight, examples=examples if has_examples else None, parent=new_identity()
    )
    if ranks.any(len(store.positions) > 0):
        notes = notes._replace(positions=store.positions.finish().long())
    return notes.with_groups(groups, reader.group_ids.names, ranks.gather(new_identity())[0])


def _copies_together(examples: Tensor, drawn: Tensor, ranks: Ranks) -> Tensor:
    """Give each row the group of its example's index, since a sampler drew some several times."""
    _, groups = drawn.unique(return_inverse=True)
    return groups[examples // ranks.size] * ranks.size + ranks.rank


def with_declared(notes: Notes, names: list[str] | None, was_unpacked: bool, ranks: Ranks) -> Notes:
    """`names` are those that the data set declares. They can mean only a lone set of labels."""
    names = next(filter(None, [names, *ranks.gather(names)]), None)
    if len(notes.labels) != 1:
        return notes
    ((name, labels),) = notes.labels.items()
    if labels.names is not None:
        return notes
    return notes._replace(labels={name: labels._replace(declared=names, was_unpacked=was_unpacked)})


def like_the_others(arrays: dict[str, Tensor], ranks: Ranks) -> dict[str, Tensor]:
    """On a rank that has none: empty ones, with the other ranks' shapes and dtypes."""
    kinds = {name: (array.shape[1:], array.dtype) for name, array in arrays.items()}
    known = next(filter(None, ranks.gather(kinds)), {})
    return arrays or {
        name: torch.empty(0, *shape, dtype=dtype, device="cpu")
        for name, (shape, dtype) in known.items()
    }
