"""The dual form of a ridge problem with fewer rows than features: (XXᵀ + alpha·I)C = Y, W = XᵀC.

The direct solver and `factors/` both take X's side of it from here.
"""

import abc
import functools

import torch
from torch import Tensor

from torch_aihs.kernels import native
from torch_aihs.kernels.block import Block
from torch_aihs.kernels.compiled import CompiledPasses
from torch_aihs.kernels.passes import zero_products


class DualForm(abc.ABC):
    """The centred, weighted rows X in float64, of one problem or of a batch.

    Centring leaves the direction of `root` in the null space of XXᵀ. No centred Y has a part along
    it, so the kernel gives it the eigenvalue `lift`, which changes no solution.

    Attributes:
        root: The square roots of the rows' weights, of shape (..., n).
    """

    def __init__(self, root: Tensor, is_centred: bool) -> None:
        self.root = root
        self.is_centred = is_centred

    @abc.abstractmethod
    def times(self, coef: Tensor) -> Tensor:
        """Return X·coef."""

    @abc.abstractmethod
    def transposed(self, values: Tensor) -> Tensor:
        """Return Xᵀ·values."""

    @abc.abstractmethod
    def written_out(self) -> Tensor:
        """Return X as a dense matrix, which the caller may not change."""

    @abc.abstractmethod
    def _products(self, dtype: torch.dtype) -> Tensor:
        """Return XXᵀ, as a new matrix."""

    def new_kernel(self, dtype: torch.dtype) -> Tensor:
        """Return the lifted XXᵀ from products in `dtype`, for the caller to overwrite."""
        kernel = self._products(dtype)
        if not self.is_centred:
            return kernel
        mean_eigenvalue = kernel.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)
        scaled = mean_eigenvalue / self.root.square().sum(-1, keepdim=True) * self.root
        return kernel.addcmul_(scaled[..., None].to(dtype), self.root[..., None, :].to(dtype))

    @functools.cached_property
    def kernel(self) -> Tensor:
        """The lifted XXᵀ in float64, which every user shares and none may change."""
        return self.new_kernel(torch.float64)

    @property
    def lift(self) -> Tensor:
        """The mean eigenvalue of XXᵀ."""
        n_rows = self.root.shape[-1]
        trace = self.kernel.diagonal(dim1=-2, dim2=-1).sum(-1)
        return trace / (n_rows + 1 if self.is_centred else n_rows)


class DenseDualForm(DualForm):
    """The dual form of an X that is written out, with shape (..., n, d)."""

    def __init__(self, x: Tensor, root: Tensor, is_centred: bool) -> None:
        super().__init__(root, is_centred)
        self.x = x
        self.is_compiled = runs_compiled(x)
        self._by_band: dict[tuple[int, ...], list[Tensor]] = {}

    def products_by_band(self, widths: tuple[int, ...]) -> list[Tensor]:
        """Return XXᵀ of each band of so many columns. They are kept, and none may be changed."""
        if widths not in self._by_band:
            bands = (band.contiguous() for band in self.x.split(list(widths), dim=-1))
            forms = (DenseDualForm(band, self.root, self.is_centred) for band in bands)
            self._by_band[widths] = [form._products(torch.float64) for form in forms]
        return self._by_band[widths]

    def times(self, coef: Tensor) -> Tensor:
        return self.x @ coef

    def transposed(self, values: Tensor) -> Tensor:
        return (values.mT @ self.x).mT  # this order reads X along its rows

    def written_out(self) -> Tensor:
        return self.x

    def expanded(self, dual: Tensor) -> tuple[Tensor, Tensor]:
        """Return W = XᵀC, and XW. The compiled kernel gives both in one pass."""
        if not self.is_compiled:
            coef = self.transposed(dual)
            return coef, self.times(coef)
        n, d = self.x.shape[-2:]
        k = dual.shape[-1]
        coef = dual.new_empty((d, k))
        negated = dual.new_zeros((k, n))
        columns = self._columns(torch.float64)
        CompiledPasses().fused(
            columns, dual.reshape(n, k).T, dual.new_zeros(k), negated, fitted=coef
        )
        return coef.view(*dual.shape[:-2], d, k), -negated.T.view(dual.shape)

    def _products(self, dtype: torch.dtype) -> Tensor:
        if not self.is_compiled:
            return (self.x @ self.x.mT).to(dtype)
        n = self.x.shape[-2]
        products = zero_products(n, 0, self.x.device)
        CompiledPasses().gram(self._columns(dtype), products, self.x.new_zeros((2, n + 1)))
        return products[:n, :n].to(dtype).view(*self.x.shape[:-2], n, n)

    def _columns(self, dtype: torch.dtype) -> Block:
        """Return Xᵀ as a block, so that the kernels take the features as their rows."""
        n, d = self.x.shape[-2:]
        no_shift = self.x.new_zeros(n)
        return Block(self.x.view(n, d).T, None, None, no_shift, no_shift[:0], dtype)


def runs_compiled(x: Tensor) -> bool:
    """True if the kernels serve. They take one matrix, and are quickest if it is column-major."""
    return x.shape[:-2].numel() == 1 and native.serves(x.device)
