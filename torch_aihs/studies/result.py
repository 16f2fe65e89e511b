"""What a sweep found: rows of plain values, as a table, a file or a plot."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torch_aihs.display.files import write_whole
from torch_aihs.display.table import Row, Table
from torch_aihs.evaluation.intervals import interval_of_difference
from torch_aihs.evaluation.spread import Spread
from torch_aihs.extraction.labels import UNNAMED
from torch_aihs.extraction.pooling import split_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_THREE_DIGITS = "score", "low", "high", "chance", "p_value"


class ScoredRow(dict[str, Any]):
    """A row that also remembers each test row's part in its score, for `difference`."""

    spread: Spread
    per_target: Tensor
    examples: str  # a fingerprint of the rows that were scored


class SweepResult(Table):
    """What `sweep` returns. It shows as a table.

    Attributes:
        rows: A dict for each fit, with "layer", "labels", "shots", "metric", "score", "low",
            "high", "chance", "p_value", "alpha", "n_train" and "n_test". "low" and "high" are the
            95% interval. What was not asked for is None.
    """

    def cells(self) -> list[list[str]]:
        shown = [key for key in self.rows[0] if any(row[key] is not None for row in self.rows)]
        rounded: list[Row] = [{key: _shown(key, row[key]) for key in shown} for row in self.rows]
        return Table(rounded).cells()

    def to_json(self, path: Path | str | None = None) -> str:
        """Return the rows as a JSON list, with null for NaN, and write it to any `path`."""
        rows = [{key: own if own == own else None for key, own in row.items()} for row in self.rows]
        text = json.dumps(rows, indent=1)
        if path is not None:
            write_whole(path, text)
        return text

    def difference(self, a: Any, b: Any = None) -> dict[str, float]:
        """Return a's score less b's as "difference", with "low" and "high", paired by example.

        Each is a row of this result or of another, a row's number, a layer's name, or a result of
        one row. With no `b`, it is this result's only row less `a`.
        """
        first, second = (
            (self._row(self), self._row(a)) if b is None else (self._row(a), self._row(b))
        )
        if first["metric"] != second["metric"] or first.examples != second.examples:
            raise ValueError(
                "A difference needs one metric on the same test examples, in the same order and "
                "with the same labels and groups, and these two rows' differ."
            )
        gap = first["score"] - second["score"]
        if first is second:
            return {"difference": gap, "low": gap, "high": gap}
        low, high = interval_of_difference(first["metric"], gap, first.spread.less(second.spread))
        return {"difference": gap, "low": low, "high": high}

    def per_target(self, row: Any = None) -> Tensor:
        """Return the score of each target, label or class, where the metric is their mean.

        One that has none is NaN. `row` is as for `difference`, and by default the only one.
        """
        return self._row(self if row is None else row).per_target.clone()

    def plot(self, axes: Any = None) -> "Figure":
        """Score against shots, or else layer, with a panel for each set of labels.

        Args:
            axes: Matplotlib's, one for each set of labels. By default a new figure's.
        """
        from torch_aihs.display.scores import Point, draw_scores

        rows: list[Any] = self.rows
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


def _shown(key: str, value: Any) -> object:
    if key in _THREE_DIGITS and value is not None:
        return f"{value:.3f}" if value == 0 or abs(value) >= 5e-4 else f"{value:.1e}"
    return "the output" if (key, value) == ("layer", "") else value
