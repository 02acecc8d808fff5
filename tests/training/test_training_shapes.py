"""`fit` on graphs, on a label for each pixel, and on batches whose labels differ in shape."""

import pytest
import torch
from torch import nn
from torch.utils import data

from torchcdp import ConformalRegressor
from torchcdp.nn import MixtureHead, QuantileHead
from torchcdp.nn.forecaster import Forecast
from torchcdp.training.grid_sample import GridSample

pytestmark = pytest.mark.filterwarnings("ignore:on held-out rows")


class Memoriser(nn.Module):
    """Has a parameter for each row's number, which moves only if that row's label is learnt."""

    def __init__(self, numbers_of):
        super().__init__()
        self.numbers_of, self.table = numbers_of, nn.Parameter(torch.zeros(120, 1))

    def forward(self, x):
        return self.table[self.numbers_of(x)].expand(-1, 2) + 1e-3


class Batches(data.IterableDataset):
    def __init__(self, loader):
        self.loader = loader

    def __iter__(self):
        return iter(self.loader)


@pytest.mark.parametrize("source", ["loader", "one batch", "ready", "reshuffled"])
@pytest.mark.parametrize("on", ["graph", "node"])
def test_graphs_are_trained_on_or_held_out_and_never_both(source, on):
    geometric = pytest.importorskip("torch_geometric")
    size = 1 if on == "graph" else 3
    y = 1 + torch.rand(120, generator=torch.Generator().manual_seed(0))
    graphs = [
        geometric.data.Data(torch.ones(5, 1), number=rows, y=y[rows])
        for rows in torch.arange(120).split(size)
    ]
    loader = geometric.loader.DataLoader(graphs, 6 // size, shuffle=source != "ready")
    x = {
        "loader": loader,
        "one batch": geometric.data.Batch.from_data_list(graphs),
        "ready": data.DataLoader(list(loader), None, collate_fn=lambda batch: batch),
        "reshuffled": data.DataLoader(Batches(loader), None, collate_fn=lambda batch: batch),
    }[source]
    net = Memoriser(lambda batch: batch.number)
    model = ConformalRegressor(net, backend="torch").fit(x, "y", epochs=3)
    assert (net.table == 0).sum() == 18
    # The loss of rows that were never learnt cannot change.
    assert len({round(entry["validation_loss"], 6) for entry in model.history}) == 1


def test_a_row_of_weight_zero_in_a_graph_has_no_influence():
    x = {"nodes": torch.arange(120), "edges": torch.zeros(7, 2)}
    y, weights = torch.arange(120.0) % 5, (torch.arange(120) < 100).double()
    models = [
        ConformalRegressor(Memoriser(lambda x: x["nodes"]), backend="torch").fit(
            x, y.where(weights > 0, other), epochs=3, sample_weight=weights
        )
        for other in (2.0, -77.7)
    ]
    assert torch.equal(models[0].net.table, models[1].net.table)
    assert models[1].step == 1 and models[0].validation_volume == models[1].validation_volume


@pytest.mark.parametrize("shapes", [[(2, 4, 5)], [(3, 4), (6, 2)], [(1,), (4,), (7,)]], ids=str)
@pytest.mark.parametrize("head", [MixtureHead, QuantileHead])
def test_dense_and_ragged_labels_are_learnt(shapes, head):
    torch.manual_seed(0)
    inputs = [torch.randn(16, *shape, 1) for shape in shapes * (6 // len(shapes))]
    batches = [(x, 50 + 5 * x[..., 0] + torch.randn(x.shape[:-1])) for x in inputs]
    model = ConformalRegressor(head(1, quantiles=9), backend="torch", pooled=True)
    model.fit(data.DataLoader(batches, None), epochs=12, lr=0.1)
    assert (model.median(inputs[-1]) - 50 - 5 * inputs[-1][..., 0]).abs().mean() < 0.7
    assert 2.5 < model.validation_volume < 5


def test_a_flat_sample_is_uniform_and_works_out_few_grids():
    sample, worked_out = GridSample(0, flat=False), []

    class Counted(Forecast):
        def grid(self, *block):
            worked_out.append((grid := super().grid(*block)).shape[:2].numel())
            return grid

    # A label says which of four batches, of equal size, and which of four columns it is from.
    for batch, shape in enumerate([(2**15, 4), (32, 1024, 4), (64, 512, 4), (8, 4096, 4)]):
        y = (4.0 * batch + torch.arange(4)).expand(shape)
        sample.add(Counted(torch.stack([y, y + 1], -1)), y)
    grid, y = sample.result(torch.device("cpu"))
    assert grid.shape == (20_000, 2) and torch.equal(grid[:, 0].double(), y)
    assert (y.long().bincount() / 1250 - 1).abs().max() < 0.15
    assert sum(worked_out) < 2**17 + 3 * 30_000
