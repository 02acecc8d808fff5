"""Compiling numba kernels, and running them over rows on as many threads as torch has.

The kernels release the GIL and run on plain threads. Numba's own thread pools are either unsafe
after a fork, which DataLoader workers make, or unsafe to enter from two threads.
"""

import hashlib
import inspect
import logging
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial, wraps
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

# Threads take several tasks in turn, since torch's idle threads spin on some cores for a while.
_TASKS_A_THREAD = 8
# What a task allocates for its rows then stays in the CPU's caches.
_MOST_ROWS_A_TASK = 4096


def kernel(function: Callable, **options: object) -> Callable:
    """Compile `function` at its first call, and keep the result on disk where that is possible.

    Python calls a kernel; a kernel calls only helpers.
    """
    jit = partial(numba.njit, function, nogil=True, error_model="numpy", **options)
    # Numba's cache watches only the kernel's own file, but its entries go by the kernel's name.
    parts = Path(__file__).read_bytes(), *_dependencies(inspect.getmodule(function), set())
    function.__qualname__ += "_" + hashlib.sha256(b"".join(parts)).hexdigest()[:16]
    try:
        compiled = jit(cache=True)
    except (RuntimeError, OSError):
        compiled = _uncached(jit)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        try:
            return compiled(*arguments)
        except OSError:  # A full disk, or another user's files.
            compiled = _uncached(jit)
            return compiled(*arguments)

    return call


def bare_kernel(function: Callable) -> Callable:
    """A kernel that allocates no array, and so need not count references to those it is given."""
    return kernel(function, _nrt=False)


def helper(function: Callable) -> Callable:
    """A part of a kernel that allocates no array. Python cannot call it, so it compiles sooner."""
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(function, error_model="numpy", forceinline=True, **bare)


def over_rows(task: Callable[..., None], *tensors: Tensor | np.ndarray, least: int = 128) -> None:
    """Call `task` on slices of the tensors' first axis, as arrays. Outputs must be contiguous.

    A thread is started only for `least` rows or more: it costs about 0.1 ms.
    """
    arrays = [t.contiguous().numpy() if isinstance(t, Tensor) else t for t in tensors]
    rows = len(arrays[0])
    threads = min(torch.get_num_threads(), rows // least)
    size = _MOST_ROWS_A_TASK
    if threads > 1:
        size = min(size, max(least, -(-rows // (threads * _TASKS_A_THREAD))))
    elif rows <= size:
        task(*arrays)
        return
    tops = iter(range(0, rows, size))

    def work() -> None:
        for top in tops:
            task(*(array[top : top + size] for array in arrays))

    with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
        futures = [pool.submit(work) for _ in range(threads - 1)]
        work()
        for future in futures:
            future.result()


def _uncached(jit: Callable[[], Callable]) -> Callable:
    _say_uncached()
    return jit()


@cache
def _say_uncached() -> None:
    logging.getLogger("torchcdp").warning(
        "torchcdp cannot write numba's cache, so every process compiles its kernels anew, which "
        "takes seconds; set NUMBA_CACHE_DIR to a writable folder"
    )


def _dependencies(module: Any, seen: set[str]) -> Iterator[bytes]:
    """What numba may freeze into a module's kernels: its source, constants and imported helpers."""
    name = getattr(module, "__name__", "")
    if name in seen or not name.startswith(f"{__package__}."):
        return
    seen.add(name)
    yield Path(module.__file__).read_bytes()
    for value in vars(module).values():
        if isinstance(value, ModuleType):
            yield from _dependencies(value, seen)
        elif type(value).__module__.startswith("numba."):
            yield from _dependencies(inspect.getmodule(value), seen)
        elif isinstance(value, (int, float, tuple, np.generic, np.ndarray)):
            yield pickle.dumps(value)
