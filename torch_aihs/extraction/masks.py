"""Finding the padding mask among named tensors, in whichever polarity and form it came.

Every mask that leaves here is boolean, has the examples first, and is true on real positions.
A mask's *polarity* is the value with which it marks them.
"""

import re
from collections.abc import Iterable, Iterator, Mapping

import torch
from torch import Tensor, nn

# The value that marks a real position, under the names for which torch or transformers fix it.
_FIXED_POLARITIES = {"attention_mask": True, "pixel_mask": True, "key_padding_mask": False}
_MASK_NAME = re.compile(
    r"(?!.*(special|global|label|target|loss|causal|head|cross|memory|decoder))(\w*_)?masks?"
    r"|(is_)?(pad|padded|padding|paddings|valid|keep)"
)
_LENGTHS_NAME = re.compile(r"(?!.*(label|target))(\w*_)?(len|lens|length|lengths)")
_VERY_NEGATIVE = -1000
_TARGET_SIDE = re.compile(r"decoder_|tgt_?")


def is_mask_name(name: str) -> bool:
    return bool(_MASK_NAME.fullmatch(_TARGET_SIDE.sub("", name, 1)))


def is_lengths_name(name: str) -> bool:
    return bool(_LENGTHS_NAME.fullmatch(name))


def is_target_side(name: str) -> bool:
    """Whether an argument belongs to the decoder of an encoder-decoder."""
    return bool(_TARGET_SIDE.match(name))


def fixed_polarity(name: str) -> bool | None:
    return _FIXED_POLARITIES.get(_TARGET_SIDE.sub("", name, 1).removeprefix("src_"))


def find_fixed(named: Iterable[tuple[str, Tensor]]) -> Tensor | None:
    for name, mask in named:
        polarity = fixed_polarity(name)
        if polarity is None or mask.ndim < 2:
            continue
        if name != "pixel_mask" and mask.ndim > 2 and mask.shape[-1] == mask.shape[-2]:
            mask = mask.diagonal(dim1=-2, dim2=-1)  # a real token may attend to itself
        mask = _squeezed(mask)
        if mask.ndim == 2 or name == "pixel_mask":
            return mask > -1 if _is_additive(mask) else (mask != 0) == polarity
    return None


def find_mask(
    named: list[tuple[str, Tensor]],
    main: Tensor | None,
    polarities: Mapping[str, bool],
    lengths_axis: int | None = None,
) -> Tensor | None:
    """`main` is the padded input, examples first. A mask of unknown polarity is refused."""
    fixed = find_fixed(named)
    if fixed is not None or main is None or main.ndim < 2:
        return fixed
    for name, mask in _candidates(named, main):
        if _is_additive(mask):
            return mask > -1
        if name in polarities:
            return (mask != 0) == polarities[name]
        if looks_like_mask(mask) and mask.any() and not mask.all():
            raise ValueError(
                f"{name!r} looks like a padding mask, but the first batch had no such mask, so the "
                "probe does not know which value marks the padding. Give the first batch one too, "
                "or add an 'attention_mask' that is 1 on real positions."
            )
    lengths = lengths_among(named, main)
    if lengths is None:
        return None
    if lengths_axis is None or lengths_axis >= main.ndim:
        lengths_axis = axis_of_lengths(lengths, main)
    return None if lengths_axis is None else _up_to(lengths, main.shape[lengths_axis])


def lengths_among(named: list[tuple[str, Tensor]], main: Tensor) -> Tensor | None:
    return next(
        (it for name, it in named if is_lengths_name(name) and it.shape == main.shape[:1]), None
    )


def polarities_of(named: list[tuple[str, Tensor]], main: Tensor | None) -> dict[str, bool]:
    """Tell the polarity of each mask from its values."""
    if main is None or main.ndim < 2:
        return {}
    return {
        name: _polarity(mask != 0, main)
        for name, mask in _candidates(named, main)
        if fixed_polarity(name) is None and looks_like_mask(mask) and not _is_additive(mask)
    }


def _candidates(named: list[tuple[str, Tensor]], main: Tensor) -> Iterator[tuple[str, Tensor]]:
    for name, mask in named:
        if is_mask_name(name) and mask is not main and mask.ndim > 1:
            mask = _squeezed(mask)
            if _fits(mask, main):
                yield name, mask


def looks_like_mask(mask: Tensor) -> bool:
    """Whether it holds only 0 and 1, and each row changes at most once, all in one direction."""
    if mask.ndim != 2 or not ((mask == 0) | (mask == 1)).all():
        return False
    steps = mask.long().diff(dim=1)
    return bool((steps >= 0).all() or (steps <= 0).all())


def axis_of_lengths(lengths: Tensor, main: Tensor) -> int | None:
    """Return the axis of `main` that these lengths measure, if they can."""
    if lengths.is_floating_point() or lengths.dtype == torch.bool or not len(lengths):
        return None
    longest = int(lengths.max())

    def fit(axis: int) -> tuple[bool, bool]:
        size = main.shape[axis]
        return _is_filler(~_up_to(lengths, size), main), size == longest

    axes = [axis for axis in range(1, main.ndim) if main.shape[axis] >= longest > 0]
    return max(axes, key=fit, default=None)


def _up_to(lengths: Tensor, size: int) -> Tensor:
    return torch.arange(size, device=lengths.device) < lengths[:, None]


def at_rate(real: Tensor, grid: tuple[int, ...]) -> Tensor | None:
    """The mask on an output's grid of tokens. A token is real if any position under it is."""
    own = tuple(real.shape[1:])
    if own == grid:
        return real
    if len(own) == len(grid) <= 2:
        shrink = nn.AdaptiveMaxPool1d(grid) if len(grid) == 1 else nn.AdaptiveMaxPool2d(grid)
        # MPS gets adaptive pooling wrong unless the sizes divide.
        marks = real.cpu() if real.is_mps else real
        return (shrink(marks[:, None].float())[:, 0] > 0).to(real.device)
    if len(own) == 1 and grid.count(own[0]) == 1:
        return real.view(-1, *(size if size == own[0] else 1 for size in grid)).expand(-1, *grid)
    return None


def _squeezed(mask: Tensor) -> Tensor:
    """Without the axes of size 1 that let it broadcast."""
    sizes = [size for size in mask.shape[1:] if size != 1]
    return mask if mask.ndim == 2 else mask.reshape(len(mask), *(sizes or [1]))


def _fits(mask: Tensor, main: Tensor) -> bool:
    return mask.ndim == 2 and len(mask) == len(main) and mask.shape[1] in main.shape[1:]


def _is_additive(mask: Tensor) -> bool:
    """Whether it is meant to be added to attention's scores: 0, or very negative."""
    if not mask.is_floating_point() or torch.compiler.is_compiling():
        return False
    return bool((mask <= 0).all() or (mask < _VERY_NEGATIVE).any())


def _polarity(marked: Tensor, main: Tensor) -> bool:
    """Whether the marked positions are the real ones."""
    whole = [value for value in (True, False) if (marked == value).all(1).any()]
    if len(whole) == 1:  # the longest example has no padding
        return whole[0]
    filled = [value for value in (True, False) if _is_filler(marked != value, main)]
    if len(filled) == 1:
        return filled[0]
    return bool(marked[:, 0].float().mean() >= 0.5)  # padding is most often on the right


def _is_filler(padding: Tensor, main: Tensor) -> bool:
    """Whether `main` repeats one value at all these positions, of which there are several."""
    values = main.movedim(main.shape[1:].index(padding.shape[1]) + 1, 1)[padding.to(main.device)]
    return len(values) > 1 and bool((values == values.flatten()[0]).all())
