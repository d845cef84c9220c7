"""Resampling a scan that need not fit in memory, one block of the new grid at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchdiff.core.image import checked_image
from torchdiff.core.piecewise import Span
from torchdiff.measure import resampling
from torchdiff.measure.resampling import Array, translation

_MOST_VOXELS, _VOXEL_BYTES = 2**22, 36  # of the scan in a block, and the working memory for each
_OWN_PLANES = 32  # of the scan that a block may need, beside its halo
_FILL_RADIUS = 4  # voxels from which a masked voxel is filled


class Volume(NamedTuple):
    """One volume of a scan, of one to three axes."""

    read: Callable[[int, int], Any]
    """Takes a range of the last axis, and returns those planes shaped (1, C, *spatial)."""
    shape: Sequence[int]
    """The shape of the whole scan, (volumes, C, *spatial)."""

    @property
    def sizes(self) -> Array:
        return np.array((*self.shape[2:], 1, 1)[:3])

    def box(self, low: Array, high: Array) -> Array | None:
        """The voxels from `low` to `high`, shaped (C, i, j, k), or None if `read` gives None."""
        planes = (int(low[2]), int(high[2])) if len(self.shape) == 5 else (0, self.shape[-1])
        if (x := self.read(*planes)) is None:
            return None
        x = x.expand(1, *self.shape[1:-1], planes[1] - planes[0])[0]
        return x.reshape((*x.shape, 1, 1)[:4])[:, low[0] : high[0], low[1] : high[1]].numpy()


class _Block(NamedTuple):
    target: tuple[slice, ...]
    """Its place in the result."""
    low: Array
    high: Array
    """The box of the scan that it needs."""
    matrix: Array
    """The affine map from its own indices to those in that box."""
    shape: tuple[int, ...]


def _halo(matrix: Array) -> int:
    return resampling.halo(matrix) + _FILL_RADIUS


def working_bytes(sizes: Sequence[int], matrix: Array) -> int:
    """The memory that a block takes, for a scan of these three sizes."""
    planes = min(sizes[2], _OWN_PLANES + 2 * _halo(matrix) + 2)
    plane = sizes[0] * sizes[1]
    return 8 * plane * planes + _VOXEL_BYTES * min(plane * planes, _MOST_VOXELS)


def _blocks(sizes: Array, matrix: Array, start: Array, stop: Array, halo: int) -> Iterator[_Block]:
    """The blocks of the new grid that overlap the scan, each halved until it needs little
    memory."""
    shape, own = stop - start, matrix @ translation(start)
    ends = resampling.corners(own, shape.tolist())
    if (ends.max(1) < -0.6).any() or (ends.min(1) > sizes - 0.4).any():
        return
    low = np.maximum(np.floor(ends.min(1)).astype(int) - halo, 0)
    high = np.minimum(np.ceil(ends.max(1)).astype(int) + 1 + halo, sizes)
    spread = np.abs(matrix[:3, :3]) * (shape - 1)
    is_deep = high[2] - low[2] > _OWN_PLANES + 2 * halo + 2
    if is_deep or ((high - low).prod() > _MOST_VOXELS and spread.max() > halo):
        middle = (
            np.eye(3, dtype=int)[(spread[2] if is_deep else spread.sum(0)).argmax()] * shape // 2
        )
        yield from _blocks(sizes, matrix, start, np.where(middle, start + middle, stop), halo)
        yield from _blocks(sizes, matrix, start + middle, stop, halo)
        return
    target = tuple(map(slice, start.tolist(), stop.tolist()))
    yield _Block(target, low, high, translation(-low) @ own, tuple(shape.tolist()))


def resampled(
    volume: Volume,
    matrix: Array,
    sizes: Sequence[int],
    span: Span,
    outside: float,
    measured: Volume | None = None,
) -> Tensor:
    """A range of planes along the last axis of a new grid, shaped (1, C, *spatial).

    Args:
        volume: What is resampled.
        matrix: From the new grid's voxel indices to the volume's.
        sizes: The new grid's spatial shape.
        span: Which planes are wanted.
        outside: The value beyond the volume's field of view.
        measured: The mask of valid voxels on the grid from which the volume was upsampled. Without
            it each voxel takes the nearest value, as labels must. With it the values are
            interpolated, but masked voxels and an empty background still mix with nothing.
    """
    own = (*sizes[:-1], span.stop - span.start)
    matrix = matrix @ translation(span.start * np.eye(3)[len(sizes) - 1])
    result = np.full((volume.shape[1], *(*own, 1, 1)[:3]), outside, np.float32)
    halo = 1 if measured is None else _halo(matrix)
    for block in _blocks(volume.sizes, matrix, np.zeros(3, int), np.array(result.shape[1:]), halo):
        values = volume.box(block.low, block.high)
        assert values is not None
        for channel, x in enumerate(values):
            found = resampling.nearest(x, block.matrix, block.shape, outside)
            if measured is not None:
                valid = _valid(measured, volume.sizes, block, channel) & np.isfinite(x)
                ratios = np.linalg.norm(matrix[:3, :3].T * measured.sizes / volume.sizes, axis=1)
                _interpolate(found, x, valid, block, keeps_empty=bool(ratios.max() < 1.05))
            result[channel][block.target] = found
    return torch.from_numpy(result).reshape(1, -1, *own)


def _valid(measured: Volume, sizes: Array, block: _Block, channel: int) -> Any:
    homes = [
        ((np.arange(low, high) + 0.5) * coarse / fine).astype(int)
        for low, high, coarse, fine in zip(
            block.low, block.high, measured.sizes, sizes, strict=True
        )
    ]
    low, high = np.array([(each[0], each[-1] + 1) for each in homes]).T
    mask = measured.box(low, high)
    return True if mask is None else mask[channel][np.ix_(*[h - h[0] for h in homes])]


def _interpolate(result: Array, x: Array, valid: Array, block: _Block, keeps_empty: bool) -> None:
    """Replace the nearest values in `result`, where they are measurements."""
    is_image = valid
    if keeps_empty and (x == 0).any():
        image = checked_image(torch.from_numpy(np.ascontiguousarray(x))[None, None])
        is_image = valid & image.tissue(0.0)[0, 0].numpy()
    if not valid.all():
        total, weights = (
            ndimage.gaussian_filter(each, 1.0, radius=_FILL_RADIUS)
            for each in (np.where(valid, x, 0), valid.astype(np.float32))
        )
        x = np.where(valid, x, total / np.maximum(weights, 1e-20))
    inside = resampling.nearest(is_image, block.matrix, block.shape, False)
    np.copyto(result, resampling.interpolated(x, block.matrix, block.shape), where=inside)


def evening_weights(positions: Sequence[float], planes: int, count: int, *, mixes: bool) -> Tensor:
    """Shaped (count, planes): the weights that take uneven planes to even ones of the same extent.

    Args:
        positions: The middles of the slices as acquired, in units of their mean step. The stack
            spans from -0.5 to their number less 0.5.
        planes: Their number now. Each slice may have been split into equal parts.
        count: The number of even planes.
        mixes: Whether an even plane is the mean over what it covers, or the plane at its middle.
    """
    size = len(positions)
    knots = [-0.5, *range(size), size - 0.5]
    faces = np.interp(
        np.linspace(-0.5, size - 0.5, planes + 1), knots, [-0.5, *positions, knots[-1]]
    )
    even = np.linspace(-0.5, size - 0.5, count + 1)
    if not mixes:
        return torch.eye(planes)[np.searchsorted(faces, (even[1:] + even[:-1]) / 2) - 1]
    overlaps = np.diff(faces.clip(even[:-1, None], even[1:, None]), axis=1)
    return torch.from_numpy(overlaps / overlaps.sum(1, keepdims=True)).float()


def noise_kept(matrix: Array) -> float:
    """The approximate factor by which anti-aliasing lowers white noise."""
    return 1 / math.sqrt(np.linalg.norm(matrix[:3, :3], axis=0).clip(1).prod())
