"""From a test or validation set to the rows that may score a fit. Every caller goes this way."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.evaluation.task import Task
from torch_aihs.extraction.batches import Say
from torch_aihs.features.contents import Contents
from torch_aihs.probing import codes, examples, overlap
from torch_aihs.probing.examples import Classes, Examples
from torch_aihs.probing.overlap import Roster, Sums

# The chance below which a random split would not leave a class wholly out of the fit.
_UNLIKELY = 1e-6


class Trained(NamedTuple):
    """What a fit rests on.

    Attributes:
        roster: None for a probe that was loaded.
        seen: The classes that had examples, on the host. None asks for no check of them.
    """

    task: Task
    classes: Classes
    roster: Roster | None
    seen: Tensor | None
    n_rows: int


def scored_rows(
    contents: Contents, sums: Sums, trained: Trained, check: bool, ranks: Ranks, say: Say
) -> Examples:
    """Return the rows to score. With `check`, refuse those that would give a wrong number."""
    task = trained.task
    are_classes = task.name == "classification"
    with ranks.together():
        rows = examples.for_scoring(contents, trained.classes, are_classes, check, say)
        if check and task.name == "regression":
            codes.refuse_among_amounts(rows.y, weight=None)
    if not ranks.any(len(rows.y) > 0):
        raise ValueError(
            "No example is left to score: the label is missing or sample_weight is zero for all. "
            "Pass some that have a label and a weight."
        )
    if check and trained.roster is not None:
        overlap.require_apart(trained.roster, overlap.roster_of(rows.contents, sums, ranks))
    if check and are_classes and trained.seen is not None:
        _require_fitted_classes(rows, trained, ranks)
    return rows


def class_indices(y: Tensor) -> Tensor:
    """Return each row's class, from indices or one-hot rows. Whether they are is checked later."""
    return y.long().flatten() if y.numel() == len(y) else y.long().flatten(1).argmax(1)


def _require_fitted_classes(rows: Examples, trained: Trained, ranks: Ranks) -> None:
    """Refuse classes that the fit lacks, unless they are as rare as a random split would leave."""
    assert trained.seen is not None
    y = class_indices(rows.y)
    if rows.groups is not None:  # a group's rows of one class count once
        y = torch.stack([rows.groups, y]).unique(dim=1)[1]
    y = torch.cat(ranks.gather(y))
    unseen, counts = y[~torch.isin(y, trained.seen) & (y >= 0)].unique(return_counts=True)
    if not len(unseen):
        return
    n_scored = sum(ranks.gather(len(rows.y)))
    chance = (n_scored / (n_scored + trained.n_rows)) ** int(counts.max())
    is_most = 2 * int(counts.sum()) > len(y) and trained.n_rows >= n_scored
    if chance < _UNLIKELY or is_most:
        names = trained.classes.names or trained.classes.declared or []
        shown = [names[at] if at < len(names) else at for at in unseen[:5].tolist()]
        count = max(trained.task.n_outputs, int(unseen.max()) + 1)
        raise ValueError(
            f"y holds the classes {shown}, which no training example had, as happens when rows "
            "that are sorted by class are cut in two. Shuffle them before splitting, or to count "
            f"them as errors, pass check=False, or fit a probe with n_classes={count}."
        )
