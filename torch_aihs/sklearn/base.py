"""What the estimators share."""

import inspect
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from torch_aihs.solvers.report import warn

_DTYPES = [np.float64, np.float32, np.float16]


def accepts_weights(scorer: Any) -> bool:
    """Warns if it does not. A scorer that scikit-learn made hands them to its metric."""
    parameters = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters
    if "sample_weight" in parameters or any(
        it.kind is it.VAR_KEYWORD for it in parameters.values()
    ):
        return True
    warn("scoring takes no sample_weight, so every held-out row counts once.", UserWarning)
    return False


class LinearEstimator(BaseEstimator):
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Solve for `coef_` and `intercept_`. A fit that fails leaves the last one intact."""
        return self._safely(X, y, sample_weight)

    def _safely(self, *arguments: Any) -> Self:
        before = dict(vars(self))
        try:
            self._fit(*arguments)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _checked(self, X: Any, y: Any, sample_weight: Any, **options: Any) -> tuple[Any, Any, Any]:
        # The solver finds non-finite values in a pass that it makes anyway.
        X, y = validate_data(self, X, y, dtype=_DTYPES, ensure_all_finite=False, **options)
        if sample_weight is not None and np.ndim(np.asarray(sample_weight)) == 0:
            sample_weight = np.full(len(X), sample_weight)
        return X, y, sample_weight

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, dtype=_DTYPES, reset=False) @ self.coef_.T + self.intercept_
