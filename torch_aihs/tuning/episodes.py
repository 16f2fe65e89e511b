"""What "auto" chooses for each of a batch of small classification problems with the same labels."""

import math

import torch
from torch import Tensor

from torch_aihs.evaluation import metrics
from torch_aihs.tuning.grid import Lattice
from torch_aihs.tuning.rule import DEFAULT_SHARE, Rule
from torch_aihs.tuning.scoring import Scores, with_unit_rows

_DECADES = 3
# Below this share of the largest, an eigenvalue is rounding.
_NULL = 1e-13


class Episodes:
    """`x` has shape (problems, rows, features). One batched decomposition serves them all.

    Attributes:
        units: Each problem's median eigenvalue.
    """

    def __init__(self, x: Tensor) -> None:
        x = x.double() - x.double().mean(1, keepdim=True)
        if x.shape[1] <= x.shape[2]:
            values, self._vectors = torch.linalg.eigh(x @ x.mT)
        else:
            values, axes = torch.linalg.eigh(x.mT @ x)
            self._vectors = torch.nn.functional.normalize(x @ axes, dim=1, eps=1e-300)
        self._values = values.where(values > _NULL * values[:, -1:], 0)
        on_host = self._values.cpu()
        self.units = [float(own[own > 0].median()) if own.any() else 1.0 for own in on_host]
        self._traces = on_host.sum(1).tolist()

    def ridge_choices(self, y: Tensor) -> list[tuple[float, Tensor | None]]:
        """Return each alpha and its left-out scores, for one-hot y of shape (rows, classes)."""
        n, k = y.shape
        y = y.to(self._values)
        if y.sum(0).max() < 2:  # a left-out row's class would be missing
            return [(DEFAULT_SHARE * unit, None) for unit in self.units]
        mean = y.mean(0)
        y = y - mean
        choices: list[tuple[float, Tensor | None]] = []
        for values, vectors, unit, trace in zip(
            self._values, self._vectors, self.units, self._traces, strict=True
        ):
            grid = Lattice(unit, trace).values(_DECADES)
            filters = values / (values + values.new_tensor(grid)[:, None])
            fitted = vectors @ (filters[:, :, None] * (vectors.T @ y))
            leverage = 1 / n + filters @ vectors.square().T
            # Leaving a row out makes its class rarer, which a new row would not do.
            errors = (y - fitted) / (1 - leverage[:, :, None]) - y / (n - 1)
            errors = errors.transpose(0, 1)
            scores = with_unit_rows(y[:, None] - errors) if k > 2 else y[:, None] - errors
            shares = y.new_full((n,), 1 / n)
            means = metrics.correlation_sums(scores, y[:, None], shares)
            loss = metrics.squared_error(errors, shares)
            found = Scores.of_share(metrics.correlation(means, pooled=True), loss)
            rule = Rule(tolerance=1 / math.sqrt(n * k), default=DEFAULT_SHARE * unit)
            best = int(rule.best(grid, found))
            choices.append((grid[best], y + mean - errors[:, best]))
        return choices
