"""What a calibration is valid for: a change in any of it voids the guarantee."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdp.inputs.checks import holds_data

_STALE = "the network's weights changed after calibrate; call calibrate again"


@dataclass(frozen=True)
class Conditions:
    """The settings, the number of quantiles a row, and the checksums of the weights."""

    k: int
    alpha: float
    objective: str
    quantiles: int
    weights: list[int]

    def check(self, k: int | str, alpha: float, objective: str, weights: Tensor) -> None:
        for name, then, now in (
            ("k", self.k, k),
            ("alpha", self.alpha, alpha),
            ("objective", self.objective, objective),
        ):
            if then != now:
                raise RuntimeError(
                    f"{name} changed from {then!r} to {now!r} after calibrate; call calibrate again"
                )
        if len(weights) != len(self.weights) or (
            holds_data(weights) and weights.tolist() != self.weights
        ):
            raise RuntimeError(_STALE)
        if self.weights and torch.compiler.is_compiling():
            expected = torch.tensor(self.weights, device=weights.device)
            torch._assert_async((weights == expected).all(), _STALE)

    def check_grid(self, grid: Tensor) -> Tensor:
        if grid.shape[1] != self.quantiles:
            raise ValueError(
                f"the model was calibrated on {self.quantiles} quantiles a row, got {grid.shape[1]}"
            )
        return grid
