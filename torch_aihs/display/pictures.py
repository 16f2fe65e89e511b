"""Images beside their masks and predictions. Importing this needs the plot extra."""

from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from torch_aihs.display.figure import Figure
from torch_aihs.display.messages import as_label

_SIDE = 1.9  # inches
_LEGEND_ROWS = 20


def draw_pictures(
    images: Sequence[np.ndarray], maps: dict[str, list[np.ndarray]], classes: Sequence[str] | None
) -> Figure:
    """Draw a row for each (height, width, channels) image, and a column for each kind of map.

    NaN is left blank. With no `classes`, the maps are amounts on one scale.
    """
    size = (
        _SIDE * (len(maps) + 1) + 1.5,
        _SIDE * sum(own.shape[0] / own.shape[1] for own in images) + 0.4,
    )
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(len(images), len(maps) + 1, squeeze=False)
    values = np.concatenate([own[np.isfinite(own)] for kind in maps.values() for own in kind])
    colours = matplotlib.colormaps["viridis"] if classes is None else _palette(len(classes))
    low, high = (values.min(), values.max()) if classes is None else (-0.5, len(classes) - 0.5)
    for at, (row, image) in enumerate(zip(axes, images, strict=True)):
        row[0].imshow(_stretched(image), cmap="gray")
        extent = row[0].images[0].get_extent()
        for own, kind in zip(row[1:], maps.values(), strict=True):
            shown = own.imshow(
                kind[at], colours, vmin=low, vmax=high, extent=extent, interpolation="nearest"
            )
    for own in axes.flat:
        own.set(xticks=[], yticks=[])
    for own, title in zip(axes[0], ["image", *maps], strict=True):
        own.set_title(as_label(title))

    if classes is None:
        figure.colorbar(shown, ax=axes, shrink=0.6)
        return figure
    present = [int(value) for value in np.unique(values[values < len(classes)])]
    handles = [Patch(color=colours(at)) for at in present]
    labels = [as_label(classes[at]) for at in present]
    across = -(-len(handles) // _LEGEND_ROWS)
    figure.legend(handles, labels, loc="outside right upper", ncols=across, frameon=False)
    return figure


def _palette(n_classes: int) -> ListedColormap:
    strong_first = [*range(0, 20, 2), *range(1, 20, 2)]
    colours = [matplotlib.colormaps["tab20"](at) for at in strong_first]
    colours += [matplotlib.colormaps[name](at) for name in ("tab20b", "tab20c") for at in range(20)]
    return ListedColormap([colours[at % len(colours)] for at in range(n_classes)])


def _stretched(image: np.ndarray) -> np.ndarray:
    """The backbone's normalisation is not known, so each channel fills the range."""
    image = image if image.shape[2] == 3 else image.mean(2)
    image = image - image.min((0, 1))
    return image / np.maximum(image.max((0, 1)), 1e-12)
