"""Tables and figures for paper.py."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image


def mean_and_error(values) -> str:
    values = np.asarray(values, dtype=float)
    return f"{values.mean():.3f} ± {values.std(ddof=1) / len(values) ** 0.5:.3f}"


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(3.4 * columns, 2.7 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save(figure: Figure, path: Path) -> None:
    """Write a palette PNG, which is small enough to keep with the docs."""
    figure.savefig(path, dpi=85)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    small.save(path, optimize=True)
