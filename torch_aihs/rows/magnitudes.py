"""Finding the columns whose values are too large or too small to square."""

import torch
from torch import Tensor

from torch_aihs.inputs.data import Data, require_finite

# Mean squares outside 1/limit … limit could overflow or underflow in a solver's products.
_SQUARE_LIMIT = {torch.float32: 1e18, torch.float64: 1e240}
_LARGEST_VALUE = _SQUARE_LIMIT[torch.float64] ** 0.5


def traces_in(xy: Tensor) -> Tensor:
    """Mark the columns of [X 1 Y] that have a cross product other than zero."""
    of_x = xy.any(1)
    return torch.cat([of_x, of_x.new_zeros(1), xy.any(0)])


def out_of_range(squares: Tensor, n_rows: int, dtype: torch.dtype, *traces: Tensor) -> Tensor:
    """Which columns of [X 1 Y] are not finite, or too large or small to square in `dtype`.

    A square that underflowed to zero leaves its column's sum or cross products as `traces`.
    """
    is_nonzero = squares != 0
    for trace in traces:
        is_nonzero |= trace != 0
    limit = _SQUARE_LIMIT[dtype]
    is_safe = (squares > n_rows / limit) & (squares < n_rows * limit)
    return is_nonzero & ~is_safe


def range_error(outside: Tensor, n_features: int) -> ValueError:
    """`outside` marks columns of [X 1 Y]. Bad weights spoil them all, so those are named first."""
    if outside[n_features]:
        return _error("sample_weight")
    column = int(outside.nonzero()[0])
    if column < n_features:
        return _error(f"column {column} of x")
    return _error(f"column {column - n_features - 1} of y")


def require_moderate(batch: Data) -> None:
    """Refuse values that are not finite, or that float64 cannot square."""
    for name, values in (("x", batch.x), ("y", batch.y), ("sample_weight", batch.weight)):
        if values is None or not values.is_floating_point() or _is_moderate(values):
            continue
        require_finite(name, values)
        if values.dtype != torch.float64:  # only the quick test's sum overflowed
            continue
        if values.ndim == 1:
            raise _error(name)
        raise _error(f"column {_first_huge_column(values)} of {name}")


def _error(place: str) -> ValueError:
    return ValueError(
        f"The size of {place} lies outside 1e-120 to 1e120, so float64 cannot safely square it. "
        "Rescale it."
    )


def _is_moderate(values: Tensor) -> bool:
    if values.is_sparse:
        values = values.values()
    if values.dtype == torch.float32 or not values.numel():
        return abs(float(values.sum())) <= _LARGEST_VALUE
    low, high = torch.stack(torch.aminmax(values)).tolist()
    return bool(-_LARGEST_VALUE <= low <= high <= _LARGEST_VALUE)


def _first_huge_column(matrix: Tensor) -> int:
    if matrix.is_sparse:
        return int(matrix.indices()[1][matrix.values().abs() > _LARGEST_VALUE].min())
    return int((matrix.abs() > _LARGEST_VALUE).any(0).nonzero()[0])
