"""The stand-in for a GPU must refuse and count what it says, or the tests on it show nothing."""

import copy

import pytest
import torch
from emulated_device import DEVICE, emulated_device
from torch import nn


@pytest.mark.parametrize(
    ("task", "syncs", "uploads"),
    [
        (lambda t: (t * torch.tensor(2.0)).sort().values[1:].sum(), 0, 0),
        (lambda t: t.sum().item(), 1, 0),
        (lambda t: bool(t.any()), 1, 0),
        (lambda t: t.tolist(), 1, 0),
        (lambda t: t[t > 1], 1, 0),
        (lambda t: t.nonzero().cpu(), 2, 0),
        (lambda t: t + torch.ones(3).to(t), 0, 1),
        (lambda t: t + t.new_tensor([1, 2, 3]), 0, 1),
        (lambda t: t[[0, 2]], 0, 1),
    ],
)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_counts_waits(task, syncs, uploads, mode):
    with emulated_device() as gpu:
        values = torch.arange(3.0, device=DEVICE)
        with mode():
            result = task(values)
    assert (len(gpu.syncs), len(gpu.uploads)) == (syncs, uploads)
    assert torch.as_tensor(result).tolist() == torch.as_tensor(task(torch.arange(3.0))).tolist()


@pytest.mark.parametrize(
    ("task", "message"),
    [
        (lambda t: t.double(), "float64"),
        (lambda t: t.new_tensor([1.0], dtype=torch.float64), "float64"),
        (lambda t: t.view(torch.float64), "float64"),
        (lambda t: t + torch.ones(2), "same device"),
        (lambda t: torch.ones(2)[t.long()], "same device"),
        (lambda t: t.numpy(), "numpy"),
        (lambda t: torch._assert_async(t.all()), "ruins"),
    ],
)
def test_refuses(task, message):
    with emulated_device(float64=False):
        values = torch.ones(2, device=DEVICE)
        with pytest.raises((TypeError, RuntimeError), match=message):
            task(values)


def test_counts_uploads_that_do_not_block():
    with emulated_device() as gpu:
        record = gpu.of(lambda: (torch.ones(2) + 1).to(DEVICE, non_blocking=True))
    assert [len(record.pageable), len(record.uploads), len(record.device_calls)] == [1, 0, 1]


def test_trains_as_the_cpu_does(generator):
    def train(net, x):
        optimizer = torch.optim.AdamW(net.parameters(), fused=True)
        for _ in range(2):
            net(x).square().mean().backward()
            optimizer.step()
        return copy.deepcopy(net).cpu().state_dict()

    net, x = nn.Sequential(nn.Linear(3, 4), nn.ReLU()), torch.randn(5, 3, generator=generator)
    expected = train(copy.deepcopy(net), x)
    with emulated_device(float64=False):
        torch.testing.assert_close(train(net.to(DEVICE), x.to(DEVICE)), expected)
    assert not torch.accelerator.is_available()
