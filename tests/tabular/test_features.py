import numpy as np
import torch

from torchcdp.tabular.features import Features


def test_inputs_are_centred_and_stay_bounded_far_from_the_data(generator):
    x = torch.randn(500, 3, generator=generator).double()
    x[:, 1] = x[:, 1].mul(4).exp()
    x[:, 2] = torch.arange(500) == 0
    features = Features.from_data(x, [0, 0, 0], 8)
    assert features(x).mean(0).abs().max() < 1e-5
    assert features(torch.tensor([[1e300] * 3, [-1e300] * 3], dtype=torch.float64)).abs().max() < 5


def test_units_and_offsets_do_not_matter(generator):
    x = torch.randn(200, 2, generator=generator).double()
    moved = 1e9 + 3 * x
    expected = Features.from_data(x, [0, 0], 8)(x)
    actual = Features.from_data(moved, [0, 0], 8).half()(moved)
    torch.testing.assert_close(actual, expected, atol=1e-5, rtol=0)


def test_categories_and_missing_cells_become_flags():
    x = torch.tensor([[0.0, 0], [1, 1], [np.nan, 1], [1, 1]])
    inputs = Features.from_data(x, [0, 2], 8)(torch.tensor([[np.nan, 0], [1, np.nan]]))
    # The ramp, the flag for a missing number, and the two categories, each less its mean.
    expected = [[0, 1 - 1 / 4, 1 - 1 / 4, -3 / 4], [1 - 2 / 3, -1 / 4, -1 / 4, -3 / 4]]
    torch.testing.assert_close(inputs, torch.tensor(expected))
