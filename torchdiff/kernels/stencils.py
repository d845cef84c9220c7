"""The kernel of the learned stencils: one stage, a few voxels at a time, all in the fastest cache.

Volumes are flat, as in `core.bank.Lattice`, with NaN in the gaps, the margins and masked voxels.
"""

from typing import Any

from torchdiff.core.bank import LARGEST_FEATURE
from torchdiff.kernels.compiler import helper, inline, kernel
from torchdiff.kernels.simd import (
    FULL,
    LANES,
    add,
    load,
    load_full,
    pointer,
    present,
    splat,
    splat_full,
    store,
)

RUN = 96
"""Voxels at a time: whole vectors of both widths."""
SPAN = 16 * RUN
"""Voxels whose memory is pooled at a time. The processor reads ahead only on long stretches."""
ROWS = 4
"""Matrices are padded to a multiple of this many rows, and stored transposed."""


@helper
def multiply(matrix: Any, values: Any, out: Any) -> None:
    """out = matrix @ values, in blocks of 4 rows by 3 vectors, which stay in registers."""
    columns, rows = matrix.shape
    for i in range(0, RUN, 3 * FULL):
        for row in range(0, rows, ROWS):
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = splat_full(out, 0.0)
            for k in range(columns):
                at, w = pointer(values, k * RUN + i), pointer(matrix, k * rows + row)
                x, y, z = load_full(at, 0), load_full(at, FULL), load_full(at, 2 * FULL)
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
    store(out, FULL, y)
    store(out, 2 * FULL, z)


@helper
def pool(memory: Any, offsets: Any, start: int, count: int, totals: Any) -> None:
    for k in range(len(memory)):
        held = pointer(memory, k * memory.shape[1] + start)
        for i in range(0, count, LANES):
            total = load(held, i)
            for offset in offsets:
                total += load(held, i + offset)
            store(totals, k * SPAN + i, total)


@helper
def is_absent(u: Any) -> bool:
    """Whether a run has no voxel that takes part."""
    absent = 0
    while absent < RUN and u[absent] != u[absent]:
        absent += 1
    return absent == RUN


@inline
def unit_at(inverse: Any, place: int) -> Any:
    """1 / sigma, from one value or a flat volume."""
    return load(pointer(inverse, place), 0) if len(inverse) > 1 else splat(inverse, inverse[0])


@helper
def respond(
    u: Any, inverse: Any, start: int, near: Any, channels: int, count: int, offsets: Any,
    matrices: Any, rows: Any,
) -> None:  # fmt: skip
    """Fill `rows` for one run, each from the last: rises, responses, features, hidden, ratios."""
    analysis, encode, decode, _ = matrices
    rises, responses, features, hidden, ratios = rows
    one = splat(u, 1.0)
    for tap in range(len(offsets)):
        for i in range(0, RUN, LANES):
            store(rises, tap * RUN + i, present(load(u, i + offsets[tap]) - load(u, i)))
    multiply(analysis, rises, responses)
    for i in range(0, RUN, LANES):
        unit = unit_at(inverse, start + i)
        for k in range(count):
            size = abs(load(responses, k * RUN + i)) * unit
            store(features, k * RUN + i, min(size, LARGEST_FEATURE))
        for k in range(channels):
            store(features, (count + k) * RUN + i, load(near, k * SPAN + i))
        store(features, (count + channels) * RUN + i, one)
    multiply(encode, features, hidden)
    for i in range(0, (len(decode) - 1) * RUN, LANES):
        store(hidden, i, max(load(hidden, i), 0.0))
    for i in range(0, RUN, LANES):
        store(hidden, (len(decode) - 1) * RUN + i, one)
    multiply(decode, hidden, ratios)


@kernel
def filter_bank(
    image: Any, inverse: Any, memory: Any, new_memory: Any, out: Any, matrices: Any, count: int,
    offsets: Any, pooled: Any, scratch: Any, begin: int, end: int,
) -> None:  # fmt: skip
    """Add the fluxes of the voxels `begin` to `end` to `out`, which reaches past them by an offset.

    `inverse` is 1 / sigma, as one value or a flat volume. `scratch` has four rows.
    """
    synthesis = matrices[3]
    first, second = pointer(scratch, 0), pointer(scratch, scratch.shape[1])
    responses, channels = pointer(scratch, 2 * scratch.shape[1]), len(memory)
    totals, base = pointer(scratch, 3 * scratch.shape[1]), begin - SPAN
    for start in range(begin, end, RUN):
        u, result = pointer(image, start), pointer(out, start)
        if is_absent(u):
            continue
        if start >= base + SPAN:
            base = start
            pool(memory, pooled, base, min(SPAN, end - base), totals)
        near, rows = pointer(totals, start - base), (first, responses, first, second, first)
        respond(u, inverse, start, near, channels, count, offsets, matrices, rows)
        for i in range(0, count * RUN, LANES):
            ratio = load(first, i)
            store(responses, i, load(responses, i) / (1.0 + ratio * ratio))
        multiply(synthesis, responses, second)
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
            add(result, i, gained)
        for turn in range(len(offsets)):
            tap = 7 * turn % len(offsets)  # reading across the store of an adjacent tap would stall
            for i in range(0, RUN, LANES):
                add(result, i + offsets[tap], -load(second, tap * RUN + i))
