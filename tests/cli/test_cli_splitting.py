from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from torchcdp.cli.data.datasets import from_generator
from torchcdp.cli.data.splitting import Splitter, with_duplicates


def test_the_parts_share_no_row_and_are_those_of_the_first_release():
    parts = Splitter(0.24, 0.2, in_order=False, seed=0).parts(from_generator("romano", 101, 0))
    assert sorted(row for part in parts for row in part.x.index) == list(range(101))
    assert list(parts.test.x.index) == sorted(np.random.default_rng(0).permutation(101)[81:])


@pytest.mark.parametrize("in_order", [False, True])
def test_a_subject_stays_in_one_part(in_order):
    rng = np.random.default_rng(1)
    subjects = pd.Series(rng.integers(0, 200, 1000))
    times = pd.Series(rng.random(1000)) if in_order else None
    parts = Splitter(0.3, 0.2, in_order, seed=0).places(1000, times, subjects)
    assert sorted(np.concatenate(parts)) == list(range(1000))
    assert sum(subjects[rows].nunique() for rows in parts) == subjects.nunique()
    assert list(map(len, parts)) == pytest.approx([500, 300, 200], abs=15)
    if in_order:
        starts = [times[rows].groupby(subjects[rows]).min() for rows in parts]
        assert starts[0].max() < starts[1].min() and starts[1].max() < starts[2].min()


@pytest.mark.parametrize(
    ("subjects", "message"),
    [([1, 2] * 5, "2 subjects are too few"), ([1, None] * 5, "5 have none")],
)
def test_subjects_that_cannot_be_split(subjects, message):
    with pytest.raises(ValueError, match=message):
        Splitter(0.3, 0.2, False, 0).places(10, None, pd.Series(subjects))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [3, 30, 300])
def test_discrete_rows_that_tie_by_chance_are_not_copies(values):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"a": rng.integers(0, values, 2000), "b": rng.integers(0, 2, 2000)})
    y = rng.poisson(1 + 20 * x.a / values).astype(float)
    assert x.assign(y=y).duplicated().mean() > 0.05
    data = replace(from_generator("romano", 2000, 0), x=x, y=y)
    assert with_duplicates(data, None) is data
