"""The figures, drawn from the numbers that the suites leave in results/.

`python -m benchmarks.figures` draws them again without timing anything.
"""

import contextlib
import csv
from pathlib import Path
from typing import Any

from benchmarks.cases import OURS
from benchmarks.logistic_peers import GAP
from torch_aihs.display.figure import DPI, Figure
from torch_aihs.display.table import Row, Table
from torch_aihs.experiments import plots

RESULTS = Path("results")
# Each point of the overview: its method in the tables, its label, and the label's side.
_ONE_ALPHA = {
    OURS: ("torch_aihs.lstsq", "right"),
    "NumPy syrk + Cholesky": ("NumPy normal\nequations", "above"),
    "scikit-learn Ridge": ("Ridge", "right"),
    "torch normal equations": ("torch normal equations", "below"),
    "torch.linalg.lstsq": ("torch.linalg.lstsq", "below"),
}
_CLASSIFIERS = {
    "LinearProbe": ("LinearProbe()", "below"),
    "LinearProbe, logistic, alpha='auto'": ('LinearProbe(loss="logistic")', "above"),
    "RidgeCV": ("RidgeCV", "below"),
    "LogisticRegression, defaults": ("LogisticRegression()", "below"),
    "LogisticRegression, newton-cg": ("newton-cg, stopped\nat our gap", "above"),
}
_SIDES = {"right": (9, 0, "left", "center"), "above": (0, 12, "center", "bottom")}
_SIDES["below"] = (0, -12, "center", "top")
_N_TEST_IMAGES = 10_000


def save(name: str, points: list[Row]) -> None:
    Table(points).to_csv(RESULTS / f"{name}_points.csv")


def draw_all() -> None:
    """Those whose suites have run."""
    for draw in (_overview, _growth, _logistic):
        with contextlib.suppress(FileNotFoundError):
            draw().savefig(RESULTS / f"{draw.__name__[1:]}.png", dpi=DPI)


def _read(name: str, **wanted: str) -> list[Row]:
    def value(text: str) -> object:
        try:
            return float(text)
        except ValueError:
            return text

    with open(RESULTS / f"{name}.csv", encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if wanted.items() <= row.items()]
    if not rows:
        raise FileNotFoundError(f"{name}.csv has no rows for {wanted}")
    return [{key: value(text) for key, text in row.items()} for row in rows]


def _overview() -> Figure:
    solves = [row | {"seconds": row["ms"] / 1e3} for row in _read("peers", case="resnet")]
    figure, (left, right) = plots.panels(2, width=5.2)
    _scatter(left, solves, "error", _ONE_ALPHA)
    left.set(yscale="log")
    left.set(title="Ridge at one alpha: lower left is better", ylabel="error of the fitted values")
    classifiers = _read("alpha", case="resnet") + _read("accuracy")
    _scatter(right, classifiers, "test accuracy, %", _CLASSIFIERS)
    for row in [row for row in classifiers if row["method"] in _CLASSIFIERS]:
        score = float(row["test accuracy, %"])
        half = 1.96 * (score * (100 - score) / _N_TEST_IMAGES) ** 0.5
        right.errorbar(row["seconds"], score, half, color="grey", capsize=3, zorder=0)
    right.set(title="A classifier, with 95% intervals: upper left is better", ylim=(80, 95))
    return plots.finish(
        figure, "60,000 × 2048 ResNet-50 features of Fashion-MNIST, on two CPU cores"
    )


def _scatter(axes: Any, rows: list[Row], y: str, labels: dict[str, tuple[str, str]]) -> None:
    for row in [row for row in rows if row["method"] in labels]:
        (label, side), point = labels[row["method"]], (row["seconds"], row[y])
        is_ours = label.startswith((OURS, "LinearProbe"))
        colour, (*offset, across, up) = "#000000" if is_ours else "#0072B2", _SIDES[side]
        axes.plot(*point, "*" if is_ours else "o", color=colour, markersize=13 if is_ours else 7)
        text = {"ha": across, "va": up, "color": colour, "weight": "bold" if is_ours else None}
        axes.annotate(label, point, offset, textcoords="offset points", **text)
    axes.set(xscale="log", xlabel="seconds", ylabel=y)
    axes.margins(0.25, 0.2)  # room for the labels
    axes.locator_params("x", subs=(1, 3))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params("x", which="minor", labelbottom=False)
    axes.grid(alpha=0.25)


def _growth() -> Figure:
    figure, panels = plots.panels(4, width=4.8)
    for column, (axis, name) in enumerate({"n": "rows", "d": "features"}.items()):
        points = _read("growth_points", axis=axis)
        for axes, y in zip(panels[column::2], ("seconds", "error"), strict=True):
            plots.draw_curves(axes, points, axis, y, "method")
            axes.set_xscale("log", base=2)
            axes.set_xlabel(name)
        fixed = "{d:,.0f} features" if axis == "n" else "{n:,.0f} rows"
        panels[column].set_title(fixed.format(**points[0]))
    return plots.finish(figure, "Time and error with ten targets, in float32")


def _logistic() -> Figure:
    names = list(dict.fromkeys(row["case"] for row in _read("logistic_points")))
    figure, panels = plots.panels(len(names), width=3.8, columns=3)
    for name, axes in zip(names, panels, strict=True):
        plots.draw_curves(axes, _read("logistic_points", case=name), "seconds", "gap", "method")
        axes.lines[0].set(marker="*", markersize=14, linestyle="")
        axes.axhline(GAP, color="grey", linewidth=0.8)
        axes.set(title=name, xscale="log", ylabel="relative gap")
    return plots.finish(figure, "", "The grey line is the gap to which each method is timed.")


if __name__ == "__main__":
    draw_all()
