"""Reading the table of foods that stands in for the paper's survey."""

import csv
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

# The first word of each column's name, as in "energy_kcal" or "Total Fat (g)".
_COLUMNS = ("protein", "fat", "carbohydrate", "alcohol", "energy")


def read_foods(path: Path) -> tuple[Tensor, Tensor]:
    """Read the four nutrients and the energy from a CSV file, skipping lines above its header."""
    import charset_normalizer
    import clevercsv

    text = str(charset_normalizer.from_path(path).best() or "")
    dialect = clevercsv.Sniffer().sniff(text, delimiters=",;\t")
    delimiter = (dialect and dialect.delimiter) or ","
    reader = csv.reader(io.StringIO(text, ""), delimiter=delimiter, skipinitialspace=True)
    names = _header(reader)
    if names is None:
        raise ValueError(
            f"{path} needs a header row with one column for each of {_COLUMNS}. Save it as CSV "
            "text, with commas, semicolons or tabs between the columns."
        )
    columns = [names.index(name) for name in _COLUMNS]
    rows = [
        _numbers(cells, columns, len(names), delimiter, f"Line {reader.line_num} of {path}")
        for cells in reader
        if any(map(str.strip, cells)) and cells[0].strip().lower() != "total"
    ]
    if not rows:
        raise ValueError(f"{path} has a header and no foods. Save the whole table.")
    table = torch.tensor(rows, dtype=torch.float64)
    return table[:, :-1], table[:, -1]


def _header(lines: Iterator[list[str]]) -> list[str] | None:
    """Read up to the first line that names every column, and give each cell's first word."""
    for cells in lines:
        names = [
            re.findall("[a-z]*", re.sub(r"^\W*(total\W)?", "", cell.lower()))[0] for cell in cells
        ]
        if all(names.count(name) == 1 for name in _COLUMNS):
            return names
    return None


def _numbers(
    cells: list[str], columns: list[int], width: int, delimiter: str, place: str
) -> list[float]:
    decimal = "." if delimiter == "," else ","
    try:
        values = [float(cells[column].replace(decimal, ".")) for column in columns]
    except (ValueError, IndexError):
        values = [math.nan]
    if not all(map(math.isfinite, values)) or any(map(str.strip, cells[width:])):
        raise ValueError(f"{place} needs one plain number under each nutrient, and holds {cells}.")
    return values
