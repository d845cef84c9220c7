"""Padded planes, the working memory of the sweeps.

A plane of Y rows by X columns is held flat with NaN after each row and a margin of NaN at
both ends. Masked and infinite voxels become NaN too. A neighbour is then a fixed offset away,
and one rule, that a NaN difference carries no flux, covers borders, masks and missing data.
A slot holds one plane for each channel, `pitch` elements apart.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchdiff.kernels.aliases import Array, Pointer
from torchdiff.kernels.compiler import helper, inline
from torchdiff.kernels.simd import (
    LANES,
    NARROW,
    add,
    address,
    load,
    load_narrow,
    pointer,
    splat,
    store,
    where_less,
)

CHUNK = 1024
"""The run of voxels that every arc visits in turn while it is in the first-level cache."""


class Layout(NamedTuple):
    channels: int
    depth: int
    rows: int
    columns: int
    stride: int
    """The offset from one row to the next."""
    length: int
    """A plane's elements from its first voxel on, in whole vectors."""
    margin: int
    pitch: int


def layout(channels: int, depth: int, rows: int, columns: int) -> Layout:
    def whole(count: int) -> int:
        return math.ceil(count / LANES) * LANES

    stride = columns + 1 if columns < 32 else columns + 8 - columns % 8  # aligned, where cheap
    length = whole((rows - 1) * stride + columns)
    margin = whole(stride + 1 if rows > 1 else 1)
    return Layout(channels, depth, rows, columns, stride, length, margin, length + 2 * margin)


class Tile(NamedTuple):
    """Where the planes of a layout lie in a volume, and the part of them that is written back."""

    area: int
    """The offset from one of the volume's planes to the next."""
    step: int
    """The offset from one of its rows to the next."""
    origin: int
    top: int
    left: int
    rows: int
    columns: int


@inline
def untiled(grid: Layout) -> Tile:
    zero: Any = np.intp(0)  # a literal would compile `pack` a second time
    return Tile(grid.rows * grid.columns, grid.columns, zero, zero, zero, grid.rows, grid.columns)


def scratch(count: int, dtype: np.dtype, fill: float = math.nan) -> Array:
    """A filled buffer of at least `count` values. A large one starts on a cache line."""
    memory = np.empty(count + 16, dtype)
    memory.fill(fill)
    if count < 8192:  # finding the address would take longer than it saves
        return memory
    start = -memory.__array_interface__["data"][0] % 64 // memory.itemsize
    return memory[start : start + count]


@inline
def slot(memory: Array, grid: Layout, index: int) -> Pointer:
    return pointer(memory, index * grid.channels * grid.pitch + grid.margin)


@helper
def copy_in(
    values: Pointer, step: int, rows: int, columns: int, plane: Pointer, stride: int
) -> None:
    """Copy rows that lie `step` apart into a plane."""
    for y in range(rows):
        row, out = pointer(values, y * step), pointer(plane, y * stride)
        # Adding v - v turns an infinity into NaN and leaves a finite value as it is.
        if columns < NARROW:
            for x in range(columns):
                out[x] = row[x] + (row[x] - row[x])
        else:
            for start in range(0, columns, NARROW):
                x = min(start, columns - NARROW)
                v = load_narrow(row, x)
                store(out, x, v + (v - v))


@helper
def hide(inside: Pointer, step: int, plane: Pointer, grid: Layout) -> None:
    for y in range(grid.rows):
        row, out = pointer(inside, y * step), pointer(plane, y * grid.stride)
        for x in range(grid.columns):
            out[x] = out[x] if row[x] else np.float32(np.nan)


@helper
def copy_out(
    plane: Pointer,
    stride: int,
    rows: int,
    columns: int,
    values: Pointer,
    absent: Pointer,
    step: int,
) -> None:
    """Undo `copy_in`. Where the plane holds NaN, `absent` serves, unless it is `values` itself."""
    restore = address(absent) != address(values)
    for y in range(rows):
        row, out = pointer(plane, y * stride), pointer(values, y * step)
        original = pointer(absent, y * step) if restore else row
        if columns < NARROW:
            for x in range(columns):
                out[x] = row[x] if row[x] == row[x] else original[x]
        else:
            for start in range(0, columns, NARROW):
                x = min(start, columns - NARROW)
                v = load_narrow(row, x)
                store(out, x, where_less(v, np.inf, v, load_narrow(original, x)))


@helper
def pack(
    volume: Array, mask: Array, sample: int, z: int, plane: Pointer, grid: Layout, tile: Tile
) -> None:
    """Copy a plane in from `volume`. `mask` is (N or 1, C or 1, voxels), or empty."""
    within, voxels = z * tile.area + tile.origin, grid.depth * tile.area
    for c in range(grid.channels):
        values = pointer(volume, (sample * grid.channels + c) * voxels + within)
        out = pointer(plane, c * grid.pitch)
        copy_in(values, tile.step, grid.rows, grid.columns, out, grid.stride)
        if mask.size:
            index = sample % mask.shape[0] * mask.shape[1] + c % mask.shape[1]
            hide(pointer(mask, index * voxels + within), tile.step, out, grid)


@helper
def unpack(
    plane: Pointer, absent: Array, volume: Array, sample: int, z: int, grid: Layout, tile: Tile
) -> None:
    """Copy a plane out to `volume`, taking from the volume `absent` wherever it holds NaN."""
    within = z * tile.area + tile.origin + tile.top * tile.step + tile.left
    for c in range(grid.channels):
        first = (sample * grid.channels + c) * grid.depth * tile.area + within
        own = pointer(plane, c * grid.pitch + tile.top * grid.stride + tile.left)
        out, original = pointer(volume, first), pointer(absent, first)
        copy_out(own, grid.stride, tile.rows, tile.columns, out, original, tile.step)


@helper
def flush(pending: Pointer, plane: Pointer, count: int, channels: int, pitch: int) -> None:
    """Add a chunk of deferred updates to `plane`, and clear them.

    Along a row, a vector's neighbours overlap the vector just stored, and reading them back at
    once would stall the processor. So that arc's updates wait in a buffer until its loop ends.
    """
    for c in range(channels):
        for i in range(0, count, LANES):
            at = c * pitch + i
            add(plane, at, load(pending, at))
            store(pending, at, splat(plane, 0.0))


@helper
def copy(plane: Pointer, out: Pointer, start: int, stop: int, grid: Layout) -> None:
    for c in range(grid.channels):
        for i in range(c * grid.pitch + start, c * grid.pitch + stop, LANES):
            store(out, i, load(plane, i))
