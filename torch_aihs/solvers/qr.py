"""The strongest preconditioner: a QR factorisation of all the rows, or their SVD."""

import math

import torch
from torch import Tensor

from torch_aihs.problem.problem import Problem
from torch_aihs.problem.rows import triangle_of
from torch_aihs.solvers.cholesky import measure
from torch_aihs.solvers.preconditioner import Start, Triangular, for_each_alpha
from torch_aihs.solvers.rank import EPS, pseudo_inverse, rank_cutoff, svd


def qr_start(problem: Problem) -> Start:
    d, triangle = problem.n_features, triangle_of(problem)

    def build(alpha: float, rotated: Tensor) -> Start:
        upper, rotated = with_penalty(triangle[:, :d], rotated, alpha)
        scale = upper.norm(dim=0)
        factor = Triangular(upper)
        limit = (4 * rank_cutoff(problem, math.sqrt(d))) ** -2
        if measure(problem, factor, scale, limit, problem.zeros()) >= limit:
            return _svd_start(problem, upper, rotated, scale)
        factor.distortion = 16 * EPS * math.sqrt(factor.amplification)
        return Start(factor, factor.backward(rotated))

    start = for_each_alpha(problem, triangle[:, d:], build)
    assert start is not None
    return start


def with_penalty(design: Tensor, targets: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
    """R and Qᵀ[Y; 0] of [X; √alpha·I]."""
    d = design.shape[1]
    penalty = math.sqrt(alpha) * torch.eye(d, dtype=design.dtype, device=design.device)
    orthogonal, upper = torch.linalg.qr(torch.cat([design, penalty]) if alpha else design)
    return upper, orthogonal[: len(design)].T @ targets


def _svd_start(problem: Problem, upper: Tensor, rotated: Tensor, scale: Tensor) -> Start:
    live = problem.ranks.first(scale > 0).nonzero()[:, 0]
    left, values, right = svd(upper[:, live] / scale[live])
    spectrum = problem.ranks.read(values) or [0.0]
    cutoff = rank_cutoff(problem, spectrum[0])
    rank = sum(value > cutoff for value in spectrum)
    inverse = pseudo_inverse(problem, right.T, values[:rank] ** 2, live, scale[live], cutoff)
    return Start(inverse, inverse.basis @ (left[:, :rank].T @ rotated / values[:rank, None]))
