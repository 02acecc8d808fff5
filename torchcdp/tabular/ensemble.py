"""How the default network is trained."""

import math
from collections.abc import Iterator
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchcdp.inputs.devices import move
from torchcdp.nn import mixture
from torchcdp.tabular.candidates import Candidate, candidates_for, may_still_win
from torchcdp.tabular.features import Features
from torchcdp.tabular.first_layer import FirstLayer, squared_norms
from torchcdp.tabular.folds import MemberRows
from torchcdp.tabular.linear_fits import fit_contrasts
from torchcdp.tabular.network import TabularNet, refuse_infinite
from torchcdp.tabular.sizing import Sizing, plan_for
from torchcdp.training.settings import Settings
from torchcdp.training.task import Task, member_batches

if TYPE_CHECKING:
    from torchcdp.inputs.encoding import Encoding

_CHUNK = 4096  # labels at once, outside a training step
_FUSED_STEPS = 200  # A shorter fit would not make up for compiling the kernels.


class TrainingTable(NamedTuple):
    """The training rows, all in memory and encoded."""

    x: Tensor  # (n, d)
    y: Tensor  # float64, (n,), or (n, *shape) with NaN
    encoding: "Encoding | None" = None  # of x's first columns; any others are numbers
    weights: Tensor | None = None  # float64 (n,) on the CPU, positive, with mean 1
    subjects: Tensor | None = None  # int64 (n,) on the CPU
    validation: tuple[Tensor, Tensor] | None = None  # x and y of the user's validation rows
    ends_in_predictions: bool = False  # whether x's last H columns are another model's, of y
    period: float | None = None  # if y lies on a circle

    @property
    def categories(self) -> list[int]:
        """For each column its number of categories, or 0 for a number."""
        known = self.encoding.categories if self.encoding else []
        return known + [0] * (self.x.shape[1] - len(known))


class EnsembleTask(Task):
    """Several candidate ensembles as one network: the first one's members, then the next one's.

    Each member of an ensemble holds out other rows, so every row is both learnt from and used to
    judge the candidates. With validation rows, every member holds out those. A candidate that
    overfits or falls far behind stops training.
    """

    average_every = 4

    def __init__(self, table: TrainingTable, device: torch.device, settings: Settings) -> None:
        super().__init__()
        x, y, n = table.x.cpu(), _flat(table.y), len(table.y)
        refuse_infinite(x)
        self.sizing = sizing = Sizing.for_table(n, x.shape[1], settings)
        weights = (
            torch.ones(n, dtype=torch.float64, device="cpu")
            if table.weights is None
            else table.weights
        )
        subjects = torch.arange(n, device="cpu") if table.subjects is None else table.subjects
        self.has_validation_rows = table.validation is not None
        if table.validation is None:
            folds = MemberRows.rotating(subjects, sizing.members, sizing.held_share)
        else:
            more_x, more_y = table.validation[0].cpu(), _flat(table.validation[1])
            refuse_infinite(more_x, "the validation rows")
            folds = MemberRows.given(n, len(more_y), sizing.members)
            x, y = torch.cat([x, more_x]), torch.cat([y, more_y])
            weights = F.pad(weights, (0, len(more_y)), value=1)
        self.plan = plan_for(n, folds.fit.shape[1], settings)
        self.chunk = math.ceil(_CHUNK / y[0].numel())  # rows

        categories, times = table.categories, table.encoding.times if table.encoding else []
        self.candidates = candidates_for(
            x, y, weights, subjects, categories, times, table.ends_in_predictions, table.period
        )
        warp = self.candidates[0].warp  # On a circle, all candidates have the same one.
        self.turn = None if table.period is None else warp.turn(table.period).to(device)
        self.net = TabularNet.untrained(
            x.shape[1],
            Features.from_data(x[:n], categories, sizing.bins),
            fit_contrasts(x[:n], categories, times),
            sizing.members * len(self.candidates),
            sizing.width,
            y.shape[1] if y.ndim > 1 else None,
        )
        self.label_shape = list(table.y.shape[1:])
        self._prepare_labels(y, weights, folds, device)
        self._prepare_penalties(n, device)
        self.folds = MemberRows(
            *(part.repeat(len(self.candidates), 1).to(device) for part in folds)
        )
        self.y = y
        # A user's own schedule may be slow to start, or restart, so nothing is stopped on one.
        self.stops_early = settings.epochs is None and settings.scheduler is None
        self.fused = (
            device.type == "cpu"
            and settings.precision in (None, "float32")
            and self.net.weights[0].dtype == torch.float32
            and self.plan.steps >= _FUSED_STEPS
        )
        self.first_layer = FirstLayer(self.net, x, device, self.fused)
        self.net.to(device)
        self.set_extra_state(torch.ones(len(self.candidates), dtype=torch.bool, device="cpu"))

    def _prepare_labels(
        self, y: Tensor, weights: Tensor, folds: MemberRows, device: torch.device
    ) -> None:
        # A label's share of the loss: 0 if it is missing, and 1 on average.
        shares = ~y.isnan() * (weights if y.ndim == 1 else weights[:, None])
        shares /= shares.mean()
        self.shares = shares.float().to(device)
        self.stretches = torch.stack([torch.stack(c.stretches(y)) for c in self.candidates], 1)
        self.stretches = self.stretches.to(device)  # (2, candidates, *y.shape)

        held = folds.held[folds.counted]
        total = shares[held].sum()
        if total == 0:
            raise ValueError("the held-out rows have no label; give more labels, or validation=")
        slopes = [float((c.log_slopes(y) * shares)[held].sum() / total) for c in self.candidates]
        # Added to the validation losses, these make likelihoods under different warps comparable.
        offsets = [s - slopes[0] - c.credit for s, c in zip(slopes, self.candidates, strict=True)]
        self.loss_offsets = torch.tensor(offsets, dtype=torch.float32, device="cpu").to(device)

    def _prepare_penalties(self, rows: int, device: torch.device) -> None:
        # Inputs are penalised in groups: a column's short ramps, the rest of it, or a contrast.
        groups, short = self.net.input_groups()
        self.groups = F.one_hot(groups).to(device, self.net.weights[0].dtype)
        kinds = torch.zeros(self.groups.shape[1], dtype=torch.long, device="cpu")
        kinds[groups[short]] = 1
        penalties = self._for_members([c.penalties for c in self.candidates])
        self.penalties = (penalties[:, kinds] / math.sqrt(rows)).to(device)

    def _for_members(self, values: list[Any]) -> Tensor:
        """Repeat each candidate's value for its members."""
        return torch.tensor(values, device="cpu").repeat_interleave(self.sizing.members, 0)

    def get_extra_state(self) -> Tensor:
        return self.running

    def set_extra_state(self, running: Tensor) -> None:
        """Train only the candidates that `running` (candidates,) marks."""
        self.running, count = running.cpu(), self.sizing.members
        members = self.running.repeat_interleave(count).nonzero()[:, 0]
        self.members = members.to(self.shares.device)
        self.candidate = self.members[:, None] // count

    def note_validation(self, loss: Tensor, best_loss: Tensor, progress: float) -> bool:
        if self.stops_early:
            latest, best = (part[:: self.sizing.members].cpu() for part in (loss, best_loss))
            self.set_extra_state(self.running & may_still_win(latest, best, progress))
        return not self.running.any()

    def batches(self, seed: int, start: int) -> Iterator[Tensor]:
        return member_batches(self.folds.fit, self.plan, seed, start)

    def _of_running(self, values: Tensor) -> Tensor:
        """The running members' part of `values` (members, ...)."""
        if len(values) == len(self.members):
            return values
        # Not `index_select`, whose gradient is not deterministic on CUDA.
        parts = list(compress(values.split(self.sizing.members), self.running.tolist()))
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    def _running_parameters(self) -> list[list[Tensor]]:
        return [list(map(self._of_running, part)) for part in self.net.layer_parameters()]

    def _losses(self, rows: Tensor, weights: list[Tensor], biases: list[Tensor]) -> Tensor:
        """The loss of each label (members, B, [outputs]) in each member's rows (members, B)."""
        raw = self.net.later_layers(self.first_layer(rows, weights[0], biases[0]), weights, biases)
        start, width = self.stretches[:, self.candidate, rows]
        if self.fused and self.turn is None:
            from torchcdp.tabular.fused_training import mixture_losses

            return mixture_losses(raw, start, width)
        return mixture.losses(mixture.unpack(raw), start, width, self.turn)

    def forward(self, rows: Tensor) -> Tensor:
        share, rows = len(self.members) / len(rows), self._of_running(rows)
        weights, biases = self._running_parameters()
        # The group lasso pulls all parameters that leave a useless column to zero together.
        # Its logarithm eases off on the columns that have proved useful.
        norms = ((squared_norms(weights[0]) @ self.groups).float() + 1e-8).sqrt()
        penalty = (self._of_running(self.penalties) * (2 * norms).log1p()).sum() / (2 * len(rows))
        loss = (self._losses(rows, weights, biases) * self.shares[rows]).mean() + penalty
        # A member's gradient keeps its scale when others stop, as a jump would unsettle Adam.
        return torch.lerp(loss.detach(), loss, share)

    def validate(self) -> Tensor:
        # One fold is too noisy to stop by, so a candidate's members stop together.
        members, held = self.sizing.members, self._of_running(self.folds.held)
        parameters = self._running_parameters()
        losses = torch.cat([self._losses(r, *parameters) for r in held.split(self.chunk, 1)], 1)
        losses = losses.view(-1, members, held.shape[1], losses[0, 0].numel())
        if self.has_validation_rows:  # No member has seen them, so they can judge the ensemble.
            losses = math.log(members) - (-losses).logsumexp(1, keepdim=True)
        shares = self.shares[held[:members]].view(members, held.shape[1], -1)
        shares = shares * self.folds.counted[:members, :, None]
        means = (losses * shares).sum((1, 2, 3)) / shares.sum()
        means = means.float().repeat_interleave(members) + self.loss_offsets[self.candidate[:, 0]]
        # A stopped member must never improve, and the loop takes infinity for a failure.
        return means.new_full((len(self.penalties),), 1e30).index_copy(0, self.members, means)

    def parameter_groups(self) -> list[dict[str, Any]]:
        return [
            {"params": list(self.net.weights), "weight_decay": self.sizing.weight_decay},
            {"params": list(self.net.biases), "weight_decay": 0.0},
        ]

    @torch.no_grad()
    def choose(self, losses: Tensor) -> tuple[TabularNet, Tensor, Tensor]:
        """The best candidate's network, and the grids and labels of held-out rows."""
        best, count = int(losses.argmin()) // self.sizing.members, self.sizing.members
        candidate, members = self.candidates[best], range(best * count, (best + 1) * count)
        judges = [members] if self.has_validation_rows else [range(m, m + 1) for m in members]
        grids, labels, seen = [], [], torch.zeros(len(self.y), dtype=torch.bool, device="cpu")
        for own, rows in zip(judges, self.folds.held.cpu(), strict=False):
            rows = rows[~seen[rows]].unique()
            seen[rows] = True
            grids.append(self._grids(own, candidate, rows))
            labels.append(self.y[rows])
        net = self.net.subset(members, candidate.warp, candidate.path)
        if len(self.label_shape) > 1:
            net.config["shape"] = self.label_shape
        y = move(torch.cat(labels).view(-1, *self.label_shape), losses.device)
        return net, torch.cat(grids).view(*y.shape, -1), y

    def _grids(self, members: range, candidate: Candidate, rows: Tensor) -> Tensor:
        # The path was fitted on these rows and would flatter them, so use cross-validated shifts.
        net = self.net.subset(members, candidate.warp, None)
        x = self.first_layer.x
        grid = torch.cat([net(part) for part in x[rows.to(x.device)].split(self.chunk)])
        return grid + candidate.shifts[rows, ..., None].to(grid.device)


def _flat(y: Tensor) -> Tensor:
    """Labels on the CPU as float64 (n,) or (n, outputs)."""
    return (y.flatten(1) if y.ndim > 1 else y).cpu().double()
