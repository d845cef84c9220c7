"""Launches the explicit kernels on NumPy arrays."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchdiff.core.explicit import SMALLEST_THRESHOLD, Network, Step, blur_arcs
from torchdiff.kernels import adjoint, sweep, tables
from torchdiff.kernels.conductance import PLACES
from torchdiff.kernels.planes import scratch
from torchdiff.kernels.simd import LANES
from torchdiff.kernels.tables import Array
from torchdiff.kernels.threads import share_out

_NO_MASK = np.empty((0, 0, 0), np.uint8)


class Problem(NamedTuple):
    """What a forward and a backward pass share. Arrays have the image's number of axes."""

    lengths: tuple[float, ...]
    network: Network
    mask: Array | None
    scale: Array
    """The threshold's unit, in the image's type."""


def _operands(problem: Problem, image: Array) -> tuple[Array, Array, Array]:
    """The mask as (N or 1, C or 1, voxels), the flat threshold map, and the (N, C) thresholds."""
    mask, scale = problem.mask, problem.scale
    if mask is None:
        mask = _NO_MASK
    else:
        whole = not problem.network.coupled and mask.shape[:2] != (1, 1)
        lead = image.shape[:2] if whole else mask.shape[:2]
        mask = np.require(np.broadcast_to(mask, lead + image.shape[2:]), requirements=("C", "W"))
        mask = mask.reshape((lead[0] * lead[1], 1, -1) if whole else (*lead, -1)).view(np.uint8)
    table = np.empty(image.shape[:2], image.dtype)
    if scale.size > math.prod(scale.shape[:2]):
        voxels = np.require(np.broadcast_to(scale, image.shape), requirements=("C", "W"))
        table[:] = 1
        return mask, voxels.ravel(), table
    table[:] = scale.reshape(scale.shape[:2])
    return mask, np.empty(0, image.dtype), table


def forward(image: Array, source: Array, steps: Sequence[Step], problem: Problem) -> Array:
    """Take the steps, whose values are all plain numbers, and return a new array."""
    network = problem.network
    samples, grid, axes = tables.geometry(image.shape, network.coupled)
    mask, thresholds, table = _operands(problem, image)
    blur = tuple([problem.lengths[axis] ** -2 if axis >= 0 else 0.0 for axis in axes])
    values, passes, pulled = tables.step_table(tuple(steps))
    inverse = 1 / np.maximum(values[:, :1] * table.reshape(1, -1), SMALLEST_THRESHOLD)
    inverse = inverse.astype(image.dtype).reshape(len(steps), samples, grid.channels)
    source = source.ravel() if pulled else np.empty(0, image.dtype)
    planes = samples * grid.depth

    def task(u: Array, out: Array, trip: tables.Trip, begin: int, end: int) -> None:
        """The planes are counted through all tiles."""
        for index in range(begin // planes, (end - 1) // planes + 1):
            (part, tile, arcs, loops), before = trip.tiles[index], index * planes
            slot_size = part.channels * part.pitch
            sweep.diffusion(
                u.ravel(), source, mask, _NO_MASK, thresholds, out.ravel(),
                inverse[trip.first :], values[trip.first :], arcs, loops, float(network.alpha),
                trip.stages, blur, tuple(part), tuple(tile),
                scratch(trip.slots * slot_size, u.dtype), scratch(slot_size, u.dtype, 0.0),
                max(begin - before, 0), min(end - before, planes),
            )  # fmt: skip

    u, spare = image, None
    for trip in tables.trips(image.shape, u.dtype, network, passes, pulled, thresholds.size > 0):
        out = np.empty_like(image) if spare is None else spare
        work = functools.partial(task, u, out, trip)
        share_out(work, len(trip.tiles) * planes, u.size * trip.steps)
        u, spare = out, None if u is image else u
    return u


class Gradients(NamedTuple):
    image: Array
    scale: Array
    """By sample and channel, or by voxel for a map."""
    time_step: float
    blur: float


def backward(incoming: Array, image: Array, step: Step, problem: Problem) -> Gradients:
    """The gradients of one step without its pull, at a factor of 1."""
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
    guide = blurred.pop() if linear else None
    by_image, by_guide, by_scale, by_time_step = _pull_back(
        incoming, image, guide, float(step.time_step), problem
    )
    del guide
    by_blur = 0.0
    for each in reversed(linear):
        by_guide, _, _, part = _pull_back(by_guide, blurred.pop(), None, float(step.blur), each)
        by_blur += part
    if linear:
        by_image += by_guide
    return Gradients(by_image, by_scale, by_time_step, by_blur)


def _pull_back(
    incoming: Array, image: Array, guide: Array | None, time_step: float, problem: Problem
) -> tuple[Array, Array, Array, float]:
    network = problem.network
    samples, grid, axes = tables.geometry(image.shape, network.coupled)
    mask, thresholds, table = _operands(problem, image)
    arcs = tables.arc_table(network.arcs, grid, axes, False)
    inverse = 1 / np.maximum(table, SMALLEST_THRESHOLD)
    nothing = np.empty(0, image.dtype)
    by_image = np.empty_like(image)
    by_guide = nothing if guide is None else np.empty_like(image)
    by_map = np.empty_like(image) if thresholds.size else nothing
    fields = (image, nothing if guide is None else guide, thresholds, incoming)
    volumes = tuple(array.ravel() for array in (*fields, by_image, by_guide, by_map))
    # Sums are kept by plane, so that their rounding does not depend on the number of threads.
    sums = np.zeros((samples, grid.depth, grid.channels + 1))
    slot_size = grid.channels * grid.pitch

    def task(begin: int, end: int) -> None:
        adjoint.diffusion_gradient(
            volumes, mask, _NO_MASK, inverse, time_step, arcs,
            PLACES[network.edge_stop], float(network.alpha), sums, tuple(grid),
            scratch(2 * adjoint.FIELDS * slot_size, image.dtype),
            scratch(3 * slot_size, image.dtype, 0.0),
            scratch(grid.channels * LANES, image.dtype, 0.0), begin, end,
        )  # fmt: skip

    share_out(task, samples * grid.depth, 2 * image.size)
    by_table = (sums[..., :-1].sum(1).reshape(table.shape) * inverse).astype(image.dtype)
    by_scale = (
        by_map if thresholds.size else by_table.reshape(table.shape + (1,) * (image.ndim - 2))
    )
    return by_image, by_guide, by_scale, float(sums[..., -1].sum())
