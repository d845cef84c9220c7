"""Moving between a grid and one with half as many cells along some axes."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.piecewise import piecewise
from torchdiff.core.runtime import any_size
from torchdiff.core.stencil import cut, replicate


def every_other(x: Tensor, axis: int, start: int = 0) -> Tensor:
    if any_size([size := x.shape[axis + 2]]):
        places = start + 2 * torch.arange((size + 3 - start) // 2 - 1, device=x.device)
        return x.index_select(axis + 2, places)
    return cut(x, [slice(start, None, 2)] + [slice(None)] * (x.ndim - 3 - axis))


def restrict(x: Tensor, axes: Sequence[int], *, extend: bool = False) -> Tensor:
    """Average pairs of cells. An odd cell out is paired with 0, or with itself if `extend`."""

    def averaged(x: Tensor) -> Tensor:
        for axis in axes:
            size = x.shape[axis + 2]
            pairs = (size + 1) // 2
            if any_size([size]) or size % 2:
                end = [0, 0] * (x.ndim - 3 - axis) + [0, 1]
                x = replicate(x, axis, 0, 1) if extend else F.pad(x, end)
            if any_size([size]):
                x = x.index_select(axis + 2, torch.arange(2 * pairs, device=x.device))
            x = torch.add(*x.unflatten(axis + 2, (pairs, 2)).unbind(axis + 3))
        return x * 0.5 ** len(axes)

    return piecewise(averaged, x) if axes else x


def interpolate(x: Tensor, axes: Sequence[int], shape: Sequence[int]) -> Tensor:
    """Repeat each cell, up to the finer grid's spatial `shape`."""
    for axis in reversed(axes):  # the last axis is the slowest, so it goes while x is small
        if any_size([shape[axis]]):
            x = x.index_select(axis + 2, torch.arange(shape[axis], device=x.device) // 2)
        else:
            x = x.repeat_interleave(2, axis + 2).narrow(axis + 2, 0, shape[axis])
    return x


def corrected(x: Tensor, correction: Tensor, axes: Sequence[int]) -> Tensor:
    """x plus an interpolated correction from the coarser grid."""
    return piecewise(
        lambda fine, coarse: fine + interpolate(coarse, axes, fine.shape[2:]), x, correction
    )
