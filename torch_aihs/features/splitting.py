"""Cutting a set in two, with its groups whole and its classes even."""

import numpy as np
import torch
from torch import Tensor

from torch_aihs.distributed.ranks import ALONE
from torch_aihs.evaluation.dependence import find_groups
from torch_aihs.evaluation.strata import strata_of
from torch_aihs.features.contents import Contents
from torch_aihs.inputs.data import Data
from torch_aihs.inputs.targets import is_two_valued


def marked_for_test(contents: Contents, share: float, seed: int) -> Tensor:
    """Mark about that share of the rows. The first set of labels is the one that is kept even."""
    data = _targets(contents)
    notes = contents.notes
    groups = notes.group_ids(ALONE) if notes.groups is not None else notes.examples
    if groups is None:
        groups = find_groups(data, map(contents.features, contents.columns), ALONE).ids
    if groups is None:
        groups = torch.arange(len(data.y), device="cpu")
    _, groups, sizes = groups.unique(return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        raise ValueError("The set has under two rows or groups, so it cannot be split. Pass more.")

    is_multilabel = data.y.ndim == 2 and is_two_valued(data.y)
    strata = strata_of(data, ALONE, multilabel=is_multilabel or None)
    of_group = torch.zeros_like(sizes)
    if strata is not None:
        of_group.scatter_reduce_(0, groups, strata, "amax")
    order = torch.from_numpy(np.random.default_rng(seed).permutation(len(sizes)))
    order = order[of_group[order].argsort(stable=True)]
    has_others = of_group.bincount()[of_group[order]] > 1  # a class's only group must be fitted
    return _taken(order[has_others] if has_others.any() else order, sizes, share)[groups]


def _taken(order: Tensor, sizes: Tensor, share: float) -> Tensor:
    """Take each group in turn if that brings the rows taken so far nearer their share."""
    taken = []
    owed = 0.0
    for group, size in zip(order.tolist(), sizes[order].tolist(), strict=True):
        owed += share * size
        if owed > size / 2:
            taken.append(group)
            owed -= size
    taken = (taken or [int(order[-1])])[: len(sizes) - 1]  # neither part may be empty
    return torch.isin(torch.arange(len(sizes), device="cpu"), order.new_tensor(taken))


def _targets(contents: Contents) -> Data:
    """Return the labels as a fit would see them. Missing ones are a class, or zeros."""
    n = len(contents.rows)
    blank = torch.zeros(n, 1, device="cpu")
    labels = next(iter(contents.notes.labels.values()), None)
    y = blank if labels is None else labels.values.reshape(n, -1).nan_to_num(0)
    if y.shape[1] > 1 or y.is_floating_point():
        return Data(blank, y, None, y.shape[1])
    classes, y = y[:, 0].unique(return_inverse=True)
    return Data(blank, y, None, len(classes))
