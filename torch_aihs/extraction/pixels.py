"""A layer's tokens as a map of the image, and that map's values at any pixel."""

import dataclasses
import math
import numbers
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.inputs.options import require_integer
from torch_aihs.kernels.precision import solving_dtype
from torch_aihs.kernels.sparse import rows_of
from torch_aihs.kernels.transfer import moved

Size = tuple[int, int]  # height and width
# A hierarchical transformer merges its patches two by two, up to this many times.
_MERGES = 4
_MOST_COLOURS = 4


@dataclasses.dataclass(frozen=True)
class Pixels:
    """As `pool`, this fits a label for each pixel: a segmentation mask, or a map such as depth.

    Each row is one drawn pixel, with the feature maps interpolated bilinearly at its place.

    Args:
        per_image: How many pixels to draw from each image. A class that is still rare among the
            drawn pixels gets a few more.
        ignore: The label of pixels to leave out, such as 255, or a depth of 0. NaN always is.
        seed: Of the draws.
        patch: The pixels along each side of a token, or (height, width). By default it is the
            stride of the backbone's patch embedding.
        leading: How many tokens come before the patches. By default, the class and register
            tokens that the backbone has. With `patch` too, any later tokens are left out.
    """

    per_image: int = 64
    ignore: float | None = None
    seed: int = dataclasses.field(default=0, kw_only=True)
    patch: int | Size | None = dataclasses.field(default=None, kw_only=True)
    leading: int | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name, least in {"per_image": 1, "seed": 0, "leading": 0}.items():
            if name != "leading" or self.leading is not None:
                require_integer(name, getattr(self, name), least)
                object.__setattr__(self, name, int(getattr(self, name)))
        if self.ignore is not None:
            if not isinstance(self.ignore, numbers.Real):
                raise TypeError(f"ignore must be one number, such as 255, not {self.ignore!r}.")
            ignore = float(self.ignore) if math.isfinite(self.ignore) else None
            object.__setattr__(self, "ignore", ignore)
        if self.patch is not None:
            is_pair = isinstance(self.patch, tuple | list) and len(self.patch) == 2
            sides = self.patch if is_pair else (self.patch, self.patch)
            for side in sides:  # type: ignore[union-attr]
                require_integer("patch", side, 1)
            object.__setattr__(self, "patch", tuple(map(int, sides)))  # type: ignore[arg-type]


class Patches(NamedTuple):
    """How a backbone says that it cuts an image into tokens."""

    size: Size | None = None
    leading: int = 0


def size_of(images: Tensor | None) -> Size:
    if images is None or images.ndim != 4:
        shape = "no tensor" if images is None else f"the shape {tuple(images.shape)}"
        raise ValueError(
            f"Pixels needs images of shape (batch, channels, height, width), but the inputs have "
            f"{shape}. Stack them so, with unpack= or a collate_fn."
        )
    has_colours_last = images.shape[3] <= _MOST_COLOURS < images.shape[1]
    height, width = images.shape[1:3] if has_colours_last else images.shape[2:]
    return height, width


def as_map(tokens: Tensor, pixels: Pixels, declared: Patches, image: Size) -> Tensor:
    """From (images, *tokens, features) to (images, height, width, features)."""
    grid = tokens.shape[1:-1]
    if len(grid) not in (1, 2) or all(side == 1 for side in grid):
        raise ValueError(
            f"Pixels needs a map or patches, but a layer has {tuple(grid) or 'no'} positions. Name "
            "a module before the backbone's own pooling with layers=."
        )
    if len(grid) == 2:
        return tokens
    allows_more = pixels.patch is not None and pixels.leading is not None
    for leading, height, width in _grids(pixels, declared, image):
        stop = leading + height * width
        if stop == grid[0] or (allows_more and stop < grid[0]):
            return tokens[:, leading:stop].unflatten(1, (height, width))
    raise ValueError(
        f"A layer has {grid[0]} tokens, whose places in an image of {image[0]} × {image[1]} are "
        "not known. Pass Pixels(patch=, leading=), with the pixels along a patch's side and the "
        "number of tokens before the first patch."
    )


def _grids(pixels: Pixels, declared: Patches, image: Size) -> Iterator[tuple[int, int, int]]:
    """Yield the leading tokens, height and width that a layer may have, the likeliest first."""
    size = pixels.patch or declared.size
    if not isinstance(size, tuple):
        return
    leadings = (declared.leading, 0) if pixels.leading is None else (pixels.leading,)
    for merges in range(1 if pixels.patch else _MERGES + 1):
        height, width = size[0] << merges, size[1] << merges
        for leading in leadings:
            yield leading, image[0] // height, image[1] // width
            yield leading, -(-image[0] // height), -(-image[1] // width)  # if it pads


def resized(maps: Tensor, size: Size) -> Tensor:
    """Interpolate (images, height, width, channels) bilinearly."""
    return torch.nn.functional.interpolate(maps.movedim(3, 1), size, mode="bilinear").movedim(1, 3)


def at_pixels(maps: Tensor, images: Tensor, places: Tensor, size: Size) -> Tensor:
    """Return what `resized` would hold at these images' flat places, in at least float32."""
    _, height, width, _ = maps.shape
    rows = maps.flatten(0, 2)
    like = rows.new_empty(0, dtype=solving_dtype(rows.dtype))
    top, bottom, down = _between(places // size[1], size[0], height)
    left, right, across = _between(places % size[1], size[1], width)

    def along(line: Tensor) -> Tensor:
        start = (images * height + line) * width
        first, second = (rows_of(rows, start + column).to(like) for column in (left, right))
        return first.lerp_(second, moved(across, like)[:, None])

    return along(top).lerp_(along(bottom), moved(down, like)[:, None])


def _between(places: Tensor, n_pixels: int, n_cells: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the two cells whose centres lie about each pixel's, and the second one's share."""
    exact = ((places.double() + 0.5) * (n_cells / n_pixels) - 0.5).clamp_(min=0)
    first = exact.long()
    return first, (first + 1).clamp_(max=n_cells - 1), exact - first
