"""Reading a few rows of a matrix that may be sparse, in coalesced COO form."""

import torch
from torch import Tensor

from torch_aihs.kernels.transfer import sent


def rows_of(values: Tensor, index: Tensor | slice) -> Tensor:
    """Always dense."""
    if not values.is_sparse:
        if isinstance(index, slice):
            return values[index]
        return values.index_select(0, sent(index, values.device))
    if isinstance(index, slice):
        index = torch.arange(*index.indices(len(values)), device=values.device)
    rows, columns = values.indices()
    index = index.to(values.device).contiguous()
    starts = torch.searchsorted(rows, index)
    counts = torch.searchsorted(rows, index, right=True) - starts
    places = torch.repeat_interleave(counts)
    entries = torch.arange(len(places), device=index.device)
    entries += (starts + counts - counts.cumsum(0))[places]
    dense = values.values().new_zeros((len(index), values.shape[1]))
    return dense.index_put_((places, columns[entries]), values.values()[entries])


def submatrix(values: Tensor, rows: Tensor, columns: Tensor | slice) -> Tensor:
    """Always dense. The other columns of a sparse matrix are never written out."""
    if not values.is_sparse:
        on_device = columns if isinstance(columns, slice) else sent(columns, values.device)
        return rows_of(values, rows)[:, on_device]
    if isinstance(columns, slice):
        columns = torch.arange(*columns.indices(values.shape[1]), device="cpu")
    some = values.index_select(0, rows.to(values.device))
    return some.index_select(1, columns.to(values.device)).to_dense()
