"""Products of half-precision rows on tensor cores, to nearly the accuracy of float32.

The rows are exact as they are stored, and the other factor is split into half-precision terms. What
remains is the drift of the sums, which are therefore kept short.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_aihs.kernels.drift import LONGEST_SUM, rows_in_sum, terms_in_sum
from torch_aihs.kernels.matrices import Matrix
from torch_aihs.kernels.sums import column_sums, in_groups, total_of

# The rows in each sum of a centred copy's Gram matrix, which serves where longer ones drift.
_ROUNDED_SUM = 1024
# The terms that hold the 24 bits of a float32 weight.
_TERMS = {torch.float16: 2, torch.bfloat16: 3}
# A column's norm in float16: no entry can overflow, and typical ones are far from underflow.
_NORM = 2.0**14
_LEAST_NORM = 1e-30  # for a column of zeros
_ALIGNMENT = 8  # tensor cores want a multiple of this many columns


class HalfMatrix(Matrix):
    """X is in float16 or bfloat16, and the working precision is float32."""

    def times(self, coef: Tensor, offset: Tensor, is_rough: bool = False) -> Tensor:
        k, d = coef.shape
        dtype = self.values.dtype
        operand, terms = _padded(coef, dtype, d, k, _TERMS[dtype] - is_rough)
        units = []
        rest = coef.T
        for term in terms:  # each in a unit of its own, since weights can span many decades
            units.append(_unit_of(rest))
            torch.div(rest, units[-1], out=term)
            rest = torch.addcmul(rest, term.double(), units[-1], value=-1)
        # From the weights as they were rounded, or the shift would magnify that rounding.
        result = torch.addmv(offset, coef - rest.T, self.shift, alpha=-1).float()

        first, *others = _crossed(self.values.T, operand, terms_in_sum(k))
        for other in others:
            first += other
        for part, unit in zip(first.split(k, dim=1), units, strict=False):  # not the padding
            result = result.addcmul(part, unit) if result.ndim == 1 else result.addcmul_(part, unit)
        return result

    def _add_transposed(self, total: Tensor, values: Tensor, is_rough: bool) -> Tensor:
        # Rounding these values only perturbs the targets, so two terms do for bfloat16 too.
        n, k = values.shape
        operand, (leading, *excess) = _padded(values, self.values.dtype, n, k, 1 if is_rough else 2)
        scale = _unit_of(values).reciprocal_()
        torch.mul(values, scale, out=leading)
        for term in excess:
            torch.addcmul(leading, values, scale, value=-1, out=term)

        def joined(terms: Tensor) -> Tensor:
            return terms[:k] if is_rough else terms[:k] - terms[k : 2 * k]

        for part in _crossed(operand, self.values, rows_in_sum(k)):
            total.addcdiv_(joined(part), scale[:, None])
        return joined(column_sums(operand, total)) / scale

    def add_class_sums(self, total: Tensor, labels: Tensor, counts: Tensor) -> None:
        """Add each class's sum of X − shift to its row of `total`."""
        operand, _ = _padded(labels, self.values.dtype, len(labels), len(total))
        one_hot = operand.zero_().scatter_(1, labels[:, None], 1)
        for part in _crossed(one_hot, self.values, LONGEST_SUM):
            total += part[: len(total)]
        total.addr_(counts, self.shift, alpha=-1)

    def _add_band(self, total: Tensor, columns: slice) -> None:
        for part in _band(self.values, columns, LONGEST_SUM):
            total += part


class RoundedMatrix(HalfMatrix):
    """A centred float16 copy, with each column in a unit of its own, for a Gram matrix.

    Args:
        squares: Those of the original's centred columns.
    """

    def __init__(self, original: Matrix, squares: Tensor) -> None:
        values = original.values
        self._units = (squares.clamp(min=0).sqrt_() / _NORM).clamp_(min=_LEAST_NORM).float()
        self._rounded, (own,) = _padded(values, torch.float16, *values.shape)
        scale = self._units.reciprocal()
        torch.addcmul(-original.shift.float() * scale, values, scale, out=own)
        super().__init__(own, torch.zeros_like(squares))

    def _add_band(self, total: Tensor, columns: slice) -> None:
        height, width = total.shape
        units = self._units[columns.start :]
        for part in _band(self._rounded, columns, _ROUNDED_SUM):
            total.addcmul_(part[:height, :width] * units[:height, None], units)


def _unit_of(values: Tensor) -> Tensor:
    """Return, in float32, what to divide each column by before it is rounded."""
    return (torch.linalg.vector_norm(values, dim=0) / _NORM).clamp_(min=_LEAST_NORM).float()


def _padded(
    like: Tensor, dtype: torch.dtype, n_rows: int, width: int, n_terms: int = 1
) -> tuple[Tensor, list[Tensor]]:
    """Return a new operand, and its terms side by side. Products of its padding are never read."""
    used = n_terms * width
    operand = like.new_empty((n_rows, used + -used % _ALIGNMENT), dtype=dtype)
    return operand, list(operand[:, :used].split(width, dim=1))


def _crossed(left: Tensor, right: Tensor, length: int) -> Iterator[Tensor]:
    """Yield float32 parts that add up to leftᵀ·right, from sums of `length` rows."""
    for first, second in zip(in_groups(left, length), in_groups(right, length), strict=True):
        yield total_of(torch.bmm(first.mT, second, out_dtype=torch.float32))


def _band(values: Tensor, columns: slice, length: int) -> Iterator[Tensor]:
    return _crossed(values[:, columns], values[:, columns.start :], length)
