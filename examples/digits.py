"""Predict the angle by which a handwritten digit was turned.

    pip install scikit-learn
    python examples/digits.py

Many digits look alike upside down, so a good set is a few short arcs, far apart. The images are
scikit-learn's copy of the UCI optical digits, by E. Alpaydin and C. Kaynak.
"""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader

import torchcdp
from torchcdp.nn import MixtureHead


def split_images():
    """Images (n, 1, 16, 16): 1,000 to train on, 400 to calibrate on and 397 to test on."""
    images = torch.tensor(load_digits().images, dtype=torch.float32)[:, None] / 16
    images = F.interpolate(images, size=16, mode="bilinear")
    return images[torch.randperm(len(images))].split([1000, 400, 397])


def turn(images):
    """Turn each image by a fresh random angle. Return the images and the angles in degrees."""
    images = torch.stack(list(images))
    degrees = 360 * torch.rand(len(images))
    cos, sin, zero = degrees.deg2rad().cos(), degrees.deg2rad().sin(), torch.zeros(len(images))
    rotations = torch.stack([cos, -sin, zero, sin, cos, zero], 1).view(-1, 2, 3)
    places = F.affine_grid(rotations, images.shape, align_corners=False)
    return F.grid_sample(images, places, align_corners=False), degrees


def make_net():
    return nn.Sequential(
        nn.Conv2d(1, 16, 3, padding=1),
        nn.ReLU(),
        nn.Conv2d(16, 32, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(32 * 8 * 8, 128),
        nn.ReLU(),
        MixtureHead(128),
    )


def main(epochs=150):
    torch.manual_seed(0)
    train, calibration, test = split_images()
    loader = DataLoader(train, batch_size=64, shuffle=True, collate_fn=turn)

    model = torchcdp.ConformalRegressor(make_net(), k=4, alpha=0.1)
    model.fit(loader, epochs=epochs).calibrate(*turn(calibration))

    images, degrees = turn(test)
    sets = model.predict(images)
    coverage, size = sets.contains(degrees).double().mean(), sets.volume.mean()
    print(f"turned by {degrees[0]:.1f} degrees: {sets[0]}")
    print(f"coverage {coverage:.3f}, mean size {size:.1f} degrees")
    return coverage, size


if __name__ == "__main__":
    main()
