"""What a loader says of itself: its classes' names, and the size of its data set."""

from collections.abc import Mapping
from typing import Any

from torch.utils.data import ConcatDataset, Subset

from torch_aihs.extraction.calls import TARGET_KEYS


def class_names(loader: object) -> list[str] | None:
    """In the order of their numbers."""
    return _names_of(getattr(loader, "dataset", None))


def _names_of(dataset: Any) -> list[str] | None:
    if isinstance(dataset, Subset):
        return _names_of(dataset.dataset)
    if isinstance(dataset, ConcatDataset):
        first, *others = map(_names_of, dataset.datasets)
        if first and any(other and other[: len(first)] != first[: len(other)] for other in others):
            raise ValueError(
                "The parts of the loader's ConcatDataset number their classes differently, so one "
                "label means several classes. Give them the same class_to_idx."
            )
        return max([first, *others], key=lambda names: len(names or ()))
    if getattr(dataset, "target_transform", None) is not None:  # it may renumber them
        return None

    numbers = getattr(dataset, "class_to_idx", None)
    names = getattr(dataset, "classes", None)
    features = getattr(dataset, "features", None)
    if isinstance(numbers, Mapping):
        is_complete = set(numbers.values()) == set(range(len(numbers)))
        names = sorted(numbers, key=lambda name: numbers[name]) if is_complete else None
    elif isinstance(features, Mapping):  # Hugging Face's datasets
        key = next((key for key in TARGET_KEYS if key in features), None)
        names = getattr(features.get(key), "names", None)
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        return None
    return list(names) or None


def whole_size(loader: Any) -> int:
    """That of the data set from which its examples are drawn, or 0 if that is unknown."""
    dataset = getattr(loader, "dataset", None)
    while isinstance(dataset, Subset):
        dataset = dataset.dataset
    try:
        return len(dataset)  # type: ignore[arg-type]
    except TypeError:
        return 0
