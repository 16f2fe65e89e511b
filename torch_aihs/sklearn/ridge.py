"""Estimators with the names of `Ridge` and `RidgeClassifier`."""

from typing import Any

import numpy as np
import torch
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.preprocessing import LabelBinarizer
from sklearn.utils import column_or_1d, compute_sample_weight

from torch_aihs.fitting import Alpha
from torch_aihs.functional import Solution, lstsq
from torch_aihs.sklearn.base import LinearEstimator
from torch_aihs.solvers import Solver


class Regressor(MultiOutputMixin, RegressorMixin, LinearEstimator):
    def predict(self, X: Any) -> np.ndarray:
        return self._scores(X)

    def _targets(self, y: np.ndarray, sample_weight: Any) -> tuple[np.ndarray, Any]:
        return y, sample_weight


class Classifier(ClassifierMixin, LinearEstimator):
    """Regression on targets of −1 and 1."""

    def decision_function(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return self._binarizer.inverse_transform(scores, threshold=0)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def _targets(self, y: np.ndarray, sample_weight: Any) -> tuple[np.ndarray, Any]:
        self._binarizer = LabelBinarizer(neg_label=-1)
        signs = self._binarizer.fit_transform(y).astype(np.float32)
        self.classes_ = self._binarizer.classes_
        if not self._binarizer.y_type_.startswith("multilabel"):
            y = column_or_1d(y, warn=True)
        if self.class_weight is not None:
            by_class = compute_sample_weight(self.class_weight, y)
            sample_weight = by_class * (1 if sample_weight is None else np.asarray(sample_weight))
        return signs, sample_weight


class _Ridge(LinearEstimator):
    def __init__(
        self, alpha: Alpha = 1.0, *, fit_intercept: bool = True, solver: Solver | None = None
    ) -> None:
        self.alpha, self.fit_intercept, self.solver = alpha, fit_intercept, solver

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        X, y, sample_weight = self._checked(X, y, sample_weight, multi_output=True)
        y, sample_weight = self._targets(y, sample_weight)
        with torch.no_grad():
            solution = lstsq(
                X,
                y,
                alpha=self.alpha,
                fit_intercept=self.fit_intercept,
                sample_weight=sample_weight,
                solver=self.solver,
            )
        take_solution(self, solution)


def take_solution(model: LinearEstimator, solution: Solution) -> None:
    model.coef_, model.intercept_ = solution.coef.numpy().T, solution.intercept.numpy()[()]
    model.report_ = report = solution.report
    model.alpha_ = np.asarray(report.alpha)[()]
    model.n_iter_ = max(report.iterations, 1)  # scikit-learn counts a direct solve as one


class AoptIHSRidge(Regressor, _Ridge):
    """Ridge regression on dense data. The arguments are those of `torch_aihs.lstsq`.

    Attributes:
        coef_: Of shape (features,) or (targets, features).
        intercept_: A number, or one for each target.
        alpha_: The penalty used, which `alpha="auto"` chooses.
        n_iter_: The solver's steps.
        report_: The fit's `Report`.
    """


class AoptIHSRidgeClassifier(Classifier, _Ridge):
    """Ridge regression on targets of −1 and 1, with the attributes of `AoptIHSRidge`.

    Args:
        class_weight: "balanced", or a weight for each class by its label.
    """

    def __init__(
        self,
        alpha: Alpha = 1.0,
        *,
        fit_intercept: bool = True,
        class_weight: str | dict[Any, float] | None = None,
        solver: Solver | None = None,
    ) -> None:
        super().__init__(alpha, fit_intercept=fit_intercept, solver=solver)
        self.class_weight = class_weight
