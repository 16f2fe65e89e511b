"""The A-optimal rows, and the two remainders that stand in for the others."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_aihs.kernels.block import Mixture
from torch_aihs.problem.objective import Scatter
from torch_aihs.problem.problem import Problem
from torch_aihs.problem.rows import Rows, scatter_of
from torch_aihs.solvers.cost import selected_rows

# The scale of a feature that the pilot rows never show: any row that has it ranks first.
_UNSEEN = 1e30


def largest_rows(problem: Problem, norms: Tensor, count: int) -> Tensor:
    """The local indices of those rows that are among the `count` largest over all ranks."""
    values, index = norms.topk(min(count, len(norms)))
    if problem.ranks.size == 1:
        return index
    padded = torch.nn.functional.pad(values, (0, count - len(values)), value=-1)
    everyone = problem.ranks.stack(padded).flatten()
    winners = everyone.argsort(descending=True, stable=True)[:count]
    return index[: int((winners // max(count, 1) == problem.ranks.rank).sum())]


def standardised_norms(problem: Problem) -> Tensor:
    squares = problem.moments.x_squares
    return problem.row_norms((problem.n_rows / squares).sqrt().where(squares > 0, 0))


def selected_scatter(problem: Problem, norms: Tensor, size: int) -> Scatter:
    """(n/m)·Σ xxᵀ and (n/m)·Σ xyᵀ, over the m rows of largest norm."""
    size = min(size, problem.n_rows)
    rows = Rows(problem).take(largest_rows(problem, norms, size))
    scatter = scatter_of(rows, problem.n_features, torch.float64)
    return Scatter(*(problem.ranks.sum(part) * (problem.n_rows / size) for part in scatter))


def hashed_scatter(problem: Problem, size: int, in_bfloat16: bool) -> Scatter:
    """The scatter of the A-optimal rows themselves, plus that of the others hashed together."""
    count = selected_rows(size, problem.n_features)
    # Scaling by the pilot rows lets one pass find both the moments and the norms.
    norms = problem.row_norms(problem.centring.pilot_variance().rsqrt().clamp(max=_UNSEEN))
    if problem.ranks.read(problem.ranks.sum((~(norms < _UNSEEN)).sum())) > count // 2:
        norms = standardised_norms(problem)
    selected = largest_rows(problem, norms, count)
    terms = math.ceil(problem.n_stored / (size - count))
    return problem.scatter(_hash(problem.n_local, terms, selected), in_bfloat16)


def _hash(n: int, terms: int, selected: Tensor) -> Mixture:
    """Cut the rows into `terms` layers, turn each by its own offset, and add them with signs.

    Every bucket gets as many rows, and the kernel reads each layer in order. The seed is fixed,
    so the hash depends on the row's index alone.
    """
    generator, buckets = np.random.default_rng(0), math.ceil(n / terms)
    top = selected.cpu().numpy()
    signs = np.zeros(terms * buckets, np.int8)
    signs[:n] = generator.integers(2, size=n, dtype=np.int8) * 2 - 1
    signs[top] = 0

    index = np.zeros((buckets + len(top), terms), np.int64)
    coefficient = np.zeros(index.shape)
    turned = np.arange(buckets)[:, None] + generator.integers(max(buckets, 1), size=terms)
    index[:buckets] = turned - buckets * (turned >= buckets) + buckets * np.arange(terms)
    coefficient[:buckets] = signs[index[:buckets]]
    index[buckets:, 0], coefficient[buckets:, 0] = top, 1
    parts = np.minimum(index, n - 1, out=index), coefficient
    return Mixture(*(torch.from_numpy(part).to(selected.device) for part in parts))
