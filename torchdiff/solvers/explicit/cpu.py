"""Explicit steps on NumPy arrays: `cpu_plan` lays them out, and `cpu_sweep` takes them."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchdiff.core.edge_stop import SMALLEST_THRESHOLD
from torchdiff.core.memory import fresh_like
from torchdiff.kernels.aliases import Array
from torchdiff.kernels.planes import scratch
from torchdiff.kernels.threads import run_in_chunks
from torchdiff.solvers.explicit import cpu_plan, cpu_sweep
from torchdiff.solvers.explicit.equations import Network, Step

NO_MASK = np.empty((0, 0, 0), np.uint8)


class Problem(NamedTuple):
    """What a forward and a backward pass share. Arrays have the image's number of axes."""

    lengths: tuple[float, ...]
    network: Network
    mask: Array | None
    scale: Array
    """The threshold's unit, in the image's type."""


def kernel_operands(problem: Problem, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """The mask as (N or 1, C or 1, voxels), the flat threshold map, and the (N, C) thresholds."""
    mask, scale = problem.mask, problem.scale
    if mask is None:
        mask = NO_MASK
    else:
        whole = not problem.network.coupled and mask.shape[:2] != (1, 1)
        lead = shape[:2] if whole else mask.shape[:2]
        mask = np.require(np.broadcast_to(mask, lead + shape[2:]), requirements=("C", "W"))
        mask = mask.reshape((lead[0] * lead[1], 1, -1) if whole else (*lead, -1)).view(np.uint8)
    table = np.empty(shape[:2], scale.dtype)
    if scale.size > math.prod(scale.shape[:2]):
        voxels = np.require(np.broadcast_to(scale, shape), requirements=("C", "W"))
        table[:] = 1
        return mask, voxels.ravel(), table
    table[:] = scale.reshape(scale.shape[:2])
    return mask, np.empty(0, scale.dtype), table


def forward(
    image: Array, source: Array, steps: Sequence[Step], problem: Problem, guide: Array | None = None
) -> Array:
    """Take the steps, whose values are all plain numbers, and return a new array.

    A `guide` holds the network's leading channels, which the image then lacks.
    """
    network, shape, nothing = problem.network, image.shape, np.empty(0, image.dtype)
    if guide is not None:
        shape = (shape[0], network.leading + shape[1], *shape[2:])
    samples, grid, axes = cpu_plan.geometry(shape, network.coupled)
    mask, thresholds, table = kernel_operands(problem, shape)
    blur = tuple([problem.lengths[axis] ** -2 if axis >= 0 else 0.0 for axis in axes])
    values, passes, with_fidelity = cpu_plan.step_table(tuple(steps))
    inverse = 1 / np.maximum(values[:, :1] * table.reshape(1, -1), SMALLEST_THRESHOLD)
    inverse = inverse.astype(image.dtype).reshape(len(steps), samples, grid.channels)
    source = source.ravel() if with_fidelity else nothing
    planes = samples * grid.depth

    def task(
        u: Array, out: Array, guides: tuple[Array, Array], trip: cpu_plan.Trip, begin: int, end: int
    ) -> None:
        """The planes are counted through all tiles."""
        for index in range(begin // planes, (end - 1) // planes + 1):
            (part, tile, arcs, loops), before = trip.tiles[index], index * planes
            slot_size = part.channels * part.pitch
            cpu_sweep.diffusion(
                u.ravel(),
                source,
                mask,
                NO_MASK,
                thresholds,
                out.ravel(),
                guides,
                network.leading,
                inverse[trip.first :],
                values[trip.first :],
                arcs,
                loops,
                float(network.alpha),
                trip.stages,
                blur,
                tuple(part),
                tuple(tile),
                scratch(trip.slots * slot_size, u.dtype),
                scratch(slot_size, u.dtype, 0.0),
                max(begin - before, 0),
                min(end - before, planes),
            )

    u, spare, edges = image, None, nothing if guide is None else guide.ravel()
    trips = cpu_plan.trips(shape, u.dtype, network, passes, with_fidelity, thresholds.size > 0)
    for trip in trips:
        out = fresh_like(image) if spare is None else spare
        new_edges = nothing if trip is trips[-1] else np.empty_like(edges)
        work = functools.partial(task, u, out, (edges, new_edges), trip)
        run_in_chunks(work, len(trip.tiles) * planes, u.size * trip.steps)
        u, spare, edges = out, None if u is image else u, new_edges
    return u
