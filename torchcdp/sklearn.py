"""A scikit-learn estimator; needs the `sklearn` extra."""

from torchcdp.integrations.sklearn import ConformalEstimator, negative_volume

__all__ = ["ConformalEstimator", "negative_volume"]
