"""A probe of pixels: its logits at any resolution, and its scores on every pixel of a loader.

Interpolation is linear, so the heads' outputs are interpolated in place of the wider features.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.evaluation import tallies
from torch_aihs.evaluation.metrics import METRICS, Metric
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.evaluation.task import Task
from torch_aihs.extraction.batches import Batch
from torch_aihs.extraction.drawing import is_labelled, masks_of
from torch_aihs.extraction.padding import ByLayer
from torch_aihs.extraction.pixels import Pixels, Size, resized
from torch_aihs.features.feature_set import FeatureSet
from torch_aihs.kernels.precision import float64_device
from torch_aihs.kernels.transfer import moved, sent
from torch_aihs.probing.examples import Examples
from torch_aihs.probing.fitted import Fitted
from torch_aihs.probing.readout import Readout
from torch_aihs.probing.task import as_fitted, require_width

EACH_IOU = "iou"


def pixels_of(fitted: Fitted) -> Pixels | None:
    pool = None if fitted.record is None else fitted.record.pool
    return pool if isinstance(pool, Pixels) else None


def pixels_for(inputs: Any, fitted: Fitted, backbone: nn.Module) -> Pixels | None:
    """Return the pool if these inputs are images, which the backbone will turn into maps."""
    pixels = pixels_of(fitted)
    if pixels is None or isinstance(inputs, FeatureSet):
        return None
    return pixels if fitted.required_record().origin.applies_to(backbone) else None


def coarse_logits(fitted: Fitted, by_layer: ByLayer) -> dict[str, list[Tensor]]:
    """Return for each head the maps whose sum, once they have one size, is its logits."""
    columns = fitted.required_record().origin.columns
    return {
        name: _of_parts(readout, [by_layer[part].values for part in columns[name]])
        for name, readout in fitted.by_layer().items()
    }


def _of_parts(readout: Readout, maps: list[Tensor]) -> list[Tensor]:
    head = readout.head
    widths = [own.shape[-1] for own in maps]
    require_width(sum(widths), head.in_features)
    pairs = zip(maps, head.weight.split(widths, dim=1), strict=True)
    first, *others = (moved(own, weight) @ weight.T for own, weight in pairs)
    constant = readout.logits(torch.zeros_like(head.bias))
    return [readout.logits(first + head.bias), *(readout.logits(it) - constant for it in others)]


def at_size(parts: Sequence[Tensor], size: Size) -> Tensor:
    total = resized(parts[0], size)
    for part in parts[1:]:
        total = total + resized(part, size)
    return total


def finished(
    fitted: Fitted, by_layer: ByLayer, finish: Callable[[Readout, Tensor], Tensor], by_image: bool
) -> dict[str, Tensor]:
    """Return finish(readout, logits) for each head, at the resolution of the inputs."""
    size = next(iter(by_layer.values())).image
    assert size is not None
    readouts = fitted.by_layer()
    results = {}
    for name, parts in coarse_logits(fitted, by_layer).items():
        batches = zip(*(part.split(1) for part in parts), strict=True) if by_image else [parts]
        results[name] = torch.cat([finish(readouts[name], at_size(own, size)) for own in batches])
    return results


class Tallier:
    """Tallies each image's labelled pixels, at its mask's own resolution."""

    def __init__(self, fitted: Fitted, pixels: Pixels) -> None:
        self._fitted = fitted
        self._ignore = pixels.ignore
        self._tallies: dict[str, list[Tensor]] = {name: [] for name in fitted.by_layer()}
        self._counts: list[int] = []

    def __call__(self, batch: Batch, by_layer: ByLayer) -> None:
        readouts = self._fitted.by_layer()
        task = self._fitted.last().task
        device = float64_device(self._fitted.last().offset.device)
        coarse = coarse_logits(self._fitted, by_layer)
        found: dict[str, list[Tensor]] = {name: [] for name in readouts}
        masks = masks_of(batch, len(next(iter(coarse.values()))[0]))
        size = masks.shape[1], masks.shape[2]
        for at, mask in enumerate(masks.flatten(1, 2)):
            places = torch.from_numpy(is_labelled(mask.numpy(), self._ignore).nonzero()[0])
            y = sent(as_fitted(task, mask[places]), device)
            self._counts.append(len(places))
            for name, readout in readouts.items():
                chosen = readout.chosen(at_size([part[at, None] for part in coarse[name]], size))
                chosen = chosen.flatten(0, 2).to(device)[sent(places, device)]
                found[name].append(_tally(task, chosen, y).flatten())
        for name, own in found.items():
            self._tallies[name].append(torch.stack(own))

    def rows(self, name: str, drawn: Examples, weight: Tensor | None, ranks: Ranks) -> Predictions:
        """Return the images of these drawn pixels, with tallies as outputs."""
        notes = drawn.contents.notes
        assert notes.examples is not None
        (labels,) = notes.labels.values()
        if not torch.equal(labels.values, drawn.y):
            raise ValueError(
                "The loader numbers its classes otherwise than the training loader did. Give both "
                "data sets the same classes, in one order."
            )
        numbers, sizes = notes.examples.unique_consecutive(return_counts=True)
        first = sizes.cumsum(0) - sizes
        images = numbers // ranks.size
        k = self._fitted.last().task.n_outputs
        own = self._tallies[name] or [torch.zeros(0, 2 * k, device="cpu")]  # a rank may have none
        tally = torch.cat(own).cpu()[images]
        counts = torch.tensor(self._counts, dtype=torch.float64, device="cpu")[images]
        counts = counts if weight is None else counts * weight[first]
        groups = None if drawn.groups is None else drawn.groups[first]
        return Predictions.of(tally, tally[:, k : 2 * k] > 0, counts, groups, rows=numbers)


def _tally(task: Task, chosen: Tensor, y: Tensor) -> Tensor:
    weight = torch.full((len(y),), 1 / max(len(y), 1), dtype=torch.float64, device=y.device)
    if task.name != "classification":
        chosen = chosen.reshape(len(y), task.n_outputs)
    if task.name == "regression":
        return tallies.of_amounts(chosen, y, weight)
    return tallies.of_classes(chosen, y, weight, task.n_outputs)


def metrics_of(task: Task, y: Tensor | None = None) -> list[str]:
    """Return the names of those that can be tallied, or with y, of those that suit it."""
    if task.name == "regression":
        is_depth = y is None or bool((y > 0).all())
        return ["mse", "rmse", "r2", *(tallies.OF_DEPTH if is_depth else [])]
    of_classes = ["accuracy", "mean_per_class_recall"] if task.name == "classification" else []
    return ["mean_iou", *of_classes, EACH_IOU]


def of_images(name: str, task: Task) -> Metric:
    """Return the metric as it applies to rows of tallies, whose y marks each image's classes."""

    def parts(outputs: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        return tallies.SCORES[name]((weight @ outputs).view(-1, task.n_outputs))

    def occurring(outputs: Tensor, y: Tensor) -> Tensor:
        return y.any(0) | (task.name == "regression")

    is_by_class = name in ("mean_iou", "mean_per_class_recall")
    return METRICS[name]._replace(
        parts=parts,
        members=METRICS["f1" if is_by_class else "mse"].members,
        defined=None if name == "accuracy" else occurring,
    )


def require_named(metrics: Any, names: list[str]) -> None:
    listed = metrics if isinstance(metrics, list | tuple) else [metrics]
    if metrics is not None and not all(isinstance(own, str) and own in names for own in listed):
        raise ValueError(
            f"Every pixel of a loader is scored by {names}, and not by {metrics!r}. For "
            "another metric, evaluate a FeatureSet of drawn pixels, or give it predict's results."
        )
