"""Scores against layers or shots, with their intervals. Importing this needs the plot extra."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch_aihs.display.figure import Figure
from torch_aihs.display.messages import as_label

# Okabe and Ito's colours, which the colour-blind can tell apart.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_DASHES = "-", "--", "-.", ":"
_UPRIGHT_LABELS = 50  # the characters that fit under an axis


class Point(NamedTuple):
    line: str
    place: str | int  # a layer, or a number of shots
    score: float
    low: float
    high: float
    chance: float | None


def draw_scores(panels: dict[str, list[Point]], labels: Sequence[str], axes: Any = None) -> Any:
    """Draw a panel for each title, with that one of `labels` on its y axis."""
    if axes is None:
        n_places = max(len({point.place for point in points}) for points in panels.values())
        size = max(5, 0.4 * n_places + 2.5) * len(panels), 3.8
        axes = Figure(figsize=size, layout="constrained").subplots(1, len(panels), squeeze=False)[0]
        if len(set(labels)) == 1:  # on its own scale, a control's noise would look like a finding
            for other in axes[1:]:
                other.sharey(axes[0])
    all_axes = list(axes) if hasattr(axes, "__len__") else [axes]
    if len(all_axes) != len(panels):
        raise ValueError(f"axes must hold {len(panels)} axes, one for each of {list(panels)}.")
    for own, (title, points), label in zip(all_axes, panels.items(), labels, strict=True):
        _draw_panel(own, points)
        own.set(title=as_label(title), ylabel=label.replace("_", " "))
    return all_axes[0].figure


def _draw_panel(axes: Any, points: list[Point]) -> None:
    places = list(dict.fromkeys(point.place for point in points))
    by_shots = isinstance(places[0], int)
    positions = {place: place if by_shots else at for at, place in enumerate(places)}
    named = []
    for number, line in enumerate(dict.fromkeys(point.line for point in points)):
        _, own, scores, lows, highs, _ = zip(*(at for at in points if at.line == line), strict=True)
        x = [positions[place] for place in own]
        colour = _COLOURS[number % len(_COLOURS)]
        dash = _DASHES[number // len(_COLOURS) % len(_DASHES)]
        (drawn,) = axes.plot(
            x, scores, "o" + dash, color=colour, markersize=4, label=as_label(line)
        )
        named += [drawn] if line else []
        if len(x) > 1:
            axes.fill_between(x, lows, highs, color=colour, alpha=0.15, linewidth=0)
        else:
            axes.vlines(x, lows, highs, color=colour)
    if points[0].chance is not None:
        style = {"color": "grey", "linestyle": "--", "linewidth": 1}
        named.append(axes.axhline(points[0].chance, label="chance", **style))
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        # matplotlib hides a label that starts with an underscore, unless it is set afterwards.
        legend = axes.legend(named, [" "] * len(named), frameon=False, fontsize="small", **place)
        for text, drawn in zip(legend.get_texts(), named, strict=True):
            text.set_text(drawn.get_label())

    if by_shots:
        axes.set_xscale("log")
        axes.minorticks_off()
    ticks = [as_label(str(place) or "output") for place in places]
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    is_crowded = len(ticks) * max(map(len, ticks)) > _UPRIGHT_LABELS
    axes.set_xticks(list(positions.values()), ticks, **(slant if is_crowded else {}))
    axes.set_xlabel("examples a class" if by_shots else "layer")
    axes.grid(alpha=0.25)
