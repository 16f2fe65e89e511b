"""The folds of a search for alpha: logistic fits of the same rows, under other weights."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_aihs.inputs.data import Data, weights_of
from torch_aihs.inputs.targets import count_outputs
from torch_aihs.linalg.stopping import Status, decide_newton
from torch_aihs.planning.budget import budget_of
from torch_aihs.solvers.dense_newton import DenseNewton
from torch_aihs.solvers.logistic import LogisticFit

_FURTHEST_AHEAD = 2.5


class FoldFit(NamedTuple):
    """Of every output, in float64."""

    coef: Tensor
    intercept: Tensor
    prior: Tensor  # the intercept that goes with weights of zero


class FoldFits(Protocol):
    last: LogisticFit  # one whose curvature is like that of all the rows

    def solve(self, alpha: float, looseness: float) -> list[FoldFit]:
        """Solve each fold, starting from its answer at the alpha before."""


def folds_of(
    whole: LogisticFit, trainings: list[Data], prepare: Callable[[Data], LogisticFit]
) -> FoldFits:
    """Prepare the folds' fits: as one batch if the rows are few and no fold lacks a class."""
    design = whole.design
    if (
        whole.is_small
        and len(trainings) * design.n_rows * design.n_targets
        <= budget_of(design.device).block_values
    ):
        options = whole.is_softmax, design.fit_intercept
        counts = [count_outputs(training, *options)[1] for training in trainings]
        if all(torch.equal(own.varies, whole.counts.varies) for own in counts):
            weights = torch.stack([weights_of(training) for training in trainings])
            return _Together(whole, weights, torch.stack(list(map(whole.prior_of, counts))))
    return Apart(list(map(prepare, trainings)))


class Apart:
    def __init__(self, fits: list[LogisticFit]) -> None:
        self._fits = fits
        self.last = fits[-1]
        self._tried: list[tuple[float, list[FoldFit]]] = []

    def solve(self, alpha: float, looseness: float) -> list[FoldFit]:
        self._start_ahead(alpha)
        for fit in self._fits:
            fit.solve([alpha] * fit.n_outputs, looseness)
        found = [FoldFit(*fit.coefficients(), fit.prior_logits()) for fit in self._fits]
        self._tried = [*self._tried[-1:], (alpha, found)]
        return found

    def _start_ahead(self, alpha: float) -> None:
        """Start on the line through the last two answers, which is nearly straight in log alpha."""
        if len(self._tried) < 2:
            return
        (first_alpha, firsts), (last_alpha, lasts) = self._tried
        ahead = math.log(alpha / first_alpha) / math.log(last_alpha / first_alpha)
        if 1 < ahead <= _FURTHEST_AHEAD:
            for fit, first, last in zip(self._fits, firsts, lasts, strict=True):
                coef = first.coef.lerp(last.coef, ahead)
                fit.start_from(coef, first.intercept.lerp(last.intercept, ahead), like=fit)


class _Together:
    """They share the principal axes of all the rows, whose span holds every fold's answer."""

    def __init__(self, whole: LogisticFit, weights: Tensor, priors: Tensor) -> None:
        self.last = whole
        self._weights = weights
        self._priors = priors
        self._newton: DenseNewton | None = None

    def solve(self, alpha: float, looseness: float) -> list[FoldFit]:
        whole = self.last
        design = whole.design
        tol = whole.tolerance(looseness)
        no_weights = design.zeros(design.n_features, design.n_targets)
        rows = whole.rows_for(alpha, tol, is_shared=True)
        if self._newton is None or self._newton.rows is not rows:
            self._newton = DenseNewton(design, rows, whole.is_softmax, self._weights)
            self._newton.start_from(no_weights, self._priors)

        taken = []
        for step in self._newton.steps([alpha] * design.n_targets, tol, confirms=False):
            taken.append(step)
            if decide_newton(taken, whole.limits(tol), True, math.inf) is not Status.CONTINUE:
                break
        coefs, at_mean = self._newton.coefficients()
        intercepts = at_mean - design.moments.x_mean @ coefs
        return [
            FoldFit(
                *whole.of_every_output(coef, intercept), whole.of_every_output(no_weights, prior)[1]
            )
            for coef, intercept, prior in zip(coefs, intercepts, self._priors, strict=True)
        ]
