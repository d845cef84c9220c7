"""The kernel of reverse diffusion.

Intensity never leaves its coarse voxel, so a row of coarse voxels is a unit of work. Each notes
the span in which something flowed, and the next iteration visits only what lies near such spans.
"""

from torchdiff.kernels.aliases import Array, Arrays, Integers, Pointer, Pointers, Vectors
from torchdiff.kernels.compiler import helper, inline, kernel
from torchdiff.kernels.simd import NARROW, pointer, store, total
from torchdiff.kernels.simd import load_narrow as load
from torchdiff.kernels.simd import splat_narrow as splat
from torchdiff.schemes.reverse.cpu_ranks import window_ranks

ROOM, STOCK, SMOOTH = range(3)


@inline
def _row(image: Array, z: int, y: int, margin: int) -> Pointer:
    """A row's first voxel. Rows beyond the border repeat the last one."""
    depth, rows, pitch = image.shape
    plane, row = min(max(z, 0), depth - 1), min(max(y, 0), rows - 1)
    return pointer(image, (plane * rows + row) * pitch + margin)


@inline
def _column(image: Array, z: int, y: int, dz: int, dy: int, margin: int) -> Pointers:
    return (
        _row(image, z - dz, y - dy, margin),
        _row(image, z, y, margin),
        _row(image, z + dz, y + dy, margin),
    )


@inline
def _store_limits(
    levels: Vectors, centre: Pointer, gate: Pointer, room: Pointer, stock: Pointer, x: int
) -> None:
    v, fraction = load(centre, x), load(gate, x)
    store(room, x, max(levels[1] - v, 0.0) * fraction)
    store(stock, x, max(v - levels[0], 0.0) * fraction)


@helper
def _limits(
    image: Array,
    z: int,
    y: int,
    margin: int,
    window: Integers,
    gate: Pointer,
    room: Pointer,
    stock: Pointer,
    start: int,
    stop: int,
) -> None:
    centre = _row(image, z, y, margin)
    # Repeating a row three times leaves the ranks as they are without that axis.
    dz, dy, dx = window
    if dz and dy:
        below, above = (
            _column(image, z - 1, y, 0, 1, margin),
            _column(image, z + 1, y, 0, 1, margin),
        )
        nine = (*below, *_column(image, z, y, 0, 1, margin), *above)
        for x in range(start, stop, NARROW):
            levels = window_ranks(nine, x, 1) if dx else window_ranks(nine, x, 0)
            _store_limits(levels, centre, gate, room, stock, x)
    else:
        three = _column(image, z, y, dz, dy, margin)
        for x in range(start, stop, NARROW):
            levels = window_ranks(three, x, 1) if dx else window_ranks(three, x, 0)
            _store_limits(levels, centre, gate, room, stock, x)


@helper
def _blur(
    centre: Pointer,
    step: int,
    back: int,
    ahead: int,
    weights: Array,
    out: Pointer,
    start: int,
    stop: int,
) -> None:
    """Blur across rows `step` apart, of which `back` and `ahead` exist; the last one repeats."""
    radius = len(weights) // 2
    for x in range(start, stop, 2 * NARROW):
        first = second = splat(out, 0.0)
        for k in range(len(weights)):
            row = pointer(centre, min(max(k - radius, -back), ahead) * step + x)
            first += weights[k] * load(row, 0)
            second += weights[k] * load(row, NARROW)
        store(out, x, first)
        store(out, x + NARROW, second)


@helper
def _exchange(
    p: Pointer, q: Pointer, pitch: int, gate: Pointer, flows: Pointer, start: int, stop: int
) -> float:
    """The flow from one row of limits to another; returns its total."""
    moved = splat(p, 0.0)
    for x in range(start, stop, NARROW):
        room, stock, smooth = x + ROOM * pitch, x + STOCK * pitch, x + SMOOTH * pitch
        flow = min(load(q, smooth) - load(p, smooth), min(load(q, room), load(p, stock)))
        flow = max(flow, -min(load(p, room), load(q, stock))) * load(gate, x)
        store(flows, x, flow)
        moved += abs(flow)
    return total(moved)


@inline
def _span_nearby(spans: Array, z: int, y: int, columns: int) -> tuple[int, int]:
    """The coarse columns in which anything flowed, in this coarse row or one beside it."""
    first, last = columns, 0
    for a in range(max(z - 1, 0), min(z + 2, spans.shape[0])):
        for b in range(max(y - 1, 0), min(y + 2, spans.shape[1])):
            first, last = min(first, spans[a, b, 0]), max(last, spans[a, b, 1])
    return first, last


@inline
def _trimmed(moving: Pointer, start: int, stop: int) -> tuple[int, int]:
    while start < stop and not moving[start]:
        start += 1
    while start < stop and not moving[stop - 1]:
        stop -= 1
    return start, stop


@kernel
def reverse_diffusion(
    image: Array,
    out: Array,
    free: Array,
    factors: Integers,
    window: Integers,
    blurs: Arrays,
    fraction: float,
    gates: Array,
    margin: int,
    spans: Array,
    new_spans: Array,
    totals: Array,
    memory: Array,
    begin: int,
    end: int,
) -> None:
    """One iteration on the coarse planes `begin` to `end`.

    `image` and `out` are (Z, Y, X) with `margin` copies of the end voxels around each row, and
    must agree outside `spans`. `free` is empty or flags the coarse voxels that take part. `gates`
    has two rows: the rate for arcs across rows, and that along a row, 0 between coarse voxels.
    """
    fz, fy, fx = factors
    pitch = image.shape[2]
    columns, count = pitch - 2 * margin, fz * fy
    gate, flows = pointer(memory, margin), pointer(memory, pitch + margin)
    across, moving = pointer(memory, 2 * pitch + margin), pointer(memory, 3 * pitch + margin)
    limits = pointer(memory, 4 * pitch + margin)
    half_blurred = pointer(limits, 3 * count * pitch)
    for cz in range(begin, end):
        for cy in range(spans.shape[1]):
            first, last = _span_nearby(spans, cz, cy, columns // fx)
            new_spans[cz, cy, 0], new_spans[cz, cy, 1], totals[cz, cy] = columns, 0, 0.0
            if first >= last:
                continue
            first, last = max(first - 1, 0), min(last + 1, columns // fx)
            start, stop = first * fx, last * fx
            for x in range(start, stop + NARROW + 1):
                gate[x], moving[x] = fraction if x < stop else 0.0, 0.0
            if free.size:
                for x in range(start, stop):
                    gate[x] *= free[cz, cy, x // fx]

            # The blurred copy and the limits of each fine row; the result starts as a copy.
            ry, rx, plane = len(blurs[1]) // 2, len(blurs[2]) // 2, image.shape[1] * pitch
            low, high = start - rx, stop + rx
            for i in range(fz):
                z = cz * fz + i
                for j in range(fy + 2 * ry):
                    row = _row(image, z, cy * fy + j - ry, margin)
                    half = pointer(half_blurred, j * pitch)
                    _blur(row, plane, z, len(image) - 1 - z, blurs[0], half, low, high)
                for j in range(fy):
                    y, own = cy * fy + j, pointer(limits, 3 * (i * fy + j) * pitch)
                    half = pointer(half_blurred, (j + ry) * pitch)
                    _blur(half, pitch, ry, ry, blurs[1], across, low, high)
                    _blur(across, 1, rx, rx, blurs[2], pointer(own, SMOOTH * pitch), start, stop)
                    room, stock = pointer(own, ROOM * pitch), pointer(own, STOCK * pitch)
                    _limits(image, z, y, margin, window, gate, room, stock, start, stop)
                    source, result = _row(image, z, y, margin), _row(out, z, y, margin)
                    for x in range(start, stop, NARROW):
                        store(result, x, load(source, x))

            # The flow along each arc inside a coarse voxel, and then the margins.
            for index in range(count):
                i, j = index // fy, index % fy
                own = pointer(limits, 3 * index * pitch)
                result = _row(out, cz * fz + i, cy * fy + j, margin)
                for axis in range(3):
                    dz, dy, dx = int(axis == 0), int(axis == 1), int(axis == 2)
                    if i + dz == fz or j + dy == fy or dx == fx:
                        continue
                    other = pointer(own, 3 * (dz * fy + dy) * pitch + dx)
                    rate = pointer(gates, dx * gates.shape[1])
                    totals[cz, cy] += _exchange(own, other, pitch, rate, flows, start, stop)
                    far = pointer(_row(out, cz * fz + i + dz, cy * fy + j + dy, margin), dx)
                    for x in range(start, stop, NARROW):
                        store(result, x, load(result, x) - load(flows, x))
                        store(moving, x, max(load(moving, x), abs(load(flows, x))))
                    for x in range(start, stop, NARROW):
                        store(far, x, load(far, x) + load(flows, x))
            for index in range(count):
                result = _row(out, cz * fz + index // fy, cy * fy + index % fy, margin)
                for x in range(1, fx + 1):
                    result[-x], result[columns - 1 + x] = result[0], result[columns - 1]

            start, stop = _trimmed(moving, start, stop)
            if start < stop:
                new_spans[cz, cy, 0], new_spans[cz, cy, 1] = start // fx, (stop - 1) // fx + 1
