"""What the estimators share."""

import copy
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.sparse
import sklearn.exceptions
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from torch_aihs.display.messages import warn_at_caller
from torch_aihs.inputs.arrays import as_features, as_tensor
from torch_aihs.inputs.data import require_finite
from torch_aihs.kernels.precision import matmul, solving_dtype
from torch_aihs.kernels.transfer import moved
from torch_aihs.solvers import report
from torch_aihs.tuning.scoring import Scores

_FORMS = {"dtype": [np.float64, np.float32, np.float16], "accept_sparse": "csr"}
# What only some fits set, and so a later one might leave behind.
_OPTIONAL_RESULTS = ("report_", "cv_results_", "_stream", "_columns")


class ConvergenceWarning(report.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """What the estimators warn with, so that a filter for either package's class applies."""


def with_limits(solver: Any, model: Any) -> Any:
    """Return the solver, with the model's `tol` and `max_iter` where it has none of its own."""
    for name in ("tol", "max_iter"):
        is_unset = hasattr(solver, name) and getattr(solver, name) is None
        if is_unset and getattr(model, name) is not None:
            solver = dataclasses.replace(solver, **{name: getattr(model, name)})
    return solver


def accepts_weights(scorer: Any) -> bool:
    """True if the scorer, or the metric inside it, takes weights. It warns if not."""
    parameters = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters
    kinds = {parameter.kind for parameter in parameters.values()}
    if "sample_weight" in parameters or inspect.Parameter.VAR_KEYWORD in kinds:
        return True
    warn_at_caller("scoring takes no sample_weight, so every held-out row counts once.")
    return False


def best_listed(scores: np.ndarray) -> np.ndarray:
    """Return the row of each column's highest score. A tie goes to the row that is listed first."""
    shown = torch.from_numpy(scores)
    order = torch.arange(len(shown), dtype=shown.dtype, device="cpu")[:, None]
    return Scores(shown, cost=-shown, loss=order).best(per_target=True).numpy()


class LinearEstimator(BaseEstimator):
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Solve for `coef_` and `intercept_`. A fit that fails leaves the last one intact."""
        return self._replace_state(lambda draft: draft._fit(X, y, sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _replace_state(self, fit: Callable[[Self], None], carries_on: bool = False) -> Self:
        """Fit a shallow copy, and take all of its attributes in one assignment."""
        draft = copy.copy(self)
        if not carries_on:
            for name in _OPTIONAL_RESULTS:
                draft.__dict__.pop(name, None)
        with report.warning_as(ConvergenceWarning):
            fit(draft)
        self.__dict__ = draft.__dict__
        return self

    def _checked(self, X: Any, y: Any, sample_weight: Any, **options: Any) -> tuple[Any, Any, Any]:
        # The solver finds non-finite values in a pass that it makes anyway.
        y = on_host(y)
        if _is_on_device(X):
            _, y = validate_data(self, _shaped_like(X), y, ensure_all_finite=False, **options)
            X = X.detach() if X.is_floating_point() else X.float()
        else:
            X, y = validate_data(
                self, _in_scipy(X), y, ensure_all_finite=False, **_FORMS, **options
            )
        if sample_weight is None:
            return X, y, None
        weight = as_tensor("sample_weight", sample_weight).detach().cpu().double().numpy()
        if weight.shape not in ((), X.shape[:1], (X.shape[0], 1)):
            raise ValueError(
                f"sample_weight has shape {weight.shape}, but X has {X.shape[0]} rows. Give each "
                "row one weight."
            )
        return X, y, np.broadcast_to(weight.reshape(-1), X.shape[0])

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        if _is_on_device(X):
            validate_data(self, _shaped_like(X), reset=False, ensure_all_finite=False)
            require_finite("X", X)
            X = X.detach().to(solving_dtype(X.dtype))
            coef = moved(torch.tensor(np.atleast_2d(self.coef_).T, device="cpu"), X)
            products = matmul(X, coef).cpu().numpy()
            return products.reshape(len(X), *self.coef_.shape[:-1]) + self.intercept_
        X = validate_data(self, _in_scipy(X), reset=False, **_FORMS)
        return X @ self.coef_.T + self.intercept_

    def _for_scoring(self) -> Self:
        """Return a copy that takes arrays, on which a search can try coefficients."""
        model = copy.copy(self)
        model.__dict__.pop("feature_names_in_", None)
        return model


class ScoredOnHost:
    """Goes before scikit-learn's mixin, whose `score` cannot read a GPU's labels or weights."""

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return a classifier's accuracy on these rows, or a regressor's R²."""
        return super().score(X, on_host(y), on_host(sample_weight))  # type: ignore[misc]


def on_host(values: Any) -> Any:
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else values


def numpy_dtype(X: Any) -> np.dtype:
    """Return the dtype of the answer for checked features."""
    is_double = X.dtype == (torch.float64 if isinstance(X, torch.Tensor) else np.float64)
    return np.dtype(np.float64 if is_double else np.float32)


def _is_on_device(X: Any) -> bool:
    return isinstance(X, torch.Tensor) and not X.is_cpu and X.layout == torch.strided


def _shaped_like(X: torch.Tensor) -> np.ndarray:
    """Return an array that takes no memory, on which scikit-learn can check X's shape."""
    return np.broadcast_to(np.float32(0), X.shape)


def _in_scipy(X: Any) -> Any:
    """Convert torch's sparse tensors, which scikit-learn does not know."""
    if not isinstance(X, torch.Tensor) or X.layout == torch.strided:
        return X
    X = as_features(X).cpu()
    values = X.values().to(solving_dtype(X.dtype)) if X.is_floating_point() else X.values()
    return scipy.sparse.coo_array((values.numpy(), X.indices().numpy()), X.shape)
