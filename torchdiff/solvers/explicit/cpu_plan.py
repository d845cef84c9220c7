"""The tables that tell the explicit kernels what to do. Each is made once and remembered."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from torchdiff.core.arcs import Arc
from torchdiff.kernels.aliases import Array
from torchdiff.kernels.conductance import PLACES
from torchdiff.kernels.planes import Layout, Tile, layout
from torchdiff.solvers.explicit import cpu_arcs, cpu_sweep
from torchdiff.solvers.explicit.equations import Network, Step

_MOST_UNROLLED = 4  # channels
_CACHE_BYTES = 8 << 20  # what a thread's rings can expect of the last-level cache


@functools.lru_cache(maxsize=256)
def geometry(shape: tuple[int, ...], coupled: bool) -> tuple[int, Layout, tuple[int, ...]]:
    """The number of samples, the plane layout, and the image axes that serve as z, y and x."""
    axes = [axis for axis, size in enumerate(shape[2:]) if size > 1]
    # A 2-D image streams row by row: its planes have one row.
    z, y, x = (axes[0], -1, axes[1]) if len(axes) == 2 else (-1, -1, -1, *axes)[-3:]
    samples, channels = shape[:2] if coupled else (shape[0] * shape[1], 1)
    sizes = [shape[2 + axis] if axis >= 0 else 1 for axis in (z, y, x)]
    return samples, layout(channels, *sizes), (z, y, x)


def _tiles(grid: Layout, halo: int, area: int) -> tuple[tuple[Layout, Tile], ...]:
    """Cut the planes into tiles of about `area` voxels, each with a halo on every side."""

    def spans(size: int, most: float) -> list[tuple[int, int, int, int]]:
        # Tiles much smaller than this would spend more on their overlap than the cache saves.
        count = max(round(size / max(most, 6 * halo)), 1)
        cuts = itertools.pairwise(size * index // count for index in range(count + 1))
        return [(max(a - halo, 0), a, b, min(b + halo, size)) for a, b in cuts]

    across = spans(grid.columns, max(math.sqrt(area), area / grid.rows))
    down = spans(grid.rows, area * len(across) / grid.columns)
    volume = (grid.rows * grid.columns, grid.columns)
    return tuple(
        (
            layout(grid.channels, grid.depth, y_end - y, x_end - x),
            Tile(*volume, y * grid.columns + x, top - y, left - x, bottom - top, right - left),
        )
        for (y, top, bottom, y_end), (x, left, right, x_end) in itertools.product(down, across)
    )


@functools.lru_cache(maxsize=256)
def arc_table(
    arcs: tuple[Arc, ...], grid: Layout, axes: tuple[int, ...], grouped: bool, leading: int = 0
) -> Array:
    """One row for each arc or, if `grouped`, for each group that has a loop of its own."""
    left = {tuple(arc.offset[axis] if axis >= 0 else 0 for axis in axes): arc for arc in arcs}
    rows = []

    def take(kind: int, dz: int, offset: int, *moves: tuple[int, ...]) -> None:
        row = np.zeros(cpu_arcs.COLUMNS)
        row[: cpu_arcs.WEIGHT] = kind, dz, offset
        for index, arc in enumerate(left.pop(move, None) for move in moves):
            if arc is not None:
                row[cpu_arcs.WEIGHT + index] = arc.weight
                row[cpu_arcs.INVERSE_LENGTH + index] = 1 / arc.length
        rows.append(row)

    x, y, z = (0, 0, 1), (0, 1, 0), (1, 0, 0)
    if grouped and (leading or grid.channels) == 1 and left.keys() - {y} == {x, z}:
        take(cpu_arcs.FACES, 0, grid.stride * (y in left), x, y, z)
    for dz, dy in ((0, 1), (1, 0), (1, 1), (1, -1)):
        if grouped and (dz, dy, 1) in left:
            kind = cpu_arcs.CELL if x in left else cpu_arcs.CROSS
            take(kind, dz, dy * grid.stride, (dz, dy, 0), (dz, dy, 1), (dz, dy, -1), x)
    for dz, dy, dx in list(left):
        take(cpu_arcs.ARC, dz, dy * grid.stride + dx, (dz, dy, dx))
    return np.array(rows).reshape(-1, cpu_arcs.COLUMNS)


def _loops(
    network: Network,
    grid: Layout,
    axes: tuple[int, ...],
    dtype: np.dtype,
    smoothed: bool,
    mapped: bool,
) -> tuple[Array, Array]:
    """The forward pass's table of arcs, and the address of the loop for each of its rows."""
    table = arc_table(network.arcs, grid, axes, not mapped, network.leading)
    channels = grid.channels if grid.channels <= _MOST_UNROLLED else 0
    form = cpu_arcs.Form(
        channels, network.leading, smoothed, mapped, PLACES[network.edge_stop], network.alpha != 1
    )
    found = [cpu_arcs.loop(int(kind), dtype, form) for kind in table[:, cpu_arcs.KIND]]
    return table, np.array(found, np.uintp)


def _pipeline(passes: tuple[int, ...], with_fidelity: bool, mapped: bool) -> tuple[Array, int]:
    """The table of stages, and the number of slots that their rings need."""
    stages = [[0, 1, 0, -1]]

    def read(stage: int, behind: int) -> None:
        """The next stage reads that one, as far as `behind` planes below its own."""
        row = stages[stage]
        writes_ahead = row[cpu_sweep.INPUT] >= 0
        row[cpu_sweep.SLOTS] = max(
            row[cpu_sweep.SLOTS], len(stages) - stage + behind + 1 + writes_ahead
        )

    for step, count in enumerate(passes):
        start = len(stages) - 1
        for _ in range(count):
            read(len(stages) - 1, 1)
            stages.append([0, 1, step, -1])
        read(start, 0)
        read(len(stages) - 1, 0)
        stages.append([0, 2, step, start])
    halo, slots = len(stages), 0
    for row in stages:
        row[cpu_sweep.FIRST_SLOT], slots = slots, slots + row[cpu_sweep.SLOTS]
    for size in (halo * with_fidelity, halo * mapped, int(any(passes)), 1):
        stages.append([slots, max(size, 1), 0, -1])
        slots += size
    return np.array(stages, np.int64), slots


class Trip(NamedTuple):
    """One pass through memory, which takes `steps` steps from the one numbered `first`."""

    first: int
    steps: int
    stages: Array
    slots: int
    tiles: list[tuple[Layout, Tile, Array, Array]]
    """Each with its arcs and loops."""


@functools.lru_cache(maxsize=256)
def trips(
    shape: tuple[int, ...],
    dtype: np.dtype,
    network: Network,
    passes: tuple[int, ...],
    with_fidelity: bool,
    mapped: bool,
) -> list[Trip]:
    """How to take steps with these numbers of presmoothing passes."""
    _, grid, axes = geometry(shape, network.coupled)
    voxel, form = grid.channels * dtype.itemsize, (axes, dtype, any(passes), mapped)

    def trip(first: int, most: int) -> Trip:
        own = passes[first : first + most]
        stages, slots = _pipeline(own, with_fidelity, mapped)
        cut = _tiles(grid, len(own) + sum(own), max(_CACHE_BYTES // (slots * voxel), 1))
        tiles = [(part, tile, *_loops(network, part, *form)) for part, tile in cut]
        return Trip(first, len(own), stages, slots, tiles)

    # Longer pipelines would overlap too much between slabs, or hold more than a second volume.
    room = max(2 * _CACHE_BYTES, math.prod(shape) * dtype.itemsize // 4)
    for most in range(min(len(passes), 8), 0, -1):
        found = [trip(first, most) for first in range(0, len(passes), most)]
        if all(each.slots * voxel * each.tiles[0][0].pitch <= room for each in found):
            break
    return found


@functools.lru_cache(maxsize=256)
def step_table(steps: tuple[Step, ...]) -> tuple[Array, tuple[int, ...], bool]:
    values = np.array([step[:4] for step in steps], np.float64)
    return (
        values,
        tuple(step.passes for step in steps),
        bool(values[:, cpu_sweep.FIDELITY_WEIGHT].any()),
    )
