"""The dense Gaussian sketch, whose theory is the sharpest and whose cost is the highest."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_aihs.kernels.precision import matmul
from torch_aihs.planning.budget import budget_of
from torch_aihs.rows.dense import Rows
from torch_aihs.sketches.base import Embedding, on_device


@dataclass(frozen=True)
class Gaussian(Embedding):
    """S has independent N(0, 1/m) entries, for m = `size`. It is drawn a few columns at a time."""

    def apply(self, rows: Rows, draw: int) -> Tensor:
        generator = self._generator(draw)
        length = budget_of(rows.device).block_values // max(self.size, rows.n_columns) + 1
        sketch = torch.zeros(self.size, rows.n_columns, dtype=rows.dtype, device=rows.device)
        for _, block in rows.blocks(length):
            # Column after column, so that the blocks' length does not change S.
            columns = generator.standard_normal((len(block), self.size), dtype=np.float32)
            sketch += matmul(on_device(columns, rows).T, block)
        return sketch.div_(self.size**0.5)
