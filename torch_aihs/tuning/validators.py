"""The ways to estimate a ridge fit's error on new rows."""

import abc

import torch
from torch import Tensor

from torch_aihs.evaluation import metrics
from torch_aihs.evaluation.groups import Groups
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.evaluation.splits import Split
from torch_aihs.evaluation.splitter import Folds, Splitter
from torch_aihs.planning.budget import budget_of
from torch_aihs.rows.parts import whole_groups
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.tuning.scoring import (
    SCALE_FREE,
    Collector,
    Scorer,
    Scores,
)
from torch_aihs.tuning.trial import Trial

# A group beyond both this and half the features is quicker to refit without than to solve for.
SOLVED_ROWS = 128
# Standard errors of generalised cross-validation that are added to it before it is compared.
_CAUTION = 2.0
# The `spread` of a χ² with two degrees of freedom.
_STEADY = 1 / 9


class Validator(abc.ABC):
    name: str
    share = 1.0  # of the rows, that are scored
    holds_out_rows = False  # and not groups, or rows that the user chose

    @abc.abstractmethod
    def scores(self, trial: Trial) -> Scores: ...

    def held_out(
        self, trial: Trial, alpha: float, least: float, plenty: float
    ) -> Predictions | None:
        """Return the predictions at one alpha, as `choice.LeftOut` describes."""
        return None


class OnValidation(Validator):
    name = "validation"

    def __init__(self, validation: StoredDesign) -> None:
        self._validation = validation

    def scores(self, trial: Trial) -> Scores:
        scored = trial.spectra.with_targets(self._validation, trial.columns)
        assert isinstance(scored, StoredDesign)
        scorer = trial.scorer(scored)
        trial.score(trial.whole, None, scorer)
        return scorer.scores()


class OnFolds(Validator):
    """Gives the mean of the folds' scores."""

    def __init__(self, folds: Folds) -> None:
        self.name = folds.name
        self._splits = folds.splits

    def scores(self, trial: Trial) -> Scores:
        parts = []
        for split in self._splits:
            scorer = trial.scorer(trial.stored)
            trial.score_split(split, scorer)
            parts.append(scorer.scores())
        return Scores.mean(parts)


class OnOwnFolds(OnFolds):
    """Scores all the folds' rows together."""

    def __init__(self, folds: Folds) -> None:
        super().__init__(folds)
        self.share = folds.share
        self.holds_out_rows = folds.holds_out_rows

    def scores(self, trial: Trial) -> Scores:
        scorer = trial.scorer(trial.stored)
        for split in self._splits:
            trial.score_split(split, scorer)
        return scorer.scores()


class LeavingOut(Validator):
    """Leaves out each group in turn."""

    def __init__(self, design: StoredDesign, splitter: Splitter) -> None:
        splitter.require_several_groups()
        groups = splitter.groups
        self.name = name_of_leaving_out(groups)
        self.holds_out_rows = groups.are_rows
        self._splitter = splitter
        self._is_small = groups.sizes <= max(SOLVED_ROWS, design.n_features // 2)

    def scores(self, trial: Trial) -> Scores:
        scorer = trial.scorer(trial.stored)
        self.fill(trial, scorer)
        return scorer.scores()

    def fill(self, trial: Trial, scorer: Scorer) -> None:
        """Show the scorer every row's left-out errors."""
        groups = self._splitter.groups
        self._leave_out(trial, self._is_small, scorer)
        for group in (~self._is_small).nonzero()[:, 0].tolist():
            is_out = torch.arange(len(groups), device="cpu") == group
            trial.score_split(Split(None, groups.local_rows(is_out)), scorer)

    def held_out(
        self, trial: Trial, alpha: float, least: float, plenty: float
    ) -> Predictions | None:
        design = trial.stored
        marked = self._splitter.groups.drawn(torch.tensor(plenty / design.n_rows, device="cpu"))
        if not (self._is_small.all() and marked.any()) or trial.spectra.is_batched:
            return None
        trial.use([alpha])
        trial.bulk = None  # every row counts in a score that is reported
        collector = Collector(design, n_alphas=1)
        self._leave_out(trial, marked, collector)
        found = self._splitter.predictions(collector.parts)
        assert found is not None
        outputs = found.outputs[:, 0]
        if trial.scoring == SCALE_FREE and outputs.std(0, correction=0).max() < metrics.SCORE_NOISE:
            outputs = design.host_moments.y_mean.expand_as(outputs)  # rounding knows the label
        if not outputs.isfinite().all():
            return None
        return found._replace(folds=found.groups, outputs=outputs)

    def _leave_out(self, trial: Trial, marked: Tensor, scorer: Scorer) -> None:
        """Show the scorer the marked groups' errors, in blocks that suit it."""
        if not marked.any():
            return
        groups = self._splitter.groups
        largest = int(groups.sizes[marked].max())
        most_rows, _ = trial.block_shape(scorer)
        most_rows = min(most_rows, budget_of().block_values // (len(trial.alphas) * largest))
        batches = groups.batches(marked, most_rows)
        trial.leave_out(whole_groups(trial.stored, batches, groups.first), scorer)


def name_of_leaving_out(groups: Groups) -> str:
    return "leave-one-out" if groups.are_rows else "leave-one-group-out"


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
        covariance = gain * of_targets - with_errors
        correlation = metrics.pearson(covariance, of_scores, of_targets, metrics.SCORE_NOISE)
        scores = Scores.of_share(correlation, cautious)
        # With few degrees of freedom left, this estimate is as unsteady as the other.
        return scores._replace(cost=scores.cost.where(spread < _STEADY, torch.inf))
