import numpy as np
import pytest
from sklearn.linear_model import (
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
    RidgeClassifier,
    RidgeClassifierCV,
    RidgeCV,
)
from sklearn.model_selection import GroupKFold, TimeSeriesSplit
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.logistic_reference import classes
from tests.reference import F64, assert_near, regression
from torch_aihs.sklearn import (
    AoptIHSLogisticRegression,
    AoptIHSLogisticRegressionCV,
    AoptIHSRidge,
    AoptIHSRidgeClassifier,
    AoptIHSRidgeClassifierCV,
    AoptIHSRidgeCV,
)


@pytest.mark.filterwarnings("default::UserWarning")
@parametrize_with_checks(
    [
        AoptIHSRidge(),
        AoptIHSRidgeClassifier(),
        AoptIHSRidgeCV(),
        AoptIHSRidgeClassifierCV(),
        AoptIHSLogisticRegression(),
        AoptIHSLogisticRegressionCV(Cs=[0.1, 1], cv=2),
    ]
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
    stored = ["cv_results_"] * theirs.store_cv_results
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
