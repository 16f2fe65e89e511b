"""Figures, with one colour for each method. Importing this needs the plot extra."""

import itertools
from collections.abc import Iterable
from typing import Any

from torch_aihs.display.figure import Figure
from torch_aihs.display.table import Row, Table

# Okabe and Ito's colours, which colour-blind readers can tell apart, for the iterative methods.
_COLOURS = {
    "AoptIHS": "#000000",
    "Algorithm 3": "#D55E00",
    "IHS": "#0072B2",
    "AccIHS": "#009E73",
    "PwGradient": "#CC79A7",
}
# The best that can be done, which good methods lie on: it must not hide them.
_STYLES = {"all rows": {"color": "#000000", "linestyle": ":"}}
_OTHER_COLOURS = ("#E69F00", "#56B4E9", "#7F7F7F", "#8C564B", "#6A3D9A", "#BCBD22")
_DASHES = ("-", "--", ":", "-.")


def panels(count: int, width: float = 3.4) -> tuple[Figure, list[Any]]:
    columns = min(count, 4)
    rows = -(-count // columns)
    size = (max(width * columns, 6.5), 3.2 * rows + 0.7)
    figure = Figure(figsize=size, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def styles(labels: Iterable[str]) -> dict[str, dict[str, str]]:
    """A known method keeps its colour, and its variants, named "method (…)", differ in dashes."""
    others = itertools.cycle(_OTHER_COLOURS)
    dashes = {method: itertools.cycle(_DASHES) for method in _COLOURS}
    chosen = {}
    for label in dict.fromkeys(labels):
        method = label.partition(" (")[0]
        known = method in _COLOURS
        colour, dash = (_COLOURS[method], next(dashes[method])) if known else (next(others), "-")
        chosen[label] = _STYLES.get(label, {"color": colour, "linestyle": dash})
    return chosen


def draw_curves(axes: Any, rows: list[Row], x: str, y: str, curve: str, log_y: bool = True) -> None:
    """One line of column `y` against column `x` for each value of column `curve`."""
    for label, style in styles(str(row[curve]) for row in rows).items():
        points = [(row[x], row[y]) for row in rows if str(row[curve]) == label]
        marker = "o" if len(points) <= 40 else None
        axes.plot(*zip(*points, strict=True), label=label, marker=marker, markersize=3, **style)
    axes.set(xlabel=x, ylabel=y, yscale="log" if log_y else "linear")
    if x == "step":
        axes.locator_params("x", nbins=5, integer=True)
    axes.grid(alpha=0.25)


def finish(figure: Figure, title: str) -> Figure:
    """Add the title, and the first panel's legend for all."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if labels:
        figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(title)
    return figure


def draw_table(table: Table, title: str) -> Figure:
    header, *body = table.cells()
    figure = Figure(figsize=(1.25 * len(header), 0.24 * len(body) + 1), layout="constrained")
    axes = figure.subplots()
    axes.axis("off")
    drawn = axes.table(body, colLabels=header, cellLoc="center", bbox=(0, 0, 1, 1))  # type: ignore[arg-type]
    drawn.auto_set_font_size(False)
    drawn.set_fontsize(9)
    return finish(figure, title)
