"""The permutation test of a score by folds, in which each shuffle must be fitted again.

A row's label trains the other folds' fits, so shuffling only the scored labels would be no test.
Each fold's one spectrum fits ridge to every shuffle, and the statistic is the best score among a
few alphas. So the search is inside the test, as the search among layers is.
"""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_aihs.evaluation.metrics import Metric
from torch_aihs.evaluation.permutations import Shuffles
from torch_aihs.factors.factor import factor_of
from torch_aihs.inputs.data import Data
from torch_aihs.kernels.precision import float64_device
from torch_aihs.planning.budget import budget_of
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.studies.designs import Test
from torch_aihs.tuning.grid import median_of_clear
from torch_aihs.tuning.rule import DEFAULT_SHARE

# Of the median eigenvalue: "auto"'s default, and two that suit a weak signal.
_SHARES = DEFAULT_SHARE, 10 * DEFAULT_SHARE, 300 * DEFAULT_SHARE


class _Fold(NamedTuple):
    fitted: Tensor  # the rows
    axes: Tensor  # the principal ones, of unit length
    scored: Tensor  # the test rows' coordinates along them
    filters: Tensor  # (alphas, axes)


def refitted_scores(
    x: Tensor, y: Tensor, fitted: list[Tensor], test: Test, shuffles: Shuffles, metric: Metric
) -> Tensor:
    """Return the statistic of the real labels, and then of each shuffle. Higher is better.

    Args:
        x, y: The test's rows in its order, and then any that are only ever fitted.
        fitted: Each fold's training rows among them.
    """
    device = float64_device(x.device)
    x = x.to(device).double()
    x = x - x.mean(0)
    y = y.to(device)
    n_scored = len(test.y)
    pieces = x[:n_scored].split([len(piece.y) for piece in test.pieces])
    folds = [_fold_of(x, rows.to(device), own) for rows, own in zip(fitted, pieces, strict=True)]
    k = test.task.n_outputs
    shares = x.new_full((n_scored,), 1 / n_scored)
    unscored = np.arange(n_scored, len(y))

    scores = []
    orders = (np.concatenate([order, unscored]) for order in shuffles.orders())
    size = budget_of(device).piece_values // (len(y) * k) + 1
    while batch := list(itertools.islice(orders, size)):
        labels = y[torch.from_numpy(np.stack(batch, axis=1)).to(device)]
        targets = labels if y.ndim == 2 else labels[..., None] == torch.arange(k, device=device)
        targets = targets.flatten(1).double()
        outputs = torch.cat([_outputs(fold, x, targets, metric) for fold in folds], dim=1)
        outputs = outputs.unflatten(2, (len(batch), k))
        if test.task.name == "classification":
            outputs = outputs.softmax(3)
        for at in range(len(batch)):
            scores += [metric(own[:, at], labels[:n_scored, at], shares) for own in outputs]
    signed = torch.stack(scores).cpu() * (-1 if metric.is_lower_better else 1)
    return signed.view(-1, len(_SHARES)).amax(1)


def _fold_of(x: Tensor, rows: Tensor, scored: Tensor) -> _Fold:
    fitted = x[rows]
    design = StoredDesign(Data(fitted, fitted[:, :1], None, 1), torch.float64, True, progress=False)
    spectrum = factor_of(design).spectrum
    axes = spectrum.axes()
    # The lifted direction of a wide fold has an eigenvalue, but no axis.
    lengths = axes.norm(dim=0)
    axes = axes / lengths.where(lengths > 1e-8 * lengths.max(), torch.inf)
    unit = float(median_of_clear(spectrum.values.cpu())) or 1.0
    filters = spectrum.inverse(unit * design.tensor(list(_SHARES)))
    return _Fold(rows, axes, (scored - fitted.mean(0)) @ axes, filters)


def _outputs(fold: _Fold, x: Tensor, targets: Tensor, metric: Metric) -> Tensor:
    """Return the test rows' outputs, of shape (alphas, rows, targets)."""
    fitted = targets[fold.fitted]
    mean = fitted.mean(0)
    rotated = fold.axes.T @ (x[fold.fitted].T @ (fitted - mean))
    outputs = (fold.scored * fold.filters[:, None]) @ rotated
    return outputs if metric.name == "correlation" else outputs + mean
