"""The passes in plain torch, for GPUs and for CPUs with no compiled kernel.

What suits a fused C++ loop is the worst case for a BLAS. So these multiply X where it lies if the
block allows that, and sweep the n × k arrays as few times as they can.
"""

import torch
from torch import Tensor

from torch_aihs.kernels.block import Block, Mixture
from torch_aihs.kernels.drift import checked_columns
from torch_aihs.kernels.hessians import DenseHessian, Hessian, Thinned
from torch_aihs.kernels.links import sigmoid_link, softmax_link, softmax_of_labels
from torch_aihs.kernels.matrices import FloatMatrix, Matrix, add_crossed
from torch_aihs.kernels.passes import Passes
from torch_aihs.kernels.precision import has_tensor_cores
from torch_aihs.kernels.sums import column_squares, column_sums
from torch_aihs.kernels.tensor_cores import HalfMatrix, RoundedMatrix
from torch_aihs.kernels.transfer import moved


class TorchPasses(Passes):
    """The blocks of one pass share the memory of their centred copy. A CPU is slow to map more."""

    def __init__(self) -> None:
        self._copy: Tensor | None = None

    def moments(
        self, block: Block, sums: Tensor, scale: Tensor | None = None, norms: Tensor | None = None
    ) -> None:
        if not len(block.x):
            return
        rows = block.augmented()
        d = block.n_features
        sums[0] += column_sums(rows if block.weight is None else rows * rows[:, d, None], sums)
        sums[1] += column_sums(rows.square_(), sums)
        if scale is not None and norms is not None:
            squares = moved(scale.square().clamp(max=torch.finfo(rows.dtype).max), rows)
            norms.copy_(torch.mv(rows[:, :d], squares).to(norms.device))

    def gram(
        self,
        block: Block,
        products: Tensor,
        sums: Tensor,
        mixture: Mixture | None = None,
        in_16_bits: bool = False,
    ) -> None:
        if not len(block.x if mixture is None else mixture.rows):
            return
        d = block.n_features
        may_round = in_16_bits and block.dtype == torch.float32 and has_tensor_cores(block.x.device)
        if mixture is None and block.weight is None:
            # Beside a float32 Gram matrix a centred copy costs little, and it keeps more digits.
            needs_no_copy = block.as_stored and (may_round or _is_in_half(block))
            matrix = self._matrix_of(block._replace(as_stored=needs_no_copy))
            side = block.without_x().augmented()  # [1 Y]
            x_sums = matrix.column_sums()
        else:
            rows = self.mix(block, mixture)
            matrix = FloatMatrix(rows[:, :d], torch.zeros_like(block.x_shift))
            side = rows[:, d:]
            x_sums = torch.zeros_like(block.x_shift)
            matrix.add_transposed(x_sums[None], side[:, :1])

        side_sums = column_sums(side * side[:, :1], sums)
        sums[:, d:] += torch.stack([side_sums, column_squares(side, sums)])
        sums[0, :d] += x_sums
        products[d, : block.width] += torch.cat([x_sums, side_sums])
        products[:d, d] += x_sums
        if block.y is not None:
            matrix.add_transposed(products[:d, d + 1 : block.width].T, side[:, 1:])

        scatter = products[:d, :d]
        if may_round:
            squares = matrix.column_squares(x_sums)
            RoundedMatrix(matrix, squares).add_gram(scatter, x_sums)
        else:
            before = scatter.diagonal().clone()
            matrix.add_gram(scatter, x_sums)
            squares = scatter.diagonal() - before
        sums[1, :d] += squares

    def class_sums(self, block: Block, sums: Tensor) -> None:
        labels = block.y
        assert labels is not None
        if not len(labels):
            return
        weight = sums.new_ones(len(labels)) if block.weight is None else block.weight.to(sums)
        counts = _by_class(weight, labels.to(sums.device), len(sums))
        sums[:, -1] += counts
        if _is_in_half(block) and block.weight is None:
            HalfMatrix(block.x, block.x_shift).add_class_sums(sums[:, :-1], labels, counts)
            return
        matrix = self._matrix_of(block._replace(as_stored=block.as_stored and block.weight is None))
        rows = matrix.values
        if block.weight is not None:
            rows *= moved(weight, rows)[:, None]
        sums[:, :-1] += _by_class(rows, labels, len(sums)).to(sums.device)
        sums[:, :-1].addr_(counts, matrix.shift, alpha=-1)

    def fused(
        self,
        block: Block,
        coef: Tensor,
        offset: Tensor,
        products: Tensor | None = None,
        sums: Tensor | None = None,
        fitted: Tensor | None = None,
        checks: Tensor | None = None,
    ) -> None:
        if not len(block.x):
            return
        matrix = self._matrix_of(block)
        values = matrix.times(coef, offset)
        if fitted is not None:
            fitted.copy_(values)
        if sums is None and products is None:
            return
        root = None if block.weight is None else moved(block.weight.sqrt(), values)[:, None]
        if root is not None:
            values.masked_fill_(root == 0, 0)  # a dropped row's fitted value may have overflowed
        if sums is not None:
            sums[2] += column_squares(values if root is None else values * root, sums)
        residuals = _residuals(block, values)
        if root is not None:
            residuals.mul_(root)
        if sums is not None:
            sums[1] += column_squares(residuals, sums)
        if root is not None:
            residuals.mul_(root)
        _add_gradient(matrix, residuals, products, None if sums is None else sums[0])
        if checks is not None:
            columns = checked_columns(block.n_features)
            few = block._replace(x=block.x[:, columns], x_shift=block.x_shift[columns])
            add_crossed(checks, residuals, few.centred_x(residuals.new_empty(few.x.shape)))

    def logistic(
        self,
        block: Block,
        is_softmax: bool,
        coef: Tensor,
        offset: Tensor,
        products: Tensor | None,
        sums: Tensor,
        curvature: Tensor | None = None,
        damping: float = 0.0,
    ) -> None:
        assert block.y is not None
        if not len(block.x):
            return
        matrix = self._matrix_of(block)
        logits = matrix.times(coef, offset)
        weight = None if block.weight is None else moved(block.weight, logits)[:, None]
        if weight is not None:
            logits.masked_fill_(weight == 0, 0)  # a dropped row's logits may have overflowed
        if is_softmax and block.y.ndim == 1:
            residuals, losses = softmax_of_labels(logits, block.y, damping, curvature)
        else:
            link = softmax_link if is_softmax else sigmoid_link
            residuals, losses, found = link(logits, block.centred_y(), damping)
            if curvature is not None:
                curvature.copy_(found)
        if weight is not None:
            residuals.mul_(weight)
            losses.mul_(weight)
            if curvature is not None:
                curvature.masked_fill_(weight == 0, 0)
        sums[1, : losses.shape[1]] += column_sums(losses, sums)
        _add_gradient(matrix, residuals, products, sums[0])

    def hessian(
        self,
        block: Block,
        hessian: Hessian,
        coef: Tensor,
        offset: Tensor,
        products: Tensor,
        sums: Tensor,
    ) -> None:
        if not len(block.x):
            return
        # Dense products, which torch runs faster than sparse ones and with repeatable bits.
        matrix = self._matrix_of(block)
        changes = matrix.times(coef, offset, is_rough=True)
        if isinstance(hessian, Thinned):
            q = moved(hessian.written_out(len(coef)), changes)
            hessian = DenseHessian(q, hessian.is_softmax)
        if block.weight is not None:
            weight = moved(block.weight, changes)[:, None]
            changes.masked_fill_(weight == 0, 0).mul_(weight)
        sums += matrix.add_transposed(products, hessian.times(changes), is_rough=True)

    def mix(self, block: Block, mixture: Mixture | None = None) -> Tensor:
        if mixture is None:
            return block.augmented()
        # A gather and a sum: index_add_ would not give the same bits twice on CUDA.
        rows = block.take(mixture.rows.flatten()).augmented().unflatten(0, mixture.rows.shape)
        rows.mul_(moved(mixture.coefficient, rows)[..., None])
        return rows[:, 0] if rows.shape[1] == 1 else rows.sum(1)

    def _matrix_of(self, block: Block) -> Matrix:
        if _is_in_half(block):
            return HalfMatrix(block.x, block.x_shift)
        if block.as_stored:
            return FloatMatrix(block.x, block.x_shift)
        copy = self._copy
        n, d = block.x.shape
        if copy is None or len(copy) < n or (copy.shape[1], copy.dtype) != (d, block.dtype):
            copy = self._copy = block.x.new_empty((n, d), dtype=block.dtype)
        return FloatMatrix(block.centred_x(copy[:n]), torch.zeros_like(block.x_shift))


def _is_in_half(block: Block) -> bool:
    return block.as_stored and block.x.dtype != block.dtype


def _residuals(block: Block, fitted: Tensor) -> Tensor:
    """Overwrite the fitted values with Y less them."""
    if block.y is None:
        return fitted.neg_()
    if block.y.ndim == 2:
        return torch.sub(block.centred_y(), fitted, out=fitted)
    torch.sub(moved(-block.y_shift, fitted), fitted, out=fitted)
    return fitted.scatter_add_(1, block.y[:, None], fitted.new_ones((len(fitted), 1)))


def _add_gradient(
    matrix: Matrix, residuals: Tensor, products: Tensor | None, sums: Tensor | None
) -> None:
    """Add the residuals' products with X, and their own sums."""
    if products is None:
        totals = column_sums(residuals, matrix.shift)
    else:
        totals = matrix.add_transposed(products, residuals)
    if sums is not None:
        sums += totals


def _by_class(values: Tensor, labels: Tensor, n_classes: int) -> Tensor:
    """Return the sum of each class's values, in a way that repeats its bits on their device."""
    sums = values.new_zeros((n_classes, *values.shape[1:]))
    if values.is_cpu:
        return sums.index_add_(0, labels, values)
    return sums.index_put_((labels,), values, accumulate=True)
