"""Red-black Gauss-Seidel sweeps in one pass through memory.

Each half sweep trails the one before it by a plane. The working memory is zero outside the image,
where weights of zero close the borders.
"""

from typing import Any

import numpy as np

from torchdiff.kernels.compiler import helper, inline, kernel
from torchdiff.kernels.fields import ADDRESS, DEPTH, give, take
from torchdiff.kernels.planes import CHUNK, Layout, slot
from torchdiff.kernels.simd import LANES, NARROW, load, load_narrow, splat_narrow, store, where_less

# The fields. The two colours are 1 on their own cells, and only their first planes are read.
SOLUTION, RIGHT, ALONG_Z, ALONG_Y, ALONG_X, MASS, RED, BLACK, RESULT = range(9)
SPARE_SLOTS = 4  # before the rings: zeros, the two colours, and one to work in


@inline
def _ring(memory: Any, grid: Layout, table: Any, ring: int, field: int, z: int) -> Any:
    return slot(
        memory, grid, SPARE_SLOTS + field * ring + z % ring if 0 <= z < table[field, DEPTH] else 0
    )


@inline
def _across(u: Any, weights: Any, i: int, step: int) -> Any:
    """What two opposite neighbours in the plane pull by, and the sum of their weights."""
    v, behind, ahead = load_narrow(u, i), load_narrow(weights, i - step), load_narrow(weights, i)
    pull = behind * (load_narrow(u, i - step) - v) + ahead * (load_narrow(u, i + step) - v)
    return pull, behind + ahead


@helper
def _half_sweep(
    planes: Any, weights: Any, right: Any, mass: Any, weighted: bool, colour: Any, moves: Any,
    length: int, solved: Any,
) -> None:  # fmt: skip
    (below, u, above), (w_below, w_above, w_y, w_x) = planes, weights
    # Results wait in `solved`: reading across a store just made would stall the processor.
    for start in range(0, length, CHUNK):
        stop = min(start + CHUNK, length)
        for i in range(start, stop, NARROW):
            v, m = load_narrow(u, i), load_narrow(mass, i) if weighted else splat_narrow(u, 1.0)
            a, b = load_narrow(w_below, i), load_narrow(w_above, i)
            pull = a * (load_narrow(below, i) - v) + b * (load_narrow(above, i) - v)
            (pull_y, c), (pull_x, d) = _across(u, w_y, i, moves[1]), _across(u, w_x, i, moves[2])
            pull = (pull + (load_narrow(right, i) - m * v)) + (pull_y + pull_x)
            store(solved, i - start, v + pull / ((a + b + m) + (c + d)))
        for i in range(start, stop, LANES):
            store(u, i, where_less(load(colour, i), 0.5, load(u, i), load(solved, i - start)))


@kernel
def gauss_seidel(
    table: Any, skip: int, halves: int, first: int, moves: Any, sizes: Any, memory: Any,
    begin: int, end: int,
) -> None:  # fmt: skip
    """Take `halves` half sweeps, starting with the colour `first`: 0 for red."""
    grid, ring = Layout(*sizes), halves + 2
    for colour in range(2):
        take(table, RED + colour, np.int64(0), np.int64(0), slot(memory, grid, 1 + colour), grid)
    for sample in range(begin // grid.depth, (end - 1) // grid.depth + 1):
        low, high = max(begin - sample * grid.depth, 0), min(end - sample * grid.depth, grid.depth)
        for front in range(max(low - halves, 0), high + halves):
            for field in range(RED):
                take(
                    table,
                    field,
                    sample,
                    front,
                    _ring(memory, grid, table, ring, field, front),
                    grid,
                )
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
                _half_sweep(
                    planes, weights, _ring(memory, grid, table, ring, RIGHT, z),
                    _ring(memory, grid, table, ring, MASS, z), table[MASS, ADDRESS] != 0,
                    slot(memory, grid, 1 + (first + half + z * moves[0]) % 2), moves, grid.length,
                    slot(memory, grid, 3),
                )  # fmt: skip
            z = front - halves
            if z >= low:
                plane = _ring(memory, grid, table, ring, SOLUTION, z)
                give(table, np.int64(RESULT), False, sample, z, plane, skip, grid)
