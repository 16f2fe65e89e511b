"""Putting sets on top of each other, with no copy of their features."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_aihs.distributed.ranks import ALONE
from torch_aihs.extraction.labels import Labels, renumbered
from torch_aihs.features import matching
from torch_aihs.features.contents import Column, Contents, Notes, as_index, new_identity
from torch_aihs.inputs.columns import order_of
from torch_aihs.inputs.errors import naming


def concatenated(sets: Sequence[Contents], check: bool) -> Contents:
    first = sets[0]
    alike = [first]
    for number, other in enumerate(sets[1:], start=1):
        with naming(f"set {number}, which must be like the first"):
            alike.append(_like(other, first, check))
    columns = {name: _stacked([own.columns[name] for own in alike]) for name in first.columns}
    stored = [sum(map(len, next(iter(own.columns.values())).layers[0])) for own in alike]
    starts = itertools.accumulate(stored, initial=0)
    rows = torch.cat(
        [as_index(own.rows) + start for own, start in zip(alike, starts, strict=False)]
    )

    source = first.source
    if source is not None:
        sources = [own.source for own in sets if own.source is not None]
        source = source._replace(
            doubts=tuple(dict.fromkeys(doubt for own in sources for doubt in own.doubts)),
            drops_examples=any(own.drops_examples for own in sources),
            is_ordered=all(own.is_ordered for own in sources),
        )
    return Contents(
        columns, rows, _notes([own.at(range(len(own.rows))).notes for own in alike]), source
    )


def _like(other: Contents, first: Contents, check: bool) -> Contents:
    if (other.source is None) != (first.source is None):
        raise ValueError(
            "one set was extracted, and the other is of plain arrays. Pass FeatureSet(dict("
            "features.features), y) for the first kind, if both hold the same features."
        )
    if set(other.notes.labels) != set(first.notes.labels):
        raise ValueError(
            f"its labels are {list(other.notes.labels)}, and not {list(first.notes.labels)}. Give "
            "the sets the same, by with_labels."
        )
    other = matching.like(other, matching.origin_of(first), matching.headers_of(first, None), check)
    for name, column in first.columns.items():
        if other.columns[name].widths != column.widths:
            raise ValueError(
                f"its features {name!r} have the widths {other.columns[name].widths}, and not "
                f"{column.widths}. Read the sets in the same way."
            )
    return other


def _stacked(columns: list[Column]) -> Column:
    layers = zip(*(column.layers for column in columns), strict=True)
    checks = tuple(check for column in columns for check in column.checks)
    return Column(tuple(sum(parts, ()) for parts in layers), columns[0].names, checks)


def _notes(parts: list[Notes]) -> Notes:
    """Each part has its `numbers`."""
    counts = [len(part.numbers) for part in parts if part.numbers is not None]
    labels = {}
    for name in parts[0].labels:
        with naming(f"the labels {name!r}"):
            labels[name] = _labels([part.labels[name] for part in parts])
    weight = examples = positions = None
    if any(part.weight is not None for part in parts):
        ones = (torch.ones(count, dtype=torch.float64, device="cpu") for count in counts)
        weight = torch.cat(
            [one if it.weight is None else it.weight for it, one in zip(parts, ones, strict=True)]
        )
    if any(part.examples is not None for part in parts):
        examples = _kept_apart([_examples_of(part) for part in parts])
    if all(part.positions is not None for part in parts):
        positions = torch.cat([part.positions for part in parts if part.positions is not None])
    notes = Notes(
        labels,
        weight,
        examples=examples,
        parent=new_identity(),
        numbers=torch.arange(sum(counts), device="cpu"),
        positions=positions,
        joined=tuple(part._replace(labels={}) for part in parts),
    )
    if all(part.groups is None for part in parts):
        return notes
    scoped = [_groups_of(part) for part in parts]
    if any(scope for scope, _ in scoped):
        return notes._replace(groups=_kept_apart(scoped), numbering=new_identity())
    return notes._replace(groups=np.concatenate([names for _, names in scoped]))


def _examples_of(notes: Notes) -> tuple[str, np.ndarray]:
    numbers = notes.numbers if notes.examples is None else notes.examples
    assert numbers is not None
    return notes.parent, numbers.numpy()


def _groups_of(notes: Notes) -> tuple[str, np.ndarray]:
    """Return what numbers a set's groups, which is empty for names, and each row's group."""
    ids, names = notes.named_groups(ALONE)
    if ids is None:  # each example is then a group of its own
        parent, examples = _examples_of(notes)
        return f"the examples of {parent}", examples
    if names:
        return notes.numbering, np.array([names[number] for number in ids.tolist()], str)
    return notes.numbering, np.asarray(notes.groups)


def _kept_apart(scoped: list[tuple[str, np.ndarray]]) -> Tensor:
    """Number the values from 0, so that two are equal only if their scopes are too."""
    numbers = [np.empty(0, np.int64)] * len(scoped)
    start = 0
    for scope in dict.fromkeys(scope for scope, _ in scoped):
        places = [at for at, (own, _) in enumerate(scoped) if own == scope]
        values = [scoped[at][1] for at in places]
        distinct, inverse = np.unique(np.concatenate(values), return_inverse=True)
        for at, own in zip(
            places, np.split(inverse, np.cumsum(list(map(len, values)))), strict=False
        ):
            numbers[at] = own + start
        start += len(distinct)
    return torch.from_numpy(np.concatenate(numbers))


def _labels(parts: list[Labels]) -> Labels:
    first = parts[0]
    values = [
        part.values.flatten() if part.values.shape[1:] == (1,) else part.values for part in parts
    ]
    orders = [order_of("y", first.columns, part.columns) for part in parts]
    values = [
        y if order is None or y.ndim == 1 else y[:, order]
        for y, order in zip(values, orders, strict=True)
    ]
    if len({y.shape[1:] for y in values}) > 1:
        raise ValueError("the sets have different numbers of targets. Give them all the same.")
    known = [part.names or part.declared for part in parts]
    if not any(part.names for part in parts) and len({tuple(own) for own in known if own}) < 2:
        return first._replace(values=torch.cat(values), declared=next(filter(None, known), None))
    if not all(known) or any(part.declared and part.was_unpacked for part in parts):
        raise ValueError(
            "the sets' classes cannot be matched by name, since one has only numbers, or numbers "
            "that unpack= may have changed. Give each set the classes' names, by with_labels."
        )
    names = sorted({name for own in known for name in own or ()})
    places = {name: place for place, name in enumerate(names)}
    numbered = [
        renumbered(y, [places[name] for name in own or ()])
        for y, own in zip(values, known, strict=True)
    ]
    return Labels(torch.cat(numbered), names)
