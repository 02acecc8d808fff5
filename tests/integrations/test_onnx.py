"""An export takes many seconds, so one model has every feature that can go together."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchcdp
from torchcdp.integrations import onnx
from torchcdp.integrations.onnx import export_onnx

onnxruntime = pytest.importorskip("onnxruntime")
pytestmark = pytest.mark.skipif(torch.__version__ < "2.11", reason="the exporter is too old")


class Shifted(nn.Module):
    """Arithmetic that every runtime rounds alike. It takes NaN in `shift`, but not in `grid`."""

    def forward(self, x):
        shift = x["shift"].masked_fill(x["shift"].isnan(), 0)
        # As a runtime's ReLU may, this hides a NaN, but only in the exported graph.
        grid = x["grid"].nan_to_num() if torch.compiler.is_exporting() else x["grid"]
        return grid + shift[..., None]


def rows(count, seed):
    """Grids of several modes, unsorted, so that many rows need the DP."""
    generator = torch.Generator().manual_seed(seed)
    draws = torch.randint(4, (count, 2, 18), generator=generator) * 2
    draws = draws + 0.3 * torch.randn(count, 2, 18, generator=generator)
    x = {"grid": draws[..., 1:], "shift": torch.zeros(count, 2)}
    x["grid"][::3] = torch.linspace(-1, 1, 17) ** 3  # These take the short way.
    y = draws[..., 0].double().clamp(min=0.3)
    y[::3] = 0.3
    return x, (y * 10).round() / 10


def calibrated(**conditions):
    grid = torch.linspace(-2, 2, 9).expand(40, -1)
    return torchcdp.ConformalRegressor(nn.Identity()).calibrate(grid, grid[:, 3], **conditions)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    options = {"objective": "marginal", "bounds": (0.3, None), "step": 0.1, "alpha": 0.3, "k": 2}
    model = torchcdp.ConformalRegressor(Shifted(), **options).calibrate(*rows(200, 0))
    path = tmp_path_factory.mktemp("onnx") / "new" / "sets.onnx"
    export_onnx(model, rows(1, 1)[0], path)
    assert [file.name for file in path.parent.iterdir()] == ["sets.onnx"]
    assert b"torchcdp/" not in path.read_bytes()
    session = onnxruntime.InferenceSession(path)
    assert json.loads(session.get_modelmeta().custom_metadata_map["alpha"]) == 0.3
    assert [value.shape for value in session.get_outputs()] == [["batch", 2, 2]] * 2 + [["batch"]]
    return model, lambda x: session.run(["lower", "upper", "valid"], {k: x[k].numpy() for k in x})


def test_the_file_gives_the_models_sets_to_the_bit_and_flags_bad_rows(exported):
    model, run = exported
    for count in 0, 1, 2, 300:
        x = rows(count, 2)[0]
        sets, (lower, upper, valid) = model.predict(x), run(x)
        np.testing.assert_array_equal(lower, sets.lower)
        np.testing.assert_array_equal(upper, sets.upper)
        assert valid.shape == (count,) and valid.all()
    assert (lower == 0.3).any() and np.isfinite(lower[..., 1]).any()

    x["grid"][0, 0, 3], x["grid"][1, 1, 0], x["shift"][2, 0] = np.nan, np.inf, -np.inf
    x["shift"][3, 0], x["shift"][4, 0] = 3e38, np.nan
    bad_lower, bad_upper, valid = run(x)
    assert np.flatnonzero(~valid).tolist() == [0, 1, 2, 3]
    assert np.isnan(bad_lower[:4]).all() and np.isnan(bad_upper[:4]).all()
    np.testing.assert_array_equal(bad_lower[4:], lower[4:])


class Operators(nn.Module):
    def forward(self, x, bits):
        known = x.masked_fill(x.isnan(), 0.3)
        edges = known.sort().values
        return (
            *x.sort(stable=True, descending=True),
            *known.cummax(1),
            *known.cummin(-1),
            torch.searchsorted(edges, x),
            torch.bucketize(x, edges[0], right=True),
            (x > 0).cumsum(1, dtype=torch.uint8),
            known.view(torch.int64),
            bits.view(torch.float64),
            x.clamp(min=1e-300) * 0.1,
            x.clamp_max(0.1),
            (x > 0).where(x < 2, x < 0),
            torch.special.ndtri(known.clamp(0, 1).where(known != 1e-310, 0.5)),
            torch.erfinv(known.clamp(-1, 1)),
        )


def test_each_translated_operator_agrees_with_torch():
    from torchcdp.integrations.onnx_operators import OPSET, TRANSLATIONS

    values = [0, 1, 1, -1, 2.5, np.nan, np.inf, -np.inf, 1e-310, 1e308, 0.1, 2**-1022]
    x = torch.tensor(np.random.default_rng(0).choice(values, (40, 13)))
    inputs = x, x.view(torch.int64).clone()
    options = {"custom_translation_table": TRANSLATIONS, "opset_version": OPSET, "optimize": False}
    program = torch.onnx.export(Operators().eval(), inputs, dynamo=True, verbose=False, **options)
    found, expected = tuple(program(*inputs)), Operators()(*inputs)
    torch.testing.assert_close(found[:-2], expected[:-2], rtol=0, atol=0, equal_nan=True)
    torch.testing.assert_close(found[-2:], expected[-2:], rtol=0, atol=1e-10)


def test_what_has_no_onnx_form_is_refused(tmp_path):
    grid, path = torch.linspace(-2, 2, 9)[None], tmp_path / "sets.onnx"
    frame = pd.DataFrame({"town": ["Ayr", "Ely"] * 20})
    y = np.linspace(0, 1, 40)
    on_text = torchcdp.ConformalRegressor(nn.Linear(3, 5)).fit(frame[:20], y[:20], epochs=1)
    for model, example, error, message in [
        (calibrated(groups=[0, 1] * 20), grid, ValueError, "calibrated with groups"),
        (calibrated(weights=torch.ones(40)), grid, ValueError, "calibrated with weights"),
        (on_text.calibrate(frame[20:], y[20:]), frame, ValueError, "text or date columns"),
        (torchcdp.ConformalRegressor(nn.Identity()), grid, RuntimeError, "not calibrated"),
        (torchcdp.OnlineCalibrator(calibrated()), grid, TypeError, "got OnlineCalibrator"),
        (calibrated(), grid[:0], ValueError, "at least one"),
        (calibrated(), {"words": ["a"]}, TypeError, "words is a list"),
    ]:
        with pytest.raises(error, match=message):
            export_onnx(model, example, path)
    assert not path.exists()


def test_a_network_that_cannot_be_traced_leaves_the_earlier_file(tmp_path):
    class ThroughNumpy(nn.Module):
        def forward(self, x):
            return torch.from_numpy(np.sort(x.numpy()))

    grid, path = torch.linspace(-2, 2, 9).expand(40, -1), tmp_path / "sets.onnx"
    model = torchcdp.ConformalRegressor(ThroughNumpy()).calibrate(grid, grid[:, 3])
    path.write_text("earlier")
    with pytest.raises(RuntimeError, match=r"could not be exported to ONNX: .*numpy"):
        export_onnx(model, grid, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_sets_that_differ_in_the_runtime_are_reported():
    lower = torch.arange(20.0)[:, None]
    with pytest.warns(UserWarning, match="20 of the example's 20 sets differ"):
        onnx._compare([lower.numpy(), lower.numpy() + 1], (lower, lower + 2))


def test_an_old_torch_is_refused(monkeypatch):
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.9.1"))
    with pytest.raises(ImportError, match=r"needs torch 2\.11 or later, but this is 2\.9\.1"):
        export_onnx(calibrated(), torch.zeros(1, 9), "sets.onnx")


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(ImportError, match=r"torchcdp\[onnx\]"):
        export_onnx(calibrated(), torch.zeros(1, 9), "sets.onnx")
