"""When `backend="auto"` takes Triton. The torch back end stands in for the kernels."""

import sys
import warnings
from types import SimpleNamespace

import pytest
import torch

from torchcdp.dp import Chain, backends
from torchcdp.dp.backends import self_check, torch_backend

triton = pytest.importorskip("triton")

GRID = torch.tensor([[0.0, 1.0, 5.0, 7.0, 15.0]])


@pytest.fixture
def kernels(monkeypatch, tmp_path):
    """What is imported as the Triton back end. `calls` has the number of rows in each call."""
    fake = SimpleNamespace(**vars(torch_backend), check_device=lambda device: None, calls=[])

    def sets(chain, grid, thresholds):
        fake.calls.append(len(grid))
        return torch_backend.sets(chain, grid, thresholds)

    fake.sets = sets
    monkeypatch.setitem(sys.modules, "torchcdp.dp.backends.triton_backend", fake)
    monkeypatch.setattr(backends, "_TRITON_DEVICES", {"cpu"})
    for name, value in {"_VERDICTS": {}, "_EDGES": 9, "_ANCHOR": 7}.items():
        monkeypatch.setattr(self_check, name, value)
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    return fake


def assert_right_sets():
    assert Chain(2, 2).sets(GRID, [0.375]).tolist() == [[[(0, 1), (6, 7)]]]


def test_a_pass_is_kept_for_these_versions(kernels, monkeypatch):
    def checks_in_a_new_process():
        self_check._VERDICTS.clear()
        kernels.calls.clear()
        assert_right_sets()
        assert kernels.calls[-1] == 1
        return len(kernels.calls) > 1

    assert checks_in_a_new_process()
    assert not checks_in_a_new_process()
    monkeypatch.setattr(triton, "__version__", "99.0")
    assert checks_in_a_new_process()


@pytest.mark.parametrize("fault", ["absent", "differ", "compiler", "this size", "a pass"])
def test_falls_back_to_torch_and_warns_once(kernels, monkeypatch, tmp_path, fault):
    def fail(*_, **__):
        raise (RuntimeError if fault == "a pass" else triton.TritonError)(f"no {fault}")

    if fault == "absent":
        monkeypatch.setitem(sys.modules, "triton", None)
    elif fault == "differ":
        kernels.scores = lambda *arguments: (torch_backend.scores(*arguments)[0] * (1 + 1e-15),)
    elif fault == "compiler":
        kernels.places = fail
    else:
        assert_right_sets()
        kernels.sets = fail
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_right_sets()
        assert_right_sets()
    assert len(caught) == 1
    assert ("import of triton" if fault == "absent" else fault) in str(caught[0].message)
    assert any(tmp_path.rglob("check_chain*")) == (fault in ("this size", "a pass"))
