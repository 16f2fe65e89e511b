import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn.exceptions
import torch
from sklearn.linear_model import (
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
    RidgeClassifier,
    RidgeClassifierCV,
    RidgeCV,
)
from sklearn.metrics import accuracy_score
from sklearn.model_selection import GroupKFold, TimeSeriesSplit
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.logistic_reference import classes
from tests.reference import F64, assert_near, regression
from torch_aihs import ConvergenceWarning, lstsq
from torch_aihs.sklearn import (
    AoptIHSLogisticRegression,
    AoptIHSLogisticRegressionCV,
    AoptIHSRidge,
    AoptIHSRidgeClassifier,
    AoptIHSRidgeClassifierCV,
    AoptIHSRidgeCV,
)
from torch_aihs.solvers import AoptIHS


@pytest.mark.filterwarnings("default::UserWarning")
@parametrize_with_checks(
    [
        AoptIHSRidge(),
        AoptIHSRidgeClassifier(),
        AoptIHSRidgeCV(),
        AoptIHSRidgeClassifierCV(),
        AoptIHSLogisticRegression(),
        AoptIHSLogisticRegressionCV(Cs=[0.1, 1], cv=2),
    ],
    expected_failed_checks=lambda estimator: (
        {"check_fit_score_takes_y": "partial_fit after fit is refused, since it would lose rows"}
        if hasattr(estimator, "partial_fit")
        else {}
    ),
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("columns", [0, slice(None)], ids=["vector", "matrix"])
def test_the_regressor_matches_ridge(fit_intercept, columns):
    x, y = (part.numpy() for part in regression(dtype=F64))
    weight = np.linspace(0, 2, len(x))
    ours = AoptIHSRidge(3.0, fit_intercept=fit_intercept).fit(x, y[:, columns], weight)
    theirs = Ridge(3.0, fit_intercept=fit_intercept).fit(x, y[:, columns], weight)
    assert ours.coef_.shape == theirs.coef_.shape
    assert_near(ours.coef_, theirs.coef_, 1e-10)
    assert_near(ours.predict(x), theirs.predict(x), 1e-10)


@pytest.mark.parametrize("names", [["no", "yes"], ["a", "b", "c"]])
def test_the_classifier_matches_ridge_classifier(names):
    x, y = (part.numpy() for part in regression(k=len(names), dtype=F64))
    labels = np.array(names)[y.argmax(1)]
    ours = AoptIHSRidgeClassifier(class_weight="balanced").fit(x, labels)
    theirs = RidgeClassifier(class_weight="balanced").fit(x, labels)
    assert_near(ours.decision_function(x), theirs.decision_function(x), 1e-10)
    assert (ours.predict(x) == theirs.predict(x)).all()


def assert_same_search(ours, theirs, *rows):
    ours, theirs = ours.fit(*rows), theirs.fit(*rows)
    if theirs.cv and ((rows[2:] and rows[2] is not None) or getattr(theirs, "class_weight", None)):
        pytest.importorskip("sklearn", "1.7", "before this, a fold's score ignored the weights")
    stored = ["cv_results_"] * bool(theirs.store_cv_results)
    for name in ("alpha_", "best_score_", "coef_", "intercept_", *stored):
        assert name == "coef_" or np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name))
        assert_near(getattr(ours, name), getattr(theirs, name), 1e-8)


ALPHAS = [10.0, 0.01, 1.0, 0.1]
SEARCHES = [{}, {"store_cv_results": True}, {"cv": 3}, {"cv": TimeSeriesSplit(3)}]


@pytest.mark.parametrize("options", [*SEARCHES, {"alpha_per_target": True}], ids=str)
@pytest.mark.parametrize("scoring", [None, "neg_median_absolute_error"])
@pytest.mark.parametrize(("d", "columns"), [(8, 0), (8, slice(None)), (70, slice(None))])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_cross_validated_regressor_matches_ridge_cv(options, scoring, d, columns, weighted):
    x, y = (part.numpy() for part in regression(50, d, dtype=F64))
    rows = x, y[:, columns], np.linspace(0.5, 2, 50) if weighted else None
    ours, theirs = (it(ALPHAS, scoring=scoring, **options) for it in (AoptIHSRidgeCV, RidgeCV))
    if columns == 0:  # one target has one alpha, and RidgeCV's scorers fail on the option
        theirs.set_params(alpha_per_target=False)
    assert_same_search(ours, theirs, *rows)


@pytest.mark.parametrize("options", SEARCHES, ids=str)
@pytest.mark.parametrize("scoring", [None, "balanced_accuracy"])
@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_the_cross_validated_classifier_matches_scikit_learns(options, scoring, class_weight):
    x, labels = (part.numpy() for part in classes(120, k=3, dtype=F64))
    options = {"scoring": scoring, "class_weight": class_weight, **options}
    models = (it(ALPHAS, **options) for it in (AoptIHSRidgeClassifierCV, RidgeClassifierCV))
    assert_same_search(*models, x, np.array(["a", "b", "c"])[labels])


def test_the_score_of_two_classes_depends_on_the_predictions():
    x, labels = (part.numpy() for part in classes(120, k=2, dtype=F64))
    model = AoptIHSRidgeClassifierCV([1e9, 0.01], scoring="accuracy").fit(x, labels)
    rest = [np.arange(120) != row for row in range(120)]
    right = [RidgeClassifier(0.01).fit(x[it], labels[it]).score(x[~it], labels[~it]) for it in rest]
    assert (model.alpha_, model.best_score_) == (0.01, pytest.approx(np.mean(right)))


def test_groups_go_to_the_splitter_or_are_left_out_whole():
    (x, y), groups = (part.numpy() for part in regression(60, 8, dtype=F64)), np.arange(60) // 10
    splits = list(GroupKFold(6).split(x, y, groups))
    theirs = RidgeCV(ALPHAS, cv=splits, scoring="neg_mean_squared_error").fit(x, y)
    for options in ({}, {"cv": GroupKFold(6), "scoring": "neg_mean_squared_error"}):
        ours = AoptIHSRidgeCV(ALPHAS, **options).fit(x, y, groups=groups)
        assert ours.best_score_ == pytest.approx(theirs.best_score_, rel=1e-9)


def test_a_failed_fit_leaves_the_last_one():
    x, y = (part.numpy() for part in regression())
    model = AoptIHSRidge().fit(x, y)
    before = model.predict(x)
    with pytest.raises(ValueError, match="non-finite"):
        model.fit(x[:, :5] * np.nan, y)
    assert np.array_equal(model.predict(x), before)


@pytest.mark.parametrize("names", [["no", "yes"], ["a", "b", "c", "d"]])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "options",
    [{}, {"C": 30, "fit_intercept": False}, {"C": np.inf}, {"class_weight": "balanced"}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Setting penalty=None")
def test_logistic_probabilities_match_newton_cholesky(names, weighted, options):
    if weighted and options.get("class_weight") == "balanced":
        pytest.importorskip("sklearn", "1.7", "before this, balancing ignored the weights")
    x, labels = (part.numpy() for part in classes(k=len(names), dtype=F64))
    rows = x, np.array(names)[labels], np.linspace(0, 3, len(x)) if weighted else None
    ours = AoptIHSLogisticRegression(**options).fit(*rows)
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-12, **options).fit(*rows)
    for name in ("coef_", "intercept_", "n_iter_"):
        assert getattr(ours, name).shape == getattr(theirs, name).shape
    np.testing.assert_allclose(ours.predict_proba(x), theirs.predict_proba(x), rtol=0, atol=1e-4)
    assert (ours.predict(x) == theirs.predict(x)).all()


@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.parametrize(("legacy", "refit"), [(True, True), (False, False)])
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_logistic_cross_validation_matches_scikit_learns(k, legacy, refit):
    pytest.importorskip("sklearn", "1.8", "it has use_legacy_attributes from this version")
    x, labels = (part.numpy() for part in classes(200, k=k, dtype=F64))
    options = {"Cs": [0.1, 10, 1e3], "cv": 3, "scoring": "neg_log_loss", "refit": refit}
    options |= {"use_legacy_attributes": legacy}
    ours = AoptIHSLogisticRegressionCV(**options).fit(x, labels)
    theirs = LogisticRegressionCV(solver="newton-cholesky", tol=1e-12, **options).fit(x, labels)
    assert ours.n_iter_.shape == theirs.n_iter_.shape
    for name in ("C_", "Cs_", "scores_", "coefs_paths_", "coef_", "intercept_"):
        pair = [getattr(model, name) for model in (ours, theirs)]
        pair = [np.array(list(it.values()) if isinstance(it, dict) else it) for it in pair]
        assert pair[0].shape == pair[1].shape, name
        assert_near(*pair, 1e-4)


def test_a_warm_start_is_used_and_an_l1_penalty_is_refused():
    x, labels = (part.numpy() for part in classes(dtype=F64))
    model = AoptIHSLogisticRegression(warm_start=True, solver="lbfgs", random_state=0)
    assert model.fit(x, labels).n_iter_ > 1
    assert model.fit(x, labels).n_iter_ == 1
    for options in ({"penalty": "l1"}, {"l1_ratio": 0.5}):
        with pytest.raises(ValueError, match="only an L2 penalty"):
            AoptIHSLogisticRegression(**options).fit(x, labels)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (AoptIHSRidge, Ridge),
        (AoptIHSRidgeClassifier, RidgeClassifier),
        (AoptIHSRidgeCV, RidgeCV),
        (AoptIHSRidgeClassifierCV, RidgeClassifierCV),
    ],
)
def test_every_keyword_of_scikit_learns_is_taken_and_released_shapes_stay(ours, theirs):
    x, y = (part.numpy() for part in regression(dtype=F64))
    column, options = (y[:, :1] > 1).astype(int), theirs().get_params()
    options.pop("store_cv_values", None)  # deprecated in 1.5, and since removed
    y = column[:, 0] if "Classifier" in ours.__name__ else column
    model = ours(**options).fit(x, y)
    assert model.get_params() == options
    assert model.coef_.shape == (1, 12)
    assert_near(model.coef_, theirs().fit(x, y).coef_, 1e-9)


@pytest.mark.parametrize("kind", [AoptIHSRidge, AoptIHSRidgeClassifier, AoptIHSLogisticRegression])
def test_a_fit_that_falls_short_warns_with_both_packages_classes(kind):
    x, y = (part.numpy() for part in regression())
    with pytest.warns(ConvergenceWarning) as caught:
        kind(tol=1e-30, max_iter=1).fit(x, y.argmax(1))
    assert issubclass(caught[0].category, sklearn.exceptions.ConvergenceWarning)
    with pytest.warns(ConvergenceWarning) as caught:
        lstsq(x, y, solver=AoptIHS(tol=1e-30, max_iter=1))
    assert caught[0].category is ConvergenceWarning


def test_direct_solvers_names_ignore_the_limits_and_positive_is_refused():
    x, y = (part.numpy() for part in regression())
    assert AoptIHSRidge(solver="cholesky", tol=1e-30, max_iter=1).fit(x, y).report_.converged
    for options, message in [({"positive": True}, "positive=True"), ({"solver": "qr"}, "one of")]:
        with pytest.raises(ValueError, match=message):
            AoptIHSRidge(**options).fit(x, y)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_partial_fits_equal_ridge_on_all_the_rows(fit_intercept):
    x, y = (part.numpy() for part in regression(dtype=F64))
    weight, y = np.linspace(1, 2, len(x)), pd.DataFrame(y, columns=list("abc"))
    model = AoptIHSRidge(3.0, fit_intercept=fit_intercept).partial_fit(
        x[:900], y[:900], weight[:900]
    )
    model = pickle.loads(pickle.dumps(model))
    with pytest.raises(ValueError, match="non-finite"):
        model.partial_fit(x * np.nan, y)
    model.partial_fit(x[900:], y[900:][["c", "a", "b"]], weight[900:])
    assert_near(
        model.predict(x),
        Ridge(3.0, fit_intercept=fit_intercept).fit(x, y, weight).predict(x),
        1e-10,
    )
    whole = model.fit(x, y).coef_.copy()
    with pytest.raises(ValueError, match="would replace its rows"):
        model.partial_fit(x[:5], y[:5])
    assert (model.coef_ == whole).all()


@pytest.mark.parametrize("names", [["no", "yes"], ["a", "b", "c"]])
def test_partial_fits_of_one_class_each_equal_ridge_classifier(names):
    x, y = (part.numpy() for part in regression(k=len(names), dtype=F64))
    labels, options = np.array(names)[y.argmax(1)], {"class_weight": {names[0]: 3}}
    model = AoptIHSRidgeClassifier(**options)
    for name in names:
        model.partial_fit(x[labels == name], labels[labels == name], names)
    theirs = RidgeClassifier(**options).fit(x, labels)
    assert_near(model.decision_function(x), theirs.decision_function(x), 1e-10)
    with pytest.raises(ValueError, match="classes did not list"):
        model.partial_fit(x[:1], ["other"])


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_scikit_learns_own_defaults_and_a_fold_that_lacks_a_class():
    x, y = (part.numpy() for part in regression(90, dtype=F64))
    y, rows = np.arange(90) % 3, np.arange(90)
    pairs = {
        AoptIHSLogisticRegression: LogisticRegression(),
        AoptIHSLogisticRegressionCV: LogisticRegressionCV(Cs=2, cv=2),
    }
    for ours, theirs in pairs.items():
        given = {name: it for name, it in theirs.get_params().items() if name != "multi_class"}
        assert ours(**given).fit(x, y).coef_.shape == (3, 12)
    options = {"Cs": [1e-9], "cv": [(rows[3:], rows[:1])], "scoring": "neg_log_loss"}
    model = AoptIHSLogisticRegressionCV(l1_ratios=[0], **options).fit(x, y)
    assert model.scores_[0].shape == (1, 1, 1)
    assert model.scores_[0].item() == pytest.approx(-np.log(3))


def test_a_refit_leaves_no_result_of_the_fit_before():
    x = np.random.default_rng(0).normal(size=(90, 4))
    labels = x[:, 0] > 0
    logistic = AoptIHSLogisticRegressionCV(Cs=2, cv=2).fit(x, labels)
    assert not hasattr(logistic.set_params(refit=False).fit(x, labels), "report_")
    ridge = AoptIHSRidgeCV(store_cv_results=True).fit(x, x[:, 0])
    assert not hasattr(ridge.set_params(store_cv_results=False).fit(x, x[:, 0]), "cv_results_")


@pytest.mark.parametrize("kind", [AoptIHSRidgeClassifier, AoptIHSLogisticRegression])
def test_a_column_of_weights_is_a_vector_of_them(kind):
    x, weight = torch.randn(90, 3).double().numpy(), torch.rand(90, 1).numpy()
    fits = [kind(class_weight="balanced").fit(x, x[:, 0] > 1, it) for it in (weight, weight[:, 0])]
    assert (fits[0].coef_ == fits[1].coef_).all()
    with pytest.raises(ValueError, match=r"sample_weight has shape \(90, 3\)"):
        kind(class_weight="balanced").fit(x, x[:, 0] > 1, x)


def test_a_bare_metric_as_scoring_names_make_scorer():
    x = torch.randn(60, 3).numpy()
    with pytest.raises(ValueError, match="make_scorer"):
        AoptIHSLogisticRegressionCV(Cs=2, scoring=accuracy_score).fit(x, x[:, 0] > 0)
