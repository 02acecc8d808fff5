"""The Triton back end as far as it goes without a GPU: interpreted, and compiled but not run."""

import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from torchcdp import min_volume_sets

triton = pytest.importorskip("triton")

natively = pytest.mark.skipif(triton.knobs.runtime.interpret, reason="Triton is interpreting")

# The interpreter is slow. docs/deploy.md has the command that runs the rest.
SHARED = [
    "test_backends.py",
    "test_dp.py::test_equals_brute_force[triton-2-samples]",
    "test_dp.py::test_equals_algorithm_1[triton-4]",
    "test_dp.py::test_one_table_serves_every_k",
    "test_dp.py::test_edge_shapes",
    "test_chain.py::test_follows_the_greedy_chain_through_the_optimum",
    "test_chain.py::test_sets_are_nested_and_well_formed[triton-marginal]",
]


@natively
def test_passes_the_shared_tests_in_the_interpreter():
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", "triton", *SHARED],
        cwd=Path(__file__).parent,
        env={**os.environ, "TRITON_INTERPRET": "1"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert "skipped" not in result.stdout


@natively
@pytest.mark.parametrize(
    ("arch", "rows", "items", "k", "dtype"),
    [
        (80, 64, 128, 4, torch.float32),
        (90, 64, 128, 4, torch.float32),
        (80, 1, 600, 40, torch.float64),
        (90, 1, 600, 40, torch.float64),
    ],
)
def test_compiles_to_one_launch_a_stage(monkeypatch, tmp_path, arch, rows, items, k, dtype):
    from triton.backends.compiler import GPUTarget

    from torchcdp.dp.backends import triton_backend

    # A stand-in for the driver, so that the real calls choose the types and tiles.
    gpu = SimpleNamespace(
        get_current_device=lambda: f"sm_{arch}",
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", arch, 32),
    )
    monkeypatch.setattr(triton.runtime.jit, "driver", SimpleNamespace(active=gpu))
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    run, binaries = triton.JITFunction.run, []

    def compile_only(kernel, *arguments, warmup, **options):
        binaries.append(run(kernel, *arguments, warmup=True, **options))

    monkeypatch.setattr(triton.JITFunction, "run", compile_only)
    widths, anchor = torch.zeros(rows, items, dtype=dtype), items - 12
    runs = triton_backend.solve(widths, widths, [anchor], [k])
    triton_backend.walk(widths, runs[:, 0], anchor, 0, items)
    triton_backend.slopes(torch.zeros(rows, items + 1, dtype=torch.float64))

    assert [binary.name for binary in binaries] == ["solve", "walk", "slopes"]
    for binary in binaries:
        assert binary.asm["cubin"].startswith(b"\x7fELF")
        assert f".target sm_{arch}" in binary.asm["ptx"]
        # Any of these would round differently from the other back ends.
        assert not re.search(r"\.ftz|\.approx|div\.full|fma\.", binary.asm["ptx"])


@natively
def test_refuses_cpu_tensors():
    with pytest.raises(ValueError, match=r"needs CUDA tensors.*TRITON_INTERPRET=1"):
        min_volume_sets([1.0, 2.0], backend="triton")


def test_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.delitem(sys.modules, "torchcdp.dp.backends.triton_backend", raising=False)
    with pytest.raises(ImportError, match="pip install triton"):
        min_volume_sets([1.0, 2.0], backend="triton")
