"""The rows that a kernel works on, and how to read them with torch alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.kernels.sparse import rows_of
from torch_aihs.kernels.transfer import moved, sent

# The rows that a block has at least, or that of a Gram matrix.
SUM_ROWS = 256
GRAM_ROWS = 2048


class Block(NamedTuple):
    """Rows as they are stored, with the centring and weights that a kernel applies to them."""

    x: Tensor  # (rows, d)
    y: Tensor | None  # (rows, k), or (rows,) class indices
    weight: Tensor | None  # (rows,)
    x_shift: Tensor  # (d,) float64
    y_shift: Tensor  # (k,) float64
    dtype: torch.dtype  # the working precision
    as_stored: bool = False  # whether torch may multiply x as it is, and shift afterwards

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

    def dense_y(self) -> Tensor:
        assert self.y is not None
        if self.y.ndim == 2:
            return self.y
        return self.y[:, None] == torch.arange(self.n_targets, device=self.y.device)

    def centred_x(self, out: Tensor) -> Tensor:
        return _centre(self.x, self.x_shift, out)

    def centred_y(self) -> Tensor:
        out = self._empty(len(self.x), self.n_targets)
        return out if self.y is None else _centre(self.dense_y(), self.y_shift, out)

    def augmented(self) -> Tensor:
        """Return √weight · [X − shift, 1, Y − shift]."""
        n, d = self.x.shape
        rows = self._empty(n, self.width)
        _centre(self.x, self.x_shift, rows[:, :d])
        rows[:, d].fill_(1)
        if self.y is not None:
            _centre(self.dense_y(), self.y_shift, rows[:, d + 1 :])
        if self.weight is not None:
            rows.mul_(moved(self.weight.sqrt(), rows)[:, None])
        return rows

    def without_x(self) -> "Block":
        return self._replace(x=self.x[:, :0], x_shift=self.x_shift[:0])

    def take(self, index: Tensor | slice) -> "Block":
        y = None if self.y is None else rows_of(self.y, index)
        weight = None if self.weight is None else rows_of(self.weight, index)
        return self._replace(x=rows_of(self.x, index), y=y, weight=weight)

    def _empty(self, *shape: int) -> Tensor:
        return self.x.new_empty(shape, dtype=self.dtype)


class Mixture(NamedTuple):
    """A sparse sketch: its row r is Σₜ coefficient[r, t] · (row index[r, t])."""

    rows: Tensor  # (m, terms) int64
    coefficient: Tensor  # (m, terms) float64

    @staticmethod
    def selecting(rows: Tensor) -> "Mixture":
        """The rows with these indices, as they are."""
        return Mixture(rows[:, None], torch.ones_like(rows, dtype=torch.float64)[:, None])

    def take(self, part: slice) -> "Mixture":
        return Mixture(self.rows[part], self.coefficient[part])


def _centre(values: Tensor, shift: Tensor, out: Tensor) -> Tensor:
    # Subtract before narrowing, or a large mean would round the spread away.
    dtype = torch.float64 if values.dtype == torch.float64 else out.dtype
    return torch.add(values, sent(shift.to(dtype), values.device), alpha=-1, out=out)
