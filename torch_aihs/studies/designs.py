"""Which rows a study fits and which it scores: test sets, a quarter of its own, or folds."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_aihs.distributed.ranks import ALONE
from torch_aihs.evaluation import quotas
from torch_aihs.evaluation.splits import Split
from torch_aihs.evaluation.splitter import Splitter
from torch_aihs.evaluation.task import Task
from torch_aihs.extraction.batches import Say
from torch_aihs.extraction.labels import IGNORED
from torch_aihs.features.contents import Contents
from torch_aihs.inputs.data import weights_of
from torch_aihs.probing import examples, overlap
from torch_aihs.probing.examples import Examples
from torch_aihs.probing.layers import Training
from torch_aihs.probing.scoring import Trained, scored_rows
from torch_aihs.probing.task import targets_of


class Test(NamedTuple):
    """The rows behind one score. Each of a study's fits scores one piece of them.

    Attributes:
        task: That of the fits, and any classes that only these rows have.
        y, groups: Of the pieces in turn.
    """

    pieces: list[Examples]
    task: Task
    y: Tensor
    groups: Tensor | None

    @property
    def folds(self) -> Tensor:
        sizes = torch.tensor([len(piece.y) for piece in self.pieces], device="cpu")
        return torch.arange(len(sizes), device="cpu").repeat_interleave(sizes)


def labelled(name: str, contents: Contents) -> Contents:
    """Return the contents with that set of labels alone, and the rows that have them."""
    labels = contents.notes.labels[name]
    contents = contents._replace(notes=contents.notes._replace(labels={name: labels}))
    is_missing = labels.values.isnan() | (labels.values == IGNORED)
    return examples.weighted(examples.without_rows(contents, is_missing))


def trained_of(training: Training) -> Trained:
    return training.trained(overlap.sums_if_named(training.examples.contents), ALONE)


def given_test(contents: Contents, trained: Trained, check: bool, say: Say) -> Test:
    _require_several_groups(contents.notes.group_ids(ALONE))
    _require_several(len(contents.rows), "examples")
    test = _test_of([contents], trained, check, say)
    if test.groups is not None:
        return test
    (rows,) = test.pieces
    data = targets_of(test.task, rows._replace(weight=None), ALONE)
    return test._replace(groups=Splitter(data, ALONE, layers=_layers_of(rows)).grouping.ids)


def own_splits(whole: Training, folds: Any, check: bool, say: Say) -> tuple[list[Training], Test]:
    """Hold out each fold, or with none, a quarter. Every part keeps the groups of any layer."""
    rows = whole.examples
    data = targets_of(whole.task, rows, ALONE)
    splitter = Splitter(data, ALONE, layers=_layers_of(rows))
    groups = splitter.grouping.ids
    contents = rows.contents
    if rows.groups is None:
        contents = contents._replace(notes=contents.notes._replace(groups=groups))
    if folds is None:
        nothing = Split(None, torch.arange(0, device="cpu"))
        splits = splitter.hold_out(quotas.SWEEP).splits[:1] or [nothing]
    else:
        splits = splitter.requested(whole.with_own_rows(folds)).splits
        _require_scored_once(splits)
        if check and not isinstance(folds, int) and splitter.would_leak(splits):
            raise _leak(rows.groups is not None)

    trainings = []
    scored = []
    for split in splits:
        fitted = weights_of(split.training(data)).nonzero()[:, 0]
        weight = None if rows.weight is None else rows.weight[fitted]
        own = None if groups is None else groups[fitted]
        if rows.groups is None and own is not None and len(own.unique()) < 2:
            own = None  # the fit must find smaller ones
        kept = Examples(contents.at(fitted), rows.y[fitted], weight, own)
        trainings.append(whole._replace(examples=kept))
        scored.append(split.test[splitter.grouping.may_score(split.test)])
    # One group that was only found still gets its score, with an interval that says nothing.
    _require_several_groups(None if rows.groups is None else rows.groups[torch.cat(scored)])
    _require_several(sum(map(len, scored)), "examples")
    pairs = [(training, own) for training, own in zip(trainings, scored, strict=True) if len(own)]
    pieces = [contents.at(own) for _, own in pairs]
    return [training for training, _ in pairs], _test_of(pieces, trained_of(whole), False, say)


def _require_scored_once(splits: list[Split]) -> None:
    tests = torch.cat([split.test for split in splits])
    if len(tests.unique()) < len(tests):
        raise ValueError(
            "folds scores some rows several times, and a sweep counts each row once. Pass folds "
            "whose test rows do not overlap, such as a number of them."
        )


def _leak(has_groups: bool) -> ValueError:
    parted = "a group or an example" if has_groups else "copies, or neighbours in a series,"
    other = ", or a splitter such as GroupKFold" if has_groups else ""
    return ValueError(
        f"folds has {parted} on both sides of a split, so the score would be too good. Pass a "
        f"number of folds, which keeps such rows together{other}. To allow it, pass check=False."
    )


def _test_of(parts: list[Contents], trained: Trained, check: bool, say: Say) -> Test:
    pieces = [
        scored_rows(part, overlap.sums_if_named(part) if check else {}, trained, check, ALONE, say)
        for part in parts
    ]
    y = torch.cat([piece.y for piece in pieces])
    _require_several(len(y), "examples")
    task, y = _with_new_classes(trained.task, y)
    y = targets_of(task, pieces[0]._replace(y=y, weight=None), ALONE).y
    if len(pieces) == 1:
        return Test([pieces[0]._replace(y=y)], task, y, pieces[0].groups)
    # Each piece may have numbered its groups afresh, and no group lies in two.
    known = [
        piece.groups.unique(return_inverse=True)[1] for piece in pieces if piece.groups is not None
    ]
    groups = [ids * len(known) + fold for fold, ids in enumerate(known)]
    return Test(pieces, task, y, torch.cat(groups) if groups else None)


def _with_new_classes(task: Task, y: Tensor) -> tuple[Task, Tensor]:
    """Number the classes that only the test set has after the others. They count as errors."""
    if task.name != "classification" or y.numel() != len(y):
        return task, y
    is_new = y >= task.n_outputs
    new, places = y[is_new].unique(return_inverse=True)
    y = y.masked_scatter(is_new, (task.n_outputs + places).to(y.dtype))
    return task._replace(n_outputs=task.n_outputs + len(new)), y


def _layers_of(rows: Examples) -> Iterator[Tensor]:
    return map(rows.features, rows.names)


def _require_several_groups(groups: Tensor | None) -> None:
    if groups is not None:
        _require_several(len(groups.unique()), "groups")


def _require_several(count: int, unit: str) -> None:
    if count < 2:
        raise ValueError(
            f"An interval needs at least two {unit} to score, and there are {count}. Pass more "
            f"{unit}, or a test set that has them."
        )
