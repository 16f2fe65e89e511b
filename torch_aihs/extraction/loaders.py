"""Reading a `DataLoader`'s data set once, whole and in its own order.

Shuffling, `drop_last` and a `DistributedSampler`'s repeats serve SGD, and here only do harm. The
loader's collation, its workers and any subset are kept, and the loader itself is never changed.
"""

import array
import copy
from collections.abc import Iterable, Iterator, Sequence, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data
from torch.utils.data import BatchSampler, DataLoader, IterableDataset


class Whole:
    """The batches of a loader. Anything but a `DataLoader` is read as it is.

    Attributes:
        may_repeat: Whether it follows a sampler that could draw an example twice.
    """

    def __init__(self, loader: Iterable[Any]) -> None:
        self.may_repeat = False
        self._drawn = array.array("q")
        self._is_planned = True  # the order is the data set's, or one that the user listed
        is_known = isinstance(loader, DataLoader) and "batch_sampler" in vars(loader)
        self.batches = self._copy_of(loader) if is_known else loader  # type: ignore[arg-type]

    @property
    def is_ordered(self) -> bool:
        """True if labels that come later can be matched to the examples that were read."""
        return self._is_planned or np.array_equal(self._drawn, np.arange(len(self._drawn) or 1))

    def indices(self, n_examples: int) -> Tensor | None:
        """Return each example's index in the data set, if a sampler was followed that shows it."""
        if len(self._drawn) != n_examples or not n_examples:
            return None
        return torch.from_numpy(np.array(self._drawn))

    def _copy_of(self, loader: DataLoader[Any]) -> DataLoader[Any]:
        changes: dict[str, Any] = {"drop_last": False, "in_order": True}
        changes |= {"persistent_workers": False, "_iterator": None}
        if isinstance(loader.dataset, IterableDataset):
            self._is_planned = loader.num_workers < 2  # whose shares would be interleaved
        elif loader.batch_sampler is not None:
            changes["batch_sampler"] = self._batches_of(loader.batch_sampler)
        elif type(loader.sampler) is BatchSampler:  # the data set takes a list of indices
            changes["sampler"] = self._batches_of(loader.sampler)
        else:
            changes["sampler"] = self._indices_of(loader.sampler)
        whole = copy.copy(loader)
        vars(whole).update(changes)  # torch refuses to set these once a loader is made
        return whole

    def _batches_of(self, batches: Iterable[Any]) -> Iterable[Any]:
        if type(batches) is not BatchSampler:
            return self._followed(batches, is_planned=isinstance(batches, Sequence))
        return BatchSampler(self._indices_of(batches.sampler), batches.batch_size, drop_last=False)

    def _indices_of(self, sampler: Any) -> Iterable[Any]:
        kind = type(sampler)
        if kind is data.SequentialSampler or (kind is data.RandomSampler and _permutes(sampler)):
            return range(len(sampler))
        if kind is data.DistributedSampler:
            return range(sampler.rank, len(sampler.dataset), sampler.num_replicas)
        listed = sampler.indices if kind is data.SubsetRandomSampler else sampler
        return self._followed(listed, isinstance(listed, Sequence | Tensor | np.ndarray))

    def _followed(self, sampler: Iterable[Any], is_planned: bool) -> Iterable[Any]:
        self.may_repeat = True
        self._is_planned = is_planned
        return _Recording(sampler, self._drawn)


class _Recording:
    """A sampler whose draws are noted, where they are indices or batches of them."""

    def __init__(self, sampler: Iterable[Any], drawn: "array.array[int]") -> None:
        self._sampler = sampler
        self._drawn = drawn

    def __len__(self) -> int:
        if not isinstance(self._sampler, Sized):
            raise TypeError("The sampler has no length.")
        return len(self._sampler)

    def __iter__(self) -> Iterator[Any]:
        del self._drawn[:]
        for draw in self._sampler:
            items = draw if isinstance(draw, list) else [draw]
            self._drawn.extend(int(item) for item in items if _is_index(item))
            yield draw


def _permutes(sampler: data.RandomSampler) -> bool:
    return not sampler.replacement and len(sampler) == len(sampler.data_source)


def _is_index(item: object) -> bool:
    is_number = isinstance(item, Tensor) and item.ndim == 0 and not item.is_floating_point()
    return is_number or isinstance(item, int | np.integer)
