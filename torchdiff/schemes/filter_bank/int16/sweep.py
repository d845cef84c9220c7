"""The kernel that rolls the window through a volume, and how threads share its work.

Each step has two phases. In the first a plane is read in, and the planes that have had all their
fluxes are completed. In the second every stage takes its plane, and a plane of the result is
written out. A task is one of these on one band of rows. Fluxes extend into the neighbouring bands,
so an odd band takes each phase after its two even neighbours. Threads take the tasks in a fixed
order, and the result does not depend on their number. Segments without a valid voxel are skipped.
"""

import functools
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.memory import fresh
from torchdiff.kernels import atomics
from torchdiff.kernels.aliases import Array, Integers, Pointer
from torchdiff.kernels.compiler import helper, inline, kernel
from torchdiff.kernels.integers import SEGMENT, SEGMENTS
from torchdiff.kernels.planes import scratch
from torchdiff.kernels.simd import add, load_half, pointer, splat_half, store
from torchdiff.kernels.threads import as_array, run_in_chunks
from torchdiff.schemes.filter_bank.equations import Sweep, Weights
from torchdiff.schemes.filter_bank.int16.stage import take_stage, work_size
from torchdiff.schemes.filter_bank.int16.weights import Quantised, quantised
from torchdiff.schemes.filter_bank.int16.window import (
    HALO,
    IMAGE,
    INFLOW,
    INVERSE,
    LAG,
    MEMORY,
    NEW_IMAGE,
    NEW_MEMORY,
    PLANE,
    SECOND_INFLOW,
    SIZE,
    SLOTS,
    SOURCE,
    START,
    WRITTEN,
    Layout,
    Window,
    is_swapped,
    tap_order,
    window_for,
)

_PATIENCE = 100_000  # polls of the counters, after which a waiting thread yields
_TURN = 1024  # tasks, after which Python may handle an interrupt
_LINE = 8  # counters lie a cache line apart
_SMALL_WINDOW = 2**21  # values; each thread may hold a window of this size


class Volumes(NamedTuple):
    """The kernel's volumes, each with three axes. A memory has channels in front, possibly none."""

    x: Array
    valid: Array
    inverse: Array
    """Of x's shape, or with one value for each plane, or for all."""
    inherited: Array
    change: Array
    kept: Array


@kernel
def filter_bank(
    volumes: Volumes,
    window: Array,
    active: Array,
    layout: Layout,
    stages: Array,
    table: Array,
    weights: Quantised,
    counters: Array,
    work: Array,
    indices: Array,
) -> bool:
    """Run up to `_TURN` tasks that are ready, and return whether none is left.

    `counters` has the number of tasks handed out, and then how many each band has had done.
    """
    tasks, bands, last = len(stages), layout.bands, len(stages) - 1
    values, places, even = pointer(window, 0), pointer(indices, 0), (bands + 1) // 2
    taken = waited = 0
    while taken < _TURN and waited < _PATIENCE:
        ticket = atomics.read(pointer(counters, 0))
        phase, turn, index = ticket // (tasks * bands), ticket // tasks % bands, ticket % tasks
        step, band = phase // 2, 2 * turn if turn < even else 2 * (turn - even) + 1
        if step >= layout.depth + stages[last, LAG]:
            return True
        is_ready = True
        for other in range(max(band - 1, 0), min(band + 2, bands)):
            needed = (phase + (band % 2 > other % 2)) * tasks
            is_ready &= atomics.read(pointer(counters, (other + 1) * _LINE)) >= needed
        if not (is_ready and atomics.claim(pointer(counters, 0), ticket)):
            waited += 1
            continue

        stage, z = pointer(stages, index * stages.shape[1]), step - stages[index, LAG]
        if phase % 2 == 0:
            z = step if index == last else z - 1 - stage[HALO]
        if 0 <= z < layout.extent:
            row = 0 if phase % 2 == 0 and index == last else index
            for k in range(table.shape[1]):
                place = pointer(table, (row * table.shape[1] + k) * table.shape[2])
                places[k] = place[START] + (z + place[PLANE]) % place[SLOTS] * place[SIZE]
            if phase % 2 == 0 and index == last:
                _read(volumes, values, active, layout, places, z, band)
            elif phase % 2 == 0:
                _add_inflow(values, active, layout, places, z, band)
            elif index < last:
                slots = table[index, NEW_IMAGE, SLOTS], table[index, NEW_MEMORY, SLOTS]
                starts = pointer(places, table.shape[1])
                count = _list_segments(
                    values, active, layout, stage, places, slots, z, band, starts
                )
                matrix = pointer(weights.matrices, index * weights.matrices.shape[1])
                constants = pointer(weights.constants, index * weights.constants.shape[1])
                sizes, memory = weights.sizes, pointer(work, 0)
                take_stage(
                    values, layout, stage, places, starts, count, matrix, constants, sizes, memory
                )
            elif z < layout.depth:
                _write(volumes, values, layout, places, z, band)
        atomics.increment(pointer(counters, (band + 1) * _LINE))
        taken, waited = taken + 1, 0
    return False


@inline
def _segments(layout: Layout, band: int) -> Integers:
    count = layout.height * layout.stride // SEGMENT
    return band * count, (band + 1) * count


@inline
def _rows(layout: Layout, band: int) -> Integers:
    return band * layout.height, min((band + 1) * layout.height, layout.rows)


@helper
def _read(
    volumes: Volumes,
    window: Pointer,
    active: Array,
    layout: Layout,
    places: Pointer,
    z: int,
    band: int,
) -> None:
    """Copy a band into the window, and note which of its segments have a valid voxel."""
    x, inverse, inherited = volumes.x, volumes.inverse, volumes.inherited
    columns, absent, share = layout.columns, np.float32(np.nan), np.float32(1 / layout.pooled)
    for y in range(*_rows(layout, band)):
        row = pointer(window, places[IMAGE] + y * layout.stride)
        unit = pointer(window, places[INVERSE] + y * layout.stride)
        plane = min(z, layout.depth - 1)  # those after the last are empty
        a, b = (y, plane) if layout.is_swapped else (plane, y)
        at = (a * x.shape[1] + b) * columns
        values, inside, given = pointer(x, at), pointer(volumes.valid, at), pointer(inverse, at)
        for i in range(columns):
            value = values[i]
            row[i] = value if inside[i] > z - plane else absent
        if inverse.size == x.size:
            for i in range(columns):
                unit[i] = given[i]
        else:
            level = inverse[a % len(inverse), 0, 0]
            for i in range(columns):
                unit[i] = level
        channels, depth, rows, cells = inherited.shape
        for k in range(channels):
            line = (k * depth + (a >> (depth < x.shape[0]))) * rows + (b >> (rows < x.shape[1]))
            out = pointer(window, places[MEMORY] + k * layout.pitch + y * layout.stride)
            _inherit(pointer(inherited, line * cells), share, row, out, columns)
    for segment in range(*_segments(layout, band)):
        values, is_active = pointer(window, places[IMAGE] + segment * SEGMENT), False
        for i in range(SEGMENT):
            is_active |= values[i] == values[i]
        active[z, segment] = is_active


@inline
def _inherit(cells: Pointer, share: float, row: Pointer, out: Pointer, columns: int) -> None:
    """Give each voxel its cell's memory, which the window holds divided, ready to be pooled."""
    zero = np.float32(0)
    for i in range((columns + 1) // 2):  # an odd row ends in its gap
        value = cells[i] * share
        out[2 * i] = value if row[2 * i] == row[2 * i] else zero
        out[2 * i + 1] = value if row[2 * i + 1] == row[2 * i + 1] else zero


@helper
def _list_segments(
    window: Pointer,
    active: Array,
    layout: Layout,
    stage: Pointer,
    places: Pointer,
    slots: Integers,
    z: int,
    band: int,
    starts: Pointer,
) -> int:
    """List a band's active segments, and clear the others of what their rings held before."""
    count, of_image, of_memory = 0, z - slots[0], z - slots[1]
    for segment in range(*_segments(layout, band)):
        at = segment * SEGMENT
        if active[z, segment]:
            starts[count] = at
            count += 1
            continue
        if of_image >= 0 and active[of_image, segment]:
            store(window, places[NEW_IMAGE] + at, splat_half(window, np.nan))
        if of_memory >= 0 and active[of_memory, segment]:
            for k in range(stage[WRITTEN]):
                store(window, places[NEW_MEMORY] + k * layout.pitch + at, splat_half(window, 0.0))
    while count % SEGMENTS:
        starts[count] = layout.spare
        count += 1
    return count


@helper
def _add_inflow(
    window: Pointer, active: Array, layout: Layout, places: Pointer, z: int, band: int
) -> None:
    """Complete a band of a plane that has had all its fluxes."""
    image, zero = pointer(window, places[NEW_IMAGE]), splat_half(window, 0.0)
    first, second = pointer(window, places[INFLOW]), pointer(window, places[SECOND_INFLOW])
    for segment in range(*_segments(layout, band)):
        if active[z, segment]:
            at = segment * SEGMENT
            inflow = load_half(first, at)
            store(first, at, zero)
            add(image, at, inflow + load_half(second, at))  # which may be the first again
            store(second, at, zero)


@helper
def _write(
    volumes: Volumes, window: Pointer, layout: Layout, places: Pointer, z: int, band: int
) -> None:
    """Copy out a band of the change, and of the memory if it is wanted."""
    change, kept, pooled = volumes.change, volumes.kept, np.float32(layout.pooled)
    for y in range(*_rows(layout, band)):
        before = pointer(window, places[SOURCE] + y * layout.stride)
        after = pointer(window, places[IMAGE] + y * layout.stride)
        a, b = (y, z) if layout.is_swapped else (z, y)
        at = (a * change.shape[1] + b) * layout.columns
        out = pointer(change, at)
        for i in range(layout.columns):
            difference = after[i] - before[i]
            out[i] = difference if difference == difference else np.float32(0)
        for k in range(len(kept)):
            held = pointer(window, places[MEMORY] + k * layout.pitch + y * layout.stride)
            out = pointer(kept, k * change.size + at)
            for i in range(layout.columns):
                out[i] = held[i] * pooled


def _roll(volumes: Volumes, window: Window, weights: Quantised, is_shared: bool) -> None:
    """Filter one volume, on all threads if `is_shared` and otherwise on the calling one."""
    layout, tables = window.layout, (window.stages, window.places)
    values = fresh([window.size + SEGMENT], torch.float32)
    values = values[-values.data_ptr() % 64 // 4 :]  # so that segments lie on cache lines
    values[: window.images], values[window.images :] = math.nan, 0.0
    segments = layout.bands * layout.height * layout.stride // SEGMENT
    active = np.empty((layout.extent, segments), bool)
    counters = np.zeros((layout.bands + 1) * _LINE, np.int64)
    shared = (volumes, values.numpy(), active, layout, *tables, weights, counters)

    def take_tasks(first: int, last: int) -> None:
        work = scratch(work_size(weights.sizes), volumes.x.dtype, 0.0)
        indices = np.empty(window.places.shape[1] + segments + SEGMENTS, np.int64)
        try:
            while not filter_bank(*shared, work, indices):
                time.sleep(0)
        except BaseException:
            counters[0] = 2**60  # so that the other threads stop too
            raise

    stages = len(window.stages) - 1
    at_once = (layout.bands + 1) // 2 * min(stages, layout.depth)
    run_in_chunks(take_tasks, at_once if is_shared else 1, 5 * stages * volumes.x.size)


def diffuse(
    sweep: Sweep,
    x: Tensor,
    valid: Tensor,
    inverse: Tensor,
    inherited: Tensor | None,
    *matrices: Tensor,
) -> Sequence[Tensor]:
    """`equations.diffuse` in float32, with no gradient. x may be anything where it is not valid."""

    def as_volumes(values: Tensor) -> Tensor:
        """A batch of slices is one volume, whose planes do not see each other."""
        return values.transpose(0, 1).unsqueeze(0) if x.ndim == 4 else values

    weights, (count, _, *shape) = Weights(*matrices), as_volumes(x).shape
    integers = quantised(weights, tap_order(weights.rank, is_swapped(shape, weights.rank)))
    design = (weights.rank, tuple(sweep.dilations), integers.sizes)
    window = window_for(tuple(shape), *design, inherited is not None, sweep.hands_on)
    results = [fresh((count, 1, *shape), x.dtype)]
    results += [fresh((count, weights.memories, *shape), x.dtype)] if sweep.hands_on else []
    none = np.empty((0, 0, 0, 0), np.float32)

    def volumes_of(n: int) -> Volumes:
        one, inside, unit = (as_array(as_volumes(each)[n, 0]) for each in (x, valid, inverse))
        before = none if inherited is None else as_array(as_volumes(inherited)[n])
        after = results[1][n].numpy() if sweep.hands_on else none
        change = results[0][n, 0].numpy()
        return Volumes(one, inside.view(np.uint8), unit, before, change, after)

    def each_alone(group: list[Volumes], start: int, stop: int) -> None:
        for volumes in group[start:stop]:
            _roll(volumes, window, integers, is_shared=False)

    # Threads that share a small volume often wait for each other, so each takes its own.
    threads = torch.get_num_threads()
    alone = count - count % threads if window.size <= _SMALL_WINDOW else 0
    work = 5 * len(sweep.dilations) * math.prod(shape) * threads
    for first in range(0, alone, threads):
        group = [volumes_of(n) for n in range(first, first + threads)]
        run_in_chunks(functools.partial(each_alone, group), threads, work)
    for n in range(alone, count):
        _roll(volumes_of(n), window, integers, is_shared=True)
    return [each[0].transpose(0, 1) if x.ndim == 4 else each for each in results]
