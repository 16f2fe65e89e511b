"""What alpha="auto" does on a large problem: set up the projected search, and hand its work on."""

import functools
import math

import torch

from torch_aihs.evaluation import quotas
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.evaluation.splits import Split
from torch_aihs.evaluation.splitter import Folds, Splitter, sample_of_rows
from torch_aihs.planning.budget import budget_of
from torch_aihs.planning.plan import Plan
from torch_aihs.preconditioners.approximation import approximate
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.solvers.aopt_ihs import HeadStart
from torch_aihs.solvers.report import AlphaCurve
from torch_aihs.tuning.bulk import bulk_for_ridge
from torch_aihs.tuning.choice import Choice
from torch_aihs.tuning.grid import MOST_DECADES, lattice_of
from torch_aihs.tuning.projected import Found, ProjectedSearch, outputs_at
from torch_aihs.tuning.rule import do_targets_differ, is_below_chance, ridge_rule
from torch_aihs.tuning.scored import ScoredRows, Targets
from torch_aihs.tuning.systems import Dual, FoldEquations, Primal

# On real features, the best alpha lies a place lower for each such factor in the rows a feature,
_ROWS_PER_PLACE = 4
# down to about this many places below the grid's unit.
_LOWEST_START = 2


def choose_iteratively(
    design: StoredDesign,
    splitter: Splitter,
    validation: StoredDesign | None,
    are_classes: bool,
    plan: Plan,
) -> Choice | None:
    """Return None where only the exact search can choose.

    That is where no precision lets this one settle, the groups are too large to copy, amounts
    have far rows or want alphas of their own, or the scores are below chance.
    """
    if validation is None:
        splitter.require_several_groups()
        folds = _folds_of(design, splitter, quotas.ridge_search(design.n_features, design.is_wide))
    else:
        most_rows = max(budget_of().copied_values // design.n_features, 1)
        folds = sample_of_rows(validation.data, design.ranks, most_rows)
    if not folds.splits:
        return None
    folds = _within_bulk(validation or design, folds, are_classes)
    if folds.lacks_far_rows and not are_classes:  # far rows may hold all of an amount's signal
        return None
    if plan.precision == torch.float64:
        design = design.in_float64()
    while True:
        attempt = _Attempt(design, plan, splitter, validation, folds, are_classes)
        choice = attempt.choice()
        is_strongest = plan.remainder == "exact" and design.working_dtype == torch.float64
        if attempt.has_settled or is_strongest:
            return choice
        if (
            design.arithmetic.has_drifting_scatter
            and plan.remainder == "exact"
            and not plan.in_16_bits
        ):
            plan = plan._replace(in_16_bits=True)  # which only preconditions passes over the rows
            continue
        design = design.more_precise()
        design.forget_moments()
        plan = plan.with_all_rows(design.n_rows)._replace(precision=design.working_dtype)


def _folds_of(design: StoredDesign, splitter: Splitter, quota: quotas.Quota) -> Folds:
    """Hold out as many rows as can be copied. Wide ones have been already."""
    most_rows = math.inf if design.is_wide else budget_of().copied_values / design.n_features
    return splitter.hold_out(quota, most_rows)


def _within_bulk(design: StoredDesign, folds: Folds, are_classes: bool) -> Folds:
    """Leave far rows with the fitted ones.

    The folds share the preconditioner of all the rows, which would hide the error of a fit that
    lacks one of those.
    """
    bulk = bulk_for_ridge(design, are_classes)
    if bulk is None:
        return folds
    tests = [split.test for split in folds.splits]
    says = bulk.says_of(design.data.x, torch.cat(tests))
    if not design.ranks.any(bool((says < 1).any())):
        return folds
    within = (says == 1).split(list(map(len, tests)))
    splits = [Split(None, rows[own]) for rows, own in zip(tests, within, strict=True)]
    splits = [split for split in splits if design.ranks.any(len(split.test) > 0)]
    return folds._replace(splits=splits, lacks_far_rows=True) if splits else folds


class _Attempt:
    """The projected search with one plan's preconditioner."""

    has_settled = False

    def __init__(
        self,
        design: StoredDesign,
        plan: Plan,
        splitter: Splitter,
        validation: StoredDesign | None,
        folds: Folds,
        are_classes: bool,
    ) -> None:
        self._design = design
        self._plan = plan
        self._splitter = splitter
        self._matrix = approximate(design, plan)
        self._source = validation or design  # of the scored rows
        self._folds = folds
        # A sketch's steps go on to solve the problem, so they must carry every target.
        self._is_sketch = plan.remainder == "sketch"
        self._targets = Targets(design, are_classes, may_reduce=not self._is_sketch)
        self._system = self._system_of(folds, self._targets)

    def _system_of(self, folds: Folds, targets: Targets) -> FoldEquations:
        tests = [split.test for split in folds.splits]
        scored = ScoredRows(self._design, self._source, tests, targets)
        return Dual(scored, self._matrix) if self._design.is_wide else Primal(scored, self._matrix)

    def choice(self) -> Choice | None:
        design = self._design
        are_classes = self._targets.are_classes
        n_rows = self._source.n_effective
        n_scored = n_rows * self._folds.share
        n_targets = len(self._targets.importance)
        lattice = lattice_of(design, are_classes)
        grid = lattice.values(MOST_DECADES)
        rule = ridge_rule(design.n_targets, lattice.unit, n_rows, n_scored * n_targets, are_classes)
        lower = round(math.log(design.n_rows / design.n_features, _ROWS_PER_PLACE))
        start = grid.index(lattice.unit) - min(max(lower, 0), _LOWEST_START)
        found = ProjectedSearch(self._system, grid, rule, start).run()
        if found is None:
            return None

        self.has_settled = True
        scores = found.scores
        if not are_classes and do_targets_differ(found.alphas, found.best, scores.cost, n_scored):
            return None
        is_judged = are_classes and self._folds.holds_out_rows
        if is_judged and is_below_chance(float(scores.shown.min()), n_scored, n_targets):
            return None
        return Choice(
            design,
            self._plan,
            alphas=[found.alphas[found.best]] * design.n_targets,
            curve=self._curve(found),
            held_out=functools.partial(self._held_out, found) if self._source is design else None,
            head_start=self._head_start(found),
        )

    def _curve(self, found: Found) -> AlphaCurve:
        shown = found.scores.shown[found.accurate]
        is_reduced = self._targets.mixing is not None
        return AlphaCurve(
            alphas=shown.new_tensor(found.alphas)[found.accurate],
            scores=shown.mean(1, keepdim=True) if is_reduced else shown,
            method=self._folds.name,
            scoring="correlation" if self._targets.are_classes else "squared_error",
            chosen=(found.alphas[found.best],),
            is_sampled=self._folds.share < 1 or is_reduced,
        )

    def _head_start(self, found: Found) -> HeadStart:
        return HeadStart(self._matrix, found.weights.mean(0).T if self._is_sketch else None)

    def _held_out(self, found: Found, least: float, plenty: float) -> Predictions | None:
        """Return the search's own predictions, or else those of other folds, with every target."""
        design = self._design
        is_reduced = self._targets.mixing is not None
        is_enough = self._folds.share >= min(least / design.n_rows, 1)
        if not is_reduced and is_enough and not self._folds.lacks_far_rows:
            return self._splitter.predictions([self._system.scored.predictions(found.outputs)])
        wanted = plenty if is_reduced else least
        quota = quotas.ridge_search(design.n_features, design.is_wide)
        folds = _folds_of(design, self._splitter, quota._replace(rows=wanted, fold_rows=wanted))
        if not folds.splits:
            return None
        every_target = Targets(design, self._targets.are_classes, may_reduce=False)
        system = self._system_of(folds, every_target)
        outputs = outputs_at(system, found.alphas[found.best])
        if outputs is None:
            return None
        return self._splitter.predictions([system.scored.predictions(outputs)])
