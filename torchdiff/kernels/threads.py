"""Handing work to the kernels: arrays, and slabs spread over as many threads as torch uses."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_WORTH_A_THREAD = 200_000  # voxel visits; waking a thread costs about as much
_pool: ThreadPoolExecutor | None = None


def _forget_pool() -> None:
    global _pool
    _pool = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_pool)  # a child inherits no threads


def share_out(task: Callable[[int, int], None], count: int, work: int) -> None:
    """Call `task(start, stop)` on disjoint ranges that cover `count` items and `work` voxels."""
    global _pool
    threads = max(min(torch.get_num_threads(), count, work // _WORTH_A_THREAD), 1)
    if threads == 1:
        return task(0, count)
    if _pool is None:
        _pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchdiff")
    cuts = [count * index // threads for index in range(threads + 1)]
    others = [_pool.submit(task, cuts[index], cuts[index + 1]) for index in range(1, threads)]
    try:
        task(0, cuts[1])
    finally:
        wait(others)
    for other in others:
        other.result()
    return None


def as_array(tensor: Tensor) -> NDArray[Any]:
    """A contiguous NumPy view of a tensor, copied only if it has to be."""
    return np.ascontiguousarray(tensor.numpy(force=True))


def volume_axes(rank: int) -> tuple[int, ...]:
    """The image axes that serve as z, y and x. Threads share z, so a 2-D image has no y."""
    return ((-1, -1, 0), (0, -1, 1), (0, 1, 2))[rank - 1]


def as_volumes(x: Tensor) -> NDArray[Any]:
    """`as_array`, shaped (samples and channels, z, y, x)."""
    sizes = [x.shape[2 + axis] if axis >= 0 else 1 for axis in volume_axes(x.ndim - 2)]
    return as_array(x).reshape(-1, *sizes)
