"""The labels of groups, as integers."""

import datetime
import hashlib
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.inputs.arrays import ArrayLike, as_tensor, is_blank


class GroupIds:
    """Equal labels get equal ids in any batch or process. Those of integers are the integers.

    Attributes:
        names: The text of each id that `in_order` gave, unless all the labels were numbers.
    """

    def __init__(self) -> None:
        self.names: dict[int, str] | None = None
        self._labels: dict[int, Any] = {}  # by id, unless they were integers

    def encode(self, labels: ArrayLike) -> Tensor:
        """Return the ids, as int64 on the host."""
        array = None if isinstance(labels, Tensor) else np.asarray(labels)
        if array is not None and array.dtype.kind in "OUSMm":
            # NumPy would turn a NaN in a list of names into the name "nan".
            _require_present(np.asarray(labels, object) if isinstance(labels, list) else array)
            return self._of_names(array)
        if array is not None and not np.ma.isMaskedArray(labels):
            labels = array  # pandas' nullable numbers have then become NaN
        values = as_tensor("groups", labels).detach().cpu()
        if not values.is_floating_point():
            return values.long()
        if not values.isfinite().all():
            row = int((~values.isfinite()).flatten().nonzero()[0])
            raise _missing("a NaN or an infinity", row)
        distinct, places = values.double().unique(return_inverse=True)
        # A whole number is that integer, in whichever dtype it came. Any other is its bits.
        ids = distinct.long().where(distinct == distinct.long(), distinct.view(torch.int64))
        self._labels.update(zip(ids.tolist(), distinct.tolist(), strict=True))
        return ids[places]

    def in_order(self, ids: Tensor | None, ranks: Ranks) -> Tensor | None:
        """Renumber the ids to sort as their labels do. All must have been encoded."""
        labels: dict[int, Any] = {}
        for theirs in ranks.gather(self._labels):
            labels.update(theirs)
        if all(isinstance(label, float) and label == number for number, label in labels.items()):
            return ids  # they are whole numbers, and so their own ids
        # Some batches may have held integers.
        own = [] if ids is None else ids.unique().tolist()
        for integers in ranks.gather([number for number in own if number not in labels]):
            labels.update(zip(integers, integers, strict=True))
        places = _places(labels)
        if not all(isinstance(label, numbers.Number) for label in labels.values()):
            self.names = {places[number]: _text(label) for number, label in labels.items()}
        if ids is None:
            return None
        own_ids, index = ids.unique(return_inverse=True)
        return ids.new_tensor([places[number] for number in own_ids.tolist()])[index]

    def _of_names(self, array: np.ndarray) -> Tensor:
        names, first, places = np.unique(array.astype(str), return_index=True, return_inverse=True)
        digests = [hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names]
        ids = np.frombuffer(b"".join(digests), np.int64)
        self._labels.update(zip(ids.tolist(), array.reshape(-1)[first], strict=True))
        return torch.from_numpy(ids[places].reshape(array.shape))


def _places(labels: dict[int, Any]) -> dict[int, int]:
    """Return each id's place in the order of the labels."""
    try:
        ordered = sorted(labels, key=lambda number: labels[number])
    except TypeError:  # labels of several kinds have no order
        ordered = sorted(labels)
    return {number: place for place, number in enumerate(ordered)}


def _text(label: Any) -> str:
    """Write a label alike in whichever dtype it came."""
    if isinstance(label, np.datetime64 | datetime.date) and not getattr(label, "tzinfo", None):
        return str(np.datetime_as_string(np.array(label, "datetime64[us]"), unit="auto"))
    return label.decode() if isinstance(label, bytes) else str(label)


def _require_present(labels: np.ndarray) -> None:
    if labels.dtype.kind in "Mm":
        is_missing = np.isnat(labels).ravel().tolist()
    else:
        values = labels.ravel().tolist()
        is_missing = list(map(_is_missing, values)) if any(map(_is_missing, set(values))) else []
    if any(is_missing):
        row = is_missing.index(True)
        raise _missing(repr(labels.flat[row]), row)


def _is_missing(label: object) -> bool:
    return is_blank(label) or label in ("", b"")


def _missing(mark: str, row: int) -> ValueError:
    return ValueError(
        f"groups holds {mark} at row {row}, where a group is missing. Drop such rows, or give "
        "each its group, or one of its own if it has none."
    )
