"""A least-squares problem whose rows are at hand, as the passes that can be made over them.

Centring, weights, precision, blocks, devices and ranks are handled here and below, once.
Everything that goes in or out is float64, and coefficients have shape (features, targets).
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.kernels.block import Block, Mixture
from torch_aihs.kernels.fused import fused
from torch_aihs.kernels.gram import gram, zero_products
from torch_aihs.kernels.moments import moments
from torch_aihs.kernels.precision import float64_device
from torch_aihs.problem.centring import Centring
from torch_aihs.problem.checks import Data, require_finite, require_memory, require_rows
from torch_aihs.problem.objective import Moments, Objective, Scatter, out_of_range, range_error
from torch_aihs.problem.ranks import ALONE, Ranks
from torch_aihs.problem.source import Source

_GRAM_ROWS = 2048  # a shorter block spends its time adding into the d × d sums
_FITTED_ELEMENTS = 1 << 23


class Fit(NamedTuple):
    """How well coefficients W fit each target, with A = XᵀX + alpha·I."""

    gain: Tensor  # the objective's fall from W = 0, which is ‖W*‖²_A − ‖W − W*‖²_A
    residual: Tensor  # ‖Y − XW‖²


class Problem(Objective):
    def __init__(
        self,
        data: Data,
        dtype: torch.dtype,
        fit_intercept: bool,
        device: torch.device | None = None,
        ranks: Ranks = ALONE,
        progress: bool = True,
        check_range: bool = True,
    ) -> None:
        self.n_local, self.n_features = data.x.shape
        self.n_targets, self.fit_intercept = data.n_targets, fit_intercept
        self.dtype, self.ranks = dtype, ranks
        weighted = self.n_local if data.weight is None else int(data.weight.count_nonzero())
        counts = ranks.gather((self.n_local, weighted))
        self.n_stored, self.n_rows = (sum(column) for column in zip(*counts, strict=True))
        require_rows(self.n_stored, self.n_rows)
        device, d = device or data.x.device, self.n_features
        with ranks.together():
            require_memory(d, min(self.n_rows, d) if ranks.size == 1 else d, device)

        self.source = Source(data, dtype, device, progress and ranks.rank == 0)
        self.device = float64_device(self.source.device)
        self.centring = Centring(self.source, ranks, self.device, fit_intercept)
        self.penalise([0.0] * self.n_targets)
        self._check_range = check_range
        self._moments: Moments | None = None
        self._exact_scatter: Scatter | None = None

    @property
    def working_dtype(self) -> torch.dtype:
        return self.source.dtype

    @property
    def holds_exact_scatter(self) -> bool:
        return self._exact_scatter is not None

    def promote(self) -> bool:
        """Make every later pass in float64. False if they already were."""
        changed = self.working_dtype != torch.float64
        self.source.work_in(torch.float64)
        return changed

    def demote(self, dtype: torch.dtype) -> None:
        """Return to an earlier working precision, if the values' sizes allow it."""
        moments = self.moments
        squares = torch.cat([moments.x_squares, moments.weight[None], moments.y_squares])
        if not self.ranks.read(out_of_range(squares, squares, None, self.n_rows, dtype).any()):
            self.source.work_in(dtype)

    @property
    def moments(self) -> Moments:
        if self._moments is None:
            self.row_norms(None)
        assert self._moments is not None
        return self._moments

    def row_norms(self, scale: Tensor | None) -> Tensor:
        """Each local row's squared norm, with the columns scaled. Finds the moments on the way."""
        norms = self.zeros(self.n_local if scale is not None else 0)
        for attempt in range(3):
            sums = self.zeros(2, len(self.centring.shift))
            for rows, block in self.blocks(self.source.rows_per_block()):
                moments(block, sums, scale, None if scale is None else norms[rows])
            if self._moments or self._accept(self.ranks.sum(sums), None, attempt):
                break
        return norms

    def scatter(self, mixture: Mixture | None = None, in_bfloat16: bool = False) -> Scatter:
        """XᵀX and XᵀY of all the rows, which finds the moments on the way, or of a sketch."""
        d, k = self.n_features, self.n_targets
        if mixture is None and self._exact_scatter is not None:
            return self._exact_scatter
        for attempt in range(3):
            products, sums = zero_products(d, k, self.device), self.zeros(2, d + 1 + k)
            in_bfloat16 &= self.working_dtype == torch.float32
            size = self.source.rows_per_block(d * (d + 2 * k), at_least=_GRAM_ROWS)
            if mixture is None:
                for _, block in self.blocks(size):
                    gram(block, products, sums, None, in_bfloat16)
            else:
                for block, part in self.source.mixed_blocks(self.whole(), mixture, size):
                    gram(block, products, sums, part, in_bfloat16)
            products = self.ranks.sum(products)[: d + 1, : d + 1 + k]
            if mixture or self._accept(self.ranks.sum(sums), products[:d, d + 1 :], attempt):
                break
        if self.fit_intercept:  # eliminate the column of ones
            ones = products[d] * products[d, d].rsqrt()
            products[:d].addr_(ones[:d], ones, alpha=-1)
        scatter = Scatter(products[:d, :d], products[:d, d + 1 :])
        if mixture is None and self.working_dtype == torch.float64:
            self._exact_scatter = scatter
        return scatter

    def exact_scatter(self) -> Scatter:
        self.promote()
        return self.scatter()

    def gradient(self, coef: Tensor) -> tuple[Tensor, Fit]:
        """Xᵀ(Y − XW) − alpha·W, from the rows themselves."""
        products, residual, fitted = self._fused(coef, with_targets=True)
        penalty = self.alpha * coef
        gradient = products - penalty
        return gradient, Fit(fitted + (coef * (penalty + 2 * gradient)).sum(0), residual)

    def normal_product(self, direction: Tensor, targets: Tensor | None = None) -> Tensor:
        """Xᵀ(XU) + alpha·U. The columns outside `targets` must be zero, and cost nothing."""
        result = self.alpha * direction
        if targets is None:
            return result - self._fused(direction)[0]
        if len(targets):
            result[:, targets] -= self._fused(direction[:, targets])[0]
        return result

    def curvature(self, direction: Tensor) -> Tensor:
        """‖Xu‖² + alpha·‖u‖², for each target's direction u."""
        return self.fitted_squares(direction) + (self.alpha * direction * direction).sum(0)

    def fitted_squares(self, vectors: Tensor) -> Tensor:
        """‖Xv‖², for any number of columns v."""
        return self._fused(vectors, with_products=False)[2]

    def squared_error(self, coef: Tensor, intercept: Tensor) -> Tensor:
        """The weighted mean of (y − Wᵀx − b)², for each target."""
        mean = self.intercept(coef) - intercept
        residual = self._fused(coef, with_targets=True, with_products=False)[1]
        return residual / self.moments.weight + mean**2

    def fitted(self, vectors: Tensor) -> Iterator[tuple[slice, Block, Tensor]]:
        """XV for the centred, unweighted local rows, block by block, in the working precision."""
        count, operand = vectors.shape[1], vectors.T.contiguous()
        offset = -self.centring.rest[: self.n_features] @ vectors
        size = min(self.source.rows_per_block(2 * vectors.numel()), _FITTED_ELEMENTS // count + 1)
        for rows, block in self.blocks(size):
            values = block.x.new_empty((len(block.x), count), dtype=block.dtype)
            fused(block._replace(y=None), operand, offset, fitted=values)
            yield rows, block, values

    def whole(self, with_targets: bool = True) -> Block:
        return self.centring.block(self.working_dtype, with_targets)

    def blocks(self, size: int, with_targets: bool = True) -> Iterator[tuple[slice, Block]]:
        return self.source.blocks(self.whole(with_targets), size)

    def _fused(
        self, coef: Tensor, with_targets: bool = False, with_products: bool = True
    ) -> tuple[Tensor, Tensor, Tensor]:
        """XᵀR, and the squares of R and of XW, where R is Y − XW, or −XW without targets."""
        assert self._moments is not None, "the centring is not final before the first pass"
        d, k = coef.shape
        operand = self.ranks.first(coef.T.contiguous())
        x_rest, y_rest = self.centring.split(self.centring.rest)
        offset = y_rest - operand @ x_rest if with_targets else -(operand @ x_rest)
        totals = self.zeros(k * (d + 3))
        products, sums = totals[3 * k :].view(k, d), totals[: 3 * k].view(3, k)
        for _, block in self.blocks(self.source.rows_per_block(4 * d * k), with_targets):
            fused(block, operand, offset, products if with_products else None, sums)
        totals.copy_(self.ranks.sum(totals))
        fitted = sums[2] - self._moments.weight * y_rest**2 if with_targets else sums[2]
        return torch.addr(products.T, x_rest, sums[0], alpha=-1), sums[1], fitted

    def _accept(self, sums: Tensor, xy: Tensor | None, attempt: int) -> bool:
        """Take the moments from a pass's sums, or prepare to repeat the pass."""
        d, centring = self.n_features, self.centring
        rest, squares = centring.centred(sums)
        outside = out_of_range(sums[1], sums[0], xy, self.n_rows, self.working_dtype)
        off_centre = (sums[1] > 4 * squares).any()  # the pilot rows were not typical
        faulty, off_centre = self.ranks.read(torch.stack([outside.any(), off_centre]))
        if faulty and self._check_range:
            with self.ranks.together():
                require_finite("x", self.source.data.x)
                require_finite("y", self.source.data.y)
            if not self.promote():
                raise range_error(outside, d)
            return False
        centring.move(rest)
        if off_centre and attempt < 2:
            return False
        mean = centring.shift + centring.rest
        self._moments = Moments(sums[0, d], *centring.split(mean), *centring.split(squares))
        return True
