"""Frangella, Tropp and Udell, "Randomized Nyström preconditioning" (arXiv:2110.02820).

The steps of the approximation were checked against those of RandomizedPreconditioners.jl.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_aihs.factors.rank import svd
from torch_aihs.inputs.options import require_integer
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.solvers.iterative import IterativeSolver, System


@dataclass(frozen=True)
class NystromCG(IterativeSolver):
    """Conjugate gradients, preconditioned by an approximation of XᵀX of low rank.

    It sketches the columns and not the rows. It suits a ridge problem in which fewer than `rank`
    eigenvalues of XᵀX are above alpha.

    Args:
        rank: That of the approximation, which takes one pass with this many vectors.
        tol: As for `AoptIHS`.
        max_iter: As for `AoptIHS`.
        seed: That of the random vectors.
    """

    rank: int = 100
    tol: float | None = None
    max_iter: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("rank", self.rank, 1)
        require_integer("seed", self.seed, 0)

    def set_up(self, system: System) -> tuple[Tensor, "_Nystrom"]:
        vectors, values = _approximation(system._objective.design, self.rank, self.seed)
        return system.zeros(), _Nystrom(vectors, values[:, None] + system.alpha)


class _Nystrom(NamedTuple):
    vectors: Tensor  # U
    values: Tensor  # Λ + μ, descending, for each target

    def solve(self, gradient: Tensor) -> Tensor:
        """Return U(Λ + μ)⁻¹Uᵀv + (I − UUᵀ)v / (λ_ℓ + μ)."""
        along = self.vectors.T @ gradient
        across = gradient - self.vectors @ along
        return self.vectors @ (along / self.values) + across / self.values[-1]


def _approximation(design: StoredDesign, rank: int, seed: int) -> tuple[Tensor, Tensor]:
    """Return U and Λ of (AΩ)(ΩᵀAΩ)⁺(AΩ)ᵀ = UΛUᵀ, where A = XᵀX."""
    d = design.n_features
    gaussian = np.random.default_rng(seed).standard_normal((d, min(rank, d)))
    test = torch.linalg.qr(torch.from_numpy(gaussian).to(design.device)).Q  # Ω
    image = -design.residual_sums(test, with_targets=False).products  # Y = AΩ

    size = design.moments.x_squares.sum()  # at least ‖A‖, by which Y is rounded
    shift = math.sqrt(d) * design.eps * size.where(size > 0, 1)  # ν
    image += shift * test  # Y ← Y + νΩ
    upper = torch.linalg.cholesky(test.T @ image, upper=True)  # CᵀC = ΩᵀY
    root = torch.linalg.solve_triangular(upper, image, upper=True, left=False)  # B = YC⁻¹
    vectors, singular_values, _ = svd(root)
    values = singular_values**2 - shift  # Λ = Σ² − ν

    # Dividing by a value that is only rounding would put weight in X's null space.
    least = values.where(values > shift, size + shift).min()
    return vectors, values.maximum(least)
