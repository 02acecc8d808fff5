"""Numba's cache: it follows edits in other files, and the kernels run without it."""

import importlib
import sys

import pytest
from numba.core import caching, event

from torchcdp import _kernels

KERNEL = """
from torchcdp._kernels import kernel
from torchcdp._edited_parts import OFFSET, part

@kernel
def total(x):
    return part(x) + OFFSET
"""
PARTS = """
from torchcdp import _edited_factor
from torchcdp._kernels import helper
OFFSET = {offset}

@helper
def part(x):
    return x {operator} _edited_factor.FACTOR
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Write three modules into the package, and import the kernel as a new process would."""
    package = sys.modules["torchcdp"]
    monkeypatch.setattr(package, "__path__", [*package.__path__, str(tmp_path)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(caching.config, "CACHE_DIR", "")

    (tmp_path / "_edited_kernel.py").write_text(KERNEL)

    def forget():
        for name in "_edited_kernel", "_edited_parts", "_edited_factor":
            sys.modules.pop(f"torchcdp.{name}", None)
            vars(package).pop(name, None)
        _kernels._say_uncached.cache_clear()

    def load(offset=1, operator="*", factor=3):
        forget()
        (tmp_path / "_edited_parts.py").write_text(PARTS.format(offset=offset, operator=operator))
        (tmp_path / "_edited_factor.py").write_text(f"FACTOR = {factor}")
        importlib.invalidate_caches()
        return importlib.import_module("torchcdp._edited_kernel").total

    yield load
    forget()


def test_the_cache_follows_helpers_and_constants_in_other_files(load):
    """If this fails under a new numba, its cache no longer goes by a function's `__qualname__`."""
    assert load()(10) == 31
    with event.install_recorder("numba:compile") as compilations:
        assert load()(10) == 31
    assert not compilations.buffer
    assert load(factor=4)(10) == 41
    assert load(operator="-")(10) == 8
    assert load(offset=2)(10) == 32


@pytest.mark.parametrize("when", ["import", "first call"])
def test_kernels_run_where_nothing_can_be_written(load, monkeypatch, caplog, when):
    def refuse(locator):
        raise PermissionError("read-only file system")

    total = load() if when == "first call" else None
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert (total or load())(10) == 31
    assert "NUMBA_CACHE_DIR" in caplog.text
