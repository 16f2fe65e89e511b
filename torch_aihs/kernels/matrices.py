"""A block's X − shift, as its products in plain torch. X is never written to."""

import abc
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_aihs.kernels.block import GRAM_ROWS, SUM_ROWS
from torch_aihs.kernels.drift import terms_in_sum
from torch_aihs.kernels.precision import product, terms_of
from torch_aihs.kernels.sums import column_squares, column_sums, in_groups, sum_length, total_of
from torch_aihs.kernels.transfer import moved

_LONGEST_SUM = 1024
# Residuals of uncentred rows are a coarse number less a constant, so all end in the same bits, and
# a sum would round them all the same way. A factor with no short binary form scrambles those bits.
_SCRAMBLE = 0.7390851378440857
# The columns in each band of a Gram matrix. Narrower ones would be bound by memory.
_CPU_BAND = 128
_GPU_BAND = 512
_MOST_BANDS = 8  # more would save little arithmetic


class Matrix(abc.ABC):
    """The shift is corrected for after each product, which suits one that is modest, or zero.

    A product that `is_rough` may keep only about three digits of its other factor.

    Args:
        shift: In float64, on the device where the sums are wanted.
    """

    def __init__(self, values: Tensor, shift: Tensor) -> None:
        self.values = values
        self.shift = shift

    @abc.abstractmethod
    def times(self, coef: Tensor, offset: Tensor, is_rough: bool = False) -> Tensor:
        """Return (X − shift) · coefᵀ + offset, in the working precision."""

    def add_transposed(self, total: Tensor, values: Tensor, is_rough: bool = False) -> Tensor:
        """Add valuesᵀ(X − shift) to `total`, and return the sums of the values' columns."""
        sums = self._add_transposed(total, values, is_rough)
        total.addr_(sums, self.shift, alpha=-1)
        return sums

    def column_sums(self) -> Tensor:
        return column_sums(self.values, self.shift).sub_(self.shift, alpha=len(self.values))

    def column_squares(self, sums: Tensor) -> Tensor:
        """Return the squares of the columns of X − shift, given their sums."""
        half = sums.add(self.shift, alpha=len(self.values) / 2)
        return column_squares(self.values, self.shift).addcmul_(half, self.shift, value=-2)

    def add_gram(self, total: Tensor, sums: Tensor) -> None:
        """Add (X − shift)ᵀ(X − shift) to `total`. `sums` are those of its columns."""
        n, d = self.values.shape
        # torch has no syrk, so multiply only the bands on and right of the diagonal.
        step = _CPU_BAND if self.values.is_cpu else _GPU_BAND
        step *= max(d // (_MOST_BANDS * step), 1)
        half = sums.add(self.shift, alpha=n / 2)
        pair = torch.stack([half, self.shift])
        for top in range(0, d, step):
            rows = slice(top, top + step)
            band = total[rows, top:]
            self._add_band(band, rows)
            band.addmm_(pair[:, rows].T, pair.flip(0)[:, top:], alpha=-1)
            total[rows.stop :, rows] = band[:, step:].T

    @abc.abstractmethod
    def _add_transposed(self, total: Tensor, values: Tensor, is_rough: bool) -> Tensor:
        """Add valuesᵀX to `total`, and return the sums of the values' columns."""

    @abc.abstractmethod
    def _add_band(self, total: Tensor, columns: slice) -> None:
        """Add the products of these columns of X with themselves and with all the later ones."""


class FloatMatrix(Matrix):
    """X is in the working precision. Each group of rows is a product of its own, for one thread."""

    def __init__(self, values: Tensor, shift: Tensor) -> None:
        super().__init__(values, shift)
        self._terms = terms_of(values)

    def times(self, coef: Tensor, offset: Tensor, is_rough: bool = False) -> Tensor:
        offset = torch.addmv(offset, coef, self.shift, alpha=-1)
        right = terms_of(moved(coef, self.values).contiguous().T)
        result = moved(offset, self.values)
        if len(right) == 1:
            return product(self._terms, right).add_(result)
        # In TF32, a sum over all the features would drift.
        for part in _crossed([term.T for term in self._terms], right, terms_in_sum(len(coef))):
            result = part.add_(result)
        return result

    def _add_transposed(self, total: Tensor, values: Tensor, is_rough: bool) -> Tensor:
        scrambled = values * _SCRAMBLE
        length = sum_length(len(total), SUM_ROWS, _LONGEST_SUM)
        for part in _crossed(terms_of(scrambled), self._terms, length):
            total.add_(part.to(total.device), alpha=1 / _SCRAMBLE)
        return column_sums(scrambled, total).div_(_SCRAMBLE)

    def _add_band(self, total: Tensor, columns: slice) -> None:
        left = [term[:, columns] for term in self._terms]
        for part in _crossed(left, [term[:, columns.start :] for term in self._terms], GRAM_ROWS):
            total += part.to(total.device)


def add_crossed(total: Tensor, left: Tensor, right: Tensor) -> None:
    """Add leftᵀ·right to `total`."""
    for part in _crossed(terms_of(left), terms_of(right), _LONGEST_SUM):
        total += part


def _crossed(left: list[Tensor], right: list[Tensor], length: int) -> Iterator[Tensor]:
    """Yield parts that add up to leftᵀ·right, from sums of `length` rows of the factors' terms."""
    groups = (
        zip(*(in_groups(term, length) for term in terms), strict=True) for terms in (left, right)
    )
    for first, second in zip(*groups, strict=True):
        yield total_of(product([term.mT for term in first], second))
