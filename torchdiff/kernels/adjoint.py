"""The backward pass of one explicit step, derived by hand.

An arc from p to q carries the flux f_c = w g(r) d_c in channel c, where d is the image's
difference, e the guide's, k = 1 / (h K) and r = sum_c (k_c e_c)^2. With a_c the incoming gradient
at p less that at q, the loss depends on the arc through sum_c a_c f_c, so with
rho = 2 w g'(r) sum_c a_c d_c:

    by d_c:      w g a_c
    by e_c:      rho k_c^2 e_c
    by log K_c:  -rho (k_c e_c)^2
    by w:        g sum_c a_c d_c

Everything is recomputed from the step's input, the only volume that the forward pass keeps.
"""

from typing import Any

import numpy as np

from torchdiff.core.edge_stop import LARGEST_RATIO
from torchdiff.kernels.compiler import helper, inline, kernel
from torchdiff.kernels.conductance import conductance, conductance_slope
from torchdiff.kernels.exchange import (
    DZ,
    INVERSE_LENGTH,
    OFFSET,
    WEIGHT,
    inverse_threshold,
    shifted,
)
from torchdiff.kernels.planes import CHUNK, Layout, flush, pack, slot, unpack, untiled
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

# Each has two slots, for a plane and the one above it.
IMAGE, GUIDE, MAP, INCOMING, BY_IMAGE, BY_GUIDE, BY_MAP = range(7)
FIELDS = 7


@inline
def _pull_back(
    ends: Any, count: int, channels: int, pitch: int, guided: bool, mapped: bool, law: Any
) -> float:
    """Visit one arc; return the gradient by its weight, and add that by log K to `lanes`."""
    here, there, out, out_far, lanes = ends
    inverse, inverse_length, weight, edge_stop, alpha = law
    u, guide, thresholds, incoming = here
    u_far, guide_far, thresholds_far, incoming_far = there
    reach, w, by_weight = splat(u, inverse_length), splat(u, weight), splat(u, 0.0)
    for i in range(0, count, LANES):
        r, work = splat(u, 0.0), splat(u, 0.0)
        for c in range(channels):
            at = c * pitch + i
            k = splat(u, inverse[c])
            if mapped:
                k = inverse_threshold(thresholds, thresholds_far, at, 1.0)
            ratio = present(load(guide_far, at) - load(guide, at)) * (k * reach)
            r += ratio * ratio
            drop = load(incoming, at) - load(incoming_far, at)
            work += present(drop * (load(u_far, at) - load(u, at)))
        g = conductance(edge_stop, r, alpha)
        by_weight += g * work
        rho = conductance_slope(edge_stop, r, g, alpha) * work * (w + w)
        for c in range(channels):
            at = c * pitch + i
            k = splat(u, inverse[c])
            if mapped:
                k = inverse_threshold(thresholds, thresholds_far, at, 1.0)
            rise = load(guide_far, at) - load(guide, at)
            ratio = rise * (k * reach)
            ratio = where_less(abs(ratio), LARGEST_RATIO, ratio, 0.0)
            by_ratio = present(rho * ratio)
            drop = load(incoming, at) - load(incoming_far, at)
            by_rise = present(g * w * drop + (rise - rise))  # nothing on a closed arc
            by_seen = by_ratio * (k * reach)
            if guided:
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
def _pull_back_any(
    ends: Any, count: int, grid: Layout, guided: bool, mapped: bool, law: Any
) -> float:
    if grid.channels > 1 or mapped or guided:
        return _pull_back(ends, count, grid.channels, grid.pitch, guided, mapped, law)
    return _pull_back(ends, count, 1, 0, False, False, law)


@helper
def _clear(plane: Any, grid: Layout) -> None:
    for i in range(-grid.margin, grid.channels * grid.pitch - grid.margin, LANES):
        store(plane, i, splat(plane, 0.0))


@inline
def _field(memory: Any, grid: Layout, field: int, z: int) -> Any:
    return slot(memory, grid, 2 * field + z % 2)


@inline
def _inputs(memory: Any, grid: Layout, guided: bool, z: int) -> Any:
    return (
        _field(memory, grid, IMAGE, z),
        _field(memory, grid, GUIDE if guided else IMAGE, z),
        _field(memory, grid, MAP, z),
        _field(memory, grid, INCOMING, z),
    )


@inline
def _outputs(memory: Any, grid: Layout, z: int, offset: int) -> Any:
    return (
        pointer(_field(memory, grid, BY_IMAGE, z), offset),
        pointer(_field(memory, grid, BY_GUIDE, z), offset),
        pointer(_field(memory, grid, BY_MAP, z), offset),
    )


@kernel
def diffusion_gradient(
    volumes: Any, mask: Any, no_mask: Any, inverse: Any, time_step: float, arcs: Any,
    edge_stop: int, alpha: float, sums: Any, sizes: Any, memory: Any, pending: Any, lanes: Any,
    begin: int, end: int,
) -> None:  # fmt: skip
    """Pull the gradient back through the planes `begin` to `end` of the batch.

    `volumes` holds the seven fields, empty where there is no guide or no map. `sums` receives, for
    each plane, the gradient by each channel's log K and then by the time step.
    """
    grid = Layout(*sizes)
    tile = untiled(grid)
    guided, mapped = volumes[GUIDE].size > 0, volumes[MAP].size > 0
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
                        inside = mask if field <= GUIDE else no_mask
                        pack(volumes[field], inside, sample, z + 1, plane, grid, tile)
                    elif field == BY_IMAGE:
                        pack(volumes[INCOMING], no_mask, sample, z + 1, plane, grid, tile)
                    else:
                        _clear(plane, grid)
            if z < first:
                continue
            for start in range(0, grid.length, CHUNK):
                count = min(CHUNK, grid.length - start)
                here = shifted(_inputs(memory, grid, guided, z), start)
                out = _outputs(memory, grid, z, start)
                for arc in range(len(arcs)):
                    dz, offset = int(arcs[arc, DZ]), int(arcs[arc, OFFSET])
                    if z + dz >= grid.depth:
                        continue
                    there = shifted(_inputs(memory, grid, guided, z + dz), start + offset)
                    far = _outputs(memory, grid, z + dz, start + offset)
                    along_row = dz == 0 and offset == 1
                    law = (
                        pointer(inverse, sample * grid.channels),
                        arcs[arc, INVERSE_LENGTH],
                        arcs[arc, WEIGHT] * time_step,
                        edge_stop,
                        alpha,
                    )
                    ends = (here, there, out, held if along_row else far, pointer(lanes, 0))
                    by_weight = _pull_back_any(ends, count, grid, guided, mapped, law)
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
