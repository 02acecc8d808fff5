"""The figures for a circle in docs/targets.md.

    python benchmarks/bearings.py

A bearing is a centre that follows x, plus normal noise of 15 degrees: the best arc is 49.3 long.
"""

import math

import torch
from markdown_table import print_table
from torch import Tensor, nn
from torch.distributions import VonMises

from torchcdp import ConformalRegressor, metrics

TRAIN, CALIBRATION, TEST = slice(4000), slice(4000, 24_000), slice(24_000, 44_000)


class KnownAngle(nn.Module):
    def forward(self, x: Tensor) -> VonMises:
        return VonMises(x[:, 0], 15.0)


def figures(model: ConformalRegressor, x: Tensor, y: Tensor) -> list[str]:
    sets = model.calibrate(x[CALIBRATION], y[CALIBRATION]).predict(x[TEST])
    outside = 1 - metrics.coverage(sets, model.median(x[TEST]))
    values = metrics.mean_volume(sets), metrics.coverage(sets, y[TEST]), outside
    return [str(model.period), str(model.k), *(f"{value:.3f}" for value in values)]


def main() -> None:
    torch.manual_seed(0)
    x, noise, rows = torch.rand(TEST.stop, 3), 15 * torch.randn(TEST.stop), []
    centres = {
        "near north": 20 * x[:, 0] - 10,
        "near south": 20 * x[:, 0] + 170,
        "all round": 360 * x[:, 0],
    }
    for name, centre in centres.items():
        y = (centre + noise) % 360
        for period in None, 360:
            model = ConformalRegressor(period=period).fit(x[TRAIN], y[TRAIN], progress=False)
            for model.k in 1, 4:
                rows.append([name, *figures(model, x, y)])
    x = math.tau * x[:, :1] - math.pi
    y = KnownAngle()(x).sample()
    for period in None, math.tau:
        rows.append(["VonMises", *figures(ConformalRegressor(KnownAngle(), period=period), x, y)])
    print_table(["case", "period", "k", "size", "coverage", "medians outside"], rows, "Bearings")


if __name__ == "__main__":
    main()
