"""Extracted features, with their labels."""

import numbers
from collections.abc import Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torch_aihs.display.messages import counted, printable, warn_at_caller
from torch_aihs.distributed.ranks import ALONE, Ranks
from torch_aihs.extraction.labels import LabelReader, Labels, by_name, with_text_keys
from torch_aihs.extraction.modules import OUTPUT
from torch_aihs.features import folder as folders
from torch_aihs.features.concatenation import concatenated
from torch_aihs.features.contents import Column, Contents, Notes, Rows, new_identity
from torch_aihs.features.folder import Folder
from torch_aihs.features.journal import JOURNAL
from torch_aihs.features.splitting import marked_for_test
from torch_aihs.inputs.arrays import ArrayLike, as_tensor
from torch_aihs.inputs.columns import names_of
from torch_aihs.inputs.errors import naming
from torch_aihs.inputs.groups import GroupIds
from torch_aihs.inputs.options import require_integer


class FeatureSet:
    """Named matrices of features with the same rows, and their labels. It is read-only.

    `FeatureExtractor.extract` gives one, and so do plain arrays. `train[rows]` is a subset, by a
    slice, indices or a mask. `train[name]` and `train[names]` have only those features.

    Args:
        x: An array of shape (rows, features), or a dict of them by name. It is not copied.
        y: Labels, or a dict of them by name. −100, NaN or None marks a missing one.
        groups: A number or a name for each row. Rows of one group are held out together.
        sample_weight: A weight for each row.
    """

    __slots__ = ("_contents",)

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike = None,
        *,
        groups: ArrayLike = None,
        sample_weight: ArrayLike = None,
    ) -> None:
        features, n = _checked_features(x)
        weight = _checked_weight(sample_weight, n)
        notes = Notes(_checked_labels(y, n), weight, parent=new_identity())
        notes = notes.with_groups(_copied(groups, n), None, new_identity())
        self._contents = Contents(features, range(n), notes, source=None)

    @staticmethod
    def open(
        folder: Folder, *, process_group: "torch.distributed.ProcessGroup | None" = None
    ) -> "FeatureSet":
        """A finished folder, memory-mapped. With `process_group`, each rank gets some parts."""
        ranks = Ranks(process_group)
        with ranks.together():
            return set_of(folders.load(folders.as_path(folder), ranks))

    @staticmethod
    def concat(sets: Iterable["FeatureSet"], *, check: bool = True) -> "FeatureSet":
        """Join sets that were read in the same way, with no copy of their features.

        Classes and groups are matched by name. Groups that two sets each numbered stay apart.

        Args:
            check: False allows features from another checkpoint.
        """
        parts = [sets] if isinstance(sets, FeatureSet) else list(sets)
        if not parts or not all(isinstance(part, FeatureSet) for part in parts):
            raise TypeError("sets must be a list of one or more FeatureSets.")
        return set_of(concatenated([part._contents for part in parts], check))

    def split(self, share: float, *, seed: int = 0) -> tuple["FeatureSet", "FeatureSet"]:
        """Return a training set and a test set, which has about this share of the rows.

        Groups stay whole, and so do an example's tokens or views. With neither, so do any copies
        and stretches of a series. Classes stay even.
        """
        if not (isinstance(share, numbers.Real) and 0 < float(share) < 1):
            raise ValueError(f"share must be the test set's, between 0 and 1, not {share!r}.")
        require_integer("seed", seed, 0)
        is_test = marked_for_test(self._contents, float(share), seed)
        return self[~is_test], self[is_test]

    def save(
        self, folder: Folder, *, process_group: "torch.distributed.ProcessGroup | None" = None
    ) -> None:
        """Write it to a new or empty folder. With `process_group`, each rank writes its rows."""
        ranks = Ranks(process_group)
        path = folders.as_path(folder)
        with folders.claimed(path, ranks) as claim:
            if claim is None or any(path.glob(f"*/{JOURNAL}")):
                raise FileExistsError(
                    f"The folder {str(path)!r} already holds features. Name another, or delete it."
                )
            folders.finish(claim, self._contents, ranks, has_features=False)

    @property
    def features(self) -> Mapping[str, Tensor]:
        """Each of shape (rows, features). To change one, or to train on it whole, clone it."""
        return _Features(self._contents)

    @property
    def labels(self) -> Mapping[str, Tensor]:
        """Each set of labels. One that was given no name is "y"."""
        labels = self._contents.notes.labels
        return MappingProxyType({name: _read_only(own.values) for name, own in labels.items()})

    @property
    def class_names(self) -> Mapping[str, list[str]]:
        """For each set of labels whose numbers stand for names, those names."""
        labels = self._contents.notes.labels
        names = {name: own.names or own.declared for name, own in labels.items()}
        return MappingProxyType({name: list(own) for name, own in names.items() if own})

    @property
    def groups(self) -> Tensor | None:
        """Integers, which sort as the given groups do."""
        ids = self._contents.notes.group_ids(ALONE)
        return None if ids is None else _read_only(ids)

    @property
    def examples(self) -> Tensor | None:
        """Where the rows are tokens or views, the number of each one's example."""
        examples = self._contents.notes.examples
        return None if examples is None else _read_only(examples)

    @property
    def positions(self) -> Tensor | None:
        """Where the rows are tokens, each one's place in its example, from 0, without padding.

        A pixel's is its index in the flattened mask.
        """
        positions = self._contents.notes.positions
        return None if positions is None else _read_only(positions)

    @property
    def sample_weight(self) -> Tensor | None:
        """Each row's weight, if any were given."""
        weight = self._contents.notes.weight
        return None if weight is None else _read_only(weight)

    def with_labels(self, y: ArrayLike, *, groups: ArrayLike = None) -> "FeatureSet":
        """The same features with other labels: an array, a dict of them, or one set's name."""
        notes = self._contents.notes
        source = self._contents.source
        if (
            source is not None
            and not source.is_ordered
            and (groups is not None or not isinstance(y, str))
        ):
            raise ValueError(
                "These rows are in an order that the loader's sampler or workers chose, not in "
                "the data set's. Extract them with their labels and groups. If yours are in the "
                "rows' own order, pass FeatureSet(dict(features.features), y)."
            )
        if isinstance(y, str):
            _require_known("y", [y], notes.labels)
            notes = notes._replace(labels={y: notes.labels[y]})
        else:
            notes = notes._replace(labels=_checked_labels(y, len(self)))
        if groups is not None:
            notes = notes.without_old_groups()
            notes = notes.with_groups(_copied(groups, len(self)), None, new_identity())
        return set_of(self._contents._replace(notes=notes))

    def side_by_side(self, *names: str) -> "FeatureSet":
        """One matrix of these features, or of them all. Its name joins theirs with "+"."""
        names = names or tuple(self._contents.columns)
        _require_known("names", names, self._contents.columns)
        return set_of(self._contents.regrouped({"+".join(names): names}))

    def __len__(self) -> int:
        return len(self._contents.rows)

    def __getitem__(self, key: Any) -> "FeatureSet":
        names = [key] if isinstance(key, str) else key
        if isinstance(names, list) and names and all(isinstance(name, str) for name in names):
            _require_known("The key", names, self._contents.columns)
            return set_of(self._contents.regrouped({name: [name] for name in names}))
        return set_of(self._contents.at(_checked_rows(key, len(self))))

    def __iter__(self) -> NoReturn:
        raise TypeError("A FeatureSet has no batches or rows to loop over. Use its .features.")

    def __repr__(self) -> str:
        contents = self._contents
        widths = [f"{name!r} ({column.width})" for name, column in contents.columns.items()]
        labels = ", ".join(map(repr, contents.notes.labels)) or "none"
        lines = [f"  features  {', '.join(widths)}", f"  labels    {labels}"]
        return "\n".join([f"FeatureSet of {counted(len(self), 'row')}", *map(printable, lines)])


def set_of(contents: Contents) -> FeatureSet:
    features = FeatureSet.__new__(FeatureSet)
    features._contents = contents
    return features


def contents_of(features: FeatureSet) -> Contents:
    return features._contents


class _Features(Mapping[str, Tensor]):
    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    def __getitem__(self, name: str) -> Tensor:
        _require_known("The key", [name], self._contents.columns)
        return _read_only(self._contents.features(name))

    def __contains__(self, name: object) -> bool:
        return name in self._contents.columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._contents.columns)

    def __len__(self) -> int:
        return len(self._contents.columns)

    def __repr__(self) -> str:
        return f"features {list(self)}"


def _read_only(tensor: Tensor) -> Tensor:
    """The same memory. torch refuses to change an inference tensor in place."""
    if type(tensor) is not Tensor:
        return tensor.clone()
    with torch.inference_mode():
        place = tensor.storage_offset(), tensor.shape, tensor.stride()
        return tensor.new_empty(0).set_(tensor.untyped_storage(), *place)


def _require_known(argument: str, names: Any, known: Mapping[str, object]) -> None:
    for name in names:
        if name not in known:
            raise KeyError(f"{argument} names {name!r}, but the FeatureSet has {list(known)}.")


def _checked_features(x: ArrayLike) -> tuple[dict[str, Column], int]:
    """Return the features by name, and the number of their rows."""
    given = with_text_keys("x", x) if isinstance(x, Mapping) else {OUTPUT: x}
    features = {name: as_tensor("x", array).detach() for name, array in given.items()}
    shapes = [tuple(array.shape) for array in features.values()]
    if any(len(shape) != 2 for shape in shapes) or len({shape[0] for shape in shapes}) != 1:
        raise ValueError(
            f"x must be a matrix of shape (rows, features), or a dict of some with equal rows. It "
            f"has the shapes {shapes}."
        )
    columns = {name: Column.of(own, names=names_of(given[name])) for name, own in features.items()}
    return columns, shapes[0][0]


def _checked_labels(y: ArrayLike, n: int) -> dict[str, Labels]:
    labels = {}
    for name, given in by_name(y).items():
        read = LabelReader(collated=False, allows_missing=True, say=warn_at_caller)
        with naming(f"the labels {name!r}"):
            values = read(given, torch.empty(n, 0, device="cpu"))
            if values.ndim > 2 or len(values) != n:
                raise _other_rows("y", values.shape, n)
        labels[name] = read.finished(values, sorted(read.names))._replace(columns=names_of(given))
    return labels


def _checked_weight(weight: ArrayLike, n: int) -> Tensor | None:
    if weight is None:
        return None
    values = as_tensor("sample_weight", weight).detach().to("cpu", copy=True).double()
    if values.shape != (n,):
        raise _other_rows("sample_weight", values.shape, n)
    return values


def _copied(groups: ArrayLike, n: int) -> Tensor | np.ndarray | None:
    if groups is None:
        return None
    shape = GroupIds().encode(groups).shape
    if shape not in ((n,), (n, 1)):
        raise _other_rows("groups", shape, n)
    if isinstance(groups, Tensor):
        return groups.detach().to("cpu", copy=True).flatten()
    return np.array(groups).reshape(n)


def _other_rows(argument: str, shape: torch.Size, n: int) -> ValueError:
    return ValueError(
        f"{argument} has shape {tuple(shape)}, but the features have {n} rows. Give each row one."
    )


def _checked_rows(key: Any, n: int) -> Rows:
    if isinstance(key, slice):
        key = range(n)[key]
        if key.step > 0:
            return key
    index = torch.tensor(
        np.array(key.cpu().numpy() if isinstance(key, Tensor) else key), device="cpu"
    )
    if index.dtype == torch.bool and index.shape == (n,):
        return index.nonzero()[:, 0]
    is_integers = index.dtype != torch.bool and not (index.is_floating_point() and index.numel())
    if index.ndim > 1 or not is_integers or ((index < -n) | (index >= n)).any():
        raise IndexError(
            f"A FeatureSet of {n} rows takes a slice, a mask of that length, indices below it, or "
            f"features' names, and not {key!r}."
        )
    index = index.long().flatten()
    return index.where(index >= 0, index + n)
