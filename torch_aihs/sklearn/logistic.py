"""Estimators with the keywords and shapes of `LogisticRegression` and `LogisticRegressionCV`."""

import copy
import dataclasses
import inspect
import numbers
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from sklearn.base import ClassifierMixin
from sklearn.metrics import check_scoring
from sklearn.model_selection import StratifiedGroupKFold, check_cv
from sklearn.utils import check_consistent_length, compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from torch_aihs.display.messages import warn_at_caller
from torch_aihs.distributed.ranks import ALONE
from torch_aihs.evaluation.splits import Listed, Split
from torch_aihs.evaluation.splitter import Splitter
from torch_aihs.fitting.options import Loss, Options, check_options
from torch_aihs.fitting.path import Start, fit, fit_each_alpha
from torch_aihs.fitting.solution import Solution
from torch_aihs.inputs.data import Data, check_data, count_rows
from torch_aihs.inputs.options import require_choice, require_integer
from torch_aihs.kernels.precision import solving_dtype
from torch_aihs.sklearn.base import (
    LinearEstimator,
    ScoredOnHost,
    accepts_weights,
    best_listed,
    numpy_dtype,
    on_host,
    with_limits,
)
from torch_aihs.solvers import AoptIHS

_SOLVER_NAMES = ("lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga")
# scikit-learn expects equal problems to give equal scores to 1e-7, and errors go as √gap.
_FLOAT64_TOL = 1e-14


class _Paths(NamedTuple):
    """What each fold found at each C. The first two axes are (folds, Cs)."""

    scores: np.ndarray
    steps: np.ndarray
    coefs: np.ndarray  # then (outputs, features + 1), with the intercept last


class _Logistic(ScoredOnHost, ClassifierMixin, LinearEstimator):
    def decision_function(self, X: Any) -> np.ndarray:
        """Return the logits: (rows, classes), or with two classes, the second's log-odds."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's likeliest label."""
        best = self._logits(X).argmax(1).numpy()
        return self.classes_[best]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probabilities, with a column for each of `classes_`."""
        return self._logits(X).softmax(1).numpy()

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Return the logarithm of `predict_proba`."""
        return self._logits(X).log_softmax(1).numpy()

    def _logits(self, X: Any) -> torch.Tensor:
        scores = torch.from_numpy(self._scores(X))
        return scores if scores.shape[1] > 1 else torch.cat([torch.zeros_like(scores), scores], 1)

    def _data(self, X: Any, y: Any, sample_weight: Any) -> Data:
        """Check the rows, and set `classes_`. Two classes share one output."""
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        k = len(self.classes_)
        if k < 2:
            raise ValueError("y holds only 1 class. Pass examples of at least two.")
        data = check_data(X, labels, sample_weight, None, k if k > 2 else 1)
        if self.class_weight is None:
            return data
        weight = np.ones(len(y)) if data.weight is None else data.weight.numpy()
        if isinstance(self.class_weight, str):
            require_choice("class_weight", self.class_weight, "balanced")
            totals = np.bincount(labels, weight)
            by_class = totals.sum() / k / np.where(totals > 0, totals, np.inf)
        else:
            by_class = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
        return check_data(X, labels, weight * by_class[labels], None, data.n_targets)

    def _solver(self, l1_ratios: Any) -> AoptIHS:
        has_l1 = not isinstance(l1_ratios, str) and any(np.ravel(l1_ratios))  # "warn" means unset
        if self.penalty not in ("l2", "deprecated", None) or has_l1:
            raise ValueError(
                "penalty or l1_ratio asks for an L1 term, but only an L2 penalty can be fitted. "
                "Drop them, or use scikit-learn's saga solver."
            )
        if not isinstance(self.solver, AoptIHS | None):
            require_choice("solver", self.solver, *_SOLVER_NAMES)
        if self.solver == "liblinear" or self.intercept_scaling != 1:
            warn_at_caller(
                "solver='liblinear' and intercept_scaling have no effect: the intercept is never "
                "penalised."
            )
        return with_limits(self.solver if isinstance(self.solver, AoptIHS) else AoptIHS(), self)

    def _alpha(self, C: Any) -> float:
        if not (isinstance(C, numbers.Real) and float(C) > 0):
            raise ValueError(f"C must be a positive number, or inf for no penalty, not {C!r}.")
        return 0.0 if self.penalty is None else 1 / float(C)

    def _options(self, data: Data, solver: AoptIHS, C: Any) -> Options:
        dtype = solving_dtype(data.x.dtype)
        if dtype == torch.float64 and solver.tol is None:
            solver = dataclasses.replace(solver, tol=_FLOAT64_TOL)
        return check_options(
            Loss.SOFTMAX if data.n_targets > 1 else Loss.SIGMOID,
            self._alpha(C),
            solver,
            n_features=data.x.shape[1],
            n_targets=data.n_targets,
            fit_intercept=self.fit_intercept,
            dtype=dtype,
            device=None,
            progress=self.verbose > 0,
        )

    def _take(self, solution: Solution) -> None:
        self.coef_ = solution.coef.T.contiguous().cpu().numpy()
        self.intercept_ = solution.intercept.cpu().numpy()
        self.report_ = solution.report


class AoptIHSLogisticRegression(_Logistic):
    """L2-penalised logistic regression, with scikit-learn's keywords.

    `dual`, `random_state`, `n_jobs` and a solver's name choose among ways to one minimum, so they
    are accepted and change nothing.

    Args:
        tol: The objective's relative gap, by default 1e-4 in float32 and 1e-14 in float64.
        max_iter: The most Newton steps.

    Attributes:
        coef_: Of shape (classes, features), or (1, features) for two classes.
        intercept_: Of shape (classes,), or (1,).
        n_iter_: Newton's steps, of shape (1,).
        report_: The fit's `Report`.
    """

    def __init__(
        self,
        penalty: str | None = "l2",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        tol: float | None = None,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: str | dict[Any, float] | None = None,
        random_state: Any = None,
        solver: AoptIHS | str | None = None,
        max_iter: int = 100,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.penalty = penalty
        self.C = C
        self.l1_ratio = l1_ratio
        self.dual = dual
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.intercept_scaling = intercept_scaling
        self.class_weight = class_weight
        self.random_state = random_state
        self.solver = solver
        self.max_iter = max_iter
        self.verbose = verbose
        self.warm_start = warm_start
        self.n_jobs = n_jobs

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        data = self._data(*self._checked(X, y, sample_weight))
        options = self._options(data, self._solver(self.l1_ratio), self.C)
        self._take(fit(data, options, self._start(data)).solution)
        self.n_iter_ = np.array([max(self.report_.iterations, 1)], np.int32)

    def _start(self, data: Data) -> Start | None:
        shape = data.n_targets, data.x.shape[1]
        if not self.warm_start or np.shape(getattr(self, "coef_", ())) != shape:
            return None
        return Start(torch.tensor(self.coef_.T), torch.tensor(self.intercept_))


class AoptIHSLogisticRegressionCV(_Logistic):
    """Logistic regression with C chosen by cross-validation, along a warm-started path.

    Args:
        Cs: The values to try, or how many to space from 1e-4 to 1e4.
        cv: A number of stratified folds, a splitter or a list of splits. By default 5.
        scoring: A scorer or its name. By default accuracy.
        refit: Whether to fit all the rows at the best C, or average each fold's best.
        use_legacy_attributes: Whether `C_`, `scores_`, `coefs_paths_` and `n_iter_` take the
            shapes that scikit-learn gives them with that option.
    """

    def __init__(
        self,
        *,
        Cs: Any = 10,
        l1_ratios: Any = None,
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str = "l2",
        scoring: Any = None,
        solver: AoptIHS | str | None = None,
        tol: float | None = None,
        max_iter: int = 100,
        class_weight: str | dict[Any, float] | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        refit: bool = True,
        intercept_scaling: float = 1.0,
        random_state: Any = None,
        use_legacy_attributes: bool = True,
    ) -> None:
        self.Cs = Cs
        self.l1_ratios = l1_ratios
        self.fit_intercept = fit_intercept
        self.cv = cv
        self.dual = dual
        self.penalty = penalty
        self.scoring = scoring
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.class_weight = class_weight
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.refit = refit
        self.intercept_scaling = intercept_scaling
        self.random_state = random_state
        self.use_legacy_attributes = use_legacy_attributes

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose C and fit. `groups` goes to the splitter, or else each is held out whole."""
        return self._replace_state(lambda draft: draft._fit(X, y, sample_weight, groups))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the score on these rows, as `scoring` defines it."""
        y, sample_weight = on_host(y), on_host(sample_weight)
        scorer = self._scorer()
        is_weighted = sample_weight is not None and accepts_weights(scorer)
        model = copy.copy(self)
        model.scoring = None  # a scorer may call this in turn
        return scorer(model, X, y, **({"sample_weight": sample_weight} if is_weighted else {}))

    def _scorer(self) -> Any:
        """Return the scorer, told the classes, which a fold may lack, and the positive one."""
        scorer = check_scoring(self, "accuracy" if self.scoring in (None, "warn") else self.scoring)
        if not hasattr(scorer, "_score_func"):
            return scorer
        parameters = inspect.signature(scorer._score_func).parameters
        told = {}
        if "labels" in parameters and scorer._response_method != "predict":
            told["labels"] = self.classes_
        positive = parameters.get("pos_label")
        if positive and len(self.classes_) == 2 and positive.default not in self.classes_.tolist():
            told["pos_label"] = self.classes_[1]
        scorer = copy.copy(scorer)
        scorer._kwargs = told | scorer._kwargs
        return scorer

    def _splits(self, X: Any, y: Any, groups: Any) -> list[tuple[np.ndarray, np.ndarray]]:
        splitter = check_cv(self.cv, y, classifier=True)
        if groups is None:
            return list(splitter.split(X, y))
        check_consistent_length(y, groups)
        if isinstance(self.cv, numbers.Integral | None):
            splitter = StratifiedGroupKFold(splitter.get_n_splits())
        return list(splitter.split(X, y, groups))

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any = None) -> None:
        X, y, sample_weight = self._checked(X, y, sample_weight)
        data = self._data(X, y, sample_weight)
        solver = self._solver(self.l1_ratios)
        if isinstance(self.Cs, numbers.Integral):
            require_integer("Cs", self.Cs, 1)
        self.Cs_ = np.asarray(self.Cs, float) if np.ndim(self.Cs) else np.logspace(-4, 4, self.Cs)
        count_rows(data, ALONE)
        splits = Splitter(data, ALONE).requested(Listed(self._splits(X, y, groups))).splits
        paths = self._paths(X, y, sample_weight, data, solver, splits)
        scores = _comparable(paths.scores)

        if self.refit:
            C = float(self.Cs_[best_listed(scores.sum(0)[:, None])[0]])
            self._take(fit(data, self._options(data, solver, C)).solution)
        else:
            best = best_listed(scores.T)  # of each fold
            C = float(self.Cs_[best].mean())
            mean = paths.coefs[np.arange(len(best)), best].mean(0)
            mean = mean.astype(numpy_dtype(X))
            self.coef_ = mean[:, :-1]
            self.intercept_ = mean[:, -1]
        if not self.fit_intercept:
            paths = paths._replace(coefs=paths.coefs[..., :-1])
        if self.use_legacy_attributes:
            self._keep_by_class(C, paths)
        else:
            self._keep(C, paths)

    def _paths(
        self, X: Any, y: Any, sample_weight: Any, data: Data, solver: AoptIHS, splits: list[Split]
    ) -> _Paths:
        shape = len(splits), len(self.Cs_)
        paths = _Paths(
            scores=np.zeros(shape),
            steps=np.zeros(shape, np.int32),
            coefs=np.zeros((*shape, data.n_targets, X.shape[1] + 1)),
        )
        order = self.Cs_.argsort()  # from the strongest penalty, whose fit is the quickest
        alphas = [self._alpha(C) for C in self.Cs_[order]]
        options = self._options(data, solver, self.Cs_[order[0]])
        model = self._for_scoring()
        for fold, split in enumerate(splits):
            solutions = fit_each_alpha(split.training(data), options, alphas)
            test = split.test.numpy()
            weight = None if sample_weight is None else np.asarray(sample_weight)[test]
            held_out = X[test], y[test], weight
            for place, solution in zip(order, solutions, strict=True):
                model._take(solution)
                paths.scores[fold, place] = model.score(*held_out)
                paths.steps[fold, place] = max(solution.report.iterations, 1)
                paths.coefs[fold, place] = np.column_stack([model.coef_, model.intercept_])
        return paths

    def _keep(self, C: float, paths: _Paths) -> None:
        """Keep the results, with an axis for the one l1_ratio."""
        self.C_: Any = C
        self.scores_: Any = paths.scores[:, None]
        self.coefs_paths_: Any = paths.coefs[:, None]
        self.n_iter_ = paths.steps[:, None]
        self.l1_ratio_: Any = 0.0
        self.l1_ratios_ = np.array([0.0])

    def _keep_by_class(self, C: float, paths: _Paths) -> None:
        scores, steps, coefs = paths
        labels = self.classes_[-coefs.shape[2] :]  # of two classes, only the second
        if np.ndim(self.l1_ratios):  # a list of them has an axis of its own
            scores = scores[..., None]
            steps = steps[..., None]
            coefs = coefs[:, :, :, None]
        self.C_ = np.full(len(labels), C)
        self.scores_ = dict.fromkeys(labels, scores)
        self.coefs_paths_ = {label: coefs[:, :, output] for output, label in enumerate(labels)}
        self.n_iter_ = steps[None]
        self.l1_ratio_ = np.full(len(labels), None)
        self.l1_ratios_ = np.array([None])


def _comparable(scores: np.ndarray) -> np.ndarray:
    """Zero the scores of a fold that has none at some C, as when it lacks a class for AUROC."""
    is_scored = ~np.isnan(scores).any(1, keepdims=True)
    if not is_scored.any():
        raise ValueError(
            "scoring is NaN in every fold, so it cannot choose C. Pass another, or fewer folds, "
            "so that each has every class."
        )
    return np.where(is_scored, scores, 0)
