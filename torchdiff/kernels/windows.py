"""The kernel of the local moments. Arrays are (samples, Z, Y, X)."""

from typing import Any

import numpy as np

from torchdiff.core.moments import VARIANCE_FLOOR
from torchdiff.kernels.compiler import helper, kernel
from torchdiff.kernels.simd import pointer


@helper
def _spread(source: Any, out: Any, count: int, taps: Any, before: int, step: int) -> None:
    for i in range(count):
        out[i] = 0.0
    for k in range(len(taps)):
        shifted, weight = pointer(source, (k - before) * step), taps[k]
        for i in range(count):
            out[i] += weight * shifted[i]


@kernel
def local_moments(
    first: Any, second: Any, valid: Any, taps: Any, befores: Any, dilation: int, sums: Any,
    correlation: Any, variance: Any, begin: int, end: int,
) -> None:  # fmt: skip
    """`core.moments.local_moments`, with weights and their start for z, y and x.

    `sums` is zeroed memory for seven padded float64 planes: six moments and one to work in.
    """
    _, depth, rows, columns = first.shape
    _, height, width = sums.shape
    size, pad_y, pad_x = height * width, (height - rows) // 2, (width - columns) // 2
    origin, count = pad_y * width + pad_x, (rows - 1) * width + columns
    s0, s1, s2 = (
        pointer(sums, origin),
        pointer(sums, size + origin),
        pointer(sums, 2 * size + origin),
    )
    s3, s4, s5 = pointer(s0, 3 * size), pointer(s1, 3 * size), pointer(s2, 3 * size)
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
                    s0[i] += w * inside[x] if valid.size else w
                    s1[i] += w * a
                    s2[i] += w * b
                    s3[i] += w * a * a
                    s4[i] += w * b * b
                    s5[i] += w * (a - b) * (a - b)
        for moment in range(6):
            field = pointer(s0, moment * size)
            _spread(field, spare, count, taps[1], befores[1], dilation * width)
            _spread(spare, field, count, taps[2], befores[2], dilation)
        for y in range(rows):
            at = (plane * rows + y) * columns
            out_c, out_v = pointer(correlation, at), pointer(variance, at)
            for x in range(columns):
                i = y * width + x
                scale = 1 / max(s0[i], 2.2e-16)
                a, b, apart = s1[i] * scale, s2[i] * scale, s5[i] * scale
                spread_a, spread_b = (
                    max(s3[i] * scale - a * a, 0.0),
                    max(s4[i] * scale - b * b, 0.0),
                )
                shared = (spread_a + spread_b - apart + (a - b) * (a - b)) / 2
                both = np.sqrt((spread_a + VARIANCE_FLOOR) * (spread_b + VARIANCE_FLOOR))
                out_c[x], out_v[x] = min(max(shared / both, -1.0), 1.0), apart / 4
