"""Memory for whole volumes on the CPU.

The system takes about as long to clear fresh pages as a kernel takes to fill them, and far longer
if they are small pages, as torch's are. So volumes come from NumPy, which asks for huge pages, and
an iterative scheme reuses the buffers that it has released.
"""

import functools
import math
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.runtime import concrete

_Function = TypeVar("_Function", bound=Callable[..., Any])

_WORTH_KEEPING = 2**22  # bytes
_thread = threading.local()


def fresh(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """`torch.empty`, for a shape without zeros."""
    size, pool = math.prod(shape) * dtype.itemsize, getattr(_thread, "pool", None)
    memory = (
        np.empty(size, np.uint8) if pool is None or size < _WORTH_KEEPING else _lent(pool, size)
    )
    return torch.from_numpy(memory).view(dtype).view(tuple(shape))


def fresh_like(array: np.ndarray) -> np.ndarray:
    """`numpy.empty_like`, for a contiguous array."""
    if array.nbytes < _WORTH_KEEPING:
        return np.empty_like(array)
    like = torch.from_numpy(np.empty(0, array.dtype))
    return fresh(array.shape, like.dtype).numpy()  # the tensor keeps the pool's buffer in use


def empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """`like.new_empty(shape)`, from `fresh` where that is possible."""
    is_plain = concrete(like) and math.prod(shape) > 0
    return fresh(shape, like.dtype) if is_plain else like.new_empty(tuple(shape))


def _lent(pool: list[tuple[np.ndarray, weakref.ref[np.ndarray]]], size: int) -> np.ndarray:
    """A buffer of `size` bytes from the pool. It is in use until all tensors on it are freed."""
    free = [index for index, (_, view) in enumerate(pool) if view() is None]
    fitting = [index for index in free if size <= len(pool[index][0]) <= 1.25 * size]
    if fitting:
        block = pool.pop(min(fitting, key=lambda index: len(pool[index][0])))[0]
    else:
        # The pool must not raise the peak, so idle blocks make room for the new one.
        wanting = size
        while free and wanting > 0:
            wanting -= len(pool.pop(free.pop())[0])
        block = np.empty(size + size // 16, np.uint8)  # faces are a little smaller than voxels
    view = block[:size]
    pool.append((block, weakref.ref(view)))
    return view


def recycling(function: _Function) -> _Function:
    """A decorator within whose call `fresh` reuses freed buffers. The pool ends with the call."""

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        if not concrete() or getattr(_thread, "pool", None) is not None:
            return function(*args, **keywords)
        _thread.pool = []
        try:
            return function(*args, **keywords)
        finally:
            _thread.pool = None

    return cast(_Function, call)
