"""The models behind the saved fixtures. The files are never written again."""

from pathlib import Path

from torch import nn

from torchcdp.nn import FromGaussian, MixtureHead, QuantileHead

FIXTURES = Path(__file__).parent / "fixtures"

CASES = {
    "mixture": {"net": "mixture"},
    "quantile": {"net": "quantile", "settings": {"objective": "marginal"}},
    "headless": {"net": "headless", "settings": {"levels": [0.02, 0.25, 0.5, 0.75, 0.98]}},
    "groups": {"net": "mixture", "options": ["groups"]},
    "weights": {"net": "quantile", "options": ["weights"]},
    "identity": {
        "net": "identity",
        "settings": {"levels": [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98]},
    },
    "default": {"net": "default", "settings": {"objective": "marginal"}},
}


def make_net(name):
    kind = CASES[name]["net"]
    if kind in ("default", "identity"):
        return None if kind == "default" else nn.Identity()
    last = {
        "mixture": lambda: MixtureHead(8, components=3, quantiles=33),
        "quantile": lambda: QuantileHead(8, quantiles=33),
        "headless": lambda: nn.Linear(8, 5),
    }
    return nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.ReLU(), last[kind]())


# Version 2's files, with the network that each needs.
NETS_2 = {
    "joint": lambda: None,
    "cross": lambda: None,
    "adapter": lambda: nn.Sequential(nn.Linear(3, 2), FromGaussian("softplus")),
}


# Models on given quantiles, with groups. Each has a file of rows and results beside it.
ON_QUANTILES = ["v2/groups", "v3/pooled", "v3/circle"]


def results_on_quantiles(model, grid, y):
    """What is kept beside such a model. Its groups alternate between a word and a number."""
    groups = ["a", 7] * (len(y) // 2)
    sets = model.predict(grid, [0.1, 0.5], groups=groups)
    return {"lower": sets.lower, "upper": sets.upper, "p": model.p_value(grid, y, groups=groups)}
