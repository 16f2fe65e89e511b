"""What a probe's targets mean: which task, how many outputs, and each class's weight."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.evaluation.task import Task
from torch_aihs.extraction.labels import IGNORED, missing_labels
from torch_aihs.inputs.data import Data, blank_columns, check_data, count_rows, weights_of
from torch_aihs.inputs.targets import class_totals
from torch_aihs.probing.examples import Examples

_MOST_UNSEEN_CLASSES = 10_000
# A lone value above this, among 0s and 1s, is no grade of a label.
_LARGEST_GRADE = 8


def targets_of(task: Task, examples: Examples, ranks: Ranks) -> Data:
    """Return the checked targets, weights and groups. A column of zeros stands in for x."""
    blank = torch.zeros(len(examples.y), 1, device="cpu")
    with ranks.together():
        data = check_data(blank, as_fitted(task, examples.y), examples.weight, None, task.n_outputs)
    count_rows(data, ranks)
    return data._replace(groups=examples.groups)


def as_fitted(task: Task, y: Tensor) -> Tensor:
    """Return y as the head takes it."""
    if len(y) == 0:
        shape = (0,) if task.name == "classification" else (0, task.n_outputs)
        return y.new_zeros(shape, dtype=torch.int64)
    if task.name == "classification":
        if _is_one_hot(y) and y.shape[1] <= task.n_outputs:
            return y.long().argmax(1)
        if y.numel() != len(y) or (y != y.long()).any():
            raise ValueError(
                f"y has shape {tuple(y.shape)} and dtype {y.dtype}, but classification needs "
                "a class index or a one-hot row for each example. Pass those, or another "
                "task, or pool='tokens' for a label on each token."
            )
        return _checked_classes(task, y.flatten().long())
    if task.name == "multilabel" and not _is_binary(y):
        _refuse_sentinels(y)
        raise ValueError("y must hold only 0 and 1 for task='multilabel'. Binarise it.")
    if y[0].numel() != task.n_outputs:
        raise ValueError(
            f"y has {y[0].numel()} targets, but the probe was fitted on {task.n_outputs}. Give "
            "every example the same targets."
        )
    y = y.reshape(len(y), -1)
    return y.nan_to_num(0) if task.name == "multilabel" else y  # as a label that never occurs


def _checked_classes(task: Task, y: Tensor) -> Tensor:
    if y.min() < 0:
        raise ValueError(
            f"y has the class index {int(y.min())} at row {int(y.argmin())}. If it marks a "
            f"missing label, map it to {IGNORED} with unpack=. Else number the classes from 0."
        )
    if y.max() >= task.n_outputs:
        raise ValueError(
            f"y has the class index {int(y.max())} at row {int(y.argmax())}, but the probe has "
            f"{task.n_outputs} classes. Fit it with n_classes={int(y.max()) + 1}, or if that "
            f"marks a missing label, map it to {IGNORED} with unpack=."
        )
    return y


def require_width(width: int, of_fit: int) -> None:
    if width != of_fit:
        raise ValueError(
            f"There are {width} features, but the fit had {of_fit}. Prepare the "
            "inputs of both in the same way."
        )


def _refuse_sentinels(y: Tensor) -> None:
    """Refuse one other value among 0s and 1s, which is likely to mark a missing label."""
    is_other = (y != 0) & (y != 1)
    others = y[is_other].unique()
    if len(others) == 1 and (y == 0).any() and (others[0] < 0 or others[0] > _LARGEST_GRADE):
        raise missing_labels(f"{float(others[0]):g}", int(is_other.nonzero()[0, 0]))


class _Targets(NamedTuple):
    """What the targets are like."""

    row_shape: tuple[int, ...]
    is_floating: bool
    is_binary: bool
    is_one_hot: bool
    largest: float
    n_rows: int

    @staticmethod
    def of_all_ranks(y: Tensor, ranks: Ranks) -> "_Targets":
        own = None
        if len(y):
            largest = float(y.double().nan_to_num(0, 0, 0).max()) if y.numel() else 0
            kinds = y.is_floating_point(), _is_binary(y), _is_one_hot(y)
            own = _Targets(tuple(y.shape[1:]), *kinds, largest, len(y))
        known = [theirs for theirs in ranks.gather(own) if theirs is not None]
        shapes = [theirs.row_shape for theirs in known]
        if len(set(shapes)) > 1:
            raise ValueError(
                f"y's rows differ in shape between ranks: {shapes}. Make them the same."
            )
        return _Targets(
            row_shape=shapes[0],
            is_floating=any(theirs.is_floating for theirs in known),
            is_binary=all(theirs.is_binary for theirs in known),
            is_one_hot=all(theirs.is_one_hot for theirs in known),
            largest=max(theirs.largest for theirs in known),
            n_rows=sum(theirs.n_rows for theirs in known),
        )


def infer_task(
    y: Tensor, name: str, n_classes: int | None, names: list[str] | None, ranks: Ranks
) -> Task:
    """Return the task that y implies. With `names`, y holds indices into them."""
    if names is not None:
        if name not in ("auto", "classification") or n_classes not in (None, len(names)):
            raise ValueError(
                f"y holds {len(names)} names, which are classes. Drop task and n_classes, or "
                "turn the names into numbers with unpack=."
            )
        return Task("classification", len(names), is_vector=True)
    targets = _Targets.of_all_ranks(y, ranks)
    width = targets.row_shape[0] if targets.row_shape else 1
    if name in ("auto", "classification") and targets.is_one_hot:
        if n_classes is not None and n_classes < width:
            raise ValueError(
                f"y's one-hot rows have {width} columns, but n_classes={n_classes}. Raise "
                "n_classes, or drop it."
            )
        return Task("classification", n_classes or width, is_vector=True)
    if name == "auto" and width == 1:
        name = "regression" if targets.is_floating and n_classes is None else "classification"
    elif name == "auto":
        name = "multilabel" if targets.is_binary else "regression"
    if name != "classification":
        return Task(name, width, is_vector=not targets.row_shape)
    if n_classes is None and targets.largest > targets.n_rows + _MOST_UNSEEN_CLASSES:
        raise ValueError(
            f"y has the class index {targets.largest:.0f} among only {targets.n_rows} examples. "
            "Number the classes from 0, or pass task='regression' or n_classes."
        )
    return Task(name, n_classes or max(int(targets.largest) + 1, 2), is_vector=True)


def infer_classes(y: Tensor, guess: Task, ranks: Ranks) -> Task:
    """Read whole numbers as classes, even as floats, for a loss that has no use for amounts."""
    if guess.n_outputs > 1:
        with ranks.together():
            _refuse_sentinels(y)
    if not all(ranks.gather(guess.n_outputs == 1 and bool((y == y.floor()).all()))):
        raise ValueError(
            "y holds amounts or soft labels, but a probe with loss='logistic' needs classes or "
            "rows of 0 and 1. Drop loss, or for soft labels, fit an AoptIHSLogistic on "
            "probe.features(inputs)."
        )
    return infer_task(y, "classification", None, None, ranks)


def balanced(data: Data, ranks: Ranks) -> Data:
    """Share the same total weight equally among the classes that occur."""
    totals = class_totals(data, ranks)
    factor = (totals.sum() / totals.count_nonzero() / totals).where(totals > 0, 0)
    return data._replace(weight=weights_of(data) * factor[data.y])


def _is_one_hot(y: Tensor) -> bool:
    return y.ndim == 2 and y.shape[1] > 1 and _is_binary(y) and bool((y.sum(1) == 1).all())


def _is_binary(y: Tensor) -> bool:
    """A column that is NaN throughout does not count."""
    is_known = (y == 0) | (y == 1)
    if y.ndim == 2 and is_known.any():
        is_known |= blank_columns(y)
    return bool(is_known.all())
