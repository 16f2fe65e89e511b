"""From a set's rows to the examples that a probe fits or scores."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.distributed.ranks import ALONE, Ranks
from torch_aihs.extraction.batches import Say
from torch_aihs.extraction.labels import IGNORED, Labels, renumbered
from torch_aihs.extraction.pooling import at_least_float32
from torch_aihs.features.contents import Contents
from torch_aihs.inputs.columns import Names, order_of
from torch_aihs.probing.codes import rows_with_code


class Classes(NamedTuple):
    """The training labels' own names, those that their data set declared, or their columns'."""

    names: Names
    declared: Names
    targets: Names


class Examples(NamedTuple):
    """`owners` gives each row's example, where its views are to be averaged."""

    contents: Contents
    y: Tensor
    weight: Tensor | None
    groups: Tensor | None
    owners: Tensor | None = None

    @property
    def names(self) -> list[str]:
        return list(self.contents.columns)

    @property
    def places(self) -> Tensor:
        """Each one's row in the set that was given, or with views, its first."""
        contents = self.contents
        places = contents.numbered().places if contents.places is None else contents.places
        assert places is not None
        if self.owners is None:
            return places
        first = places.new_empty(len(self.y))
        return first.scatter_reduce(0, self.owners, places, "amin", include_self=False)

    def width(self, name: str) -> int:
        return self.contents.columns[name].width

    def features(self, name: str) -> Tensor:
        """Return a layer's features, which may be the set's own memory."""
        x = self.contents.features(name)
        if self.owners is None:
            return x
        x = at_least_float32(x)
        owners = self.owners.to(x.device)
        sums = x.new_zeros(len(self.y), x.shape[1]).index_add_(0, owners, x)
        return sums / self.owners.bincount()[:, None].to(sums)

    def copy(self, name: str) -> Tensor:
        """Return a copy of a layer's features, in float32 at least."""
        if self.owners is not None:
            return self.features(name)
        column = self.contents.columns[name]
        return column.copy(self.contents.rows, torch.promote_types(column.dtype, torch.float32))


def for_training(
    contents: Contents, are_classes: bool, ranks: Ranks, say: Say
) -> tuple[Examples, Classes]:
    """Make each view of an example a row. `are_classes` says that integers are class indices."""
    with ranks.together():
        contents = _labelled(contents, are_classes, say)
    labels = _only_labels(contents)
    # The ranks' sets may have been made apart.
    names = sorted(set().union(*ranks.gather(labels.names or [])))
    declared = None if names else ranks.gather(labels.declared)[0]
    targets = next(filter(None, ranks.gather(labels.columns)), None)
    classes = Classes(names or None, declared, targets)
    with ranks.together():
        y = _numbered(labels, classes, are_classes, check=True)

    notes = contents.notes
    groups = notes.group_ids(ranks)
    if not ranks.any(groups is not None) and _have_several_rows(notes.examples, len(y), ranks):
        groups = notes.examples  # an example's views or tokens are held out together
    return Examples(contents, y, notes.weight, groups), classes


def for_scoring(
    contents: Contents, classes: Classes, are_classes: bool, check: bool, say: Say
) -> Examples:
    """Leave out rows of weight 0, average each example's views, and number classes as fitted."""
    contents = _labelled(weighted(contents), are_classes, say)
    y = _numbered(_only_labels(contents), classes, are_classes, check)
    notes = contents.notes
    groups = notes.group_ids(ALONE)
    if notes.examples is None or contents.has_tokens:
        return Examples(contents, y, notes.weight, notes.examples if groups is None else groups)
    numbers, owners = notes.examples.unique(return_inverse=True)
    rows = torch.arange(len(y), device="cpu")
    first = torch.empty_like(numbers).scatter_reduce(0, owners, rows, "amin", include_self=False)
    weight = None if notes.weight is None else notes.weight[first]
    return Examples(contents, y[first], weight, None if groups is None else groups[first], owners)


def weighted(contents: Contents) -> Contents:
    """Return the contents without the rows of weight 0."""
    weight = contents.notes.weight
    return contents if weight is None or weight.all() else contents.at(weight.nonzero()[:, 0])


def without_rows(contents: Contents, is_missing: Tensor) -> Contents:
    """Leave out the rows in which any label is marked as missing, unless it is in them all."""
    if not is_missing.any():
        return contents
    is_missing = is_missing.reshape(len(is_missing), -1)
    is_blank = is_missing.all(0)
    if not is_blank.all():  # such a target is left out itself, and costs the others no rows
        is_missing = is_missing & ~is_blank
    if not is_missing.any():
        return contents
    kept = ~is_missing.any(1)
    if not kept.any() and not is_missing.all():
        counts = is_missing.sum(0)
        names = _only_labels(contents).columns or range(len(counts))
        raise ValueError(
            f"Every row of y has a missing (NaN) target: {names[int(counts.argmax())]!r} is "
            f"missing in {int(counts.max())} of {len(kept)}. Drop that column, or give each "
            "target a set of labels of its own, in a dict."
        )
    return contents.at(kept.nonzero()[:, 0])


def _only_labels(contents: Contents) -> Labels:
    labels = contents.notes.labels
    if len(labels) != 1:
        raise ValueError(
            f"A probe takes one set of labels, but the FeatureSet has {list(labels) or 'none'}. "
            "Pass features.with_labels(y), where y is the labels or one set's name."
        )
    return next(iter(labels.values()))


def _labelled(contents: Contents, are_classes: bool, say: Say) -> Contents:
    """Return the contents without the rows whose labels are marked as missing."""
    contents = without_rows(contents, _only_labels(contents).values.isnan())
    y = _only_labels(contents).values
    is_vector = y.numel() == len(y)
    are_indices = are_classes and not y.is_floating_point() and is_vector
    if not len(y):
        return contents
    if not (are_indices or contents.has_tokens):
        return without_rows(contents, rows_with_code(y, IGNORED)) if is_vector else contents
    kept = (y != IGNORED).reshape(len(y), -1).any(1)
    if not (contents.has_tokens or kept.all() or _only_labels(contents).names):
        say(
            f"Examples labelled {IGNORED} are left out, as torch's losses leave them out. If "
            "that is an amount, pass task='regression'."
        )
    if contents.has_tokens and are_indices and (y[kept] < 0).any():
        say(
            f"Tokens with a negative label are left out, as those labelled {IGNORED} are. If the "
            "labels are amounts, pass task='regression'."
        )
        kept = y.flatten() >= 0
    return contents if kept.all() else contents.at(kept.nonzero()[:, 0])


def _numbered(labels: Labels, classes: Classes, are_classes: bool, check: bool) -> Tensor:
    """Return the labels with their classes numbered, and their columns ordered, as in training."""
    y = labels.values
    order = None if y.numel() == len(y) else order_of("y", classes.targets, labels.columns)
    if order is not None:
        y = y[:, order]
    known = classes.names or classes.declared
    if labels.names is not None:
        return _by_name(y, labels.names, known or [])
    declared = labels.declared
    if not are_classes or declared is None or known is None or not len(y):
        return y
    if declared == known[: len(declared)]:
        return y
    are_indices = y.numel() == len(y) and not y.is_floating_point()
    if labels.was_unpacked or not are_indices or y.min() < 0 or y.max() >= len(declared):
        if check:
            raise ValueError(
                "The loader's classes are not those of the training loader, and its labels cannot "
                "be matched by name. Give both data sets the same class_to_idx, or if the labels "
                "are already numbered alike, pass check=False."
            )
        return y
    return _by_name(y, declared, known)


def _by_name(y: Tensor, names: list[str], known: list[str]) -> Tensor:
    places = {name: place for place, name in enumerate(known)}
    unknown = [names[at] for at in y[y >= 0].unique().tolist() if names[at] not in places]
    if unknown:
        raise ValueError(
            f"y holds the classes {unknown[:5]}, which the training labels did not. Use the "
            "labels in probe.classes, or drop those examples."
        )
    return renumbered(y, [places.get(name, IGNORED) for name in names])


def _have_several_rows(examples: Tensor | None, n_rows: int, ranks: Ranks) -> bool:
    """True if the examples have several rows, and there are several, so one can be held out."""
    n_examples = n_rows if examples is None else len(examples.unique())
    return 1 < sum(ranks.gather(n_examples)) < sum(ranks.gather(n_rows))
