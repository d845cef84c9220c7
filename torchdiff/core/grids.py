"""Moving between a grid and one with half as many cells along some axes."""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.stencil import cut, midpoint, replicate, unit


def every_other(x: Tensor, axis: int, start: int = 0) -> Tensor:
    return cut(x, [slice(start, None, 2)] + [slice(None)] * (x.ndim - 3 - axis))


def restrict(x: Tensor, axes: Sequence[int], backend: str, *, extend: bool = False) -> Tensor:
    """Average pairs of cells. An odd cell out is paired with 0, or with itself if `extend`."""
    for axis in axes:
        if x.shape[axis + 2] % 2:
            end = [0, 0] * (x.ndim - 3 - axis) + [0, 1]
            x = replicate(x, axis, 0, 1) if extend else F.pad(x, end)
        x = every_other(midpoint(unit(axis, x.ndim - 2)).gather(x, backend), axis)
    return x


def interpolate(x: Tensor, axes: Sequence[int], shape: Sequence[int]) -> Tensor:
    """Repeat each cell, up to the finer grid's spatial `shape`."""
    for axis in axes:
        x = x.repeat_interleave(2, axis + 2).narrow(axis + 2, 0, shape[axis])
    return x
