"""Products of half-precision rows on tensor cores, to nearly the accuracy of float32.

The rows are exact as they are stored, and the other factor is split into half-precision terms. What
remains is that a tensor core rounds its float32 sums toward zero, so these are kept short. See
Ootomo and Yokota (arXiv:2203.03341), and Fasi, Higham, Mikaitis and Pranesh, "Numerical behavior of
NVIDIA tensor cores" (2021).
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_aihs.kernels.matrices import Matrix
from torch_aihs.kernels.sums import column_sums, in_groups, sum_length, total_of

_SHORTEST_SUM = 128
_LONGEST_SUM = 4096
# A centred copy also serves where those drifted too far.
_ROUNDED_SUM = 1024
# A sum is rounded after every 8 terms on an A100, and loses up to a unit in its last place.
_LOSS_PER_TERM = torch.finfo(torch.float32).eps / 8
# The most that an entry of a Gram matrix drifts, as a share of itself.
GRAM_DRIFT = _LONGEST_SUM * _LOSS_PER_TERM
# The share of such a bound that differs between entries. The rest only scales them all alike.
GRAM_UNEVENNESS = 1 / 20
_UNEVENNESS = 1 / 5

# The terms that hold the 24 bits of a float32 weight.
_TERMS = {torch.float16: 2, torch.bfloat16: 3}
# A column's norm in float16: no entry can overflow, and typical ones are far from underflow.
_NORM = 2.0**14
_LEAST_NORM = 1e-30  # for a column of zeros
_ALIGNMENT = 8  # tensor cores want a multiple of this many columns


def pass_rounding(n_features: int, n_targets: int) -> float:
    """Return what stands in for float32's epsilon in a pass of `HalfMatrix`."""
    length = _sum_length(n_targets)
    # A gradient's sums start afresh with each group of rows, so their errors mostly average out.
    return _UNEVENNESS * _LOSS_PER_TERM * max(min(length, n_features), length / 8)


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

        first, *others = _crossed(self.values.T, operand, _sum_length(k))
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

        for part in _crossed(operand, self.values, _sum_length(k)):
            total.addcdiv_(joined(part), scale[:, None])
        return joined(column_sums(operand, total)) / scale

    def add_class_sums(self, total: Tensor, labels: Tensor, counts: Tensor) -> None:
        """Add each class's sum of X − shift to its row of `total`."""
        operand, _ = _padded(labels, self.values.dtype, len(labels), len(total))
        one_hot = operand.zero_().scatter_(1, labels[:, None], 1)
        for part in _crossed(one_hot, self.values, _LONGEST_SUM):
            total += part[: len(total)]
        total.addr_(counts, self.shift, alpha=-1)

    def _add_band(self, total: Tensor, columns: slice) -> None:
        for part in _band(self.values, columns, _LONGEST_SUM):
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


def _sum_length(n_targets: int) -> int:
    return sum_length(n_targets, _SHORTEST_SUM, _LONGEST_SUM)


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
