"""The kernel of the learned stencils: one stage, a few voxels at a time, all in the fastest cache.

Volumes are flat, as in `core.bank.Lattice`, with NaN in the gaps, the margins and masked voxels.
"""

from typing import Any

from torchdiff.core.bank import LARGEST_FEATURE
from torchdiff.kernels.compiler import helper, inline, kernel
from torchdiff.kernels.simd import (
    LANES,
    NARROW,
    load,
    load_narrow,
    pointer,
    present,
    splat,
    splat_narrow,
    store,
)

RUN = 96
"""Voxels at a time: whole vectors of both widths."""
ROWS = 4
"""Matrices are padded to a multiple of this many rows, and stored transposed."""


@helper
def _multiply(matrix: Any, values: Any, out: Any) -> None:
    """out = matrix @ values, in blocks of 4 rows by 3 vectors, which stay in registers."""
    columns, rows = matrix.shape
    for i in range(0, RUN, 3 * NARROW):
        for row in range(0, rows, ROWS):
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = splat_narrow(out, 0.0)
            for k in range(columns):
                at, w = pointer(values, k * RUN + i), pointer(matrix, k * rows + row)
                x, y, z = load_narrow(at, 0), load_narrow(at, NARROW), load_narrow(at, 2 * NARROW)
                a0, a1, a2 = a0 + w[0] * x, a1 + w[0] * y, a2 + w[0] * z
                b0, b1, b2 = b0 + w[1] * x, b1 + w[1] * y, b2 + w[1] * z
                c0, c1, c2 = c0 + w[2] * x, c1 + w[2] * y, c2 + w[2] * z
                d0, d1, d2 = d0 + w[3] * x, d1 + w[3] * y, d2 + w[3] * z
            _put(pointer(out, row * RUN + i), a0, a1, a2)
            _put(pointer(out, (row + 1) * RUN + i), b0, b1, b2)
            _put(pointer(out, (row + 2) * RUN + i), c0, c1, c2)
            _put(pointer(out, (row + 3) * RUN + i), d0, d1, d2)


@inline
def _put(out: Any, x: Any, y: Any, z: Any) -> None:
    store(out, 0, x)
    store(out, NARROW, y)
    store(out, 2 * NARROW, z)


@kernel
def filter_bank(
    image: Any, inverse: Any, memory: Any, new_memory: Any, out: Any, matrices: Any, count: int,
    offsets: Any, pooled: Any, scratch: Any, begin: int, end: int,
) -> None:  # fmt: skip
    """Add the fluxes of the voxels `begin` to `end` to `out`, which reaches past them by an offset.

    `inverse` is 1 / sigma, as one value or a flat volume. `scratch` has three rows.
    """
    analysis, encode, decode, synthesis = matrices
    first, second = pointer(scratch, 0), pointer(scratch, scratch.shape[1])
    responses, channels = pointer(scratch, 2 * scratch.shape[1]), len(memory)
    one = splat(image, 1.0)
    for start in range(begin, end, RUN):
        u, result = pointer(image, start), pointer(out, start)
        absent = 0
        while absent < RUN and u[absent] != u[absent]:
            absent += 1
        if absent == RUN:
            continue
        for tap in range(len(offsets)):
            for i in range(0, RUN, LANES):
                store(first, tap * RUN + i, present(load(u, i + offsets[tap]) - load(u, i)))
        _multiply(analysis, first, responses)
        for i in range(0, RUN, LANES):
            unit = load(pointer(inverse, start), i) if len(inverse) > 1 else splat(u, inverse[0])
            for k in range(count):
                store(
                    first,
                    k * RUN + i,
                    min(abs(load(responses, k * RUN + i)) * unit, LARGEST_FEATURE),
                )
            for k in range(channels):
                held = pointer(memory, k * memory.shape[1] + start + i)
                total = load(held, 0)
                for offset in pooled:
                    total += load(held, offset)
                store(first, (count + k) * RUN + i, total)
            store(first, (count + channels) * RUN + i, one)
        _multiply(encode, first, second)
        for i in range(0, (len(decode) - 1) * RUN, LANES):
            store(second, i, max(load(second, i), 0.0))
        for i in range(0, RUN, LANES):
            store(second, (len(decode) - 1) * RUN + i, one)
        _multiply(decode, second, first)
        for i in range(0, count * RUN, LANES):
            ratio = load(first, i)
            store(responses, i, load(responses, i) / (1.0 + ratio * ratio))
        _multiply(synthesis, responses, second)
        for i in range(0, RUN, LANES):
            v, gained = load(u, i), splat(u, 0.0)
            for k in range(channels):
                kept = present(load(first, (count + k) * RUN + i) + (v - v)) * (
                    1 / (len(pooled) + 1)
                )
                store(pointer(new_memory, k * memory.shape[1] + start), i, kept)
            for tap in range(len(offsets)):
                rise = load(u, i + offsets[tap]) - v
                flux = present(load(second, tap * RUN + i) + (rise - rise))
                store(second, tap * RUN + i, flux)
                gained += flux
            store(result, i, load(result, i) + gained)
        for tap in range(len(offsets)):
            for i in range(0, RUN, LANES):
                at = i + offsets[tap]
                store(result, at, load(result, at) - load(second, tap * RUN + i))
