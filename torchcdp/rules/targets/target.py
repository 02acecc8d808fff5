"""The spaces of all of a row's outputs. Work is done once for each space, not for each output."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchcdp._warnings import warn
from torchcdp.dp.levels import GridLevels
from torchcdp.inputs.devices import constant
from torchcdp.rules.targets.base import Space
from torchcdp.rules.targets.circle import Circle
from torchcdp.rules.targets.lattice import Lattice
from torchcdp.sets import IntervalSet

# The kinds of space, each under the field that calls for it. The first that is set decides.
SPACES: dict[str, type[Space]] = {"period": Circle, "step": Lattice}

# The outputs that go through the chain together; a slice stands for all.
Outputs = list[int] | slice


def make_space(**fields: Any) -> Space:
    """The space with these fields, of which any may be None."""
    given = {name: value for name, value in fields.items() if value is not None}
    return next((kind for name, kind in SPACES.items() if name in given), Space)(**given)


@dataclass(frozen=True)
class Target:
    """Distinct `spaces`, and the `index` of each output's own; None if there is only one.

    The spaces all have the same period, or none has one.
    """

    spaces: tuple[Space, ...] = (Space(),)
    index: list[int] | None = None

    @classmethod
    def of(cls, spaces: Sequence[Space], index: Any = None) -> Self:
        """From spaces that may repeat. By default there is one for each output."""
        distinct = tuple(dict.fromkeys(spaces))
        if len(distinct) == 1:
            return cls(distinct)
        places = np.array([distinct.index(space) for space in spaces])
        return cls(distinct, (places if index is None else places[index]).tolist())

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        return cls.of([make_space(**space) for space in saved["spaces"]], saved["index"])

    def to_json(self) -> dict[str, Any]:
        return {"spaces": list(map(asdict, self.spaces)), "index": self.index}

    def __getitem__(self, output: int) -> Space:
        return self.spaces[0 if self.index is None else self.index[output]]

    def for_outputs(self, outputs: slice) -> Self:
        """The target of some of the outputs."""
        if self.index is None:
            return self
        used, index = np.unique(self.index[outputs], return_inverse=True)
        return self.of([self.spaces[which] for which in used], index)

    def option(self, name: str) -> Any:
        """`"bounds"` or `"step"` as the option is written: one value, or one for each output."""
        values = [getattr(space, name) for space in self.spaces]
        if self.index is None or len(set(values)) == 1:
            return values[0]
        return [values[which] for which in self.index]

    def steps(self) -> Tensor:
        """Each output's step, or 1 if it has none: `(outputs or 1,)`."""
        steps = [space.step or 1.0 for space in self.spaces]
        return torch.tensor(steps, dtype=torch.float64, device="cpu")[self.index or [0]]

    def parts(self) -> list[tuple[Space, Outputs]]:
        """Each space, with its outputs."""
        if self.index is None:
            return [(self.spaces[0], slice(None))]
        return [(self[outputs[0]], outputs) for outputs in alike_outputs(self.index)]

    def rounded_like(self, y: Tensor) -> Self:
        """With room for the rounding in training labels `(n, outputs)`."""
        rounded = {space: space.rounded_like(y[:, own]) for space, own in self.parts()}
        return self.of([rounded[space] for space in self.spaces], self.index)

    def rounded_as(self, fitted: "Target") -> Self:
        """With the rounding that `fit` saw, wherever the step is still the same."""
        own, other = np.broadcast_arrays(self.index or [0], fitted.index or [0])
        pairs, index = np.unique(np.stack([own, other], 1), axis=0, return_inverse=True)
        return self.of(
            [_rounded_as(self.spaces[i], fitted.spaces[j]) for i, j in pairs], index.ravel()
        )

    def cut(self, sets: IntervalSet) -> IntervalSet:
        """Cut sets `(B, outputs, ...)` to their spaces. One space takes sets of any shape."""
        if self.index is None:
            return self.spaces[0].cut(sets)

        def ends(space: Space, lower: Tensor, upper: Tensor) -> list[Tensor]:
            inside = space.cut(IntervalSet(lower, upper))
            return [inside.lower, inside.upper]

        return self.as_sets(*by_outputs(ends, self.parts(), sets.lower, sets.upper))

    def unrolled(self, grid: Tensor, y: Tensor, levels: GridLevels) -> tuple[Tensor, Tensor]:
        """Grids `(*, n)` and their labels `(*,)` on a line. Only a circle changes them."""
        grid = self.spaces[0].unroll(grid, levels)
        return grid, self.spaces[0].lift(y, grid)

    def nearest(self, y: Tensor) -> Tensor:
        """The nearest value in its own space to each of y `(B, outputs, ...)`."""
        if self.index is None:
            return self.spaces[0].nearest(y)
        return by_outputs(lambda space, own: [space.nearest(own)], self.parts(), y)[0]

    def mean_size(self, sets: IntervalSet) -> float:
        """Of sets `(B, outputs)`, each measured as its space has it."""
        sizes = [space.size(sets[:, outputs]).flatten() for space, outputs in self.parts()]
        return torch.cat(sizes).double().mean().item()

    def as_sets(self, lower: Tensor, upper: Tensor) -> IntervalSet:
        """The sets with these ends `(..., k)`."""
        return IntervalSet(lower, upper, self.spaces[0].period)


class BrokenLabels:
    """Counts the calibration labels that break their space, batch by batch, to warn once."""

    def __init__(self) -> None:
        self._labels: Counter[Space] = Counter()
        self._broken: Counter[tuple[Space, str, str]] = Counter()
        self._examples: dict[tuple[Space, str, str], tuple[str, float]] = {}

    def add(self, target: Target, y: Tensor) -> Self:
        """Take in float64 labels `(n, outputs)` on the CPU."""
        for space, outputs in target.parts():
            if space == Space():
                continue
            own, alone = y[:, outputs], isinstance(outputs, list) and len(outputs) == 1
            self._labels[space] += int((~own.isnan()).sum())
            for where, *words in space.breaches(own):
                if count := int(where.sum()):
                    key: Any = space, *words
                    name = f"y[:, {outputs[0]}]" if alone else "y"  # type: ignore[index]
                    self._broken[key] += count
                    self._examples.setdefault(key, (name, own[where][0].item()))
        return self

    def warn(self) -> None:
        for (space, what, advice), (name, example) in self._examples.items():
            warn(
                f"{self._broken[space, what, advice]} of {self._labels[space]} calibration labels "
                f"of {name} lie {what}, such as {example!r}. {advice}"
            )


def _rounded_as(space: Any, fitted: Any) -> Space:
    same = space.step and (space.step, space.period) == (fitted.step, fitted.period)
    return replace(space, slack=fitted.slack) if same else space


def alike_outputs(*traits: Sequence[float]) -> list[list[int]]:
    """The outputs, in groups that agree in every trait. A trait has a number for each output."""
    _, kind = np.unique(np.stack(traits, 1), axis=0, return_inverse=True)
    return [np.flatnonzero(kind == which).tolist() for which in range(kind.max() + 1)]


def by_outputs(
    task: Callable[..., list[Tensor]], parts: Sequence[tuple[Any, Outputs]], *values: Any
) -> list[Tensor]:
    """Call `task(key, *values)` on each part's outputs, and put its results back in order.

    Tensors, and the results, are `(B, outputs, ...)`. Every part gets other values as they are.
    """
    results, device = [], values[0].device
    order: list[int] = []
    for key, outputs in parts:
        own = constant(outputs, device)  # type: ignore[arg-type]
        results.append(task(key, *(v[:, own] if isinstance(v, Tensor) else v for v in values)))
        order += outputs  # type: ignore[arg-type]
    places = constant(order, device).argsort()
    return [torch.cat(each, 1)[:, places] for each in zip(*results, strict=True)]
