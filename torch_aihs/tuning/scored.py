"""The rows that score a projected search, fold by fold."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_aihs.evaluation import metrics
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.kernels.transfer import to_device
from torch_aihs.rows.parts import padded_part
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.tuning.rule import importance_of
from torch_aihs.tuning.scoring import Scores, has_one_class_a_row, with_unit_rows

# So many targets rank the alphas as well as more would.
_ENOUGH_TARGETS = 32


class Targets:
    """The targets to score: the design's own, or if it `may_reduce` them, a few that stand in.

    Attributes:
        importance: What makes each one's squared errors count alike, on the host.
    """

    def __init__(self, design: StoredDesign, are_classes: bool, may_reduce: bool) -> None:
        self.are_classes = are_classes
        self.has_unit_rows = are_classes and has_one_class_a_row(design)
        self.importance = importance_of(design)
        self.mixing: Tensor | None = None
        if may_reduce and design.n_targets > _ENOUGH_TARGETS:
            mixing = _random_signs(design.n_targets) if are_classes else _drawn(self.importance)
            self.importance = self.importance @ mixing
            (self.mixing,) = to_device(design.device, mixing)
        if are_classes:
            self.importance = torch.ones_like(self.importance)

    def of(self, values: Tensor) -> Tensor:
        """Reduce values whose last axis has an entry for each of the design's targets."""
        return values if self.mixing is None else values @ self.mixing


def _random_signs(n_classes: int) -> Tensor:
    """Mix all the classes, since a few of them would have too few examples."""
    signs = np.random.default_rng(0).choice([-1, 1], (n_classes, _ENOUGH_TARGETS))
    return torch.from_numpy(signs / math.sqrt(_ENOUGH_TARGETS))


def _drawn(importance: Tensor) -> Tensor:
    """Draw some targets, the varying ones first. Amounts in any units cannot be mixed."""
    order = torch.from_numpy(np.random.default_rng(0).permutation(len(importance)))
    order = order[(importance[order] == 0).argsort(stable=True)]
    return torch.nn.functional.one_hot(order[:_ENOUGH_TARGETS], len(importance)).T.double()


class ScoredRows:
    """This rank's share of the scored rows. Rows of weight zero pad the folds to one length.

    Args:
        folds: Each one's rows of `source`, which is the fitted `design` or a validation set.

    Attributes:
        y: Of shape (folds, targets, rows), less the mean of all the design's rows.
        weight: Of shape (folds, rows).
        fitted_weight: That of the rows which each fold leaves to be fitted, of shape (folds, 1, 1).
        y_gap: The mean of those rows' targets, less that of all the rows.
    """

    def __init__(
        self, design: StoredDesign, source: StoredDesign, folds: list[Tensor], targets: Targets
    ) -> None:
        self.design = design
        self.targets = targets
        self.importance = targets.importance
        self.are_held_out = source is design
        self.part = padded_part(source, folds)
        self.weight = self.part.weight.view(len(folds), max(map(len, folds)))

        if self.part.y.ndim == 1 and targets.mixing is not None:
            y = targets.mixing[self.part.y]
        else:
            y = targets.of(self.part.targets(range(design.n_targets)).double())
        y = y - targets.of(design.moments.y_mean)
        self.y = y.reshape(*self.weight.shape, y.shape[1]).mT

        fold_weights = design.total(self.weight.sum(1))[:, None, None]
        self.fitted_weight = design.moments.weight - fold_weights * self.are_held_out
        sums = design.total((self.y * self.weight[:, None]).sum(2, keepdim=True))
        self.y_gap = -sums / self.fitted_weight * (self.are_held_out and design.fit_intercept)

        # From here on the rows of all the folds lie along one axis, as the metrics take them.
        self._shares = (self.weight / fold_weights.sum()).flatten()
        self._y = _by_row(self.y[:, :, None])
        self._to_predict = _by_row((self.y - self.y_gap)[:, :, None])
        (self._importance_on_device,) = to_device(design.device, self.importance)

    def scores(self, outputs: Tensor) -> Scores:
        """Score outputs of shape (folds, targets, alphas, rows)."""
        outputs = _by_row(outputs)
        loss = self.design.total(metrics.squared_error(self._to_predict - outputs, self._shares))
        if not self.targets.are_classes:
            return Scores(loss, loss * self._importance_on_device, loss)
        if self.targets.has_unit_rows:
            outputs = with_unit_rows(outputs)
        means = self.design.total(metrics.correlation_sums(outputs, self._y, self._shares))
        return Scores.of_share(metrics.correlation(means, pooled=True), loss)

    def predictions(self, outputs: Tensor) -> Predictions:
        """Return this rank's rows, from centred outputs of shape (folds, targets, rows)."""
        part = self.part
        n_folds, n_rows = self.weight.shape
        folds = torch.arange(n_folds, device="cpu").repeat_interleave(n_rows)
        outputs = (outputs + self.y_gap).mT.flatten(0, 1) + self.design.moments.y_mean
        return Predictions.of(outputs, part.y, part.weight, rows=part.numbers, folds=folds)


def _by_row(values: Tensor) -> Tensor:
    """Turn (folds, targets, alphas, rows) into (folds·rows, alphas, targets)."""
    return values.permute(0, 3, 2, 1).flatten(0, 1).contiguous()
