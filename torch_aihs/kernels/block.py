"""The rows that a kernel works on, and how to read them with torch alone."""

from typing import NamedTuple

import torch
from torch import Tensor

# Sums in the working precision move into float64 after this many rows.
SUM_ROWS = 256


class Block(NamedTuple):
    """Rows as they are stored, with the centring and weights that a kernel applies to them."""

    x: Tensor  # (rows, d)
    y: Tensor | None  # (rows, k), or (rows,) class indices
    weight: Tensor | None  # (rows,)
    x_shift: Tensor  # (d,) float64
    y_shift: Tensor  # (k,) float64
    dtype: torch.dtype  # the working precision

    @property
    def n_features(self) -> int:
        return self.x.shape[1]

    @property
    def n_targets(self) -> int:
        return 0 if self.y is None else self.y_shift.shape[0]

    @property
    def width(self) -> int:
        """The columns of [X 1 Y]."""
        return self.n_features + 1 + self.n_targets

    def centred_x(self) -> Tensor:
        return _centre(self.x, self.x_shift, self.dtype)

    def centred_y(self) -> Tensor:
        if self.y is None:
            return self.x.new_zeros((len(self.x), 0), dtype=self.dtype)
        y = self.y
        if y.ndim == 1:
            y = y[:, None] == torch.arange(self.n_targets, device=y.device)
        return _centre(y, self.y_shift, self.dtype)

    def augmented(self) -> Tensor:
        """√weight · [X − shift, 1, Y − shift]."""
        x = self.centred_x()
        rows = torch.cat([x, x.new_ones((len(x), 1)), self.centred_y()], dim=1)
        return rows if self.weight is None else rows.mul_(self.weight.sqrt().to(x)[:, None])

    def take(self, index: Tensor | slice) -> "Block":
        x, y, weight = (
            None
            if part is None
            else part[index if isinstance(index, slice) else index.to(part.device)]
            for part in self[:3]
        )
        assert x is not None
        return Block(x, y, weight, self.x_shift, self.y_shift, self.dtype)


class Mixture(NamedTuple):
    """A sparse sketch: its row r is Σₜ coefficient[r, t] · (row index[r, t])."""

    rows: Tensor  # (m, terms) int64
    coefficient: Tensor  # (m, terms) float64


def _centre(values: Tensor, shift: Tensor, dtype: torch.dtype) -> Tensor:
    # Subtract before narrowing, or a large mean would round the spread away.
    wide = torch.float64 if values.dtype == torch.float64 else dtype
    return (values.to(wide) - shift.to(values.device, wide)).to(dtype)


def add_partial_sums(total: Tensor, partial: Tensor) -> None:
    """total += Σᵢ partial[i], in float64, which the partial sums' device may lack."""
    total += partial.to(total.device).sum(0, dtype=torch.float64)


def in_groups(rows: Tensor) -> list[Tensor]:
    """Views of shape (groups, at most SUM_ROWS, columns) that cover the rows."""
    whole = len(rows) // SUM_ROWS * SUM_ROWS
    parts = [rows[:whole].unflatten(0, (whole // SUM_ROWS, SUM_ROWS)), rows[None, whole:]]
    return [part for part in parts if part.shape[0] and part.shape[1]]
