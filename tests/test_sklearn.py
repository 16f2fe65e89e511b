import numpy as np
import pytest
from sklearn.linear_model import Ridge, RidgeClassifier
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.reference import F64, assert_near, regression
from torch_aihs.sklearn import AoptIHSRidge, AoptIHSRidgeClassifier


@pytest.mark.filterwarnings("default::UserWarning")
@parametrize_with_checks([AoptIHSRidge(), AoptIHSRidgeClassifier()])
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


@pytest.mark.parametrize("classes", [["no", "yes"], ["a", "b", "c"]])
def test_the_classifier_matches_ridge_classifier(classes):
    x, y = (part.numpy() for part in regression(k=len(classes), dtype=F64))
    labels = np.array(classes)[y.argmax(1)]
    ours = AoptIHSRidgeClassifier(class_weight="balanced").fit(x, labels)
    theirs = RidgeClassifier(class_weight="balanced").fit(x, labels)
    assert_near(ours.decision_function(x), theirs.decision_function(x), 1e-10)
    assert (ours.predict(x) == theirs.predict(x)).all()


def test_a_failed_fit_leaves_the_last_one():
    x, y = (part.numpy() for part in regression())
    model = AoptIHSRidge().fit(x, y)
    before = model.predict(x)
    with pytest.raises(ValueError, match="non-finite"):
        model.fit(x[:, :5] * np.nan, y)
    assert np.array_equal(model.predict(x), before)
