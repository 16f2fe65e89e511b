"""What the parts of a Newton step cost, in the flops of a dense product.

A step's cost depends on the values, so both logistic solvers count it as they go. Each builds its
blocks again once its steps have cost about as much as that would.
"""

import math

from torch_aihs.kernels import native
from torch_aihs.planning.workload import Workload

# Measured for each value of a factor, and each of its rows or features.
_GRAM_COST = 0.25
_CHOLESKY_COST = 0.5
# Measured for each value of a thinned Hessian, and of the blocks.
_FLOPS_PER_ENTRY = 6
_FLOPS_PER_FACTOR = 12
# An H100 does so many flops while it moves a byte, and its tensor cores 13 times as many.
_GPU_FLOPS_PER_BYTE = 17
_TENSOR_CORE_COST = 4 / 13
# Counted: what a GPU moves for each logit of a step, and each value of a block's sample.
_BYTES_PER_LOGIT = 60
_BYTES_PER_SAMPLED_VALUE = 50
# Counted on made-up and real features: the best blocks add this share to a step's traffic.
_BLOCKS_SHARE = 0.4
_LEAST_ROWS_ON_GPU = 128
# What torch's overhead adds to a small problem's step.
_FLOPS_OF_OVERHEAD = 1e7
# A product with fewer columns is bound by memory, and takes as long.
_LEAST_COLUMNS = 8
# Cholesky's axes add conjugate steps. With more rows and fewer targets than these, that was
# measured to cost less than the eigenvectors would.
_CHOLESKY_ROWS = 400
_CHOLESKY_TARGETS = 3


class SampledCosts:
    """The costs of the sampled Hessian's parts, for a block of each of a workload's classes."""

    def __init__(self, work: Workload) -> None:
        self._work = work
        self._is_on_gpu = work.backend == "gpu"

    def of_blocks(self, n_rows: int) -> float:
        """Return the cost of building the blocks from `n_rows` sampled rows each."""
        d = self._work.n_features
        if n_rows < d:
            flops = 3.0 * n_rows**2 * d
        else:
            of_gram = _GRAM_COST if native.serves(self._work.device) else 2
            flops = d**2 * (of_gram * n_rows + _CHOLESKY_COST * d)
        if self._is_on_gpu:
            flops += _GPU_FLOPS_PER_BYTE * _BYTES_PER_SAMPLED_VALUE * n_rows * d
        return self._work.n_targets * flops

    def most_rows(self) -> float:
        """Return the rows beyond which a block costs a GPU's steps more than it saves."""
        work = self._work
        of_logits = _BYTES_PER_LOGIT * work.n_stored / work.n_ranks
        rows = _BLOCKS_SHARE * of_logits / (2 * work.precision.itemsize * work.n_features)
        if not self._is_on_gpu or rows >= work.n_features:  # a factor grows no further
            return math.inf
        return max(rows, _LEAST_ROWS_ON_GPU)

    def of_step(self, n_rows: int, n_entries: float) -> float:
        """Return the cost of one conjugate step with those blocks."""
        work = self._work
        d = work.n_features
        factor_values = work.n_targets * min(n_rows, d) * d
        if native.serves(work.device):
            return _FLOPS_PER_ENTRY * n_entries * d + _FLOPS_PER_FACTOR * factor_values
        n_logits = work.n_stored * work.n_targets  # torch multiplies all of them
        if not self._is_on_gpu:
            return 4 * n_logits * d + _FLOPS_PER_FACTOR * factor_values
        products = n_logits * d * (_TENSOR_CORE_COST if work.is_in_half else 4)
        reads = 2 * work.element_size * work.n_stored * d
        swept = _BYTES_PER_LOGIT * n_logits + 2 * work.precision.itemsize * factor_values
        return max(products, _GPU_FLOPS_PER_BYTE * reads) + _GPU_FLOPS_PER_BYTE * swept


def dense_blocks_flops(n_blocks: int, n_rows: int, d: int) -> float:
    """Return the cost of building blocks from all the rows, in float64."""
    return n_blocks * d**2 * (2 * n_rows + d) + _FLOPS_OF_OVERHEAD


def dense_step_flops(n_blocks: int, n_rows: int, d: int) -> float:
    """Return the cost of one conjugate step with the exact Hessian."""
    return 4 * n_rows * d * max(n_blocks, _LEAST_COLUMNS) + _FLOPS_OF_OVERHEAD


def are_rough_axes_quicker(n_rows: int, n_targets: int) -> bool:
    """True if one wide fit is quicker on a Cholesky factor's axes than on the principal ones."""
    return n_rows > _CHOLESKY_ROWS and n_targets < _CHOLESKY_TARGETS
