"""A design whose rows are at hand, as the passes that can be made over them.

Centring, weights, precision, blocks, devices and the sums over ranks are handled here and below.
"""

import copy
from collections.abc import Iterator
from typing import NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from torch_aihs.distributed.ranks import ALONE, Ranks
from torch_aihs.inputs.data import Data, count_rows, require_finite, weights_of
from torch_aihs.inputs.targets import is_two_valued
from torch_aihs.kernels import native
from torch_aihs.kernels.block import GRAM_ROWS, Block, Mixture
from torch_aihs.kernels.classes import with_classes
from torch_aihs.kernels.drift import checked_columns, make_up_for_drift
from torch_aihs.kernels.dual import DualForm
from torch_aihs.kernels.passes import zero_products
from torch_aihs.kernels.precision import float64_device
from torch_aihs.kernels.transfer import moved, to_host
from torch_aihs.planning.budget import budget_of
from torch_aihs.planning.refusals import require_kernel_memory, require_memory
from torch_aihs.planning.workload import Workload
from torch_aihs.rows.arithmetic import Arithmetic
from torch_aihs.rows.centring import Centring
from torch_aihs.rows.design import Design, Moments, Scatter
from torch_aihs.rows.magnitudes import out_of_range, range_error, traces_in
from torch_aihs.rows.source import Source

T = TypeVar("T")

# From this many classes, XᵀY is quicker as each class's sum than as a product.
_MANY_CLASSES = 32
# The first pass may be made again in float64, and again about a better shift.
_LAST_ATTEMPT = 2


class ResidualSums(NamedTuple):
    """Of the residuals R = Y − XW, or of R = −XW without targets."""

    products: Tensor  # XᵀR
    residual_squares: Tensor  # ‖R‖², for each target
    fitted_squares: Tensor  # ‖XW‖²
    lost: Tensor | None  # what drift left wrong in the products of `checked_columns`, if measured


class StoredDesign(Design):
    """The rows are never copied whole, unless they are few.

    Args:
        may_skip_centring: Whether passes may multiply X as it is stored, where its means are
            modest. That can cost a digit, so it is for solvers that then ask for `more_precise`.

    Attributes:
        n_local: This rank's rows.
        n_stored: All the ranks' rows, with those of weight zero.
        is_wide: Whether it is cheaper to work in the span of the rows, which must all be here.
        dual: The dual form of a wide design, once `rows/wide.py` has made it.
    """

    def __init__(
        self,
        data: Data,
        dtype: torch.dtype,
        fit_intercept: bool,
        device: torch.device | None = None,
        ranks: Ranks = ALONE,
        progress: bool = True,
        check_range: bool = True,
        may_skip_centring: bool = False,
    ) -> None:
        self.n_local, self.n_features = data.x.shape
        self.n_targets = data.n_targets
        self.n_stored, self.n_rows = count_rows(data, ranks)
        self.fit_intercept = fit_intercept
        self.dtype = dtype
        self.ranks = ranks
        self.is_wide = ranks.size == 1 and self.most_independent_rows < self.n_features
        device = device or data.x.device
        with ranks.together():
            self._require_memory(data, device)

        self.source = Source(data, dtype, device, progress and ranks.rank == 0)
        self.device = float64_device(self.source.device)
        self.centring = Centring(self.source, ranks, self.device, fit_intercept)
        self.dual: DualForm | None = None
        self._check_range = check_range
        self._may_skip_centring = may_skip_centring and not self.is_wide and self._are_ranks_alike()
        self._scatter: Scatter | None = None

    def _are_ranks_alike(self) -> bool:
        """True if all have one backend and one dtype, and so agree on how to multiply X."""
        return len(set(self.gathered((self.source.can_multiply_stored, self.data.x.dtype)))) == 1

    def _require_memory(self, data: Data, device: torch.device) -> None:
        d = self.n_features
        if not self.is_wide:
            require_memory(d, d, device)
        elif data.x.is_sparse:
            require_kernel_memory(self.n_rows, device)
        else:
            require_memory(d, self.n_rows, device)

    @property
    def data(self) -> Data:
        """The checked input, uncentred. Solvers ask for sums instead."""
        return self.source.data

    @property
    def working_dtype(self) -> torch.dtype:
        return self.source.dtype

    @property
    def arithmetic(self) -> Arithmetic:
        return Arithmetic(self.source, self.centring, self._may_skip_centring)

    @property
    def eps(self) -> float:
        return self.arithmetic.eps

    @property
    def is_on_host(self) -> bool:
        return self.source.device.type == "cpu"

    @property
    def holds_scatter(self) -> bool:
        return self._scatter is not None

    @property
    def sums_by_class(self) -> bool:
        return self.data.y.ndim == 1 and self.n_targets >= _MANY_CLASSES

    @property
    def n_effective(self) -> float:
        weight = weights_of(self.data).cpu()
        sums = self.total(torch.stack([weight.sum(), weight.square().sum()]))
        return float(sums[0] ** 2 / sums[1])

    def has_classes(self) -> bool:
        return not self.ranks.any(not is_two_valued(self.data.y))

    @property
    def passes(self) -> int:
        return len(self.source.history)

    def workload(self) -> Workload:
        """Return what the planner needs to know, as the first rank sees it."""
        source = self.source
        arithmetic = self.arithmetic
        own = Workload(
            n_rows=self.n_rows,
            n_stored=self.n_stored,
            n_features=self.n_features,
            n_targets=self.n_targets,
            n_ranks=self.ranks.size,
            is_wide=self.is_wide,
            device=source.device,
            algebra_device=self.device,
            backend=native.backend() if self.is_on_host else "gpu",
            has_16_bits=arithmetic.has_16_bits,
            precision=self.working_dtype,
            element_size=self.data.x.element_size(),
            access=source.access,
            is_in_file=source.is_mapped,
            is_as_stored=arithmetic.is_as_stored,
            is_in_half=arithmetic.is_in_half,
            has_half_scatter=arithmetic.has_half_scatter,
            holds_scatter=self.holds_scatter,
            sums_by_class=self.sums_by_class,
            block_rows=min(source.rows_per_block(), self.n_stored),
        )
        return self.ranks.gather(own)[0]

    def with_targets(self, columns: slice, like: Design | None = None) -> "StoredDesign":
        """Return the design of those columns of Y. It shares X, and any dual form of `like`."""
        y = self.data.y[:, columns]
        data = self.data._replace(y=y, n_targets=y.shape[1])
        design = StoredDesign(
            data, self.dtype, self.fit_intercept, self.source.device, self.ranks, progress=False
        )
        design.dual = like.dual if isinstance(like, StoredDesign) else None
        return design._at(self.working_dtype)

    def in_float64(self) -> Self:
        return self._at(torch.float64)

    def more_precise(self) -> Self:
        """Return a view that leaves half precision, or else float32. Itself, if it already is."""
        if not self.arithmetic.is_in_half:
            return self.in_float64()
        view = copy.copy(self)
        view._may_skip_centring = False
        return view

    def in_answer_precision(self) -> Self:
        """Return a view whose passes run in the answer's precision, if the values allow it."""
        outside = out_of_range(self.host_moments.squares(), self.n_rows, self.dtype)
        return self if self.read(outside.any()) else self._at(self.dtype)

    def _at(self, dtype: torch.dtype) -> Self:
        if dtype == self.working_dtype:
            return self
        view = copy.copy(self)
        view.source = self.source.at(dtype)
        view._scatter = None
        return view

    @property
    def moments(self) -> Moments:
        self.find_moments()
        assert self.centring.moments is not None
        return self.centring.moments

    @property
    def host_moments(self) -> Moments:
        self.find_moments()
        assert self.centring.host_moments is not None
        return self.centring.host_moments

    def find_moments(self) -> None:
        """Make a pass for them, unless one has been made. It refuses values that are not finite."""
        if self.centring.moments is None:
            self._moments_pass(None, None)

    def forget_moments(self) -> None:
        """Have the next pass find the moments again, in this view's precision.

        A float32 pass leaves an error in the mean, which acts as one in every row.
        """
        if self.fit_intercept:
            self.centring.moments = self.centring.host_moments = None

    def pilot_variance(self) -> Tensor:
        """Return the features' variance in a few rows, which costs no pass."""
        return self.centring.pilot_variance()

    def row_norms(self, scale: Tensor) -> Tensor:
        """Return each local row's squared norm, with scaled columns, and find the moments."""
        norms = self.zeros(self.n_local)
        self._moments_pass(scale, norms)
        return norms

    def _moments_pass(self, scale: Tensor | None, norms: Tensor | None) -> None:
        for attempt in range(_LAST_ATTEMPT + 1):
            sums = self.zeros(2, len(self.centring.shift))
            whole = self.centring.block(self.working_dtype)
            passes = self.source.passes()
            for rows, block in self.source.blocks(whole, self.source.rows_per_block()):
                own_norms = None if norms is None else norms[rows]
                passes.moments(block, sums, scale, own_norms)
            if self.centring.moments is not None or self._accept(sums, None, attempt):
                return

    def scatter(self, in_16_bits: bool = False) -> Scatter:
        """Return XᵀX and XᵀY of all the rows, and find the moments on the way.

        The view holds on to the result if it is in float64.
        """
        if self._scatter is not None:
            return self._scatter
        d = self.n_features
        for attempt in range(_LAST_ATTEMPT + 1):
            was_as_stored = self.arithmetic.is_as_stored
            if self.sums_by_class:
                products, sums = self._products_by_class(in_16_bits)
            else:
                products, sums = self._products(in_16_bits)
            is_accepted = self._accept(sums, products[:d, d + 1 :], attempt)
            if was_as_stored != self.arithmetic.is_as_stored:  # the pilot rows misled
                self._may_skip_centring = False
                is_accepted &= not was_as_stored
            if is_accepted:
                break
        scatter = self._about_mean(products)
        if self.working_dtype == torch.float64:
            self._scatter = scatter
        return scatter

    def mixed_scatter(self, mixture: Mixture, in_16_bits: bool = False) -> tuple[Scatter, Tensor]:
        """Return a sparse sketch's centred scatter, and its sums of [X 1 Y] about the shift."""
        products, sums = self._accumulators(self.n_targets)
        size = self._gram_block_size(self.n_targets)
        passes = self.source.passes()
        for block, part in self.source.mixed_blocks(self.whole(), mixture, size):
            passes.gram(block, products, sums, part, in_16_bits)
        products = self._total_products(products, sums)
        return self._about_mean(products), products[self.n_features]

    def _products(self, in_16_bits: bool) -> tuple[Tensor, Tensor]:
        """Return all the ranks' [X 1]ᵀ[X 1 Y] about the shift, and the local moments."""
        products, sums = self._accumulators(self.n_targets)
        passes = self.source.passes()
        for _, block in self.blocks(self._gram_block_size(self.n_targets)):
            passes.gram(block, products, sums, None, in_16_bits)
        return self._total_products(products, sums), sums

    def _products_by_class(self, in_16_bits: bool) -> tuple[Tensor, Tensor]:
        """Return what `_products` does, with no product with the one-hot Y."""
        width = self.n_features + 1
        products, sums = self._accumulators(n_targets=0)
        by_class = self.zeros(self.n_targets, width)
        passes = self.source.passes()
        for _, block in self.blocks(self._gram_block_size(n_targets=0)):
            passes.class_sums(block, by_class)
            passes.gram(block._replace(y=None), products, sums, None, in_16_bits)
        products, sums = with_classes(products[:width, :width], sums, by_class, self.whole())
        return self._total_products(products, sums), sums

    def _accumulators(self, n_targets: int) -> tuple[Tensor, Tensor]:
        d = self.n_features
        return zero_products(d, n_targets, self.device), self.zeros(2, d + 1 + n_targets)

    def _gram_block_size(self, n_targets: int) -> int:
        d = self.n_features
        # A shorter block would spend its time adding into the d × d sums, or leave threads idle.
        return self.source.rows_per_block(d * (d + 2 * n_targets), at_least=4 * GRAM_ROWS)

    def _total_products(self, padded: Tensor, sums: Tensor) -> Tensor:
        return self.ranks.sum(padded)[: self.n_features + 1, : sums.shape[1]]

    def _about_mean(self, products: Tensor) -> Scatter:
        d = self.n_features
        if self.fit_intercept:  # eliminate the column of ones
            ones = products[d] * products[d, d].rsqrt()
            products[:d].addr_(ones[:d], ones, alpha=-1)
        return Scatter(products[:d, :d], products[:d, d + 1 :])

    def _accept(self, local_sums: Tensor, xy: Tensor | None, attempt: int) -> bool:
        """Take the moments from a pass's sums, or prepare to repeat the pass."""
        sums = self.ranks.sum(local_sums)
        traces = [] if xy is None else [traces_in(xy)]
        shift, sums, *traces = to_host(self.centring.shift, sums, *traces)
        totals, squares = sums
        outside = out_of_range(squares, self.n_rows, self.working_dtype, totals, *traces)
        if self._check_range and self.read(outside.any()):
            with self.ranks.together():
                require_finite("x", self.data.x)
                require_finite("y", self.data.y)
            if self.working_dtype == torch.float64:
                raise range_error(outside, self.n_features)
            self.source = self.source.at(torch.float64)  # no sum has been handed out yet
            return False
        return self.centring.settle(shift, sums, may_repeat=attempt < _LAST_ATTEMPT)

    def empty_residuals(self) -> Tensor:
        """Allocate room beside the rows for what `residual_sums` keeps."""
        shape = self.n_local, self.n_targets
        return torch.empty(shape, dtype=self.working_dtype, device=self.source.device)

    def residual_sums(
        self,
        coef: Tensor,
        with_targets: bool = True,
        with_products: bool = True,
        kept: Tensor | None = None,
        is_checked: bool = False,
    ) -> ResidualSums:
        """Make the pass that each step of a descent needs.

        Args:
            kept: Receives the local rows' unweighted residuals. Without targets, what it held
                stands in for Y.
            is_checked: Whether to measure the products' drift, where they have any.
        """
        weight = float(self.host_moments.weight)
        d, k = coef.shape
        operand = self.agreed(coef.T)
        # The kernel centres on the shift, and this offset makes up for the rest of the mean.
        x_rest, y_rest = self.centring.split(self.centring.rest)
        if with_targets:
            offset = torch.addmv(y_rest, operand, x_rest, alpha=-1)
        else:
            offset = -operand @ x_rest

        checked = checked_columns(d)
        n_checked = len(range(d)[checked]) * (is_checked and self.arithmetic.has_biased_gradient)
        totals = self.zeros(k * (3 + d + n_checked))  # in one, so that the ranks exchange it once
        sums, products, rest = totals.split([3 * k, k * d, k * n_checked])
        sums, products = sums.view(3, k), products.view(k, d)
        checks = rest.view(k, n_checked) if n_checked else None
        size = self.source.rows_per_block(4 * d * k)
        passes = self.source.passes()
        if kept is None:
            for _, block in self.blocks(size, with_targets):
                wanted = products if with_products else None
                passes.fused(block, operand, offset, wanted, sums, checks=checks)
        else:
            for rows, block in self.blocks(size, with_targets):
                if not with_targets:
                    block = block._replace(y=kept[rows], y_shift=self.zeros(k))
                fitted = torch.empty_like(kept[rows])
                passes.fused(block, operand, offset, products, sums, fitted, checks)
                kept[rows] = block.centred_y() - fitted
        if self.ranks.size > 1:
            totals.copy_(self.ranks.sum(totals))

        residual_totals, residual_squares, fitted_squares = sums
        if with_targets:
            fitted_squares = fitted_squares.addcmul(y_rest, y_rest, value=-weight)
        lost = None if checks is None else make_up_for_drift(products, checks, self.moments.x_mean)
        products = torch.addr(products.T, x_rest, residual_totals, alpha=-1)
        return ResidualSums(products, residual_squares, fitted_squares, lost)

    def fitted_squares(self, vectors: Tensor) -> Tensor:
        """Return ‖Xv‖², for any number of columns v."""
        return self.residual_sums(vectors, with_targets=False, with_products=False).fitted_squares

    def fitted(
        self, vectors: Tensor, most_values: int | None = None
    ) -> Iterator[tuple[slice, Block, Tensor]]:
        """Yield XV for the centred, unweighted local rows, by blocks, in the working precision."""
        count = vectors.shape[1]
        most_values = most_values or budget_of(self.device).block_values
        operand = vectors.T.contiguous()
        offset = -self.centring.rest[: self.n_features] @ vectors
        size = min(self.source.rows_per_block(2 * vectors.numel()), most_values // count + 1)
        passes = self.source.passes()
        for rows, block in self.blocks(size):
            values = block.x.new_empty((len(block.x), count), dtype=block.dtype)
            passes.fused(block._replace(y=None), operand, offset, fitted=values)
            yield rows, block, values

    def targets(self, block: Block) -> Tensor:
        """Return the centred, unweighted Y of a block of these rows."""
        _, y_rest = self.centring.split(self.centring.rest)
        return moved(block.centred_y(), y_rest) - y_rest

    def mixed(self, mixture: Mixture) -> Tensor:
        """Return S·[X − shift, 1] in the working precision. Each rank's S takes its own rows."""
        if not self.n_local:
            nothing = self.zeros(len(mixture.rows), self.n_features + 1)
            return self.total(nothing.to(self.working_dtype))
        whole = self.whole(with_targets=False)
        blocks = self.source.mixed_blocks(whole, mixture, self.source.rows_per_block())
        parts = [self.source.passes().mix(block, part).to(self.device) for block, part in blocks]
        return self.total(parts[0] if len(parts) == 1 else torch.cat(parts))

    def whole(self, with_targets: bool = True) -> Block:
        block = self.centring.block(self.working_dtype, with_targets)
        return block._replace(as_stored=self.arithmetic.is_as_stored)

    def blocks(self, size: int, with_targets: bool = True) -> Iterator[tuple[slice, Block]]:
        return self.source.blocks(self.whole(with_targets), size)

    def total(self, local: Tensor) -> Tensor:
        """Complete a sum that was taken over the local rows."""
        return self.ranks.sum(local)

    def gathered(self, local: T) -> list[T]:
        """Return every rank's value, which must be on the host."""
        return self.ranks.gather(local)

    def largest(self, values: Tensor, count: int) -> Tensor:
        """Find the local rows whose values, all at least 0, are among all the ranks' largest."""
        values, index = values.topk(min(count, len(values)))
        if self.ranks.size == 1:
            return index
        padded = torch.nn.functional.pad(values, (0, count - len(values)), value=-1)
        winners = self.ranks.stack(padded).flatten().argsort(descending=True, stable=True)[:count]
        owners = winners // max(count, 1)
        return index[: int((owners == self.ranks.rank).sum())]
