"""A scikit-learn estimator; needs the `sklearn` extra."""

from torchcdp.integrations.sklearn import ConformalEstimator, negative_volume
from torchcdp.integrations.sklearn_wrappers import predict_sets

__all__ = ["ConformalEstimator", "negative_volume", "predict_sets"]
