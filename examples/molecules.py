"""Predict a molecule's solubility from its graph, with PyTorch Geometric.

    pip install torch-geometric rdkit
    python examples/molecules.py solubility.csv

The file has a molecule's SMILES string and its label in each row. Our figures are for Delaney's
ESOL data (2004), as in MoleculeNet.
"""

import sys

import pandas as pd
import torch
from torch import nn
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GraphConv, global_add_pool
from torch_geometric.utils import from_smiles

import torchcdp
from torchcdp import baselines
from torchcdp.nn import MixtureHead


class GraphNet(nn.Module):
    def __init__(self, width=64):
        super().__init__()
        # Each of an atom's nine features is a category, of which there are fewer than 128.
        self.atoms = nn.EmbeddingBag(9 * 128, width)
        self.layers = nn.ModuleList(GraphConv(width, width, aggr="mean") for _ in range(3))
        self.head = MixtureHead(width, components=2)

    def forward(self, batch):
        nodes = self.atoms(batch.x + 128 * torch.arange(9, device=batch.x.device))
        for layer in self.layers:
            nodes = nodes + layer(nodes, batch.edge_index).relu()
        return self.head(global_add_pool(nodes, batch.batch) / 10)


def main(path, epochs=100, seed=0):
    torch.manual_seed(seed)
    table = pd.read_csv(path).sample(frac=1, random_state=seed)
    graphs = [from_smiles(smiles).update({"y": torch.tensor([y])}) for smiles, y in table.values]
    first, second = int(0.56 * len(graphs)), int(0.8 * len(graphs))
    train = DataLoader(graphs[:first], batch_size=32, shuffle=True)
    calibration, test = (DataLoader(part, 256) for part in (graphs[first:second], graphs[second:]))

    model = torchcdp.ConformalRegressor(GraphNet(), seed=seed).fit(train, y="y", epochs=epochs)
    y, results = torch.cat([batch.y for batch in test]), {}
    for name, method in ("torchcdp", model), ("CQR", baselines.CQR(model)):
        sets = method.calibrate(calibration, y="y").predict(test)
        coverage, size = float(sets.contains(y).double().mean()), float(sets.volume.mean())
        results[name] = coverage, size
        print(f"{name}: coverage {coverage:.3f}, mean size {size:.2f}")
    return results


if __name__ == "__main__":
    main(sys.argv[1])
