"""Pictures of prediction sets. Each function draws on the matplotlib axes given and returns them.

A zero-length interval is drawn as a marker, and an unbounded one ends in an arrowhead at the edge
of the view. On a circle the view is one turn, and an arc across zero shows at both its edges.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchcdp import metrics
from torchcdp.inputs.checks import as_real, as_target
from torchcdp.metrics.hits import sizes
from torchcdp.sets import IntervalSet, split_arcs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["bands", "coverage_curve", "histogram", "horizon", "image", "volume_curve"]


_DARK, _RED = "#333333", "#d62728"


def _values(value: Any, name: str, rows: int | None = None) -> np.ndarray:
    array = as_target(value, name).detach().cpu().numpy()
    if rows is not None and len(array) != rows:
        raise ValueError(f"{name} must have one value for each of {rows} sets, got {len(array)}")
    return array


def _ends(sets: IntervalSet) -> tuple[np.ndarray, np.ndarray]:
    line = split_arcs(sets)
    lower, upper = (ends.detach().cpu().double().numpy() for ends in (line.lower, line.upper))
    return lower, upper


def _wrap(sets: IntervalSet, y: np.ndarray) -> np.ndarray:
    """Labels in the turn that is shown."""
    return y if sets.period is None else y % sets.period


def _view(sets: IntervalSet, y: np.ndarray) -> tuple[float, float]:
    """Limits that show the bulk of the ends and labels, so that outliers do not flatten it."""
    if sets.period is not None:
        return 0.0, sets.period
    groups = (*_ends(sets), y)
    finite = [group[np.isfinite(group)] for group in groups]
    bulk = [np.quantile(group, [0.01, 0.99]) for group in finite if group.size]
    low, high = (np.min(bulk), np.max(bulk)) if bulk else (0.0, 0.0)
    margin = 0.12 * (high - low) or max(1.0, 1e-6 * abs(high))
    return float(low - margin), float(high + margin)


def _draw_labels(ax: Axes, sets: IntervalSet, x: np.ndarray, y: np.ndarray) -> None:
    colours = np.where(sets.to("cpu").contains(y).numpy(), _DARK, _RED)
    size = float(np.clip(3000 / len(y), 1.2, 12))
    ax.scatter(x, _wrap(sets, y), s=size, c=colours, linewidths=0, zorder=3)


def bands(
    ax: Axes,
    sets: IntervalSet,
    x: Any,
    y: Any = None,
    *,
    ylim: tuple[float, float] | None = None,
    color: str = "C0",
    label: str | None = None,
) -> Axes:
    """Draw sets as vertical bands, under their labels. A label outside its set is red.

    Args:
        ax: Where to draw.
        sets: `(n,)`.
        x: Positions `(n,)`: a feature, or any value to order the rows by, such as the rank of
            the predicted median.
        y: Labels `(n,)`, if any.
        ylim: The view; by default the bulk of the sets and labels.
        color, label: Of the bands.

    Returns:
        `ax`.

    Raises:
        ValueError: If the shapes do not match.
    """
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import to_rgb

    if len(sets.shape) != 1 or len(sets) == 0:
        raise ValueError(
            f"sets must have shape (n,) with n >= 1, got {tuple(sets.shape)}; "
            "pick one output or alpha with sets[:, i]"
        )
    x = _values(x, "x", len(sets))
    y = np.empty(0) if y is None else _values(y, "y", len(sets))
    lower, upper = _ends(sets)
    bottom, top = ylim or _view(sets, y)

    # Each band reaches halfway to its neighbours.
    places, place = np.unique(x, return_inverse=True)
    gaps = np.diff(places) if len(places) > 1 else np.ones(1)
    borders = np.append(places - np.append(gaps[0], gaps) / 2, places[-1] + gaps[-1] / 2)
    row, slot = np.nonzero(~np.isnan(lower))
    start, end = lower[row, slot], upper[row, slot]
    left, right = borders[place[row]], borders[place[row] + 1]
    low, high = np.where(start == -np.inf, bottom, start), np.where(end == np.inf, top, end)
    corners = np.array([[left, low], [right, low], [right, high], [left, high]]).transpose(2, 0, 1)
    # An opaque tint, since translucent neighbours would overlap in stripes.
    red, green, blue = (0.6 + 0.4 * channel for channel in to_rgb(color))
    tint = (red, green, blue)
    ax.add_collection(PolyCollection(list(corners), color=tint, linewidth=0.6, label=label))

    for chosen, height, marker in (
        (start == end, start, "_"),
        (start == -np.inf, low, "v"),
        (end == np.inf, high, "^"),
    ):
        if chosen.any():
            at, clip = (x[row[chosen]], height[chosen]), marker == "_"
            ax.plot(*at, marker, color=color, markersize=5, mew=3 if clip else 0, clip_on=clip)
    if len(y):
        _draw_labels(ax, sets, x, y)
    ax.set_xlim(borders[0], borders[-1])
    ax.set_ylim(bottom, top)
    return ax


def horizon(
    ax: Axes, sets: IntervalSet, y: Any = None, *, past: Any = None, color: str = "C0"
) -> Axes:
    """Draw one row's sets along its outputs, as steps 1 to H of a forecast.

    Args:
        ax: Where to draw.
        sets: `(H,)`, as from `model.predict(x)[row]`.
        y: The labels `(H,)` that followed, if any. NaN leaves a gap, and a miss is red.
        past: The values `(T,)` before the forecast, drawn up to step 0.
        color: Of the bands.

    Returns:
        `ax`.

    Raises:
        ValueError: If the shapes do not match.
    """
    from matplotlib.ticker import MaxNLocator

    if len(sets.shape) != 1:
        raise ValueError(
            f"sets must have shape (H,), got {tuple(sets.shape)}; pick one row with sets[row]"
        )
    y = np.full(len(sets), np.nan) if y is None else as_real(y, "y").numpy(force=True)
    past = np.empty(0) if past is None else as_real(past, "past").numpy(force=True)
    if y.shape != sets.shape or past.ndim != 1:
        raise ValueError(
            f"y must have shape ({len(sets)},) and past one axis, got {y.shape} and {past.shape}"
        )
    steps, path = np.arange(1 - len(past), len(sets) + 1), np.concatenate([past, y])
    ahead, observed = steps[len(past) :], ~np.isnan(y)
    bands(ax, sets, ahead, ylim=_view(sets, path), color=color)
    # On a circle, a line between two steps could go the wrong way round.
    ax.plot(steps, _wrap(sets, path), "." if sets.period is not None else "-", color=_DARK, lw=1)
    if observed.any():
        _draw_labels(ax, sets[observed], ahead[observed], y[observed])
    ax.set(xlim=(steps[0] - 0.5, steps[-1] + 0.5), xlabel="steps ahead")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def histogram(ax: Axes, sets: IntervalSet, y: Any, *, color: str = "C0") -> Axes:
    """Draw one set over a histogram of labels.

    Args:
        ax: Where to draw.
        sets: A single set, of shape `()`.
        y: Labels `(n,)`.
        color: Of the set.

    Returns:
        `ax`.

    Raises:
        ValueError: If `sets` is a batch.
    """
    if len(sets.shape) != 0:
        raise ValueError(f"sets must be a single set of shape (), got {tuple(sets.shape)}")
    y = _values(y, "y")
    lower, upper = _ends(sets)
    left, right = _view(sets, y)
    ax.hist(_wrap(sets, y), bins=80, range=(left, right), color="0.45")
    style: dict[str, Any] = {
        "color": color,
        "transform": ax.get_xaxis_transform(),
        "clip_on": False,
        "zorder": 3,
    }
    for start, end in zip(lower[~np.isnan(lower)], upper[~np.isnan(lower)], strict=True):
        low, high = max(start, left), min(end, right)
        ax.axvspan(low, high, color=color, alpha=0.25, linewidth=1, zorder=0)
        ax.plot([low, high], [0, 0], linewidth=4, solid_capstyle="butt", **style)
        ax.plot(low, 0, "<" if start == -np.inf else "o", markersize=5, **style)
        ax.plot(high, 0, ">" if end == np.inf else "o", markersize=5, **style)
    ax.set_xlim(left, right)
    return ax


def image(
    axes: Sequence[Axes], sets: IntervalSet, y: Any = None, *, step: float | None = None
) -> Sequence[Axes]:
    """Draw one image's sets: each pixel's size, its number of pieces, and the labels that missed.

    Args:
        axes: Three axes, or two without labels, as from `figure.subplots(1, 3)`.
        sets: `(H, W)` or `(1, H, W)`, as from `model.predict(x)[row]`.
        y: The labels in that shape, if any. They are drawn in grey, a miss in red, and NaN blank.
        step: Makes size the number of multiples of `step` in a set, in place of its length.

    Returns:
        `axes`.

    Raises:
        ValueError: If the shapes or the number of axes do not match.
    """
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap
    from matplotlib.ticker import MaxNLocator

    if len(sets.shape) < 2 or sets.shape[:-2].numel() != 1:
        raise ValueError(
            f"sets must have shape (H, W), got {tuple(sets.shape)}; pick one row and one channel "
            "with sets[row, channel]"
        )
    if np.asarray(axes, object).shape != (needed := 2 if y is None else 3,):
        raise ValueError(f"axes must list {needed} axes, as from figure.subplots(1, {needed})")
    sets, shape = sets.to("cpu"), sets.shape[-2:]
    size, count = (part.detach().numpy().reshape(shape) for part in (sizes(sets, step), sets.count))
    labels = np.full(shape, np.nan) if y is None else as_real(y, "y").numpy(force=True)
    if labels.shape not in (shape, sets.shape):
        raise ValueError(f"y must have the sets' shape {tuple(sets.shape)}, got {labels.shape}")
    labels = labels.reshape(shape)
    padding = (count == 0) & np.isnan(labels)

    def draw(ax: Axes, values: np.ndarray, blank: np.ndarray, title: str, **style: Any) -> Any:
        ax.set(title=title, xticks=[], yticks=[])
        return ax.imshow(np.ma.masked_where(blank, values), interpolation="nearest", **style)

    def add_scale(ax: Axes, shown: Any, **style: Any) -> None:
        ax.figure.colorbar(shown, ax.inset_axes((1.03, 0, 0.05, 1)), **style)

    # Matplotlib would leave an infinite size blank, so it goes just past the top of the scale.
    top = size[np.isfinite(size)].max(initial=0) or 1.0
    colours = colormaps["viridis"].with_extremes(over=_RED)
    title = "size" if step is None else "points"
    shown = draw(axes[0], size.clip(max=2 * top), padding, title, cmap=colours, vmin=0, vmax=top)
    add_scale(axes[0], shown, extend="max" if np.isinf(size).any() else "neither")
    slots = sets.lower.shape[-1]
    colours = colormaps["YlGnBu"].resampled(slots + 1)
    shown = draw(axes[1], count, padding, "pieces", cmap=colours, vmin=-0.5, vmax=slots + 0.5)
    add_scale(axes[1], shown, ticks=MaxNLocator(integer=True))
    if y is not None:
        observed = ~np.isnan(labels)
        missed = observed & ~sets.contains(np.nan_to_num(labels).reshape(sets.shape)).numpy()
        missed = missed.reshape(shape)
        title = f"misses: {missed.sum():,} of {observed.sum():,}"
        greys = ListedColormap(colormaps["gray"](np.linspace(0.15, 0.85, 256)))
        draw(axes[2], _wrap(sets, labels), ~observed, title, cmap=greys)
        draw(axes[2], missed, ~missed, title, cmap=ListedColormap([_RED]))
    return axes


def _by_alpha(sets: IntervalSet, alpha: Sequence[float]) -> tuple[np.ndarray, list[IntervalSet]]:
    """The target coverages in rising order, and the sets of each."""
    if len(sets.shape) < 2 or sets.shape[-1] != len(alpha):
        raise ValueError(
            f"sets must have shape (n, {len(alpha)}) or (n, ..., {len(alpha)}), one column for "
            f"each alpha, got {tuple(sets.shape)}"
        )
    targets = 1 - np.asarray(alpha, dtype=float)
    order = np.argsort(targets)
    return targets[order], [sets[..., int(column)] for column in order]


def coverage_curve(
    ax: Axes,
    sets: IntervalSet,
    alpha: Sequence[float],
    y: Any,
    *,
    joint: bool = False,
    pooled: bool = False,
    subjects: Any = None,
    **style: Any,
) -> Axes:
    """Draw coverage against 1 - alpha, in the band of its 95 % confidence interval.

    Args:
        ax: Where to draw.
        sets: `(n, alphas)` or `(n, *shape, alphas)`.
        alpha: Those alphas.
        y: Labels `(n,)` or `(n, *shape)`.
        joint, pooled, subjects: As for `metrics.coverage_interval`.
        style: Goes to `Axes.plot`.

    Returns:
        `ax`.

    Raises:
        ValueError: If the shapes do not match.
    """
    targets, columns = _by_alpha(sets, alpha)
    measure = metrics.pooled_coverage if pooled else metrics.coverage
    coverages = [(metrics.joint_coverage if joint else measure)(c, y) for c in columns]
    options: dict[str, Any] = {"joint": joint, "pooled": pooled, "subjects": subjects}
    intervals = [metrics.coverage_interval(c, y, **options) for c in columns]
    low, high = np.transpose(intervals)
    (line,) = ax.plot(targets, coverages, **{"marker": ".", **style})
    # The edge shows the interval even for a single alpha.
    ax.fill_between(targets, low, high, color=line.get_color(), alpha=0.15, linewidth=1)
    ax.plot(targets, targets, color="0.6", linestyle="--", linewidth=1, zorder=1)
    ax.set(xlabel="target coverage", ylabel="coverage of whole rows" if joint else "coverage")
    return ax


def volume_curve(
    ax: Axes,
    sets: IntervalSet,
    alpha: Sequence[float],
    y: Any = None,
    *,
    step: float | None = None,
    **style: Any,
) -> Axes:
    """Draw the mean size of the sets against 1 - alpha.

    Args:
        ax, sets, alpha, style: As for `coverage_curve`.
        y, step: As for `metrics.mean_volume`.

    Returns:
        `ax`.

    Raises:
        ValueError: If the shapes do not match.
    """
    targets, columns = _by_alpha(sets, alpha)
    volumes = np.array([metrics.mean_volume(column, y, step=step) for column in columns])
    (line,) = ax.plot(targets, volumes, **{"marker": ".", **style})
    unbounded = targets[np.isinf(volumes)]
    if len(unbounded):
        at, edge = (unbounded, np.ones_like(unbounded)), ax.get_xaxis_transform()
        ax.plot(*at, "^", color=line.get_color(), transform=edge, clip_on=False)
    ax.set(xlabel="target coverage", ylabel="mean volume" if step is None else "mean points")
    return ax
