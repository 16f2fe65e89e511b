"""Checks on the user's input. Each error names the argument, the cause and the remedy."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_aihs.display.messages import counted
from torch_aihs.distributed.ranks import Ranks
from torch_aihs.inputs.arrays import ArrayLike, as_features, as_tensor
from torch_aihs.kernels.precision import float64_device
from torch_aihs.kernels.sparse import rows_of
from torch_aihs.kernels.transfer import to_host
from torch_aihs.planning.budget import budget_of


class Data(NamedTuple):
    """Rows whose shapes agree. Whether x and y are finite shows in the first pass over them."""

    x: Tensor  # (n, d)
    y: Tensor  # (n, k), or (n,) int64 class indices
    weight: Tensor | None  # (n,) float64
    n_targets: int
    groups: Tensor | None = None  # (n,) int64, on the host


def check_data(
    x: ArrayLike,
    y: ArrayLike,
    sample_weight: ArrayLike | None,
    in_features: int | None = None,
    out_features: int | None = None,
    groups: Tensor | None = None,
) -> Data:
    """Convert and check the user's rows.

    Leading dimensions all count as rows. Class indices need `out_features`. `groups` are ids.
    """
    x = as_features(x).detach()
    y = as_tensor("y", y).detach()
    return data_of(x, y, sample_weight, in_features, out_features, groups)


def data_of(
    x: Tensor,
    y: Tensor,
    sample_weight: ArrayLike | None,
    in_features: int | None = None,
    out_features: int | None = None,
    groups: Tensor | None = None,
) -> Data:
    """Check an x and a y that are already converted, as `check_data` does."""
    check_matrix(x)
    d = x.shape[-1]
    if in_features not in (None, d):
        raise ValueError(
            f"x has {d} features, but {in_features} are expected. Pass x with shape "
            f"(rows, {in_features}), or make the head with in_features={d}."
        )
    y, n_targets = _check_targets(y, x, out_features)
    if x.is_cpu:
        y = y.cpu()  # the rows travel together
    weight = None if sample_weight is None else _check_weight(sample_weight, x)
    if groups is not None:
        groups = _one_for_each_row("groups", groups, x)
    if x.ndim > 2:
        x = x.reshape(len(y), d)
    return Data(x, y, weight, n_targets, groups)


def check_matrix(x: Tensor) -> None:
    if x.ndim < 2 or x.shape[-1] == 0:
        raise ValueError(
            f"x has shape {tuple(x.shape)}, but needs rows and at least one feature. "
            "For a single feature pass x[:, None], and for a single row x[None]."
        )


def rows_error(name: str, value: Tensor, x: Tensor, may_have_targets: bool = False) -> ValueError:
    ending = ", with an optional last axis of targets." if may_have_targets else "."
    return ValueError(
        f"{name} has shape {tuple(value.shape)}, but x has shape {tuple(x.shape)}. Give {name} "
        f"one entry for each row of x: shape {tuple(x.shape[:-1])}{ending}"
    )


def _one_for_each_row(name: str, values: Tensor, x: Tensor) -> Tensor:
    if values.shape != x.shape[:-1]:
        raise rows_error(name, values, x)
    return values.reshape(-1)


def _check_targets(y: Tensor, x: Tensor, out_features: int | None) -> tuple[Tensor, int]:
    """Return y as a matrix or as class indices, and the number of targets."""
    rows = x.shape[:-1]
    if y.shape != rows and y.shape[:-1] != rows:
        raise rows_error("y", y, x, may_have_targets=True)
    n = math.prod(rows)
    k = y.shape[-1] if y.ndim == x.ndim else 1
    if k == 1 and out_features and out_features > 1 and not y.is_floating_point():
        return _check_labels(y.reshape(n), out_features), out_features
    if k == 0:
        raise ValueError(f"y has shape {tuple(y.shape)}, with no targets. Pass at least one.")
    if out_features not in (None, k):
        raise ValueError(
            f"y has shape {tuple(y.shape)} and dtype {y.dtype}, but {out_features} targets are "
            f"expected. Pass shape {(*rows, out_features)}, or integer class indices of shape "
            f"{tuple(rows)}."
        )
    return y if y.shape == (n, k) else y.reshape(n, k), k


def _check_labels(y: Tensor, n_classes: int) -> Tensor:
    labels = y.long().contiguous()
    if not len(labels):
        return labels
    low, high = to_host(*torch.aminmax(labels))
    if low < 0 or high >= n_classes:
        row = int(((labels < 0) | (labels >= n_classes)).nonzero()[0])
        raise ValueError(
            f"y has the class index {int(labels[row])} at row {row}, but out_features={n_classes} "
            f"allows 0 to {n_classes - 1}. Renumber the classes, or drop the unlabelled rows. "
            "For a stream's new classes, call add_outputs first."
        )
    return labels


def _check_weight(sample_weight: ArrayLike, x: Tensor) -> Tensor:
    weight = as_tensor("sample_weight", sample_weight).detach()
    weight = _one_for_each_row("sample_weight", weight, x)
    weight = (
        weight.to(x.device if x.is_cpu else float64_device(weight.device)).double().contiguous()
    )
    if not ((weight >= 0) & (weight < math.inf)).all():
        require_finite("sample_weight", weight)
        row = int((weight < 0).nonzero()[0])
        raise ValueError(
            f"sample_weight is negative at row {row}: {float(weight[row]):g}. "
            "Weights must be at least 0; use 0 to drop a row."
        )
    return weight


def require_finite(name: str, values: Tensor, allows_blanks: bool = False) -> None:
    """Say where a non-finite value lies. It is slow, so call it once a fast pass has found one.

    `allows_blanks` lets some of a matrix's columns, though not all, be NaN throughout.
    """
    if not values.is_floating_point():
        return
    if allows_blanks and values.ndim == 2 and not (blank := blank_columns(values)).all():
        values = values.masked_fill(blank, 0)
    count = 0
    first = None
    step = max(budget_of(values.device).block_values // math.prod(values.shape[1:]), 1)
    for start in range(0, len(values), step):
        faulty = ~rows_of(values, slice(start, start + step)).isfinite()
        count += int(faulty.sum())
        if count and first is None:
            row, *column = faulty.nonzero()[0].tolist()
            first = f"row {start + row}" + (f", column {column[0]}" if column else "")
    if not count:
        return
    message = (
        f"{name} has {counted(count, 'non-finite value')}, the first at {first}. "
        "Remove or impute every NaN and inf."
    )
    if name == "x":
        message += (
            " If they come from a float16 backbone, extract the features in bfloat16 or float32."
        )
    raise ValueError(message)


def blank_columns(values: Tensor) -> Tensor:
    """Mark the columns of a matrix that hold nothing but NaN."""
    return values.isnan().all(0)


def count_rows(data: Data, ranks: Ranks) -> tuple[int, int]:
    """Count all the ranks' rows, and those of positive weight. There must be some."""
    weighted = len(data.x) if data.weight is None else int(data.weight.count_nonzero())
    counts = ranks.gather((len(data.x), weighted))
    n_rows = sum(stored for stored, _ in counts)
    n_weighted = sum(weighted for _, weighted in counts)
    require_rows(n_rows, n_weighted)
    return n_rows, n_weighted


def yields_batches(value: object) -> bool:
    """True for an iterable of batches. An array can be iterated too, but gives rows."""
    iterable = hasattr(value, "__iter__") or hasattr(value, "__getitem__")
    return iterable and not hasattr(value, "shape")


def require_rows(n_rows: int, n_weighted: int) -> None:
    if n_rows == 0:
        raise ValueError("x has 0 rows, so there is nothing to fit. Pass at least one row.")
    if n_weighted == 0:
        raise ValueError(
            f"sample_weight is zero for all {n_rows} rows. Give at least one a positive weight."
        )


def weights_of(data: Data) -> Tensor:
    if data.weight is None:
        return torch.ones(len(data.y), dtype=torch.float64, device="cpu")
    return data.weight


def with_counts(data: Data, counts: Tensor) -> Data:
    """Return the same rows, uncopied, each counted so many times. A count of 0 holds a row out."""
    weight = weights_of(data)
    return data._replace(weight=weight * counts.to(weight.device), groups=None)


def split_batch(batch: object) -> tuple[Any, Any, Any]:
    """Return x, y, and the weights or None."""
    if not isinstance(batch, tuple | list):
        given = type(batch).__name__
    elif len(batch) == 2:
        return batch[0], batch[1], None
    elif len(batch) == 3:
        return batch[0], batch[1], batch[2]
    else:
        given = f"{len(batch)} items"
    raise TypeError(f"expected (x, y) or (x, y, sample_weight), and got {given}.")
