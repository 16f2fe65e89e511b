"""What alpha="auto" does on a large problem: set up the projected search, and hand its work on."""

import functools
import math

import torch

from torch_aihs.evaluation import quotas
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.evaluation.splitter import Folds, Splitter, sample_of_rows
from torch_aihs.planning.budget import budget_of
from torch_aihs.planning.plan import Plan
from torch_aihs.preconditioners.approximation import approximate
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.solvers.aopt_ihs import HeadStart
from torch_aihs.solvers.report import AlphaCurve
from torch_aihs.tuning.choice import Choice
from torch_aihs.tuning.grid import MOST_DECADES, lattice_of
from torch_aihs.tuning.projected import Found, ProjectedSearch, outputs_at
from torch_aihs.tuning.rule import ridge_rule, warn_if_below_chance, warn_if_targets_differ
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
    """Return None if no precision lets the search settle, or the groups are too large to copy."""
    if validation is None:
        splitter.require_several_groups()
        folds = _folds_of(design, splitter, quotas.ridge_search(design.n_features, design.is_wide))
    else:
        most_rows = max(budget_of().copied_values // design.n_features, 1)
        folds = sample_of_rows(validation.data, design.ranks, most_rows)
    if not folds.splits:
        return None
    if plan.precision == torch.float64:
        design = design.in_float64()
    choice = _Attempt(design, plan, splitter, validation, folds, are_classes).choice()
    is_strongest = plan.remainder == "exact" and design.working_dtype == torch.float64
    if choice is not None or is_strongest:
        return choice
    design = design.in_float64()
    design.forget_moments()
    plan = plan.with_all_rows(design.n_rows)._replace(precision=torch.float64)
    return _Attempt(design, plan, splitter, validation, folds, are_classes).choice()


def _folds_of(design: StoredDesign, splitter: Splitter, quota: quotas.Quota) -> Folds:
    """The scored rows are copied, unless they are wide and so have been already."""
    most_rows = math.inf if design.is_wide else budget_of().copied_values / design.n_features
    return splitter.hold_out(quota, most_rows)


class _Attempt:
    """The projected search with one plan's preconditioner."""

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
        rule = ridge_rule(design, lattice.unit, n_rows, n_scored * n_targets, are_classes)
        lower = round(math.log(design.n_rows / design.n_features, _ROWS_PER_PLACE))
        start = grid.index(lattice.unit) - min(max(lower, 0), _LOWEST_START)
        found = ProjectedSearch(self._system, grid, rule, start).run()
        if found is None:
            return None

        if not are_classes:
            warn_if_targets_differ(found.alphas, found.best, found.scores.cost, n_scored)
        elif self._folds.holds_out_rows:
            warn_if_below_chance(float(found.scores.shown.min()), n_scored, n_targets)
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
        if not is_reduced and self._folds.share >= min(least / design.n_rows, 1):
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
