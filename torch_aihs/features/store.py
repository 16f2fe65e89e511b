"""Keeping in memory what a loader's batches hold."""

import torch
from torch import Tensor

from torch_aihs.extraction.alignment import Aligned
from torch_aihs.extraction.buffer import Buffer, DeviceBuffer


class FeatureStore:
    def __init__(self) -> None:
        self._layers: dict[str, DeviceBuffer] = {}

    def append(self, features: dict[str, Tensor]) -> None:
        for name, x in features.items():
            layer = self._layers.setdefault(name, DeviceBuffer(share=1 / len(features)))
            if len(layer):
                require_same_width(x, layer.row_shape[0])
            layer.append(x)

    @property
    def is_on_host(self) -> bool:
        """True once the features have outgrown their device."""
        return any(layer.is_on_host for layer in self._layers.values())

    def move_to_host(self) -> bool:
        """Move the features to the host. True if that freed any of a GPU's memory."""
        freed = [layer.move_to_host() for layer in self._layers.values()]
        return any(freed)

    def finish(self) -> dict[str, Tensor]:
        return {name: layer.finish() for name, layer in self._layers.items()}


class NoteStore:
    """The rows' labels, weights, groups, examples and positions, on the host."""

    def __init__(self) -> None:
        self._labels: dict[str, Buffer] = {}
        self._weights = Buffer(share=1)
        self.groups = Buffer(share=1)
        self.examples = Buffer(share=1)
        self.positions = Buffer(share=1)

    def append(self, rows: Aligned) -> None:
        for name, y in rows.labels.items():
            labels = self._labels.setdefault(name, Buffer(share=1))
            if len(labels) and y.shape[1:] != labels.row_shape:
                raise ValueError(
                    f"{name} has shape {tuple(y.shape)}, after rows of shape "
                    f"{tuple(labels.row_shape)}. Give every example as many targets, or, for a "
                    "label on each token, pass pool='tokens'."
                )
            labels.append(y)
        if rows.weight is not None:
            self._pad_weights()
            self._weights.append(rows.weight)
        if rows.groups is not None:
            self.groups.append(rows.groups)
        if rows.positions is not None:
            self.positions.append(rows.positions)
        self.examples.append(rows.examples)

    def labels(self) -> dict[str, Tensor]:
        return {name: labels.finish() for name, labels in self._labels.items()}

    def weights(self) -> Tensor | None:
        if not len(self._weights):
            return None
        self._pad_weights()
        return self._weights.finish()

    def _pad_weights(self) -> None:
        """Give a weight of 1 to the rows of batches that had none."""
        missing = len(self.examples) - len(self._weights)
        self._weights.append(torch.ones(missing, dtype=torch.float64, device="cpu"))


def require_same_width(x: Tensor, width: int) -> None:
    if x.shape[1] != width:
        raise ValueError(
            f"the features have width {x.shape[1]}, after {width} in earlier batches. Pool them to "
            "one width."
        )
