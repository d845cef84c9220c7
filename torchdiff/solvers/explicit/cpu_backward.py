"""The backward pass of one explicit step, derived by hand.

An arc from p to q carries the flux f_c = w g(r) d_c in channel c, where d is the image's
difference, e the presmoothed copy's, k = 1 / (h K) and r = sum_c (k_c e_c)^2 over the leading
channels. With a_c the incoming gradient at p less that at q, the loss depends on the arc through
sum_c a_c f_c, so with rho = 2 w g'(r) sum_c a_c d_c:

    by d_c:      w g a_c
    by e_c:      rho k_c^2 e_c
    by log K_c:  -rho (k_c e_c)^2
    by w:        g sum_c a_c d_c

Everything is recomputed from the step's input, the only volume that the forward pass keeps.
"""

from typing import NamedTuple

import numpy as np

from torchdiff.core.edge_stop import LARGEST_RATIO, SMALLEST_THRESHOLD
from torchdiff.kernels.aliases import Array, Arrays, Integers, Pointer, Pointers
from torchdiff.kernels.compiler import helper, inline, kernel
from torchdiff.kernels.conductance import PLACES, conductance, conductance_slope
from torchdiff.kernels.planes import CHUNK, Layout, flush, pack, scratch, slot, unpack, untiled
from torchdiff.kernels.simd import (
    LANES,
    add,
    load,
    pointer,
    present,
    splat,
    store,
    total,
    where_less,
)
from torchdiff.kernels.threads import run_in_chunks
from torchdiff.solvers.explicit.cpu import NO_MASK, Problem, forward, kernel_operands
from torchdiff.solvers.explicit.cpu_arcs import (
    DZ,
    INVERSE_LENGTH,
    OFFSET,
    WEIGHT,
    inverse_threshold,
    shifted,
)
from torchdiff.solvers.explicit.cpu_plan import arc_table, geometry
from torchdiff.solvers.explicit.equations import Network, Step, blur_arcs

# Each has two slots, for a plane and the one above it.
IMAGE, SMOOTH, MAP, INCOMING, BY_IMAGE, BY_SMOOTH, BY_MAP = range(7)
FIELDS = 7

ArcEnds = tuple[Pointers, Pointers, Pointers, Pointers, Pointer]
"""The inputs at both ends of an arc, the gradients at both, and the lanes of that by log K."""
ArcLaw = tuple[Pointer, float, float, int, float]
"""1 / K of each channel, 1 / h, the arc's weight times the step, the edge stop, and alpha."""


@inline
def _arc_backward(
    ends: ArcEnds,
    count: int,
    channels: int,
    leading: int,
    pitch: int,
    smoothed: bool,
    mapped: bool,
    law: ArcLaw,
) -> float:
    """Visit one arc; return the gradient by its weight, and add that by log K to `lanes`."""
    here, there, out, out_far, lanes = ends
    inverse, inverse_length, weight, edge_stop, alpha = law
    u, smooth, thresholds, incoming = here
    u_far, smooth_far, thresholds_far, incoming_far = there
    per_length, w, by_weight = splat(u, inverse_length), splat(u, weight), splat(u, 0.0)
    for i in range(0, count, LANES):
        r, work = splat(u, 0.0), splat(u, 0.0)
        for c in range(channels):
            at = c * pitch + i
            drop = load(incoming, at) - load(incoming_far, at)
            work += present(drop * (load(u_far, at) - load(u, at)))
        for c in range(leading):
            at = c * pitch + i
            k = splat(u, inverse[c])
            if mapped:
                k = inverse_threshold(thresholds, thresholds_far, at, 1.0)
            ratio = present(load(smooth_far, at) - load(smooth, at)) * (k * per_length)
            r += ratio * ratio
        g = conductance(edge_stop, r, alpha)
        by_weight += g * work
        rho = conductance_slope(edge_stop, r, g, alpha) * work * (w + w)
        for c in range(leading, channels):
            at = c * pitch + i
            rise, drop = load(u_far, at) - load(u, at), load(incoming, at) - load(incoming_far, at)
            by_rise = present(g * w * drop + (rise - rise))
            add(out[0], at, -by_rise)
            add(out_far[0], at, by_rise)
        for c in range(leading):
            at = c * pitch + i
            k = splat(u, inverse[c])
            if mapped:
                k = inverse_threshold(thresholds, thresholds_far, at, 1.0)
            rise = load(smooth_far, at) - load(smooth, at)
            ratio = rise * (k * per_length)
            ratio = where_less(abs(ratio), LARGEST_RATIO, ratio, 0.0)
            by_ratio = present(rho * ratio)
            drop = load(incoming, at) - load(incoming_far, at)
            by_rise = present(g * w * drop + (rise - rise))  # nothing on a closed arc
            by_seen = by_ratio * (k * per_length)
            if smoothed:
                add(out[1], at, -by_seen)
                add(out_far[1], at, by_seen)
            else:
                by_rise += by_seen
            add(out[0], at, -by_rise)
            add(out_far[0], at, by_rise)
            if mapped:
                by_end = by_ratio * ratio * k * -0.5
                add(out[2], at, by_end)
                add(out_far[2], at, by_end)
            else:
                add(lanes, c * LANES, -by_ratio * ratio)
    return total(by_weight)


@helper
def _arc_backward_any(
    ends: ArcEnds, count: int, grid: Layout, leading: int, smoothed: bool, mapped: bool, law: ArcLaw
) -> float:
    if leading > 1 or grid.channels > 2 or mapped or smoothed:
        return _arc_backward(ends, count, grid.channels, leading, grid.pitch, smoothed, mapped, law)
    if grid.channels == 2:
        return _arc_backward(ends, count, 2, 1, grid.pitch, False, False, law)
    return _arc_backward(ends, count, 1, 1, 0, False, False, law)


@helper
def _clear(plane: Pointer, grid: Layout) -> None:
    for i in range(-grid.margin, grid.channels * grid.pitch - grid.margin, LANES):
        store(plane, i, splat(plane, 0.0))


@inline
def _field(memory: Array, grid: Layout, field: int, z: int) -> Pointer:
    return slot(memory, grid, 2 * field + z % 2)


@inline
def _inputs(memory: Array, grid: Layout, smoothed: bool, z: int) -> Pointers:
    return (
        _field(memory, grid, IMAGE, z),
        _field(memory, grid, SMOOTH if smoothed else IMAGE, z),
        _field(memory, grid, MAP, z),
        _field(memory, grid, INCOMING, z),
    )


@inline
def _outputs(memory: Array, grid: Layout, z: int, offset: int) -> Pointers:
    return (
        pointer(_field(memory, grid, BY_IMAGE, z), offset),
        pointer(_field(memory, grid, BY_SMOOTH, z), offset),
        pointer(_field(memory, grid, BY_MAP, z), offset),
    )


@kernel
def diffusion_gradient(
    volumes: Arrays,
    mask: Array,
    no_mask: Array,
    inverse: Array,
    time_step: float,
    arcs: Array,
    edge_stop: int,
    alpha: float,
    leading: int,
    sums: Array,
    sizes: Integers,
    memory: Array,
    pending: Array,
    lanes: Array,
    begin: int,
    end: int,
) -> None:
    """Backpropagate through the planes `begin` to `end` of the batch.

    `volumes` holds the seven fields, empty where there is no presmoothing or no map. `sums`
    receives, for each plane, the gradient by each channel's log K and then by the time step.
    """
    grid = Layout(*sizes)
    tile = untiled(grid)
    smoothed, mapped = volumes[SMOOTH].size > 0, volumes[MAP].size > 0
    span = grid.channels * grid.pitch
    held = (pointer(pending, 0), pointer(pending, span), pointer(pending, 2 * span))
    for sample in range(begin // grid.depth, (end - 1) // grid.depth + 1):
        low, high = max(begin - sample * grid.depth, 0), min(end - sample * grid.depth, grid.depth)
        first = max(low - 1, 0)
        for z in range(first - 1, high):
            for field in range(FIELDS):
                if z + 1 < grid.depth and volumes[field].size:
                    plane = _field(memory, grid, field, z + 1)
                    if field <= INCOMING:
                        inside = mask if field <= SMOOTH else no_mask
                        pack(volumes[field], inside, sample, z + 1, plane, grid, tile)
                    elif field == BY_IMAGE:
                        pack(volumes[INCOMING], no_mask, sample, z + 1, plane, grid, tile)
                    else:
                        _clear(plane, grid)
            if z < first:
                continue
            for start in range(0, grid.length, CHUNK):
                count = min(CHUNK, grid.length - start)
                here = shifted(_inputs(memory, grid, smoothed, z), start)
                out = _outputs(memory, grid, z, start)
                for arc in range(len(arcs)):
                    dz, offset = int(arcs[arc, DZ]), int(arcs[arc, OFFSET])
                    if z + dz >= grid.depth:
                        continue
                    there = shifted(_inputs(memory, grid, smoothed, z + dz), start + offset)
                    far = _outputs(memory, grid, z + dz, start + offset)
                    along_row = dz == 0 and offset == 1
                    own, weight = (
                        pointer(inverse, sample * grid.channels),
                        arcs[arc, WEIGHT] * time_step,
                    )
                    law = (own, arcs[arc, INVERSE_LENGTH], weight, edge_stop, alpha)
                    ends = (here, there, out, held if along_row else far, pointer(lanes, 0))
                    by_weight = _arc_backward_any(ends, count, grid, leading, smoothed, mapped, law)
                    for index in range(3):
                        if along_row and volumes[BY_IMAGE + index].size:
                            flush(held[index], far[index], count, grid.channels, grid.pitch)
                    if z >= low:
                        sums[sample, z, grid.channels] += by_weight * arcs[arc, WEIGHT]
                for c in range(grid.channels):
                    if z >= low:
                        sums[sample, z, c] += np.float64(total(load(pointer(lanes, 0), c * LANES)))
                    store(pointer(lanes, 0), c * LANES, splat(lanes, 0.0))
            for field in range(BY_IMAGE, FIELDS):
                if z >= low and volumes[field].size:
                    plane = _field(memory, grid, field, z)
                    unpack(plane, volumes[INCOMING], volumes[field], sample, z, grid, tile)


class Gradients(NamedTuple):
    image: Array
    scale: Array
    """By sample and channel, or by voxel for a map."""
    time_step: float
    blur: float


def backward(incoming: Array, image: Array, step: Step, problem: Problem) -> Gradients:
    """The gradients of one step without its data-fidelity term, at a threshold factor of 1."""
    # A presmoothing pass is a step along one arc with an infinite threshold.
    linear = [
        problem._replace(
            network=Network((arc,), "tukey", coupled=problem.network.coupled),
            scale=np.full((1,) * image.ndim, np.inf, image.dtype),
        )
        for arc in blur_arcs(problem.lengths, step.passes)
    ]
    blurred = [image]
    for each in linear:
        blurred.append(forward(blurred[-1], image, [Step(1.0, step.blur)], each))
    smooth = blurred.pop() if linear else None
    by_image, by_smooth, by_scale, by_time_step = _through_step(
        incoming, image, smooth, float(step.time_step), problem
    )
    del smooth
    by_blur = 0.0
    for each in reversed(linear):
        by_smooth, _, _, part = _through_step(
            by_smooth, blurred.pop(), None, float(step.blur), each
        )
        by_blur += part
    if linear:
        by_image += by_smooth
    return Gradients(by_image, by_scale, by_time_step, by_blur)


def _through_step(
    incoming: Array, image: Array, smooth: Array | None, time_step: float, problem: Problem
) -> tuple[Array, Array, Array, float]:
    network = problem.network
    samples, grid, axes = geometry(image.shape, network.coupled)
    mask, thresholds, table = kernel_operands(problem, image.shape)
    arcs = arc_table(network.arcs, grid, axes, False)
    inverse = 1 / np.maximum(table, SMALLEST_THRESHOLD)
    nothing = np.empty(0, image.dtype)
    by_image = np.empty_like(image)
    by_smooth = nothing if smooth is None else np.empty_like(image)
    by_map = np.empty_like(image) if thresholds.size else nothing
    fields = (image, nothing if smooth is None else smooth, thresholds, incoming)
    volumes = tuple(array.ravel() for array in (*fields, by_image, by_smooth, by_map))
    # Sums are kept by plane, so that their rounding does not depend on the number of threads.
    sums = np.zeros((samples, grid.depth, grid.channels + 1))
    slot_size = grid.channels * grid.pitch

    def task(begin: int, end: int) -> None:
        diffusion_gradient(
            volumes,
            mask,
            NO_MASK,
            inverse,
            time_step,
            arcs,
            PLACES[network.edge_stop],
            float(network.alpha),
            network.leading or grid.channels,
            sums,
            tuple(grid),
            scratch(2 * FIELDS * slot_size, image.dtype),
            scratch(3 * slot_size, image.dtype, 0.0),
            scratch(grid.channels * LANES, image.dtype, 0.0),
            begin,
            end,
        )

    run_in_chunks(task, samples * grid.depth, 2 * image.size)
    by_table = (sums[..., :-1].sum(1).reshape(table.shape) * inverse).astype(image.dtype)
    by_scale = (
        by_map if thresholds.size else by_table.reshape(table.shape + (1,) * (image.ndim - 2))
    )
    return by_image, by_smooth, by_scale, float(sums[..., -1].sum())
