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
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
import torch
from numba.core.caching import FunctionCache, NullCache
from torch import Tensor

# Threads take several tasks in turn, since torch's idle threads spin on some cores for a while.
_TASKS_A_THREAD = 8
# What a task allocates for its rows then stays in the CPU's caches.
_MOST_ROWS_A_TASK = 4096


def kernel(function: Callable, **options: object) -> Callable:
    """Compile `function` at its first call, and keep the result on disk where that is possible."""
    compiled = numba.njit(function, nogil=True, error_model="numpy", **options)
    try:
        compiled._cache = _DiskCache(function)
    except (RuntimeError, OSError):
        compiled._cache = _NoCache()
    return compiled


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


class _DiskCache(FunctionCache):
    """Numba's cache watches only the kernel's own file. This one adds all that the kernel uses."""

    def _index_key(self, signature: Any, codegen: Any) -> tuple:
        parts = _ingredients(self._py_func, set())
        digest = hashlib.sha256(b"".join([Path(__file__).read_bytes(), *parts])).hexdigest()
        return *super()._index_key(signature, codegen), digest

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except OSError:  # Another user's files, for example.
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:
            _say_uncached()


class _NoCache(NullCache):
    def save_overload(self, signature: Any, compiled: Any) -> None:
        _say_uncached()


@cache
def _say_uncached() -> None:
    logging.getLogger("torchcdp").warning(
        "torchcdp cannot write numba's cache, so every process compiles its kernels anew, which "
        "takes seconds; set NUMBA_CACHE_DIR to a writable folder"
    )


def _ingredients(value: Any, seen: set[int]) -> Iterator[bytes]:
    """What numba freezes into a kernel: constants, and the source of the functions it calls."""
    if isinstance(value, (int, float, str, tuple, np.generic, np.ndarray)):
        yield pickle.dumps(value)
        return
    function = inspect.unwrap(value) if callable(value) else None
    if not inspect.isfunction(function) or not _is_ours(function.__module__) or id(value) in seen:
        return
    seen.add(id(value))
    yield _source(function.__code__.co_filename)
    names = sorted(set(_names(function.__code__)))
    scopes = [function.__globals__]
    for scope in scopes:
        for used in (scope[name] for name in names if name in scope):
            if not isinstance(used, ModuleType):
                yield from _ingredients(used, seen)
            elif _is_ours(used.__name__) and not any(vars(used) is known for known in scopes):
                scopes.append(vars(used))


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that a function and its inner functions name."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == __package__


@cache
def _source(path: str) -> bytes:
    return Path(path).read_bytes()
