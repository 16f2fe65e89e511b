"""What the parts of a Newton step cost, in the flops of a dense product.

A step's cost depends on the values, so both logistic solvers count it as they go. Each builds its
blocks again once its steps have cost about as much as that would.
"""

# Measured for each value of a factor, and each of its rows or features.
_GRAM_COST = 0.25
_CHOLESKY_COST = 0.5
# Measured for each value of a thinned Hessian, and of the blocks.
_FLOPS_PER_ENTRY = 6
_FLOPS_PER_FACTOR = 12
# What torch's overhead adds to a small problem's step.
_FLOPS_OF_OVERHEAD = 1e7
# A product with fewer columns is bound by memory, and takes as long.
_LEAST_COLUMNS = 8
# Cholesky's axes add conjugate steps. With more rows and fewer targets than these, that was
# measured to cost less than the eigenvectors would.
_CHOLESKY_ROWS = 400
_CHOLESKY_TARGETS = 3


def sampled_blocks_flops(n_blocks: int, n_rows: int, d: int) -> float:
    """Return the cost of building blocks from `n_rows` sampled rows each."""
    if n_rows < d:
        return 3 * n_blocks * n_rows**2 * d
    return n_blocks * d**2 * (_GRAM_COST * n_rows + _CHOLESKY_COST * d)


def sampled_step_flops(n_blocks: int, n_rows: int, d: int, n_entries: float) -> float:
    """Return the cost of one conjugate step with those blocks and a thinned Hessian."""
    return d * (_FLOPS_PER_ENTRY * n_entries + _FLOPS_PER_FACTOR * n_blocks * min(n_rows, d))


def dense_blocks_flops(n_blocks: int, n_rows: int, d: int) -> float:
    """Return the cost of building blocks from all the rows, in float64."""
    return n_blocks * d**2 * (2 * n_rows + d) + _FLOPS_OF_OVERHEAD


def dense_step_flops(n_blocks: int, n_rows: int, d: int) -> float:
    """Return the cost of one conjugate step with the exact Hessian."""
    return 4 * n_rows * d * max(n_blocks, _LEAST_COLUMNS) + _FLOPS_OF_OVERHEAD


def are_rough_axes_quicker(n_rows: int, n_targets: int) -> bool:
    """True if one wide fit is quicker on a Cholesky factor's axes than on the principal ones."""
    return n_rows > _CHOLESKY_ROWS and n_targets < _CHOLESKY_TARGETS
