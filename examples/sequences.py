"""A small transformer on padded sequences with a mask.

Each sequence holds a few noisy readings of a quantity, all with the sign lost. So the target is
near plus or minus their mean, and a longer sequence says more exactly where.
"""

import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

import torchcdp
from torchcdp.nn import MixtureHead


def make_rows(count):
    """Pairs of readings (length,) and a target."""
    targets, lengths = 2 * torch.randn(count), torch.randint(2, 17, (count,))
    return [(y.abs() + 0.3 * torch.randn(n), y) for y, n in zip(targets, lengths, strict=True)]


def pad(rows):
    """Join rows into a batch (x, y), where x is a mapping that the network gets as it is."""
    readings, targets = zip(*rows, strict=True)
    real = [torch.ones(len(sequence), dtype=torch.bool) for sequence in readings]
    x = {
        "readings": pad_sequence(readings, batch_first=True),
        "mask": pad_sequence(real, batch_first=True),
    }
    return x, torch.stack(targets)


class Transformer(nn.Module):
    def __init__(self, width=32):
        super().__init__()
        self.embed = nn.Linear(1, width)
        self.layer = nn.TransformerEncoderLayer(width, 4, 2 * width, dropout=0, batch_first=True)
        self.head = MixtureHead(width)

    def forward(self, x):
        tokens = self.layer(self.embed(x["readings"][..., None]), src_key_padding_mask=~x["mask"])
        mask = x["mask"][..., None]
        return self.head(tokens.masked_fill(~mask, 0).sum(1) / mask.sum(1))


def main(rows=3000, epochs=20):
    torch.manual_seed(0)
    train = DataLoader(make_rows(rows), batch_size=64, shuffle=True, collate_fn=pad)
    calibration = DataLoader(make_rows(500), batch_size=256, collate_fn=pad)

    model = torchcdp.ConformalRegressor(Transformer(), k=2)
    model.fit(train, epochs=epochs).calibrate(calibration)

    x, y = pad(make_rows(500))
    sets = model.predict(x)
    coverage, size = sets.contains(y).double().mean(), sets.volume.mean()
    print(f"{int(x['mask'][0].sum())} readings of {y[0]:.2f}: {sets[0]}")
    print(f"coverage {coverage:.3f}, mean size {size:.2f}")
    return coverage, size


if __name__ == "__main__":
    main()
