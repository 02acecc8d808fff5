"""How the default network is sized, regularised and trained."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchcdp.inputs.devices import move
from torchcdp.nn import mixture
from torchcdp.nn.features import Features
from torchcdp.nn.tabular import TabularNet, refuse_infinite
from torchcdp.training.folds import Folds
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

    average_every = 4

    def __init__(self, table: Table, device: torch.device, settings: Settings) -> None:
        super().__init__()
        x, y = table.x.cpu(), table.y.cpu()
        refuse_infinite(x)
        categories = table.encoding.categories if table.encoding else [0] * x.shape[1]
        n, small = len(y), len(y) < 4000
        # Many rows expose a useless column by themselves, and a second candidate is costly.
        strengths = _STRENGTHS if n < 16_000 else _STRENGTHS[:1]
        self.members = settings.members or _MEMBERS
        self.weight_decay = 0.5 if small else 0.25

        bins = max(1, min(32, n // 16, _MAX_RAMPS // x.shape[1]))
        features = Features.from_data(x, categories, bins)
        self.net = TabularNet(
            x.shape[1],
            features.ramps,
            features.flags,
            self.members * len(strengths),
            settings.width or (64 if small else 96),
            outputs=y.shape[1] if y.ndim > 1 else None,
        )
        self.net.features = features
        self.net.warp.adapt(y)
        self.net.reset_parameters()

        weights = torch.ones(n) if table.weights is None else table.weights.float()
        self.shared_rows = table.validation is not None
        if table.validation is None:
            subjects = torch.arange(n) if table.subjects is None else table.subjects
            share = min(0.2 if small else 0.1, _MAX_HELD / n)
            folds = Folds.rotating(subjects, self.members, share)
        else:
            more_x, more_y = (part.cpu() for part in table.validation)
            folds = Folds.given(n, len(more_y), self.members)
            x, y = torch.cat([x, more_x]), torch.cat([y, more_y])
            weights = torch.cat([weights, torch.ones(len(more_y))])
        self.folds = Folds(*(part.repeat(len(strengths), 1).to(device) for part in folds))
        size = settings.batch_size or (64 if n < 2500 else 128 if n < 10_000 else 256)
        batches = math.ceil(folds.fit.shape[1] / size)
        steps = max(200, min(60 * batches, 800), min(40 * batches, 2800), 6 * batches)
        self.plan = Plan.for_rows(folds.fit.shape[1], steps, size, 7e-3, settings)

        # Each label's stretch of z, and its weight in the loss: 0 if it is missing, 1 on average.
        shares = ~y.isnan() * (weights if y.ndim == 1 else weights[:, None])
        labels = [*self.net.warp.interval(y), shares / shares[:n].mean()]
        self.labels = torch.stack(labels).to(device)
        self.inputs = None
        if len(x) * features.width <= _MAX_CACHED:
            self.inputs = torch.cat([features(rows) for rows in x.split(4096)]).to(device)
        self.x, self.y = move(x, device), y
        penalty = torch.tensor(strengths) / math.sqrt(n)
        self.penalty = penalty.repeat_interleave(self.members, 0).repeat(1, x.shape[1]).to(device)
        self.groups = F.one_hot(features.group, 2 * x.shape[1]).float().to(device)
        self.net.to(device)

    def batches(self, seed: int, start: int) -> Iterator[Tensor]:
        return member_batches(self.folds.fit, self.plan, seed, start)

    def _losses(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and the weight of each label (members, B, outputs) in each member's rows."""
        if self.inputs is None:
            inputs = self.net.features(self.x[rows.to(self.x.device)])
        else:
            inputs = F.embedding(rows, self.inputs)
        start, width, shares = self.labels[:, rows]
        losses = mixture.losses(self.net.mixtures(inputs), start, width)
        return losses.view(*rows.shape, -1), shares.view(*rows.shape, -1)

    def forward(self, rows: Tensor) -> Tensor:
        # The group lasso pulls all weights that leave a useless column to zero together.
        # Its logarithm eases off on the columns that have proved useful.
        norms = ((self.net.weights[0].square().sum(2) @ self.groups).float() + 1e-8).sqrt()
        losses, shares = self._losses(rows)
        return (losses * shares).mean((1, 2)).sum() + (self.penalty * (2 * norms).log1p()).sum() / 2

    def validate(self) -> Tensor:
        # One fold is too noisy to stop by, so a candidate's members stop together.
        losses, shares = self._losses(self.folds.held)
        shares = shares * self.folds.counted[..., None]
        total, count = (
            t.view(-1, self.members * t[0].numel()).sum(1) for t in (losses * shares, shares)
        )
        return (total / count.clamp_min(1e-30)).repeat_interleave(self.members)

    def parameter_groups(self) -> list[dict[str, Any]]:
        return [
            {"params": list(self.net.weights), "weight_decay": self.weight_decay},
            {"params": list(self.net.biases), "weight_decay": 0.0},
        ]

    @torch.no_grad()
    def choose(self, losses: Tensor) -> tuple[TabularNet, Tensor, Tensor]:
        """The best candidate, and grids and labels of rows that it, or one member, held out."""
        members = losses.argsort(stable=True)[: self.members]
        net, device = self.net.subset(members), self.x.device
        held = self.folds.held[: self.members].cpu()
        if self.shared_rows:
            return net, net(self.x[held[0].to(device)]), move(self.y[held[0]], losses.device)
        grids, labels, seen = [], [], torch.zeros(len(self.y), dtype=torch.bool)
        for member, rows in zip(members, held, strict=True):
            rows = rows[~seen[rows]].unique()
            seen[rows] = True
            grids.append(self.net.subset(member[None])(self.x[rows.to(device)]))
            labels.append(self.y[rows])
        return net, torch.cat(grids), move(torch.cat(labels), losses.device)
