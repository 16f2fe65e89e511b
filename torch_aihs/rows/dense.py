"""The rows written out as matrices: for sketches, for QR and for their Gram matrices."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_aihs.kernels import passes_on
from torch_aihs.kernels.block import Block, Mixture
from torch_aihs.kernels.native import serves
from torch_aihs.kernels.passes import zero_products
from torch_aihs.kernels.precision import float64_device, matmul
from torch_aihs.planning.budget import budget_of
from torch_aihs.planning.refusals import require_memory
from torch_aihs.rows.design import Scatter
from torch_aihs.rows.stored import StoredDesign

_KERNEL_FEATURES = 384  # from which half the products repay a call for each matrix


class Rows:
    """Read access to the matrix [X Y], centred and scaled by the square roots of the weights.

    A sketch is handed one; users do not make their own. Every tensor it returns is new.

    Attributes:
        n_rows: The number of rows, on this rank.
        n_features: The number of leading columns that belong to X.
        n_columns: The number of features plus the number of targets.
        dtype: The dtype of the tensors that the methods return.
        device: Their device.
    """

    def __init__(self, design: StoredDesign) -> None:
        design.find_moments()
        self._design = design
        self.n_rows = design.n_local
        self.n_features = design.n_features
        self.n_columns = design.n_features + design.n_targets
        self.dtype = design.working_dtype
        self.device = design.source.device

    def take(self, index: Tensor) -> Tensor:
        """Return the rows with these indices."""
        return self.mix(index[:, None], torch.ones_like(index)[:, None])

    def mix(self, index: Tensor, coefficient: Tensor) -> Tensor:
        """Return sums of rows: row r of the result is Σₜ coefficient[r, t] · (row index[r, t])."""
        if index.ndim != 2 or index.shape != coefficient.shape or index.is_floating_point():
            raise ValueError(
                "index must hold integers and share one shape (rows, terms) with coefficient, not "
                f"{index.dtype} {tuple(index.shape)} and {tuple(coefficient.shape)}."
            )
        if index.numel() == 0:
            return torch.zeros(len(index), self.n_columns, dtype=self.dtype, device=self.device)
        if ((index < 0) | (index >= self.n_rows)).any():
            raise IndexError(f"index must lie in 0 to {self.n_rows - 1}, the rows at hand.")
        source = self._design.source
        parts = source.mixed_blocks(
            self._design.whole(), Mixture(index, coefficient), source.rows_per_block()
        )
        return torch.cat([self._finish(source.passes().mix(block, part)) for block, part in parts])

    def blocks(self, size: int | None = None) -> Iterator[tuple[int, Tensor]]:
        """Yield each block of `size` consecutive rows, with the index of its first row."""
        size = size or budget_of(self.device).cached_values // self.n_columns + 1
        for rows, block in self._design.blocks(size):
            yield rows.start, self._finish(self._design.source.passes().mix(block))

    def norms(self) -> Tensor:
        """Return the squared norm of each row of X."""
        return self._design.row_norms(torch.ones_like(self._design.moments.x_squares))

    def _finish(self, augmented: Tensor) -> Tensor:
        """Turn a kernel's [X 1 Y] about the shift into [X Y] about the mean."""
        d = self.n_features
        centring = self._design.centring
        if centring.active:
            augmented.addr_(augmented[:, d].clone(), centring.rest.to(augmented), alpha=-1)
        augmented[:, d:-1] = augmented[:, d + 1 :].clone()  # Y takes the place of the ones
        return augmented[:, :-1]


def sketched_rows(design: StoredDesign, sketch: Any, draw: int) -> tuple[Tensor, int]:
    """Return a sketch of the local rows, and how many rows all the ranks' sketches have."""
    require_memory(design.n_features, design.n_features, design.device)
    rows = Rows(design)
    ranks = design.ranks
    with ranks.together():
        matrix = design.zeros(0, rows.n_columns)
        if rows.n_rows:
            matrix = sketch.apply(rows, draw * ranks.size + ranks.rank)
        if matrix.shape[1:] != (rows.n_columns,) or not matrix.isfinite().all():
            raise ValueError(
                f"sketch.apply must return finite values of shape (size, {rows.n_columns}), "
                f"but {sketch!r} returned shape {tuple(matrix.shape)} or a NaN."
            )
    return matrix, sum(ranks.gather(len(matrix)))


def scatter_of(
    matrix: Tensor, n_features: int, dtype: torch.dtype, in_16_bits: bool = False
) -> Scatter:
    """Return XᵀX and XᵀY of a matrix [X Y] that is in memory, from products in `dtype`."""
    d = n_features
    k = matrix.shape[1] - d
    device = float64_device(matrix.device)
    if dtype == torch.float64:
        matrix = matrix.to(device)
    products = zero_products(d, k, device)
    no_shift = products.new_zeros(d + k)
    y = matrix[:, d:] if k else None
    block = Block(matrix[:, :d], y, None, no_shift[:d], no_shift[d:], dtype, matrix.dtype == dtype)
    sums = products.new_zeros((2, d + 1 + k))
    passes_on(matrix.device).gram(block, products, sums, in_16_bits=in_16_bits)
    return Scatter(products[:d, :d], products[:d, d + 1 : d + 1 + k])


def gram_matrices(rows: Tensor, in_16_bits: bool = False) -> Tensor:
    """Return XᵀX for each X of a batch, in its own dtype."""
    d = rows.shape[2]
    if d < _KERNEL_FEATURES or not serves(rows.device):
        return matmul(rows.mT, rows)
    scatters = (scatter_of(matrix, d, rows.dtype, in_16_bits) for matrix in rows)
    return torch.stack([scatter.xx.to(rows) for scatter in scatters])


def triangle_of(design: StoredDesign) -> Tensor:
    """Return the d × d factor R of X = QR, found in float64 block by block."""
    design = design.in_float64()
    rows = Rows(design)
    d = design.n_features
    blocks = rows.blocks(max(2 * d, budget_of(design.device).cached_values // rows.n_columns))
    return triangle_of_blocks(design, (block[:, :d] for _, block in blocks), d)


def triangle_of_blocks(design: StoredDesign, blocks: Iterable[Tensor], width: int) -> Tensor:
    """Return the first d rows of the R of all the ranks' blocks, which have `width` columns."""
    d = design.n_features

    def merged(*parts: Tensor) -> Tensor:
        missing = max(d - sum(map(len, parts)), 0)
        factored, _ = torch.geqrf(torch.cat([*parts, design.zeros(missing, width)]))
        return factored[:d].triu()

    triangle = design.zeros(0, width)
    for block in blocks:
        triangle = merged(triangle, block.to(design.device).double())
    if design.ranks.size > 1:
        triangle = merged(*design.ranks.stack(merged(triangle)))
    return triangle
