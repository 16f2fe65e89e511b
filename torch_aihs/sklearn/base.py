"""What the estimators share."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

_DTYPES = [np.float64, np.float32, np.float16]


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
