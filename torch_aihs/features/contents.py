"""What a `FeatureSet` holds. Subsets and joined layers are put together only when they are read."""

import functools
import math
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_aihs.distributed.ranks import ALONE, Ranks
from torch_aihs.extraction.buffer import Buffer
from torch_aihs.extraction.labels import Labels
from torch_aihs.extraction.origin import Origin, side_by_side
from torch_aihs.extraction.pooling import keeps_tokens
from torch_aihs.extraction.survey import Findings
from torch_aihs.inputs.columns import Names, order_of
from torch_aihs.inputs.groups import GroupIds
from torch_aihs.kernels.transfer import sent
from torch_aihs.planning.budget import budget_of

Rows = range | Tensor


class Column(NamedTuple):
    """A matrix of features: layers side by side, each of them parts on top of each other."""

    layers: tuple[tuple[Tensor, ...], ...]
    names: Names = None  # of a data frame's columns
    checks: tuple[Callable[[], None], ...] = ()  # of the files behind it, to make before a read

    @classmethod
    def of(cls, *parts: Tensor, names: Names = None) -> Self:
        return cls((parts,), names)

    @classmethod
    def joined(cls, columns: Sequence["Column"]) -> Self:
        layers = tuple(layer for column in columns for layer in column.layers)
        names = [name for column in columns for name in column.names or ()]
        checks = tuple(check for column in columns for check in column.checks)
        return cls(layers, names if all(column.names for column in columns) else None, checks)

    def in_order(self, known: Names) -> "Column":
        """Return the features in the order of these names, if both have names."""
        order = order_of("x", known, self.names)
        if order is None:
            return self
        return Column.of(self.read(range(sum(map(len, self.layers[0]))))[:, order], names=known)

    @property
    def width(self) -> int:
        return sum(self.widths)

    @property
    def widths(self) -> list[int]:
        """Those of the layers that lie side by side."""
        return [parts[0].shape[1] for parts in self.layers]

    @property
    def device(self) -> torch.device:
        return self.layers[0][0].device

    @property
    def dtype(self) -> torch.dtype:
        dtypes = (part.dtype for parts in self.layers for part in parts)
        return functools.reduce(torch.promote_types, dtypes)

    def read(self, rows: Rows) -> Tensor:
        """Return the rows, as a view where that is possible."""
        self._check()
        is_whole = len(self.layers) == len(self.layers[0]) == 1
        if is_whole and isinstance(rows, range):
            return taken(self.layers[0][0], rows)
        return self.copy(rows, self.dtype)

    def copy(self, rows: Rows, dtype: torch.dtype) -> Tensor:
        """Copy the rows. A large copy lies in a temporary file."""
        if self.device.type != "cpu" or not len(rows):
            return self._block(rows).to(dtype, copy=True)
        buffer = Buffer(share=1)
        for block in self.blocks(rows):
            buffer.append(block.to(dtype))
        return buffer.finish()

    def blocks(self, rows: Rows) -> Iterator[Tensor]:
        step = math.ceil(budget_of().block_values / max(self.width, 1))
        for start in range(0, max(len(rows), 1), step):
            yield self._block(rows[start : start + step])

    def _check(self) -> None:
        for check in self.checks:
            check()

    def _block(self, rows: Rows) -> Tensor:
        self._check()
        return side_by_side([_rows_of(parts, rows) for parts in self.layers])


class Notes(NamedTuple):
    """What is known of each row, besides its features.

    Attributes:
        groups: Integers, or the user's own names, which only all the ranks together can number.
        examples: Where an example has several rows, which are its views or tokens: its number.
        group_names: The names behind integer groups, if they had any.
        numbering: Tells which sets number their groups alike. It is empty if the groups are names.
        parent: Tells which sets were cut from the same one.
        numbers: Each row's number in that one. None stands for all of them, in order.
        positions: Where the rows are tokens: each one's place in its example.
        joined: The sets that were concatenated to make it, if it was.
    """

    labels: Mapping[str, Labels]
    weight: Tensor | None = None
    groups: Tensor | np.ndarray | None = None
    examples: Tensor | None = None
    group_names: Mapping[int, str] | None = None
    numbering: str = ""
    parent: str = ""
    numbers: Tensor | None = None
    positions: Tensor | None = None
    joined: tuple["Notes", ...] = ()

    def with_groups(
        self, groups: Tensor | np.ndarray | None, names: Mapping[int, str] | None, numbering: str
    ) -> "Notes":
        """Return the notes with these groups. `numbering` serves unless they stand for themselves.

        Numbers far above their own count, such as patients' ids, are as good as names.
        """
        notes = self._replace(groups=groups, group_names=names)
        ids, names = notes.named_groups(ALONE)
        are_names = bool(names) or (
            ids is not None and len(ids) > 0 and int(ids.min()) > len(ids.unique())
        )
        return notes._replace(numbering="" if are_names else numbering)

    def at(self, rows: Rows) -> "Notes":
        labels = {
            name: own._replace(values=taken(own.values, rows)) for name, own in self.labels.items()
        }
        groups = self.groups
        if groups is not None:
            is_array = isinstance(groups, np.ndarray)
            groups = groups[as_index(rows).numpy()] if is_array else groups[as_index(rows)]
        return self._replace(
            labels=labels,
            numbers=as_index(rows) if self.numbers is None else taken(self.numbers, rows),
            weight=None if self.weight is None else taken(self.weight, rows),
            groups=groups,
            examples=None if self.examples is None else taken(self.examples, rows),
            positions=None if self.positions is None else taken(self.positions, rows),
        )

    def as_joined(self) -> Iterator["Notes"]:
        """Yield the notes that these rows had in each of the sets that were concatenated."""
        start = 0
        for part in self.joined:
            assert part.numbers is not None
            assert self.numbers is not None
            places = self.numbers - start
            start += len(part.numbers)
            own = part.at(places[(places >= 0) & (places < len(part.numbers))])
            yield own
            yield from own.as_joined()

    def without_old_groups(self) -> "Notes":
        """Return notes for which the groups of the concatenated sets no longer count."""
        parts = (part._replace(groups=None).without_old_groups() for part in self.joined)
        return self._replace(joined=tuple(parts))

    def group_ids(self, ranks: Ranks) -> Tensor | None:
        """Return each row's group, numbered alike on every rank. All of them must call it."""
        return self.named_groups(ranks)[0]

    def named_groups(self, ranks: Ranks) -> tuple[Tensor | None, Mapping[int, str] | None]:
        """Return those numbers, and the names that they stand for."""
        encoder = GroupIds()
        ids = encoder.in_order(None if self.groups is None else encoder.encode(self.groups), ranks)
        return ids, self.group_names or encoder.names


class Source(NamedTuple):
    """How the features were extracted, and what was met on the way."""

    origin: Origin
    findings: Findings | None
    doubts: tuple[str, ...] = ()
    drops_examples: bool = False  # as a loader's drop_last did, in a folder of version 1
    is_ordered: bool = True  # or else a sampler chose an order that is not known
    input_columns: Names = None  # if the inputs were data frames


class Contents(NamedTuple):
    """`rows` picks from the columns. The notes are those of the picked rows already."""

    columns: Mapping[str, Column]
    rows: Rows
    notes: Notes
    source: Source | None  # None for plain arrays
    places: Tensor | None = None  # of the rows, in the set that a fit was given

    @classmethod
    def of(cls, features: Mapping[str, Tensor], notes: Notes, source: Source | None) -> Self:
        columns = {name: Column.of(x) for name, x in features.items()}
        return cls(columns, range(len(next(iter(features.values())))), notes, source)

    @property
    def has_tokens(self) -> bool:
        return self.source is not None and keeps_tokens(self.source.origin.pool)

    def features(self, name: str) -> Tensor:
        return self.columns[name].read(self.rows)

    def at(self, rows: Rows) -> Self:
        """Select rows, counted among the present ones. A range must go upwards."""
        picked: Rows
        if isinstance(rows, range):
            picked = self.rows[rows.start : rows.stop : rows.step]
        else:
            picked = as_index(self.rows)[rows]
        places = None if self.places is None else taken(self.places, rows)
        return self._replace(rows=picked, notes=self.notes.at(rows), places=places)

    def numbered(self) -> Self:
        """Return the same, with `places` that will tell which of its rows are left."""
        return self._replace(places=torch.arange(len(self.rows), device="cpu"))

    def regrouped(self, names: Mapping[str, Sequence[str]]) -> Self:
        """Put old features side by side, under each new name."""
        columns = {
            new: Column.joined([self.columns[name] for name in old]) for new, old in names.items()
        }
        source = self.source
        if source is not None:
            source = source._replace(origin=source.origin.regrouped(names))
        return self._replace(columns=columns, source=source)


def new_identity() -> str:
    """Return a `parent` or a `numbering` that no other set has."""
    return uuid.uuid4().hex


def taken(values: Tensor, rows: Rows) -> Tensor:
    if isinstance(rows, range):
        return values[rows.start : rows.stop : rows.step]
    return values[sent(rows, values.device)]


def as_index(rows: Rows) -> Tensor:
    if isinstance(rows, range):
        return rows.start + rows.step * torch.arange(len(rows), device="cpu")
    return rows


def _rows_of(parts: tuple[Tensor, ...], rows: Rows) -> Tensor:
    if len(parts) == 1:
        return taken(parts[0], rows)
    places = as_index(rows)
    dtype = functools.reduce(torch.promote_types, (part.dtype for part in parts))
    block = parts[0].new_empty(len(places), parts[0].shape[1], dtype=dtype)
    for part in parts:
        is_inside = (places >= 0) & (places < len(part))
        block[is_inside] = part[places[is_inside]].to(block)
        places = places - len(part)
    return block
