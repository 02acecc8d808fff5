"""Fixed linear functions of a table's columns, which the default network uses beside its layers."""

from typing import Self

import torch
from torch import Tensor, nn

from torchcdp.nn.constants import Constant
from torchcdp.tabular.features import Features


class Projection(nn.Module):
    """Map rows (*, d) to float64 (*, size): their expansion by `features`, times a matrix."""

    def __init__(self, ramps: int, flags: int, size: int) -> None:
        super().__init__()
        self.shape = [ramps, flags, size]
        self.features = Features(ramps, flags)
        self.coefficients = Constant(torch.zeros(ramps + flags, size, device="cpu"))

    @classmethod
    def of(cls, features: Features, coefficients: Tensor) -> Self:
        """The projection with `coefficients` (width, size)."""
        projection = cls(features.ramps, features.flags, coefficients.shape[1])
        projection.features = features
        projection.coefficients.set(coefficients)
        return projection

    def forward(self, x: Tensor) -> Tensor:
        return self.features(x).double() @ self.coefficients.value
