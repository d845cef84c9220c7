"""Explicit steps in one pass through memory.

The planes of a slab stream through a pipeline of stages, each a presmoothing pass or a diffusion
step. A stage keeps its last few planes in a ring and trails the one before it by one plane, so the
volume is read once and written once however many steps there are. Slabs overlap by the pipeline's
halo, which makes the result independent of how they are cut.
"""

import numpy as np

from torchdiff.kernels.aliases import Array, Integers, Pointer, Pointers, Vector
from torchdiff.kernels.compiler import helper, inline, kernel
from torchdiff.kernels.planes import Layout, Tile, copy, pack, slot, unpack
from torchdiff.kernels.simd import LANES, add, delayed, load, pointer, present, splat, store
from torchdiff.solvers.explicit.cpu_arcs import exchange

# Columns of the table of stages. Row 0 is the input, and a presmoothing pass has no INPUT.
FIRST_SLOT, SLOTS, STEP, INPUT = range(4)
# Its last rows are not stages, but the rings of the source and the map, and two single slots.
SOURCE, MAP, SPARE, NOWHERE = range(-4, 0)
# Columns of the table of steps.
FACTOR, TIME_STEP, FIDELITY_WEIGHT, BLUR = range(4)


@inline
def _ring(memory: Array, grid: Layout, stages: Array, stage: int, z: int) -> Pointer:
    return slot(memory, grid, stages[stage, FIRST_SLOT] + z % stages[stage, SLOTS])


@inline
def _with_channels(grid: Layout, channels: int) -> Layout:
    return Layout(
        channels,
        grid.depth,
        grid.rows,
        grid.columns,
        grid.stride,
        grid.length,
        grid.margin,
        grid.pitch,
    )


@inline
def _smoothed(before: Vector, v: Vector, after: Vector, weight: float) -> Vector:
    return v + weight * (present(before - v) + present(after - v))


@helper
def _blur(
    planes: Pointers, spare: Pointer, out: Pointer, weights: tuple[float, ...], grid: Layout
) -> None:
    """Along z, y and x in turn. The first runs ahead in `spare`, and the last one voxel behind."""
    along_z, along_y, along_x = weights
    ahead = grid.margin + LANES if along_y else 0
    for c in range(grid.channels):
        below, u, above = planes
        start, stop = c * grid.pitch, c * grid.pitch + grid.length
        last, last_rise = splat(u, np.nan), splat(u, 0.0)
        for i in range(start - ahead, stop, LANES):
            v, at = last, i + ahead
            if at < stop:
                v = _smoothed(load(below, at), load(u, at), load(above, at), along_z)
                store(spare, at, v)
            if i < start:
                continue
            if along_y:
                north, south = load(spare, i - grid.stride), load(spare, i + grid.stride)
                v = _smoothed(north, load(spare, i), south, along_y)
            behind = delayed(last, v)
            rise = present(v - behind)
            store(out, i - 1, behind + along_x * (rise - delayed(last_rise, rise)))
            last, last_rise = v, rise
        beyond = splat(u, np.nan)
        store(out, stop - 1, delayed(last - along_x * last_rise, beyond))


@helper
def _add_fidelity(
    u: Pointer, source: Pointer, out: Pointer, fidelity_weight: float, grid: Layout
) -> None:
    for c in range(grid.channels):
        for i in range(c * grid.pitch, c * grid.pitch + grid.length, LANES):
            add(out, i, (load(source, i) - load(u, i)) * fidelity_weight)


@inline
def _planes(memory: Array, grid: Layout, stages: Array, stage: int, z: int) -> Pointers:
    return (
        _ring(memory, grid, stages, stages[stage, INPUT], z),
        _ring(memory, grid, stages, stage - 1, z),
        _ring(memory, grid, stages, MAP, z),
        _ring(memory, grid, stages, stage, z),
    )


@kernel
def diffusion(
    image: Array,
    source: Array,
    mask: Array,
    no_mask: Array,
    thresholds: Array,
    out: Array,
    guides: tuple[Array, Array],
    leading: int,
    inverse: Array,
    steps: Array,
    arcs: Array,
    loops: Array,
    alpha: float,
    stages: Array,
    blur: tuple[float, ...],
    sizes: Integers,
    place: Integers,
    memory: Array,
    pending: Array,
    begin: int,
    end: int,
) -> None:
    """Filter one tile of the planes `begin` to `end`, counted through the whole batch.

    `source` and the map `thresholds` may be empty. `inverse` is 1 / K by step, sample and channel,
    and `blur` has the weights of z, y and x in presmoothing. `guides` are an input and an output
    for the `leading` channels, if those lie apart from the image; either may be empty.
    """
    grid, tile = Layout(*sizes), Tile(*place)
    guide, guide_out = guides
    apart = leading if guide.size else 0
    own, ahead = _with_channels(grid, grid.channels - apart), _with_channels(grid, apart)
    blurred = _with_channels(grid, leading if leading else grid.channels)
    halo, mapped = len(stages) + SOURCE - 1, thresholds.size > 0
    spare, nowhere = _ring(memory, grid, stages, SPARE, 0), _ring(memory, grid, stages, NOWHERE, 0)
    for sample in range(begin // grid.depth, (end - 1) // grid.depth + 1):
        low, high = max(begin - sample * grid.depth, 0), min(end - sample * grid.depth, grid.depth)
        for front in range(max(low - halo, 0), high + halo):
            if front < grid.depth:
                plane = _ring(memory, grid, stages, 0, front)
                pack(guide, mask, sample, front, plane, ahead, tile)
                pack(image, mask, sample, front, pointer(plane, apart * grid.pitch), own, tile)
                if source.size:
                    plane = _ring(memory, grid, stages, SOURCE, front)
                    pack(source, no_mask, sample, front, plane, grid, tile)
                if mapped:
                    plane = _ring(memory, grid, stages, MAP, front)
                    pack(thresholds, no_mask, sample, front, plane, grid, tile)
            for stage in range(1, halo + 1):
                z, step, is_blur = front - stage, stages[stage, STEP], stages[stage, INPUT] < 0
                # A step starts one plane early, for the flux into its first plane.
                first = max(low - halo + stage - (0 if is_blur else 1), 0)
                top = z + 1 == grid.depth
                if z < first or z >= grid.depth:
                    continue
                if is_blur:
                    planes = (
                        _ring(memory, grid, stages, stage - 1, max(z - 1, 0)),
                        _ring(memory, grid, stages, stage - 1, z),
                        _ring(memory, grid, stages, stage - 1, z if top else z + 1),
                    )
                    w = steps[step, BLUR]
                    weights = (w * blur[0], w * blur[1], w * blur[2])
                    _blur(planes, spare, _ring(memory, grid, stages, stage, z), weights, blurred)
                    continue
                this = _planes(memory, grid, stages, stage, z)
                upper = _planes(memory, grid, stages, stage, z + 1)
                if top:
                    upper = (nowhere, nowhere, nowhere, nowhere)
                if z == first:
                    copy(this[0], this[3], np.intp(0), grid.length, grid)
                law = (
                    pointer(inverse, (step * inverse.shape[1] + sample) * grid.channels),
                    steps[step, FACTOR],
                    steps[step, TIME_STEP],
                    alpha,
                )
                exchange(this, upper, top, grid, arcs, loops, law, pointer(pending, 0))
                if steps[step, FIDELITY_WEIGHT]:
                    plane = _ring(memory, grid, stages, SOURCE, z)
                    _add_fidelity(this[0], plane, this[3], steps[step, FIDELITY_WEIGHT], grid)
            if front - halo >= low:
                plane = _ring(memory, grid, stages, halo, front - halo)
                if guide_out.size:
                    unpack(plane, guide, guide_out, sample, front - halo, ahead, tile)
                plane = pointer(plane, apart * grid.pitch)
                unpack(plane, image, out, sample, front - halo, own, tile)
