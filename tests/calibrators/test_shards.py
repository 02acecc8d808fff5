import datetime

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from torchcdp import ConformalRegressor


def calibrate_on_shards(rank, store):
    generator = torch.Generator().manual_seed(0)
    grid, y = torch.randn(101, 9, generator=generator), torch.randn(101, generator=generator)
    groups, weights = torch.arange(101) % 2, torch.rand(101, generator=generator)
    model = ConformalRegressor(nn.Identity(), backend="torch")
    scores = model.calibrate(grid, y).calibration_scores
    threshold = model.threshold
    model.calibrate(grid, y, groups=groups, weights=weights)
    sets = model.predict(grid, groups=groups, weights=weights).tolist()
    images = grid[:100].view(20, 5, 9), y[:100].view(20, 5)
    pooled = ConformalRegressor(nn.Identity(), pooled=True, backend="torch")
    pooled_threshold = pooled.calibrate(*images).threshold
    padded = TensorDataset(*(part[:19] for part in images))
    padded_threshold = pooled.calibrate(padded).threshold

    timeout = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", f"file://{store}", timeout, world_size=2, rank=rank)
    for cut in 0, 13:
        mine = slice(cut, None) if rank else slice(cut)
        assert model.calibrate(grid[mine], y[mine]).threshold == threshold
        model.calibrate(grid[mine], y[mine], groups=groups[mine], weights=weights[mine])
        assert model.predict(grid, groups=groups, weights=weights).tolist() == sets
        assert pooled.calibrate(*(part[mine] for part in images)).threshold == pooled_threshold
    pooled.calibrate(DataLoader(padded, 4, sampler=DistributedSampler(padded)))
    assert pooled.threshold == padded_threshold

    data = TensorDataset(grid, y)
    model.calibrate(DataLoader(data, 16, sampler=DistributedSampler(data)))
    assert torch.equal(model.calibration_scores.sort().values, scores.sort().values)
    with pytest.warns(UserWarning, match="same rows"):
        assert torch.equal(model.calibrate(grid, y).calibration_scores, scores)
    with pytest.raises(RuntimeError, match="processes differ"):
        ConformalRegressor(nn.Identity(), k=1 + rank, backend="torch").calibrate(grid, y)
    dist.destroy_process_group()


def test_two_processes_give_the_one_process_calibration(tmp_path):
    torch.multiprocessing.spawn(calibrate_on_shards, (tmp_path / "store",), nprocs=2)
