"""Tensors as the kernels' fields: read and written in place, whatever their strides.

A field may be a view, be shared by samples or channels, or lack the last voxel along an axis, as
the faces between voxels do. A table has a row for each, and one of zeros for an absent one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdiff.kernels.compiler import helper, inline
from torchdiff.kernels.planes import Layout, copy_in, copy_out, layout
from torchdiff.kernels.simd import pointer, pointer_at
from torchdiff.kernels.threads import volume_axes

ADDRESS, CHANNELS, SAMPLE_STEP, CHANNEL_STEP, DEPTH, ROWS, COLUMNS, PLANE_STEP, ROW_STEP = range(9)


class Fields:
    """The table for tensors like the first, which is whole. It keeps their memory alive."""

    def __init__(self, tensors: Sequence[Tensor | None], lengths: Sequence[float]) -> None:
        first = tensors[0]
        assert first is not None
        self.axes = volume_axes(first.ndim - 2)
        self.grid = layout(1, *[first.shape[2 + a] if a >= 0 else 1 for a in self.axes])
        self.planes, self.voxels = len(first) * first.shape[1] * self.grid.depth, first.numel()
        self.dtype = np.dtype("f4" if first.dtype == torch.float32 else "f8")
        self.moves = tuple(
            step * (axis >= 0 and lengths[axis] < np.inf and first.shape[2 + axis] > 1)
            for step, axis in zip((1, self.grid.stride, 1), self.axes, strict=True)
        )
        """To the next voxel along z (in planes), y and x; 0 along an axis without flux."""
        self._held: list[Tensor] = []
        self.table = np.array([self._row(tensor, first) for tensor in tensors], np.int64)

    def _row(self, x: Tensor | None, first: Tensor) -> list[int]:
        if x is None:
            return [0] * (ROW_STEP + 1)
        x = x.detach().resolve_neg().to(first.dtype)
        x = x if x.stride(-1) == 1 or x.shape[-1] == 1 else x.contiguous()
        x = x.expand(*first.shape[:2], *x.shape[2:])
        self._held.append(x)
        sizes = [x.shape[2 + axis] if axis >= 0 else 1 for axis in self.axes]
        steps = [x.stride(2 + axis) if axis >= 0 else 0 for axis in self.axes[:2]]
        return [x.data_ptr(), x.shape[1], *x.stride()[:2], *sizes, *steps]


@inline
def _plane(table: Any, field: int, sample: int, z: int, like: Any) -> Any:
    n, c = sample // table[field, CHANNELS], sample % table[field, CHANNELS]
    at = n * table[field, SAMPLE_STEP] + c * table[field, CHANNEL_STEP]
    return pointer(pointer_at(like, table[field, ADDRESS]), at + z * table[field, PLANE_STEP])


@helper
def take(table: Any, field: int, sample: int, z: int, plane: Any, grid: Layout) -> None:
    """Copy a plane in, if the field has it. Samples are counted through the channels."""
    if z < table[field, DEPTH]:
        values, step = _plane(table, field, sample, z, plane), table[field, ROW_STEP]
        copy_in(values, step, table[field, ROWS], table[field, COLUMNS], plane, grid.stride)


@helper
def give(
    table: Any, field: int, absent: int, sample: int, z: int, plane: Any, grid: Layout
) -> None:
    """Copy a plane out. The field `absent`, which must have the same strides, replaces NaN."""
    if z < table[field, DEPTH]:
        copy_out(
            plane, grid.stride, table[field, ROWS], table[field, COLUMNS],
            _plane(table, field, sample, z, plane), _plane(table, absent, sample, z, plane),
            table[field, ROW_STEP],
        )  # fmt: skip
