"""Runs formulas on every voxel and its 26 neighbours, in one pass through memory.

A formula takes a `Spot` and a pointer to its sample's coefficients. It reads fields with `at` and
writes them with `put`, a vector of voxels at a time. Beyond the border, in an absent field and in
masked voxels it finds NaN. Along an axis without flux a voxel is its own neighbour. Several
formulas form a pipeline, in which each may read what the earlier ones wrote.
"""

import functools
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from torch import Tensor

from torchdiff.kernels.aliases import Array, Integers, Pointer, Vector
from torchdiff.kernels.compiler import call, inline, kernel, routine
from torchdiff.kernels.fields import DEPTH, Band, Fields, give, take
from torchdiff.kernels.planes import Layout, hide, scratch, slot
from torchdiff.kernels.simd import LANES, load, pointer, splat, store
from torchdiff.kernels.threads import as_array, run_in_chunks


class Spot(NamedTuple):
    memory: Pointer
    places: Pointer
    """For each field, where its planes below, here and above begin."""
    row: int
    column: int


Formula = Callable[[Spot, Pointer], None]


@inline
def at(spot: Spot, field: int, dz: int = 0, dy: int = 0, dx: int = 0) -> Vector:
    return load(spot.memory, spot.places[3 * field + 1 + dz] + dy * spot.row + dx * spot.column)


@inline
def beside(spot: Spot, field: int, axis: int, step: int) -> Vector:
    """The neighbour along z, y or x, which are the axes 0, 1 and 2."""
    return at(spot, field, step * (axis == 0), step * (axis == 1), step * (axis == 2))


@inline
def constant(spot: Spot, value: float) -> Vector:
    return splat(spot.memory, value)


@inline
def put(spot: Spot, field: int, value: Vector) -> None:
    store(spot.memory, spot.places[3 * field + 1], value)


_formula: Any = None


def _over_plane(
    memory: Pointer, places: Pointer, coefficients: Pointer, row: int, column: int, length: int
) -> None:
    for i in range(0, length, LANES):
        _formula(Spot(pointer(memory, i), places, row, column), coefficients)


@functools.cache
def _compiled(formula: Formula, dtype: np.dtype) -> int:
    # As a closure's variable the formula would give the code a new key in the cache on every run.
    function = types.FunctionType(_over_plane.__code__, globals() | {"_formula": formula})
    values, whole = numba.types.CPointer(numba.from_dtype(dtype)), numba.intp
    signature = numba.void(values, numba.types.CPointer(numba.int64), values, whole, whole, whole)
    return routine(function, signature, (formula.__module__, formula.__name__, dtype.char))


@inline
def _slot(field: int, z: int, first_output: int, ring: int) -> int:
    """The working-memory slot of a field's plane z. Slot 0 stays NaN; an output has one slot."""
    if field < first_output:
        return 1 + field * ring + z % ring
    return 1 + first_output * ring + field - first_output


@kernel
def neighbourhood(
    table: Array,
    counts: Integers,
    mask: Array,
    coefficients: Array,
    formulas: Array,
    moves: Integers,
    sizes: Integers,
    memory: Array,
    places: Array,
    begin: int,
    end: int,
) -> None:
    grid, halo = Layout(*sizes), len(formulas)
    inputs, masked, first_output, restore, rows, low_row, skip = counts
    for sample in range(begin // grid.depth, (end - 1) // grid.depth + 1):
        low, high = max(begin - sample * grid.depth, 0), min(end - sample * grid.depth, grid.depth)
        for front in range(max(low - halo, 0), high + halo):
            for field in range(inputs if front < grid.depth else 0):
                plane = slot(memory, grid, _slot(field, front, first_output, halo + 2))
                take(table, field, sample, front, plane, grid)
                if field < masked:
                    first = (sample * grid.depth + front) * rows + low_row
                    hide(pointer(mask, first * grid.columns), grid.columns, plane, grid)
            for stage in range(halo):
                z = front - 1 - stage
                if not max(low - halo + 1 + stage, 0) <= z < grid.depth:
                    continue
                for field in range(len(table)):
                    for k in range(3):
                        near = z + (k - 1) * moves[0]
                        there = 0 <= near < (table[field, DEPTH] if field < inputs else grid.depth)
                        index = _slot(field, near, first_output, halo + 2) if there else 0
                        places[3 * field + k] = index * grid.pitch + grid.margin
                own = pointer(coefficients, sample % len(coefficients) * coefficients.shape[1])
                planes = (pointer(memory, 0), pointer(places, 0), own)
                call(formulas[stage], (*planes, moves[1], moves[2], grid.length))
            for field in range(first_output, len(table) if front - halo >= low else 0):
                plane = slot(memory, grid, _slot(field, np.int64(0), first_output, halo + 2))
                give(table, field, restore > 0, sample, front - halo, plane, skip, grid)


def run_formulas(
    formulas: Sequence[Formula],
    inputs: Sequence[Tensor | None],
    outputs: Sequence[Tensor | None],
    lengths: Sequence[float],
    coefficients: Sequence[float | Tensor] = (0.0,),
    *,
    between: int = 0,
    valid: Tensor | None = None,
    masked: int = 1,
    restore: bool = False,
) -> None:
    """Run a pipeline of formulas over `inputs`, and write its results into `outputs`.

    Fields are numbered in the order `inputs`, `between` intermediate fields, `outputs`. Only the
    last formula may write outputs. A coefficient is a number, or a tensor with a value for each
    sample and channel. `valid` masks the first `masked` inputs. With `restore`, the first input
    replaces NaN in the outputs, and all of them must be contiguous.
    """
    fields = Fields([*inputs, *[None] * between, *outputs], lengths)
    dtype, first = fields.dtype, inputs[0]
    assert first is not None
    table = np.empty((*first.shape[:2], len(coefficients)), dtype)
    for index, coefficient in enumerate(coefficients):
        known = coefficient.numpy(force=True) if isinstance(coefficient, Tensor) else coefficient
        table[..., index] = np.reshape(known, np.shape(known)[:2])
    mask = np.empty(0, bool) if valid is None else as_array(valid.expand_as(first)).ravel()
    first_output = len(inputs) + between
    counts = (len(inputs), 0 if valid is None else masked, first_output, int(restore))
    addresses = np.array([_compiled(formula, dtype) for formula in formulas], np.uintp)
    slots = 1 + first_output * (len(formulas) + 2) + len(outputs)

    def task(band: Band, begin: int, end: int) -> None:
        neighbourhood(
            band.table,
            (*counts, fields.grid.rows, band.low, band.skip),
            mask.view(np.uint8),
            table.reshape(-1, len(coefficients)),
            addresses,
            fields.moves,
            tuple(band.grid),
            scratch(slots * band.grid.pitch, dtype),
            np.empty(3 * len(band.table), np.int64),
            begin,
            end,
        )

    for band in fields.bands(len(formulas), first_output):
        run_in_chunks(functools.partial(task, band), fields.planes, fields.voxels * len(band.table))
