import numpy as np
import pytest
import torch

from torchcdp.nn.warp import Warp

RNG = np.random.default_rng(0)
NORMAL = RNG.normal(size=2000)
Z = torch.linspace(-7, 7, 20001)


def adapted(y):
    warp = Warp()
    warp.adapt(torch.as_tensor(y, dtype=torch.float64))
    return warp


def flat_values(warp):
    y = warp(Z[Z.abs() < 5])
    return set(y[1:][y.diff() == 0].tolist())


@pytest.mark.parametrize("y", [NORMAL, np.exp(3 * NORMAL), 1e9 + NORMAL, 1e-20 * NORMAL])
def test_labels_map_to_a_standard_scale_and_back(y):
    warp, y = adapted(y), torch.tensor(y)
    start, width = warp.interval(y)
    z = start + width / 2
    inside = z.abs() < 5
    assert abs(z.mean()) < 0.3 and 0.6 < z.std() < 1.5 and inside.double().mean() > 0.995
    assert (warp(Z).diff() >= 0).all()
    assert (warp(z - 1e-3) <= y)[inside].all() and (y <= warp(z + 1e-3))[inside].all()


@pytest.mark.parametrize(
    ("y", "atoms"),
    [
        (NORMAL, set()),
        (np.round(20 * NORMAL), set()),
        (NORMAL.clip(0.1), {0.1}),
        (NORMAL.clip(None, 1.7), {1.7}),
        (np.where(RNG.random(2000) < 0.03, 0.3, NORMAL), {0.3}),
        (np.where(RNG.random(2000) < 0.03, 9.1, NORMAL), {9.1}),
        (1e9 + 0.1 * (NORMAL > 0), {1e9, 1e9 + 0.1}),
        (np.full(9, 0.7), {0.7}),
    ],
)
def test_point_masses_and_nothing_else_are_flat(y, atoms):
    warp = adapted(y)
    assert flat_values(warp) == atoms
    for atom in atoms:
        start, width = warp.interval(torch.tensor([atom], dtype=torch.float64))
        assert (warp(start + width * torch.linspace(0.01, 0.99, 9)) == atom).all()


def test_a_rounded_label_stands_for_its_rounding_step():
    warp = adapted(np.round(20 * NORMAL))
    start, width = warp.interval(torch.tensor([3.0]))
    assert [float(warp(start)), float(warp(start + width))] == pytest.approx([2.5, 3.5], abs=0.05)


def test_an_outlier_does_not_stretch_the_warp():
    assert adapted(np.r_[NORMAL, 1e15])(Z).abs().max() < 10


def test_casts_leave_the_table_alone_and_nan_stays_nan():
    warp = adapted(1e9 + NORMAL)
    assert torch.equal(warp(Z), warp.half()(Z))
    assert warp(torch.tensor([torch.nan])).isnan().all()
