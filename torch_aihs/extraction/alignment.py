"""Pairing a batch's features with its targets, weights and groups, one row each."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.extraction.batches import Batch
from torch_aihs.extraction.calls import Call
from torch_aihs.extraction.labels import IGNORED
from torch_aihs.extraction.padding import ByLayer
from torch_aihs.extraction.pixels import Size, at_pixels
from torch_aihs.kernels.sparse import rows_of
from torch_aihs.kernels.transfer import to_host


class Shape(NamedTuple):
    """What a batch's features show of its rows."""

    grid: tuple[int, ...]  # (rows,), or (examples, *tokens) where each token is a row
    views: int  # how many consecutive rows belong to each example
    real: Tensor | None  # flat: which of the tokens are not padding

    @property
    def n_examples(self) -> int:
        return self.grid[0] // self.views


class Aligned(NamedTuple):
    """Everything but `kept` has a row for each row that is kept."""

    labels: dict[str, Tensor]
    weight: Tensor | None
    groups: Tensor | None
    examples: Tensor  # the place of each row's example in the batch
    kept: Tensor | None  # of the features' rows, unless all are
    positions: Tensor | None = None  # of each row's token in its example
    size: Size | None = None  # of the masks, if the positions are their pixels'

    def rows_of(self, values: Tensor) -> Tensor:
        """`values` may be the features of the first examples alone."""
        if self.size is not None and self.positions is not None:
            is_here = self.examples < len(values)
            return at_pixels(values, self.examples[is_here], self.positions[is_here], self.size)
        rows = values.flatten(0, -2)
        if self.kept is None:
            return rows
        return rows_of(rows, self.kept[: len(rows)].nonzero()[:, 0])  # a mask would cost a wait


def shape_of(by_layer: ByLayer, views: int) -> Shape:
    first = next(iter(by_layer.values()))
    if first.image is not None:
        return Shape((len(first.values),), views, None)
    grids = {tuple(features.values.shape[:-1]) for features in by_layer.values()}
    if len(grids) > 1:
        raise ValueError(
            f"The layers must have the same rows or tokens, and theirs have the shapes "
            f"{sorted(grids)}. Probe them one at a time."
        )
    masks = [layer.real.flatten() for layer in by_layer.values() if layer.real is not None]
    return Shape(grids.pop(), views, torch.stack(to_host(*masks)).all(0) if masks else None)


def aligned(shape: Shape, batch: Batch, n_leading: int, unpadded: Tensor | None) -> Aligned:
    """`n_leading` class and register tokens come before an image's patches.

    `unpadded` is the inputs' own mask, which also counts any tokens that are skipped.
    """
    require_groups(batch.groups, shape.n_examples)
    if len(shape.grid) == 1:
        return _by_example(shape, batch)
    rows = _by_token(shape, batch, n_leading)
    if unpadded is None or unpadded.shape != shape.grid or len(shape.grid) > 2:
        unpadded = torch.ones(shape.grid, dtype=torch.bool, device="cpu")
    positions = (unpadded.cpu().flatten(1).cumsum(1) - 1).flatten()
    return rows._replace(positions=positions if rows.kept is None else positions[rows.kept])


def _by_example(shape: Shape, batch: Batch) -> Aligned:
    n = shape.n_examples
    for y in batch.labels.values():
        if y.ndim > 2 or len(y) != n:
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but the backbone gave {n} rows of features. Yield "
                f"y of shape ({n},) or ({n}, targets), or say where it is with unpack=. For a "
                "label on each token, pass pool='tokens', or on each pixel, pool=Pixels()."
            )
    require_weights(batch.weight, [(n,)])
    examples = torch.arange(shape.grid[0], device="cpu") // shape.views
    labels = {name: y[examples] if shape.views > 1 else y for name, y in batch.labels.items()}
    weight = None if batch.weight is None else batch.weight[examples]
    groups = None if batch.groups is None else batch.groups.flatten()[examples]
    return Aligned(labels, weight, groups, examples, kept=None)


def _by_token(shape: Shape, batch: Batch, n_leading: int) -> Aligned:
    """One row for each token that is not padding, unless every set of labels ignores it."""
    grid = shape.grid
    n_tokens = math.prod(grid[1:])
    main = Call({"inputs": batch.inputs}).main()
    labels = {}
    for name, y in batch.labels.items():
        if main is not None and main.ndim == 4 and len(grid) == 2:
            y = _of_patches(y, main.shape[2:], n_tokens, n_leading)
        labels[name] = _on_grid(y, grid).flatten(0, len(grid) - 1)

    kept = torch.full((math.prod(grid),), not labels, device="cpu")
    for y in labels.values():
        kept |= (y != IGNORED).reshape(len(y), -1).any(1)
    if shape.real is not None:
        kept &= shape.real
    examples = kept.nonzero()[:, 0] // n_tokens

    weight = batch.weight
    require_weights(weight, [grid[:1], grid])
    if weight is not None:
        weight = weight.reshape(grid[0], -1).expand(-1, n_tokens).flatten()[kept]
    groups = None if batch.groups is None else batch.groups.flatten()[examples]
    labels = {name: y[kept] for name, y in labels.items()}
    return Aligned(labels, weight, groups, examples, None if kept.all() else kept)


def _of_patches(y: Tensor, image: torch.Size, n_tokens: int, n_leading: int) -> Tensor:
    """An image's labels, with those of its leading tokens ignored if it gave them none."""
    n_labels = math.prod(y.shape[1:])
    if y.shape[1:] == image and n_labels not in (n_tokens, n_tokens - n_leading):
        raise ValueError(
            f"y has a label for each of {' × '.join(map(str, image))} pixels, but the backbone "
            f"gave {n_tokens} tokens. Pass pool=Pixels(), or resize y with unpack=."
        )
    if not n_leading or n_labels != n_tokens - n_leading:
        return y
    return torch.nn.functional.pad(y.flatten(1), (n_leading, 0), value=IGNORED)


def _on_grid(y: Tensor, grid: tuple[int, ...]) -> Tensor:
    """y of shape `grid`, with perhaps a last axis of targets."""
    if y.ndim == len(grid) + 1 and y.shape[:-1] != grid and (len(y), *y.shape[2:]) == grid:
        y = y.movedim(1, -1)  # the targets were channels
    elif len(grid) == 2 < y.ndim and y.shape[:2] != grid and y.numel() == math.prod(grid):
        y = y.flatten(1)  # a map of labels, for patches in a row
    elif y.ndim == len(grid) == 2 and (y[:, grid[1] :] == IGNORED).all():
        y = y[:, : grid[1]]  # the labels were padded further than the tokens
    if y.shape[: len(grid)] != grid or y.ndim > len(grid) + 1:
        raise ValueError(
            f"y has shape {tuple(y.shape)}, but pool='tokens' found tokens of shape {grid}. Give "
            f"each one a label, or {IGNORED} to skip it. unpack= can resize or pad y."
        )
    return y.squeeze(-1) if y.ndim > len(grid) else y


def require_weights(weight: Tensor | None, shapes: list[tuple[int, ...]]) -> None:
    if weight is not None and weight.shape not in shapes:
        raise ValueError(
            f"sample_weight has shape {tuple(weight.shape)}, but the backbone gave "
            f"{shapes[0][0]} rows of features. Give it shape {' or '.join(map(str, shapes))}, or "
            "drop it with unpack=."
        )


def require_groups(groups: Tensor | None, n: int) -> None:
    if groups is not None and groups.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"groups has shape {tuple(groups.shape)}, but the batch has {n} examples. Give "
            "each one number or name, or drop it with unpack=."
        )
