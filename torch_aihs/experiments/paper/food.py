"""Reading the table of foods that stands in for the paper's survey."""

import csv
import io
import math
import re
from pathlib import Path

import torch
from torch import Tensor

# The first word of each column's name, as in "energy_kcal" or "Total Fat (g)".
_COLUMNS = ("protein", "fat", "carbohydrate", "alcohol", "energy")


def read_foods(path: Path) -> tuple[Tensor, Tensor]:
    """The four nutrients and the energy, from a CSV file whose first row names its columns."""
    raw = path.read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    delimiter = max(",;\t", key=text.strip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    lines = ((reader.line_num, cells) for cells in reader if any(map(str.strip, cells)))
    header = next(lines, (0, []))[1]
    names = [re.sub(r"^total\W*", "", cell.strip().lower()) for cell in header]
    names = [re.split("[^a-z]", name)[0] for name in names]
    if unclear := [name for name in _COLUMNS if names.count(name) != 1]:
        raise ValueError(f"{path} needs exactly one column for each of {unclear} in its first row.")
    rows = []
    for number, cells in lines:
        try:
            values = [
                float(cells[names.index(name)].replace(",", ".", delimiter != ","))
                for name in _COLUMNS
            ]
        except (ValueError, IndexError):
            values = [math.nan]
        if not all(map(math.isfinite, values)) or any(map(str.strip, cells[len(header) :])):
            raise ValueError(
                f"Line {number} of {path} lacks a number under each nutrient. Mend it."
            )
        rows.append(values)
    table = torch.tensor(rows, dtype=torch.float64).reshape(-1, len(_COLUMNS))
    return table[:, :-1], table[:, -1]
