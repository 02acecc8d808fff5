import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from emulated_device import DEVICE, emulated_device
from scipy.stats import betabinom

from torchcdp.diagnostics import limits
from torchcdp.diagnostics.shift import Seen, ShiftWarning, summed
from torchcdp.diagnostics.statistics import ColumnStats
from torchcdp.inputs.encoding import Encoding

pytestmark = pytest.mark.filterwarnings("error")


def table(rows, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "x": rng.random(rows),
            "day": pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(0, 10, rows), "D"),
            "town": rng.choice(["Ayr", "Ely"], rows),
            "income": rng.lognormal(0, 2, rows),
            "wild": rng.standard_cauchy(rows),
            "gappy": np.where(rng.random(rows) < 0.3, np.nan, rng.normal(size=rows)),
            "make": [f"m{i}" for i in rng.zipf(1.7, rows)],
        }
    )


@pytest.fixture(scope="module", params=[Encoding.infer, Encoding.standardized])
def compare(request):
    frame = table(600)
    encoding = request.param(frame[:400])
    seen = Seen(encoding)
    for stage, rows in ("fit", frame[:400]), ("calibrate", frame[400:]):
        with seen.learning(stage) as note:
            for batch in torch.tensor(encoding(rows)).float().split(64):
                note(batch)
    seen = Seen.from_json(json.loads(json.dumps(seen.to_json(), allow_nan=False)), encoding)

    def compare(new, rows_a_call=None):
        for batch in torch.tensor(encoding(new)).float().split(rows_a_call or len(new)):
            with seen.comparing() as note:
                note(batch)

    return compare


@pytest.mark.parametrize("rows_a_call", [1, 7, 100, None])
def test_exchangeable_rows_give_no_warning(compare, rows_a_call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        compare(table(1000, seed=1), rows_a_call)
    assert caught == []


@pytest.mark.parametrize(
    ("rows", "change", "message"),
    [
        (1, {"x": np.nan}, r"'x' is missing in the one row \(before: 0%\)"),
        (1, {"x": 500}, "'x' is outside its range of 0.00.* to 0.99.* in the one row"),
        (1, {"day": "2024-01-01"}, "'day' is outside its range of 2023-01-01 to 2023-01-10"),
        (1, {"town": "Rye"}, "'town' is missing or an unseen category"),
        (40, {"x": 1.01}, "'x' is outside .* in 100% of 40 rows"),
        (40, {"gappy": np.nan}, "'gappy' is missing in 100% of 40 rows"),
        (200, {"x": [np.nan] + [0.5] * 9, "income": 1e9}, "'x' .* 10% of 200 rows.*; 'income'"),
    ],
)
def test_one_warning_names_the_columns_and_the_share(compare, rows, change, message):
    new = table(rows, seed=2).assign(**{k: np.resize(v, rows) for k, v in change.items()})
    with pytest.warns(ShiftWarning, match=message) as caught:
        compare(new)
    assert len(caught) == 1


def test_calls_can_be_summed(compare):
    new = table(100, seed=3).assign(x=[np.nan] * 25 + [0.5] * 75)
    with pytest.warns(ShiftWarning, match="25% of 100 rows") as caught, summed():
        compare(new, rows_a_call=10)
    assert len(caught) == 1


def test_calibrating_on_shifted_rows_makes_them_ordinary_until_it_is_done_again():
    seen, full = Seen(), torch.rand(500, 2, generator=torch.Generator().manual_seed(0))
    gappy = full[:100] * torch.tensor([1, torch.nan])
    for stage, rows in ("fit", full), ("calibrate", gappy):
        with seen.learning(stage) as note:
            note(rows)
    with seen.comparing() as note:
        note(gappy)
    with seen.learning("calibrate") as note:
        note(full)
    with pytest.warns(ShiftWarning, match="column 1 is missing"), seen.comparing() as note:
        note(gappy)


@pytest.mark.parametrize(
    "batches",
    [[torch.ones(9, 2, 2)], [torch.ones(9, 2).long()], [{}], [torch.ones(9, 2), torch.ones(9, 3)]],
)
def test_what_is_not_a_table_is_ignored(batches):
    seen = Seen()
    with seen.learning("fit") as note:
        for batch in batches:
            note(batch)
    assert seen.to_json() == {}


def test_summaries_add_up():
    x = torch.randn(50, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) + 9
    x[:20, 0] = torch.nan
    total = ColumnStats.of(x[:20].numpy()) + ColumnStats.of(x[20:].numpy())
    for found, truth in (
        (total.low, np.nanmin),
        (total.mean, np.nanmean),
        (total.variance, np.nanvar),
    ):
        np.testing.assert_allclose(found, truth(x.numpy(), 0))


def test_the_tail_is_the_beta_binomial_one():
    assert limits._tail(9, 50, 2, 99) == pytest.approx(betabinom.sf(8, 50, 2, 99))


def test_calls_that_overlap_keep_their_own_counts_and_copies_work():
    seen, rows = Seen(), torch.rand(100, 1, generator=torch.Generator().manual_seed(0))
    with seen.learning("fit") as note:
        note(rows)
    seen = pickle.loads(pickle.dumps(seen))
    with pytest.warns(ShiftWarning, match="100% of 3 rows") as caught, seen.comparing() as outer:
        outer(rows[:3] + 9)
        with seen.comparing() as inner:
            inner(rows)
    assert len(caught) == 1


def test_rows_on_a_gpu_are_compared_without_waiting_for_it():
    seen, rows = Seen(), torch.rand(100, 2, generator=torch.Generator().manual_seed(0))
    with emulated_device(float64=False) as record:
        with seen.learning("fit") as note:
            note(rows.to(DEVICE))
        new = (rows[:3] + torch.tensor([0, 9])).to(DEVICE)
        record.clear()
        with pytest.warns(ShiftWarning, match="column 1 is outside"), seen.comparing() as note:
            note(new)
    assert record.syncs == record.uploads == []
    assert len(record.calls) <= 4, record.calls  # One uploads the limits, in the first call only.


def test_a_gpu_counts_as_the_host_does():
    generator = torch.Generator().manual_seed(0)
    rows = torch.rand(100, 3, generator=generator) * torch.tensor([1, 0, torch.nan])
    own = limits.Limits([ColumnStats.of(rows.numpy())], [])
    new = torch.cat([rows, 2 * torch.randn(100, 3, generator=generator)])
    new[-3:] = torch.tensor([[torch.nan], [torch.inf], [-torch.inf]])
    with torch.device("meta"):  # as a default device, which must not matter
        found = own.from_device(200, own.count_on_device(new).numpy())
    np.testing.assert_array_equal(found, own.count(new.numpy()))


def test_appended_rows_add_to_the_earlier_ones():
    seen, rows = Seen(), torch.rand(100, 1, generator=torch.Generator().manual_seed(0))
    for batch in rows, rows + 9:
        with seen.learning("calibrate", append=True) as note:
            note(batch)
    with seen.comparing() as note:
        note(rows)
    assert seen.to_json()["calibrate"]["rows"] == 200
