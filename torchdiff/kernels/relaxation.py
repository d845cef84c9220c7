"""Kernels for the implicit schemes: the red-black smoother, gradients and local moments.

Arrays are (samples, Z, Y, X), and each call covers the planes `begin` to `end` of all samples.
"""

from typing import Any

import numpy as np

from torchdiff.core.moments import VARIANCE_FLOOR
from torchdiff.kernels.compiler import helper, kernel
from torchdiff.kernels.simd import pointer


@kernel
def gauss_seidel(
    u: Any, f: Any, mass: Any, wz: Any, wy: Any, wx: Any, zeros: Any, counts: Any, colour: int,
    begin: int, end: int,
) -> None:  # fmt: skip
    """Solve one colour in place. An absent mass or axis is an empty array.

    Consecutive samples may share weights. `counts` is 1 for each axis that the colours alternate
    along, and `zeros` is a row of zeros.
    """
    samples, depth, rows, columns = u.shape
    nothing, one = pointer(zeros, 0), zeros[0] + np.float32(1)
    for plane in range(begin, end):
        n, z = plane // depth, plane % depth
        for y in range(rows):
            at = (plane * rows + y) * columns
            row, right = pointer(u, at), pointer(f, at)
            held = pointer(mass, (z * rows + y) * columns)
            below = above = north = south = row
            w_below = w_above = w_north = w_south = w_east = nothing
            if wz.size:
                face = ((n * len(wz) // samples * (depth - 1) + z) * rows + y) * columns
                if z > 0:
                    below, w_below = (
                        pointer(row, -rows * columns),
                        pointer(wz, face - rows * columns),
                    )
                if z < depth - 1:
                    above, w_above = pointer(row, rows * columns), pointer(wz, face)
            if wy.size:
                face = ((n * len(wy) // samples * depth + z) * (rows - 1) + y) * columns
                if y > 0:
                    north, w_north = pointer(row, -columns), pointer(wy, face - columns)
                if y < rows - 1:
                    south, w_south = pointer(row, columns), pointer(wy, face)
            if wx.size:
                w_east = pointer(
                    wx, ((n * len(wx) // samples * depth + z) * rows + y) * (columns - 1)
                )
            first = (z * counts[0] + y * counts[1] + colour) % 2
            if first and not counts[2]:
                continue
            for x in range(first, columns, 1 + counts[2]):
                v, m = row[x], held[x] if mass.size else one
                a, b, c, d = w_below[x], w_above[x], w_north[x], w_south[x]
                pull = a * (below[x] - v) + b * (above[x] - v)
                pull += c * (north[x] - v) + d * (south[x] - v) + (right[x] - m * v)
                total = (a + b) + (c + d) + m
                if x > 0:
                    pull, total = pull + w_east[x - 1] * (row[x - 1] - v), total + w_east[x - 1]
                if x < columns - 1:
                    pull, total = pull + w_east[x] * (row[x + 1] - v), total + w_east[x]
                row[x] = v + pull / total


@kernel
def squared_gradient(u: Any, valid: Any, gains: Any, out: Any, begin: int, end: int) -> None:
    """The sum of squared central differences, each times its axis's gain. `valid` may be empty."""
    samples, depth, rows, columns = u.shape
    gain_z, gain_y, gain_x = gains[0], gains[1], gains[2]
    for plane in range(begin, end):
        n, z = plane // depth, plane % depth
        down, up = -rows * columns * (z > 0), rows * columns * (z < depth - 1)
        for y in range(rows):
            north, south = -columns * (y > 0), columns * (y < rows - 1)
            row = pointer(u, (plane * rows + y) * columns)
            result = pointer(out, (plane * rows + y) * columns)
            if valid.size:
                ok = pointer(valid, ((n * len(valid) // samples * depth + z) * rows + y) * columns)
                for x in range(columns):
                    east, west = x + (x < columns - 1), x - (x > 0)
                    a = row[x + up * ok[x + up]] - row[x + down * ok[x + down]]
                    b = row[x + south * ok[x + south]] - row[x + north * ok[x + north]]
                    c = row[east if ok[east] else x] - row[west if ok[west] else x]
                    result[x] = (gain_z * a * a + gain_y * b * b + gain_x * c * c) * ok[x]
            else:
                for x in range(columns):
                    a, b = row[x + up] - row[x + down], row[x + south] - row[x + north]
                    c = row[min(x + 1, columns - 1)] - row[max(x - 1, 0)]
                    result[x] = gain_z * a * a + gain_y * b * b + gain_x * c * c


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
