"""The kernel of the local moments. Arrays are (samples, Z, Y, X)."""

import numpy as np
from torch import Tensor

from torchdiff.core.memory import fresh
from torchdiff.kernels.aliases import Array, Arrays, Integers, Pointer
from torchdiff.kernels.compiler import helper, kernel
from torchdiff.kernels.simd import pointer
from torchdiff.kernels.threads import as_volumes, run_in_chunks, volume_axes
from torchdiff.measure.pair.equations import VARIANCE_FLOOR, Window


@helper
def _spread(source: Pointer, out: Pointer, count: int, taps: Array, before: int, step: int) -> None:
    for i in range(count):
        out[i] = 0.0
    for k in range(len(taps)):
        shifted, weight = pointer(source, (k - before) * step), taps[k]
        for i in range(count):
            out[i] += weight * shifted[i]


@kernel
def local_moments(
    first: Array,
    second: Array,
    valid: Array,
    taps: Arrays,
    befores: Integers,
    dilation: int,
    sums: Array,
    correlation: Array,
    variance: Array,
    begin: int,
    end: int,
) -> None:
    """`equations.local_moments`, with weights and their start for z, y and x.

    `sums` is zeroed memory for seven padded float64 planes: six moments and one to work in.
    """
    _, depth, rows, columns = first.shape
    _, height, width = sums.shape
    size, pad_y, pad_x = height * width, (height - rows) // 2, (width - columns) // 2
    origin, count = pad_y * width + pad_x, (rows - 1) * width + columns
    weight = pointer(sums, origin)
    sum_a, sum_b = pointer(weight, size), pointer(weight, 2 * size)
    sum_aa, sum_bb = pointer(weight, 3 * size), pointer(weight, 4 * size)
    sum_apart = pointer(weight, 5 * size)
    spare = pointer(sums, 6 * size + origin)
    for plane in range(begin, end):
        everything = pointer(sums, 0)
        for i in range(6 * size):
            everything[i] = 0.0
        for k in range(len(taps[0])):
            dz = (k - befores[0]) * dilation
            if not 0 <= plane % depth + dz < depth:
                continue
            for y in range(rows):
                at = ((plane + dz) * rows + y) * columns
                row_a, row_b, inside = pointer(first, at), pointer(second, at), pointer(valid, at)
                for x in range(columns):
                    i, w = y * width + x, taps[0][k]
                    a, b = np.float64(row_a[x]), np.float64(row_b[x])
                    weight[i] += w * inside[x] if valid.size else w
                    sum_a[i] += w * a
                    sum_b[i] += w * b
                    sum_aa[i] += w * a * a
                    sum_bb[i] += w * b * b
                    sum_apart[i] += w * (a - b) * (a - b)
        for moment in range(6):
            field = pointer(weight, moment * size)
            _spread(field, spare, count, taps[1], befores[1], dilation * width)
            _spread(spare, field, count, taps[2], befores[2], dilation)
        for y in range(rows):
            at = (plane * rows + y) * columns
            out_c, out_v = pointer(correlation, at), pointer(variance, at)
            for x in range(columns):
                i = y * width + x
                scale = 1 / max(weight[i], 2.2e-16)
                a, b, apart = sum_a[i] * scale, sum_b[i] * scale, sum_apart[i] * scale
                spread_a = max(sum_aa[i] * scale - a * a, 0.0)
                spread_b = max(sum_bb[i] * scale - b * b, 0.0)
                shared = (spread_a + spread_b - apart + (a - b) * (a - b)) / 2
                both = np.sqrt((spread_a + VARIANCE_FLOOR) * (spread_b + VARIANCE_FLOOR))
                out_c[x], out_v[x] = min(max(shared / both, -1.0), 1.0), apart / 4


def fused_moments(
    window: Window, first: Tensor, second: Tensor, valid: Tensor | None
) -> list[Tensor]:
    a, b = as_volumes(first), as_volumes(second)
    inside = np.empty((0,) * 4, np.uint8) if valid is None else as_volumes(valid).view(np.uint8)
    used = [axis in window.axes for axis in volume_axes(first.ndim - 2)]
    taps = tuple(np.array(window.weights if use else [1], np.float64) for use in used)
    befores = tuple(window.before * use for use in used)
    padded = [n + 2 * window.radius * use for n, use in zip(a.shape[2:], used[1:], strict=True)]
    results = [fresh(first.shape, first.dtype) for _ in range(2)]
    correlation, variance = map(as_volumes, results)

    def task(begin: int, end: int) -> None:
        local_moments(
            a,
            b,
            inside,
            taps,
            befores,
            window.dilation,
            np.zeros((7, *padded)),
            correlation,
            variance,
            begin,
            end,
        )

    run_in_chunks(task, len(a) * a.shape[1], 10 * a.size)
    return results
