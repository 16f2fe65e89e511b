"""What a sweep found: rows of plain values, as a table, a file or a plot."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torch_aihs.display.files import write_whole
from torch_aihs.display.table import Row, Table
from torch_aihs.evaluation.intervals import interval_of_difference
from torch_aihs.extraction.labels import UNNAMED
from torch_aihs.extraction.pooling import split_name
from torch_aihs.extraction.sites import head_in
from torch_aihs.probing.probe import probe_of
from torch_aihs.studies import saved
from torch_aihs.studies.saved import ScoredRow

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_THREE_DIGITS = "score", "low", "high", "chance", "p_value"


class SweepResult(Table):
    """What `sweep` returns. It shows as a table.

    Attributes:
        rows: A dict for each fit, with "layer", "labels", "shots", "metric", "score", "low",
            "high", "chance", "p_value", "alpha", "n_train" and "n_test". "low" and "high" are the
            95% interval. What was not asked for is None. With dicts of sets, "train" and "test"
            come first.
    """

    def cells(self) -> list[list[str]]:
        shown = [key for key in self.rows[0] if any(row[key] is not None for row in self.rows)]
        rounded: list[Row] = [{key: _shown(key, row[key]) for key in shown} for row in self.rows]
        return Table(rounded).cells()

    def to_json(self, path: Path | str | None = None) -> str:
        """Return the rows as a JSON list, and write it to any `path`. NaN and ±∞ become null.

        Each row gains a "spread", from which `from_json` restores `difference` and `per_target`.
        """
        text = json.dumps([saved.encode(self._row(row)) for row in self.rows], indent=1)
        if path is not None:
            write_whole(path, text)
        return text

    @staticmethod
    def from_json(source: Path | str) -> "SweepResult":
        """Load what `to_json` gave, from its file or its text. It has no probes."""
        is_text = isinstance(source, str) and source.lstrip().startswith("[") and "{" in source
        return SweepResult(list(saved.decode(str(source) if is_text else Path(source).read_text())))

    def probe(self, row: Any = None) -> Any:
        """Return a row's fitted probe, which predicts from features. With folds, a list of them.

        `row` is as for `difference`, and by default the only one.
        """
        probes = [probe_of(fitted) for fitted in self._row(self if row is None else row).fitted]
        if not probes:
            raise ValueError("A row of shots, or one that was loaded, keeps no probe. Fit one.")
        return probes if len(probes) > 1 else probes[0]

    def difference(self, a: Any, b: Any = None) -> dict[str, float]:
        """Return a's score less b's as "difference", with "low" and "high", paired by example.

        Each is a row of this result or of another, a row's number, a layer's name, or a result of
        one row. With no `b`, it is this result's only row less `a`.
        """
        first, second = (
            (self._row(self), self._row(a)) if b is None else (self._row(a), self._row(b))
        )
        if not (first.examples and second.examples):
            raise ValueError("The rows were saved without their spreads. Run the sweep again.")
        if first["metric"] != second["metric"] or first.examples != second.examples:
            raise ValueError(
                "A difference needs one metric on the same test examples, in the same order and "
                "with the same labels and groups, and these two rows' differ."
            )
        gap = first["score"] - second["score"]
        if first is second:
            return {"difference": gap, "low": gap, "high": gap}
        low, high = interval_of_difference(gap, first.spread.less(second.spread))
        return {"difference": gap, "low": low, "high": high}

    def per_target(self, row: Any = None) -> Tensor:
        """Return the score of each target, label or class, where the metric is their mean.

        One that has none is NaN. `row` is as for `difference`, and by default the only one.
        """
        found = self._row(self if row is None else row)
        if not found.examples:
            raise ValueError("The row was saved without its spread. Run the sweep again.")
        return found.per_target.clone()

    def plot(self, axes: Any = None) -> "Figure":
        """Score against shots, or else layer, with a panel for each set of labels.

        Training sets against test sets, and layers against attention heads, are heat maps.

        Args:
            axes: Matplotlib's, one for each panel. By default a new figure's.
        """
        from torch_aihs.display.matrices import draw_matrices
        from torch_aihs.display.scores import Point, draw_scores

        rows: list[Any] = self.rows
        label = " or ".join(dict.fromkeys(row["metric"] for row in rows))
        heads = [head_in(row["layer"]) for row in rows]
        if "train" in rows[0] or all(heads):
            is_transfer = not all(heads)
            shown = ["labels", "shots", *(["layer"] if is_transfer else ["train", "test"])]
            matrices: dict[str, dict[tuple[str, str], float]] = {}
            for row, head in zip(rows, heads, strict=True):
                varying = [_titled(key, row[key]) for key in shown if _varies(rows, key)]
                pool, *cell = ("", row["train"], row["test"]) if is_transfer or not head else head
                title = ", ".join(filter(None, [*varying, pool]))
                matrices.setdefault(title, {})[cell[0], cell[1]] = row["score"]
            sides = ("fitted on", "scored on") if is_transfer else ("layer", "head")
            return draw_matrices(matrices, label, sides, axes)
        by_shots = len({row["shots"] for row in rows}) > 1
        panels: dict[str, list[Point]] = {}
        metrics = {}
        for row in rows:
            line, place = (row["layer"], row["shots"]) if by_shots else split_name(row["layer"])
            point = Point(line, place, row["score"], row["low"], row["high"], row["chance"])
            title = "" if row["labels"] == UNNAMED else row["labels"]
            panels.setdefault(title, []).append(point)
            metrics[title] = row["metric"]
        return draw_scores(panels, list(metrics.values()), axes)

    def _row(self, key: Any) -> ScoredRow:
        if isinstance(key, ScoredRow):
            return key
        rows = key.rows if isinstance(key, SweepResult) else self.rows
        if isinstance(key, int):
            rows = [rows[key]]
        elif not isinstance(key, SweepResult):
            wanted = key if isinstance(key, dict) else {"layer": key}
            rows = [row for row in rows if wanted.items() <= row.items()]
        if len(rows) != 1:
            named = "The result" if isinstance(key, SweepResult) else repr(key)
            raise ValueError(f"{named} stands for {len(rows)} rows. Pass one of result.rows.")
        assert isinstance(rows[0], ScoredRow)
        return rows[0]


def _varies(rows: list[Any], key: str) -> bool:
    return len({row.get(key) for row in rows}) > 1


def _titled(key: str, value: Any) -> str:
    return f"{value} shots" if key == "shots" else str(_shown(key, value))


def _shown(key: str, value: Any) -> object:
    if key in _THREE_DIGITS and value is not None:
        return f"{value:.3f}" if value == 0 or abs(value) >= 5e-4 else f"{value:.1e}"
    return "the output" if (key, value) == ("layer", "") else value
