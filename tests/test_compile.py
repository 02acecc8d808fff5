"""`torch.compile` and `torch.export` against eager results."""

import math
import subprocess
import sys

import pytest
import torch
from torch import nn

from torchcdp import ConformalRegressor, min_volume_sets
from torchcdp.dp import Chain

BATCH = ({0: torch.export.Dim("batch")},)

RUN_ALONE = """
import sys
sys.modules["torchcdp"] = sys.modules["numba"] = None
import torch
program = torch.export.load("model.pt2").module()
for x, expected in torch.load("cases.pt"):
    torch.testing.assert_close(program(x), expected, rtol=0, atol=0, equal_nan=True)
"""

FIRST_CALL = """
import sys, torch, torchcdp
x = torch.rand(20, 5)
for backend in "numba", "torch":
    torchcdp.ConformalRegressor(torch.nn.Identity(), backend=backend).calibrate(x, x[:, 0])(x)
    torch.ops.torchcdp.min_volume_sets(x, [0.5], 2, "samples", backend)
assert not {"torch._dynamo", "triton"} & set(sys.modules)
"""


@pytest.fixture(autouse=True)
def fresh_compiler():
    yield
    torch.compiler.reset()


@pytest.fixture
def rows(generator):
    """Crossed quantiles with ties, and labels."""
    grid = torch.randn(60, 7, generator=generator).round(decimals=1)
    return grid, torch.randn(60, generator=generator) / 2


@pytest.fixture(scope="module")
def default_network():
    x = torch.randn(80, 3, generator=torch.Generator().manual_seed(0))
    y = x.sum(1).clamp(min=0)
    model = ConformalRegressor(k=2, alpha=0.3, objective="marginal").fit(x, y, epochs=1)
    # Export takes time in proportion to the grid.
    model.net.config["quantiles"] = 6
    return model.calibrate(x, y), x


def calibrated(rows, **settings):
    return ConformalRegressor(nn.Identity(), k=2, alpha=0.3, **settings).calibrate(*rows)


def ends(sets):
    return sets.lower, sets.upper


def assert_near(a, b):
    """The default network's eager CPU kernels round differently from its traced operations."""
    torch.testing.assert_close(a, b, rtol=0, atol=1e-4, equal_nan=True)


def assert_same(a, b):
    torch.testing.assert_close(a, b, rtol=0, atol=0, equal_nan=True)


def whole(function, backend="aot_eager"):
    return torch.compile(function, fullgraph=True, backend=backend)


@pytest.mark.parametrize("name", ["chain_sets", "chain_score", "min_volume_sets"])
def test_operators_keep_their_contract(rows, name):
    # k is 1, since opcheck takes the NaN of an unused slot for a mismatch.
    grid, chain = rows[0].T.contiguous().T, (1, 4, "marginal", "auto", 0)
    arguments = {
        "chain_sets": (grid, torch.tensor([9.0, 99.0], dtype=torch.float64), *chain),
        "chain_score": (grid, grid + 0.05, *chain),
        "min_volume_sets": (grid.view(3, 20, 7), [0.9, 1.0], 1, "samples", "torch"),
    }[name]
    report = torch.library.opcheck(getattr(torch.ops.torchcdp, name), arguments)
    assert set(report.values()) == {"SUCCESS"}


@pytest.mark.parametrize("objective", ["conditional", "marginal"])
def test_every_back_end_compiles_to_one_call(rows, backend, objective):
    model, graphs = calibrated(rows, backend=backend, objective=objective), []

    def record(module, inputs):
        graphs.append([str(node.target) for node in module.graph.nodes])
        return module

    assert_same(ends(whole(model.predict, record)(rows[0])), ends(model.predict(rows[0])))
    (graph,) = graphs
    assert graph.count("torchcdp.chain_sets") == 1
    assert len(graph) < 25


@pytest.fixture
def quick_inductor():
    """Probing the C++ compiler and precompiling headers would take most of this file's time."""
    from torch._inductor import config

    with config.patch({"cpp.vec_isa_ok": False, "cpp_cache_precompile_headers": False}):
        yield


def test_inductor_keeps_results_and_errors(rows, quick_inductor):
    model, x = calibrated(rows), rows[0]
    compiled = torch.compile(model, fullgraph=True, dynamic=True)
    for size in (60, 11):
        assert_same(compiled(x[:size]), model(x[:size]))
    x[3, 2] = math.nan
    with pytest.raises(ValueError, match="row 3 holds NaN"):
        compiled(x)


def test_a_compiled_model_follows_a_new_calibration(rows):
    model, (x, y) = calibrated(rows), rows
    compiled, volumes = whole(model), []
    for scale in (1, 2, 4):
        model.calibrate(x, y * scale)
        lower, upper = compiled(x)
        assert_same((lower, upper), ends(model.predict(x)))
        volumes.append((upper - lower).nansum())
    assert volumes[0] < volumes[1] < volumes[2]


def test_the_default_network_compiles_and_notices_new_weights(default_network):
    model, x = default_network
    compiled = whole(model)
    assert_near(compiled(x), model(x))
    weight = next(model.parameters()).data
    weight.neg_()
    try:
        with pytest.raises(RuntimeError, match="calibrate again"):
            compiled(x)
    finally:
        weight.neg_()


def test_the_dp_and_the_score_compile(rows):
    def run(grid, y):
        one, many = min_volume_sets(grid, 0.6, 2), min_volume_sets(grid, [0.5, 1], kind="quantiles")
        return ends(one), ends(many), Chain(2, 4).score(grid, y)

    assert_same(whole(run)(*rows), run(*rows))


def test_an_exported_program_runs_without_the_package(rows, tmp_path):
    model, x = calibrated(rows, backend="torch"), rows[0]
    program = torch.export.export(model, (x[:5],), dynamic_shapes=BATCH)
    torch.export.save(program, tmp_path / "model.pt2")
    torch.save([(x[:n], model(x[:n])) for n in (0, 1, 33)], tmp_path / "cases.pt")
    subprocess.run([sys.executable, "-c", RUN_ALONE], cwd=tmp_path, check=True)
    with pytest.raises(RuntimeError, match="must be finite"):
        program.module()(x / 0)


def test_the_default_network_exports_to_plain_operators(default_network):
    model, x = default_network
    program = torch.export.export(model, (x[:5],), dynamic_shapes=BATCH)
    assert not any(str(node.target).startswith("torchcdp") for node in program.graph.nodes)
    assert_near(program.module()(x), model(x))


def test_a_fused_back_end_exports_as_its_operator(rows):
    model, x = calibrated(rows, backend="numba"), rows[0]
    program = torch.export.export(model, (x[:5],), dynamic_shapes=BATCH)
    assert torch.ops.torchcdp.chain_sets.default in [node.target for node in program.graph.nodes]
    assert_same(program.module()(x), model(x))


def test_eager_calls_load_no_compiler():
    subprocess.run([sys.executable, "-c", FIRST_CALL], check=True)
