"""The conformal methods that the paper compares against."""

from torchcdp.baselines.base import Baseline
from torchcdp.baselines.clusters import CDSplit
from torchcdp.baselines.labels import kde_set, split_set
from torchcdp.baselines.methods import CQR, DCPQR, DCPQRStar, HPDSplit, Split

__all__ = [
    "CQR",
    "DCPQR",
    "SUPERVISED",
    "CDSplit",
    "DCPQRStar",
    "HPDSplit",
    "Split",
    "kde_set",
    "split_set",
]

SUPERVISED: dict[str, type[Baseline]] = {
    "split": Split,
    "cqr": CQR,
    "dcp_qr": DCPQR,
    "dcp_qr_star": DCPQRStar,
    "cd_split": CDSplit,
    "hpd_split": HPDSplit,
}
