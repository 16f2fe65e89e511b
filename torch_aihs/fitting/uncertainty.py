"""How far a new observation may lie from a least-squares prediction, from the statistics alone.

The penalty is read as a normal prior, so the variance is σ²(1 + 1/n + zᵀA⁻¹z) for a centred row z.
σ² divides the residuals' squares by n less the fit's degrees of freedom. Unequal weights count as
the effective number of rows that they give.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.factors.base import Preconditioner
from torch_aihs.factors.factor import GramFactor
from torch_aihs.rows.statistics import StreamedDesign

# The share of a standardised row that may lie outside the span of the fitted ones, as rounding.
_OUTSIDE = 1e-3
_LEAST_FREEDOM = 1e-3


class _Part(NamedTuple):
    """The targets that share an alpha."""

    targets: Tensor
    inverse: Preconditioner
    variance: Tensor  # of each one's noise


class Uncertainty:
    def __init__(self, design: StreamedDesign, alphas: Tensor) -> None:
        self._design = design
        self.device = design.device
        self._parts = [self._part(alpha, alphas == alpha) for alpha in alphas.unique().tolist()]

    def _part(self, alpha: float, targets: Tensor) -> _Part:
        design = self._design
        moments = design.moments
        targets = targets.to(design.device)
        xx, xy = design.scatter()
        inverse = GramFactor(design, xx).any_inverse([alpha])
        coef = inverse.solve(xy[:, targets])
        misfit = moments.y_squares[targets] - (coef * (2 * xy[:, targets] - xx @ coef)).sum(0)
        n = design.n_effective
        freedom = n - design.fit_intercept - float(inverse.solve(xx).trace())
        if freedom < _LEAST_FREEDOM:  # it fits every row, so nothing is known of the noise
            return _Part(targets, inverse, torch.full_like(misfit, torch.inf))
        return _Part(targets, inverse, misfit.clamp(min=0) / moments.weight * n / freedom)

    def std(self, x: Tensor) -> Tensor:
        """Return it for float64 rows. It is infinite where the fit determines nothing."""
        design = self._design
        moments = design.moments
        centred = (x - moments.x_mean).T
        result = design.zeros(len(x), design.n_targets)
        for targets, inverse, variance in self._parts:
            solved = inverse.solve(centred)
            leverage = design.fit_intercept + moments.weight * (centred * solved).sum(0)
            std = torch.outer(1 + leverage / design.n_effective, variance).sqrt()
            if inverse.rank < design.n_features:
                std[self._are_outside(centred, solved)] = torch.inf
            result[:, targets] = std
        return result

    def _are_outside(self, centred: Tensor, solved: Tensor) -> Tensor:
        moments = self._design.moments
        spread = (moments.x_squares / moments.weight).sqrt()[:, None]
        missed = centred - self._design.scatter().xx @ solved
        size = (centred / spread).where(spread > 0, 0).norm(dim=0) + 1
        return (missed.abs() > _OUTSIDE * size * spread).any(0)
