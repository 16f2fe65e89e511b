"""What a tensor core loses by rounding its float32 sums toward zero, and how long they may be.

See Ootomo and Yokota (arXiv:2203.03341), and Fasi, Higham, Mikaitis and Pranesh, "Numerical
behavior of NVIDIA tensor cores" (2021). The figures are the A100's. An H100 loses under half.
"""

import torch
from torch import Tensor

from torch_aihs.kernels.sums import sum_length

_SHORTEST_SUM = 128
LONGEST_SUM = 4096
_LONGEST_IN_PASS = 1024
_LONGEST_IN_GRADIENT = 512
_CHECKED_COLUMNS = 16
# After every so many terms, a sum loses up to a unit in its last place.
_TERMS_PER_ROUNDING = {torch.float16: 8, torch.bfloat16: 8, torch.float32: 4}
# The share of that bound which differs between the terms of a sum, or between a Gram matrix's
# entries. The rest only scales them all alike.
_UNEVEN_IN_SUM = 1 / 5
UNEVEN_IN_GRAM = 1 / 20


def checked_columns(n_features: int) -> slice:
    """Return the features whose gradient is also found from a centred copy.

    Where X has a mean, and the residuals are skewed or sorted, the losses do not average out. No
    bound that knows only the shapes is then both safe and useful, so they are measured.
    """
    return slice(None, None, n_features // _CHECKED_COLUMNS + 1)


def make_up_for_drift(products: Tensor, checks: Tensor, mean: Tensor) -> Tensor:
    """Add to `products` the multiple of X's mean that best matches them to their `checks`.

    Return what is then still missing, of shape (checked columns, targets).
    """
    checked = checked_columns(len(mean))
    own = mean[checked]
    # The second term keeps small means among the checked columns from speaking for large ones.
    size = (own @ own).add_(mean @ mean, alpha=1 / len(mean))
    size.clamp_(min=torch.finfo(mean.dtype).tiny)
    products.addr_((checks - products[:, checked]) @ own / size, mean)
    return (checks - products[:, checked]).T


def terms_in_sum(n_targets: int) -> int:
    return sum_length(n_targets, _SHORTEST_SUM, _LONGEST_IN_PASS)


def rows_in_sum(n_targets: int) -> int:
    """Return the same for a gradient, whose losses are in proportion to it."""
    return min(terms_in_sum(n_targets), _LONGEST_IN_GRADIENT)


def drift(dtype: torch.dtype, n_terms: float) -> float:
    """Return the most that a sum of products of this dtype loses, as a share of itself."""
    return n_terms / _TERMS_PER_ROUNDING[dtype] * torch.finfo(torch.float32).eps


def pass_rounding(dtype: torch.dtype, n_features: int, n_targets: int) -> float:
    """Return what stands in for float32's epsilon in a pass over rows of this dtype."""
    length = terms_in_sum(n_targets)
    # A gradient's sums start afresh with each group of rows, so their errors mostly average out.
    return _UNEVEN_IN_SUM * drift(dtype, max(min(length, n_features), length / 8))
