"""What a tensor core loses by rounding its float32 sums toward zero, and how long they may be.

See Ootomo and Yokota (arXiv:2203.03341), and Fasi, Higham, Mikaitis and Pranesh, "Numerical
behavior of NVIDIA tensor cores" (2021). The figures are the A100's, which loses more than an H100.
"""

import torch

from torch_aihs.kernels.sums import sum_length

_SHORTEST_SUM = 128
LONGEST_SUM = 4096
# After every so many terms, a sum loses up to a unit in its last place.
_TERMS_PER_ROUNDING = {torch.float16: 8, torch.bfloat16: 8, torch.float32: 4}
# The share of that bound which differs between the terms of a sum, or between a Gram matrix's
# entries. The rest only scales them all alike.
_UNEVEN_IN_SUM = 1 / 5
UNEVEN_IN_GRAM = 1 / 20


def terms_in_sum(n_targets: int) -> int:
    return sum_length(n_targets, _SHORTEST_SUM, LONGEST_SUM)


def drift(dtype: torch.dtype, n_terms: float) -> float:
    """Return the most that a sum of products of this dtype loses, as a share of itself."""
    return n_terms / _TERMS_PER_ROUNDING[dtype] * torch.finfo(torch.float32).eps


def pass_rounding(dtype: torch.dtype, n_features: int, n_targets: int) -> float:
    """Return what stands in for float32's epsilon in a pass over rows of this dtype."""
    length = terms_in_sum(n_targets)
    # A gradient's sums start afresh with each group of rows, so their errors mostly average out.
    return _UNEVEN_IN_SUM * drift(dtype, max(min(length, n_features), length / 8))
