"""Plans and launches the explicit kernels on NumPy arrays."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdiff.core.arcs import Arc
from torchdiff.core.edge_stop import EDGE_STOPS
from torchdiff.core.explicit import SMALLEST_THRESHOLD, Network, Step, blur_arcs
from torchdiff.kernels import adjoint, sweep
from torchdiff.kernels.planes import Layout, layout, scratch
from torchdiff.kernels.simd import LANES
from torchdiff.kernels.threads import share_out

Array = NDArray[Any]

_PIPELINE_BYTES = 8 << 20  # a thread's rings may always take this much
_NO_MASK = np.empty((0, 0, 0), np.uint8)
_EDGE_STOP_INDEX = {name: index for index, name in enumerate(EDGE_STOPS)}


class Problem(NamedTuple):
    """What a forward and a backward pass share. Arrays have the image's number of axes."""

    lengths: tuple[float, ...]
    network: Network
    mask: Array | None
    scale: Array
    """The threshold's unit, in the image's type."""


@functools.lru_cache(maxsize=256)
def _geometry(shape: tuple[int, ...], coupled: bool) -> tuple[int, Layout, tuple[int, ...]]:
    """The number of samples, the plane layout, and the image axes that serve as z, y and x."""
    axes = [axis for axis, size in enumerate(shape[2:]) if size > 1]
    # A 2-D image streams row by row: its planes have one row.
    z, y, x = ([-1, -1, -1], [-1, -1, *axes], [*axes[:1], -1, *axes[1:]], axes)[len(axes)]
    samples, channels = shape[:2] if coupled else (shape[0] * shape[1], 1)
    sizes = [shape[2 + axis] if axis >= 0 else 1 for axis in (z, y, x)]
    return samples, layout(channels, *sizes), (z, y, x)


def _move(arc: Arc, grid: Layout, axes: tuple[int, ...]) -> tuple[int, int]:
    dz, dy, dx = (arc.offset[axis] if axis >= 0 else 0 for axis in axes)
    return dz, dy * grid.stride + dx


@functools.lru_cache(maxsize=256)
def _arc_table(arcs: tuple[Arc, ...], grid: Layout, axes: tuple[int, ...]) -> Array:
    rows = [(*_move(arc, grid, axes), arc.weight, 1 / arc.length) for arc in arcs]
    return np.array(rows, np.float64).reshape(-1, 4)


@functools.lru_cache(maxsize=256)
def _pipeline(
    passes: tuple[int, ...], lengths: tuple[float, ...], grid: Layout, axes: tuple[int, ...],
    extras: tuple[bool, bool],
) -> tuple[Array, Array, int]:  # fmt: skip
    """The table of stages, each blur's weight, and the number of slots that the rings need."""
    stages, weights = [[0, 1, 0, 0, -1, 0, 0]], [0.0]

    def read(stage: int, delay: int) -> None:
        row = stages[stage]
        writes_ahead = row[sweep.INPUT] >= 0
        row[sweep.SLOTS] = max(row[sweep.SLOTS], delay - row[sweep.DELAY] + 1 + writes_ahead)

    delay = 0
    for step, count in enumerate(passes):
        start = len(stages) - 1
        for arc in blur_arcs(lengths, count):
            dz, offset = _move(arc, grid, axes)
            delay += dz
            read(len(stages) - 1, delay + dz)
            stages.append([0, 1, delay, step, -1, dz, offset])
            weights.append(arc.weight)
        delay += 1
        read(start, delay)
        read(len(stages) - 1, delay)
        stages.append([0, 2, delay, step, start, 0, 0])
        weights.append(0.0)
    slots = 0
    for row in stages:
        row[sweep.FIRST_SLOT], slots = slots, slots + row[sweep.SLOTS]
    for used in extras:  # the source and the map, which every step reads
        stages.append([slots, delay + 1, 0, 0, -1, 0, 0] if used else [0, 1, 0, 0, -1, 0, 0])
        slots += used * (delay + 1)
    return np.array(stages, np.int64), np.array(weights), slots


@functools.lru_cache(maxsize=256)
def _step_table(steps: tuple[Step, ...]) -> tuple[Array, tuple[int, ...], bool]:
    values = np.array([step[:4] for step in steps], np.float64)
    return values, tuple(step.passes for step in steps), bool(values[:, sweep.PULL].any())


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
    samples, grid, axes = _geometry(image.shape, network.coupled)
    arcs = _arc_table(network.arcs, grid, axes)
    mask, thresholds, table = _operands(problem, image)
    values, passes, pulled = _step_table(tuple(steps))
    inverse = 1 / np.maximum(values[:, :1] * table.reshape(1, -1), SMALLEST_THRESHOLD)
    inverse = inverse.astype(image.dtype).reshape(len(steps), samples, grid.channels)
    source = source.ravel() if pulled else np.empty(0, image.dtype)
    slot_size = grid.channels * grid.pitch

    def plan(first: int, count: int) -> tuple[Array, Array, int]:
        return _pipeline(
            passes[first : first + count],
            problem.lengths,
            grid,
            axes,
            (pulled, thresholds.size > 0),
        )

    def run(u: Array, out: Array, first: int, count: int) -> None:
        stages, blur_weights, slots = plan(first, count)

        def task(begin: int, end: int) -> None:
            sweep.diffusion(
                u.ravel(), source, mask, _NO_MASK, thresholds, out.ravel(),
                inverse[first:], values[first:], arcs,
                _EDGE_STOP_INDEX[str(network.edge_stop)], float(network.alpha),
                stages, blur_weights, tuple(grid), scratch(slots * slot_size, u.dtype),
                scratch(slot_size, u.dtype, 0.0), begin, end,
            )  # fmt: skip

        share_out(task, samples * grid.depth, u.size * count)

    # Longer pipelines would overlap too much between slabs, or hold more than a second volume.
    most, room = min(len(steps), 8), max(_PIPELINE_BYTES, image.nbytes // 4)
    while most > 1 and plan(0, most)[2] * slot_size * image.itemsize > room:
        most -= 1
    u, spare = image, None
    for first in range(0, len(steps), most):
        out = np.empty_like(image) if spare is None else spare
        run(u, out, first, min(most, len(steps) - first))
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
    samples, grid, axes = _geometry(image.shape, network.coupled)
    mask, thresholds, table = _operands(problem, image)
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
            volumes, mask, _NO_MASK, inverse, time_step, _arc_table(network.arcs, grid, axes),
            _EDGE_STOP_INDEX[str(network.edge_stop)], float(network.alpha), sums, tuple(grid),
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
