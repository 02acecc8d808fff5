"""A sample of grids with their labels, by which to choose k and report a size."""

import math

import torch
from torch import Tensor

from torchcdp import _distributed
from torchcdp.inputs.devices import float64_device
from torchcdp.nn.forecaster import Forecast
from torchcdp.training.epochs.reservoir import Reservoir

_MOST_LABELS = 2**19  # in a sample of rows
_MOST_PAIRS = 20_000  # in a flat sample
_BLOCK = 2**15  # grids that are worked out at once


class GridSample:
    """Rows, while labels are `(B,)` or `(B, H)` of one H. Otherwise it is flat: single labels."""

    def __init__(self, seed: int, flat: bool, most_rows: int = _MOST_LABELS) -> None:
        self._rows, self._pairs = Reservoir(most_rows, seed), Reservoir(_MOST_PAIRS, seed + 1)
        self._generator = torch.Generator().manual_seed(seed)
        self._shapes: set[torch.Size] = set()
        self.flat = flat

    def add(self, forecast: Forecast, y: Tensor, counted: Tensor | None = None) -> None:
        """Take in one batch, or those of its rows that are `counted` (B,)."""
        self._shapes.add(y.shape[1:])
        self.flat |= y.ndim > 2 or len(self._shapes) > 1
        y, outputs = y.cpu(), math.prod(y.shape[1:])
        counted = torch.ones(len(y), dtype=torch.bool, device="cpu") if counted is None else counted
        stride = self._stride(y) if self.flat else 1
        step = max(1, _BLOCK * stride // outputs)
        for top in range(0, len(y), step):
            rows, kept = slice(top, top + step), counted[top : top + step]
            if not self.flat:
                grid = forecast.grid(rows).cpu().reshape(-1, *forecast.shape[1:])
                self._rows.add(grid[kept], y[rows][kept], most=max(1, _MOST_LABELS // outputs))
                continue
            first = int(torch.randint(stride, (), generator=self._generator, device="cpu"))
            picked = slice(first, None, stride)
            labels = y[rows].reshape(len(kept), -1)[kept, picked]
            self._add_pairs(forecast.grid(rows, picked).cpu()[kept], labels, 1 / stride)

    def result(self, device: torch.device, processes: int = 1) -> tuple[Tensor, Tensor]:
        """Grids `(m, [H,] n)` and labels `(m, [H])`, from the first `processes` processes."""
        if processes > 1:
            everyone = _distributed.gather_objects((self.flat, self._shapes), device)
            shapes = {shape for _, own in everyone for shape in own}
            self.flat = len(shapes) > 1 or any(flat for flat, _ in everyone)
        for grid, y in self._rows.parts() if self.flat else ():
            self._add_pairs(grid, y, self._rows.limit)
        sample = self._pairs if self.flat else self._rows
        if processes > 1:
            sample.join_processes(device, processes)
        if not (parts := sample.parts()):
            raise ValueError("fit needs at least one row with a label, got none")
        grid, y = parts[0]
        return grid.to(float64_device(device)), y.double().to(float64_device(device))

    def _stride(self, y: Tensor) -> int:
        """One in this many of a row's grids is worked out, as the sample would drop the others."""
        outputs = math.prod(y.shape[1:])
        wanted = max(int(1 / self._pairs.limit), int((y == y).sum()) // _MOST_PAIRS)
        stride = min(wanted, outputs)
        while math.gcd(stride, outputs) > 1:  # It would keep to a few columns of an image.
            stride -= 1
        return stride

    def _add_pairs(self, grid: Tensor, y: Tensor, share: float) -> None:
        observed = ~y.isnan()
        self._pairs.add(grid[observed], y[observed], share=share)
