"""How a user's own network is trained."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcdp.dp.grids import default_levels
from torchcdp.nn.forecaster import Forecaster
from torchcdp.nn.heads import find_heads
from torchcdp.nn.losses import pinball_loss
from torchcdp.nn.warp import centre_and_spread
from torchcdp.training.loop import Plan, Task
from torchcdp.training.settings import Settings


class UserNetworkTask(Task):
    """One member, with some rows held out. The data go to the device a batch at a time."""

    max_gradient_norm = 5.0
    may_skip_parameters = True
    needs_finite_x = True

    def __init__(
        self, forecaster: Forecaster, x: Tensor, y: Tensor, device: torch.device, settings: Settings
    ) -> None:
        super().__init__()
        self.forecaster, self.x, self.y, self.device = forecaster.to(device), x, y, device
        rows, held = torch.randperm(len(y))[None], min(math.ceil(0.15 * len(y)), 5000)
        self.held_rows, self.fit_rows = rows[:, :held], rows[:, held:]
        n = len(y) - held
        size = settings.batch_size or (64 if n < 5000 else 256)
        batches = math.ceil(n / size)
        steps = min(max(60 * batches, 600), max(4000, 5 * batches))
        self.plan = Plan(steps, size, 5e-3).adjusted(settings, n)
        self._scale_target()

    @torch.no_grad()
    def _scale_target(self) -> None:
        forecaster = self.forecaster.eval()
        heads = find_heads(forecaster)
        for head in heads:
            head.adapt(self.y)
        # This first call also checks the output's shape, and builds lazy layers.
        x, y = self._take(self.fit_rows[0, : self.plan.batch_size])
        forecaster.scale = None
        grid = forecaster(x).double()
        if not heads:
            # A network that already speaks the target's units is left in them.
            centre, spread = map(float, centre_and_spread(self.y))
            levels = (
                default_levels(grid.shape[1]) if forecaster.levels is None else forecaster.levels
            )
            scaled, unscaled = (
                pinball_loss(g, y, levels.to(grid)) for g in (centre + spread * grid, grid)
            )
            if not unscaled < 0.8 * scaled:
                forecaster.scale = (centre, spread)

    def _take(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.x[rows].to(self.device), self.y[rows].to(self.device)

    def forward(self, rows: Tensor) -> Tensor:
        return self.forecaster.loss(*self._take(rows[0]))

    def validate(self) -> Tensor:
        batches = self.held_rows.split(self.plan.batch_size, 1)
        total = torch.stack([self(rows) * rows.shape[1] for rows in batches]).sum(0, keepdim=True)
        return total / self.held_rows.shape[1]

    def parameter_groups(self) -> list[dict[str, Any]]:
        free = [p for p in self.parameters() if p.requires_grad]
        return [
            {"params": [p for p in free if p.ndim > 1], "weight_decay": 0.05},
            {"params": [p for p in free if p.ndim <= 1], "weight_decay": 0.0},
        ]

    @torch.no_grad()
    def held_out(self) -> tuple[Tensor, Tensor]:
        """The grids (m, n) and labels (m,) of the held-out rows."""
        rows = self.held_rows[0]
        grids = [self.forecaster(self._take(part)[0]) for part in rows.split(self.plan.batch_size)]
        return torch.cat(grids), self.y[rows].to(self.device)
