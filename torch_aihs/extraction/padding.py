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
    passes = []
    for rows in groups:
        group = call.take(rows)
        least = least_padded(run, group, real[rows])
        passes.append((rows, *(least or _at_width(run, group, real[rows], real.shape[1]))))
    return _joined(passes, real)


def least_padded(run: Run, call: Call, real: Tensor) -> tuple[Tensor, ByLayer] | None:
    """Run the examples with as little padding as the backbone takes, and that on the right.

    A wide convolution needs a least length, and a chunked model a multiple of its chunk.

    Returns:
        The positions that were run, and their features. None if it takes only the given length.
    """
    given = real.shape[1]
    length = int(real.sum(1).max()) or given
    powers = [2**power for power in range(length.bit_length(), given.bit_length() + 1)]
    for width in [length, *powers, 2 * given] if length < given else []:
        try:
            if width != given:
                return _at_width(run, call, real, width)
        except Exception as error:
            raise_if_out_of_memory(error)
    return None


def in_batches_of(size: int, run: Run, call: Call) -> ByLayer:
    """Run a backbone that takes one number of examples only. The last one fills what is left."""
    n = call.count()
    if not n or n == size:
        return run(call)
    batches = [[min(row, n - 1) for row in range(at, at + size)] for at in range(0, n, size)]
    passes = [run(call.take(rows)) for rows in batches]
    joined = {}
    for name, first in passes[0].items():
        parts = [by_layer[name] for by_layer in passes]
        values = torch.cat([part.values for part in parts])[:n]
        reals = [part.real for part in parts if part.real is not None]
        joined[name] = first._replace(values=values, real=torch.cat(reals)[:n] if reals else None)
    return joined


def _at_width(run: Run, call: Call, real: Tensor, width: int) -> tuple[Tensor, ByLayer]:
    """Beyond the given length, the last of the padding is repeated."""
    steps = torch.arange(width, device=real.device).clamp(max=real.shape[1] - 1)
    positions = _real_first(real)[:, steps]
    return positions, run(call.gather(positions, real.shape[1]))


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
