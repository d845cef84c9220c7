"""`equations.local_signals` as a kernel, which takes one window at a time. It has no gradient."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.memory import empty
from torchdiff.kernels.aliases import Array, Arrays, Pointer
from torchdiff.kernels.compiler import helper, kernel
from torchdiff.kernels.matrices import invert, multiply, padded
from torchdiff.kernels.simd import NARROW, load_narrow, pointer, store
from torchdiff.kernels.threads import as_array, run_in_chunks
from torchdiff.schemes.joint import equations
from torchdiff.schemes.joint.equations import LARGEST, SHARPENINGS, Locality


@helper
def _make_projector(step: Pointer, scale: float, size: int, width: int) -> None:
    """Turn a covariance, times `scale`, into its projector. Two more matrices follow `step`."""
    square, cube = pointer(step, width * width), pointer(step, 2 * width * width)
    for at in range(size * width):
        step[at] *= scale
    for i in range(size):
        step[i * width + i] += 1
    invert(step, size, width)
    for at in range(size * width):
        step[at] = -step[at]
    for i in range(size):
        step[i * width + i] += 1
    for _ in range(SHARPENINGS):
        multiply(square, step, (width, 1), step, size, size, width)
        multiply(cube, square, (width, 1), step, size, size, width)
        for at in range(0, size * width, NARROW):
            store(step, at, load_narrow(square, at) * 3.0 - load_narrow(cube, at) * 2.0)


@kernel
def local_signal(
    images: Arrays, corners: Array, members: Array, taper: Array, scales: Array, scratch: Arrays
) -> None:
    """Add each window's part to the result. `members` lead from its corner to its voxels."""
    components, removed, inverse, result = images
    work, places, weights = scratch
    size, width, (_, depth, rows, columns) = len(components), work.shape[1], inverse.shape
    signals, taken, out = pointer(components, 0), pointer(removed, 0), pointer(result, 0)
    projector, values = pointer(work, 0), pointer(work, 3 * width * width)
    kept, pitch = pointer(values, len(places) * width), inverse.size
    for window in range(len(corners)):
        count = 0
        for member in range(len(members)):
            z = corners[window, 0] + members[member, 0]
            y = corners[window, 1] + members[member, 1]
            x = corners[window, 2] + members[member, 2]
            if 0 <= z < depth and 0 <= y < rows and 0 <= x < columns and inverse[0, z, y, x] > 0:
                at, unit = (z * rows + y) * columns + x, inverse[0, z, y, x]
                for j in range(size):
                    values[count * width + j] = signals[j * pitch + at] * unit
                places[count], weights[count] = at, taper[member]
                count += 1
        if not count:
            continue
        for at in range(0, count * width, NARROW):
            store(values, at, min(max(load_narrow(values, at), -LARGEST), LARGEST))
        multiply(projector, values, (1, width), values, size, count, width)
        _make_projector(projector, scales[count], size, width)
        for row in range(count):
            for j in range(size):
                values[row * width + j] = taken[j * pitch + places[row]]
        multiply(kept, values, (width, 1), projector, count, size, width)
        for row in range(count):
            at, weight = places[row], weights[row]
            for j in range(size):
                out[j * pitch + at] += weight * kept[row * width + j]


def local_signals(components: Tensor, removed: Tensor, locality: Locality) -> Tensor:
    (count, size, *shape), axes = components.shape, locality.axes
    half, grid = equations.HALF_SIDES[len(axes)], (*shape, 1, 1)[:3]
    sides = [2 * half if axis in axes else 1 for axis in range(3)]
    starts = [range(-half, n, half) if a in axes else range(n) for a, n in enumerate(grid)]
    corners = np.moveaxis(np.stack(np.meshgrid(*starts, indexing="ij"), -1), axes[0], 0)
    members = np.indices(sides).reshape(3, -1).T.copy()
    taper = equations.taper(half, components).numpy()[members[:, axes]].prod(1)
    voxels = torch.arange(len(members) + 1).clamp_min(1).to(components).expand(count, -1)
    scales = as_array(1 / (voxels * equations.signal_limit(voxels, size, locality)))
    result = empty(components.shape, components).zero_()
    images = [
        as_array(each).reshape(count, -1, *grid)
        for each in (components, removed, locality.inverse, result)
    ]

    def task(n: int, layers: Array, start: int, stop: int) -> None:
        width, most = padded(size), padded(len(members))
        work = np.zeros((3 * width + 2 * most, width), taper.dtype)
        scratch = (work, np.empty(most, np.int64), np.empty(most, taper.dtype))
        own = np.ascontiguousarray(layers[start:stop]).reshape(-1, 3)
        local_signal(tuple(each[n] for each in images), own, members, taper, scales[n], scratch)

    for n in range(count):
        # Every other layer of windows: these do not overlap, so threads can add to the result.
        for layers in (corners[::2], corners[1::2]):
            run_in_chunks(
                functools.partial(task, n, layers), len(layers), 4 * size * math.prod(grid)
            )
    return result
