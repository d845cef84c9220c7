"""Resampling a volume on another grid.

Volumes are NumPy arrays of three axes. A 4x4 `matrix` takes each voxel index of the new grid to its
place in the volume's own indices, so it holds both grids' affines and any motion between them.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from scipy import ndimage

Array = NDArray[Any]

SPLINE_HALO = 10
"""Voxels beyond which a value's weight in a cubic spline is below a few millionths."""

_CHUNK = 2**17  # points that are interpolated at once
_COARSER = 1.05  # the ratio of steps from which a grid needs anti-aliasing
_SAMPLE_STEP = 0.8  # voxels between the samples of an oblique anti-aliasing kernel
_OBLIQUE = 0.08  # the variance across the volume's axes below which a kernel may follow them
_TIE = 1e-4  # voxels; a place halfway between two goes to the later one, whatever the rounding


def translation(offset: Sequence[float] | Array) -> Array:
    matrix = np.eye(4)
    matrix[:3, 3] = offset
    return matrix


def corners(matrix: Array, shape: Sequence[int]) -> Array:
    """Where a grid's eight outermost voxels lie, shaped (3, 8)."""
    ends = np.array(list(itertools.product(*[(0, size - 1) for size in shape]))).T
    return matrix[:3, :3] @ ends + matrix[:3, 3:]


def _chunks(matrix: Array, shape: Sequence[int]) -> Iterator[tuple[slice, Array]]:
    """A few rows of the new grid at a time, with their places shaped (3, rows, *shape[1:])."""
    steps = [matrix[:3, axis, None] * np.arange(size) for axis, size in enumerate(shape)]
    plane = steps[1][:, :, None] + steps[2][:, None] + matrix[:3, 3, None, None]
    count = max(_CHUNK // plane[0].size, 1)
    for start in range(0, shape[0], count):
        rows = slice(start, start + count)
        yield rows, steps[0][:, rows, None, None] + plane[:, None]


def nearest(volume: Array, matrix: Array, shape: Sequence[int], outside: Any = 0) -> Array:
    """Each new voxel takes the value of the old one in which it lies, or else `outside`."""
    result, threads = np.empty(shape, volume.dtype), torch.get_num_threads()
    count = math.ceil(shape[0] / threads)

    def fill(start: int) -> None:
        part, own = result[start : start + count], matrix @ translation((start, 0, 0))
        own[:3, 3] += _TIE
        ndimage.affine_transform(volume, own, None, part.shape, part, 0, "grid-constant", outside)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, range(0, shape[0], count)))
    return result


def reached(known: Array, matrix: Array, shape: Sequence[int]) -> Array:
    """A mask of the new voxels that fall inside a `known` old voxel."""
    if not known.all():
        return nearest(known, matrix, shape, False)
    # Each line along the last axis then lies within the volume from one place to another.
    i, j = np.indices(shape[:2], sparse=True)
    first, last = np.zeros(shape[:2]), np.full(shape[:2], float(shape[2]))
    for row, size in zip(matrix[:3], known.shape, strict=True):
        start, slope = row[0] * i + row[1] * j + row[3] + _TIE, row[2] or 1e-12
        ends = (-0.5 - start) / slope, (size - 0.5 - start) / slope
        first, last = np.maximum(first, np.minimum(*ends)), np.minimum(last, np.maximum(*ends))
    k = np.arange(shape[2], dtype=np.int32)
    first, last = (np.ceil(x.clip(0, shape[2])).astype(np.int32)[..., None] for x in (first, last))
    return (k >= first) & (k < last)


def filled(volume: Array, known: Array) -> Array:
    """The volume with its unknown voxels filled by a smooth extrapolation of the known ones."""
    if known.all() or not known.any():
        return volume if known.all() else np.zeros_like(volume)
    weights = torch.from_numpy(known.astype(np.float32))[None, None]
    values = torch.from_numpy(np.where(known, volume, 0).astype(np.float32))[None, None]
    return np.where(known, volume, _continued(values, weights)[0, 0].numpy())


def _continued(total: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    """total / weights, with voxels of zero weight filled from coarser grids."""
    if weights.min() > 0:
        return total / weights
    sides = [min(size, 2) for size in total.shape[2:]]
    coarse = _continued(*[F.avg_pool3d(x, sides, ceil_mode=True) for x in (total, weights)])
    wider = F.interpolate(coarse, total.shape[2:], mode="trilinear")
    return torch.where(weights > 0, total / weights, wider)


def _variances(matrix: Array) -> Array:
    """The anti-aliasing variance for each new axis, (r^2 - 1) / 12 for a ratio r of spacings."""
    ratios = np.linalg.norm(matrix[:3, :3], axis=0)
    return np.where(ratios > _COARSER, (ratios**2 - 1) / 12, 0.0)


def halo(matrix: Array) -> int:
    """How many old voxels around its place a voxel of `interpolated` depends on."""
    return SPLINE_HALO + math.ceil(np.sqrt(6 * _variances(matrix)).sum())


def _triangle(variance: float, step: float) -> tuple[Array, Array]:
    """The places and weights of samples of a triangular kernel that has exactly this variance."""
    count = 1
    while True:
        places = step * np.arange(-count, count + 1)
        wide, narrow = ((n + 1 - np.abs(places) / step).clip(0) for n in (count, count - 1))
        wide, narrow = wide / wide.sum(), narrow / narrow.sum()
        most, least = wide @ places**2, narrow @ places**2
        if most >= variance:
            part = (variance - least) / (most - least)
            return places, part * wide + (1 - part) * narrow
        count += 1


def _anti_aliased(volume: Array, matrix: Array) -> tuple[Array, list[tuple[Array, float]]]:
    """The volume blurred along its own axes, and offsets with weights for what is oblique.

    The kernel is as wide as the mean over each new voxel, but lets less alias through than a box.
    """
    variances = _variances(matrix)
    directions = matrix[:3, :3] / np.linalg.norm(matrix[:3, :3], axis=0)
    common = variances.min()  # blurs all directions alike, so it needs no direction
    own, kernels = np.full(3, common), []
    for direction, variance in zip(directions.T, variances - common, strict=True):
        if variance * (1 - (direction**2).max()) < _OBLIQUE:
            own += variance * direction**2
        else:
            places, weights = _triangle(variance, _SAMPLE_STEP)
            kernels.append(list(zip(places[:, None] * direction, weights, strict=True)))
    for axis in np.flatnonzero(own > 1e-3):
        volume = ndimage.correlate1d(volume, _triangle(own[axis], 1.0)[1], axis, mode="reflect")
    taps = [
        (sum((tap[0] for tap in each), np.zeros(3)), math.prod(tap[1] for tap in each))
        for each in itertools.product(*kernels)
    ]
    return volume, taps


def interpolated(volume: Array, matrix: Array, shape: Sequence[int]) -> Array:
    """The volume on the new grid, by a cubic spline, with anti-aliasing along coarser axes.

    No value leaves the range of the voxels around it. Beyond the volume its border is repeated.
    """
    volume, taps = _anti_aliased(volume, matrix)
    coefficients = ndimage.spline_filter(volume, 3, np.float32, "reflect")
    least, most = ndimage.minimum_filter(volume, 3), ndimage.maximum_filter(volume, 3)
    last = np.subtract(volume.shape, 1).reshape(3, 1, 1, 1)
    result = np.zeros(shape, np.float32)

    def fill(chunk: tuple[slice, Array]) -> None:
        rows, centres = chunk
        for offset, weight in taps:
            places = (centres + offset.reshape(3, 1, 1, 1)).clip(-0.5, last + 0.5)
            values = ndimage.map_coordinates(coefficients, places, mode="reflect", prefilter=False)
            home = tuple(np.minimum((places + (0.5 + _TIE)).astype(np.intp), last))
            result[rows] += np.float32(weight) * values.clip(least[home], most[home])

    threads, chunks = torch.get_num_threads(), _chunks(matrix, shape)
    with ThreadPoolExecutor(threads) as pool:
        while batch := list(itertools.islice(chunks, threads)):
            list(pool.map(fill, batch))
    return result


def in_nearest_axes(volume: Array, matrix: Array) -> tuple[Array, Array]:
    """The volume with its axes swapped and reversed to run as the new grid's, and its matrix."""
    directions = np.abs(matrix[:3, :3]) / np.linalg.norm(matrix[:3, :3], axis=0)
    order = max(itertools.permutations(range(3)), key=lambda o: directions[o, range(3)].sum())
    volume, matrix = volume.transpose(order), matrix[[*order, 3]]
    for axis in np.flatnonzero(matrix.diagonal() < 0).tolist():
        volume, matrix[axis] = np.flip(volume, axis), -matrix[axis]
        matrix[axis, 3] += volume.shape[axis] - 1
    return np.ascontiguousarray(volume), matrix
