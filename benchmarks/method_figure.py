"""The picture in docs/method.md: a grid, the DP's cells and the chain.

python benchmarks/method_figure.py    # needs matplotlib
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

from torchcdp.dp import Chain

EDGES = np.array([0, 1.5, 2.3, 2.9, 3.4, 3.85, 4.4, 5.1, 6.2, 9, 9.9, 10.55, 11.5, 13.3])
CELLS, ANCHOR, LABEL = len(EDGES) - 1, 9, 5.6
DARK, LIGHT, RED = "#1f5fa8", "#c3cfdd", "#c0392b"


def draw_grid(axes: plt.Axes, chain: Chain, grid: torch.Tensor) -> None:
    widths = np.diff(EDGES)
    chosen = chain.sets(grid, [ANCHOR / CELLS])[0, 0].contains(EDGES[:-1] + widths / 2)
    colours = [DARK if inside else LIGHT for inside in chosen]
    axes.bar(EDGES[:-1], 1 / (CELLS * widths), widths, align="edge", color=colours, ec="white")
    axes.plot(EDGES, np.zeros_like(EDGES), "k|", markersize=10, clip_on=False)
    title = f"A grid of {CELLS} cells of equal mass. Dark: the DP's best {ANCHOR}, in k = 2 runs"
    axes.set_title(title, loc="left")
    axes.set(ylabel="density", yticks=[])


def draw_chain(axes: plt.Axes, chain: Chain, grid: torch.Tensor) -> None:
    counts = range(1, CELLS + 1)
    sets = chain.sets(grid, [count / CELLS for count in counts])[0]
    for count, pieces in zip(counts, sets.tolist(), strict=True):
        bars = [(low, high - low) for low, high in pieces]
        axes.broken_barh(bars, (count - 0.35, 0.7), color=DARK if count == ANCHOR else LIGHT)
    axes.text(11.7, ANCHOR, "anchor", color=DARK, va="center")
    score = chain.score(grid, torch.tensor([LABEL])).item()
    axes.plot([LABEL, LABEL], [0.4, score * CELLS], ":", color=RED)
    axes.plot(LABEL, score * CELLS, "o", color=RED)
    text = (
        f"y = {LABEL} enters after\n{score * CELLS:.2f} of {CELLS} cells:\nits score is {score:.2f}"
    )
    axes.text(LABEL + 0.2, 6, text, color=RED, va="center")
    axes.set_title("The chain: nested sets, which shrink and grow from the anchor", loc="left")
    axes.set(xlabel="y", ylabel="cells covered", yticks=counts[::2], ylim=(0.4, CELLS + 0.6))


if __name__ == "__main__":
    figure, panels = plt.subplots(
        2, figsize=(7.5, 5.2), sharex=True, height_ratios=[1, 2], layout="constrained"
    )
    for draw, axes in zip([draw_grid, draw_chain], panels, strict=True):
        draw(axes, Chain(k=2, anchor=ANCHOR), torch.from_numpy(EDGES)[None])
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(Path(__file__).parents[1] / "docs/images/method.png", dpi=110)
