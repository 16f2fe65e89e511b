"""The blocks behind a logistic fit's steps: when they are built again, and from how many rows."""

import math

import torch
from torch import Tensor

from torch_aihs.planning.newton_costs import SampledCosts
from torch_aihs.preconditioners.blocks import ClassBlocks
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.sketches.curvature import Curvature, DenseCurvature
from torch_aihs.sketches.thinning import Importance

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
    _costs: SampledCosts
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
        self._costs = SampledCosts(design.workload())
        self._alpha = alpha
        self._even_curvature = 1 / design.n_targets if is_softmax else 1 / 4

    def release(self) -> None:
        self._blocks = None
        self._shared = None

    def update(self, curvature: Curvature) -> None:
        """Rebuild the blocks before one of Newton's steps, if that is due."""
        design = self._design
        allowed = 0 if self._blocks is None else self._costs.of_blocks(self._blocks.size)
        if self._blocks is None or self._flops_since_built > _REBUILD_AFTER * allowed:
            if self._chooses_size:
                self.size = self._next_size()
            self._blocks = None  # their memory is freed before the new ones take theirs
            self._blocks = ClassBlocks(design, self._alpha, curvature, self.size, self.dtype)
            self._flops_since_built = 0.0

        entries = sum(design.gathered(curvature.n_entries))
        self._flops_per_product = self._costs.of_step(self._blocks.size, entries)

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
        most = int(min(max(_MOST_ROWS_PER_FEATURE * d, _LEAST_ROWS), self._costs.most_rows()))
        # At first, as many as cost about a pass.
        least = self.size or max(math.isqrt(n), 2 * n // d, _LEAST_ROWS)
        size = most
        while size > least and self._costs.of_blocks(size) > self._flops_of_last_step:
            size //= 2
        return min(max(size, least), most)

    def _shared_block(self) -> ClassBlocks:
        """Build the Hessian's block for when all classes are equally likely."""
        if self._shared is None:
            design = self._design
            diagonals = design.zeros(design.n_local, 1) + self._even_curvature
            even = DenseCurvature(diagonals, self._importance)
            size = 2 * max(design.n_features, _LEAST_ROWS)
            alpha = self._alpha.max()[None]
            squares = self._even_curvature * design.moments.x_squares
            self._shared = ClassBlocks(design, alpha, even, size, self.dtype, squares)
        return self._shared
