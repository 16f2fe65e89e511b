"""Long sums in plain torch. Each is cut into short ones, or float32 would lose digits."""

import torch
from torch import Tensor

from torch_aihs.kernels.block import SUM_ROWS
from torch_aihs.kernels.precision import solving_dtype

# With this many terms for each column of the other factor, writing out a product's partial sums
# moves less memory than reading X does.
_TERMS_PER_COLUMN = 32


def sum_length(n_columns: int, least: int, most: int) -> int:
    """Return the terms in each sum of a product with so many columns, as a power of two."""
    return min(max(1 << (_TERMS_PER_COLUMN * n_columns - 1).bit_length(), least), most)


def in_groups(rows: Tensor, size: int = SUM_ROWS) -> list[Tensor]:
    """Return views of shape (groups, at most `size`, columns) that cover the rows."""
    whole = len(rows) // size * size
    parts = [rows[:whole].unflatten(0, (whole // size, size)), rows[None, whole:]]
    return [part for part in parts if part.shape[0] and part.shape[1]]


def total_of(partial: Tensor) -> Tensor:
    """Add up a product's groups. To do that in float64, a GPU would first copy them all."""
    if len(partial) == 1:
        return partial[0]
    return partial.sum(0, dtype=torch.float64 if partial.is_cpu else None)


def column_sums(values: Tensor, like: Tensor) -> Tensor:
    """Return the sums in float64, where `like` is, since the values' own device may lack that."""
    partial = [groups.sum(1, dtype=solving_dtype(values.dtype)) for groups in in_groups(values)]
    return torch.cat(partial).to(like.device).sum(0, dtype=torch.float64)


def column_squares(values: Tensor, like: Tensor) -> Tensor:
    if values.is_cpu:  # whose norms are summed one term after another
        return column_sums(values.square(), like)
    norms = torch.linalg.vector_norm(values, dim=0, dtype=solving_dtype(values.dtype))
    return norms.to(like.device).double().square_()
