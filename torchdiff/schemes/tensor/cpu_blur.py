"""`equations.blur` on the CPU, in one pass through memory."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchdiff.core.memory import fresh
from torchdiff.kernels.aliases import Array, Arrays, Pointer
from torchdiff.kernels.compiler import helper, kernel
from torchdiff.kernels.simd import LANES, load, pointer, splat, store
from torchdiff.kernels.threads import as_array, run_in_chunks


@helper
def _across(
    x: Pointer, out: Pointer, count: int, step: int, place: int, size: int, taps: Array
) -> None:
    """A run of `count` values, as the mean of the runs a multiple of `step` away that exist."""
    radius = len(taps) // 2
    low, high, total = max(-radius, -place), min(radius, size - 1 - place) + 1, 0.0
    for k in range(low, high):
        total += taps[radius + k]
    for start in range(0, count if count >= LANES else 0, LANES):
        i, mean = min(start, count - LANES), splat(x, 0.0)
        for k in range(low, high):
            mean += load(x, i + k * step) * taps[radius + k]
        store(out, i, mean * (1 / total))
    for i in range(count if count < LANES else 0):
        value = 0.0
        for k in range(low, high):
            value += x[i + k * step] * taps[radius + k]
        out[i] = value / total


@kernel
def gaussian_blur(
    x: Array, out: Array, taps: Arrays, plane: Array, row: Array, begin: int, end: int
) -> None:
    """x is (images, z, y, x), and the planes are counted through it. `row` has margins of 0."""
    _, depth, rows, columns = x.shape
    area, radius = rows * columns, len(taps[2]) // 2
    middle, scales = pointer(row, radius), taps[3]
    for z in range(begin, end):
        _across(pointer(x, z * area), pointer(plane, 0), area, area, z % depth, depth, taps[0])
        for y in range(rows):
            target = pointer(out, z * area + y * columns)
            _across(pointer(plane, y * columns), middle, columns, columns, y, rows, taps[1])
            _across(middle, target, columns, 1, radius, 2 * radius + 1, taps[2])
            for i in range(min(radius, columns)):
                target[i] *= scales[i]
            for i in range(max(columns - radius, radius), columns):
                target[i] *= scales[i]


def blur(x: Tensor, taps: Sequence[Sequence[float]]) -> Tensor:
    values, result = as_array(x).reshape(-1, *x.shape[2:]), fresh(x.shape, x.dtype)
    images, depth, rows, columns = values.shape
    inside = np.convolve(np.pad(np.ones(columns), len(taps[2]) // 2), taps[2], "valid")
    tables = tuple(np.array(each, values.dtype) for each in (*taps, 1 / inside))

    def task(begin: int, end: int) -> None:
        plane, row = (
            np.empty(rows * columns, values.dtype),
            np.zeros(columns + len(taps[2]), values.dtype),
        )
        gaussian_blur(values, result.numpy().reshape(values.shape), tables, plane, row, begin, end)

    run_in_chunks(task, images * depth, 4 * values.size)
    return result
