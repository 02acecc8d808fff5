"""Running the commands in this process, and code of a user's own for them to call."""

import json
import os
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
from hydra._internal.hydra import Hydra
from torch import nn
from torch.utils.data import DataLoader, Dataset

from torchcdp.cli.commands import train
from torchcdp.nn import QuantileHead

TINY = ["trainer.epochs=2", "output_dir=out"]
SMALL = ["trainer.width=8", "trainer.members=2"]
SHOPS = ["data=table", "data.path=shops (2).csv", "data.target=sold", "data.ids=code"]


def call(command, *arguments):
    with patch.object(sys, "argv", ["command", *arguments]), patch.dict(os.environ):
        os.environ.pop("HYDRA_FULL_ERROR", None)
        # Hydra composes the config an extra time to look for a mode, which none of ours sets.
        with patch.object(Hydra, "get_mode", return_value=None):
            command.main()


def run(*arguments, picture=False):
    """Train into `out`, and return the metrics."""
    own_net = any(argument.lstrip("+").startswith(("net", "model.net")) for argument in arguments)
    draw = train.draw_report if picture else lambda *_: None
    with patch.object(train, "draw_report", draw):
        call(train, *TINY, *([] if own_net else SMALL), *arguments)
    return json.loads(Path("out/metrics.json").read_text())


def write_shops():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "code": [f"{i:04}" for i in range(205)],
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.permutation(205), "D"),
            "region": rng.choice(["Ayr", "Łódź"], 205),
            "price": rng.uniform(1, 5, 205),
            "Sold": np.append(rng.poisson(3, 200), [np.nan] * 5),
        }
    )
    frame.to_csv("shops (2).csv", index=False)
    return frame


def holds(frame, y, prefix=""):
    """Whether the sets in a file's columns hold y."""
    lower, upper = (frame.filter(regex=f"^{prefix}{end}_").to_numpy() for end in ("lower", "upper"))
    y = np.asarray(y, float).reshape(-1, 1)
    return ((lower <= y) & (y <= upper)).any(1)


def linear(in_features):
    return nn.Sequential(nn.Linear(in_features, 4), QuantileHead(4, quantiles=17))


class Glows(Dataset):
    """Images whose label is their brightness, which is drawn anew at each reading."""

    def __init__(self, rows=100):
        self.rows = rows

    def __len__(self):
        return self.rows

    def __getitem__(self, index):
        brightness = torch.rand(())
        return brightness + 0.01 * torch.randn(2, 5, 5), brightness


def three_parts():
    loader = DataLoader(Glows(64), 16, shuffle=True)
    return {"train": loader, "validation": Glows(9), "calibration": Glows(30), "test": Glows(20)}


def log_training():
    """A callback that notes each epoch in a file, which parallel jobs can share."""

    def callback(*_):
        with open("trained.log", "a") as log:
            log.write("epoch\n")

    return callback
