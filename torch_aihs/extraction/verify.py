"""The one test of a plan: an example alone and unpadded has the features that it has in its batch.

A mask is enough for most backbones. Others count positions from the start of the padding, or
normalise or convolve across it, or mix the examples.
"""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_aihs.extraction.calls import Call
from torch_aihs.extraction.modules import raise_if_out_of_memory
from torch_aihs.extraction.padding import ByLayer, Run, is_right_padded, least_padded, shifted
from torch_aihs.extraction.reading import Remedy

# The example's row in the batch. It has a neighbour on each side, since a recurrent layer looks
# only one way.
ROW = 1


@contextlib.contextmanager
def testing(what: str) -> Iterator[None]:
    """Refuse a backbone on which a test cannot run, since that is no pass."""
    try:
        yield
    except Exception as error:
        raise_if_out_of_memory(error)
        cause = error.__cause__ or error
        raise ValueError(
            f"The probe cannot test whether an example's features depend on {what}, since a pass "
            f"over a few of the examples raised {cause!r}. Let the backbone and pool take any "
            "rows of a batch, or pass check=False if the features do not."
        ) from cause


def agree(together: ByLayer, alone: ByLayer, tolerance: float, row: int = 0) -> bool:
    """True if `row` of `alone` has the features of the middle of three examples."""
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


def cheapest_remedy(run: Run, call: Call, real: Tensor, tolerance: float) -> Remedy | None:
    """Return the cheapest way of undoing this padding that passes the test.

    None says that the backbone takes one length only, as Whisper does. The padding is then part of
    each example, and does not depend on its batch.
    """
    lengths = real.sum(1)
    shortest = int(lengths.where(lengths > 0, real.shape[1]).argmin())
    # Longest first, as packed sequences need. Alone is twice, since a batch of one may be squeezed.
    rows = [int(lengths.argmax()), shortest, shortest]
    trio = call.take(rows)
    with testing("its padding"):
        together = run(trio)
    least = least_padded(run, call.take(rows[1:]), real[rows[1:]])
    if least is None:
        return None
    positions, alone = least
    if any(alone[name].width != features.width for name, features in together.items()):
        return None
    alone = _of_real_tokens(alone, real[rows[1:]].gather(1, positions))
    together = _of_real_tokens(together, real[rows])
    # A mask that had to be resampled is exact for some lengths only.
    if any(features.resampled for features in together.values()):
        return Remedy.TRIMMED
    if agree(together, alone, tolerance):
        return Remedy.MASKED
    if is_right_padded(real[rows]):
        return Remedy.TRIMMED
    is_mended = agree(shifted(run, trio, real[rows]), alone, tolerance)
    return Remedy.SHIFTED if is_mended else Remedy.TRIMMED


def _of_real_tokens(by_layer: ByLayer, real: Tensor) -> ByLayer:
    """Where each token is a row, those of the padding are not compared."""
    return {
        name: features._replace(real=real.to(features.values.device))
        if features.real is None and features.values.shape[:-1] == real.shape
        else features
        for name, features in by_layer.items()
    }
