"""Reading a batch's masks or maps of amounts, and drawing the pixels that become its rows."""

import collections

import numpy as np
import torch
from torch import Tensor

from torch_aihs.extraction.alignment import Aligned, require_groups, require_weights
from torch_aihs.extraction.batches import Batch
from torch_aihs.extraction.labels import IGNORED
from torch_aihs.extraction.pixels import Pixels
from torch_aihs.extraction.pooling import at_least_float32

# An image with more different whole numbers holds amounts.
_MOST_CLASSES = 64
# Until a class has so many drawn pixels, each image that shows it gives at least the second number.
_ENOUGH, _OF_RARE_CLASS = 64, 8
_VOID = 255
_FEW_CHANNELS = 4


def masks_of(batch: Batch, n_images: int) -> Tensor:
    """Return the labels as (images, height, width), with a last axis only for several targets."""
    if len(batch.labels) != 1:
        raise ValueError(
            f"Pixels draws from one set of masks, but the batches have {len(batch.labels)}. Pick "
            "one with unpack=, and extract each set by itself."
        )
    (y,) = batch.labels.values()
    if y.ndim not in (3, 4) or len(y) != n_images:
        raise ValueError(
            f"y has shape {tuple(y.shape)}, but Pixels needs a mask for each of {n_images} images: "
            "(images, height, width), at any resolution, and perhaps with a channel axis."
        )
    y = at_least_float32(y) if y.is_floating_point() else y.long()
    if y.ndim == 4 and not _has_channels_last(y):
        y = y.movedim(1, 3)
    return y[..., 0] if y.shape[3:] == (1,) else y


def _has_channels_last(y: Tensor) -> bool:
    first, last = y.shape[1], y.shape[3]
    if first <= max(last, _FEW_CHANNELS) and last > 1:
        return False
    if last <= _FEW_CHANNELS and first > 1:
        return True
    is_one_hot = [bool((y.sum(axis) == 1).all()) for axis in (1, 3)]
    if first > 1 and not any(is_one_hot):
        raise ValueError(
            f"y has shape {tuple(y.shape)}, whose channels could be its second axis or its last. "
            "Pass class indices, or channels first at a resolution above their number."
        )
    return first > 1 and not is_one_hot[0]


def is_labelled(mask: np.ndarray, ignore: float | None) -> np.ndarray:
    """Mark the pixels that count, in one image's (pixels,) or (pixels, targets)."""
    has_label = mask != IGNORED
    if ignore is not None:
        has_label &= mask != (int(ignore) if ignore.is_integer() else ignore)
    is_finite = np.isfinite(mask)
    return has_label & is_finite if mask.ndim == 1 else has_label.any(1) & is_finite.all(1)


class Drawer:
    """Draws from one loader's images in turn. The draws do not depend on how they are batched."""

    def __init__(self, pixels: Pixels, rank: int) -> None:
        self._pixels = pixels
        self._generator = np.random.default_rng([pixels.seed, rank])
        self._n_drawn: collections.Counter[float] = collections.Counter()

    def __call__(self, batch: Batch, n_images: int) -> Aligned:
        masks = masks_of(batch, n_images)
        require_weights(batch.weight, [(n_images,)])
        require_groups(batch.groups, n_images)
        flat = masks.flatten(1, 2)
        drawn = [torch.from_numpy(self._places(mask)) for mask in flat.numpy()]
        places = torch.cat(drawn)
        images = torch.cat([torch.full_like(own, at) for at, own in enumerate(drawn)])
        return Aligned(
            labels=dict.fromkeys(batch.labels, flat[images, places]),
            weight=None if batch.weight is None else batch.weight[images],
            groups=None if batch.groups is None else batch.groups.flatten()[images],
            examples=images,
            kept=None,
            positions=places,
            size=(masks.shape[1], masks.shape[2]),
        )

    def _places(self, mask: np.ndarray) -> np.ndarray:
        places = np.flatnonzero(is_labelled(mask, self._pixels.ignore))
        drawn = self._spread(np.arange(len(places)), self._pixels.per_image)
        classes = self._classes_in(mask[places])
        if classes is None:
            return places[drawn]
        for value in _distinct(classes).tolist():
            if self._n_drawn[value] < _ENOUGH:
                is_own = classes == value
                n_more = max(_OF_RARE_CLASS - int(is_own[drawn].sum()), 0)
                is_own[drawn] = False
                drawn = np.concatenate([drawn, self._spread(np.flatnonzero(is_own), n_more)])
        self._n_drawn.update(classes[drawn].tolist())
        return places[drawn]

    def _spread(self, places: np.ndarray, count: int) -> np.ndarray:
        """Draw one from each of `count` equal stretches, which covers an image more evenly."""
        if not 0 < count < len(places):
            return places[:count]
        edges = np.arange(count + 1) * len(places) // count
        return places[self._generator.integers(edges[:-1], edges[1:])]

    def _classes_in(self, labels: np.ndarray) -> np.ndarray | None:
        """Return a number for each pixel's class or last label, or None if they are amounts."""
        is_floating = labels.dtype.kind == "f"
        if not len(labels) or (is_floating and (labels != labels.round()).any()):
            return None
        if labels.ndim == 2:
            if ((labels == 0) | (labels == 1)).all():
                return (labels * np.arange(1, labels.shape[1] + 1)).max(1)
            if not is_floating:
                raise ValueError(
                    f"y has {labels.shape[1]} channels of integers, as a picture of a mask does. "
                    "Turn its colours into class indices, or if they are amounts, pass floats."
                )
            return None
        values = _distinct(labels)
        if len(values) > _MOST_CLASSES:
            return None
        if self._pixels.ignore is None and values[-1] == _VOID:
            raise _code_error(_VOID, f"pass ignore={IGNORED}, and task= to the probe")
        if values[0] < 0 and not is_floating:
            raise _code_error(int(values[0]), "number the classes from 0, or pass floats")
        return labels


def _distinct(labels: np.ndarray) -> np.ndarray:
    """A mask has long runs, so only their first values are sorted."""
    return np.unique(np.append(labels[:-1][labels[:-1] != labels[1:]], labels[-1]))


def _code_error(code: int, otherwise: str) -> ValueError:
    return ValueError(
        f"A mask holds {code}, which usually marks pixels with no label. If so, pass "
        f"Pixels(ignore={code}). If it is a class or an amount, {otherwise}."
    )
