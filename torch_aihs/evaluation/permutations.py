"""Permutation tests that allow for having looked at every layer.

The fits never saw the test labels. So if those have nothing to do with the features, shuffling them
changes no score's distribution, and the test is exact with no refit. Each score is set against the
best layer's in every shuffle, as in Westfall and Young, "Resampling-based multiple testing" (1993).
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_aihs.evaluation.metrics import TIE, Metric
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.kernels.precision import float64_device
from torch_aihs.kernels.transfer import sent

# The standard errors by which neighbours must differ more than by chance, to count as pairs.
_OPPOSED = 4


class Shuffles:
    """The same seeded shuffles of the test labels, for each layer in turn.

    Args:
        folds: Each row's. Labels then stay in their fold, since folds may be made even by them.
    """

    def __init__(
        self, y: Tensor, groups: Tensor | None, count: int, seed: int, folds: Tensor | None = None
    ) -> None:
        self._y = y.cpu()
        self._count = count
        self._seed = seed
        of_row = np.arange(len(y)) if groups is None else np.unique(groups, return_inverse=True)[1]
        of_fold = np.zeros(len(y), int) if folds is None else folds.numpy()
        if len(np.unique(of_fold)) == of_row.max() + 1:  # a fold for each group ignores the labels
            of_fold = np.zeros(len(y), int)
        places = [np.flatnonzero(of_fold == fold) for fold in np.unique(of_fold)]
        self._pools = [(rows, _Pool(self._y[rows], of_row[rows])) for rows in places]

    def scores(self, metric: Metric, predictions: Predictions, device: torch.device) -> Tensor:
        """Score the real labels, and then each shuffle, on the device. Higher is better."""
        # CUDA has no running sum that repeats its bits, and the rankings' metrics need one.
        is_refused = torch.are_deterministic_algorithms_enabled() or not metric.has_gradient
        device = torch.device("cpu") if is_refused else float64_device(device)
        draws = [sent(outputs, device) for outputs in predictions.by_fit()]
        shares = sent(predictions.shares, device)
        y = sent(self._y, device)
        shuffled = (y[sent(torch.from_numpy(rows), device)] for rows in self.orders())
        scores = [metric(own, labels, shares) for labels in shuffled for own in draws]
        sign = -1 if metric.is_lower_better else 1
        return sign * torch.stack(scores).view(-1, len(draws)).sum(1).cpu()

    def orders(self) -> Iterator[np.ndarray]:
        """Yield the rows in order, and then each shuffle of them. They are alike on any device."""
        yield np.arange(len(self._y))
        generator = np.random.default_rng(self._seed)
        for _ in range(self._count):
            order = np.empty(len(self._y), dtype=np.int64)
            for rows, pool in self._pools:
                order[rows] = rows[pool.shuffled(generator)]
            yield order


class _Pool:
    """Rows that may trade their labels."""

    def __init__(self, y: Tensor, groups: np.ndarray) -> None:
        of_row = np.unique(groups, return_inverse=True)[1]
        order = of_row.argsort(kind="stable")
        sizes = np.bincount(of_row)
        starts = sizes.cumsum() - sizes
        # For each row, its group's first; and for each size, a row of indices for each group.
        self._of_row = of_row
        self._firsts = order[starts]
        y = y.nan_to_num(0)
        self._are_whole = torch.equal(y, y[self._firsts[of_row]])
        self._are_pairs = _are_opposed(y, order, of_row)
        self._blocks = [
            order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)
        ]

    def shuffled(self, generator: np.random.Generator) -> np.ndarray:
        """Groups with one label each trade it. Any others trade with groups of their own size."""
        if self._are_whole:
            return generator.permutation(self._firsts)[self._of_row]
        rows = np.empty(len(self._of_row), dtype=np.int64)
        for block in self._blocks:
            traded = generator.permutation(block)
            rows[block] = generator.permuted(traded, axis=1) if self._are_pairs else traded
        return rows


def _are_opposed(y: Tensor, order: np.ndarray, of_row: np.ndarray) -> bool:
    """True if neighbours in a group have different classes far more often than by chance.

    Groups of contrasting pairs all hold the same labels, so trading them would change nothing.
    """
    if y.ndim > 1:
        return False
    labels = y.numpy()[order]
    are_alike = (labels[1:] == labels[:-1])[np.diff(of_row[order]) == 0]
    by_chance = np.square(np.bincount(labels) / len(labels)).sum()
    expected = len(are_alike) * by_chance
    return bool(are_alike.sum() < expected - _OPPOSED * np.sqrt(expected * (1 - by_chance)))


def p_values(by_layer: list[Tensor]) -> list[float]:
    """Turn each layer's `Shuffles.scores` into its p-value. The real labels count as a shuffle."""
    scores = torch.stack(by_layer)
    real = scores[:, :1]
    found = (scores.amax(0) >= real - TIE * real.abs()).double().mean(1)
    return found.masked_fill(real[:, 0].isnan(), torch.nan).tolist()
