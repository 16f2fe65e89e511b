"""Estimating, from a few random vectors, how much a triangular factor magnifies rounding."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_aihs.factors.base import Triangular
from torch_aihs.kernels.transfer import to_device
from torch_aihs.rows.design import Design

_PROBES = 8
_POWER_STEPS = 3
# The power method approaches the largest eigenvalue from below.
_POWER_MARGIN = 1.5


class Conditioning(NamedTuple):
    """The size of M⁻¹, once M is scaled to a unit diagonal."""

    trace: float
    largest: float  # an upper estimate of its largest eigenvalue, infinite if M has no factor
    rank: int
    along: float = 0.0  # vᵀM⁻¹v, for the vector that was asked about


def conditioning_of(
    design: Design,
    factor: Triangular,
    scale: Tensor,
    limit: float,
    failed: Tensor,
    closely: bool = False,
    vector: Tensor | None = None,
) -> Conditioning:
    """Estimate the size of M⁻¹, for one wait on a device unless `largest` is near `limit`.

    Args:
        scale: The square roots of M's diagonal.
        limit: The value that the caller will compare `largest` with.
        failed: LAPACK's code for the factorisation, which is 0 if that succeeded.
        closely: Whether a closer estimate of `largest` is worth one more solve.
        vector: The v of `along`.
    """
    scale = scale[:, None]

    def inverse(vectors: Tensor) -> Tensor:
        return scale * factor.solve(scale * vectors)

    half = factor.forward(scale * probes_like(scale))
    image = scale * factor.backward(half)
    image_norm = image.norm()
    second_norm = inverse(image).norm() if closely else image_norm
    along = image_norm if vector is None else factor.forward(vector[:, None]).norm()
    numbers = [half.norm(), image_norm, second_norm, failed, along]
    if factor.live is not None:
        numbers.append(factor.live.sum())
    values = design.read(torch.stack(numbers))
    # Hutchinson's estimates of the traces of M⁻¹, M⁻² and M⁻⁴.
    trace, trace_of_square, trace_of_fourth = (norm * norm / _PROBES for norm in values[:3])
    has_failed = values[3] != 0
    rank = len(scale) if factor.live is None else int(values[5])
    if has_failed or not math.isfinite(trace_of_square):
        return Conditioning(math.inf, math.inf, rank)

    largest = math.sqrt(trace_of_square)
    if largest >= limit:  # that bound may be loose, so look again before the factor is refused
        for _ in range(_POWER_STEPS):
            image = inverse(image / image.norm())
        largest = _POWER_MARGIN * design.read(image.norm())
    elif closely:
        largest = min(largest, trace_of_fourth**0.25)
    return Conditioning(trace, largest, rank, 0.0 if vector is None else values[4] ** 2)


def probes_like(column: Tensor) -> Tensor:
    """Return fixed standard normal vectors, with this one's length, dtype and device."""
    return to_device(column.device, _probes(len(column)).to(column.dtype))[0]


@functools.lru_cache(maxsize=8)
def _probes(length: int) -> Tensor:
    with torch.inference_mode(False):
        return torch.from_numpy(np.random.default_rng(0).standard_normal((length, _PROBES)))
