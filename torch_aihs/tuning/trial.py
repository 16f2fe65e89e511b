"""A grid of alphas, tried on the spectrum of each set of fitted rows."""

import copy
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_aihs.evaluation.splits import Split
from torch_aihs.factors.bands import Weighting
from torch_aihs.factors.spectrum import Spectrum
from torch_aihs.planning.budget import budget_of
from torch_aihs.planning.plan import Plan
from torch_aihs.planning.refusals import require_each
from torch_aihs.preconditioners.approximation import Approximation
from torch_aihs.rows.design import Design, Moments
from torch_aihs.rows.parts import Part, parts_of
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.rows.wide import right_side_of
from torch_aihs.solvers.aopt_ihs import HeadStart
from torch_aihs.tuning.bulk import Bulk
from torch_aihs.tuning.fits import RidgeFits
from torch_aihs.tuning.scoring import (
    SCALE_FREE,
    Scorer,
    scorer_for,
)
from torch_aihs.tuning.spectra import Kept, Spectra

# A part has this many rows where it can.
_PART_ROWS = 2048
# An alpha has a few float64 values for each eigenvalue and each target.
_BYTES_PER_SCORE = 64
# Beyond these, an alpha's square would leave the range of float32.
_FLOAT32_ALPHAS = 1e-25, 1e30
# Up to this condition number, the spectrum of all the rows gives a fold's errors to six digits.
MOST_CONDITION = 1e10


class Trial:
    """A grid, and the fits at each of its values.

    Attributes:
        design: That of all the targets, or in one of its `batches`, of those in `columns`.
        weighting: That of the bands, if there are any.
        bulk: If it is set, the rows outside it count for less.
        least_eigenvalues: The least positive eigenvalue of each spectrum that it has used.
        least_alphas: The least alpha that each of those can resolve.
    """

    def __init__(
        self, spectra: Spectra, grid: list[float], scoring: Any, weighting: Weighting | None = None
    ) -> None:
        self.bulk: Bulk | None = None
        self.spectra = spectra
        self.design = design = spectra.design
        self.columns = slice(None)
        self.scoring = scoring
        self.weighting = weighting
        self.least_eigenvalues: list[Tensor] = []
        self.least_alphas: list[Tensor] = []
        self._whole: RidgeFits | None = None
        size = _BYTES_PER_SCORE * (min(design.n_rows, design.n_features) + design.n_targets)
        require_each(
            "the grid of alpha", len(grid), "values", size, design.device, "Try at most {}"
        )
        self.use(grid)

    def use(self, grid: list[float]) -> None:
        """Try these values from now on, with the same decomposition."""
        self.alphas = grid
        self.grid = self.design.tensor(grid)
        self._operators = Kept(self.design.device, self.spectra.is_batched)

    def batches(self) -> Iterator["Trial"]:
        """Yield the same trial for each batch of the targets."""
        if not self.spectra.is_batched:
            yield self
            return
        for columns, design in self.spectra.batches():
            batch = copy.copy(self)
            batch.columns = columns
            batch.design = design
            batch._whole = None
            yield batch

    @property
    def stored(self) -> StoredDesign:
        assert isinstance(self.design, StoredDesign)
        return self.design

    def head_start(self, plan: Plan) -> HeadStart | None:
        """Hand the factor of all the rows to a solver whose plan has a use for it."""
        if plan.remainder != "exact" or plan.solver != "iterative":
            return None
        return HeadStart(Approximation(self.spectra.factor, right_side_of(self.design)))

    @property
    def whole(self) -> RidgeFits:
        """The fits of all the rows."""
        if self._whole is None:
            self._whole = self._fits(self._spectrum, self.design)
        return self._whole

    @property
    def _spectrum(self) -> Spectrum:
        return self.spectra.of_all(self.weighting) if self._whole is None else self._whole.spectrum

    def without(self, split: Split) -> RidgeFits:
        """Return the fits of the split's training rows, from a spectrum of their own."""
        return self._fits(*self.spectra.without(split, self.stored, self.weighting))

    def _fits(self, spectrum: Spectrum, design: Design) -> RidgeFits:
        values = spectrum.values[-max(design.most_independent_rows, 1) :]
        self.least_eigenvalues.append(values.where(values > 0, torch.inf).min())
        self.least_alphas.append(spectrum.least_alpha)
        return RidgeFits(spectrum, design)

    def scorer(self, scored: StoredDesign) -> Scorer:
        return scorer_for(self.scoring, scored, len(self.alphas))

    def products_for(self, scored: StoredDesign) -> torch.dtype:
        """Return the products' dtype. float32 will do for a float32 fit at any ordinary scale."""
        least, most = _FLOAT32_ALPHAS
        is_ordinary = least < self.alphas[0] and self.alphas[-1] < most
        if is_ordinary and self.scoring in (None, "squared_error", SCALE_FREE):
            return scored.in_answer_precision().working_dtype
        return torch.float64

    def block_shape(self, scorer: Scorer) -> tuple[int, int]:
        """Return how many rows and targets to take at a time."""
        d = self.design.n_features
        k = self.design.n_targets
        n_alphas = len(self.alphas)
        n_values = min(self.design.n_rows, d)  # each target is filtered by as many eigenvalues
        rows = max(_PART_ROWS, budget_of().block_values // (d + n_alphas * k))
        rows = max(
            min(rows, budget_of().batch_values // (d + k), budget_of().block_values // n_alphas), 1
        )
        if scorer.takes_whole_rows:
            return max(min(rows, budget_of().block_values // (n_alphas * k)), 1), k
        return rows, max(budget_of().block_values // (n_alphas * max(rows, n_values)), 1)

    def score_split(self, split: Split, scorer: Scorer) -> None:
        """Add a split's test rows, under the fits of its training rows."""
        design = scorer.design
        if not self._can_leave_out(split):
            self.score(self.without(split), split.test, scorer)
            return
        (part,) = parts_of(design, split.test, len(split.test))
        self.leave_out([(part, len(part.y))], scorer)

    def _can_leave_out(self, split: Split) -> bool:
        """True if the spectrum of XXᵀ can serve this fold, which spares it one of its own.

        A huge row spoils that spectrum, though it may not spoil a fold that lacks it.
        """
        design = self.design
        if split.train is not None or not (isinstance(design, StoredDesign) and design.is_wide):
            return False
        if len(self.alphas) * len(split.test) ** 2 > budget_of(design.device).copied_values:
            return False
        values = self._spectrum.values
        return design.read(values[-1] < MOST_CONDITION * (values[0] + self.alphas[0]))

    def leave_out(self, parts: Iterable[tuple[Part, int]], scorer: Scorer) -> None:
        """Add fitted rows. Each part comes with the size of the groups that are left out."""
        design = scorer.design
        fits = self.whole  # on every rank, even one that has no parts
        dtype = self.products_for(design)
        _, width = self.block_shape(scorer)
        for part, size in parts:
            scored = self._scored(part)
            if size > 1 and self._has_many_targets():
                n_bytes = dtype.itemsize * len(part.y) * len(self.alphas) * design.n_rows
                make = functools.partial(fits.operator, part, size, self.grid, dtype)
                blocks = fits.applied(
                    self._operators.get(part.numbers.numpy().tobytes(), n_bytes, make)
                )
            else:
                blocks = fits.left_out(part, size, self.grid, dtype, width)
            for columns, errors in blocks:
                if self.scoring == SCALE_FREE and design.fit_intercept:
                    errors = errors - _lost_shares(part, columns, size, design.moments).to(errors)
                scorer.add(scored, columns, errors)

    def _has_many_targets(self) -> bool:
        """True if a wide design's targets repay one operator for each group's errors."""
        design = self.spectra.design
        is_wide = isinstance(design, StoredDesign) and design.is_wide
        return is_wide and 2 * design.n_targets > design.n_rows

    def score(self, fits: RidgeFits, rows: Tensor | None, scorer: Scorer) -> None:
        """Add these local rows of the scorer's design, which the fits have not seen."""
        dtype = self.products_for(scorer.design)
        size, width = self.block_shape(scorer)
        for part in parts_of(scorer.design, rows, size):
            scored = self._scored(part)
            for columns, errors in fits.errors(part, self.grid, dtype, width):
                if self.scoring == SCALE_FREE:  # as if the fitted rows had the classes' own shares
                    gap = fits.y_mean - self.design.moments.y_mean
                    errors += gap[columns.start : columns.stop].to(errors)
                scorer.add(scored, columns, errors)

    def _scored(self, part: Part) -> Part:
        if self.bulk is None:
            return part
        return part._replace(weight=part.weight * self.bulk.says(part.x))


def _lost_shares(part: Part, columns: range, size: int, moments: Moments) -> Tensor:
    """Return how much rarer leaving a group out makes its classes, as a new row would not."""
    weight = part.weight.view(-1, size, 1)
    shares = moments.y_mean[columns.start : columns.stop]
    gaps = (part.targets(columns).double() - shares).view(*weight.shape[:2], -1)
    lost = (weight * gaps).sum(1, keepdim=True) / (moments.weight - weight.sum(1, keepdim=True))
    return lost.expand_as(gaps).flatten(0, 1)[:, None]
