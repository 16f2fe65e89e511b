"""The solutions of (S + alpha·I)w = b at every alpha, within the directions taken so far.

This is a hybrid projection method. See Chung and Gazzola, "Computational methods for large-scale
inverse problems: a survey on hybrid projection methods" (arXiv:2105.07221).
"""

import torch
from torch import Tensor

from torch_aihs.tuning.systems import FoldEquations, Residuals

# Keeps the small problem solvable once the directions repeat themselves.
_JITTER = 1e-12


class Subspace:
    """Each fold and target has its own directions. Tensors start with those two axes.

    A direction is a preconditioned residual, and so is nearly conjugate to those before it. That
    keeps the small problem well conditioned with no orthogonalisation.
    """

    def __init__(self, system: FoldEquations) -> None:
        self._system = system
        self._right_side = system.right_side[:, :, None]
        self._basis = self._right_side[:, :, :0]  # P, with a row for each direction
        self._images = self._basis  # SP
        self._predictions = system.scored.y[:, :, None][:, :, :0]

    def extend(self, direction: Tensor) -> None:
        image, prediction = self._system.apply(direction)
        self._basis = torch.cat([self._basis, direction[:, :, None]], dim=2)
        self._images = torch.cat([self._images, image[:, :, None]], dim=2)
        self._predictions = torch.cat([self._predictions, prediction[:, :, None]], dim=2)

    def coordinates(self, alphas: Tensor) -> Tensor:
        """Return the solutions, of shape (folds, targets, alphas, directions)."""
        basis = self._basis[:, :, None]
        curvature = basis @ self._images[:, :, None].mT
        matrices = torch.addcmul(curvature, alphas[:, None, None], basis @ basis.mT)
        diagonal = matrices.diagonal(dim1=-2, dim2=-1)
        diagonal.copy_((diagonal * (1 + _JITTER)).where(diagonal != 0, 1))
        right_sides = (basis @ self._right_side[..., None]).expand(*diagonal.shape, 1)
        return torch.linalg.solve_ex(matrices, right_sides).result[..., 0]

    def weights(self, coordinates: Tensor) -> Tensor:
        return coordinates @ self._basis

    def predictions(self, coordinates: Tensor) -> Tensor:
        """Return the scored rows' outputs, less the fitted rows' mean."""
        return coordinates @ self._predictions

    def measure(self, coordinates: Tensor, alphas: Tensor) -> Residuals:
        weights = self.weights(coordinates)
        residuals = self._right_side - coordinates @ self._images
        residuals.addcmul_(alphas[:, None], weights, value=-1)
        gains = (weights * self._right_side).sum(3)
        return self._system.measure(residuals, gains, alphas)
