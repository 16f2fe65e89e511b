"""Undoing a batch's padding, for a backbone whose mask is not enough."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.extraction.calls import Call
from torch_aihs.extraction.modules import raise_if_out_of_memory
from torch_aihs.extraction.pooling import Features
from torch_aihs.extraction.reading import Remedy
from torch_aihs.kernels.transfer import sent

ByLayer = dict[str, Features]
Run = Callable[[Call], ByLayer]


class Tested(NamedTuple):
    remedy: Remedy
    share: float  # of padding, in the example that was run alone


def is_right_padded(real: Tensor) -> bool:
    return bool((real[:, 1:] <= real[:, :-1]).all())


def shifted(run: Run, call: Call, real: Tensor) -> ByLayer:
    positions = _real_first(real)
    by_layer = run(call.gather(positions, real.shape[1]))
    return _joined([(list(range(len(real))), positions, by_layer)], real)


def trimmed(run: Run, call: Call, real: Tensor) -> ByLayer:
    lengths = real.sum(1)
    groups = [(lengths == length).nonzero()[:, 0].tolist() for length in lengths.unique()]
    return in_groups(run, call, real, groups)


def in_groups(run: Run, call: Call, real: Tensor, groups: list[list[int]]) -> ByLayer:
    """A pass for each group of rows, with only the padding that its longest example leaves."""
    order = _real_first(real)
    lengths = real.sum(1).tolist()
    passes = []
    for rows in groups:
        group = call.take(rows)
        positions = order[rows, : max(lengths[row] for row in rows) or None]
        try:
            by_layer = run(group.gather(positions, real.shape[1]))
        except RuntimeError as error:  # too short to run alone, as for a wider convolution
            raise_if_out_of_memory(error)
            positions = order[rows]
            by_layer = run(group.gather(positions, real.shape[1]))
        passes.append((rows, positions, by_layer))
    return _joined(passes, real)


def _real_first(real: Tensor) -> Tensor:
    return (~real).int().argsort(dim=1, stable=True)


def _joined(groups: list[tuple[list[int], Tensor, ByLayer]], real: Tensor) -> ByLayer:
    """Each group's features in the batch's order, and each token back at its position."""
    joined = {}
    for name, first in groups[0][2].items():
        parts = [
            (sent(torch.tensor(rows, device="cpu"), first.values.device), positions, by_layer[name])
            for rows, positions, by_layer in groups
        ]
        if first.values.ndim == 2:
            values = first.values.new_empty(len(real), first.values.shape[1])
            for rows, _, part in parts:
                values[rows] = part.values
            joined[name] = Features(values)
            continue
        same_rate = all(part.values.shape[1] == at.shape[1] for _, at, part in parts)
        width = real.shape[1] if same_rate else max(part.values.shape[1] for *_, part in parts)
        values = first.values.new_zeros(len(real), width, *first.values.shape[2:])
        kept = values.new_zeros(values.shape[:-1], dtype=torch.bool)
        for rows, positions, part in parts:
            steps = torch.arange(part.values.shape[1], device=values.device)
            where = rows[:, None], sent(positions, values.device) if same_rate else steps
            values[where] = part.values
            kept[where] = True if part.real is None else part.real
        joined[name] = Features(values, kept)
    return joined
