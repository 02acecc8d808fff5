import math

import pytest
import torch

from torchcdp.calibrators.ranks import conformal_rank, conformal_threshold


def test_rank_equals_integer_arithmetic():
    for n in (*range(1, 30), 99, 149, 10**6 - 1):
        for percent in range(1, 100):
            assert conformal_rank(n, percent / 100) == -(-(n + 1) * (100 - percent) // 100)


def test_rank_forgives_rounding_in_alpha():
    assert conformal_rank(9, 1 - 0.9) == 9
    assert conformal_rank(2, 1 / 3) == 2
    assert conformal_rank(9, 0.0999999) == 10


def test_threshold_is_an_order_statistic_or_infinite():
    scores = torch.arange(18.0).view(2, 9).flip(1)
    assert conformal_threshold(scores, 0.7).tolist() == [2, 11]
    with pytest.warns(UserWarning, match="at least 19 calibration rows, got 9"):
        assert conformal_threshold(scores, 0.05).tolist() == [math.inf] * 2
