"""The backward kernel of the learned stencils: `stencils.filter_bank`, step by step in reverse.

`by_x` is the gradient of the loss by x.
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
    where_less,
)
from torchdiff.kernels.stencils import ROWS, RUN, SPAN, is_absent, multiply, pool, respond, unit_at

SCRATCH_ROWS = 10
COLUMNS = 3
"""The sums for a matrix are padded to a multiple of this many columns."""


@helper
def _add_outer(left: Any, right: Any, sums: Any) -> None:
    """sums += left @ right.T, lane by lane: `sums` is shaped (rows, columns, FULL)."""
    rows, columns, _ = sums.shape
    for row in range(0, rows, ROWS):
        for column in range(0, columns, COLUMNS):
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = splat_full(left, 0.0)
            for i in range(0, RUN, FULL):
                own, at = pointer(left, row * RUN + i), pointer(right, column * RUN + i)
                x, y, z = load_full(at, 0), load_full(at, RUN), load_full(at, 2 * RUN)
                w = load_full(own, 0)
                a0, a1, a2 = a0 + w * x, a1 + w * y, a2 + w * z
                w = load_full(own, RUN)
                b0, b1, b2 = b0 + w * x, b1 + w * y, b2 + w * z
                w = load_full(own, 2 * RUN)
                c0, c1, c2 = c0 + w * x, c1 + w * y, c2 + w * z
                w = load_full(own, 3 * RUN)
                d0, d1, d2 = d0 + w * x, d1 + w * y, d2 + w * z
            corner, pitch = pointer(sums, (row * columns + column) * FULL), columns * FULL
            _add(corner, a0, a1, a2)
            _add(pointer(corner, pitch), b0, b1, b2)
            _add(pointer(corner, 2 * pitch), c0, c1, c2)
            _add(pointer(corner, 3 * pitch), d0, d1, d2)


@inline
def _add(out: Any, x: Any, y: Any, z: Any) -> None:
    add(out, 0, x)
    add(out, FULL, y)
    add(out, 2 * FULL, z)


@helper
def _through_conductance(
    responses: Any, ratios: Any, by_conducted: Any, by_ratios: Any, count: int
) -> None:
    """The ratios become the conducted responses, and `by_conducted` the gradient by responses."""
    for i in range(0, count * RUN, LANES):
        ratio = load(ratios, i)
        conductance = 1.0 / (1.0 + ratio * ratio)
        conducted, by_response = (
            load(responses, i) * conductance,
            load(by_conducted, i) * conductance,
        )
        store(by_ratios, i, by_response * conducted * ratio * -2.0)
        store(by_conducted, i, by_response)
        store(ratios, i, conducted)


@helper
def _through_sizes(
    responses: Any, by_sizes: Any, inverse: Any, start: int, by_responses: Any, by_inverse: Any,
    count: int,
) -> None:  # fmt: skip
    for i in range(0, RUN, LANES):
        unit, by_unit = unit_at(inverse, start + i), splat(responses, 0.0)
        for at in range(i, count * RUN, RUN):
            response = load(responses, at)
            by_size = where_less(abs(response) * unit, LARGEST_FEATURE, load(by_sizes, at), 0.0)
            sign = where_less(response, 0.0, -1.0, where_less(-response, 0.0, 1.0, 0.0))
            add(by_responses, at, by_size * unit * sign)
            by_unit += by_size * abs(response)
        add(pointer(by_inverse, start), i, by_unit)


@helper
def _through_rises(u: Any, offsets: Any, by_rises: Any, by_u: Any) -> None:
    for i in range(0, RUN, LANES):
        v, lost = load(u, i), splat(u, 0.0)
        for tap in range(len(offsets)):
            rise = load(u, i + offsets[tap]) - v
            by_rise = present(load(by_rises, tap * RUN + i) + (rise - rise))
            store(by_rises, tap * RUN + i, by_rise)
            lost += by_rise
        add(by_u, i, -lost)
    for turn in range(len(offsets)):
        tap = 7 * turn % len(offsets)  # as in the forward kernel
        for i in range(0, RUN, LANES):
            add(by_u, i + offsets[tap], load(by_rises, tap * RUN + i))


@kernel
def filter_bank_gradient(
    inputs: Any, incoming: Any, outgoing: Any, matrices: Any, transposes: Any, count: int,
    offsets: Any, pooled: Any, sums: Any, learning: bool, scratch: Any, begin: int, end: int,
) -> None:  # fmt: skip
    """Add to the `outgoing` gradients and, if `learning`, to the four matrices' `sums`.

    A gradient by memory is handed from stage to stage as that by the pooled memory, `near`.
    """
    (image, inverse, memory), (by_out, by_next_near) = inputs, incoming
    by_image, by_inverse, by_near = outgoing
    pitch, channels, base = scratch.shape[1], len(memory), begin - SPAN
    rises, responses = pointer(scratch, 0), pointer(scratch, pitch)
    features, hidden = pointer(scratch, 2 * pitch), pointer(scratch, 3 * pitch)
    ratios, by_responses = pointer(scratch, 4 * pitch), pointer(scratch, 5 * pitch)
    first, second = pointer(scratch, 6 * pitch), pointer(scratch, 7 * pitch)
    totals, by_kept = pointer(scratch, 8 * pitch), pointer(scratch, 9 * pitch)
    for start in range(begin, end, RUN):
        u, by_result = pointer(image, start), pointer(by_out, start)
        if is_absent(u):
            continue
        if start >= base + SPAN:
            base = start
            pool(memory, pooled, base, min(SPAN, end - base), totals)
            pool(by_next_near, pooled, base, min(SPAN, end - base), by_kept)
        near, rows = pointer(totals, start - base), (rises, responses, features, hidden, ratios)
        respond(u, inverse, start, near, channels, count, offsets, matrices, rows)

        # `first` holds the gradient by the fluxes, and `second` that by all that is decoded.
        for i in range(0, RUN, LANES):
            v, here = load(u, i), load(by_result, i)
            for tap in range(len(offsets)):
                rise, there = load(u, i + offsets[tap]) - v, load(by_result, i + offsets[tap])
                store(first, tap * RUN + i, present(here - there + (rise - rise)))
            for k in range(channels):
                by_memory = present(load(by_kept, k * SPAN + start - base + i) + (v - v))
                store(second, (count + k) * RUN + i, by_memory * (1 / (len(pooled) + 1)))
        multiply(transposes[3], first, by_responses)
        _through_conductance(responses, ratios, by_responses, second, count)
        if learning:
            _add_outer(first, ratios, sums[3])
            _add_outer(second, hidden, sums[2])

        # Now `first` is by the hidden units, and `second` by the features.
        multiply(transposes[2], second, first)
        for i in range(0, len(transposes[1]) * RUN, LANES):
            store(first, i, where_less(-load(hidden, i), 0.0, load(first, i), 0.0))
        multiply(transposes[1], first, second)
        _through_sizes(responses, second, inverse, start, by_responses, by_inverse, count)
        for k in range(channels):
            row = pointer(by_near, k * by_near.shape[1] + start)
            for i in range(0, RUN, LANES):
                store(row, i, load(second, (count + k) * RUN + i))
        if learning:
            _add_outer(first, features, sums[1])
            _add_outer(by_responses, rises, sums[0])

        multiply(transposes[0], by_responses, first)
        _through_rises(u, offsets, first, pointer(by_image, start))
