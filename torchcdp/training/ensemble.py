"""How the default network is sized, regularised and trained."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchcdp.nn import mixture
from torchcdp.nn.features import Features
from torchcdp.nn.tabular import TabularNet
from torchcdp.training.settings import Settings
from torchcdp.training.task import Plan, Task, member_batches

if TYPE_CHECKING:
    from torchcdp.inputs.encoding import Encoding

_MEMBERS = 5
# Each candidate's penalty on (whole columns, their short ramps): flexible, or sparse and smooth.
_STRENGTHS = ((0.4, 0.4), (2.0, 8.0))
_MAX_RAMPS = 400  # short ramps over all columns
_MAX_HELD = 1500  # rows for each member
_MAX_CACHED = 2**26  # expanded inputs that are computed once and kept


class Table(NamedTuple):
    """The training rows, all in memory and encoded."""

    x: Tensor  # (n, d)
    y: Tensor  # float64, (n,), or (n, H) with NaN
    encoding: "Encoding | None"
    weights: Tensor | None  # float64 (n,) on the CPU, positive, with mean 1
    subjects: Tensor | None  # int64 (n,) on the CPU
    validation: tuple[Tensor, Tensor] | None  # x and y of the user's validation rows


class EnsembleTask(Task):
    """Several candidate ensembles side by side, which differ in their penalty on the inputs.

    Each member of an ensemble holds out other rows, so every row is both learnt
    from and used to judge the candidates.
    """

    def __init__(self, table: Table, device: torch.device, settings: Settings) -> None:
        super().__init__()
        x, y = table.x, table.y
        categories = table.encoding.categories if table.encoding else [0] * x.shape[1]
        n, small = len(y), len(y) < 4000
        # Many rows expose a useless column by themselves, and a second candidate is costly.
        strengths = _STRENGTHS if n < 16_000 else _STRENGTHS[:1]
        members = _MEMBERS * len(strengths)
        self.weight_decay = 0.5 if small else 0.25

        held = min(math.ceil(n / (_MEMBERS if small else 10)), _MAX_HELD)
        order = torch.randperm(n)
        folds = torch.stack([order.roll(-i * held) for i in range(_MEMBERS)])
        folds = folds.repeat(len(strengths), 1).to(device)
        self.held_rows, self.fit_rows = folds[:, :held], folds[:, held:]
        size = settings.batch_size or (64 if n < 2500 else 128 if n < 10_000 else 256)
        batches = math.ceil((n - held) / size)
        steps = max(200, min(60 * batches, 800), min(40 * batches, 2800), 6 * batches)
        self.plan = Plan.for_rows(n - held, steps, size, 7e-3, settings)

        bins = max(1, min(32, n // 16, _MAX_RAMPS // x.shape[1]))
        features = Features.from_data(x, categories, bins)
        hidden = 64 if small else 96
        self.net = TabularNet(x.shape[1], features.ramps, features.flags, members, hidden)
        self.net.features = features
        self.net.warp.adapt(y)
        self.net.reset_parameters()
        self.net.to(device)

        self.x, self.y = x.to(device), y.to(device)
        self.start, self.width = self.net.warp.interval(self.y)
        self.inputs = None
        if n * features.width <= _MAX_CACHED:
            self.inputs = torch.cat([features(rows) for rows in self.x.split(4096)])
        penalty = torch.tensor(strengths, device=device) / math.sqrt(n)
        self.penalty = penalty.repeat_interleave(_MEMBERS, 0).repeat(1, x.shape[1])

    def batches(self, seed: int, start: int) -> Iterator[Tensor]:
        return member_batches(self.fit_rows, self.plan, seed, start)

    def _losses(self, rows: Tensor) -> Tensor:
        if self.inputs is None:
            inputs = self.net.features(self.x[rows])
        else:
            inputs = F.embedding(rows, self.inputs)
        return mixture.losses(self.net.mixtures(inputs), self.start[rows], self.width[rows]).mean(1)

    def forward(self, rows: Tensor) -> Tensor:
        # The group lasso pulls all weights that leave a useless column to zero together.
        # Its logarithm eases off on the columns that have proved useful.
        squares = self.net.weights[0].square().sum(2)
        groups = torch.full_like(self.penalty, 1e-8)
        norms = groups.index_add(1, self.net.features.group, squares).sqrt()
        return self._losses(rows).sum() + (self.penalty * (2 * norms).log1p()).sum() / 2

    def validate(self) -> Tensor:
        # One fold is too noisy to stop by, so a candidate's members stop together.
        losses = self._losses(self.held_rows).view(-1, _MEMBERS)
        return losses.mean(1).repeat_interleave(_MEMBERS)

    def parameter_groups(self) -> list[dict[str, Any]]:
        return [
            {"params": list(self.net.weights), "weight_decay": self.weight_decay},
            {"params": list(self.net.biases), "weight_decay": 0.0},
        ]

    @torch.no_grad()
    def choose(self, losses: Tensor) -> tuple[TabularNet, Tensor, Tensor]:
        """The best candidate, and its members' grids (m, n) and labels (m,) on held-out rows."""
        members = losses.argsort(stable=True)[:_MEMBERS]
        rows = self.held_rows[members]
        grids = [
            self.net.subset(i[None])(self.x[own]) for i, own in zip(members, rows, strict=True)
        ]
        # The last folds of a small table wrap around to rows that the first already has.
        n = len(self.y)
        return self.net.subset(members), torch.cat(grids)[:n], self.y[rows.flatten()[:n]]
