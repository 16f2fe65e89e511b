"""The A-optimal rows, and the two remainders that stand in for the others."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_aihs.kernels.block import Mixture
from torch_aihs.planning.planner import selected_rows
from torch_aihs.planning.refusals import require_memory
from torch_aihs.rows.dense import Rows, scatter_of
from torch_aihs.rows.design import Scatter
from torch_aihs.rows.stored import StoredDesign

# The scale of a feature that the pilot rows never show: any row that has it ranks first.
_UNSEEN = 1e30


def standardised_norms(design: StoredDesign) -> Tensor:
    squares = design.host_moments.x_squares
    return design.row_norms((design.n_rows / squares).sqrt().where(squares > 0, 0))


def selected_scatter(design: StoredDesign, norms: Tensor, size: int) -> Scatter:
    """Return (n/m)·Σ xxᵀ and (n/m)·Σ xyᵀ, over the m rows of largest norm."""
    require_memory(design.n_features, design.n_features, design.device)
    size = min(size, design.n_rows)
    rows = Rows(design).take(design.largest(norms, size))
    scatter = scatter_of(rows, design.n_features, torch.float64)
    return Scatter(*(design.total(part) * (design.n_rows / size) for part in scatter))


def hashed_scatter(design: StoredDesign, size: int, in_16_bits: bool, seed: int = 0) -> Scatter:
    """Return the scatter of the A-optimal rows, plus that of the others hashed together."""
    count = selected_rows(size, design.n_features)
    # Scaling by the pilot rows lets one pass find both the moments and the norms.
    norms = design.row_norms(design.pilot_variance().rsqrt().clamp(max=_UNSEEN))
    with_unseen_features = design.read(design.total((~(norms < _UNSEEN)).sum()))
    if with_unseen_features > count // 2:  # they would crowd out the rows that are really long
        norms = standardised_norms(design)
    selected = design.largest(norms, count)
    terms = math.ceil(design.n_stored / (size - count))
    scatter, _ = design.mixed_scatter(_hash(design.n_local, terms, selected, seed), in_16_bits)
    return scatter


def _hash(n: int, terms: int, selected: Tensor, seed: int = 0) -> Mixture:
    """Cut the rows into `terms` layers, turn each by its own offset, and add them with signs.

    Every bucket gets as many rows, and the kernel reads each layer in order.
    """
    generator = np.random.default_rng(seed)
    buckets = math.ceil(n / terms)
    top = selected.cpu().numpy()
    signs = np.zeros(terms * buckets, np.int8)
    signs[:n] = generator.integers(2, size=n, dtype=np.int8) * 2 - 1
    signs[top] = 0

    index = np.zeros((buckets + len(top), terms), np.int64)
    coefficient = np.zeros(index.shape)
    turned = np.arange(buckets)[:, None] + generator.integers(max(buckets, 1), size=terms)
    turned = np.where(turned < buckets, turned, turned - buckets)  # quicker than a remainder
    index[:buckets] = turned + buckets * np.arange(terms)
    coefficient[:buckets] = signs[index[:buckets]]
    # Each selected row has a bucket to itself.
    index[buckets:, 0] = top
    coefficient[buckets:, 0] = 1
    np.minimum(index, n - 1, out=index)  # the last layer's padding, whose signs are zero
    device = selected.device
    return Mixture(torch.from_numpy(index).to(device), torch.from_numpy(coefficient).to(device))
