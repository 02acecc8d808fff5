"""The interface of a calibrator: given scores, the threshold."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from torch import Tensor

from torchcdp.inputs.groups import Group

Groups = list[Group] | None


class UnboundedWarning(UserWarning):
    """Some thresholds are infinite, so their sets are the whole line."""


class Calibrator(ABC):
    """All tensors are float64, on the CPU.

    `groups` and `weights` are those of B new rows, given exactly if the calibration rows had them.
    """

    @abstractmethod
    def thresholds(
        self, alphas: Sequence[float], groups: Groups = None, weights: Tensor | None = None
    ) -> Tensor:
        """The thresholds `(B or 1, outputs or 1, alphas)`. It warns of those that are infinite."""

    def p_values(
        self, scores: Tensor, ties: Tensor, groups: Groups = None, weights: Tensor | None = None
    ) -> Tensor:
        """The p-values of `scores` `(B, outputs)`. Of tied rows, the share `ties` counts."""
        raise ValueError("this kind of calibration gives no p-values")

    def warn_if_unbounded(self, alpha: float) -> None:
        """Warn of the sets that will be the whole line, as far as that is known beforehand."""
        self.thresholds([alpha])
