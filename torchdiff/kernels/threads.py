"""Slabs of a batch, spread over as many threads as torch uses."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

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


def as_array(tensor: Tensor) -> NDArray[np.floating]:
    """A contiguous NumPy view of a tensor, copied only if it has to be."""
    return np.ascontiguousarray(tensor.numpy(force=True))
