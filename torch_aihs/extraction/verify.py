"""The one test of a plan: an example alone and unpadded has the features that it has in its batch.

A mask is enough for most backbones. Others count positions from the start of the padding, or
normalise or convolve across it, or mix the examples.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.extraction.calls import Call
from torch_aihs.extraction.modules import raise_if_out_of_memory
from torch_aihs.extraction.padding import ByLayer, Run, is_right_padded, shifted
from torch_aihs.extraction.pooling import Features
from torch_aihs.extraction.reading import Remedy

# The example's row in the batch. It has a neighbour on each side, since a recurrent layer looks
# only one way.
ROW = 1


class Trial(NamedTuple):
    together: Call  # of three examples
    alone: Call  # of the middle one twice, since a backbone may squeeze a batch of one
    real: Tensor | None  # the mask of the three


def trial_of(call: Call, real: Tensor | None = None) -> Trial:
    """With a mask, of the most padded example."""
    n = call.count()
    assert n
    if real is None:
        return Trial(call.take([1 % n, 0, n - 1]), call.take([0, 0]), None)
    lengths = real.sum(1)
    shortest = int(lengths.where(lengths > 0, real.shape[1]).argmin())
    longest = int(lengths.argmax())
    rows = [longest, shortest, longest]
    positions = real[shortest].nonzero().T.expand(2, -1)
    alone = call.take([shortest, shortest]).gather(positions, real.shape[1])
    return Trial(call.take(rows), alone, real[rows])


def agree(together: ByLayer, alone: ByLayer, tolerance: float, row: int = 0) -> bool:
    """Whether `row` of `alone` has the middle example's features."""
    for name, features in together.items():
        typical = torch.cat([features.of(other) for other in range(3)])
        if not are_close(features.of(ROW), alone[name].of(row), typical, tolerance):
            return False
    return True


def are_close(ours: Tensor, theirs: Tensor, typical: Tensor, tolerance: float) -> bool:
    """Of rows of features. Other checks see non-finite ones.

    Each feature is measured in its size in the `typical` rows, or a huge one would hide the rest.
    """
    if ours.shape != theirs.shape:
        return False
    if not ours.numel():
        return True
    sizes = typical.abs().amax(0)
    units = sizes.clamp(min=sizes.where(sizes > 0, torch.nan).nanmedian().nan_to_num(1))
    norms = (torch.stack([ours - theirs, ours, theirs]) / units).flatten(1).norm(dim=1)
    return not norms[0] > tolerance * norms[1:].max()


def cheapest_remedy(run: Run, call: Call, real: Tensor, tolerance: float) -> Remedy:
    """The cheapest way of undoing this padding that passes the test."""
    trial = trial_of(call, real)
    assert trial.real is not None
    try:
        alone = run(trial.alone)
        together = run(trial.together)
    except Exception as error:  # the backbone takes one length only, as Whisper does
        raise_if_out_of_memory(error)
        return Remedy.MASKED
    if any(alone[name].width != features.width for name, features in together.items()):
        return Remedy.MASKED
    together = {name: _of_real_tokens(layer, trial.real) for name, layer in together.items()}
    # A mask that had to be resampled is exact for some lengths only.
    if any(features.resampled for features in together.values()):
        return Remedy.TRIMMED
    if agree(together, alone, tolerance):
        return Remedy.MASKED
    if is_right_padded(trial.real):
        return Remedy.TRIMMED
    is_mended = agree(shifted(run, trial.together, trial.real), alone, tolerance)
    return Remedy.SHIFTED if is_mended else Remedy.TRIMMED


def _of_real_tokens(features: Features, real: Tensor) -> Features:
    """Where each token is a row, those of the padding are not compared."""
    is_unmasked = features.real is None and features.values.shape[:-1] == real.shape
    return features._replace(real=real.to(features.values.device)) if is_unmasked else features
