"""The ways to estimate a ridge fit's error on new rows."""

import abc
import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_aihs.factors.factor import Factor, factor_of
from torch_aihs.inputs.data import Data
from torch_aihs.planning.budget import budget_of
from torch_aihs.planning.plan import Plan
from torch_aihs.planning.refusals import require_each
from torch_aihs.preconditioners.approximation import Approximation
from torch_aihs.rows.design import Design, Moments
from torch_aihs.rows.parts import Part, parts_of, training_design, whole_groups
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.rows.wide import right_side_of
from torch_aihs.solvers.aopt_ihs import HeadStart
from torch_aihs.tuning import holdout
from torch_aihs.tuning.fits import LeftOutErrors, RidgeFits
from torch_aihs.tuning.groups import Groups
from torch_aihs.tuning.scoring import (
    SCALE_FREE,
    SCORE_NOISE,
    Predictions,
    Scorer,
    Scores,
    correlations,
    scorer_for,
)
from torch_aihs.tuning.splits import Split

# A part has this many rows where it can.
_PART_ROWS = 2048
# An alpha has a few float64 values for each eigenvalue and each target.
_BYTES_PER_SCORE = 64
# Beyond these, an alpha's square would leave the range of float32.
_FLOAT32_ALPHAS = 1e-25, 1e30
# A group beyond both this and half the features is quicker to refit without than to solve for.
_SOLVED_ROWS = 128
# Standard errors of generalised cross-validation that are added to it before it is compared.
_CAUTION = 2.0
# The `spread` of a χ² with two degrees of freedom.
_STEADY = 1 / 9


class Trial:
    """A grid, and the fits at each of its values.

    Attributes:
        least_eigenvalues: The least positive one, of every fit that it has made.
        least_alphas: Those of their spectra.
    """

    def __init__(self, design: Design, grid: list[float], scoring: Any) -> None:
        self.design = design
        self.scoring = scoring
        self.least_eigenvalues: list[Tensor] = []
        self.least_alphas: list[Tensor] = []
        size = _BYTES_PER_SCORE * (min(design.n_rows, design.n_features) + design.n_targets)
        require_each(
            "the grid of alpha", len(grid), "values", size, design.device, "Try at most {}"
        )
        self.use(grid)

    def use(self, grid: list[float]) -> None:
        """Try these values from now on, with the same decomposition."""
        self.alphas = grid
        self.grid = self.design.tensor(grid)

    @functools.cached_property
    def factor(self) -> Factor:
        return factor_of(self.design)

    def head_start(self, plan: Plan) -> HeadStart | None:
        """Hand the factor of all the rows to a solver whose plan has a use for it."""
        if plan.remainder != "exact" or plan.solver != "iterative":
            return None
        return HeadStart(Approximation(self.factor, right_side_of(self.design)))

    @functools.cached_property
    def whole(self) -> RidgeFits:
        """Of all the rows."""
        return self._fits(self.factor)

    def without(self, split: Split) -> RidgeFits:
        assert isinstance(self.design, StoredDesign)
        return self._fits(factor_of(training_design(self.design, split.train, split.test)))

    def _fits(self, factor: Factor) -> RidgeFits:
        design = factor.design
        spectrum = factor.spectrum
        values = spectrum.values[-max(design.most_independent_rows, 1) :]
        self.least_eigenvalues.append(values.where(values > 0, torch.inf).min())
        self.least_alphas.append(spectrum.least_alpha)
        return RidgeFits(spectrum, design)

    def scorer(self, scored: StoredDesign) -> Scorer:
        return scorer_for(self.scoring, scored, len(self.alphas))

    def products_for(self, scored: StoredDesign) -> torch.dtype:
        """float32 is enough for the squared errors of a float32 fit, at any ordinary scale."""
        least, most = _FLOAT32_ALPHAS
        is_ordinary = least < self.alphas[0] and self.alphas[-1] < most
        if is_ordinary and self.scoring in (None, "squared_error", SCALE_FREE):
            return scored.in_answer_precision().working_dtype
        return torch.float64

    def block_shape(self, scorer: Scorer) -> tuple[int, int]:
        """How many rows and targets to take at a time."""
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

    def score(self, fits: RidgeFits, rows: Tensor | None, scorer: Scorer) -> None:
        """Add these local rows of the scorer's design, which the fits have not seen."""
        dtype = self.products_for(scorer.design)
        size, width = self.block_shape(scorer)
        for part in parts_of(scorer.design, rows, size):
            for columns, errors in fits.errors(part, self.grid, dtype, width):
                if self.scoring == SCALE_FREE:  # as if the fitted rows had the classes' own shares
                    gap = fits.y_mean - self.design.moments.y_mean
                    errors += gap[columns.start : columns.stop].to(errors)
                scorer.add(part, columns, errors)


class Validator(abc.ABC):
    name: str
    share = 1.0  # of the rows, that are scored
    holds_out_rows = False  # and not groups, or rows that the user chose

    @abc.abstractmethod
    def scores(self, trial: Trial) -> Scores: ...

    def held_out(self, trial: Trial, alpha: float, least: float, plenty: float) -> Data | None:
        """See `choice.LeftOut`."""
        return None


class OnValidation(Validator):
    name = "validation"

    def __init__(self, validation: StoredDesign) -> None:
        self._validation = validation

    def scores(self, trial: Trial) -> Scores:
        scorer = trial.scorer(self._validation)
        trial.score(trial.whole, None, scorer)
        return scorer.scores()


class OnFolds(Validator):
    """The mean of the folds' scores."""

    def __init__(self, design: StoredDesign, folds: holdout.Folds) -> None:
        self.name = folds.name
        self._design = design
        self._splits = folds.splits

    def scores(self, trial: Trial) -> Scores:
        parts = []
        for split in self._splits:
            scorer = trial.scorer(self._design)
            trial.score(trial.without(split), split.test, scorer)
            parts.append(scorer.scores())
        return Scores.mean(parts)


class OnOwnFolds(OnFolds):
    """The score of all the folds' rows together."""

    def __init__(self, design: StoredDesign, folds: holdout.Folds) -> None:
        super().__init__(design, folds)
        self.share = folds.share
        self.holds_out_rows = folds.holds_out_rows

    def scores(self, trial: Trial) -> Scores:
        scorer = trial.scorer(self._design)
        for split in self._splits:
            trial.score(trial.without(split), split.test, scorer)
        return scorer.scores()


class LeavingOut(Validator):
    """Each group in turn."""

    def __init__(self, design: StoredDesign, groups: Groups) -> None:
        self.name = "leave-one-out" if groups.are_rows else "leave-one-group-out"
        self._design = design
        self.holds_out_rows = groups.are_rows
        self._groups = groups
        self._is_small = groups.sizes <= max(_SOLVED_ROWS, design.n_features // 2)

    def scores(self, trial: Trial) -> Scores:
        scorer = trial.scorer(self._design)
        self.fill(trial, scorer)
        return scorer.scores()

    def fill(self, trial: Trial, scorer: Scorer) -> None:
        """Show the scorer every row's left-out errors."""
        for part, block in self._errors(trial, self._is_small, scorer):
            scorer.add(part, block.columns, block.errors)
        for group in (~self._is_small).nonzero()[:, 0].tolist():
            is_out = torch.arange(len(self._groups), device="cpu") == group
            split = Split(None, self._groups.local_rows(is_out))
            trial.score(trial.without(split), split.test, scorer)

    def held_out(self, trial: Trial, alpha: float, least: float, plenty: float) -> Data | None:
        design = self._design
        marked = self._groups.drawn(torch.tensor(plenty / design.n_rows, device="cpu"))
        if not (self._is_small.all() and marked.any()):
            return None
        trial.use([alpha])
        predictions = Predictions(design, n_alphas=1)
        for part, block in self._errors(trial, marked, predictions):
            predictions.add(part, block.columns, block.errors)
        rows = predictions.rows()
        scores = rows.x[:, 0]
        if trial.scoring == SCALE_FREE and scores.std(0, correction=0).max() < SCORE_NOISE:
            scores = design.host_moments.y_mean.expand_as(scores)  # their rounding knows the label
        return rows._replace(x=scores) if scores.isfinite().all() else None

    def _errors(
        self, trial: Trial, marked: Tensor, scorer: Scorer
    ) -> Iterator[tuple[Part, LeftOutErrors]]:
        """The marked groups' rows and their errors, in blocks that suit the scorer."""
        if not marked.any():
            return
        fits = trial.whole
        dtype = trial.products_for(self._design)
        most_rows, width = trial.block_shape(scorer)
        largest = int(self._groups.sizes[marked].max())
        most_rows = min(most_rows, budget_of().block_values // (len(trial.alphas) * largest))
        batches = self._groups.batches(marked, most_rows)
        for groups, part in whole_groups(self._design, batches, self._groups.first):
            size = len(part.y) // len(groups)
            for block in fits.left_out(part, size, trial.grid, dtype, width):
                if trial.scoring == SCALE_FREE and self._design.fit_intercept:
                    lost = _lost_shares(part, block.columns, len(groups), self._design.moments)
                    block = block._replace(errors=block.errors - lost.to(block.errors))
                yield part, block


def _lost_shares(part: Part, columns: range, n_groups: int, moments: Moments) -> Tensor:
    """Leaving a group out makes its classes rarer by this much, which a new row would not do."""
    weight = part.weight.view(n_groups, -1, 1)
    shares = moments.y_mean[columns.start : columns.stop]
    gaps = (part.targets(columns).double() - shares).view(*weight.shape[:2], -1)
    lost = (weight * gaps).sum(1, keepdim=True) / (moments.weight - weight.sum(1, keepdim=True))
    return lost.expand_as(gaps).flatten(0, 1)[:, None]


class Generalised(Validator):
    """Generalised cross-validation, which needs only the statistics.

    With n near d and a small alpha it rests on one or two degrees of freedom, and is often low by
    chance. So the choice goes by an upper confidence limit, of a χ² with that many.
    """

    name = "generalised cross-validation"

    def scores(self, trial: Trial) -> Scores:
        design = trial.design
        grid = trial.grid
        # Rows of little weight, as those are that were mostly forgotten, tell little.
        n = design.n_effective
        # The eigenvalues of I − H, summed so that they do not cancel when n < d.
        shrunk = grid[:, None] * trial.whole.spectrum.inverse(grid)
        rank = min(design.most_independent_rows, shrunk.shape[1])
        shrunk = shrunk[:, shrunk.shape[1] - rank :]
        n_ones = n - (design.n_rows - design.most_independent_rows) - rank
        trace = (shrunk.sum(1, keepdim=True) + n_ones).clamp(min=0)
        trace_of_square = shrunk.square().sum(1, keepdim=True) + max(n_ones, 0)
        slack = trace / n  # each left-out error is taken to be its residual over this
        loss = (trial.whole.misfit(grid).clamp(min=0) / slack**2).nan_to_num(torch.inf, torch.inf)
        # Wilson and Hilferty's approximation of the quantile.
        spread = 2 / 9 * trace_of_square / trace**2
        quantile = (1 - spread - _CAUTION * spread.sqrt()).clamp(min=0) ** 3
        cautious = (loss / quantile).nan_to_num(torch.inf, torch.inf)
        if trial.scoring != SCALE_FREE:
            return Scores(shown=loss, cost=cautious, loss=loss)

        # A left-out score, less the other rows' shares, is y·n/(n − 1) less the left-out error.
        gain = n / max(n - 1, 1) if design.fit_intercept else 1.0
        of_targets = design.moments.y_squares.sum() / design.moments.weight
        with_errors = trial.whole.residual_products(grid).sum(1, keepdim=True) / slack
        of_scores = gain**2 * of_targets - 2 * gain * with_errors + loss.sum(1, keepdim=True)
        scores = correlations(gain * of_targets - with_errors, of_scores, of_targets, cautious)
        # With few degrees of freedom left, this estimate is as unsteady as the other.
        return scores._replace(cost=scores.cost.where(spread < _STEADY, torch.inf))
