"""Plain subsampling."""

from dataclasses import dataclass

from torch import Tensor

from torch_aihs.rows.dense import Rows
from torch_aihs.sketches.base import RandomSketch, on_device, selection


@dataclass(frozen=True)
class Uniform(RandomSketch):
    """`size` rows, drawn uniformly without replacement."""

    def apply(self, rows: Rows, draw: int) -> Tensor:
        size = min(self.size, rows.n_rows)
        index = self._generator(draw).choice(rows.n_rows, size, replace=False)
        return selection(rows, on_device(index, rows))
