"""Scores as heat maps. Importing this needs the plot extra."""

import math
from typing import Any

import numpy as np

from torch_aihs.display.figure import Figure
from torch_aihs.display.messages import as_label

Matrix = dict[tuple[str, str], float]  # by row and column
_PANELS_ACROSS = 3
_MOST_WRITTEN_COLUMNS = 16


def draw_matrices(
    panels: dict[str, Matrix], label: str, sides: tuple[str, str], axes: Any = None
) -> Any:
    """Draw a panel for each title, all on one scale. `sides` names the rows and the columns."""
    if axes is None:
        rows, columns = _names(next(iter(panels.values())))
        across = min(len(panels), _PANELS_ACROSS)
        down = math.ceil(len(panels) / across)
        width = min(0.45 * len(columns), 10) + 0.08 * max(map(len, rows)) + 1.5
        height = min(0.4 * len(rows), 10) + 1.5
        figure = Figure(figsize=(width * across + 1, height * down), layout="constrained")
        axes = [figure.add_subplot(down, across, at + 1) for at in range(len(panels))]
    all_axes = list(np.ravel(axes))
    if len(all_axes) != len(panels):
        raise ValueError(f"axes must hold {len(panels)} axes, one for each of {list(panels)}.")
    scores = [own for matrix in panels.values() for own in matrix.values() if math.isfinite(own)]
    scale = {"vmin": min(scores, default=0), "vmax": max(scores, default=1)}
    for own, (title, matrix) in zip(all_axes, panels.items(), strict=True):
        image = _draw_panel(own, matrix, scale)
        own.set(title=as_label(title), ylabel=sides[0], xlabel=sides[1])
    figure = all_axes[0].figure
    figure.colorbar(image, ax=all_axes, label=as_label(label.replace("_", " ")))
    return figure


def _names(matrix: Matrix) -> tuple[list[str], list[str]]:
    rows, columns = (list(dict.fromkeys(side)) for side in zip(*matrix, strict=True))
    return rows, columns


def _draw_panel(axes: Any, matrix: Matrix, scale: dict[str, float]) -> Any:
    rows, columns = _names(matrix)
    values = np.array([[matrix.get((row, column), np.nan) for column in columns] for row in rows])
    image = axes.imshow(values, cmap="viridis", aspect="auto", **scale)
    axes.set_yticks(range(len(rows)), list(map(as_label, rows)))
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    is_long = max(map(len, columns)) > 4
    axes.set_xticks(range(len(columns)), list(map(as_label, columns)), **(slant if is_long else {}))
    if len(columns) <= _MOST_WRITTEN_COLUMNS:
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if image.norm(value) < 0.5 else "black"
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, size=8)
    return image
