"""Reading a set of labels, which may be numbers or names."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_aihs.extraction.calls import Call, is_collated_list
from torch_aihs.inputs.arrays import as_tensor, is_blank
from torch_aihs.inputs.columns import Names

# The target that torch's losses and transformers skip.
IGNORED = -100
# The name of a set of labels that was given none.
UNNAMED = "y"


class Labels(NamedTuple):
    """One set of them.

    Attributes:
        names: If the labels were names: all of them, sorted. The values are places in this list.
        declared: The names that the data set gives to its class indices.
        was_unpacked: Whether the user's function handled them, and so may have renumbered them.
        columns: The names of a data frame's columns.
    """

    values: Tensor
    names: list[str] | None = None
    declared: list[str] | None = None
    was_unpacked: bool = False
    columns: Names = None


class LabelReader:
    """Reads batch after batch. `collated` says that torch's default collation built them.

    Attributes:
        names: The labels that are names, each with the number that stands for it in a batch.
    """

    def __init__(self, collated: bool, allows_missing: bool, say: Callable[[str], None]) -> None:
        self.names: dict[str, int] = {}
        self._collated = collated
        self._allows_missing = allows_missing
        self._say = say
        # What the first batch that could show it had. Every later one must agree.
        self._has_names: bool | None = None
        self._has_columns: bool | None = None

    def __call__(self, y: Any, inputs: Any) -> Tensor:
        """A copy on the host. A missing label becomes `IGNORED`, or NaN among floats."""
        if is_collated_list(y):
            y = torch.stack(tuple(y), dim=1 if self._holds_columns(y, inputs) else 0)
        objects = _as_objects(y)
        values = as_tensor("y", y if objects is None else self._numbers(objects)).detach()
        if values.ndim == 0:
            raise ValueError("y is one number, and not a batch. Wrap the data set in a DataLoader.")
        if objects is None and len(values):
            self._note_kind(has_names=False)

        values = values.to("cpu", copy=True)
        if values.is_floating_point():
            if not self._allows_missing:
                require_no_nan(values)
            return values
        # Narrow integers would wrap −100.
        if values.numel() == len(values):
            return values.long()
        return values.short() if values.dtype == torch.uint8 else values

    def finished(self, values: Tensor, names: list[str]) -> Labels:
        """`names` are sorted, and include those of the other ranks."""
        if not names:
            return Labels(values)
        places = {name: place for place, name in enumerate(names)}
        return Labels(renumbered(values, [places[name] for name in self.names]), names)

    def _numbers(self, labels: np.ndarray) -> np.ndarray:
        is_missing = np.array([is_blank(label) for label in labels.flat]).reshape(labels.shape)
        if is_missing.any() and not self._allows_missing:
            first = tuple(np.argwhere(is_missing)[0])
            raise missing_labels(repr(labels[first]), first[0] if first else 0)
        present = labels[~is_missing]
        has_names = all(isinstance(label, str | bytes) for label in present)
        if len(present):
            self._note_kind(has_names)
        if has_names:
            texts = [label.decode() if isinstance(label, bytes) else label for label in present]
            found = np.array([self.names.setdefault(str(text), len(self.names)) for text in texts])
        else:
            if any(isinstance(label, str | bytes) for label in present):
                raise ValueError(
                    "y mixes names and numbers. For several sets of labels, pass a dict with one "
                    "for each column, such as dict(frame). Otherwise make them all of one kind."
                )
            found = np.array(present.tolist())
        if not is_missing.any():
            return found.reshape(*labels.shape, *found.shape[1:])
        # Among negative numbers or several targets, −100 could be an amount.
        is_vector = labels.size == len(labels)
        are_indices = found.dtype.kind != "f" and is_vector and (found[found < 0] == IGNORED).all()
        are_amounts = not (has_names or are_indices)
        numbers = np.full(labels.shape, np.nan if are_amounts else IGNORED)
        numbers[~is_missing] = found
        return numbers

    def _note_kind(self, has_names: bool) -> None:
        error = "y holds names in some batches and numbers in others. Use one kind."
        self._has_names = as_before(self._has_names, has_names, error)

    def _holds_columns(self, y: Sequence[Tensor], inputs: Any) -> bool:
        """Default collation turns each example's list of targets into a tensor for each target."""
        main = Call({"inputs": inputs}).main()
        n = None if main is None else len(main)
        remedy = "Stack it with unpack=, into a tensor of shape (examples, targets)."
        if (len(y) == n) != (len(y[0]) == n):
            columns = len(y[0]) == n
        elif self._has_columns is not None:
            columns = self._has_columns
        elif self._collated:
            columns = True
        else:
            columns = False
            self._say(f"y is a list of tensors, read as one for each example. {remedy}")
        error = f"y is a list of tensors, by example or by target. {remedy}"
        self._has_columns = as_before(self._has_columns, columns, error)
        return columns


def by_name(y: Any) -> dict[str, Any]:
    """Return each set of labels that `y` holds."""
    if isinstance(y, Mapping):
        return with_text_keys("y", y)
    return {} if y is None else {UNNAMED: y}


def with_text_keys(argument: str, values: Mapping[Any, Any]) -> dict[str, Any]:
    named = {str(key): value for key, value in values.items()}
    if len(named) < len(values):
        raise ValueError(
            f"{argument} has the keys {list(values)}, some of which are the same name once they "
            "are written as text. Rename one."
        )
    return named


def renumbered(y: Tensor, numbers: list[int]) -> Tensor:
    """With numbers[i] in place of each label i. Missing ones stay so."""
    is_missing = y < 0
    return y.where(is_missing, y.new_tensor([*numbers, 0])[y.masked_fill(is_missing, 0)])


def as_before(before: bool | None, now: bool, error: str) -> bool:
    if before not in (None, now):
        raise ValueError(error)
    return now


def names_in(item: Any) -> bool:
    objects = _as_objects(item)
    return objects is not None and all(isinstance(one, str | bytes) for one in objects.flat)


def require_no_nan(y: Tensor) -> None:
    if y.is_floating_point() and y.isnan().any():
        raise missing_labels("NaN", int(y.isnan().nonzero()[0, 0]))


def missing_labels(mark: str, row: int) -> ValueError:
    return ValueError(
        f"y has missing labels, marked {mark}, the first at row {row}. Drop those examples, or "
        "fill them in and give them weight 0. A class label of -100 is left out by itself."
    )


def _as_objects(labels: Any) -> np.ndarray | None:
    """Unless they are surely numbers, none of them masked, or there are none."""
    if isinstance(labels, Tensor):
        return None
    if np.ma.is_masked(labels):
        return np.array(labels.tolist(), dtype=object)
    is_list = isinstance(labels, list | tuple)
    if is_list and any(isinstance(label, Tensor) for label in labels):
        return None
    # pandas would turn integers into floats where some are missing.
    has_gaps = getattr(labels, "hasnans", False) and labels.dtype.kind in "iub"
    array = np.asarray(labels, dtype=object if is_list or has_gaps else None)
    if not array.size or array.dtype.kind not in "OUST":
        return None
    has_text_or_blank = any(isinstance(one, str | bytes) or is_blank(one) for one in array.flat)
    return array.astype(object) if has_text_or_blank else None
