"""Labels of any shape, blocks of any size, and batches that only the network understands."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torchcdp
from torchcdp import ConformalRegressor
from torchcdp.model import blocks
from torchcdp.nn import MixtureHead

NORMAL = torch.special.ndtri((torch.arange(17, dtype=torch.float64) + 0.5) / 17)


def images(generator, shape=(30, 2, 3, 4)):
    centre = torch.randn(shape, generator=generator, dtype=torch.float64)
    y = centre + torch.randn(shape, generator=generator)
    y[:3, 0, 0, 0] = math.nan
    return centre[..., None] + NORMAL, y


def every_result(model, grid, y, **batches):
    model.calibrate(grid, y, **batches)
    thresholds = torch.as_tensor(model.threshold, dtype=torch.float64)
    results = [
        model.predict(grid, [0.2, 0.5], **batches).numpy(),
        model.predict_at(grid, thresholds.expand(30, *thresholds.shape), **batches).numpy(),
        torchcdp.IntervalSet(*model(grid)).numpy(),
        model.score(grid, y, **batches),
        model.p_value(grid, y, **batches),
        model.median(grid, **batches),
        model.cdf(grid, y, **batches),
    ]
    if not model.pooled:
        results.append(model.quantiles(grid, [0.2, 0.8], calibrated=True, **batches))
        results.append(model.cdf(grid, y, calibrated=True, seed=1, **batches))
    return results


@pytest.mark.filterwarnings("ignore:.*calibration rows lack a label")
@pytest.mark.parametrize(
    "options", [{}, {"joint": True}, {"pooled": True}, {"bounds": [None, (-9, 9), None] * 8}]
)
def test_neither_the_shape_nor_the_blocks_change_a_result(generator, options, monkeypatch):
    grid, y = images(generator)
    model = ConformalRegressor(nn.Identity(), alpha=0.2, **options)
    flat, shaped = (
        every_result(model, grid.flatten(1, 3), y.flatten(1)),
        every_result(model, grid, y),
    )
    assert shaped[0].shape == (30, 2, 3, 4, 2, 4, 2) and shaped[5].shape == y.shape
    others = [flat, every_result(model, grid, y, batch_size=7)]
    for labels in 10, 100:  # A part of a row, and a few rows.
        monkeypatch.setattr(blocks, "working_bytes", lambda _, labels=labels: labels * 17 * 32)
        others.append(every_result(model, grid, y))
    for results in others:
        for result, expected in zip(results, shaped, strict=True):
            np.testing.assert_array_equal(result.reshape(expected.shape), expected)


def test_a_faulty_row_is_named_in_any_block(generator, monkeypatch):
    grid, y = images(generator)
    model = ConformalRegressor(nn.Identity()).calibrate(grid, y)
    grid[17, 1, 2, 3, 5] = math.nan
    with pytest.raises(ValueError, match="row 17 holds NaN"):
        model.predict(grid, batch_size=4)
    monkeypatch.setattr(blocks, "working_bytes", lambda _: 10 * 17 * 32)
    with pytest.raises(ValueError, match="row 17 holds NaN"):
        model.calibrate(grid, y)


def test_a_network_may_reuse_its_result(generator):
    class Reusing(nn.Module):
        def forward(self, x):
            return result.copy_(x)

    result, (grid, y) = torch.empty(5, 2, 3, 4, 17, dtype=torch.float64), images(generator)
    expected = ConformalRegressor(nn.Identity()).calibrate(grid, y).threshold
    assert ConformalRegressor(Reusing()).calibrate(grid, y, batch_size=5).threshold.equal(expected)


class MeanOfNodes(nn.Module):
    def forward(self, x):
        nodes, graph = (x["nodes"], x["graph"]) if isinstance(x, dict) else (x.nodes, x.graph)
        assert getattr(x, "y", None) is None
        means = nodes.new_zeros(int(graph.max()) + 1).scatter_reduce(0, graph, nodes[:, 0], "mean")
        return means[:, None] + NORMAL


@dataclasses.dataclass(frozen=True)
class Graphs:
    nodes: torch.Tensor
    graph: torch.Tensor
    y: torch.Tensor


def test_rows_are_counted_by_the_labels_or_the_grid(generator):
    x = {"nodes": torch.randn(5000, 3, generator=generator), "graph": torch.arange(5000) % 20}
    y, groups = torch.randn(20, generator=generator), [0, 1] * 10
    grid = MeanOfNodes()(x)
    expected = ConformalRegressor(nn.Identity()).calibrate(grid, y, groups=groups)
    expected = expected.predict(grid, groups=groups).tolist()
    batch = Graphs(**x, y=y)
    for rows, labels in (
        (x, y),
        (batch, "y"),
        (DataLoader([(x, y)], batch_size=None), None),
        (DataLoader([batch], batch_size=None), "y"),
    ):
        model = ConformalRegressor(MeanOfNodes()).calibrate(rows, labels, groups=groups)
        assert model.predict(rows, groups=groups).tolist() == expected
    with pytest.raises(ValueError, match="x and y must have the same length, got 20 and 19"):
        model.calibrate(x, y[1:])
    with pytest.raises(ValueError, match="x is longer than groups"):
        model.predict(batch, groups=groups[1:])


@pytest.mark.parametrize("level", ["graph", "node"])
def test_pytorch_geometric(level, generator):
    from torch_geometric.data import Data
    from torch_geometric.loader import DataLoader as GraphLoader

    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.head = MixtureHead(1, components=2, quantiles=17)

        def forward(self, batch):
            assert batch.y is None
            totals = batch.x.new_zeros(batch.num_graphs, 1).index_add(0, batch.batch, batch.x)
            return self.head(totals if level == "graph" else batch.x)

    graphs = []
    for nodes in torch.randint(2, 6, (120,), generator=generator).tolist():
        x = torch.randn(nodes, 1, generator=generator)
        y = x.sum(0) if level == "graph" else x[:, 0]
        y = y + torch.randn(y.shape, generator=generator) / 10
        graphs.append(Data(x=x, edge_index=torch.tensor([[0], [1]]), y=y))
    train, calibration, test = (GraphLoader(graphs[i::3], batch_size=8) for i in range(3))
    model = ConformalRegressor(Net()).fit(train, y="y", epochs=25, lr=0.05, progress=False)
    sets = model.calibrate(calibration, y="y").predict(test)
    y = torch.cat([batch.y for batch in test])
    assert sets.contains(y).double().mean() > 0.7
    assert sets.volume.mean() < 1.5 * y.std()
    batch = next(iter(test))
    assert model.loss(batch, "y").isfinite() and batch.y is not None
    assert model.predict(batch).tolist() == sets[: len(batch.y)].tolist()
    for unbatched in graphs[:2], torch.utils.data.Subset(graphs, [0, 1]):
        with pytest.raises(TypeError, match="its own library's DataLoader"):
            model.predict(unbatched)


def test_labels_may_keep_a_channel_that_the_grids_lack(generator):
    grid, y = images(generator, (30, 1, 3, 4))
    sets = ConformalRegressor(nn.Identity()).calibrate(grid[:, 0], y).predict(grid[:, 0])
    assert torchcdp.metrics.coverage(sets, y) == torchcdp.metrics.coverage(sets, y[:, 0])
    assert torch.equal(sets[3:].contains(y[3:]), sets[3:].contains(y[3:, 0]))
