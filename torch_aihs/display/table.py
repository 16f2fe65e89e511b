"""Rows of results that print in a terminal, display in a notebook and save as CSV."""

import csv
import html
import io
import math
from pathlib import Path
from typing import TYPE_CHECKING

from torch_aihs.display.files import write_whole
from torch_aihs.display.messages import printable

if TYPE_CHECKING:
    import pandas

Row = dict[str, object]


class Table:
    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows

    def cells(self) -> list[list[str]]:
        """Return the header, and then each row, as text."""
        return [list(self.rows[0]), *([_text(v) for v in row.values()] for row in self.rows)]

    def to_csv(self, path: Path | str) -> None:
        """Write the rows to a CSV file, with a header. A failure leaves any old file whole."""
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(map(_as_cell, self.rows[0]))
        writer.writerows([_as_cell(row.get(key)) for key in self.rows[0]] for row in self.rows)
        write_whole(path, text.getvalue())

    def to_frame(self) -> "pandas.DataFrame":
        """Return the rows as a data frame. It needs pandas."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas. Run: pip install pandas") from error
        return pandas.DataFrame(self.rows)

    def __repr__(self) -> str:
        """Return a Markdown table, aligned for a terminal."""
        header, *body = cells = self.cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [header, ["-" * width for width in widths], *body]
        return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)

    def _repr_html_(self) -> str:
        header, *body = self.cells()
        lines = [_html_row(header, "th"), *(_html_row(line, "td") for line in body)]
        return f"<table>{''.join(lines)}</table>"


def facts_as_html(facts: Row) -> str:
    """Return a table with a line for each fact that is not blank."""
    cells = ((_text(name), _text(value)) for name, value in facts.items())
    lines = (
        f'<tr><th>{html.escape(name)}</th><td align="left">{html.escape(text)}</td></tr>'
        for name, text in cells
        if text
    )
    return f"<table>{''.join(lines)}</table>"


def _as_cell(value: object) -> object:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def _html_row(cells: list[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _text(value: object) -> str:
    if isinstance(value, float) and math.isfinite(value):
        if value and not 0.01 <= abs(value) < 1e6:
            return f"{value:.1e}"
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.2f}"
    return "" if value is None else printable(str(value))
