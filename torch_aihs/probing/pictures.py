"""A dense probe's first few images, with their masks and its predictions, as a figure."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_aihs.evaluation.task import Task
from torch_aihs.extraction.batches import Batch
from torch_aihs.extraction.calls import TARGET_KEYS, Call
from torch_aihs.extraction.drawing import is_labelled, masks_of
from torch_aihs.extraction.pixels import Pixels, size_of

if TYPE_CHECKING:
    from torch_aihs.display.figure import Figure

Predict = Callable[[Any], dict[str, Tensor]]


def plot(
    batches: Iterable[Batch],
    predict: Predict,
    n_images: int,
    pixels: Pixels,
    task: Task,
    names: Sequence[str] | None,
) -> "Figure":
    from torch_aihs.display.pictures import draw_pictures

    each = (own for batch in batches for own in _pictures(batch, predict, pixels, task))
    shown = list(itertools.islice(each, n_images))
    if not shown:
        raise ValueError("loader gave no images. Pass one that is not used up.")
    images, maps = zip(*shown, strict=True)
    classes = names or list(map(str, range(task.n_outputs)))
    by_title = {title: [own[title] for own in maps] for title in maps[0]}
    return draw_pictures(images, by_title, None if task.name == "regression" else classes)


def _pictures(
    batch: Batch, predict: Predict, pixels: Pixels, task: Task
) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
    inputs = batch.inputs
    if isinstance(inputs, dict):
        inputs = {key: own for key, own in inputs.items() if key not in TARGET_KEYS}
    images = Call({"inputs": inputs}).main()
    size = size_of(images)
    assert images is not None
    images = images.movedim(1, 3) if images.shape[2:] == size else images
    found = predict(inputs)
    for at, mask in enumerate(masks_of(batch, len(images))):
        labelled = torch.from_numpy(is_labelled(mask.flatten(0, 1).numpy(), pixels.ignore))
        maps = {"truth": _plane(mask, task).where(labelled.view(mask.shape[:2]), torch.nan)}
        for name, own in found.items():
            maps[name if len(found) > 1 else "predicted"] = _plane(own[at].cpu(), task)
        image = images[at].detach().cpu().float().numpy()
        yield image, {title: own.numpy() for title, own in maps.items()}


def _plane(values: Tensor, task: Task) -> Tensor:
    """Of several targets, show the first amount, or the first label that is on."""
    values = values.float()
    if values.ndim == 2:
        return values
    if task.name == "regression":
        return values[..., 0]
    return values.argmax(2).float().where(values.any(2), torch.nan)
