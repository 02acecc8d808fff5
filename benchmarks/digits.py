"""Turned digits: four intervals against one, and against CQR, all on the same network.

python benchmarks/digits.py [--seeds 3] [--picture docs/images/digits.png]
"""

import argparse
import runpy
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from markdown_table import print_table
from torch.utils.data import DataLoader

import torchcdp
from torchcdp import baselines

EXAMPLE = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "digits.py"))
ANGLES = 5  # readings of each calibration and test image
COLOURS = {"k = 4": "#0072b2", "k = 1": "#e69f00", "CQR": "#999999"}


def run(seed):
    """The test images, their angles, each method's sets, and the CPU seconds of `fit`."""
    torch.manual_seed(seed)
    turn, (train, *others) = EXAMPLE["turn"], EXAMPLE["split_images"]()
    model = torchcdp.ConformalRegressor(EXAMPLE["make_net"](), seed=seed)
    start = time.process_time()
    model.fit(DataLoader(train, batch_size=64, shuffle=True, collate_fn=turn), epochs=150)
    seconds = time.process_time() - start

    calibration, (images, degrees) = (turn(part.repeat(ANGLES, 1, 1, 1)) for part in others)
    sets = {}
    for k in 4, 1:
        model.k = k
        sets[f"k = {k}"] = model.calibrate(*calibration).predict(images)
    sets["CQR"] = baselines.CQR(model).calibrate(*calibration).predict(images)
    return images, degrees, sets, seconds


def draw(images, degrees, sets, path, count=6):
    """The first test images, each inside a ring of angles for every method."""
    figure, axes = plt.subplots(1, count, figsize=(1.7 * count, 2.3), subplot_kw={"polar": True})
    for row, axis in enumerate(axes):
        axis.set(ylim=(0, 1), theta_zero_location="N")
        axis.axis("off")
        for radius, (name, colour) in zip((0.9, 0.76, 0.62), COLOURS.items(), strict=True):
            axis.bar(0, 0.11, 2 * torch.pi, radius - 0.055, color="#f3f3f3")
            for ends in sets[name][row].tolist():
                low, high = torch.tensor(ends).clamp(0, 360).deg2rad().tolist()
                style = {"color": colour, "edgecolor": colour, "linewidth": 0.8, "label": name}
                axis.bar(low, 0.11, high - low, radius - 0.055, align="edge", **style)
        axis.plot(degrees[row].deg2rad(), 1.04, "k.", clip_on=False, label="true angle")
        inset = axis.inset_axes((0.31, 0.31, 0.38, 0.38))
        inset.imshow(images[row, 0], cmap="gray_r")
        inset.axis("off")
        sizes = " / ".join(f"{sets[name].volume[row]:.0f}°" for name in COLOURS)
        axis.set_title(sizes, fontsize=9, pad=10)
    handles = dict(zip(*reversed(axes[0].get_legend_handles_labels()), strict=True))
    names = [*COLOURS, "true angle"]
    figure.legend(
        [handles[name] for name in names], names, loc="lower center", ncols=4, frameon=False
    )
    figure.subplots_adjust(0.01, 0.12, 0.99, 0.88, 0.12)
    figure.savefig(path, dpi=110, bbox_inches="tight")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--picture", type=Path)
    options = parser.parse_args()
    runs = [run(seed) for seed in range(options.seeds)]
    rows = []
    for name in COLOURS:
        covered = torch.stack([sets[name].contains(y).double().mean() for _, y, sets, _ in runs])
        sizes = torch.stack([sets[name].volume.mean() for _, _, sets, _ in runs])
        spread = f"{sizes.min():.1f} to {sizes.max():.1f}"
        rows.append([name, f"{covered.mean():.3f}", f"{sizes.mean():.1f}", spread])
    print_table(["sets", "coverage", "mean size in degrees", "over the seeds"], rows)
    print(f"fit took {sum(result[3] for result in runs) / len(runs):.0f} CPU seconds")
    if options.picture:
        draw(*runs[0][:3], options.picture)


if __name__ == "__main__":
    main()
