"""Running several padded batches as groups of like length, so that little padding is computed."""

import functools
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torch_aihs.extraction import padding, verify
from torch_aihs.extraction.calls import Call
from torch_aihs.extraction.extractor import Extractor
from torch_aihs.extraction.frozen import while_frozen, without_trace
from torch_aihs.extraction.modules import device_of, raise_if_out_of_memory
from torch_aihs.extraction.padding import ByLayer
from torch_aihs.extraction.pooling import Features
from torch_aihs.planning.rates import tokens_of_a_pass

# Regrouping must leave under this share of the work.
_WORTHWHILE = 0.9


class Regrouper:
    """It is verified on its first batches. If it fails, then or later, it is not used again."""

    def __init__(self, extractor: Extractor) -> None:
        self._extractor = extractor
        self._is_sound: bool | None = None

    def held(self, inputs: object) -> Call | None:
        """Copy the inputs' call if they may be regrouped, since a loader may reuse its tensors."""
        extractor = self._extractor
        if self._is_sound is False or not extractor.reading.tests_padding:
            return None
        call = extractor.planned_call(inputs)
        if call is None or call.axis != 0 or extractor.reading.batch_size is not None:
            return None
        real = extractor.given_mask(call)
        if real is None or real.ndim != 2 or len(real) != call.count():
            return None
        if extractor.pools_by_position(call, real) and not padding.is_right_padded(real):
            return None
        return call.map(lambda _, value: value.clone() if isinstance(value, Tensor) else value)

    def extract(self, calls: list[Call]) -> list[tuple[ByLayer, int]] | None:
        """Return each call's features, or None if the calls are better run one by one."""
        extractor = self._extractor
        try:
            results = while_frozen(extractor.backbone, functools.partial(self._extract, calls))
        except Exception as error:  # if the fault is the batch's own, its plain pass will raise it
            raise_if_out_of_memory(error)
            self._is_sound = False
            return None
        if results is None:
            return None
        return list(itertools.starmap(extractor.finished, zip(calls, results, strict=True)))

    def _extract(self, calls: list[Call]) -> list[ByLayer] | None:
        extractor = self._extractor
        reals = [self._mask(call) for call in calls]
        overhead = tokens_of_a_pass(device_of(extractor.backbone))
        lengths = torch.cat([real.sum(1) for real in reals]).clamp(min=1).numpy()
        groups = _groups(lengths, max(map(len, reals)), overhead)
        work = sum(len(rows) * lengths[rows].max() + overhead for rows in groups)
        if work > _WORTHWHILE * sum(real.numel() + overhead for real in reals):
            return None

        merged = _merged(calls, reals)
        real = self._mask(merged)
        if not torch.equal(real.sum(1), torch.cat([own.sum(1) for own in reals])):
            raise ValueError("The batches' masks do not join.")
        if self._is_sound is None:
            with without_trace(extractor.backbone):
                self._is_sound = self._passes_test(calls, reals, merged, real)
        if not self._is_sound:
            return None
        by_layer = padding.in_groups(extractor.extract, merged, real, groups)
        starts = itertools.accumulate(map(len, reals), initial=0)
        return [_share(by_layer, start, own, real) for start, own in zip(starts, reals)]  # noqa: B905

    def _mask(self, call: Call) -> Tensor:
        real = self._extractor.given_mask(call)
        assert real is not None
        return real.cpu()

    def _passes_test(
        self, calls: list[Call], reals: list[Tensor], merged: Call, real: Tensor
    ) -> bool:
        """True if two of the most padded examples keep the features of their plain pass."""
        extractor = self._extractor
        most_padded = int(np.argmax([int((~own).sum(1).max()) for own in reals]))
        own = reals[most_padded]
        rows = own.sum(1).argsort()[[0, len(own) // 2]].tolist()
        plain = extractor.extract(calls[most_padded].take(rows))

        start = sum(map(len, reals[:most_padded]))
        rows = [start + row for row in rows]
        regrouped = padding.in_groups(extractor.extract, merged.take(rows), real[rows], [[0], [1]])
        for name, features in plain.items():
            ours = torch.cat([regrouped[name].of(row) for row in range(2)])
            theirs = torch.cat([features.of(row) for row in range(2)])
            if not verify.are_close(ours, theirs, theirs, extractor.reading.tolerance):
                return False
        return True


def _groups(lengths: np.ndarray, most: int, overhead: int) -> list[list[int]]:
    """Cut the rows into groups of at most `most`, where that leaves the least work."""
    order = np.argsort(lengths, kind="stable")
    distinct, counts = np.unique(lengths, return_counts=True)
    ends = np.concatenate([[0], counts.cumsum()])
    # least[i] is the least work for the i shortest lengths, whose last group starts at starts[i].
    least = np.zeros(len(ends))
    starts = np.zeros(len(ends), dtype=int)
    for end, length in enumerate(distinct, start=1):
        sizes = ends[end] - ends[:end]
        work = least[:end] + sizes * length + np.ceil(sizes / most) * overhead
        starts[end] = work.argmin()
        least[end] = work.min()

    groups = []
    end = len(distinct)
    while end:
        rows = order[ends[starts[end]] : ends[end]]
        groups += [part.tolist() for part in np.array_split(rows, math.ceil(len(rows) / most))]
        end = starts[end]
    return groups


def _merged(calls: list[Call], reals: list[Tensor]) -> Call:
    """Make one call of all the batches' examples, padded to the longest."""
    if len(calls) == 1:
        return calls[0]
    others = [call.map(lambda _, value: isinstance(value, Tensor) or value) for call in calls]
    if any(other != others[0] for other in others):
        raise ValueError("The batches differ in more than their tensors.")
    arguments = zip(*([tensor for _, tensor in call.leaves()] for call in calls), strict=True)
    return calls[0].map(
        lambda _, value: _joined(next(arguments), reals) if isinstance(value, Tensor) else value
    )


def _joined(parts: tuple[Tensor, ...], reals: list[Tensor]) -> Tensor:
    """Join one argument of every batch."""
    pairs = list(zip(parts, reals, strict=True))
    if any(part.shape[:1] != real.shape[:1] for part, real in pairs):
        if not all(torch.equal(part, parts[0]) for part in parts):
            raise ValueError("An argument that is not by example differs between the batches.")
        return parts[0]
    if len({part.shape[1:] for part in parts}) == 1:
        return torch.cat(parts)

    axes = range(1, parts[0].ndim)
    time = next(at for at in axes if all(part.shape[at] == real.shape[1] for part, real in pairs))
    donor, real = next((part, real) for part, real in pairs if not real.all())
    row, position = (~real).nonzero()[0].tolist()
    filler = donor.movedim(time, 1)[row, position]  # whatever the loader pads with
    width = max(real.shape[1] for real in reals)
    joined = filler.expand(sum(map(len, parts)), width, *filler.shape).clone()
    for part, place in zip(parts, joined.split(list(map(len, parts))), strict=True):
        place[:, : part.shape[time]] = part.movedim(time, 1)
    return joined.movedim(1, time)


def _share(by_layer: ByLayer, start: int, own: Tensor, of_all: Tensor) -> ByLayer:
    """Cut out one batch's features. `own` is its mask, and `of_all` that of the merged call."""
    rows = slice(start, start + len(own))
    shares = {}
    for name, (values, real, *_) in by_layer.items():
        if real is None:
            shares[name] = Features(values[rows])
        elif real.shape == of_all.shape:
            shares[name] = Features(values[rows, : own.shape[1]], real[rows, : own.shape[1]])
        else:
            raise ValueError("The tokens are not the input's, so their places are unknown.")
    return shares
