"""Scoring a whole grid exactly, from one eigendecomposition of each set of fitted rows."""

from typing import NamedTuple

import torch

from torch_aihs.display.messages import warn_at_caller
from torch_aihs.kernels.transfer import to_host
from torch_aihs.linalg.stopping import DEFAULT_TOL
from torch_aihs.tuning.grid import MOST_DECADES, Lattice
from torch_aihs.tuning.rule import Rule, importance_of, is_falling_at_bottom, warn_of_edges
from torch_aihs.tuning.scoring import Scores, require_each_target
from torch_aihs.tuning.search import AlphaSearch, Automatic
from torch_aihs.tuning.trial import Trial
from torch_aihs.tuning.validators import Validator

# How far below its unit the default grid starts.
FIRST_DECADES = 3
# An eigenvalue this many times below the grid hardly shows in its scores.
GAP = 10
# A fit that leaves less than this share of the variance is not worth a warning,
_LITTLE_LEFT = 1e-6
# and rounding alone can seem to explain a little of it.
_MOST_LEFT = 0.9


class Tried(NamedTuple):
    """What a trial found, on the host."""

    trial: Trial
    scores: Scores
    best: list[int]  # the index in the grid of each choice
    least_eigenvalue: float
    least_alpha: float


def search_exactly(
    trial: Trial, search: AlphaSearch, validator: Validator, lattice: Lattice, rule: Rule
) -> Tried:
    """Score the trial's grid, and go on below a default one while that may gain."""
    tried = try_grid(trial, validator, search, rule)
    if search.grid is not None:
        warn_of_edges(trial.alphas, tried.best, tried.scores, rule.per_target, lattice.unit)
        warn_of_rounding(trial.alphas, tried.least_alpha)
        return tried
    for decades in range(2 * FIRST_DECADES, MOST_DECADES + 1, FIRST_DECADES):
        if not _may_gain_below(tried, rule.per_target):
            break
        trial.use(lattice.values(decades))
        tried = try_grid(trial, validator, search, rule)
    _warn_if_stopped_by_rounding(tried, rule.per_target)
    return tried


def try_grid(trial: Trial, validator: Validator, search: AlphaSearch, rule: Rule) -> Tried:
    design = trial.design
    on_device = Scores.side_by_side([validator.scores(batch) for batch in trial.batches()])
    facts = torch.stack(trial.least_eigenvalues).min(), torch.stack(trial.least_alphas).max()
    *fields, least_eigenvalue, least_alpha = map(design.agreed, to_host(*on_device, *facts))
    scores = Scores(*fields)
    if rule.per_target:
        require_each_target(scores, design.n_targets)
    if isinstance(search, Automatic) and trial.scoring is None:
        scores = scores._replace(cost=scores.cost * importance_of(design))
    if search.grid is None and trial.alphas[-1] > least_alpha:
        is_spoilt = scores.cost.new_tensor(trial.alphas)[:, None] < least_alpha
        scores = Scores(*(field.masked_fill(is_spoilt, torch.nan) for field in scores))
    best = rule.best(trial.alphas, scores).tolist()
    return Tried(trial, scores, best, float(least_eigenvalue), float(least_alpha))


def _is_exact_fit(tried: Tried) -> bool:
    loss = tried.scores.loss.sum(1).nan_to_num(torch.inf)
    return bool(loss.min() <= DEFAULT_TOL[tried.trial.design.dtype] ** 2 * loss[-1])


def _may_gain_below(tried: Tried, per_target: bool) -> bool:
    """True if a smaller alpha may do better. A score may fall again past a spectrum's gap."""
    bottom = tried.trial.alphas[0]
    if bottom < tried.least_alpha or _is_exact_fit(tried):
        return False
    has_gap = tried.least_eigenvalue < bottom / GAP
    return has_gap or is_falling_at_bottom(tried.best, tried.scores, per_target)


def _warn_if_stopped_by_rounding(tried: Tried, per_target: bool) -> None:
    n_spoilt = sum(alpha < tried.least_alpha for alpha in tried.trial.alphas)
    clear = Scores(*(field[n_spoilt:] for field in tried.scores))
    best = [index - n_spoilt for index in tried.best]
    if not (n_spoilt and is_falling_at_bottom(best, clear, per_target)):
        return
    if _LITTLE_LEFT < clear.loss[0].sum() / clear.loss[-1].sum() < _MOST_LEFT:
        warn_at_caller(
            f"Rounding in XᵀX spoils the scores of alphas below {tried.least_alpha:.1e}, and the "
            "best may lie there. Bring the columns to one scale, or pass alpha as a number."
        )


def warn_of_rounding(grid: list[float], least_alpha: float) -> None:
    if grid[0] < least_alpha:
        warn_at_caller(
            f"Rounding in XᵀX spoils the scores of alphas below {least_alpha:.1e}, and the grid "
            f"starts at {grid[0]:.1e}. Drop those, or bring the columns to one scale."
        )
