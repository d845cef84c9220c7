"""One explicit step on one plane: the loops that move flux along arcs.

The ends of an arc, `here` and `there`, are each (image, smooth, map, result). One loop takes any
arc. Two more take common groups of arcs at once, which saves most loads and stores of the result.
"""

import functools
from typing import NamedTuple

import numba
import numpy as np
from numba import types

from torchdiff.core.edge_stop import SMALLEST_THRESHOLD
from torchdiff.kernels.aliases import Array, Pointer, Pointers, Vector, Vectors
from torchdiff.kernels.compiler import call, helper, inline, routine
from torchdiff.kernels.conductance import conductance
from torchdiff.kernels.planes import CHUNK, Layout, copy, flush
from torchdiff.kernels.simd import (
    HALF,
    LANES,
    add,
    delayed,
    join,
    load,
    load_double,
    load_half,
    pointer,
    present,
    quarters,
    splat,
    splat_half,
    store,
)

# Columns of a table of arcs. A group has up to four weights, and as many inverse lengths.
KIND, DZ, OFFSET, WEIGHT, INVERSE_LENGTH, COLUMNS = 0, 1, 2, 3, 7, 11

ARC = 0
FACES = 1
"""Along x, y and z, with g from one channel. It is its table's only row, with the offset of y."""
CROSS = 2
"""To another row: straight, forward and back."""
CELL = 3
"""A cross, then the arc along the row."""


class Form(NamedTuple):
    """What a loop is compiled for."""

    channels: int
    """0 for any number."""
    leading: int
    """The channels that set g; 0 for all."""
    smoothed: bool
    mapped: bool
    edge_stop: int
    has_alpha: bool


class Law(NamedTuple):
    kind: int
    channels: int
    leading: int
    pitch: int
    smoothed: bool
    mapped: bool
    inverse: Pointer
    """1 / K of each channel."""
    factor: float
    time_step: float
    edge_stop: int
    alpha: float


@inline
def inverse_threshold(here: Pointer, there: Pointer, at: int, factor: float) -> Vector:
    """1 / K on an arc, from a map of thresholds; 0 where the arc leaves the image."""
    mean = (load(here, at) + load(there, at)) * (0.5 * factor)
    return present(1.0 / max(splat(here, SMALLEST_THRESHOLD), mean))


@inline
def shifted(planes: Pointers, offset: int) -> Pointers:
    a, b, c, d = planes
    return pointer(a, offset), pointer(b, offset), pointer(c, offset), pointer(d, offset)


@inline
def _arc(
    here: Pointers, there: Pointers, count: int, row: Pointer, held: Pointer, law: Law
) -> None:
    u, smooth, thresholds, out = here
    u_far, smooth_far, thresholds_far, out_far = there
    inverse_length, w = splat(u, row[INVERSE_LENGTH]), splat(u, row[WEIGHT] * law.time_step)
    first = splat(u, law.inverse[0]) * inverse_length
    for i in range(0, count, LANES):
        rise = present(load(u_far, i) - load(u, i))
        r = splat(u, -0.0)
        for c in range(law.leading):
            at = c * law.pitch + i
            ratio = present(load(smooth_far, at) - load(smooth, at)) if law.smoothed or c else rise
            if law.mapped:
                ratio *= (
                    inverse_threshold(thresholds, thresholds_far, at, law.factor) * inverse_length
                )
            else:
                ratio *= law.inverse[c] * inverse_length if c else first
            r += ratio * ratio
        g = conductance(law.edge_stop, r, law.alpha) * w
        for c in range(law.channels):
            at = c * law.pitch + i
            flux = g * (present(load(u_far, at) - load(u, at)) if c else rise)
            add(out, at, flux)
            add(out_far, at, -flux)


@inline
def _coefficients(like: Pointer, row: Pointer, arc: int, law: Law) -> Vectors:
    inverse = row[INVERSE_LENGTH + arc] * law.inverse[0]
    return splat(like, inverse), splat(like, row[WEIGHT + arc] * law.time_step)


@inline
def _rise(here: Pointer, there: Pointer, at: int) -> Vector:
    return present(load(there, at) - load(here, at))


@inline
def _flux(here: Pointers, there: Pointers, i: int, coefficients: Vectors, law: Law) -> Vectors:
    """The flux in the first channel, and the factor for another channel's difference."""
    seen = rise = _rise(here[0], there[0], i)
    if law.smoothed:
        seen = _rise(here[1], there[1], i)
    ratio = seen * coefficients[0]
    g = conductance(law.edge_stop, ratio * ratio, law.alpha)
    return g * (rise * coefficients[1]), g * coefficients[1]


@inline
def _faces(
    this: Pointers, upper: Pointers, count: int, row: Pointer, held: Pointer, law: Law
) -> None:
    """Move the flux across all faces of a plane, and initialise the upper plane's result.

    `held` has each following channel's last flux along the row, and is zero before and after.
    """
    u, out, stride = this[0], this[3], int(row[OFFSET])
    x, y, z = (
        _coefficients(out, row, 0, law),
        _coefficients(out, row, 1, law),
        _coefficients(out, row, 2, law),
    )
    earlier = g_y = splat(out, 0.0)
    for i in range(0, count, LANES):
        along, g_x = _flux(this, shifted(this, 1), i, x, law)
        gained, earlier = along - delayed(earlier, along), along
        flux, g_z = _flux(this, upper, i, z, law)
        store(upper[3], i, load(upper[0], i) - flux)
        gained += flux
        if stride:
            flux, g_y = _flux(this, shifted(this, stride), i, y, law)
            add(out, i + stride, -flux)
            gained += flux
        add(out, i, gained)
        for c in range(1, law.channels):
            at = c * law.pitch + i
            along, flux = g_x * _rise(u, pointer(u, 1), at), g_z * _rise(u, upper[0], at)
            gained = along - delayed(load(held, c * LANES), along) + flux
            store(held, c * LANES, along)
            store(upper[3], at, load(upper[0], at) - flux)
            if stride:
                flux = g_y * _rise(u, pointer(u, stride), at)
                add(out, at + stride, -flux)
                gained += flux
            add(out, at, gained)
    for c in range(1, law.channels):
        store(held, c * LANES, splat(out, 0.0))


@inline
def _cell_rises(near: Pointer, far: Pointer, at: int) -> Vector:
    a, a_next = load_half(near, at), load_half(near, at + 1)
    b, b_next = load_half(far, at), load_half(far, at + 1)
    return present(join(b - a, b_next - a, b - a_next, a_next - a))


@inline
def _four(like: Pointer, row: Pointer, first: int) -> Vector:
    a, b = splat_half(like, row[first]), splat_half(like, row[first + 1])
    return join(a, b, splat_half(like, row[first + 2]), splat_half(like, row[first + 3]))


@inline
def _cells(
    here: Pointers, there: Pointers, count: int, row: Pointer, held: Pointer, law: Law
) -> None:
    """The arcs of a cross or a cell, side by side in the quarters of one vector.

    `held` has what is owed to the next voxel of each row, zero before and after, and then room for
    the channels' differences.
    """
    u, smooth, _, out = here
    u_far, smooth_far, _, out_far = there
    inverse_length, w = _four(u, row, INVERSE_LENGTH), _four(u, row, WEIGHT) * law.time_step
    first, kept = inverse_length * law.inverse[0], pointer(held, 2 * HALF * law.channels)
    for i in range(0, count, HALF):
        rises = _cell_rises(u, u_far, i)
        ratio = (_cell_rises(smooth, smooth_far, i) if law.smoothed else rises) * first
        r = ratio * ratio
        for c in range(1, law.channels):
            at = c * law.pitch + i
            ratio = _cell_rises(u, u_far, at)
            store(kept, 4 * HALF * c, ratio)
            if c < law.leading:
                if law.smoothed:
                    ratio = _cell_rises(smooth, smooth_far, at)
                ratio *= inverse_length * law.inverse[c]
                r += ratio * ratio
        g = conductance(law.edge_stop, r, law.alpha) * w
        for c in range(law.channels):
            at, owed = c * law.pitch + i, pointer(held, 2 * HALF * c)
            straight, forward, back, along = quarters(
                g * (load_double(kept, 4 * HALF * c) if c else rises)
            )
            own, onward = straight + forward, back
            if law.kind == CELL:
                own, onward = own + along, back - along
            add(out, at, own + delayed(load_half(owed, 0), onward))
            add(out_far, at, -(straight + back + delayed(load_half(owed, HALF), forward)))
            store(owed, 0, onward)
            store(owed, HALF, forward)
    for c in range(law.channels):
        out[c * law.pitch + count] += held[(2 * c + 1) * HALF - 1]
        out_far[c * law.pitch + count] -= held[(2 * c + 2) * HALF - 1]
        store(held, 2 * HALF * c, splat_half(u, 0.0))
        store(held, 2 * HALF * c + HALF, splat_half(u, 0.0))


@functools.cache
def loop(kind: int, dtype: np.dtype, form: Form) -> int:
    """The address of the loop for one kind of row, compiled for the one form that it is to take."""
    channels, leading, smoothed, mapped, edge_stop, has_alpha = form

    def diffusion(
        u: Pointer,
        smooth: Pointer,
        thresholds: Pointer,
        out: Pointer,
        u_far: Pointer,
        smooth_far: Pointer,
        thresholds_far: Pointer,
        out_far: Pointer,
        held: Pointer,
        row: Pointer,
        count: int,
        all_channels: int,
        pitch: int,
        inverse: Pointer,
        factor: float,
        time_step: float,
        alpha: float,
    ) -> None:
        here, there = (u, smooth, thresholds, out), (u_far, smooth_far, thresholds_far, out_far)
        law = Law(
            kind,
            channels or all_channels,
            leading or channels or all_channels,
            pitch,
            smoothed,
            mapped,
            inverse,
            factor,
            time_step,
            edge_stop,
            alpha if has_alpha else 1.0,
        )
        if kind == ARC:
            _arc(here, there, count, row, held, law)
        elif kind == FACES:
            _faces(here, there, count, row, held, law)
        else:
            _cells(here, there, count, row, held, law)

    values, real = types.CPointer(numba.from_dtype(dtype)), types.float64
    arguments = [*[values] * 9, types.CPointer(real), *[types.intp] * 3, values, real, real, real]
    return routine(diffusion, types.void(*arguments), (kind, dtype.char, *form))


@helper
def exchange(
    this: Pointers,
    upper: Pointers,
    top: bool,
    grid: Layout,
    arcs: Array,
    loops: Array,
    law: tuple[Pointer, float, float, float],
    pending: Pointer,
) -> None:
    """Complete this plane's result, which holds its image and the flux from below.

    The upper result is then ready in the same way. Above the `top` plane all is NaN. `loops` has
    each row's `loop`, and `law` is (inverse, factor, time step, alpha).
    """
    faces = len(arcs) > 0 and arcs[0, KIND] == FACES
    chunk = grid.length if faces else CHUNK
    for start in range(0, grid.length, chunk):
        count, here = min(chunk, grid.length - start), shifted(this, start)
        if not (top or faces):
            ahead = start + grid.margin if start else 0
            copy(upper[0], upper[3], ahead, min(start + count + grid.margin, grid.length), grid)
        for index in range(len(arcs)):
            row = pointer(arcs, index * COLUMNS)
            far = shifted(upper if row[DZ] else this, start + int(row[OFFSET]))
            along_row = row[KIND] == ARC and row[DZ] == 0 and row[OFFSET] == 1
            there = upper if faces else (far[0], far[1], far[2], pending) if along_row else far
            rest = (pending, row, count, grid.channels, grid.pitch)
            call(loops[index], here + there + rest + law)
            if along_row:
                flush(pending, far[3], count, grid.channels, grid.pitch)
