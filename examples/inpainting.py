"""Complete the hidden lower half of a handwritten digit, with a set for each pixel.

    pip install scikit-learn
    python examples/inpainting.py

A hidden pixel is often either blank or inked, so two pieces can leave out the greys between. The
images are scikit-learn's copy of the UCI optical digits, by E. Alpaydin and C. Kaynak.
"""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import nn

import torchcdp
from torchcdp import baselines, metrics, plots
from torchcdp.nn import MixtureHead

GREYS = range(17)  # The values that a pixel can take.


def make_net():
    return nn.Sequential(
        nn.Flatten(),
        nn.Linear(32, 256),
        nn.ReLU(),
        nn.Linear(256, 16 * 32),
        nn.ReLU(),
        nn.Unflatten(1, (16, 4, 8)),
        nn.Conv2d(16, 32, 3, padding=1),
        nn.ReLU(),
        MixtureHead(32, components=4, channels_first=True),  # (B, 32, 4, 8) to (B, 4, 8, 129)
    )


def main(epochs=40, seed=0, picture="inpainting.png"):
    torch.manual_seed(seed)
    images = torch.tensor(load_digits().images, dtype=torch.float32)
    parts = images[torch.randperm(len(images))].split([1000, 400, 397])
    train, calibration, (x, y) = ((part[:, :4] / 16, part[:, 4:]) for part in parts)

    model = torchcdp.ConformalRegressor(make_net(), pooled=True, bounds=(0, 16), step=1, seed=seed)
    model.fit(*train, epochs=epochs)
    methods = {"CQR": baselines.CQR(model).calibrate(*calibration).predict(x)}
    for model.k in 1, 2:
        methods[f"k = {model.k}"] = sets = model.calibrate(*calibration).predict(x)

    results = {}
    for name, own in methods.items():
        coverage = float(metrics.pooled_coverage(own, y))
        greys = float(sum(own.contains(grey).double().mean() for grey in GREYS))
        results[name] = coverage, greys
        print(f"{name}: coverage {coverage:.3f}, {greys:.2f} of 17 greys a pixel")

    figure, axes = plt.subplots(1, 3, figsize=(10, 2.2), layout="constrained")
    plots.image(axes, sets[0], y[0], step=1)
    figure.savefig(picture, dpi=100)
    return results


if __name__ == "__main__":
    main()
