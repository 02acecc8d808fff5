import math

import pytest
import torch
from scipy.optimize import brentq
from scipy.stats import norm

from torchcdp.dp import Chain

objectives = pytest.mark.parametrize("objective", ["conditional", "marginal"])
NORMAL = torch.special.ndtri((torch.arange(129, dtype=torch.float64) + 0.5) / 129)


def optimal_half_widths(sigma, alpha, objective):
    if objective == "conditional":
        return sigma * norm.isf(alpha / 2)

    def level_set(log_density):
        return (-2 * (log_density + sigma.log())).clamp(min=0).sqrt()

    return sigma * level_set(brentq(lambda d: 2 * norm.sf(level_set(d)).mean() - alpha, -30, 5))


@objectives
def test_calm_rows_keep_small_sets_far_out_in_the_tail(generator, objective):
    sigma = torch.logspace(0, math.log10(50), 20, dtype=torch.float64)
    grid = sigma[:, None] * NORMAL
    y = sigma[:, None] * torch.randn(20, 3000, generator=generator)
    chain = Chain(2, 128, objective, tail="spread")
    threshold = chain.score(grid, y).quantile(0.999).item()
    ratio = chain.sets(grid, [threshold]).volume[:, 0] / 2
    ratio /= optimal_half_widths(sigma, 0.001, objective)
    assert 0.92 < ratio.min() <= ratio.max() < 1.08


def test_a_score_counts_spreads_and_then_distance():
    grid = torch.tensor([[0.0, 1.0, 4.0], [3.0, 3.0, 3.0]])
    scores = Chain(1, 1, tail="spread").score(grid, torch.tensor([[-2.0, 12.0, 14.0]] * 2))
    assert scores[0].tolist() == pytest.approx([1.5, 3, 13])
    assert scores[1].tolist() == pytest.approx([8, 12, 14])


@objectives
@pytest.mark.parametrize("spread", [0.0, 1e-12])
def test_point_masses_that_miss_cannot_blow_up_other_rows(objective, spread):
    grid = torch.stack([NORMAL * spread, NORMAL])
    chain = Chain(2, 116, objective, tail="spread")
    threshold = chain.score(grid[:1], torch.tensor([0.5])).item()
    volume = chain.sets(grid, [threshold]).volume[:, 0]
    assert volume[0].item() == pytest.approx(1)
    assert volume[1] <= 5.001 * (NORMAL[-1] - NORMAL[0])


@objectives
@pytest.mark.parametrize("label", [3.0, 9.0, 100.0])
def test_sets_do_not_depend_on_the_units(objective, label):
    chain, volumes = Chain(2, 116, objective, tail="spread"), []
    for unit in 2.0**-20, 2.0**20:
        grid = torch.stack([NORMAL, NORMAL * 0, NORMAL * 7]) * unit
        threshold = chain.score(grid[:1], torch.tensor([label * unit])).item()
        volumes.append(chain.sets(grid, [threshold]).volume / unit)
    torch.testing.assert_close(*volumes)
