"""A fit's predictions of rows that it did not see: from its search, or else from refits."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from torch_aihs.evaluation import quotas
from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.evaluation.splitter import Splitter
from torch_aihs.fitting.options import Chooser, Options
from torch_aihs.fitting.solution import Solution
from torch_aihs.inputs.data import Data
from torch_aihs.inputs.options import check_alpha
from torch_aihs.kernels.precision import float64_device
from torch_aihs.kernels.sparse import rows_of
from torch_aihs.kernels.transfer import moved
from torch_aihs.planning.budget import budget_of
from torch_aihs.solvers import AoptIHS
from torch_aihs.tuning.choice import LeftOut
from torch_aihs.tuning.search import AlphaSearch


@dataclasses.dataclass(frozen=True)
class HeldOut:
    """Gives predictions of the training rows at the fit's alpha. Every rank must ask alike."""

    splitter: Splitter
    options: Options
    alpha: float | Tensor | Chooser
    of_search: LeftOut | None
    refit: Callable[[Data, Options], Solution]

    def without_refit(self, least: float, plenty: float) -> Predictions | None:
        """Return at least `least` rows, or `plenty`, if the search for alpha can give them."""
        return None if self.of_search is None else self._unexposed(self.of_search(least, plenty))

    def _unexposed(self, found: Predictions | None) -> Predictions | None:
        if found is None:
            return None
        return found.at(self.splitter.grouping.may_score(found.rows))

    def by_refits(self, n_rows: float) -> Predictions | None:
        """Return about so many rows. None if all are one group."""
        splitter = self.splitter
        data = splitter.data
        search = self.options.alpha
        # The user's splits may keep an order in time. Those that leak may only choose alpha.
        folds = None
        if isinstance(search, AlphaSearch) and search.lists_splits:
            folds = splitter.requested(search.folds)
        if folds is None or splitter.would_leak(folds.splits):
            folds = splitter.hold_out(quotas.refits(n_rows))
        alphas = self.alpha if callable(self.alpha) else check_alpha(self.alpha, data.n_targets)
        options = dataclasses.replace(self.options, alpha=alphas, solver=AoptIHS())
        parts = [
            _predicted(self.refit(split.training(data), options), splitter, split.test, fold)
            for fold, split in enumerate(folds.splits)
        ]
        return self._unexposed(splitter.predictions(parts))


def predictions_on(solution: Solution, splitter: Splitter) -> Predictions | None:
    """Return the predictions of another set's weighted rows, such as a validation set's."""
    rows = torch.arange(len(splitter.data.y), device="cpu")
    return splitter.predictions([_predicted(solution, splitter, rows, fold=0)])


def _predicted(solution: Solution, splitter: Splitter, rows: Tensor, fold: int) -> Predictions:
    """Predict these local rows, in float64."""
    x, y, weight, *_ = splitter.data
    coef = solution.coef.to(float64_device(x.device)).double()
    blocks = rows.split(budget_of(x.device).block_values // x.shape[1] + 1)
    outputs = torch.cat([moved(rows_of(x, block), coef) @ coef for block in blocks]).cpu()
    outputs += moved(solution.intercept, outputs)
    weight = None if weight is None else weight[rows]
    return Predictions.of(outputs, y[rows], weight, rows=rows + splitter.groups.first, folds=fold)
