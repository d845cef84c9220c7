"""Rotating and shifting a volume by Fourier shears, which leave its noise as it was.

A shear moves each line of voxels along itself, by a phase ramp. That keeps the power at every
frequency, whereas an interpolation smooths the noise by an amount that varies from voxel to voxel.
A rotation in a plane takes three shears, and any other takes five.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.memory import fresh
from torchdiff.measure.resampling import Array, corners, translation

_TOLERANCE = 0.02  # voxels by which any voxel may miss its place
_MOST_SLOPE = 2.0  # in voxels per voxel; across thick slices a small angle is a steep shear
_MARGIN = 8  # voxels of mirror image at each end of a line
_CHUNK = 2**18  # voxels that are transformed at once


class Shear(NamedTuple):
    """Moves each line along `axis` by `row` @ (i, j, k, 1). The entry of the axis itself is 0."""

    axis: int
    row: Array

    @property
    def matrix(self) -> Array:
        return np.eye(4) + np.outer(np.eye(4)[self.axis], self.row)


def _product(shears: Sequence[Shear]) -> Array:
    return functools.reduce(np.matmul, [shear.matrix for shear in shears], np.eye(4))


def as_shears(matrix: Array, shape: Sequence[int], spacing: Sequence[float]) -> list[Shear] | None:
    """Shears whose product is the matrix, or None if there are none, as when it scales an axis."""
    outer, inner, middle = np.argsort(spacing, kind="stable").tolist()  # thick slices move once
    axes = [outer, inner, middle, inner, outer]
    slopes = matrix[:3, :3] * (1 - np.eye(3))
    slopes *= np.abs(slopes) * shape > _TOLERANCE / 2
    rows = np.pad(slopes[axes] * [[0.5], [0.5], [1], [0.5], [0.5]], [(0, 0), (0, 1)])
    is_free = np.pad(1 - np.eye(3)[axes], [(0, 0), (0, 1)]) * slopes[axes].any(1, keepdims=True) > 0

    def misses(rows: Array) -> Array:
        product = _product([*map(Shear, axes, rows)])
        return ((product - matrix)[:3, :3] * shape / 2).ravel()

    # The symmetric split is right to second order in the angle, and Newton's steps do the rest.
    for _ in range(10):
        if np.abs(before := misses(rows)).max() < _TOLERANCE / 10 or not is_free.any():
            break
        nudges = np.eye(rows.size)[is_free.ravel()].reshape(-1, *rows.shape)
        jacobian = np.stack([misses(rows + nudge) - before for nudge in nudges], 1)
        rows[is_free] -= np.linalg.lstsq(jacobian, before, rcond=1e-4)[0]
    if np.abs(misses(rows)).max() > _TOLERANCE or np.abs(rows).max() > _MOST_SLOPE * max(
        spacing
    ) / min(spacing):
        return None
    # The first three, one along each axis, also shift the middle of the grid to its place.
    centre = np.append(np.subtract(shape, 1) / 2, 1)
    shears = [*map(Shear, axes, rows)]
    effects = np.stack([_product(shears[:k])[:3, axes[k]] for k in range(3)], 1)
    rows[:3, 3] = np.linalg.solve(effects, ((matrix - _product(shears)) @ centre)[:3])
    if not rows[2, :3].any() and not rows[[1, 3], middle].any():  # its neighbours then merge
        rows[1], rows[3] = rows[1] + rows[3], 0
    return [*map(Shear, axes, rows)]


def sheared(volume: Array, shears: Sequence[Shear], shape: Sequence[int]) -> Array:
    """The volume on the new grid. What lies beyond its border gets meaningless values."""
    x, start = torch.from_numpy(np.ascontiguousarray(volume, np.float32)), np.zeros(3, int)
    for index, shear in enumerate(shears):
        axis, later = shear.axis, shears[index + 1 :]
        low, high = 0, shape[axis] - 1
        if any(each.axis == axis for each in later):
            needed = corners(_product(later), shape)[axis]
            margin = _MARGIN // 2 * any(each.axis == axis and each.row.any() for each in later)
            low, high = int(np.floor(needed.min())) - margin, int(np.ceil(needed.max())) + margin
        row = shear.row @ translation(start)
        row[3] += low - start[axis]
        x, start[axis] = _moved_lines(x, axis, row, high + 1 - low), low
    return x.contiguous().numpy()


def _moved_lines(x: Tensor, axis: int, row: Array, size: int) -> Tensor:
    """Voxel n of each new line is the old line at n + `row` @ (i, j, k, 1)."""
    ends = corners(np.tile(row, (4, 1)), x.shape)[0]
    if np.abs(ends - (whole := round(ends.mean()))).max() < _TOLERANCE:
        if whole == 0 and size == x.shape[axis]:
            return x
        return x.index_select(axis, (torch.arange(size) + whole).clamp(0, x.shape[axis] - 1))
    lines, length = x.movedim(axis, 2), _odd_length(x.shape[axis] + 2 * _MARGIN)
    turns = 2j * np.pi * np.fft.rfftfreq(length)
    slopes, offsets = np.delete(row[:3], axis), (row[3], 0.0)
    first, second = (
        torch.from_numpy(
            np.exp(np.outer(offset + slope * np.arange(n), turns)).astype(np.complex64)
        )
        for slope, offset, n in zip(slopes, offsets, lines.shape, strict=False)
    )
    result, count = fresh((*lines.shape[:2], size), x.dtype), max(_CHUNK // lines[0].numel(), 1)
    for part, ramp, target in zip(*[t.split(count) for t in (lines, first, result)], strict=True):
        spectrum = torch.fft.rfft(_periodic(part, length)).mul_(ramp[:, None]).mul_(second)
        moved = torch.fft.irfft(spectrum, length)
        target.copy_(
            moved[..., :size] if size <= length else moved[..., torch.arange(size) % length]
        )
    return result.movedim(2, axis)


def _periodic(lines: Tensor, length: int) -> Tensor:
    """The lines extended to `length`, with the mirrored end fading into the mirrored beginning."""
    size = lines.shape[2]
    steps = torch.arange(length - size)
    after, before = (size - 1 - steps).clamp_min(0), steps.flip(0).clamp_max(size - 1)
    fade = (torch.pi / 2 * (steps + 0.5) / len(steps)).sin().square()
    return torch.cat([lines, torch.lerp(lines[..., after], lines[..., before], fade)], 2)


def _odd_length(least: int) -> int:
    """An odd FFT length of `least` or more. An even one cannot shift its Nyquist frequency."""
    return next(n for n in itertools.count(least | 1, 2) if (3**7 * 5**5 * 7**3 * 11 * 13) % n == 0)
