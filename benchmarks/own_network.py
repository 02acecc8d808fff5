"""What the library adds to training a user's network: the time of `loss`, the memory of `fit`.

python benchmarks/own_network.py
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor

import torch
from markdown_table import print_table
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset

import torchcdp
from torchcdp.nn import MixtureHead, QuantileHead

WIDTH = 4096  # numbers in a row whose memory is measured


def loss_ratio(head_type, rows):
    """The time of `model.loss` over that of the head's own, with the backward pass and without."""
    x, y = torch.randn(rows, 16), torch.randn(rows)
    body = nn.Sequential(nn.Linear(16, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU())
    head = head_type(64).adapt(y)
    model = torchcdp.ConformalRegressor(nn.Sequential(body, head))
    calls = [lambda: model.loss(x, y), lambda: head.loss(body(x), y)]
    seconds = torch.zeros(300, 2, 2, dtype=torch.float64)
    for repeat in seconds:
        for times, call in zip(repeat, calls, strict=True):
            start = time.thread_time()
            loss = call()
            middle = time.thread_time()
            loss.backward()
            times[0], times[1] = time.thread_time() - start, middle - start
    ours, own = seconds.median(0).values
    return [f"{ratio:.2f}" for ratio in ours / own]


class Indexed(Dataset):
    def __init__(self, rows):
        self.rows = rows

    def __len__(self):
        return self.rows

    def __getitem__(self, i):
        return torch.full((WIDTH,), i / self.rows), float(i)


class Flowing(IterableDataset):
    def __init__(self, rows):
        self.indexed = Indexed(rows)

    def __iter__(self):
        return (self.indexed[i] for i in range(len(self.indexed)))


def peak_megabytes(kind, rows):
    model = torchcdp.ConformalRegressor(nn.Sequential(nn.Linear(WIDTH, 8), MixtureHead(8)))
    model.fit(DataLoader(kind(rows), 64), epochs=1)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024  # Linux counts kilobytes.


def main():
    torch.set_num_threads(1)
    heads = [(head, rows) for head in (MixtureHead, QuantileHead) for rows in (32, 256)]
    rows = [[head.__name__, rows, *loss_ratio(head, rows)] for head, rows in heads]
    print_table(["head", "rows", "with backward", "forward only"], rows, "model.loss / head.loss")

    # A process for each, since a peak never falls.
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        peaks = [
            [
                kind.__base__.__name__,
                *(pool.submit(peak_megabytes, kind, n).result() for n in (10**4, 10**5)),
            ]
            for kind in (Indexed, Flowing)
        ]
    print_table(["source", "10,000 rows", "100,000 rows"], peaks, "Peak MB of fit, rows of 16 kB")


if __name__ == "__main__":
    main()
