"""The paper's selection."""

from dataclasses import dataclass

from torch import Tensor

from torch_aihs.rows.dense import Rows
from torch_aihs.sketches.base import SizedSketch, selection


@dataclass(frozen=True)
class AOptimal(SizedSketch):
    """The `size` rows of largest norm, which minimise Theorem 2's bound on the mean variance."""

    def apply(self, rows: Rows, draw: int) -> Tensor:
        return selection(rows, rows.norms().topk(min(self.size, rows.n_rows)).indices)
