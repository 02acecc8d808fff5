import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from emulated_device import DEVICE, emulated_device
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcdp
from torchcdp.diagnostics.shift import Seen
from torchcdp.nn import MixtureHead

pytestmark = pytest.mark.filterwarnings("error", "ignore:on held-out rows")
REUSED = "of the calibration rows were also given to fit"


def reused_percent(training, calibration):
    """What the warning says of two lists of batches (x, y), with a file in between."""
    seen = Seen()
    with seen.learning("fit") as note:
        for batch in training:
            note(*batch)
    seen = Seen.from_json(json.loads(json.dumps(seen.to_json())), None)
    recording = warnings.catch_warnings(record=True, action="always")
    with recording as caught, seen.learning("calibrate") as note:
        for batch in calibration:
            note(*batch)
    return int(re.match(r"about (\d+)%", str(caught[0].message))[1]) if caught else 0


def draw(rows, values, seed=0):
    """Rows with about this many possible values, some far more likely than others."""
    codes = torch.tensor(np.random.default_rng(seed).geometric(1 / values, rows))
    return torch.stack([codes // 1000, codes // 5 % 200], 1).float(), (codes % 5).double()


@pytest.mark.parametrize("values", [2, 50, 1000, 20_000, 10**9])
@pytest.mark.parametrize(("old", "new"), [(40, 40), (2000, 100), (300, 3000), (30_000, 10_000)])
def test_rows_that_merely_tie_are_not_called_reused(values, old, new):
    for seed in range(4):
        assert not reused_percent([draw(old, values, seed)], [draw(new, values, seed + 9)])


@pytest.mark.parametrize(
    ("rows", "values", "percent"),
    [(100, 10**9, 100), (2000, 10**9, 5), (2000, 3000, 50), (100_000, 10**9, 20)],
)
def test_the_share_of_reused_rows_is_estimated(rows, values, percent):
    x, y = draw(2 * rows, values)
    start = rows - rows // 2 * percent // 100
    training = zip(x[:rows].split(9000), y[:rows].split(9000), strict=True)
    found = reused_percent(training, [(x[start:][: rows // 2], y[start:][: rows // 2])])
    assert found == pytest.approx(percent, rel=0.15)


def test_rows_are_known_in_other_types_orders_and_paddings():
    generator, y = torch.Generator().manual_seed(0), torch.zeros(60)
    tokens = torch.randint(1, 99, (60, 300), generator=generator)
    image = nn.functional.pad(torch.rand(60, 1, 20, 20, generator=generator), [20] * 4)
    texts = [f"row {i}" for i in range(60)]
    frame = pd.DataFrame({"a": texts})
    for old, same, other in [
        (tokens, nn.functional.pad(tokens, (0, 99)), tokens + 1),
        (image, image.double().numpy(), image.flip(2)),
        (frame, frame.set_index(frame.index + 1), frame + "!"),
        ({"a": texts, "b": y}, {"b": y, "a": texts}, {"a": [t.upper() for t in texts], "b": y}),
    ]:
        assert reused_percent([(old, y)], [(same, y.double())]) == 100
        assert reused_percent([(old, y)], [(other, y)]) == 0


def test_rows_without_a_label_do_not_count():
    x, y = draw(300, 10**9)
    part = torch.arange(300) % 3
    assert not reused_percent(*([(x, y.where(part == i, torch.nan))] for i in range(2)))


def test_the_file_does_not_grow_with_the_rows():
    seen = Seen()
    with seen.learning("fit") as note:
        note(*draw(100_000, 10**9))
    assert len(json.dumps(seen.to_json())) < 50_000


def test_rows_on_a_gpu_are_noted_without_waiting_for_it():
    x, y = torch.rand(50, 3, 20, 20), torch.rand(50)
    with emulated_device(float64=False) as record:
        batch = x.to(DEVICE), y.to(DEVICE)
        record.clear()
        assert reused_percent([batch], [(x, y)]) == 100
    assert record.syncs == record.uploads == []


@pytest.mark.parametrize("form", ["array", "frame", "dataset", "loader", "validation"])
def test_a_saved_model_warns_of_the_rows_that_it_was_fitted_on(form, tmp_path):
    x = torch.rand(400, 2, generator=torch.Generator().manual_seed(0))
    y = x.sum(1) + torch.randn(400, generator=torch.Generator().manual_seed(1))

    def given(rows):
        data = TensorDataset(x[rows], y[rows])
        return {
            "frame": (pd.DataFrame(x[rows].numpy(), columns=["a", "b"]), y[rows]),
            "dataset": (data,),
            "loader": (DataLoader(data, 32, shuffle=True),),
        }.get(form, (x[rows].numpy(), y[rows].numpy()))

    net = None if form == "frame" else MixtureHead(2)
    model = torchcdp.ConformalRegressor(net, k=2)
    if form == "validation":
        model.fit(*given(slice(150)), validation=given(slice(150, 200)), epochs=1)
    else:
        model.fit(*given(slice(200)), epochs=1)
    model.save(tmp_path / "model.safetensors")
    model = torchcdp.load(tmp_path / "model.safetensors", net)
    model.calibrate(*given(slice(200, 400)))
    with pytest.warns(torchcdp.DataWarning, match=f"about 25% {REUSED}"):
        model.calibrate(*given(slice(150, 350)))
