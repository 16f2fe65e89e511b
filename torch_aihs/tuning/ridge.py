"""Choosing a least-squares fit's alpha: by which search, and on which rows."""

import dataclasses
import functools

from torch_aihs.evaluation import quotas
from torch_aihs.evaluation.splitter import Splitter
from torch_aihs.planning.plan import Plan
from torch_aihs.planning.planner import leaves_out_each
from torch_aihs.rows.design import Design
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.tuning.bands import search_bands
from torch_aihs.tuning.bulk import bulk_for_ridge
from torch_aihs.tuning.choice import Choice
from torch_aihs.tuning.decomposed import FIRST_DECADES, search_exactly
from torch_aihs.tuning.grid import lattice_of
from torch_aihs.tuning.iterative import choose_iteratively
from torch_aihs.tuning.rule import (
    DEFAULT_SHARE,
    do_targets_differ,
    instead_of_search,
    is_below_chance,
    ridge_rule,
)
from torch_aihs.tuning.scoring import SCALE_FREE, name_of
from torch_aihs.tuning.search import AlphaSearch, Automatic, for_each_target
from torch_aihs.tuning.spectra import Spectra
from torch_aihs.tuning.trial import Trial
from torch_aihs.tuning.validators import (
    Generalised,
    LeavingOut,
    OnFolds,
    OnOwnFolds,
    OnValidation,
    Validator,
)


def choose_alpha(
    design: Design,
    search: AlphaSearch,
    splitter: Splitter | None,
    validation: StoredDesign | None,
    plan: Plan,
) -> Choice | None:
    """Run the plan's search. Return None if that is the projected one, and cannot choose.

    A stream has no `splitter`, since it keeps no rows.
    """
    are_classes = isinstance(search, Automatic) and design.has_classes()
    if plan.search == "projected":
        assert isinstance(design, StoredDesign)
        assert splitter is not None
        return choose_iteratively(design, splitter, validation, are_classes, plan)
    validator = _validator(design, search, splitter, validation)
    return _choose_exactly(design, search, validator, validation, are_classes, plan)


def _choose_exactly(
    design: Design,
    search: AlphaSearch,
    validator: Validator,
    validation: StoredDesign | None,
    are_classes: bool,
    plan: Plan,
) -> Choice:
    design = design.in_float64()
    scoring = SCALE_FREE if are_classes else search.scoring
    scores_each_target = scoring in (None, "squared_error", "correlation")
    spectra = Spectra(
        design, plan.block_targets if scores_each_target else None, bool(search.bands)
    )
    if isinstance(design, StoredDesign) and not design.is_wide:
        spectra.first.scatter()  # which finds the moments on the way
    if spectra.is_batched:
        assert isinstance(design, StoredDesign)
        design.find_moments()  # so that a bad value is named by its own column
    n_rows = (validation or design).n_effective
    n_scored = n_rows * validator.share
    lattice = lattice_of(spectra.first, are_classes)
    rule = ridge_rule(
        design.n_targets, lattice.unit, n_rows, n_scored * design.n_targets, are_classes
    )
    rule = rule._replace(per_target=search.per_target)
    is_automatic = isinstance(search, Automatic)
    trial = Trial(spectra, list(search.grid or lattice.values(FIRST_DECADES)), scoring)
    if is_automatic:
        trial.bulk = bulk_for_ridge(validation or design, are_classes)
    bands = None
    if search.bands:
        scores, best, bands = search_bands(trial, search, validator, lattice, rule)
    else:
        _, scores, best, *_ = search_exactly(trial, search, validator, lattice, rule)
    if (
        is_automatic
        and not are_classes
        and do_targets_differ(trial.alphas, best[0], scores.cost, n_scored)
    ):
        rule = rule._replace(per_target=True)
        _, scores, best, *_ = search_exactly(trial, search, validator, lattice, rule)

    alphas = [trial.alphas[index] for index in best]
    if are_classes and validator.holds_out_rows:
        least = float(scores.shown.nan_to_num(0).min())
        if is_below_chance(least, n_scored, design.n_targets, design.n_features):
            alphas = [instead_of_search(trial.alphas, DEFAULT_SHARE * lattice.unit)]
    curve = scores.curve(trial.alphas, validator.name, name_of(scoring, "squared_error"), alphas)
    curve = dataclasses.replace(curve, is_sampled=validator.share < 1)
    held_out = None
    if is_automatic and not rule.per_target:
        held_out = functools.partial(validator.held_out, trial, alphas[0])
    alphas = for_each_target(alphas, design.n_targets)
    return Choice(design, plan, alphas, curve, held_out, trial.head_start(plan), spectra, bands)


def _validator(
    design: Design, search: AlphaSearch, splitter: Splitter | None, validation: StoredDesign | None
) -> Validator:
    if validation is not None:
        return OnValidation(validation)
    require_two_rows(design)
    if splitter is None:
        if search.folds is not None or search.scoring not in (None, "squared_error"):
            raise ValueError(
                "A stream keeps no rows for folds or scoring to use. Pass the rows whole to "
                "fit(x, y), or score on validation=."
            )
        return Generalised()
    assert isinstance(design, StoredDesign)
    if search.folds is not None:
        return OnFolds(splitter.requested(search.folds))
    if not isinstance(search, Automatic) or leaves_out_each(design.workload()):
        return LeavingOut(design, splitter)
    splitter.require_several_groups()
    quota = quotas.ridge_search(design.n_features, design.is_wide)
    return OnOwnFolds(splitter.hold_out(quota))


def require_two_rows(design: Design) -> None:
    if design.most_independent_rows < 1:
        raise ValueError("alpha cannot be chosen from 1 sample. Pass a number, or more rows.")
