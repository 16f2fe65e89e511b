"""Simulated regressions and classes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torch_aihs.inputs.options import require_choice, require_integer

_PIECE = 8192  # rows


class Simulated(NamedTuple):
    x: Tensor
    y: Tensor
    beta: Tensor


def _normal(generator: Generator, n: int, d: int) -> np.ndarray:
    """N(0, Σ), where Σ has 1 on its diagonal and 0.5 elsewhere."""
    x = generator.standard_normal((n, d))
    x += generator.standard_normal((n, 1))
    x *= 0.5**0.5
    return x


def _log_normal(generator: Generator, n: int, d: int) -> np.ndarray:
    return np.exp(_normal(generator, n, d))


def _student(generator: Generator, n: int, d: int, freedom: int = 2) -> np.ndarray:
    return _normal(generator, n, d) / np.sqrt(generator.chisquare(freedom, (n, 1)) / freedom)


def _mixture(generator: Generator, n: int, d: int) -> np.ndarray:
    counts = [(n + part) // 5 for part in range(5)]
    parts = [
        _normal(generator, counts[0], d) + 1,
        _student(generator, counts[1], d),
        _student(generator, counts[2], d, freedom=3),
        generator.uniform(0, 2, (counts[3], d)),
        _log_normal(generator, counts[4], d),
    ]
    return np.concatenate(parts)[generator.permutation(n)]


DISTRIBUTIONS: dict[str, Callable[[Generator, int, int], np.ndarray]] = {
    "normal": _normal,
    "lognormal": _log_normal,
    "t2": _student,
    "mixture": _mixture,
}


def simulate(
    distribution: str,
    n: int = 2**17,
    d: int = 50,
    *,
    seed: int | Sequence[int] = 0,
    device: torch.device | str = "cpu",
) -> Simulated:
    """The paper's data in float64: centred x and y = xβ + N(0, 9), with the true β ~ N(0, I).

    Args:
        distribution: Of the rows of x: "normal", "lognormal", "t2" or "mixture".
        n: The number of rows.
        d: The number of features.
        seed: The same seed gives the same data on every device.
        device: Where to put the tensors.

    Returns:
        The named tuple `(x, y, beta)`.
    """
    require_choice("distribution", distribution, *DISTRIBUTIONS)
    require_integer("n", n, 1)
    require_integer("d", d, 1)
    generator = np.random.default_rng(seed)
    drawn = DISTRIBUTIONS[distribution](generator, n, d), *map(generator.standard_normal, (d, n))
    x, beta, noise = (torch.from_numpy(part).to(device) for part in drawn)
    x -= x.mean(0)
    return Simulated(x, x @ beta + 3 * (noise - noise.mean()), beta)


def classes(n: int, d: int, k: int) -> tuple[Tensor, Tensor]:
    """Return float32 features and their labels: Gaussian classes, about a mean of half a spread."""
    generator = np.random.default_rng(0)
    labels = generator.integers(k, size=n)
    centres = 0.5 + 0.1 * generator.standard_normal((k, d), np.float32)
    x = generator.standard_normal((n, d), np.float32)
    for start in range(0, n, _PIECE):
        x[start : start + _PIECE] += centres[labels[start : start + _PIECE]]
    return torch.from_numpy(x), torch.from_numpy(labels)
