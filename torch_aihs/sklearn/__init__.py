"""scikit-learn estimators. Importing this needs that extra."""

try:
    from sklearn.utils.validation import validate_data  # noqa: F401 (new in 1.6)
except ImportError as error:
    raise ImportError(
        "torch_aihs.sklearn needs scikit-learn 1.6 or later. Run: pip install scikit-learn"
    ) from error

from torch_aihs.sklearn.logistic import AoptIHSLogisticRegression, AoptIHSLogisticRegressionCV
from torch_aihs.sklearn.ridge import AoptIHSRidge, AoptIHSRidgeClassifier
from torch_aihs.sklearn.ridge_cv import AoptIHSRidgeClassifierCV, AoptIHSRidgeCV

__all__ = [
    "AoptIHSLogisticRegression",
    "AoptIHSLogisticRegressionCV",
    "AoptIHSRidge",
    "AoptIHSRidgeCV",
    "AoptIHSRidgeClassifier",
    "AoptIHSRidgeClassifierCV",
]
