"""A monotone map between the target and a roughly standard normal variable."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcdp.inputs.devices import for_float64
from torchcdp.nn.circle import Period, around_mean, nearest_turn
from torchcdp.nn.constants import Constant, upgrade_buffer

REACH = 6.0  # the knots span z in [-REACH, REACH]
_STEPS = 1536
_STEP = 2 * REACH / _STEPS
_BANDWIDTH = 0.6  # in z
_TURNS = 3  # that the knots span, for labels all round a circle
_TURN = 2 * REACH / _TURNS  # in z
_FAR = 100.0  # in z: no component has any mass this far away


def centre_and_spread(y: Tensor) -> tuple[Tensor, Tensor]:
    """The median of y (n, *) and a positive spread that outliers do not move, both (*).

    NaN is skipped.
    """
    centre = _median(y).nan_to_num(0.0)
    distance = (y - centre).abs()
    return centre, (1.5 * _median(distance.where(distance > 0, math.nan))).nan_to_num(1.0)


def _median(values: Tensor) -> Tensor:
    # `nanmedian` along an axis is not deterministic on CUDA. Sorting puts NaN last.
    middle = ((~values.isnan()).sum(0, keepdim=True) - 1).clamp_min(0) // 2
    return values.sort(0).values.gather(0, middle)[0]


class Warp(nn.Module):
    """The target y as a non-decreasing, piecewise linear function of z, one for each output.

    It follows the labels' smoothed normal scores, which tames skew and heavy tails.
    It is flat at each point mass: a whole stretch of z maps to exactly the
    repeated value, so a continuous distribution of z gives that value a probability.

    On a circle, labels that keep to one side are unwrapped and treated as on a line. For labels
    all round it, the warp repeats with each turn, so a mode may lie across any point.

    `knots` holds y at evenly spaced z: (steps + 1,), or (outputs, steps + 1) if `outputs` is
    given. `resolution` holds the step to which each output's labels are rounded.
    """

    def __init__(self, outputs: int | None = None) -> None:
        super().__init__()
        self.outputs = outputs
        zeros = torch.zeros(outputs or (), dtype=torch.float64, device="cpu")
        self.knots = Constant(_generic_knots(zeros, zeros + 1))
        self.resolution = Constant(zeros.reshape(-1))

    def rescale(
        self,
        centre: Tensor,
        spread: Tensor,
        where: Tensor | None = None,
        period: Period | None = None,
    ) -> None:
        """Use a generic shape: linear near `centre`, and on a line logarithmic far from it."""
        self.knots.set(_generic_knots(centre, spread, period), where)
        self.resolution.set(torch.zeros_like(centre).reshape(-1), where)

    def adapt(self, y: Tensor, period: float | None = None) -> None:
        """Take the shape, the point masses and the rounding from labels (n,) or (n, outputs)."""
        y = around_mean(y.detach().cpu().double().reshape(len(y), -1), period)
        knots, resolutions = [], []
        for output, labels in enumerate(y.T.numpy()):
            values, counts = np.unique(labels[~np.isnan(labels)], return_counts=True)
            if not len(values):
                raise ValueError(f"y must hold at least one label for output {output}, got none")
            varies = len(values) > 1
            if period is not None and _go_round(values, counts, period):
                knots.append(_periodic_knots(values, counts, period))
            else:
                knots.append(_knots(values, counts) if varies else np.full(_STEPS + 1, values[0]))
            resolutions.append(np.median(np.diff(values)) if varies else 0.0)
        self.knots.set(torch.from_numpy(np.stack(knots) if self.outputs else knots[0]))
        self.resolution.set(torch.from_numpy(np.array(resolutions)))

    def forward(self, z: Tensor, output: Tensor | None = None) -> Tensor:
        """Map z (*), or (*, outputs, n), to float64 targets of the same shape.

        For z (*, n) in another layout, `output` gives each grid's output, and broadcasts to (*).
        """
        knots = self.knots.value.flatten()
        position = ((for_float64(z) + REACH) / _STEP).clamp(0, _STEPS)
        # A NaN must come out as NaN, not as a wild index.
        cell = position.detach().nan_to_num().long().clamp_max(_STEPS - 1)
        flat = self._flat_index(cell, output).flatten()
        low = knots.index_select(0, flat).view_as(cell)
        rise = knots.diff().index_select(0, flat).view_as(cell)
        return torch.addcmul(low, rise, (position - cell).double())

    def interval(self, y: Tensor, period: Period | None = None) -> tuple[Tensor, Tensor]:
        """The start and width of the stretch of z that each label, (*) or (*, outputs), stands for.

        That is the flat stretch for a point mass, and otherwise one rounding step,
        which keeps a likelihood from collapsing onto ties. NaN gives some finite stretch.
        """
        knots = self.knots.value.view(-1, _STEPS + 1)
        labels = for_float64(y).double().nan_to_num(0.0).reshape(-1, len(knots))
        if period is not None:
            labels = nearest_turn(labels, knots[:, _STEPS // 2], period)
        labels = labels.T.contiguous()
        first = torch.searchsorted(knots, labels)
        last = torch.searchsorted(knots, labels, right=True) - 1
        cell = (first - 1).clamp(0, _STEPS - 1)
        low = knots.gather(1, cell)
        rise = (knots.gather(1, cell + 1) - low).clamp_min(1e-300)
        middle = cell + ((labels - low) / rise).clamp(0, 1)
        radius = (self.resolution.value[:, None] / 2 / rise).clamp(0.05, 0.15 / _STEP)
        atom = last > first
        start = torch.where(atom, first, middle - radius) * _STEP - REACH
        width = torch.where(atom, last - first, 2 * radius) * _STEP
        return start.T.reshape(y.shape).float(), width.T.reshape(y.shape).float()

    def turn(self, period: Period) -> Tensor:
        """How far apart in z the copies of a label on a circle lie, () or (outputs,)."""
        knots = self.knots.value
        repeats = ((knots[..., -1] - knots[..., 0]) / period - _TURNS).abs() < 1e-9
        return torch.where(repeats, _TURN, _FAR).float()

    def _flat_index(self, cell: Tensor, output: Tensor | None) -> Tensor:
        if self.outputs is None:
            return cell
        output = torch.arange(self.outputs, device=cell.device) if output is None else output
        return cell + output.to(cell.device)[..., None] * (_STEPS + 1)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        upgrade_buffer(state, f"{prefix}table_bits", f"{prefix}knots", bits=True)
        upgrade_buffer(state, f"{prefix}resolution_bits", f"{prefix}resolution", bits=True)
        super()._load_from_state_dict(state, prefix, *rest)


def _generic_knots(centre: Tensor, spread: Tensor, period: Period | None = None) -> Tensor:
    z = torch.linspace(-REACH, REACH, _STEPS + 1, dtype=torch.float64, device=centre.device)
    if period is not None:
        return centre[..., None] + (period * torch.ones_like(spread))[..., None] * z / _TURN
    return centre[..., None] + spread[..., None] * z.sinh()


def _go_round(values: np.ndarray, counts: np.ndarray, period: float) -> bool:
    """Whether the quarter of the circle that is opposite the median holds 1 % of the labels."""
    median = values[np.searchsorted(counts.cumsum(), counts.sum() / 2)]
    return counts[abs(values - median) > 3 / 8 * period].sum() >= 0.01 * counts.sum()


def _periodic_knots(values: np.ndarray, counts: np.ndarray, period: float) -> np.ndarray:
    """Knots that rise by `period` in each turn: evenly, but for a flat stretch at a point mass."""
    steps, atom = _STEPS // _TURNS, _point_masses(counts)
    low = (values[0] + values[-1] - period) / 2  # where the turn of the labels starts
    if not atom.any():
        return low + period * (np.arange(_STEPS + 1) / steps - _TURNS // 2)
    flat = np.floor(0.8 * steps * counts[atom] / counts.sum())  # The rest is for rising.
    rising = np.round((steps - flat.sum()) * (values[atom] - low) / period)
    # At least a step between two flat stretches, so that each has its own knots.
    ends = np.stack([rising + flat.cumsum() - flat, rising + flat.cumsum()], 1)
    ends[1:, 0] += rising[1:] == rising[:-1]
    turns = np.arange(-_TURNS, _TURNS + 1)[:, None]
    # As `nearest_turn` computes it, so that a label meets its flat stretch exactly.
    masses = values[atom].repeat(2)
    labels = masses % period + period * (np.floor(masses / period) + turns)
    places = ends.flatten() + steps * (turns + _TURNS // 2)
    return np.interp(np.arange(_STEPS + 1), places.flatten(), labels.flatten())


def _point_masses(counts: np.ndarray) -> np.ndarray:
    """Mark the values that are common outright, or far more so than their neighbours."""
    share = counts / counts.sum()
    around = np.lib.stride_tricks.sliding_window_view(np.pad(counts, 3, "reflect"), 7)
    heaped = (share >= 0.01) & (counts >= 4 * np.median(around, axis=1))
    return (counts >= 5) & (heaped | (share >= 0.05))


def _knots(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The target at every step of z, from two or more distinct labels and their counts."""

    def step_at(rank: np.ndarray) -> np.ndarray:
        z = torch.special.ndtri(torch.from_numpy(rank / n)).numpy()
        return (z.clip(-REACH, REACH) + REACH) / _STEP

    n, above, atom = counts.sum(), counts.cumsum(), _point_masses(counts)
    starts = np.ceil(step_at((above - counts)[atom])).astype(int)
    ends = np.floor(step_at(above[atom]) - 1e-9).astype(int) + (above[atom] == n)
    steps = np.concatenate([starts, ends, step_at((above - counts / 2)[~atom])])
    labels = np.concatenate([values[atom], values[atom], values[~atom]])
    order = steps.argsort()
    knots = np.interp(np.arange(_STEPS + 1), steps[order], labels[order])

    # The most extreme labels may be outliers, so the ends go on in a straight line instead.
    first = round(step_at(np.array([min(4.0, n / 4)]))[0])
    last = _STEPS - first
    centre, spread = map(float, centre_and_spread(torch.from_numpy(np.repeat(values, counts))))
    for a, b in zip([first, *ends], [*starts, last], strict=True):
        if b - a > 1:
            # On a logarithmic scale, so that a far tail does not leak into the bulk.
            smooth = np.sinh(_smooth(np.arcsinh((knots[a : b + 1] - centre) / spread)))
            knots[a + 1 : b] = (centre + spread * smooth[1:-1]).clip(knots[a], knots[b])
    run = min(round(_BANDWIDTH / _STEP), last - first)
    rise = np.arange(1, first + 1) / run
    if not atom[0]:
        knots[:first] = knots[first] - (knots[first + run] - knots[first]) * rise[::-1]
    if not atom[-1]:
        knots[last + 1 :] = knots[last] + (knots[last] - knots[last - run]) * rise
    return np.maximum.accumulate(knots)


def _smooth(curve: np.ndarray) -> np.ndarray:
    """Blur an increasing curve; it stays increasing and keeps its two ends."""
    radius = round(3 * _BANDWIDTH / _STEP)
    kernel = np.exp(-0.5 * np.linspace(-3, 3, 2 * radius + 1) ** 2)
    padded = np.pad(curve, radius, "reflect", reflect_type="odd")
    return np.convolve(padded, kernel / kernel.sum(), "valid")
