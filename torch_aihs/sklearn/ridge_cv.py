"""Estimators with the keywords and results of `RidgeCV` and `RidgeClassifierCV`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv

from torch_aihs.evaluation.predictions import Predictions
from torch_aihs.evaluation.splits import Listed
from torch_aihs.evaluation.splitter import Splitter
from torch_aihs.fitting.options import Loss, check_options
from torch_aihs.fitting.path import fit
from torch_aihs.fitting.solution import without_target_axis
from torch_aihs.inputs.data import check_data, weights_of
from torch_aihs.inputs.groups import GroupIds
from torch_aihs.inputs.options import require_choice
from torch_aihs.kernels.precision import solving_dtype
from torch_aihs.planning.plan import Plan
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.sklearn.base import LinearEstimator, accepts_weights, best_listed
from torch_aihs.sklearn.ridge import Classifier, Regressor, take_solution
from torch_aihs.solvers.report import AlphaCurve
from torch_aihs.tuning.choice import Choice
from torch_aihs.tuning.ridge import require_two_rows
from torch_aihs.tuning.scoring import Collector, Scorer, name_of
from torch_aihs.tuning.search import for_each_target
from torch_aihs.tuning.spectra import Spectra
from torch_aihs.tuning.trial import Trial
from torch_aihs.tuning.validators import LeavingOut


class _Given(NamedTuple):
    """A fit's arguments, as scikit-learn's scorers and splitters take them."""

    X: Any
    y: np.ndarray
    weight: np.ndarray | None
    groups: Any
    is_vector: bool  # whether the fitted targets have no axis of their own
    alphas: np.ndarray  # in the user's order


class _RidgeCV(LinearEstimator):
    alpha_per_target = False
    best_score_: Any

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose alpha and fit. `groups` goes to the splitter, or else is left out whole."""
        return self._replace_state(lambda draft: draft._fit(X, y, sample_weight, groups))

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> None:
        alphas = self._alphas()
        X, y, sample_weight = self._checked(X, y, sample_weight, multi_output=True)
        targets, sample_weight = self._targets(y, sample_weight)
        ids = None if groups is None else GroupIds().encode(groups)
        data = check_data(X, targets, sample_weight, groups=ids)
        weight = None if data.weight is None else data.weight.numpy()
        given = _Given(X, y, weight, groups, targets.ndim == 1, alphas)
        options = check_options(
            Loss.SQUARED,
            alpha="auto",
            solver=None,
            n_features=data.x.shape[1],
            n_targets=data.n_targets,
            fit_intercept=self.fit_intercept,
            dtype=solving_dtype(data.x.dtype),
            device=None,
        )
        options = dataclasses.replace(options, alpha=functools.partial(self._choose, given))
        solution = fit(data, options).solution
        take_solution(self, without_target_axis(solution) if given.is_vector else solution)
        chosen = self.report_.alpha_curve.chosen
        self.alpha_ = np.array(chosen) if len(chosen) > 1 else chosen[0]

    def _alphas(self) -> np.ndarray:
        for option in ("store_cv_results", "alpha_per_target"):
            if self.cv is not None and getattr(self, option):
                raise ValueError(f"cv!=None and {option}=True are incompatible. Drop one of them.")
        alphas = np.atleast_1d(np.asarray(self.alphas, dtype=np.float64))
        is_allowed = (alphas > 0 if self.cv is None else alphas >= 0) & (alphas < np.inf)
        if alphas.ndim != 1 or not len(alphas) or not is_allowed.all():
            raise ValueError(
                f"alphas must list positive, finite numbers, not {self.alphas!r}. With cv, they "
                "may include 0."
            )
        return alphas

    def _choose(self, given: _Given, design: StoredDesign, plan: Plan) -> Choice:
        """Choose alpha by scikit-learn's own definitions of the scores, and set `best_score_`."""
        design = design.in_float64()
        grid = np.unique(given.alphas)
        trial = Trial(Spectra(design), grid.tolist(), scoring=None)
        # scikit-learn's scores take the rows as they are, so no groups are looked for.
        splitter = Splitter(design.data, design.ranks, layers=())
        if self.cv is None:
            method, scores = self._left_out_scores(given, design, splitter, trial)
        else:
            method, scores = self._split_scores(given, design, splitter, trial)
        scores = scores.reshape(len(grid), -1)

        # In the user's order, so that a tie goes to the value that was listed first.
        listed = scores[np.searchsorted(grid, given.alphas)]
        best = best_listed(listed)
        best_scores = listed[best, np.arange(len(best))]
        self.best_score_ = best_scores if len(best) > 1 else float(best_scores[0])
        chosen = given.alphas[best].tolist()
        scoring = name_of(self.scoring, "score" if self.cv else "neg_mean_squared_error")
        curve = AlphaCurve(
            trial.grid.cpu(), torch.from_numpy(scores), method, scoring, tuple(chosen)
        )
        alphas = for_each_target(chosen, design.n_targets)
        return Choice(
            design, plan, alphas, curve, head_start=trial.head_start(plan), spectra=trial.spectra
        )

    def _left_out_scores(
        self, given: _Given, design: StoredDesign, splitter: Splitter, trial: Trial
    ) -> tuple[str, np.ndarray]:
        require_two_rows(design)
        validator = LeavingOut(design, splitter)
        needs_predictions = self.scoring is not None or self.store_cv_results
        scorer = (Collector if needs_predictions else Scorer)(design, len(trial.alphas))
        validator.fill(trial, scorer)
        if isinstance(scorer, Collector):
            rows = scorer.predictions()
            is_scored = (weights_of(design.data) > 0).numpy()
            if self.store_cv_results:
                self.cv_results_ = self._cv_results(given, rows, is_scored, design.dtype)
            if self.scoring is not None:
                return validator.name, self._scores_of_predictions(given, rows, is_scored)
        # scikit-learn divides the weighted squares by the number of rows.
        scores = -(scorer.scores().loss * design.moments.weight / design.n_stored).cpu().numpy()
        return validator.name, scores if self.alpha_per_target else scores.mean(1)

    def _cv_results(
        self, given: _Given, rows: Predictions, is_scored: np.ndarray, dtype: torch.dtype
    ) -> np.ndarray:
        """Lay the left-out predictions out as scikit-learn does. Rows of weight 0 get a blank."""
        if self.scoring is None:
            results = rows.weight[:, None, None] * (rows.outputs - rows.y[:, None]) ** 2
            blank = 0.0
        else:
            results = rows.outputs
            blank = np.nan
        places = np.searchsorted(np.unique(given.alphas), given.alphas)
        table = torch.full((len(is_scored), rows.y.shape[1], len(places)), blank, dtype=dtype)
        table[is_scored] = results.mT[..., places].to(table)
        return (table[:, 0] if given.is_vector else table).numpy()

    def _scores_of_predictions(
        self, given: _Given, rows: Predictions, is_scored: np.ndarray
    ) -> np.ndarray:
        # A scorer asks a model for predictions, so this one hands back what it is given.
        model = self._for_scoring()
        model._scores = lambda scores: scores  # type: ignore[method-assign,assignment]
        score = self._scorer(given.weight, is_scored)
        y = given.y[is_scored]
        scores: list[Any] = []
        for predictions in rows.outputs.numpy().swapaxes(0, 1):
            if given.is_vector:
                scores.append(score(model, predictions[:, 0], y))
            elif self.alpha_per_target:
                targets = zip(predictions.T, y.T, strict=True)
                scores.append([score(model, predicted, true) for predicted, true in targets])
            else:
                scores.append(score(model, predictions, y))
        return np.array(scores, dtype=np.float64)

    def _split_scores(
        self, given: _Given, design: StoredDesign, splitter: Splitter, trial: Trial
    ) -> tuple[str, np.ndarray]:
        cv = check_cv(self.cv, given.y, classifier=is_classifier(self))
        listed = Listed(list(cv.split(given.X, given.y, given.groups)))
        model = self._for_scoring()
        targets = 0 if given.is_vector else slice(None)
        scores = []
        for split in splitter.requested(listed).splits:
            fits = trial.without(split)
            rows = split.test.numpy()
            held_out = given.X[rows], given.y[rows]
            score = self._scorer(given.weight, rows)
            for alpha in trial.alphas:
                coef, intercept = fits.solution(alpha)
                model.coef_ = coef.cpu().to(design.dtype).numpy().T[targets]
                model.intercept_ = intercept.cpu().to(design.dtype).numpy()[targets]
                scores.append(score(model, *held_out))
        return repr(listed), np.reshape(scores, (-1, len(trial.alphas))).mean(0, dtype=np.float64)

    def _scorer(self, weight: np.ndarray | None, rows: np.ndarray) -> Callable[..., float]:
        scorer = check_scoring(self, self.scoring)
        if weight is None or not accepts_weights(scorer):
            return scorer
        return functools.partial(scorer, sample_weight=weight[rows])


class AoptIHSRidgeCV(Regressor, _RidgeCV):
    """Ridge regression with alpha chosen by exact cross-validation.

    `gcv_mode` chooses among ways to the same scores, so it is accepted and changes nothing.

    Args:
        alphas: The values to try.
        scoring: A scorer or its name. By default the negated squared error, or with `cv`, R².
        cv: A number of folds, a splitter or a list of splits. By default, leave-one-out.
        store_cv_results: Whether to keep `cv_results_`. Not with `cv`.
        alpha_per_target: Whether each target gets its own alpha. Not with `cv`.

    Attributes:
        alpha_: The chosen value, or each target's.
        best_score_: Its score.
        cv_results_: Each row's left-out squared error, or with `scoring` its prediction, of shape
            (rows, alphas) or (rows, targets, alphas).
        report_: The fit's `Report`, whose `alpha_curve` has every score.
    """

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        scoring: Any = None,
        cv: Any = None,
        gcv_mode: str | None = None,
        store_cv_results: bool = False,
        alpha_per_target: bool = False,
    ) -> None:
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.scoring = scoring
        self.cv = cv
        self.gcv_mode = gcv_mode
        self.store_cv_results = store_cv_results
        self.alpha_per_target = alpha_per_target

    def _alphas(self) -> np.ndarray:
        require_choice("gcv_mode", self.gcv_mode or "auto", "auto", "svd", "eigen")
        return super()._alphas()


class AoptIHSRidgeClassifierCV(Classifier, _RidgeCV):
    """`AoptIHSRidgeCV` on targets of −1 and 1. With `cv`, the default score is accuracy.

    Args:
        class_weight: "balanced", or a weight for each class by its label.
    """

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        fit_intercept: bool = True,
        scoring: Any = None,
        cv: Any = None,
        class_weight: str | dict[Any, float] | None = None,
        store_cv_results: bool = False,
    ) -> None:
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.scoring = scoring
        self.cv = cv
        self.class_weight = class_weight
        self.store_cv_results = store_cv_results
