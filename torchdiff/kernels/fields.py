"""Lets kernels read and write tensors, here called fields, in place whatever their strides.

A field may be a view, be shared by samples or channels, or lack the last voxel along an axis, as
the faces between voxels do. A table has one row of address, sizes and strides for each field; the
row of an absent field is all zeros.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiff.kernels.aliases import Array, Pointer
from torchdiff.kernels.compiler import helper, inline
from torchdiff.kernels.planes import Layout, copy_in, copy_out, layout
from torchdiff.kernels.simd import pointer, pointer_at
from torchdiff.kernels.threads import volume_axes

ADDRESS, CHANNELS, SAMPLE_STEP, CHANNEL_STEP, DEPTH, ROWS, COLUMNS, PLANE_STEP, ROW_STEP = range(9)

_BAND = 2**14  # voxels of a plane


class Band(NamedTuple):
    table: Array
    grid: Layout
    low: int
    """The first row that is read."""
    skip: int
    """How many rows later the outputs begin."""


class Fields:
    """The table that describes some tensors, and keeps them alive. The first has the full shape."""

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
        """Offsets to the next voxel along z (in planes), y and x; 0 along an axis without flux."""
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

    def bands(self, halo: int, first_output: int) -> Iterator[Band]:
        """Cut large planes into bands of rows, so that a kernel's ring buffers stay in cache."""
        _, depth, rows, columns = self.grid[:4]
        count = max(rows // max(_BAND // columns, 16 * halo), 1)
        cuts = [*[rows * index // count // 2 * 2 for index in range(count)], rows]
        for start, stop in itertools.pairwise(cuts):
            low, high, table = max(start - halo, 0), min(stop + halo, rows), self.table.copy()
            for part, first, last in (
                (table[:first_output], low, high),
                (table[first_output:], start, stop),
            ):
                part[:, ADDRESS] += part[:, ROW_STEP] * first * self.dtype.itemsize
                part[:, ROWS] = np.minimum(part[:, ROWS], last) - first
            yield Band(table, layout(1, depth, high - low, columns), low, start - low)


@inline
def _plane(table: Array, field: int, sample: int, z: int, like: Pointer) -> Pointer:
    n, c = sample // table[field, CHANNELS], sample % table[field, CHANNELS]
    at = n * table[field, SAMPLE_STEP] + c * table[field, CHANNEL_STEP]
    return pointer(pointer_at(like, table[field, ADDRESS]), at + z * table[field, PLANE_STEP])


@helper
def take(table: Array, field: int, sample: int, z: int, plane: Pointer, grid: Layout) -> None:
    """Copy plane z of a field into `plane`, if it exists. `sample` is n * channels + c."""
    if z < table[field, DEPTH]:
        values, step = _plane(table, field, sample, z, plane), table[field, ROW_STEP]
        copy_in(values, step, table[field, ROWS], table[field, COLUMNS], plane, grid.stride)


@helper
def give(
    table: Array,
    field: int,
    restore: bool,
    sample: int,
    z: int,
    plane: Pointer,
    skip: int,
    grid: Layout,
) -> None:
    """Copy `plane` into a field. With `restore`, field 0 (of equal strides) replaces NaN."""
    if z < table[field, DEPTH]:
        out, step = _plane(table, field, sample, z, plane), table[field, ROW_STEP]
        absent = pointer(_plane(table, 0, sample, z, plane), skip * step) if restore else out
        rows, columns = table[field, ROWS], table[field, COLUMNS]
        copy_out(pointer(plane, skip * grid.stride), grid.stride, rows, columns, out, absent, step)
