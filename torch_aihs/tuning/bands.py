"""Banded ridge: the same search for each of a few dozen weightings of the bands.

This is the random search of Dupré la Tour, Eickenberg, Nunez-Elizalde and Gallant, "Feature-space
selection with banded ridge regression" (2022). Here a weighting keeps the sum of X's squares, so it
seldom moves the best alpha far, and is scored only on the part of the grid that could win.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_aihs.factors.bands import Weighting
from torch_aihs.tuning.decomposed import FIRST_DECADES, search_exactly, try_grid, warn_of_rounding
from torch_aihs.tuning.grid import Lattice, median_of_clear
from torch_aihs.tuning.rule import Rule, warn_of_edges
from torch_aihs.tuning.scoring import Scores
from torch_aihs.tuning.search import AlphaSearch
from torch_aihs.tuning.trial import Trial
from torch_aihs.tuning.validators import Validator

_LEAST_DRAWS = 20
_DRAWS_PER_BAND = 4
# Of the Dirichlet draws, in turn. The first mostly keeps one band, and the second mixes them all.
_CONCENTRATIONS = 0.1, 1.0
_LEAST_SHARE = 1e-6
# A weighting is scored further along the grid while this share of the targets is best at its edge.
_AT_EDGE = 0.1


class Bands(NamedTuple):
    """The weightings that were tried, and which of them each choice took."""

    weightings: list[Weighting]
    chosen: Tensor  # of shape (targets,), or (1,) if they share one

    def penalties(self, alphas: list[float]) -> Tensor:
        """Return each band's, of shape (bands, targets), or (bands, 1) if they share them."""
        gammas = [weighting.gammas for weighting in self.weightings]
        own = torch.tensor(gammas, dtype=torch.float64, device="cpu")[self.chosen].T
        return own.new_tensor(alphas[: len(self.chosen)]) / own


def search_bands(
    trial: Trial, search: AlphaSearch, validator: Validator, lattice: Lattice, rule: Rule
) -> tuple[Scores, list[int], Bands]:
    """Return each target's scores under its weighting, its place in the grid, and the weightings.

    `trial` gets the first weighting, and the grid that this settles.
    """
    weightings = _weightings(trial, search)
    trial.weighting = weightings[0]
    if search.grid is None:
        unit = float(median_of_clear(trial.whole.spectrum.values.cpu()))
        lattice = lattice._replace(unit=unit or lattice.unit)
        trial.use(lattice.values(FIRST_DECADES))
        first = search_exactly(trial, search, validator, lattice, rule)
    else:
        first = try_grid(trial, validator, search, rule)
        warn_of_rounding(trial.alphas, first.least_alpha)
    grid = trial.alphas
    scores = first.scores
    chosen = torch.zeros(len(first.best), dtype=torch.long, device="cpu")
    for number, weighting in enumerate(weightings[1:], start=1):
        drawn = Trial(trial.spectra, grid, trial.scoring, weighting)
        new = _near_best(drawn, scores, search, validator, rule)
        is_better = _least(new, rule) < _least(scores, rule)
        scores = Scores(*(own.where(is_better, old) for own, old in zip(new, scores, strict=True)))
        chosen[is_better] = number
    best = rule.best(grid, scores).tolist()
    if search.grid is not None:
        warn_of_edges(grid, best, scores, rule.per_target, lattice.unit)
    return scores, best, Bands(weightings, chosen)


def _weightings(trial: Trial, search: AlphaSearch) -> list[Weighting]:
    """List plain ridge, equal shares of the sum of X's squares, and then random shares.

    A user's grid is in X's own units. The default one follows equal shares, which have none.
    """
    design = trial.spectra.first
    widths = search.widths(design.n_features)
    squares = np.array([float(band.sum()) for band in design.host_moments.x_squares.split(widths)])
    varies = squares > 0
    count = int(varies.sum())

    def with_shares(shares: np.ndarray) -> Weighting:
        gammas = np.ones(len(widths))
        gammas[varies] = shares.clip(_LEAST_SHARE) * squares.sum() / squares[varies]
        return Weighting(widths, tuple(gammas.tolist()))

    plain = Weighting(widths, (1.0,) * len(widths))
    if count < 2:
        return [plain]
    even = with_shares(np.full(count, 1 / count))
    weightings = [even, plain] if search.grid is None else [plain, even]
    generator = np.random.default_rng(0)
    n_draws = search.draws or max(_LEAST_DRAWS, _DRAWS_PER_BAND * len(widths))
    for number in range(2, n_draws):
        weightings.append(with_shares(generator.dirichlet([_CONCENTRATIONS[number % 2]] * count)))
    return weightings[:n_draws]


def _near_best(
    trial: Trial, so_far: Scores, search: AlphaSearch, validator: Validator, rule: Rule
) -> Scores:
    """Score the alphas that have won so far, and go on while that gains. The rest are NaN."""
    grid = trial.alphas
    scores = Scores(*(torch.full_like(field, torch.nan) for field in so_far))
    to_beat = _least(so_far, rule)
    winners = rule.best(grid, so_far).double()
    low, high = (
        int(winners.quantile(share, interpolation="lower")) for share in (_AT_EDGE, 1 - _AT_EDGE)
    )
    wanted = list(range(low, high + 1))
    while wanted:
        trial.use([grid[at] for at in wanted])
        for field, found in zip(
            scores, try_grid(trial, validator, search, rule).scores, strict=True
        ):
            field[wanted] = found
        best = rule.best(grid, scores)
        wins = _least(scores, rule) < to_beat
        wanted = [
            beyond
            for edge, beyond in ((low, low - 1), (high, high + 1))
            if 0 <= beyond < len(grid) and _may_gain_beyond(best == edge, wins)
        ]
        low, high = min([low, *wanted]), max([high, *wanted])
    return scores


def _may_gain_beyond(is_at_edge: Tensor, wins: Tensor) -> bool:
    return bool((is_at_edge & wins).any() or is_at_edge.double().mean() > _AT_EDGE)


def _least(scores: Scores, rule: Rule) -> Tensor:
    return scores.judged(rule.per_target).amin(0)
