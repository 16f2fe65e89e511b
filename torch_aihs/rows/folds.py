"""Passes over copies of a few rows, which are centred on the mean of a whole design."""

from torch import Tensor

from torch_aihs.kernels.block import Block
from torch_aihs.rows.parts import Part
from torch_aihs.rows.source import stored_as
from torch_aihs.rows.stored import StoredDesign


class FoldRows:
    """The rows X of equally long folds. Every argument and result starts with an axis for them."""

    def __init__(self, design: StoredDesign, part: Part, n_folds: int) -> None:
        self._design = design
        self._rest, _ = design.centring.split(design.centring.rest)
        x = part.x.to(stored_as(part.x)).view(n_folds, -1 if len(part.x) else 0, design.n_features)
        whole = design.whole(with_targets=False)
        weights = part.weight.view(x.shape[:2])
        self._blocks = [
            whole._replace(x=rows, weight=w) for rows, w in zip(x, weights, strict=True)
        ]

    def transposed(self, values: Tensor) -> Tensor:
        """The weighted Xᵀv of all the ranks, for values of shape (folds, columns, rows)."""
        n_folds, count, _ = values.shape
        zeros = self._design.zeros(n_folds, count, self._design.n_features)
        no_offset = self._design.zeros(n_folds, count)
        blocks = [
            block._replace(y=y.T, y_shift=no_offset[0])
            for block, y in zip(self._blocks, values, strict=True)
        ]
        return self._pass(blocks, zeros, no_offset, fitted=None)

    def normal(self, vectors: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
        """F = (X − centre)·v, and the weighted XᵀF, for vectors of shape (folds, columns, d)."""
        n_folds, count, _ = vectors.shape
        first = self._blocks[0]
        fitted = first.x.new_empty((n_folds, len(first.x), count), dtype=first.dtype)
        offset = -(vectors @ (centre + self._rest).mT)[..., 0]
        products = self._pass(self._blocks, vectors, offset, fitted)
        return fitted.double().mT, -products

    def _pass(
        self, blocks: list[Block], coef: Tensor, offset: Tensor, fitted: Tensor | None
    ) -> Tensor:
        products = self._design.zeros(*coef.shape)
        sums = self._design.zeros(len(blocks), 3, coef.shape[1])
        passes = self._design.source.passes()
        for fold, block in enumerate(blocks):
            if len(block.x):
                out = None if fitted is None else fitted[fold]
                passes.fused(block, coef[fold], offset[fold], products[fold], sums[fold], out)
        return self._design.total(products.addcmul_(sums[:, 0, :, None], self._rest, value=-1))
