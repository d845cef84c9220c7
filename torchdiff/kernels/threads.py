"""Passes tensors to the CPU kernels as arrays, and spreads their work over torch's threads."""

import ctypes
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdiff.kernels.aliases import Array

_WORTH_A_THREAD = 200_000  # voxel visits; waking a thread costs about as much
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.py_object)
_call = _CALLBACK(lambda work: work())
_SOFT_PAUSE = 1


def _find_openmp() -> Any:
    """The OpenMP runtime that torch is linked to, if it has GNU's interface."""
    if sys.platform != "linux":
        return None
    try:
        library = ctypes.CDLL(torch._C.__file__)
        library.GOMP_parallel_start.argtypes = (_CALLBACK, ctypes.py_object, ctypes.c_uint)
        library.GOMP_parallel_start.restype = library.GOMP_parallel_end.restype = None
    except (AttributeError, OSError):
        return None
    return library


_openmp = _find_openmp()
_pool: ThreadPoolExecutor | None = None


def _dismiss_threads() -> None:
    """Stop OpenMP's threads before a fork: the child has none, and would wait for them for ever."""
    if hasattr(_openmp, "omp_pause_resource_all"):
        _openmp.omp_pause_resource_all(_SOFT_PAUSE)


def _forget_threads() -> None:
    global _openmp, _pool
    _openmp = _pool = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_dismiss_threads, after_in_child=_forget_threads)


def _together(work: Callable[[], None], helpers: int) -> None:
    """Run `work`, which raises nothing, on this thread and on others.

    After each tensor operation torch's threads spin for milliseconds, on the very cores that a
    pool of our own would need. So where it can, the work goes to those threads themselves.
    """
    global _pool
    if _openmp is None:
        _pool = _pool or ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchdiff")
        others = [_pool.submit(work) for _ in range(helpers)]
        work()
        wait(others)
        return
    # A smaller team would make OpenMP end the spare threads, and torch start them again.
    team = torch.get_num_threads()
    try:
        _openmp.GOMP_parallel_start(_call, work, team)
        work()
    finally:
        _openmp.GOMP_parallel_end()


def run_in_chunks(task: Callable[[int, int], None], count: int, work: int) -> None:
    """Call `task(start, stop)` in parallel on disjoint ranges that cover `count` items.

    `work` is the total number of voxel visits, which decides how many threads are worth waking.
    """
    threads = max(min(torch.get_num_threads(), count, work // _WORTH_A_THREAD), 1)
    if threads == 1:
        return task(0, count)
    chunks, errors = iter(range(threads)), []

    def take_chunks() -> None:
        try:
            for index in chunks:
                task(count * index // threads, count * (index + 1) // threads)
        except BaseException as error:
            errors.append(error)

    _together(take_chunks, threads - 1)
    if errors:
        raise errors[0]
    return None


def as_array(tensor: Tensor) -> Array:
    """A contiguous NumPy view of a tensor, copied only if it has to be."""
    return np.ascontiguousarray(tensor.numpy(force=True))


def volume_axes(rank: int) -> tuple[int, ...]:
    """The image axes that serve as z, y and x. Threads split z, so a 2-D image has no y."""
    return ((-1, -1, 0), (0, -1, 1), (0, 1, 2))[rank - 1]


def per_axis(values: Sequence[Any], absent: Any) -> list[Any]:
    """Reorder one value per image axis to z, y and x, with `absent` for a missing axis."""
    return [values[axis] if axis >= 0 else absent for axis in volume_axes(len(values))]


def as_volumes(x: Tensor) -> Array:
    """`as_array`, shaped (samples and channels, z, y, x)."""
    sizes = [x.shape[2 + axis] if axis >= 0 else 1 for axis in volume_axes(x.ndim - 2)]
    return as_array(x).reshape(-1, *sizes)
