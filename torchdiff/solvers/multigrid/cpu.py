"""The kernels of the residual, and of red-black Gauss-Seidel sweeps in one pass through memory.

Each half sweep trails the one before it by a plane. The working memory is zero outside the image,
where weights of zero close the borders.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.memory import fresh
from torchdiff.kernels.aliases import Array, Integers, Pointer, Pointers, Vectors
from torchdiff.kernels.compiler import helper, inline, kernel
from torchdiff.kernels.fields import ADDRESS, DEPTH, Band, Fields, give, take
from torchdiff.kernels.formulas import Spot, at, beside, put, run_formulas
from torchdiff.kernels.planes import CHUNK, Layout, scratch, slot
from torchdiff.kernels.simd import (
    LANES,
    NARROW,
    load,
    load_narrow,
    present,
    splat_narrow,
    store,
    where_less,
)
from torchdiff.kernels.threads import per_axis, run_in_chunks

# The fields. The two colours are 1 on their own cells, and only their first planes are read.
SOLUTION, RIGHT, ALONG_Z, ALONG_Y, ALONG_X, MASS, RED, BLACK, RESULT = range(9)
SPARE_SLOTS = 4  # before the rings: zeros, the two colours, and one to work in

FaceWeights = Sequence[Tensor | None]
"""The face weights of each spatial axis; None along one without flux."""


@inline
def _ring(memory: Array, grid: Layout, table: Array, ring: int, field: int, z: int) -> Pointer:
    return slot(
        memory, grid, SPARE_SLOTS + field * ring + z % ring if 0 <= z < table[field, DEPTH] else 0
    )


@inline
def _across(u: Pointer, weights: Pointer, i: int, step: int) -> Vectors:
    """The inflow from two opposite neighbours in the plane, and the sum of their weights."""
    v, behind, ahead = load_narrow(u, i), load_narrow(weights, i - step), load_narrow(weights, i)
    inflow = behind * (load_narrow(u, i - step) - v) + ahead * (load_narrow(u, i + step) - v)
    return inflow, behind + ahead


@helper
def _half_sweep(
    planes: Pointers,
    weights: Pointers,
    right: Pointer,
    mass: Pointer,
    weighted: bool,
    colour: Pointer,
    moves: Integers,
    length: int,
    solved: Pointer,
) -> None:
    (below, u, above), (w_below, w_above, w_y, w_x) = planes, weights
    # Results wait in `solved`: reading across a store just made would stall the processor.
    for start in range(0, length, CHUNK):
        stop = min(start + CHUNK, length)
        for i in range(start, stop, NARROW):
            v, m = load_narrow(u, i), load_narrow(mass, i) if weighted else splat_narrow(u, 1.0)
            a, b = load_narrow(w_below, i), load_narrow(w_above, i)
            inflow = a * (load_narrow(below, i) - v) + b * (load_narrow(above, i) - v)
            (inflow_y, c), (inflow_x, d) = (
                _across(u, w_y, i, moves[1]),
                _across(u, w_x, i, moves[2]),
            )
            inflow = (inflow + (load_narrow(right, i) - m * v)) + (inflow_y + inflow_x)
            store(solved, i - start, v + inflow / ((a + b + m) + (c + d)))
        for i in range(start, stop, LANES):
            store(u, i, where_less(load(colour, i), 0.5, load(u, i), load(solved, i - start)))


@kernel
def gauss_seidel(
    table: Array,
    skip: int,
    halves: int,
    first: int,
    moves: Integers,
    sizes: Integers,
    memory: Array,
    begin: int,
    end: int,
) -> None:
    """Take `halves` half sweeps, starting with the colour `first`: 0 for red."""
    grid, ring = Layout(*sizes), halves + 2
    for colour in range(2):
        take(table, RED + colour, np.int64(0), np.int64(0), slot(memory, grid, 1 + colour), grid)
    for sample in range(begin // grid.depth, (end - 1) // grid.depth + 1):
        low, high = max(begin - sample * grid.depth, 0), min(end - sample * grid.depth, grid.depth)
        for front in range(max(low - halves, 0), high + halves):
            for field in range(RED):
                plane = _ring(memory, grid, table, ring, field, front)
                take(table, field, sample, front, plane, grid)
            for half in range(halves):
                z = front - 1 - half
                if not max(low - halves + 1 + half, 0) <= z < grid.depth:
                    continue
                planes = (
                    _ring(memory, grid, table, ring, SOLUTION, z - moves[0]),
                    _ring(memory, grid, table, ring, SOLUTION, z),
                    _ring(memory, grid, table, ring, SOLUTION, z + moves[0]),
                )
                weights = (
                    _ring(memory, grid, table, ring, ALONG_Z, z - 1),
                    _ring(memory, grid, table, ring, ALONG_Z, z),
                    _ring(memory, grid, table, ring, ALONG_Y, z),
                    _ring(memory, grid, table, ring, ALONG_X, z),
                )
                right = _ring(memory, grid, table, ring, RIGHT, z)
                mass, weighted = (
                    _ring(memory, grid, table, ring, MASS, z),
                    table[MASS, ADDRESS] != 0,
                )
                own = slot(memory, grid, 1 + (first + half + z * moves[0]) % 2)
                solved = slot(memory, grid, 3)
                _half_sweep(planes, weights, right, mass, weighted, own, moves, grid.length, solved)
            z = front - halves
            if z >= low:
                plane = _ring(memory, grid, table, ring, SOLUTION, z)
                give(table, np.int64(RESULT), False, sample, z, plane, skip, grid)


@inline
def _residual(spot: Spot, coefficients: Pointer) -> None:
    v, mass = at(spot, SOLUTION), at(spot, MASS)
    result = present(at(spot, RIGHT)) - v * where_less(mass, math.inf, mass, 1.0)
    for axis in range(3):
        ahead = at(spot, ALONG_Z + axis) * (beside(spot, SOLUTION, axis, 1) - v)
        behind = beside(spot, ALONG_Z + axis, axis, -1) * (beside(spot, SOLUTION, axis, -1) - v)
        result += present(ahead) + present(behind)
    put(spot, MASS + 1, result)


def face_lengths(faces: FaceWeights) -> list[float]:
    return [math.inf if weights is None else 1.0 for weights in faces]


def chequerboards(u: Tensor, faces: FaceWeights) -> list[Tensor]:
    """Two chequerboards, as overlapping views of one alternating line."""
    line = (torch.arange(sum(u.shape[2:]) + 1) % 2).to(u.dtype)
    steps = [0, 0, *[int(weights is not None) for weights in faces]]
    return [line.as_strided((1, 1, *u.shape[2:]), steps, start) for start in (1, 0)]


def swept(
    u: Tensor, f: Tensor, mass: Tensor | None, faces: FaceWeights, sweeps: int, first: int
) -> Tensor:
    """u after a number of sweeps, each starting with the colour `first`: 0 for red."""
    out = fresh(u.shape, u.dtype)
    colours = [c[:, :, :1] if u.ndim > 3 else c for c in chequerboards(u, faces)]
    fields = Fields([u, f, *per_axis(faces, None), mass, *colours, out], face_lengths(faces))
    slots = SPARE_SLOTS + (MASS + (mass is not None)) * (2 * sweeps + 2)

    def task(band: Band, begin: int, end: int) -> None:
        gauss_seidel(
            band.table,
            band.skip,
            2 * sweeps,
            first,
            fields.moves,
            tuple(band.grid),
            scratch(slots * band.grid.pitch, fields.dtype, 0.0),
            begin,
            end,
        )

    for band in fields.bands(2 * sweeps, RESULT):
        run_in_chunks(functools.partial(task, band), fields.planes, 4 * sweeps * fields.voxels)
    return out


def left_over(u: Tensor, f: Tensor | None, mass: Tensor | None, faces: FaceWeights) -> Tensor:
    """The residual, for an f of 0 if there is none."""
    out = fresh(u.shape, u.dtype)
    run_formulas([_residual], [u, f, *per_axis(faces, None), mass], [out], face_lengths(faces))
    return out
