"""The ridge problems (S + alpha·I)w = b of the rows that each fold leaves to be fitted.

Vectors have shape (folds, columns, size).
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.factors.base import Preconditioner
from torch_aihs.factors.factor import GramFactor, KernelFactor
from torch_aihs.inputs.data import weights_of
from torch_aihs.planning.budget import budget_of
from torch_aihs.preconditioners.approximation import Approximation
from torch_aihs.rows.folds import FoldRows
from torch_aihs.rows.parts import centred
from torch_aihs.tuning.scored import ScoredRows

# A Gram matrix stands in for the rows as long as its rounding moves a solution by less than this.
_MOST_DRIFT = 0.02


class Residuals(NamedTuple):
    """What is left of the equations at some alphas, with shape (folds, targets, alphas)."""

    errors: Tensor  # a bound on the squared error of the fitted values
    norms: Tensor  # their own squared norm
    direction: Callable[[int], Tensor]  # gives the preconditioned residual at one of the alphas


class FoldEquations(abc.ABC):
    """Every fold's equations, with a preconditioner whose own penalty is `alpha`."""

    right_side: Tensor

    def __init__(self, scored: ScoredRows) -> None:
        self.scored = scored
        self.design = scored.design
        self.alpha = torch.inf

    @abc.abstractmethod
    def apply(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Return the vectors' products with S, and their predictions of the scored rows."""

    @abc.abstractmethod
    def factor(self, alpha: float) -> bool:
        """Make the preconditioner that of this alpha, unless rounding would spoil it."""

    @abc.abstractmethod
    def precondition(self, vectors: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def measure(self, residuals: Tensor, gains: Tensor, alphas: Tensor) -> Residuals:
        """Judge residuals that have an axis of alphas after that of targets. `gains` is bᵀw."""


class Primal(FoldEquations):
    """S is XᵀX of all the rows, less the fold's part. So one preconditioner serves every fold."""

    _inverse: Preconditioner

    def __init__(self, scored: ScoredRows, approximation: Approximation) -> None:
        super().__init__(scored)
        design = self.design
        assert isinstance(approximation.factor, GramFactor)
        self._factor = approximation.factor
        n_folds = len(scored.weight)
        self._rows = FoldRows(design, scored.part, n_folds)
        if self._factor.is_exact:
            products = approximation.right_side
        else:
            no_weights = design.zeros(design.n_features, design.n_targets)
            products = design.residual_sums(no_weights).products
        self.right_side = scored.targets.of(products).T.expand(n_folds, -1, -1)
        # The fitted rows' mean, less that of all the rows.
        self._x_gap = design.zeros(n_folds, 1, design.n_features)
        if scored.are_held_out:
            y = scored.y - scored.y_gap
            sums = self._rows.transposed(torch.cat([y, torch.ones_like(y[:, :1])], dim=1))
            self.right_side = self.right_side - sums[:, :-1]
            self._x_gap = -sums[:, -1:] / scored.fitted_weight * design.fit_intercept

    def apply(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        predictions, of_folds = self._rows.normal(vectors, self._x_gap)
        rows = vectors.flatten(0, 1)
        if self._factor.is_exact:
            whole = rows @ self._factor.gram
        else:
            whole = -self.design.residual_sums(rows.T, with_targets=False).products.T
        whole = whole.reshape(vectors.shape)
        return whole - of_folds if self.scored.are_held_out else whole, predictions

    def factor(self, alpha: float) -> bool:
        inverse = self._factor.inverse([alpha])
        if inverse is None:
            return False
        if self._factor.is_exact and inverse.distortion > _MOST_DRIFT:
            return False
        self._inverse = inverse
        self.alpha = alpha
        return True

    def precondition(self, vectors: Tensor) -> Tensor:
        solved = self._inverse.solve(vectors.flatten(0, 1).T)
        return self.design.agreed(solved.T.reshape(vectors.shape))

    def measure(self, residuals: Tensor, gains: Tensor, alphas: Tensor) -> Residuals:
        directions = self.precondition(residuals.flatten(1, 2)).view(residuals.shape)
        # The inverse at a smaller alpha is at most this many times the one that was factored.
        growth = (self.alpha / alphas).clamp(min=1)
        errors = (residuals * directions).sum(3).abs() * growth
        return Residuals(errors, gains, lambda index: directions[:, :, index])


class Dual(FoldEquations):
    """S is a slice of XXᵀ, centred again. A vector is zero on its own fold's rows."""

    _inverses: list[Preconditioner]
    _along_root: Tensor

    def __init__(self, scored: ScoredRows, approximation: Approximation) -> None:
        super().__init__(scored)
        design = self.design
        assert isinstance(approximation.factor, KernelFactor)
        self._factor = approximation.factor
        self._form = form = self._factor.form
        is_fitted = torch.ones(len(scored.weight), design.n_rows, dtype=torch.bool, device="cpu")
        if scored.are_held_out:
            numbers = weights_of(design.data).cpu().nonzero()[:, 0]  # of the form's rows
            places = torch.searchsorted(numbers, scored.part.numbers).view(scored.weight.shape)
            is_fitted.scatter_(1, places, False)
            self._places = places.to(design.device)[:, None]
        else:
            blocks = scored.part.x.split(
                budget_of(design.device).block_values // design.n_features + 1
            )
            x = (centred(block, design.moments.x_mean, torch.float64) for block in blocks)
            self._crossed = torch.cat([form.times(block.T) for block in x], dim=1)
        self._fitted = [mask.nonzero()[:, 0].to(design.device) for mask in is_fitted]
        self._mask = is_fitted.to(design.device)[:, None]
        self._root = form.root * self._mask
        self.right_side = self._centred(scored.targets.of(approximation.right_side).T[None])

    def _mean(self, vectors: Tensor) -> Tensor:
        """Average, over the fitted rows, what these vectors hold times the weights' roots."""
        return vectors @ self._root.mT / self.scored.fitted_weight * self.design.fit_intercept

    def _centred(self, vectors: Tensor) -> Tensor:
        return vectors * self._mask - self._mean(vectors) * self._root

    def apply(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        products = vectors @ self._form.kernel
        if not self.scored.are_held_out:
            return self._centred(products), vectors @ self._crossed
        places = self._places.expand(-1, vectors.shape[1], -1)
        predictions = (products / self._form.root).gather(2, places) - self._mean(products)
        return self._centred(products), predictions

    def factor(self, alpha: float) -> bool:
        inverses: list[Preconditioner] = []
        for rows in self._fitted:
            inverse = self._factor.cholesky(alpha, rows)
            if inverse is None:
                return False
            inverses.append(inverse)
        self._inverses = inverses
        self.alpha = alpha
        of_root = self._solved(self._root)
        self._along_root = of_root / self._mean(of_root) if self.design.fit_intercept else of_root
        return True

    def _solved(self, vectors: Tensor) -> Tensor:
        solved = torch.zeros_like(vectors)
        for fold, (rows, inverse) in enumerate(zip(self._fitted, self._inverses, strict=True)):
            solved[fold][:, rows] = inverse.solve(vectors[fold][:, rows].T).T
        return solved

    def precondition(self, vectors: Tensor) -> Tensor:
        """Solve, with the intercept as the multiplier that keeps the solution centred."""
        solved = self._solved(vectors)
        return solved - self._mean(solved) * self._along_root

    def measure(self, residuals: Tensor, gains: Tensor, alphas: Tensor) -> Residuals:
        of_targets = self.right_side.square().sum(2, keepdim=True)
        return Residuals(
            errors=residuals.square().sum(3),
            norms=of_targets - alphas * gains,
            direction=lambda index: self.precondition(residuals[:, :, index]),
        )
