"""The dual form of a design with fewer rows than features. Rows of weight zero are left out."""

import torch
from torch import Tensor

from torch_aihs.inputs.data import weights_of
from torch_aihs.kernels.block import Mixture
from torch_aihs.kernels.dual import DenseDualForm, DualForm
from torch_aihs.kernels.sparse import rows_of
from torch_aihs.planning.budget import budget_of
from torch_aihs.rows.design import Design
from torch_aihs.rows.stored import StoredDesign


def dual_form(design: StoredDesign) -> DualForm:
    """Return the design's dual form, which is made once, so that all share one X and one XXᵀ."""
    if design.dual is None:
        design.find_moments()
        design.dual = _Sparse(design) if design.data.x.is_sparse else _dense(design)
    return design.dual


def right_side_of(design: Design) -> Tensor:
    """Return the right side that goes with the design's factor: XᵀY, or Y itself if it is wide."""
    if isinstance(design, StoredDesign) and design.is_wide:
        return weighted_targets(design)
    return design.scatter().xy


def weighted_targets(design: StoredDesign) -> Tensor:
    """Return the centred, weighted Y, with the rows of the dual form."""
    design.find_moments()
    rows, root = weighted_rows(design)
    block = design.in_float64().whole()
    assert block.y is not None
    # Only the targets are read, so a matrix with no columns stands in for X.
    block = block._replace(x=design.zeros(len(block.y), 0), y=block.y.to(design.device))
    return design.targets(block)[rows] * root[:, None]


def weighted_rows(design: StoredDesign) -> tuple[Tensor, Tensor]:
    """Return the indices of the rows that have any weight, and the weights' square roots."""
    weight = weights_of(design.data).to(design.device)
    rows = weight.nonzero()[:, 0]
    return rows, weight[rows].sqrt()


def written_out(design: StoredDesign) -> Tensor:
    """Return the centred, weighted X in float64, without its rows of weight zero."""
    design.find_moments()
    design = design.in_float64()
    rows, root = weighted_rows(design)
    x = design.mixed(Mixture.selecting(rows))[:, :-1]
    if design.fit_intercept:
        x.addr_(root, design.centring.rest[: design.n_features], alpha=-1)
    return x


def _dense(design: StoredDesign) -> DualForm:
    return DenseDualForm(written_out(design), weighted_rows(design)[1], design.fit_intercept)


class _Sparse(DualForm):
    """X is held as its sparse part, its full columns, and a mean to subtract from the first.

    A column with few zeros may have a mean far above its spread, so it is centred beforehand.
    """

    def __init__(self, design: StoredDesign) -> None:
        kept, root = weighted_rows(design)
        super().__init__(root, design.fit_intercept)
        moments = design.moments
        x = design.data.x.to(design.device).index_select(0, kept).double().coalesce()

        is_full = moments.weight * moments.x_mean**2 > moments.x_squares
        self._full_columns = is_full.nonzero()[:, 0]
        full = x.index_select(1, self._full_columns).to_dense()
        self._full = (full - moments.x_mean[self._full_columns]) * root[:, None]

        rows, columns = x.indices()
        values = (x.values() * root[rows]).masked_fill(is_full[columns], 0)
        sparse = torch.sparse_coo_tensor(x.indices(), values, x.shape, check_invariants=False)
        self._sparse = sparse.coalesce()
        self._sparse_transposed = self._sparse.t().coalesce()
        self._mean = moments.x_mean.masked_fill(is_full, 0)

    def times(self, coef: Tensor) -> Tensor:
        product = torch.addr(self._sparse @ coef, self.root, self._mean @ coef, alpha=-1)
        return product.addmm_(self._full, coef[self._full_columns])

    def transposed(self, values: Tensor) -> Tensor:
        product = self._sparse_transposed @ values
        product.addr_(self._mean, self.root @ values, alpha=-1)
        return product.index_copy_(0, self._full_columns, self._full.T @ values)

    def written_out(self) -> Tensor:
        return self.transposed(torch.ones_like(self.root).diag()).T

    def _products(self, dtype: torch.dtype) -> Tensor:
        n, d = self._sparse.shape
        kernel = self._full @ self._full.T
        step = budget_of(kernel.device).block_values // d + 1
        for start in range(0, n, step):
            rows = slice(start, start + step)
            kernel[:, rows] += self._sparse @ rows_of(self._sparse, rows).T.contiguous()
        # (S − rμᵀ)(S − rμᵀ)ᵀ = SSᵀ − arᵀ − raᵀ, with a = Sμ − r·‖μ‖²/2.
        along = (self._sparse @ self._mean[:, None])[:, 0]
        along -= self.root * (self._mean @ self._mean / 2)
        return kernel.addr_(along, self.root, alpha=-1).addr_(self.root, along, alpha=-1).to(dtype)
