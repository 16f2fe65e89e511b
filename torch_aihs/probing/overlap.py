"""Refusing to score a fit on rows, examples or groups that it has seen. See docs/studies.md."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_aihs.distributed.ranks import ALONE, Ranks
from torch_aihs.features.contents import Contents, Notes
from torch_aihs.probing.examples import weighted

_SUMMED_COLUMNS = 8
# Another order or size of batches moves the features' sums by less than this share.
_SAME_SUMS = 1e-3
# A plain slice of rows of tokens cuts at most so many texts in two.
_CUT_TEXTS = 2

# For each parent or numbering, the distinct values that occur under it.
_ByScope = dict[str, np.ndarray]
Sums = dict[str, Tensor]


class Roster(NamedTuple):
    """Which rows, examples and groups a fit or a score rests on, over all the ranks.

    Attributes:
        sums: Of each layer's features, by which the training rows are known in another pass.
    """

    rows: _ByScope
    examples: _ByScope
    groups: _ByScope
    sums: Sums
    has_tokens: bool


def roster_of(contents: Contents, sums: Sums, ranks: Ranks = ALONE) -> Roster:
    """List the rows that have any weight. Every rank must call it."""
    contents = weighted(contents)
    notes = contents.notes
    numbers = np.arange(len(contents.rows)) if notes.numbers is None else notes.numbers.numpy()
    # One rank's share of groups that are numbered from 0 can look like ids.
    is_numbered = ranks.any(bool(notes.numbering) and notes.groups is not None and len(numbers) > 0)
    unnamed = notes.parent if is_numbered else ""
    parts = list(notes.as_joined())
    notes = notes._replace(numbering=notes.numbering or unnamed)
    # A joined set is known by its parts, so that another join of the same rows is known too.
    rows = [
        {it.parent: it.numbers.numpy()} for it in parts if not it.joined and it.numbers is not None
    ]
    parts.append(notes)
    own = Roster(
        rows=_joined(rows or [{notes.parent: numbers}]),
        examples=_joined(
            {it.parent: it.examples.numpy()} for it in parts if it.examples is not None
        ),
        groups=_joined({it.numbering: _group_labels(it)} for it in parts if it.groups is not None),
        sums=sums,
        has_tokens=contents.has_tokens,
    )
    everyone = ranks.gather(own)
    return own._replace(
        rows=_joined(theirs.rows for theirs in everyone),
        examples=_joined(theirs.examples for theirs in everyone),
        groups=_joined(theirs.groups for theirs in everyone),
        sums=added(theirs.sums for theirs in everyone),
    )


def sums_of(features: Mapping[str, Tensor]) -> Sums:
    """Return the count, the sum and the sum of squares of a few columns of each layer."""
    sums = {}
    for name, x in features.items():
        x = x[:, :: x.shape[1] // _SUMMED_COLUMNS + 1].cpu().double()
        sums[name] = torch.stack([torch.ones_like(x), x, x.square()]).sum(1)
    return sums


def sums_if_named(contents: Contents) -> Sums:
    """Return those sums if the groups have names. Otherwise no other pass could overlap."""
    if contents.notes.groups is None or contents.notes.numbering:
        return {}
    columns = contents.columns.items()
    return added(sums_of({name: x}) for name, own in columns for x in own.blocks(contents.rows))


def added(parts: Iterable[Sums]) -> Sums:
    total: Sums = {}
    for part in parts:
        total |= {name: total.get(name, 0) + sums for name, sums in part.items()}
    return total


def require_apart(fitted: Roster, scored: Roster) -> None:
    """Refuse any overlap, unless the scored rows are exactly the fitted ones."""
    if _are_same(fitted, scored):
        return
    rows = _shared(fitted.rows, scored.rows)
    examples = _shared(fitted.examples, scored.examples)
    groups = _shared(fitted.groups, scored.groups)
    if rows:
        raise _leak(rows, "row", "Cut the two sets from different rows")
    if len(examples) > (_CUT_TEXTS if scored.has_tokens else 0):
        kind = "tokens" if scored.has_tokens else "views"
        raise _leak(examples, "example", f"Keep the {kind} of each example in one set")
    if groups:
        raise _leak(groups, "group", "Split by group, or give different groups different names")


def _group_labels(notes: Notes) -> np.ndarray:
    """Return the distinct groups as the user gave them, in text."""
    ids, names = notes.named_groups(ALONE)
    assert ids is not None
    if names:
        return np.array([names[number] for number in ids.unique().tolist()], str)
    numbers = set(notes.groups.tolist())  # type: ignore[union-attr]
    return np.array([str(number).removesuffix(".0") for number in numbers], str)


def _joined(parts: Iterable[_ByScope]) -> _ByScope:
    joined: _ByScope = {}
    for part in parts:
        for scope, values in part.items():
            ordered = np.sort(np.concatenate([joined.get(scope, values[:0]), values]))
            # np.unique hashes, which takes a second for a million rows.
            joined[scope] = np.delete(ordered, np.flatnonzero(ordered[1:] == ordered[:-1]))
    return joined


def _shared(ours: _ByScope, theirs: _ByScope) -> list[object]:
    scopes = [scope for scope in ours if scope in theirs]
    common = (np.intersect1d(ours[own], theirs[own], assume_unique=True) for own in scopes)
    return [value for values in common for value in values.tolist()]


def _are_same(fitted: Roster, scored: Roster) -> bool:
    if fitted.rows.keys() == scored.rows.keys():
        return all(np.array_equal(own, scored.rows[key]) for key, own in fitted.rows.items())
    layers = fitted.sums.keys() & scored.sums.keys()
    return bool(layers) and all(_are_close(fitted.sums[own], scored.sums[own]) for own in layers)


def _are_close(ours: Tensor, theirs: Tensor) -> bool:
    count, total, squares = ours
    if ours.shape != theirs.shape or not torch.equal(count, theirs[0]):
        return False
    spread = (squares / count - (total / count).square()).clamp(min=0).sqrt()
    has_same_mean = (total - theirs[1]).norm() <= _SAME_SUMS * (count * spread).norm()
    return bool(has_same_mean and (squares - theirs[2]).norm() <= _SAME_SUMS * squares.norm())


def _leak(shared: list[object], kind: str, remedy: str) -> ValueError:
    others = f", like {len(shared) - 1:,} more," if len(shared) > 1 else ""
    return ValueError(
        f"The {kind} {shared[0]!r}{others} was fitted and is also to be scored, so the score would "
        f"be too good. {remedy}. To allow it, pass check=False."
    )
