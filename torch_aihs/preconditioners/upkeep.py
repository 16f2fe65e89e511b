"""The blocks behind a logistic fit's steps: when they are built again, and from how many rows."""

import math

import torch
from torch import Tensor

from torch_aihs.planning.newton_costs import sampled_blocks_flops, sampled_step_flops
from torch_aihs.preconditioners.blocks import ClassBlocks
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.sketches.thinning import Curvature, Importance

# The blocks are built again once the steps since have cost this many times as much as they did.
_REBUILD_AFTER = 1.5
_LEAST_ROWS = 256
_MOST_ROWS_PER_FEATURE = 8


class BlockUpkeep:
    """The size and the costs carry over from one objective to the next, and the blocks do not.

    Args:
        size: The rows behind each class's block. By default it grows as the steps get dearer.

    Attributes:
        dtype: The least precision of the blocks that are built from now on.
    """

    dtype: torch.dtype
    _design: StoredDesign
    _alpha: Tensor
    _even_curvature: float

    def __init__(self, importance: Importance, size: int | None) -> None:
        self.size = size or 0
        self._chooses_size = size is None
        self._importance = importance
        self._blocks: ClassBlocks | None = None
        self._shared: ClassBlocks | None = None
        self._flops_per_product = 0.0
        self._flops_of_last_step = 0.0
        self._flops_since_built = 0.0

    def start(self, design: StoredDesign, alpha: Tensor, is_softmax: bool) -> None:
        """Begin on a new objective."""
        self.release()
        self.dtype = design.working_dtype
        self._design = design
        self._alpha = alpha
        self._even_curvature = 1 / design.n_targets if is_softmax else 1 / 4

    def release(self) -> None:
        self._blocks = None
        self._shared = None

    def update(self, curvature: Curvature) -> None:
        """Rebuild the blocks before one of Newton's steps, if that is due."""
        design = self._design
        if self._blocks is None or self._flops_since_built > _REBUILD_AFTER * self._blocks.flops:
            if self._chooses_size:
                self.size = self._next_size()
            self._blocks = None  # their memory is freed before the new ones take theirs
            self._blocks = ClassBlocks(design, self._alpha, curvature, self.size, self.dtype)
            self._flops_since_built = 0.0

        d = design.n_features
        entries = design.read(design.total(design.zeros() + len(curvature.rows)))
        self._flops_per_product = sampled_step_flops(
            design.n_targets, self._blocks.size, d, entries
        )

    def record(self, n_products: int) -> None:
        """Count what one of Newton's steps cost."""
        self._flops_of_last_step = n_products * self._flops_per_product
        self._flops_since_built += self._flops_of_last_step

    def solve(self, gradient: Tensor) -> Tensor:
        if self._blocks is None:
            return self._shared_block().solve(gradient)
        direction = self._blocks.solve(gradient)
        if self._blocks.is_partial:
            # Their ridge swamps the directions in which x is small. This restores them.
            direction += self._shared_block().solve(gradient)
        return direction

    def _next_size(self) -> int:
        """Return the most rows whose blocks cost less than the last step, or as many as before."""
        design = self._design
        n = design.n_rows
        d = design.n_features
        most = max(_MOST_ROWS_PER_FEATURE * d, _LEAST_ROWS)
        # At first, as many as cost about a pass.
        least = self.size or max(math.isqrt(n), 2 * n // d, _LEAST_ROWS)
        size = most
        k = design.n_targets
        while size > least and sampled_blocks_flops(k, size, d) > self._flops_of_last_step:
            size //= 2
        return min(max(size, least), most)

    def _shared_block(self) -> ClassBlocks:
        """Build the Hessian's block for when all classes are equally likely."""
        if self._shared is None:
            design = self._design
            importance = self._importance
            rows = importance.values.nonzero()[:, 0]
            shares = self._even_curvature * importance.values[rows]
            even = Curvature(rows, torch.zeros_like(rows), shares, importance, 1)
            size = 2 * max(design.n_features, _LEAST_ROWS)
            alpha = self._alpha.max()[None]
            squares = self._even_curvature * design.moments.x_squares
            self._shared = ClassBlocks(design, alpha, even, size, self.dtype, squares)
        return self._shared
