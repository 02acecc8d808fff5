"""Two small networks that end in a head: the choices `net=mlp` and `net=cnn` of the commands."""

from collections.abc import Sequence
from itertools import pairwise

from torch import nn

from torchcdp.inputs.checks import check_count
from torchcdp.nn.heads import MixtureHead

__all__ = ["cnn", "mlp"]


def mlp(
    in_features: int,
    hidden: Sequence[int] = (128, 128),
    dropout: float = 0.0,
    outputs: int = 1,
) -> nn.Sequential:
    """Build fully connected layers under a `MixtureHead`.

    Args:
        in_features: The count of numbers in a row of x. A row with several axes is flattened.
        hidden: The width of each layer.
        dropout: The share of each layer's units that a training step leaves out.
        outputs: H for labels `(B, H)`, or 1 for labels `(B,)`.

    Returns:
        A network from x `(B, ...)` to quantiles `(B, n)` or `(B, H, n)`.

    Raises:
        ValueError: If a size is not a whole number from 1.

    >>> import torch
    >>> mlp(3, hidden=[8])(torch.zeros(2, 3)).shape
    torch.Size([2, 129])
    """
    widths = [check_count(in_features, "in_features"), *(check_count(n, "hidden") for n in hidden)]
    net = nn.Sequential(nn.Flatten())
    for before, after in pairwise(widths):
        net.extend([nn.Linear(before, after), nn.SiLU(), nn.Dropout(dropout)])
    return net.append(MixtureHead(widths[-1], outputs=outputs))


def cnn(
    in_channels: int,
    channels: Sequence[int] = (16, 32),
    hidden: int = 128,
    outputs: int = 1,
) -> nn.Sequential:
    """Build convolutional layers and one fully connected layer under a `MixtureHead`.

    Args:
        in_channels: The channels of an image.
        channels: The channels of each convolution, which is followed by halving the image's sides.
        hidden: The width of the fully connected layer.
        outputs: H for labels `(B, H)`, or 1 for labels `(B,)`.

    Returns:
        A network from images `(B, in_channels, height, width)` of any size to quantiles `(B, n)`
        or `(B, H, n)`.

    Raises:
        ValueError: If a size is not a whole number from 1.

    >>> import torch
    >>> cnn(1)(torch.zeros(2, 1, 16, 16)).shape
    torch.Size([2, 129])
    """
    depths = [
        check_count(in_channels, "in_channels"),
        *(check_count(n, "channels") for n in channels),
    ]
    net = nn.Sequential()
    for before, after in pairwise(depths):
        convolution = nn.Conv2d(before, after, kernel_size=3, padding=1)
        net.extend([convolution, nn.SiLU(), nn.MaxPool2d(2, ceil_mode=True)])
    # A coarse map rather than one average keeps where things are, which angles and places need.
    side = 4
    net.append(nn.AdaptiveAvgPool2d(side))
    return net.extend(mlp(depths[-1] * side * side, [hidden], outputs=outputs))
