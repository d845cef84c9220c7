"""The kernels of the V-cycle and of conjugate gradients, on the layout of `cpu_layout`.

A `system` is four arrays: the mass, and the weight of each cell's arc ahead along z, y and x. A
cell of infinite mass takes no part, and z is 0 there. `owners` says which system each volume has,
or is -1 for a volume that is skipped. Each kernel works on the planes from `begin` to `end`,
counted through all volumes. Sums are kept by plane, so they do not depend on the threads.

A cycle passes through memory once on its way down and once on its way up. Each half sweep trails
the one before it by a plane, in a ring of planes that belongs to the thread.
"""

import math
from typing import Any

import numpy as np

from torchdiff.kernels.aliases import Array, Arrays, Integers, Pointer, Pointers, Vector, Vectors
from torchdiff.kernels.compiler import helper, inline, kernel
from torchdiff.kernels.simd import FULL, pointer, store, total, where_less
from torchdiff.kernels.simd import load_full as load
from torchdiff.kernels.simd import splat_full as splat

MASS, ALONG_Z, ALONG_Y, ALONG_X = range(4)


@inline
def _half(memory: Array, plane: int, half: int, length: int) -> Pointer:
    return pointer(memory, (2 * plane + 2 + half) * length)


@inline
def _around(memory: Array, planes: Integers, half: int, grid: Integers) -> Pointers:
    """Half of a plane, and its six neighbours: behind and ahead along z, y and x."""
    (below, plane, above), (_, length, row) = planes, grid
    other = pointer(_half(memory, plane, 1 - half, length), half)
    return (
        _half(memory, plane, half, length),
        _half(memory, below, half, length),
        _half(memory, above, half, length),
        pointer(other, -row - 1),
        pointer(other, row),
        pointer(other, -1),
        other,
    )


@inline
def _in_volume(memory: Array, plane: int, half: int, grid: Integers) -> Pointers:
    return _around(memory, (plane - 1, plane, plane + 1), half, grid)


@inline
def _in_ring(ring: Array, slots: int, z: int, half: int, grid: Integers) -> Pointers:
    return _around(ring, ((z + slots - 1) % slots, z % slots, (z + 1) % slots), half, grid)


@inline
def _weights(system: Arrays, plane: int, half: int, grid: Integers) -> Pointers:
    """The masses of half a plane, and the weights of the arcs to the neighbours of `_around`."""
    z = _in_volume(system[ALONG_Z], plane, half, grid)
    y = _in_volume(system[ALONG_Y], plane, half, grid)
    x = _in_volume(system[ALONG_X], plane, half, grid)
    return _half(system[MASS], plane, half, grid[1]), z[1], z[0], y[3], y[0], x[5], x[0]


@inline
def _pair(behind: Pointers, ahead: Pointers, i: int, level: Any) -> Vectors:
    """Over two opposite arcs, the sums of weight * (neighbour - level) and of weight."""
    a, b = load(behind[0], i), load(ahead[0], i)
    return a * (load(behind[1], i) - level) + b * (load(ahead[1], i) - level), a + b


@inline
def _inflow(w: Pointers, v: Pointers, i: int, level: Vector, has_rows: bool) -> Vectors:
    """`_pair` over all axes."""
    inflow_z, weight_z = _pair((w[1], v[1]), (w[2], v[2]), i, level)
    inflow_x, weight_x = _pair((w[5], v[5]), (w[6], v[6]), i, level)
    if not has_rows:
        return inflow_z + inflow_x, weight_z + weight_x
    inflow_y, weight_y = _pair((w[3], v[3]), (w[4], v[4]), i, level)
    return inflow_z + inflow_x + inflow_y, weight_z + weight_x + weight_y


@inline
def _product(w: Pointers, v: Pointers, i: int, has_rows: bool) -> Vector:
    """The matrix times v. Taken from differences, it keeps weak arcs beside strong ones."""
    mass, own = load(w[0], i), load(v[0], i)
    return where_less(mass, math.inf, mass * own - _inflow(w, v, i, own, has_rows)[0], 0.0)


@helper
def _relax(w: Pointers, v: Pointers, right: Pointer, length: int, has_rows: bool) -> None:
    """Solve for half of a plane, with its neighbours held."""
    zero = splat(right, 0.0)
    for i in range(0, length, FULL):
        inflow, weight = _inflow(w, v, i, zero, has_rows)
        store(v[0], i, (load(right, i) + inflow) / (load(w[0], i) + weight))


@inline
def _clear(memory: Pointer, count: int) -> None:
    for i in range(0, count, FULL):
        store(memory, i, splat(memory, 0.0))


@kernel
def descend(
    system: Arrays,
    owners: Array,
    grid: Integers,
    halves: int,
    vectors: Arrays,
    parents: Array,
    coarse: Integers,
    ring: Array,
    begin: int,
    end: int,
) -> None:
    """Smooth from 0, keep the red cells, and sum the residual into these coarse planes."""
    (depth, length, row), (coarse_depth, coarse_length, shift) = grid, coarse
    (r, red, coarse_r), slots = vectors, halves + 3
    residual = _half(ring, slots, 0, length)
    for volume in range(begin // coarse_depth, (end - 1) // coarse_depth + 1):
        if owners[volume] < 0:
            continue
        first, own, shared = volume * coarse_depth, volume * depth, owners[volume] * depth
        start, stop = max(begin - first, 0), min(end - first, coarse_depth)
        low, high = start << shift, min(stop << shift, depth)
        for front in range(max(low - halves, 0) - 2, high + halves):
            _clear(_half(ring, (front + 1 + slots) % slots, front % 2, length), length)  # black
            for stage in range(halves):
                z = front - stage
                if max(low - halves + stage, 0) <= z < depth:
                    half = (stage + z) % 2
                    w, v = (
                        _weights(system, shared + z, half, grid),
                        _in_ring(ring, slots, z, half, grid),
                    )
                    _relax(w, v, _half(r, own + z, half, length), length, row >= 0)
            z = front - halves
            if z < low:
                continue
            half = z % 2  # the black cells came last, so they have no residual
            w, v = _weights(system, shared + z, half, grid), _in_ring(ring, slots, z, half, grid)
            right, kept = _half(r, own + z, half, length), pointer(red, (own + z) * length)
            for i in range(0, length, FULL):
                store(residual, i, load(right, i) - _product(w, v, i, row >= 0))
                store(kept, i, load(v[0], i))
            sums, places = (
                _half(coarse_r, first + (z >> shift), 0, coarse_length),
                pointer(parents, half * length),
            )
            if z & shift == 0:
                _clear(sums, 2 * coarse_length)
            for i in range(length):
                sums[places[i]] += residual[i]


@kernel
def ascend(
    system: Arrays,
    owners: Array,
    grid: Integers,
    halves: int,
    vectors: Arrays,
    parents: Array,
    coarse: Integers,
    sums: Array,
    ring: Array,
    begin: int,
    end: int,
) -> None:
    """Correct the red cells, smooth in reverse order, and sum r z, r^2 and |z| by plane."""
    (depth, length, row), (coarse_depth, coarse_length, shift) = grid, coarse
    (r, red, coarse_z, out), slots = vectors, halves + 3
    for volume in range(begin // depth, (end - 1) // depth + 1):
        if owners[volume] < 0:
            continue
        first, own, shared = volume * coarse_depth, volume * depth, owners[volume] * depth
        low, high = max(begin - own, 0), min(end - own, depth)
        for front in range(max(low - halves, 0), high + halves):
            if front < depth:
                half = front % 2
                v, kept = (
                    _half(ring, front % slots, half, length),
                    pointer(red, (own + front) * length),
                )
                mass = _half(system[MASS], shared + front, half, length)
                correction = _half(coarse_z, first + (front >> shift), 0, coarse_length)
                places = pointer(parents, half * length)
                for i in range(length):
                    v[i] = correction[places[i]]
                for i in range(0, length, FULL):
                    moved = load(v, i) + load(kept, i)
                    store(v, i, where_less(load(mass, i), math.inf, moved, 0.0))
            for stage in range(1, halves + 1):
                z = front - stage
                if max(low - halves + stage, 0) <= z < depth:
                    half = (stage + z) % 2
                    w, near = (
                        _weights(system, shared + z, half, grid),
                        _in_ring(ring, slots, z, half, grid),
                    )
                    _relax(w, near, _half(r, own + z, half, length), length, row >= 0)
            z = front - halves
            if z >= low:
                done, right = _half(ring, z % slots, 0, length), _half(r, own + z, 0, length)
                result = _half(out, own + z, 0, length)
                energy = squares = sizes = splat(right, 0.0)
                for i in range(0, 2 * length, FULL):
                    a, b = load(right, i), load(done, i)
                    store(result, i, b)
                    energy, squares, sizes = energy + a * b, squares + a * a, sizes + abs(b)
                sums[0, own + z], sums[1, own + z] = total(energy), total(squares)
                sums[2, own + z] = total(sizes)


@kernel
def redirect(
    system: Arrays,
    owners: Array,
    grid: Integers,
    vectors: Arrays,
    beta: Array,
    sums: Array,
    begin: int,
    end: int,
) -> None:
    """Set p to z + beta p and its product q to A z + beta q, and sum p q by plane."""
    (depth, length, row), (z, p, q) = grid, vectors
    for plane in range(begin, end):
        volume = plane // depth
        if owners[volume] < 0:
            continue
        shared, factor = plane + (owners[volume] - volume) * depth, splat(z, beta[volume])
        curvature = splat(z, 0.0)
        for half in range(2):
            w, v = _weights(system, shared, half, grid), _in_volume(z, plane, half, grid)
            direction, product = _half(p, plane, half, length), _half(q, plane, half, length)
            for i in range(0, length, FULL):
                a = load(v[0], i) + factor * load(direction, i)
                b = _product(w, v, i, row >= 0) + factor * load(product, i)
                store(direction, i, a)
                store(product, i, b)
                curvature += a * b
        sums[plane] = total(curvature)


@kernel
def advance(
    owners: Array, grid: Integers, vectors: Arrays, alpha: Array, scale: Array, begin: int, end: int
) -> None:
    """Add alpha scale p to u, and subtract alpha q from r."""
    (depth, length, _), (u, r, p, q) = grid, vectors
    for plane in range(begin, end):
        volume = plane // depth
        if owners[volume] < 0:
            continue
        step, scaled = splat(u, alpha[volume]), splat(u, alpha[volume] * scale[volume])
        solution, direction = _half(u, plane, 0, length), _half(p, plane, 0, length)
        residual, product = _half(r, plane, 0, length), _half(q, plane, 0, length)
        for i in range(0, 2 * length, FULL):
            store(solution, i, load(solution, i) + scaled * load(direction, i))
            store(residual, i, load(residual, i) - step * load(product, i))


@kernel
def first_residual(
    system: Arrays, owners: Array, grid: Integers, u: Array, r: Array, begin: int, end: int
) -> None:
    """Add the inflow of the first guess to the source in r, and clear the cells that are held."""
    depth, length, row = grid
    for plane in range(begin, end):
        volume = plane // depth
        for half in range(2):
            w = _weights(system, plane + (owners[volume] - volume) * depth, half, grid)
            v, right = _in_volume(u, plane, half, grid), _half(r, plane, half, length)
            for i in range(0, length, FULL):
                residual = load(right, i) + _inflow(w, v, i, load(v[0], i), row >= 0)[0]
                store(right, i, residual * where_less(load(w[0], i), math.inf, 1.0, 0.0))


@kernel
def hold_isolated(system: Arrays, grid: Integers, least: float, begin: int, end: int) -> None:
    """Give an infinite mass to each cell whose diagonal is `least` or less, such as padding."""
    _, length, row = grid
    for plane in range(begin, end):
        for half in range(2):
            w = _weights(system, plane, half, grid)
            for i in range(0, length, FULL):
                mass = load(w[0], i)
                diagonal = mass + _inflow(w, w, i, mass, row >= 0)[1]
                store(w[0], i, where_less(-diagonal, -least, mass, math.inf))


@kernel
def coarsen(
    system: Arrays,
    grid: Integers,
    parents: Array,
    coarse: Integers,
    factors: Array,
    out: Arrays,
    begin: int,
    end: int,
) -> None:
    """Sum masses, and the weights between coarse cells, into these zeroed coarse planes.

    An arc to a cell that is held counts as mass. `factors` has the fraction of the diagonal that
    is added to the mass, and then what multiplies the weights along each axis.
    """
    (depth, length, row), (coarse_depth, coarse_length, shift) = grid, coarse
    zero: Any = np.float32(0)
    for coarse_plane in range(begin, end):
        volume, low = coarse_plane // coarse_depth, coarse_plane % coarse_depth << shift
        start = (2 * coarse_plane + 2) * coarse_length
        for z in range(low, min(low + shift + 1, depth)):
            for half in range(2):
                w = _weights(system, volume * depth + z, half, grid)
                masses = _in_volume(system[MASS], volume * depth + z, half, grid)
                places, others = (
                    pointer(parents, half * length),
                    pointer(parents, (1 - half) * length + half),
                )
                for i in range(length):
                    mass = diagonal = w[0][i]
                    if mass == math.inf:
                        continue
                    for arc in range(1, 7):
                        diagonal += w[arc][i]
                        mass += w[arc][i] if masses[arc][i] == math.inf else zero
                    at = start + places[i]
                    out[MASS][at] += mass + factors[MASS] * diagonal
                    if z & shift == shift and masses[2][i] < math.inf:
                        out[ALONG_Z][at] += factors[ALONG_Z] * w[2][i]
                    if w[4][i] > 0 and masses[4][i] < math.inf and others[i + row] != places[i]:
                        out[ALONG_Y][at] += factors[ALONG_Y] * w[4][i]
                    if w[6][i] > 0 and masses[6][i] < math.inf and others[i] != places[i]:
                        out[ALONG_X][at] += factors[ALONG_X] * w[6][i]
