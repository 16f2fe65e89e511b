"""Targets that could be meant another way, in words that name the reading and the other one."""

import math

import torch
from torch import Tensor

from torch_aihs.evaluation.task import Task
from torch_aihs.probing.examples import Examples

# Fewer integers than this are classes or grades, which a classifier serves well.
_MANY_VALUES = 20
# Classes in no order put 1/(classes − 1) of their means' spread on a line through their indices.
_TREND = 0.3
_TREND_ROWS = 4096
_LEAST_YEAR = 1000
_TOKENS = "For a label on each token, pass pool='tokens', or on each pixel, pool=Pixels()."


def doubt_of(rows: Examples, task: Task, guessed: bool, are_named: bool) -> str | None:
    """Describe any doubt. `guessed` says that the user gave neither a task nor n_classes."""
    if not len(rows.y):
        return None
    if task.name == "classification":
        return _doubt_of_classes(rows, are_named) if guessed else None
    source = rows.contents.source
    findings = None if source is None or rows.contents.has_tokens else source.findings
    grids = [] if findings is None else list(findings.grids.values())
    return _doubt_of_targets(rows.y, task, guessed, grids)


def _doubt_of_classes(rows: Examples, are_named: bool) -> str | None:
    y = rows.y.flatten()
    if len(y) != len(rows.y):  # one-hot rows leave no doubt
        return None
    values, counts = y.unique(return_counts=True)
    if are_named:
        return _all_different(counts)
    doubt = _amounts(rows, values, counts)
    # One example a class is ordinary. With a third item, the batch may be (x, index, y).
    if doubt is None and rows.weight is not None:
        return _all_different(counts)
    return doubt


def _doubt_of_targets(
    y: Tensor, task: Task, guessed: bool, grids: list[tuple[int, ...]]
) -> str | None:
    """Describe any doubt of amounts or of several labels. `grids` are the layers' tokens."""
    whole = not y.is_floating_point() or bool((y == y.round()).all())
    several = task.n_outputs > 1
    if not guessed:
        return None
    if several and whole and task.n_outputs in map(math.prod, grids):
        return (
            f"y has one value for each token, but is read as {task.n_outputs} targets of the "
            f"whole example. {_TOKENS} To keep this reading, pass task={task.name!r}."
        )
    return _classes(y, whole, several) if task.name == "regression" else None


def _all_different(counts: Tensor) -> str | None:
    if len(counts) <= _MANY_VALUES or counts.max() > 1:
        return None
    return (
        f"Each of the {len(counts)} examples has a label of its own, and so its own class. If "
        "those are paths or indices, pick the labels with unpack=. If they are the labels, pass "
        "task='classification'."
    )


def _amounts(rows: Examples, values: Tensor, counts: Tensor) -> str | None:
    many = len(values) > _MANY_VALUES
    low = int(values[0])
    uneven = low > 0 and counts.min() < counts.max()
    if not (low >= _LEAST_YEAR or (many and (uneven or _trend(rows) > _TREND))):
        return None
    return (
        f"y holds {len(values)} different integers from {low} to {int(values[-1])}, which are "
        "read as classes. If they are amounts, such as ages or counts, pass task='regression', "
        "and if they are classes, task='classification'."
    )


def _trend(rows: Examples) -> float:
    """Return the share of the class means' spread that a line through the labels explains."""
    y = rows.y.flatten()
    step = math.ceil(len(y) / _TREND_ROWS)
    x = rows.contents.at(range(0, len(y), step)).features(rows.names[-1]).cpu().double()
    values, y, counts = y[::step].unique(return_inverse=True, return_counts=True)
    x = x - x.mean(0)
    amounts = values[y].double()
    sums = x.new_zeros(len(values), x.shape[1]).index_add_(0, y, x)
    between = (sums.square().sum(1) / counts).sum()
    noise = (x.square().sum() - between) / max(len(y) - len(values), 1)  # in each degree of freedom
    amounts = amounts - amounts.mean()
    line = (amounts @ x).square().sum() / amounts.square().sum()
    # With few examples a class, the means are mostly noise: count at least a few times it.
    return float((line - noise) / torch.maximum(between - noise * (len(values) - 1), 10 * noise))


def _classes(y: Tensor, whole: bool, several: bool) -> str | None:
    keep = "To keep the regression, pass task='regression'."
    if several and not y.is_floating_point():
        return f"y holds several integers for each example, read as amounts. {_TOKENS} {keep}"
    if several and y.min() >= 0 and ((y.sum(1) - 1).abs() < 1e-3).all():
        return (
            "y's rows sum to 1, as soft labels do, and are fitted by regression. For classes, "
            f"pass their argmax. {keep}"
        )
    values = y.unique().tolist() if whole else []
    if several and values in ([-1, 0, 1], [-100, 0, 1]):
        return (
            f"y holds only 0, 1 and {values[0]:g}, read as amounts. If that marks an uncertain or "
            f"missing label, map it to 0 or 1, or fit each label on the rows that have it. {keep}"
        )
    values = [] if several else values
    if 1 < len(values) <= len(y) / 5 and values in ([-1, 1], list(range(len(values)))):
        return (
            f"y holds {len(values)} different whole numbers as floats, read as amounts. If they "
            f"are classes, number them from 0 and pass task='classification'. {keep}"
        )
    return None
