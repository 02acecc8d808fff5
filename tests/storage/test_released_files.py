"""Files that an earlier release wrote give the results that they gave then."""

import numpy as np
import pytest
from released import CASES, FIXTURES, NETS_2, ON_QUANTILES, make_net, results_on_quantiles
from safetensors.torch import load_file

import torchcdp

V1, V2 = FIXTURES / "v1", FIXTURES / "v2"


@pytest.fixture(scope="module")
def expected():
    return load_file(V1 / "expected.safetensors")


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_version_1_models(name, saved_again, expected, tmp_path):
    model = torchcdp.load(V1 / f"{name}.safetensors", net=make_net(name))
    if saved_again:
        model.save(tmp_path / "model.safetensors")
        model = torchcdp.load(tmp_path / "model.safetensors", net=make_net(name))
    x, y = expected.get(f"{name}.x", expected["x"]), expected["y"]
    options = {option: expected[option] for option in CASES[name].get("options", ())}
    results = {
        "sets": model.predict(x, [0.02, 0.1, 0.5], **options),
        "scores": model.score(x, y),
        "p_values": model.p_value(x, y, **options),
    }
    # Matrix products round differently from one CPU to the next.
    slack = 0 if name == "identity" else 2e-3
    for kind, result in results.items():
        np.testing.assert_allclose(result, expected[f"{name}.{kind}"], rtol=slack, atol=slack / 10)


def test_version_1_online_calibrator(expected):
    online = torchcdp.OnlineCalibrator.load(V1 / "online.safetensors", net=make_net("mixture"))
    sets = online.replay(expected["x"], expected["y"])
    np.testing.assert_allclose(sets, expected["online.sets"], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", NETS_2)
def test_version_2_models(name):
    expected = load_file(V2 / "expected.safetensors")
    model, x = torchcdp.load(V2 / f"{name}.safetensors", net=NETS_2[name]()), expected["x"]
    results = {"sets": model.predict(x, [0.02, 0.1, 0.5])}
    if name != "cross":
        results["quantiles"] = model.quantiles(x, [0.1, 0.9], calibrated=True)
    for kind, result in results.items():
        np.testing.assert_allclose(result, expected[f"{name}.{kind}"], rtol=2e-3, atol=2e-4)


def test_version_2_online_calibrator():
    expected = load_file(V2 / "expected.safetensors")
    online = torchcdp.OnlineCalibrator.load(V2 / "online.safetensors", net=NETS_2["adapter"]())
    sets = online.replay(expected["x"], expected["y"])
    np.testing.assert_allclose(sets, expected["online.sets"], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ON_QUANTILES)
def test_models_on_quantiles_give_the_same_bits(name):
    expected = load_file(FIXTURES / f"{name}-expected.safetensors")
    model = torchcdp.load(FIXTURES / f"{name}.safetensors")
    for kind, result in results_on_quantiles(model, expected["grid"], expected["y"]).items():
        np.testing.assert_array_equal(result, expected[kind])
