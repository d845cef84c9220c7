"""Explicit steps in one pass through memory.

The planes of a slab stream through a pipeline of stages, each a presmoothing pass along one axis
or a diffusion step. A stage keeps its last few planes in a ring and trails the one before it by
at most one plane, so the volume is read once and written once however many steps there are.
Slabs overlap by the pipeline's reach, which makes the result independent of how they are cut.
"""

from typing import Any

import numpy as np

from torchdiff.core.explicit import SMALLEST_THRESHOLD
from torchdiff.kernels.compiler import helper, inline, kernel
from torchdiff.kernels.conductance import conductance
from torchdiff.kernels.planes import CHUNK, Layout, flush, pack, slot, unpack
from torchdiff.kernels.simd import LANES, load, pointer, present, splat, store

# Columns of the table of stages. Row 0 is the input; the last two are the source and the map.
FIRST_SLOT, SLOTS, DELAY, STEP, INPUT, BLUR_DZ, BLUR_OFFSET = range(7)
# Columns of the table of steps.
FACTOR, TIME_STEP, PULL, BLUR = range(4)
# Columns of the table of arcs.
DZ, OFFSET, WEIGHT, INVERSE_LENGTH = range(4)


@inline
def _ring(memory: Any, grid: Layout, stages: Any, stage: int, z: int) -> Any:
    return slot(memory, grid, stages[stage, FIRST_SLOT] + z % stages[stage, SLOTS])


@inline
def inverse_threshold(here: Any, there: Any, at: int, factor: float) -> Any:
    """1 / K on an arc, from a map of thresholds; 0 where the arc leaves the image."""
    mean = (load(here, at) + load(there, at)) * (0.5 * factor)
    return present(1.0 / max(splat(here, SMALLEST_THRESHOLD), mean))


@helper
def _blur(before: Any, u: Any, after: Any, out: Any, weight: float, grid: Layout) -> None:
    w = splat(u, weight)
    for c in range(grid.channels):
        for i in range(c * grid.pitch, c * grid.pitch + grid.length, LANES):
            v = load(u, i)
            store(out, i, v + w * (present(load(before, i) - v) + present(load(after, i) - v)))


@helper
def _begin(u: Any, source: Any, out: Any, pull: float, start: int, stop: int, grid: Layout) -> None:
    """Start part of a result plane, to which the arcs then add their fluxes."""
    for c in range(grid.channels):
        for i in range(c * grid.pitch + start, c * grid.pitch + min(stop, grid.length), LANES):
            v = load(u, i)
            store(out, i, v + (load(source, i) - v) * pull if pull else v)


@inline
def _exchange(
    here: Any, there: Any, count: int, channels: int, pitch: int, guided: bool, mapped: bool,
    law: Any,
) -> None:  # fmt: skip
    """Move flux along one arc. `here` and `there` are (image, guide, map, result) at its ends."""
    inverse, factor, inverse_length, weight, edge_stop, alpha = law
    u, guide, thresholds, out = here
    u_far, guide_far, thresholds_far, out_far = there
    reach, w = splat(u, inverse_length), splat(u, weight)
    first = splat(u, inverse[0]) * reach
    for i in range(0, count, LANES):
        rise = present(load(u_far, i) - load(u, i))
        r = splat(u, -0.0)
        for c in range(channels):
            at = c * pitch + i
            ratio = present(load(guide_far, at) - load(guide, at)) if guided or c else rise
            if mapped:
                ratio *= inverse_threshold(thresholds, thresholds_far, at, factor) * reach
            else:
                ratio *= inverse[c] * reach if c else first
            r += ratio * ratio
        g = conductance(edge_stop, r, alpha) * w
        for c in range(channels):
            at = c * pitch + i
            flux = g * (present(load(u_far, at) - load(u, at)) if c else rise)
            store(out, at, load(out, at) + flux)
            store(out_far, at, load(out_far, at) - flux)


@helper
def _exchange_any(
    here: Any, there: Any, count: int, grid: Layout, guided: bool, mapped: bool, law: Any
) -> None:
    # The common cases get loops of their own, with what they do not use folded away.
    if grid.channels > 1 or mapped:
        _exchange(here, there, count, grid.channels, grid.pitch, guided, mapped, law)
    elif guided or law[4]:
        _exchange(here, there, count, 1, 0, guided, False, law)
    else:
        _exchange(here, there, count, 1, 0, False, False, (*law[:4], 0, law[5]))


@inline
def shifted(planes: Any, offset: int) -> Any:
    a, b, c, d = planes
    return pointer(a, offset), pointer(b, offset), pointer(c, offset), pointer(d, offset)


@inline
def _planes(memory: Any, grid: Layout, stages: Any, stage: int, z: int) -> Any:
    return (
        _ring(memory, grid, stages, stages[stage, INPUT], z),
        _ring(memory, grid, stages, stage - 1, z),
        _ring(memory, grid, stages, len(stages) - 1, z),
        _ring(memory, grid, stages, stage, z),
    )


@kernel
def diffusion(
    image: Any, source: Any, mask: Any, no_mask: Any, thresholds: Any, out: Any,
    inverse: Any, steps: Any, arcs: Any, edge_stop: int, alpha: float,
    stages: Any, blur_weights: Any, sizes: Any, memory: Any, pending: Any, begin: int, end: int,
) -> None:  # fmt: skip
    """Filter the planes `begin` to `end`, counted through the whole batch.

    `source` and the map `thresholds` may be empty. `inverse` is 1 / K by step, sample and channel.
    """
    grid = Layout(*sizes)
    last = len(stages) - 3
    reach, mapped = stages[last, DELAY], thresholds.size > 0
    for sample in range(begin // grid.depth, (end - 1) // grid.depth + 1):
        low, high = max(begin - sample * grid.depth, 0), min(end - sample * grid.depth, grid.depth)
        for front in range(max(low - reach, 0), high + reach):
            if front < grid.depth:
                pack(image, mask, sample, front, _ring(memory, grid, stages, 0, front), grid)
                if source.size:
                    plane = _ring(memory, grid, stages, last + 1, front)
                    pack(source, no_mask, sample, front, plane, grid)
                if mapped:
                    plane = _ring(memory, grid, stages, last + 2, front)
                    pack(thresholds, no_mask, sample, front, plane, grid)
            for stage in range(1, last + 1):
                z, step = front - stages[stage, DELAY], stages[stage, STEP]
                is_blur = stages[stage, INPUT] < 0
                # A step starts one plane early, for the flux into its first plane.
                first = max(low - reach + stages[stage, DELAY] - (0 if is_blur else 1), 0)
                if z < first or z >= grid.depth:
                    continue
                above = min(z + 1, grid.depth - 1)
                if is_blur:
                    dz, offset = stages[stage, BLUR_DZ], stages[stage, BLUR_OFFSET]
                    _blur(
                        pointer(_ring(memory, grid, stages, stage - 1, max(z - dz, 0)), -offset),
                        _ring(memory, grid, stages, stage - 1, z),
                        pointer(_ring(memory, grid, stages, stage - 1, above if dz else z), offset),
                        _ring(memory, grid, stages, stage, z),
                        steps[step, BLUR] * blur_weights[stage],
                        grid,
                    )
                    continue
                this = _planes(memory, grid, stages, stage, z)
                upper = _planes(memory, grid, stages, stage, above)
                pull, guided = steps[step, PULL], stages[stage, INPUT] != stage - 1
                if z == first:
                    plane = _ring(memory, grid, stages, last + 1, z)
                    _begin(this[0], plane, this[3], pull, np.intp(0), grid.length, grid)
                plane = _ring(memory, grid, stages, last + 1, above)
                for start in range(0, grid.length, CHUNK):
                    count = min(CHUNK, grid.length - start)
                    if above > z:
                        ahead = start + grid.margin if start else 0
                        stop = start + count + grid.margin
                        _begin(upper[0], plane, upper[3], pull, ahead, stop, grid)
                    here = shifted(this, start)
                    for arc in range(len(arcs)):
                        dz, offset = int(arcs[arc, DZ]), int(arcs[arc, OFFSET])
                        if dz and above == z:
                            continue
                        far = shifted(upper if dz else this, start + offset)
                        along_row = dz == 0 and offset == 1
                        there = (far[0], far[1], far[2], pointer(pending, 0)) if along_row else far
                        law = (
                            pointer(inverse, (step * inverse.shape[1] + sample) * grid.channels),
                            steps[step, FACTOR],
                            arcs[arc, INVERSE_LENGTH],
                            arcs[arc, WEIGHT] * steps[step, TIME_STEP],
                            edge_stop,
                            alpha,
                        )
                        _exchange_any(here, there, count, grid, guided, mapped, law)
                        if along_row:
                            flush(there[3], far[3], count, grid.channels, grid.pitch)
            if front - reach >= low:
                plane = _ring(memory, grid, stages, last, front - reach)
                unpack(plane, image, out, sample, front - reach, grid)
