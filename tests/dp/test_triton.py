"""The Triton back end as far as it goes without a GPU: interpreted, and compiled but not run."""

import os
import re
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from emulated_device import DEVICE, emulated_device, emulated_triton
from test_torch_backend import mixed_grids
from torch import nn

from torchcdp import ConformalRegressor, min_volume_sets
from torchcdp.dp import Chain, faults
from torchcdp.dp.backends import torch_backend
from torchcdp.dp.locating import places
from torchcdp.nn import mixture_grid
from torchcdp.nn.warp import Warp

triton = pytest.importorskip("triton")
triton_backend = pytest.importorskip("torchcdp.dp.backends.triton_backend")
launching = pytest.importorskip("torchcdp.dp.backends.triton_backend.launching")

natively = pytest.mark.skipif(triton.knobs.runtime.interpret, reason="Triton is interpreting")
interpreted = pytest.mark.skipif(not triton.knobs.runtime.interpret, reason="needs the interpreter")


@natively
def test_passes_in_the_interpreter():
    """It is slow, so only the tests below run. CONTRIBUTING.md has the command for all others."""
    result = subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            "-qrs",
            "-p",
            "no:cacheprovider",
            "-k",
            "interpreted",
            __file__,
        ],
        env={**os.environ, "TRITON_INTERPRET": "1"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert "needs the interpreter" not in result.stdout
    # torch 2.9 cannot emulate a device, so the tests that count calls skip there.
    assert "skipped" not in result.stdout or torch.__version__ < "2.10"


@interpreted
@pytest.mark.parametrize(
    ("chain", "dtype"),
    [
        (Chain(3, 6, "conditional", "triton", "spread"), torch.float32),
        (Chain(1, 8, "marginal", "triton", "distance"), torch.float64),
        (Chain(4, 4, "marginal", "triton", "spread"), torch.float64),
    ],
)
def test_interpreted_chain_equals_torchs(generator, monkeypatch, chain, dtype):
    monkeypatch.setattr(launching, "TILE", 2**13)  # The interpreter's time goes by programs.
    grid, sizes = mixed_grids(generator, 24, 9).to(dtype), (chain.anchor, chain.k)
    certified = triton_backend.narrowest(grid, *sizes)[1]
    assert torch.equal(certified, torch_backend.narrowest(grid, *sizes)[1])
    assert certified.any() and not certified.all()
    grid[5], grid[7] = grid[5, torch.randperm(9, generator=generator)], 1
    reference, shared = replace(chain, backend="torch"), [0, 0.3, 0.75, 0.8, 1, 2.5, 40, torch.inf]
    assert chain.sets(grid, shared).tolist() == reference.sets(grid, shared).tolist()
    # Labels on edges, between them and far outside, and each one's score as its threshold.
    y = torch.cat(
        [grid[:, ::4], grid[:, ::3] + 0.01, 3 * torch.randn(24, 2, generator=generator)], 1
    ).double()
    scores = reference.score(grid, y)
    assert torch.equal(chain.score(grid, y), scores)
    assert chain.sets(grid, scores).tolist() == reference.sets(grid, scores).tolist()
    each = grid[:, None].expand(-1, 8, -1)
    assert all(map(torch.equal, places(each, y, "triton"), places(each, y, "torch")))


@interpreted
def test_interpreted_small_tiles(generator, monkeypatch):
    """The DP takes several tiles, its program several groups, and then rows are too long."""
    monkeypatch.setattr(launching, "TILE", 64)
    monkeypatch.setattr(triton_backend, "_MOST_PROGRAMS", 1)
    grid = mixed_grids(generator, 6, 16)
    extend, query = grid[2:4].diff(), ([4, 9], [3, 2])
    for start in (extend, torch.zeros_like(extend)):
        expected = torch_backend.solve(start, extend, *query)
        assert torch.equal(triton_backend.solve(start, extend, *query), expected)
    chain, expected = (
        Chain(2, 4, backend="triton"),
        Chain(2, 4, backend="torch").sets(grid[:, :6], [0.7]),
    )
    for cells in 2048, 2:
        monkeypatch.setattr(triton_backend, "_MOST_CELLS", cells)
        assert chain.sets(grid[:, :6], [0.7]).tolist() == expected.tolist()


@interpreted
def test_interpreted_bad_and_empty_batches(generator):
    grid, chain = mixed_grids(generator, 4, 5), Chain(2, 3, backend="triton")
    assert chain.sets(grid[:0], [0.5]).shape == (0, 1)
    for bad in (torch.nan, torch.inf):
        grid[2, -1] = bad
        with pytest.raises(ValueError, match="row 2"):
            chain.sets(grid, [0.5])
        with pytest.raises(ValueError, match="row 2"):
            places(grid, grid[:, 0].double(), "triton")
    with pytest.raises(ValueError, match="too far apart"):
        chain.sets(torch.tensor([[3e38, -3e38, 0, 0]]), [0.5])


@interpreted
@pytest.mark.parametrize("objective", ["conditional", "marginal"])
def test_interpreted_chain_takes_few_calls_and_one_wait(generator, monkeypatch, objective):
    grid, chain = mixed_grids(generator, 4, 6), Chain(2, 4, objective)
    expected = replace(chain, backend="torch").sets(grid, [0.7])
    with emulated_device() as gpu, emulated_triton():
        chain.sets(grid.to(DEVICE), [0.7])
        grid[1, 2] = torch.nan
        grid = grid.to(DEVICE)
        # As in a CUDA graph: no wait and no upload, and a bad row has no pieces.
        with monkeypatch.context() as patch:
            patch.setattr(faults, "is_capturing", lambda device: True)
            gpu.clear()
            sets = chain.sets(grid, [0.7])
        assert len(gpu.device_calls) <= 7, gpu.report(["device_calls"])
        assert not gpu.syncs + gpu.uploads + gpu.pageable, gpu.report()
        assert sets.tolist() == [
            own if row != 1 else [[]] for row, own in enumerate(expected.tolist())
        ]

        with pytest.raises(ValueError, match="row 0"), faults.deferred_check(grid.view(2, 2, 6)):
            gpu.clear()
            faults.download(chain.sets(grid, [0.7]).lower)
            waits = list(gpu.syncs)
        assert not waits


@interpreted
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_interpreted_circle_equals_torchs(generator, monkeypatch):
    monkeypatch.setattr(launching, "TILE", 2**13)
    grid, y = mixed_grids(generator, 12, 6), torch.randn(12, generator=generator)
    model = ConformalRegressor(nn.Identity(), k=2, alpha=0.3, period=3, backend="torch")
    expected = model.calibrate(grid, y).predict(grid).tolist()
    model.backend = "triton"
    assert model.predict(grid).tolist() == expected


@interpreted
# 129 levels take two tiles.
@pytest.mark.parametrize(("n", "rtol"), [(9, 1e-4), (129, 1e-3)])
def test_interpreted_mixtures_equal_the_tensor_operations(generator, n, rtol):
    raw, warp = torch.randn(2, 2, 2, 3 * 3 + 2, generator=generator), Warp(2)
    warp.adapt(torch.randn(50, 2, generator=generator).exp().round() * torch.tensor([1, -5]))
    raw[1, 0, 0, 1], raw[0, 1, 1, 4] = torch.nan, torch.inf
    inputs = raw, warp, n, torch.tensor([1, 0])
    found, expected = mixture_grid._by_kernel(*inputs), mixture_grid._by_tensors(*inputs)
    assert found.isnan().all(-1).tolist() == [[True, False], [False, True]]
    finite = found.isfinite()
    torch.testing.assert_close(found[finite], expected[finite], rtol=rtol, atol=1e-4)


@natively
@pytest.mark.parametrize(("arch", "dtype"), [(80, torch.float32), (90, torch.float64)])
def test_compiles_with_no_scratch_and_no_spills(monkeypatch, tmp_path, arch, dtype):
    from triton.backends.compiler import GPUTarget

    # A stand-in for the driver, so that the real calls choose the types and tiles.
    gpu = SimpleNamespace(
        get_current_device=lambda: f"sm_{arch}",
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", arch, 32),
    )
    monkeypatch.setattr(triton.runtime.jit, "driver", SimpleNamespace(active=gpu))
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    run, binaries = triton.JITFunction.run, {}

    def compile_only(kernel, *arguments, warmup, **options):
        binary = run(kernel, *arguments, warmup=True, **options)
        binaries[binary.hash] = binary

    monkeypatch.setattr(triton.JITFunction, "run", compile_only)
    grid, y = torch.zeros(64, 129, dtype=dtype), torch.zeros(64, 1, dtype=torch.float64)
    # Compiling is slow, so each target takes one objective, and half of the other kernels.
    chain = Chain(4, 116, "conditional" if arch == 80 else "marginal")
    triton_backend.sets(chain, grid, [0.9])
    triton_backend.scores(chain, grid, y)
    if arch == 80:
        triton_backend.solve(grid, grid, [116], [4])
        mixture_grid._by_kernel(torch.zeros(1, 4, 26), Warp(), 129, None)
    else:
        triton_backend.places(grid, y[:, 0])
        triton_backend.optimal_runs(torch.zeros(2, 2049, dtype=dtype), 1844, 4, "grid")
    own = {"_grid"} if arch == 80 else {"prices", "places"}
    assert {b.name for b in binaries.values()} == {"narrowest", "solve", "sets", "scores", *own}

    for binary in binaries.values():
        assert f".target sm_{arch}" in binary.asm["ptx"]
        # Any of these would round differently from the other back ends. A network may.
        inexact = re.search(r"\.ftz|\.approx|div\.full|fma\.", binary.asm["ptx"])
        assert not inexact or binary.name == "_grid"
        assert binary.metadata.global_scratch_size == 0
        (tmp_path / "kernel.cubin").write_bytes(binary.asm["cubin"])
        command = triton.knobs.nvidia.cuobjdump.path, "-res-usage", tmp_path / "kernel.cubin"
        usage = subprocess.check_output(command, text=True)
        # Spilled registers would go to the stack, in local memory.
        assert re.search(r"STACK:0 .*LOCAL:0 ", usage), usage


@natively
def test_refuses_cpu_tensors():
    with pytest.raises(ValueError, match=r"needs CUDA tensors.*TRITON_INTERPRET=1"):
        min_volume_sets([1.0, 2.0], backend="triton")


def test_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.delitem(sys.modules, "torchcdp.dp.backends.triton_backend", raising=False)
    with pytest.raises(ImportError, match="pip install triton"):
        min_volume_sets([1.0, 2.0], backend="triton")
