"""The kernel of the learned stencils: one stage, a few voxels at a time, all in the fastest cache.

Volumes are flat, as in `equations.Lattice`, with NaN in the gaps, the margins and masked voxels.
"""

from torchdiff.kernels.aliases import Array, Arrays, Integers, Pointer, Pointers, Vector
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
from torchdiff.schemes.filter_bank.equations import LARGEST_FEATURE

RUN = 3 * LANES
"""Voxels processed at a time: a whole number of vectors of either width."""
SPAN = 16 * RUN
"""Voxels whose memory is pooled at a time. The processor reads ahead only on long stretches."""
ROWS = 4
"""Matrices are padded to a multiple of this many rows, and stored transposed."""
# AVX-512 has registers enough for a product's vectors to take two each.
_WIDTH, _load, _splat = (LANES, load, splat) if FULL == 16 else (FULL, load_full, splat_full)
_HUGE = 1e9  # a ratio that conducts nothing, and whose fourth power is still a float32


@helper
def multiply(matrix: Array, values: Pointer, out: Pointer) -> None:
    """out = matrix @ values, in blocks of 4 rows by 3 vectors, which stay in registers."""
    columns, rows = matrix.shape
    for i in range(0, RUN, 3 * _WIDTH):
        for row in range(0, rows, ROWS):
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = _splat(out, 0.0)
            for k in range(columns):
                at, w = pointer(values, k * RUN + i), pointer(matrix, k * rows + row)
                x, y, z = _load(at, 0), _load(at, _WIDTH), _load(at, 2 * _WIDTH)
                a0, a1, a2 = a0 + w[0] * x, a1 + w[0] * y, a2 + w[0] * z
                b0, b1, b2 = b0 + w[1] * x, b1 + w[1] * y, b2 + w[1] * z
                c0, c1, c2 = c0 + w[2] * x, c1 + w[2] * y, c2 + w[2] * z
                d0, d1, d2 = d0 + w[3] * x, d1 + w[3] * y, d2 + w[3] * z
            _put(pointer(out, row * RUN + i), a0, a1, a2)
            _put(pointer(out, (row + 1) * RUN + i), b0, b1, b2)
            _put(pointer(out, (row + 2) * RUN + i), c0, c1, c2)
            _put(pointer(out, (row + 3) * RUN + i), d0, d1, d2)


@inline
def _put(out: Pointer, x: Vector, y: Vector, z: Vector) -> None:
    store(out, 0, x)
    store(out, _WIDTH, y)
    store(out, 2 * _WIDTH, z)


@helper
def pool(memory: Array, offsets: Array, start: int, count: int, totals: Pointer) -> None:
    for k in range(len(memory)):
        held = pointer(memory, k * memory.shape[1] + start)
        for i in range(0, count, LANES):
            total = load(held, i)
            for offset in offsets:
                total += load(held, i + offset)
            store(totals, k * SPAN + i, total)


@helper
def is_absent(u: Pointer, count: int) -> bool:
    """Return whether all of `count` voxels are masked."""
    absent = 0
    while absent < count and u[absent] != u[absent]:
        absent += 1
    return absent == count


@inline
def unit_at(inverse: Array, place: int) -> Vector:
    """1 / sigma, from one value or a flat volume."""
    return load(pointer(inverse, place), 0) if len(inverse) > 1 else splat(inverse, inverse[0])


@helper
def respond(
    u: Pointer,
    inverse: Array,
    start: int,
    near: Pointer,
    channels: int,
    count: int,
    offsets: Array,
    matrices: Arrays,
    rows: Pointers,
    places: Integers,
) -> None:
    """Fill `rows` for one run, each from the last: rises, responses, features, hidden, ratios.

    The run's three vectors lie at `places` past u, `start` and `near`.
    """
    analysis, encode, decode, _ = matrices
    rises, responses, features, hidden, ratios = rows
    one = splat(u, 1.0)
    for part in range(3):
        i, at = part * LANES, places[part]
        v = load(u, at)
        for tap in range(len(offsets)):
            store(rises, tap * RUN + i, present(load(u, at + offsets[tap]) - v))
    multiply(analysis, rises, responses)
    for part in range(3):
        i, at = part * LANES, places[part]
        unit = unit_at(inverse, start + at)
        for k in range(count):
            size = abs(load(responses, k * RUN + i)) * unit
            store(features, k * RUN + i, min(size, LARGEST_FEATURE))
        for k in range(channels):
            store(features, (count + k) * RUN + i, load(near, k * SPAN + at))
        store(features, (count + channels) * RUN + i, one)
    multiply(encode, features, hidden)
    for i in range(0, (len(decode) - 1) * RUN, LANES):
        store(hidden, i, max(load(hidden, i), 0.0))
    for i in range(0, RUN, LANES):
        store(hidden, (len(decode) - 1) * RUN + i, one)
    multiply(decode, hidden, ratios)


@kernel
def filter_bank(
    image: Array,
    inverse: Array,
    memory: Array,
    new_memory: Array,
    out: Array,
    matrices: Arrays,
    count: int,
    offsets: Array,
    pooled: Array,
    work: Array,
    begin: int,
    end: int,
) -> None:
    """Add the fluxes of the voxels `begin` to `end` to `out`, which extends past them by an offset.

    `inverse` is 1 / sigma, as one value or a flat volume. `work` has five rows. Of the `offsets`,
    the first `count` + 1 carry flux.
    """
    synthesis, arcs = matrices[3], count + 1
    first, second = pointer(work, 0), pointer(work, work.shape[1])
    responses, channels = pointer(work, 2 * work.shape[1]), len(memory)
    totals, rows = pointer(work, 3 * work.shape[1]), (first, responses, first, second, first)
    found = pointer(work, 4 * work.shape[1])
    for start in range(begin, end, SPAN):
        u, result = pointer(image, start), pointer(out, start)
        vectors = _cover(u, min(SPAN, end - start), memory, pooled, start, totals, found)
        for index in range(0, vectors, 3):
            parts = min(vectors - index, 3)  # the last run is filled up with copies
            second_at, third_at = found[index + min(1, parts - 1)], found[index + parts - 1]
            places = (int(found[index]), int(second_at), int(third_at))
            respond(u, inverse, start, totals, channels, count, offsets, matrices, rows, places)
            _conduct(responses, first, count)
            multiply(synthesis, responses, second)
            for part in range(parts):
                i, at = part * LANES, places[part]
                v, gained = load(u, at), splat(u, 0.0)
                for k in range(channels):
                    decoded = present(load(first, (count + k) * RUN + i) + (v - v))
                    kept = decoded * (1 / (len(pooled) + 1))
                    store(pointer(new_memory, k * memory.shape[1] + start), at, kept)
                for tap in range(arcs):
                    rise = load(u, at + offsets[tap]) - v
                    flux = present(load(second, tap * RUN + i) + (rise - rise))
                    store(second, tap * RUN + i, flux)
                    gained += flux
                add(result, at, gained)
            for turn in range(arcs):
                tap = 7 * turn % arcs  # reading across an adjacent tap's store would stall
                for part in range(parts):
                    flux = load(second, tap * RUN + part * LANES)
                    add(result, places[part] + offsets[tap], -flux)


@helper
def _cover(
    u: Pointer,
    length: int,
    memory: Array,
    pooled: Array,
    start: int,
    totals: Pointer,
    found: Pointer,
) -> int:
    """Cover the voxels that take part with few vectors, list where they begin, and pool there."""
    vectors = stop = 0
    while stop < length:
        low = stop
        while stop < length and not is_absent(pointer(u, stop), LANES):
            stop += LANES
        if stop > low:
            high = stop
            while u[low] != u[low]:
                low += 1
            while u[high - 1] != u[high - 1]:
                high -= 1
            size = (high - low + LANES - 1) // LANES * LANES
            low = min(low, stop - size)
            pool(memory, pooled, start + low, size, pointer(totals, low))
            for at in range(low, low + size, LANES):
                found[vectors] = at
                vectors += 1
        stop += LANES
    return vectors


@helper
def _conduct(responses: Pointer, ratios: Pointer, count: int) -> None:
    """A division costs as much as many products, so two vectors share one. `count` is even."""
    for i in range(0, count * RUN, 2 * LANES):
        one, other = min(abs(load(ratios, i)), _HUGE), min(abs(load(ratios, i + LANES)), _HUGE)
        one, other = 1.0 + one * one, 1.0 + other * other
        inverse = 1.0 / (one * other)
        store(responses, i, load(responses, i) * (other * inverse))
        store(responses, i + LANES, load(responses, i + LANES) * (one * inverse))
