"""Estimators with the names of `Ridge` and `RidgeClassifier`."""

import copy
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.preprocessing import LabelBinarizer
from sklearn.utils import (
    check_consistent_length,
    column_or_1d,
    compute_class_weight,
    compute_sample_weight,
)
from sklearn.utils.validation import check_is_fitted

from torch_aihs.fitting.options import Alpha
from torch_aihs.fitting.solution import Solution, without_target_axis
from torch_aihs.functional import lstsq
from torch_aihs.inputs.columns import Columns
from torch_aihs.inputs.options import require_choice
from torch_aihs.nn.linear import AoptIHSLinear
from torch_aihs.sklearn.base import LinearEstimator, ScoredOnHost, numpy_dtype, with_limits
from torch_aihs.solvers import AoptIHS, Solver

_DIRECT_NAMES = ("cholesky", "svd")
_SOLVER_NAMES = ("auto", *_DIRECT_NAMES, "lsqr", "sparse_cg", "sag", "saga", "lbfgs")


class Regressor(ScoredOnHost, MultiOutputMixin, RegressorMixin, LinearEstimator):
    def predict(self, X: Any) -> np.ndarray:
        """Return the fitted values: (rows,) or (rows, targets)."""
        return self._scores(X)

    def _targets(self, y: np.ndarray, sample_weight: Any) -> tuple[np.ndarray, Any]:
        return y, sample_weight


class Classifier(ScoredOnHost, ClassifierMixin, LinearEstimator):
    """Regression on targets of −1 and 1."""

    def decision_function(self, X: Any) -> np.ndarray:
        """Return the scores: (rows, classes), or with two classes, the second's alone."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's label, or its 0s and 1s if the labels do not exclude each other."""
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
            sample_weight = by_class * (1 if sample_weight is None else sample_weight)
        return signs, sample_weight


class _Ridge(LinearEstimator):
    # What partial_fit carries on from.
    _stream: AoptIHSLinear | None = None
    _columns: Columns

    def __init__(
        self,
        alpha: Alpha = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        solver: Solver | str | None = None,
        positive: bool = False,
        random_state: Any = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.solver = solver
        self.positive = positive
        self.random_state = random_state

    @property
    def solver_(self) -> str:
        """The name that was asked for, which programs written for scikit-learn read back."""
        check_is_fitted(self)
        is_named = self.solver in _SOLVER_NAMES and self.solver != "auto"
        return str(self.solver) if is_named else "aopt_ihs"

    def _solver(self) -> Solver:
        if self.positive:
            raise ValueError(
                "positive=True asks for a constrained fit, which torch_aihs cannot make. Drop it, "
                "or use scikit-learn's Ridge."
            )
        if not isinstance(self.solver, str):
            return with_limits(self.solver or AoptIHS(), self)
        require_choice("solver", self.solver, *_SOLVER_NAMES)
        return AoptIHS() if self.solver in _DIRECT_NAMES else with_limits(AoptIHS(), self)

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        solver = self._solver()
        X, y, sample_weight = self._checked(X, y, sample_weight, multi_output=True)
        y, sample_weight = self._targets(y, sample_weight)
        with torch.no_grad():
            solution = lstsq(
                X,
                y,
                alpha=self.alpha,
                fit_intercept=self.fit_intercept,
                sample_weight=sample_weight,
                solver=solver,
            )
        take_solution(self, solution)

    def _add(self, X: Any, y: np.ndarray, sample_weight: Any) -> None:
        """Add checked rows to a copy of the statistics, and solve."""
        if self._stream is None and hasattr(self, "coef_"):
            raise ValueError(
                "fit kept no statistics, so partial_fit would replace its rows. To carry on from a "
                "first batch, pass that to partial_fit too. To start afresh, clone the model."
            )
        head = copy.deepcopy(self._stream) or self._blank_head(X, y)
        if (head.bias is not None) != self.fit_intercept:
            raise ValueError("fit_intercept changed between calls of partial_fit. Clone the model.")
        head.solver = AoptIHS(tol=getattr(self._solver(), "tol", None))
        targets = y.reshape(len(y), -1).astype(np.float64)
        head.update(X, targets, sample_weight).solve(self.alpha)
        coef = head.weight.detach().T.clone()
        intercept = coef.new_zeros(head.out_features)
        if head.bias is not None:
            intercept.copy_(head.bias.detach())
        assert head.report is not None
        solution = Solution(coef, intercept, head.report)
        take_solution(self, without_target_axis(solution) if y.ndim == 1 else solution)
        self._stream = head

    def _blank_head(self, X: Any, y: np.ndarray) -> AoptIHSLinear:
        """Make a head without random initial values, which would advance torch's generator."""
        dtype = torch.float64 if numpy_dtype(X) == np.float64 else torch.float32
        head = AoptIHSLinear(X.shape[1], y[:1].size, self.fit_intercept, "meta", dtype)
        return head.to_empty(device="cpu")


def take_solution(model: LinearEstimator, solution: Solution) -> None:
    report = solution.report
    model.coef_ = solution.coef.cpu().numpy().T
    model.intercept_ = solution.intercept.cpu().numpy()[()]
    model.report_ = report
    model.alpha_ = np.asarray(report.alpha)[()]
    model.n_iter_ = max(report.iterations, 1)  # scikit-learn counts a direct solve as one


class AoptIHSRidge(Regressor, _Ridge):
    """Ridge regression, with the keywords of scikit-learn's `Ridge`.

    X is never changed and no draw is left to chance, so `copy_X` and `random_state` change nothing.

    Args:
        alpha: A number, one for each target, "auto" or an `AlphaSearch`.
        tol: The relative error of the fitted values, by default 1e-5, or 1e-12 in float64.
        solver: One of `torch_aihs.solvers`. scikit-learn's names all mean the default. As there,
            "cholesky" and "svd" ignore `tol` and `max_iter`.
        positive: Must be False.

    Attributes:
        coef_: Of shape (features,) or (targets, features).
        intercept_: A number, or one for each target.
        alpha_: The penalty used, which `alpha="auto"` chooses.
        n_iter_: The solver's steps.
        report_: The fit's `Report`.
    """

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add a batch, and solve for all the batches so far. `fit` starts afresh."""
        return self._replace_state(
            lambda draft: draft._partial_fit(X, y, sample_weight), carries_on=True
        )

    def _partial_fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        is_first = self._stream is None
        known = Columns() if is_first else self._columns
        self._columns, _, y = known.matched(None, y)  # scikit-learn checks the names of X
        self._add(*self._checked(X, y, sample_weight, multi_output=True, reset=is_first))


class AoptIHSRidgeClassifier(Classifier, _Ridge):
    """Ridge regression on targets of −1 and 1, with the keywords and attributes of `AoptIHSRidge`.

    Args:
        class_weight: "balanced", or a weight for each class by its label.
    """

    def __init__(
        self,
        alpha: Alpha = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        class_weight: str | dict[Any, float] | None = None,
        solver: Solver | str | None = None,
        positive: bool = False,
        random_state: Any = None,
    ) -> None:
        super().__init__(
            alpha,
            fit_intercept=fit_intercept,
            copy_X=copy_X,
            max_iter=max_iter,
            tol=tol,
            solver=solver,
            positive=positive,
            random_state=random_state,
        )
        self.class_weight = class_weight

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Add a batch, and solve for all the batches so far. The first call lists all `classes`."""
        return self._replace_state(
            lambda draft: draft._partial_fit(X, y, classes, sample_weight), carries_on=True
        )

    def _partial_fit(self, X: Any, y: Any, classes: Any, sample_weight: Any) -> None:
        if isinstance(self.class_weight, str):
            raise ValueError(
                "class_weight='balanced' needs all the rows, which partial_fit never has. Pass a "
                "weight for each class instead."
            )
        is_first = self._stream is None
        X, y, sample_weight = self._checked(X, y, sample_weight, reset=is_first)
        if classes is not None and is_first:
            self._binarizer = LabelBinarizer(neg_label=-1).fit(classes)
            self.classes_ = self._binarizer.classes_
        elif not hasattr(self, "classes_"):
            raise ValueError("classes must be passed on the first call to partial_fit.")
        if classes is not None and not np.array_equal(np.unique(classes), self.classes_):
            raise ValueError(f"classes differs from the first call's, {self.classes_}. Drop it.")
        unknown = np.setdiff1d(y, self.classes_)
        if len(unknown):
            raise ValueError(
                f"y holds {unknown[:5]}, which classes did not list. List every class."
            )
        weights = compute_class_weight(self.class_weight, classes=self.classes_, y=self.classes_)
        weight = np.take(weights, np.searchsorted(self.classes_, y))
        if sample_weight is not None:
            check_consistent_length(y, sample_weight)
            weight = weight * np.asarray(sample_weight)
        self._add(X, self._binarizer.transform(y), weight)
