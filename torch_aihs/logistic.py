"""From checked arguments to a logistic solution: what the head and the estimators share."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs import fitting
from torch_aihs.rows.checks import Data
from torch_aihs.rows.ranks import ALONE, Ranks
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.rows.targets import (
    check_probabilities,
    class_totals,
    dealt_rows,
    take_census,
    weights_of,
)
from torch_aihs.solvers import AoptIHS
from torch_aihs.solvers.base import warn_of_unused
from torch_aihs.solvers.logistic import LogisticFit
from torch_aihs.tuning.path import choose_on_path
from torch_aihs.tuning.search import AlphaSearch

# A tenth of the rows is held out. Where that is too few to rank by, so are further tenths in turn.
_FOLDS, _ENOUGH_HELD_OUT = 10, 300


class Model(NamedTuple):
    """What is fitted, and where."""

    coupled: bool  # a softmax, and not sigmoids
    fit_intercept: bool
    dtype: torch.dtype
    device: torch.device
    ranks: Ranks = ALONE
    progress: bool = False

    def prepare(self, data: Data, solver: AoptIHS) -> LogisticFit:
        coupled, fit_intercept, dtype, device, ranks, progress = self
        data, census = take_census(data, coupled, fit_intercept, ranks)
        dtype = fitting.solving_dtype(dtype)
        design = StoredDesign(data, dtype, fit_intercept, device, ranks, progress=False)
        return LogisticFit(design, census, coupled, solver, progress and ranks.rank == 0)


def check_settings(settings: fitting.Settings, coupled: bool) -> AoptIHS:
    alpha, solver = settings.alpha, settings.solver
    if type(solver) is not AoptIHS:
        raise TypeError(
            f"solver must be AoptIHS(tol=..., max_iter=...) for a logistic loss, not {solver!r}, "
            "which solves least squares only."
        )
    if coupled and (alpha.per_target if isinstance(alpha, AlphaSearch) else len(set(alpha)) > 1):
        raise ValueError(
            "alpha differs by output, but a softmax's classes share one. Pass one number, or "
            "multilabel=True."
        )
    return solver


def solve(data: Data, settings: fitting.Settings, model: Model) -> fitting.Solution:
    solver, alphas, curve = check_settings(settings, model.coupled), settings.alpha, None
    reason = "a logistic fit uses only tol, max_iter and sketch_size."
    warn_of_unused(solver, ["remainder", "ridge", "directions"], reason)
    with model.ranks.together():
        data = check_probabilities(data, model.coupled)
    fit = model.prepare(data, solver)
    if isinstance(alphas, AlphaSearch):
        if settings.validation is None:
            splits, method = _splits(data, fit, model), "held-out rows"
        else:
            with fitting.naming("validation"):
                with model.ranks.together():
                    validation = check_probabilities(settings.validation, model.coupled)
                splits, method = [(fit, _scoring(validation, model))], "validation"
        shown = model.progress and model.ranks.rank == 0
        alphas, curve = choose_on_path(fit, alphas, splits, method, shown)
    fit.solve(alphas)
    coef, intercept = fit.coefficients(model.dtype)
    report = dataclasses.replace(fit.report(coef, intercept), alpha_curve=curve)
    return fitting.Solution(coef, intercept, report)


def _scoring(data: Data, model: Model) -> StoredDesign:
    dtype = fitting.solving_dtype(model.dtype)
    design = StoredDesign(data, dtype, True, model.device, model.ranks, progress=False)
    design.row_norms(None)
    return design


def _splits(data: Data, whole: LogisticFit, model: Model) -> list[tuple[LogisticFit, StoredDesign]]:
    """A weight of zero holds rows out, uncopied."""
    weight, strata = weights_of(data).cpu(), _strata(data, model)
    # A class's only example must stay, or its fit would give that class no chance.
    alone = torch.bincount(strata[weight > 0], minlength=data.n_targets + 1)[strata] < 2
    folds = dealt_rows(data._replace(weight=weight * ~alone), strata, model.ranks, _FOLDS)
    splits = []
    for rows in folds[: math.ceil(_ENOUGH_HELD_OUT * _FOLDS / whole.design.n_rows)]:
        if any(model.ranks.gather(len(rows))):
            rest = weight.index_fill(0, rows, 0)
            fit = model._replace(progress=False).prepare(data._replace(weight=rest), whole.solver)
            splits.append((fit, _scoring(data._replace(weight=weight - rest), model)))
    return splits


def _strata(data: Data, model: Model) -> Tensor:
    """Each row's class, or its rarest label, or one more for a row with none."""
    totals, y = class_totals(data, model.ranks), data.y.cpu()
    if y.ndim == 1 or model.coupled:
        return y if y.ndim == 1 else y.argmax(1)
    order = totals.argsort(stable=True)
    present = torch.cat([y[:, order] > 0.5, y.new_ones((len(y), 1), dtype=torch.bool)], dim=1)
    return present.byte().argmax(1)
