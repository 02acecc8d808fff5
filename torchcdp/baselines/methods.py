"""The supervised baselines, each of which names its rule."""

from torchcdp.baselines.base import Baseline
from torchcdp.rules import densities, intervals


class CQR(Baseline):
    """Conformalized quantile regression (Romano, Patterson and Candès, 2019).

    The quantiles at alpha / 2 and 1 - alpha / 2 move out, or in, by one margin in y.

    Args:
        model: A fitted `ConformalRegressor`, of which only the quantiles are used.
        alpha: The share of rows that may miss their set; by default the model's.
        joint: Whether that share is of whole rows, by Bonferroni's bound; by default the model's.
    """

    _rule_kind = intervals.QuantileMargin


class Split(CQR):
    """Plain split conformal: the predicted median, plus or minus one margin for all rows.

    Args:
        model, alpha, joint: As for `CQR`.
    """

    _rule_kind = intervals.MedianMargin


class DCPQR(Baseline):
    """Distributional conformal prediction (Chernozhukov, Wüthrich and Zhu, 2021).

    The levels alpha / 2 and 1 - alpha / 2 move out, or in, by one margin in probability.

    Args:
        model, alpha, joint: As for `CQR`.
    """

    _rule_kind = intervals.LevelMargin


class DCPQRStar(DCPQR):
    """DCP-QR*: as `DCPQR`, but starting from each row's shortest interval of mass 1 - alpha.

    Args:
        model, alpha, joint: As for `CQR`.
    """

    _rule_kind = intervals.ShortestLevelMargin


class HPDSplit(Baseline):
    """HPD-split: each row's highest-density region, of one calibrated mass for all rows.

    Args:
        model, alpha, joint: As for `CQR`.
    """

    _rule_kind = densities.DensityMass
