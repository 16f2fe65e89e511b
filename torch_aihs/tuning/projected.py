"""Choosing alpha from the directions that a preconditioned iteration takes anyway.

Each step adds one direction to a subspace, solves within that at the nearby alphas, and scores the
held-out rows. The next direction comes from whichever alpha is most in doubt. A *place* is an index
in the grid.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.kernels.transfer import sent, to_host
from torch_aihs.tuning.rule import Rule
from torch_aihs.tuning.scoring import Scores
from torch_aihs.tuning.subspace import Subspace
from torch_aihs.tuning.systems import FoldEquations

_MOST_STEPS = 40
# The places that are scored on each side of the best.
_MARGIN = 2
# The preconditioner is factored again once the best alpha is this many places from its own.
_FAR_PLACES = 2
# A score is accurate once the fit's squared error is this share of the fitted values' squared norm,
_OF_FIT = 1e-3
# and this share of the held-out rows' own squared error.
_OF_LOSS = 2e-3
# The search goes no lower for a gain of less than this share of the cost.
_LEVEL = 1e-4


class Found(NamedTuple):
    """What the search found on the part of the grid that it scored."""

    alphas: list[float]
    scores: Scores  # on the host
    accurate: list[int]  # the indices of the alphas whose scores can be trusted
    best: int
    weights: Tensor  # at the best, of shape (folds, targets, size)
    outputs: Tensor  # and (folds, targets, rows)


def outputs_at(system: FoldEquations, alpha: float) -> Tensor | None:
    """Return the scored rows' outputs at one alpha, or None if they do not settle."""
    if not system.factor(alpha):
        return None
    alphas = system.design.tensor([alpha])
    subspace = Subspace(system)
    direction = system.precondition(system.right_side)
    for _ in range(_MOST_STEPS):
        subspace.extend(direction)
        coordinates = subspace.coordinates(alphas)
        measured = subspace.measure(coordinates, alphas)
        if system.design.read(measured.errors.sum() <= _OF_FIT * measured.norms.sum()):
            return subspace.predictions(coordinates)[:, :, 0]
        direction = measured.direction(0)
    return None


class ProjectedSearch:
    def __init__(self, system: FoldEquations, grid: list[float], rule: Rule, start: int) -> None:
        self._system = system
        self._subspace = Subspace(system)
        self._grid = grid
        self._alphas = system.design.tensor(grid)
        self._rule = rule
        self._start = start
        self._window = self._about([start], _MARGIN)  # the places that are scored, which only grow
        self._accurate: set[int] = set()
        self._refused = -1  # the largest place whose factor could not be trusted

    def run(self) -> Found | None:
        """Search the grid. Return None if rounding or a weak preconditioner gets in the way."""
        system = self._system
        if not system.factor(self._grid[self._start]):
            return None
        direction: Tensor | None = system.precondition(system.right_side)
        for step in range(_MOST_STEPS):
            if direction is not None:
                self._subspace.extend(direction)
            coordinates = self._subspace.coordinates(self._in_window(self._alphas))
            predictions = self._subspace.predictions(coordinates)
            scores = system.scored.scores(predictions)
            scores = Scores(*map(system.design.agreed, to_host(*scores)))

            # With one direction, every alpha gives nearly the same scores.
            best, lowest = self._leaders(scores) if step else (self._start, self._start)
            if not self._follow(best):
                return None
            wanted = {*self._about([best], 1), lowest}
            direction = self._next_direction(wanted, coordinates, scores)
            is_enclosed = set(self._about([best, lowest], 1)) <= set(self._window)
            if direction is None and is_enclosed and step:
                return self._found(best, scores, coordinates, predictions)
            places = [*self._about([best, lowest], _MARGIN), *self._window]
            self._window = self._about(places, 0)
        return None

    def _about(self, places: list[int], margin: int) -> range:
        return range(max(min(places) - margin, 0), min(max(places) + margin + 1, len(self._grid)))

    def _in_window(self, values: Tensor) -> Tensor:
        return values[self._window.start : self._window.stop]

    def _leaders(self, scores: Scores) -> tuple[int, int]:
        """Return the places of the rule's choice, and of the least cost that it may choose."""
        grid = [self._grid[place] for place in self._window]
        tilt = 1 - _LEVEL * torch.arange(len(grid), device="cpu")[:, None]
        scores = scores._replace(cost=scores.cost * tilt, loss=scores.loss * tilt)
        best = self._rule.best(grid, scores)
        lowest = self._rule.allowed(grid, scores).best(per_target=False)
        return self._window[int(best)], self._window[int(lowest)]

    def _follow(self, best: int) -> bool:
        """Keep the preconditioner near this place. False if the best is one that was refused."""
        if best <= self._refused:
            return False
        is_far = abs(best - self._grid.index(self._system.alpha)) >= _FAR_PLACES
        if is_far and not self._system.factor(self._grid[best]):
            self._refused = best
        return True

    def _next_direction(
        self, wanted: set[int], coordinates: Tensor, scores: Scores
    ) -> Tensor | None:
        """Return the direction of the least accurate of these places, or None if all are."""
        doubtful = sorted(wanted.intersection(self._window) - self._accurate)
        if not doubtful:
            return None
        scored = self._system.scored
        indices = [place - self._window.start for place in doubtful]
        on_device = sent(torch.tensor(indices, device="cpu"), coordinates.device)
        alphas = self._in_window(self._alphas)[on_device]
        measured = self._subspace.measure(coordinates[:, :, on_device], alphas)

        squares = torch.stack([measured.errors, measured.norms]) / scored.fitted_weight
        errors, norms = scored.importance @ scored.design.agreed(squares.mean(1).cpu())
        losses = scores.loss[indices] @ scored.importance
        allowed = torch.minimum(_OF_FIT * norms, _OF_LOSS * losses)
        is_accurate = errors <= allowed
        self._accurate.update(doubtful[index] for index in is_accurate.nonzero()[:, 0].tolist())
        if is_accurate.all():
            return None
        return measured.direction(int((errors / allowed).abs().nan_to_num(0).argmax()))

    def _found(self, best: int, scores: Scores, coordinates: Tensor, predictions: Tensor) -> Found:
        index = self._window.index(best)
        return Found(
            alphas=[self._grid[place] for place in self._window],
            scores=scores,
            accurate=sorted(map(self._window.index, self._accurate)),
            best=index,
            weights=self._subspace.weights(coordinates)[:, :, index],
            outputs=predictions[:, :, index],
        )
