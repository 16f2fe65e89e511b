"""The subsampled randomised Hadamard transform."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_aihs.kernels.hadamard import hadamard_entries, hadamard_transform
from torch_aihs.planning.budget import budget_of
from torch_aihs.rows.dense import Rows
from torch_aihs.sketches.base import Embedding, on_device, random_signs


@dataclass(frozen=True)
class SRHT(Embedding):
    """S = √(N/m)·RHD: random signs, the Hadamard transform, then m = `size` of its N rows.

    The rows are padded with zeros to the next power of two, N, and drawn without replacement.
    """

    def apply(self, rows: Rows, draw: int) -> Tensor:
        generator = self._generator(draw)
        padded = _next_power_of_two(rows.n_rows)
        size = min(self.size, padded)
        signs = on_device(random_signs(generator, rows.n_rows), rows)
        chosen = on_device(generator.choice(padded, size, replace=False), rows)

        # H_N = H_blocks ⊗ H_length: transform each block alone, and add up only the chosen rows.
        length = min(
            _next_power_of_two(max(size, budget_of(rows.device).cached_values // rows.n_columns)),
            padded,
        )
        outer = chosen // length
        inner = chosen % length
        sketch = signs.new_zeros((size, rows.n_columns))
        for start, block in rows.blocks(length):
            block = block * signs[start : start + length, None]
            if len(block) < length:
                block = torch.nn.functional.pad(block, (0, 0, 0, length - len(block)))
            mixed = hadamard_transform(block, 0, normalized=False).index_select(0, inner)
            sign = hadamard_entries(outer, start // length, padded // length)
            sketch.addcmul_(mixed, sign.to(rows.dtype)[:, None])
        return sketch.div_(size**0.5)


def _next_power_of_two(n: int) -> int:
    return 1 << (n - 1).bit_length()
