"""Running numba kernels over rows, on as many threads as torch has.

The kernels release the GIL and run on plain threads. Numba's own thread pools are either unsafe
after a fork, which DataLoader workers make, or unsafe to enter from two threads.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import torch
from torch import Tensor

_ROWS_A_THREAD = 128
_ROWS_A_TASK = 1024


def kernel(function: Callable, **options: object) -> Callable:
    return numba.njit(function, cache=True, nogil=True, error_model="numpy", **options)


def over_rows(task: Callable[..., None], *tensors: Tensor) -> None:
    """Call `task` on slices of the tensors' first axis, as arrays. Outputs must be contiguous."""
    arrays = [tensor.contiguous().numpy() for tensor in tensors]
    rows = len(arrays[0])
    threads = min(torch.get_num_threads(), rows // _ROWS_A_THREAD)
    if threads <= 1:
        task(*arrays)
        return
    # Threads take small tasks in turn, since torch's idle threads spin on some cores for a while.
    size = min(_ROWS_A_TASK, -(-rows // threads))
    tops = iter(range(0, rows, size))

    def work() -> None:
        for top in tops:
            task(*(array[top : top + size] for array in arrays))

    with ThreadPoolExecutor(threads - 1) as pool:
        futures = [pool.submit(work) for _ in range(threads - 1)]
        work()
        for future in futures:
            future.result()
