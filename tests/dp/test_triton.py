"""The Triton back end as far as it goes without a GPU: interpreted, and compiled but not run."""

import os
import re
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from test_torch_backend import assert_same_chain, mixed_grids

from torchcdp import min_volume_sets
from torchcdp.dp import Chain
from torchcdp.dp.backends import torch_backend
from torchcdp.dp.backends.torch_backend import walking

triton = pytest.importorskip("triton")
triton_backend = pytest.importorskip("torchcdp.dp.backends.triton_backend")

natively = pytest.mark.skipif(triton.knobs.runtime.interpret, reason="Triton is interpreting")
interpreted = pytest.mark.skipif(not triton.knobs.runtime.interpret, reason="needs the interpreter")


@natively
def test_passes_in_the_interpreter():
    """It is slow, so only the tests below run. docs/deploy.md has the command for all others."""
    result = subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            "-q",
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
    assert "skipped" not in result.stdout


@interpreted
@pytest.mark.parametrize(
    ("k", "anchor", "dtype"), [(3, 6, torch.float32), (1, 8, torch.float64), (4, 4, torch.float64)]
)
def test_interpreted_chain_equals_torchs(generator, k, anchor, dtype):
    grid = mixed_grids(generator, 24, 9).to(dtype)
    certified = triton_backend.narrowest(grid, anchor, k)[1]
    assert torch.equal(certified, torch_backend.narrowest(grid, anchor, k)[1])
    assert certified.any() and not certified.all()
    chain = Chain(k, anchor, backend="triton")
    assert_same_chain(grid, chain, [0, 0.3, 0.75, 0.8, 1], "torch")
    curve = grid.double().abs().cumsum(1)
    assert torch.equal(triton_backend.slopes(curve), walking.slopes(curve))


@interpreted
def test_interpreted_small_tiles(generator, monkeypatch):
    """Rows take several programs, the DP takes several tiles, and then rows are too long."""
    monkeypatch.setattr(triton_backend, "_TILE", 32)
    grid = mixed_grids(generator, 6, 16)
    extend, query = grid[2:4].diff(), ([4, 9], [3, 2])
    for start in (extend, torch.zeros_like(extend)):
        expected = torch_backend.solve(start, extend, *query)
        assert torch.equal(triton_backend.solve(start, extend, *query), expected)
    assert_same_chain(grid[:, :6], Chain(2, 4, backend="triton"), [0.7], "torch")
    monkeypatch.setattr(triton_backend, "_MOST_CELLS", 2)
    assert_same_chain(grid[1:3, :4], Chain(2, 2, backend="triton"), [0.7], "torch")


@interpreted
def test_interpreted_bad_and_empty_batches(generator):
    grid, chain = mixed_grids(generator, 4, 5), Chain(2, 3, backend="triton")
    assert chain.sets(grid[:0], [0.5]).shape == (0, 1)
    for bad in (torch.nan, torch.inf):
        grid[2, -1] = bad
        with pytest.raises(ValueError, match="row 2"):
            chain.sets(grid, [0.5])


@natively
@pytest.mark.parametrize("arch", [80, 90])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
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
    run, binaries, row_bytes = triton.JITFunction.run, [], {}

    def compile_only(kernel, *arguments, warmup, **options):
        binaries.append(run(kernel, *arguments, warmup=True, **options))
        row_bytes[kernel.__name__] = sum(a.nbytes for a in arguments if torch.is_tensor(a)) // 64

    monkeypatch.setattr(triton.JITFunction, "run", compile_only)
    grid, widths = torch.zeros(64, 129, dtype=dtype), torch.zeros(64, 128, dtype=dtype)
    triton_backend.short_sets(grid, 4, 116, [2**27])
    # Nothing but the grid goes in, and the ends and a flag come out.
    assert row_bytes["short_sets"] == grid[0].nbytes + 2 * 4 * 8 + 1
    # Compiling is slow, so each target takes the other kernels in one type.
    if (arch == 80) == (dtype == torch.float32):
        runs, _ = triton_backend.narrowest(grid, 116, 4)
        triton_backend.solve(widths, widths, [116], [4])
        triton_backend.walk(widths, runs, 116, 0, 128)
        triton_backend.slopes(grid.double())
        assert [b.name for b in binaries] == ["short_sets", "narrowest", "solve", "walk", "slopes"]
        # Beside its input and output, the DP has one byte for each state.
        assert row_bytes["solve"] == 2 * widths[0].nbytes + runs[0].nbytes + 116 * 13 * 4

    for binary in binaries:
        assert f".target sm_{arch}" in binary.asm["ptx"]
        # Any of these would round differently from the other back ends.
        assert not re.search(r"\.ftz|\.approx|div\.full|fma\.", binary.asm["ptx"])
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
