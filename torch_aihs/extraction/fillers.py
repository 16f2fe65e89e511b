"""Seeing in the inputs themselves that they are padded, where no mask says so."""

import dataclasses
import re
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_aihs.extraction import masks
from torch_aihs.extraction.calls import Call
from torch_aihs.extraction.reading import Fillers

_NOT_PADDING = re.compile(r"type|segment|special|global|position")


def with_implied_mask(call: Call, fillers: Fillers) -> Call:
    """Give a call that has no mask one that hides the padding id, at either end of each text."""
    ids = call.token_ids()
    if fillers.pad is None or ids is None:
        return call
    is_token = ids != fillers.pad
    real = (is_token.cumsum(1) > 0) & (is_token.flip(1).cumsum(1) > 0).flip(1)
    call = dataclasses.replace(call, has_implied_mask=True)
    if fillers.argument is None or fillers.argument in call.positional:
        return dataclasses.replace(call, spare={**call.spare, "attention_mask": real.long()})
    return dataclasses.replace(call, named={**call.named, fillers.argument: real.long()})


def refuse_end_padding(call: Call, fillers: Fillers) -> None:
    """Of a call with no mask, in which end tokens may be padding or the texts' own."""
    ids = call.token_ids()
    if ids is None or not len(ids):
        return
    for end in fillers.ends:
        for runs in (_trailing(ids == end).sum(1), _trailing(ids.flip(1) == end).sum(1)):
            # Where another id pads, a text that fills its row shows its one end token.
            if runs.max() > (1 if fillers.pad is not None else min(int(runs.min()), 1)):
                raise ValueError(
                    f"The inputs have no mask, and look padded with the id {end}, which is also "
                    "the model's end token. Pass a dict with an 'attention_mask' that is 1 on "
                    "real positions, even if all are, or pass strings and tokenizer=."
                )


def suspects(call: Call) -> Iterator[tuple[str, Tensor]]:
    """Yield each piece of evidence of padding, and the mask that it implies."""
    main = call.main()
    if main is None or main.ndim not in (2, 3) or main.layout != torch.strided:
        return
    for name, tensor in call.leaves():
        if tensor is not main and not _NOT_PADDING.search(name):
            named = [("mask", tensor)]
            real = masks.find_mask(named, main, masks.polarities_of(named, main))
            if real is not None and real.any() and not real.all():
                yield f"the argument {name!r} looks like a padding mask", real

    rows = main.movedim(call.axis, 0).cpu()
    are_ids = rows.ndim == 2 and not rows.is_floating_point()
    for time in range(1, rows.ndim):
        steps = rows.movedim(time, 1).reshape(len(rows), rows.shape[time], -1)
        for filler in {steps[:, end].flatten().mode().values.item() for end in (0, -1)}:
            real = _before_filler((steps == filler).all(2))
            if real is not None:
                yield f"the inputs look padded with {'the id ' * are_ids}{filler:g}", real


def _before_filler(is_filler: Tensor) -> Tensor | None:
    """Return the real positions, if the filler lies only at one end, in runs of several lengths.

    An image's black border lies at both ends.
    """
    for ends in (is_filler, is_filler.flip(1)):
        in_run = _trailing(ends)
        runs = in_run.sum(1)
        if runs.max() > max(int(runs.min()), 1) and torch.equal(in_run, ends):
            return ~is_filler
    return None


def _trailing(marked: Tensor) -> Tensor:
    """Return the marks that run to the end of their row."""
    return ((~marked).flip(1).cumsum(1) == 0).flip(1)
