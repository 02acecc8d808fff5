"""What `backend="auto"` does on CUDA: it takes Triton where that has agreed with torch."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch

from torchcdp._warnings import warn
from torchcdp.dp.backends import select, torch_backend
from torchcdp.dp.chain import Chain
from torchcdp.dp.locating import places
from torchcdp.dp.options import OBJECTIVES

Check = Callable[[torch.device], None]

# The defaults, so that the check compiles and proves the kernels that most models then use.
_EDGES, _ANCHOR, _K = 129, 116, 4
_VERDICTS: dict[tuple[Check, torch.device], bool] = {}


def best_backend(device: torch.device) -> Any:
    return _TritonOrTorch(device) if passes(check_chain, device) else torch_backend


def attempt(
    check: Check, device: torch.device, fused: Callable, plain: Callable, *args: Any, **options: Any
) -> Any:
    """Call `fused` if `check` passes, and else `plain`, as also once a kernel fails to compile."""
    if passes(check, device):
        from triton import TritonError

        try:
            return fused(*args, **options)
        except torch.OutOfMemoryError:
            raise
        # The check compiled only one size of problem. The compiler's passes raise RuntimeError.
        except (TritonError, RuntimeError) as error:
            _give_up(check, device, error)
    return plain(*args, **options)


def passes(check: Check, device: torch.device) -> bool:
    """Whether Triton's kernels pass `check` on `device`; if not, warn once.

    A pass is kept in Triton's cache on disk, for this model of GPU and these versions.
    """
    if (check, device) not in _VERDICTS:
        try:
            record = _record(check, device)
            if not record.exists():
                # In a context of its own, the check reads its own flags and not the caller's.
                Context().run(check, device)
                with suppress(OSError):
                    record.parent.mkdir(parents=True, exist_ok=True)
                    record.touch()
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # A missing C compiler, an old GPU, a wrong result, and more.
            _give_up(check, device, error)
        else:
            _VERDICTS[check, device] = True
    return _VERDICTS[check, device]


def check_chain(device: torch.device) -> None:
    """Run every kernel on a few smooth, ragged, tied and unsorted grids, beside torch."""
    draws = torch.randn(40, _EDGES, generator=torch.Generator().manual_seed(0), device="cpu")
    grid = draws.sort().values
    grid[::4] = torch.linspace(-1, 1.2, _EDGES, device="cpu").sinh() * draws[::4, :1].exp()
    grid[1::4], grid[2::8] = grid[1::4].round(decimals=1), draws[2::8]
    # Prices then add up exactly, so that the two ways of finding the hull must agree.
    grid = ((grid * 2**16).round() / 2**16).to(device)
    y = (2 * draws[:, 0]).double().to(device)
    pairs: list[Any] = [(places(grid, y, "triton"), places(grid, y, "torch"))]
    for objective, dtype in product(OBJECTIVES, (torch.float32, torch.float64)):
        own, chain = grid.to(dtype), Chain(_K, _ANCHOR, objective, "torch", "spread")
        fused, scores = replace(chain, backend="triton"), chain.score(own, y)
        pairs.append((fused.score(own, y), scores))
        pairs.append(tuple(each.sets(own, scores[:, None]).numpy() for each in (fused, chain)))
    for pair in pairs:
        torch.testing.assert_close(*pair, rtol=0, atol=0, equal_nan=True, msg="results differ")


class _TritonOrTorch:
    """A back end whose every function is an `attempt` of Triton's."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._triton = device, select("triton", device)
        self.EDGE_BYTES = self._triton.EDGE_BYTES

    def __getattr__(self, name: str) -> Callable[..., Any]:
        both = (getattr(backend, name) for backend in (self._triton, torch_backend))
        return partial(attempt, check_chain, self._device, *both)


def _record(check: Check, device: torch.device) -> Path:
    import triton

    gpu = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    digest = hashlib.sha256(f"{gpu} {torch.__version__} {triton.__version__}".encode())
    for folder in Path(__file__).parents[1], Path(inspect.getfile(check)).parent:
        for source in sorted(folder.rglob("*.py")):
            digest.update(source.read_bytes())
    return Path(triton.knobs.cache.dir, "torchcdp", f"{check.__name__}-{digest.hexdigest()[:32]}")


def _give_up(check: Check, device: torch.device, error: Exception) -> None:
    _VERDICTS[check, device] = False
    cause = f"{type(error).__name__}: {error}".splitlines()[0]
    warn(
        f"Triton's kernels cannot be used on {device} ({cause}), so slower tensor operations "
        "take their place. Install or update triton and run `python -m torchcdp.gpu_check`, or "
        "pass backend='torch'"
    )
