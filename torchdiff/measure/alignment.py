"""Aligns a repeat of a scan to the first scan's grid, position and intensities."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from torch import Tensor

from torchdiff.measure import resampling, shading
from torchdiff.measure.registration import find_motion
from torchdiff.measure.resampling import Array
from torchdiff.measure.shears import as_shears, sheared

_SLIGHT = 0.1  # a phase whose sine is below this is negligible
_THICK = 1.5  # the ratio of slice spacing to finest spacing from which slices are thick
_FAR_BETWEEN = 0.2  # sin^2(pi d) for an offset d of about a seventh of a slice
# voxels; in a larger volume, wrap-around at the borders matters too little.
_MOST_WRAPPED = 2_500_000
_UNLIKE, _PATTERNED = 0.3, 0.25  # two scans show different things only if they exceed both


class Placement(NamedTuple):
    """The geometry of a scan and its repeat, according to their headers."""

    axes: Array
    """A 3x3 matrix whose columns are the first scan's voxel axes in world coordinates."""
    matrix: Array
    """The affine map from the first scan's voxel indices to the repeat's."""


class Alignment(NamedTuple):
    moved: Array
    """The repeat on the first scan's grid. It is NaN where it has no measurement."""
    shift: tuple[float, ...]
    """The shift that was applied at the centre of the anatomy, in voxels."""
    intensities: shading.Intensities
    degrees: float = 0.0
    millimetres: float = 0.0
    inexactness: float | Array = 0.0
    """The possible resampling error in each voxel, from 0 for none to 1 for an interpolation."""

    @property
    def scale(self) -> float:
        return self.intensities.scale

    @property
    def offset(self) -> float:
        return float(np.median(self.intensities.offset))

    @property
    def image(self) -> Array:
        """The moved repeat, with its intensities matched to the first scan's."""
        matched = _as_volume(self.moved) * self.intensities.gain
        matched += self.intensities.offset
        return matched.reshape(self.moved.shape)

    def in_words(self) -> str:
        """What was done to the repeat, to follow "it was"."""
        steps = ", ".join(f"{round(step, 2) + 0.0:.2f}" for step in self.shift)
        parts = [f"turned by {self.degrees:.2f} degrees"] if self.degrees else []
        if self.millimetres:
            parts.append(f"moved by ({steps}) voxels, or {self.millimetres:.3g} mm")
        parts = parts or ["in place, with no shift"]
        if abs(self.scale - 1) > 0.01:
            parts.append(f"scaled by {self.scale:.3g}")
        if self.intensities.shading > 0.01:
            parts.append(f"corrected for shading of {self.intensities.shading:.0%}")
        if abs(self.offset) > 0.05 * self.scale * np.nanstd(shading.thinned(self.moved)):
            parts.append(f"{'raised' if self.offset > 0 else 'lowered'} by {abs(self.offset):.3g}")
        return ", and ".join(parts)


def _as_volume(x: Array) -> Array:
    return x.reshape((*x.shape, 1, 1)[:3])


def aligned(
    first: Array, second: Array, valid: Array, placement: Placement | None = None
) -> Alignment:
    """Align one volume of a repeat to the first, using `valid` and finite voxels only.

    The repeat is moved by Fourier shears, which keep its noise as it was. One with voxels of
    another size is interpolated. Without a placement, both are taken to have the same isotropic
    grid.
    """
    axes, headers = placement or (np.eye(3), np.eye(4))
    a = _as_volume(np.where(valid, first, np.nan).astype(np.float32, copy=False))
    b, headers = resampling.in_nearest_axes(
        _as_volume(second).astype(np.float32, copy=False), headers
    )
    motion, spacing = find_motion(a, b, axes, headers), np.linalg.norm(axes, axis=0)
    is_known = np.isfinite(b)
    whole, shears = resampling.filled(b, is_known), as_shears(motion.matrix, a.shape, spacing)
    if shears is None:
        moved = resampling.interpolated(whole, motion.matrix, a.shape)
    else:
        moved = sheared(whole, shears, a.shape)
    moved = np.where(resampling.reached(is_known, motion.matrix, a.shape), moved, np.float32("nan"))
    is_shift = a.shape == b.shape and np.allclose(motion.matrix[:3, :3], np.eye(3))
    if is_shift and a.size <= _MOST_WRAPPED and is_known.all():
        moved = _wrapped_if_better(a, b, moved, motion.matrix[:3, 3])
    return Alignment(
        moved.reshape(first.shape).astype(first.dtype, copy=False),
        tuple(-step for step in motion.shift[: first.ndim]),
        shading.matched(a, moved, np.isfinite(a) & np.isfinite(moved)),
        motion.degrees,
        motion.millimetres,
        1.0 if shears is None else _between_slices(motion.matrix, a.shape, spacing),
    )


def has_moved(first: Tensor, second: Tensor) -> bool:
    """Whether two images on one grid, shaped (1, C, *spatial), lie over half a voxel apart."""
    a, b = (_as_volume(x[0, 0].numpy()) for x in (first, second))
    matrix = find_motion(a, b, np.eye(3), np.eye(4)).matrix
    return bool(np.abs(resampling.corners(matrix - np.eye(4), a.shape)).max() > 0.5)


def _between_slices(matrix: Array, shape: tuple[int, ...], spacing: Array) -> float | Array:
    """The `Alignment.inexactness` that comes from resampling between thick slices.

    It is 0 where a voxel falls on a slice, and its mean over the volume is at most 1.
    """
    axis = int(spacing.argmax())
    if spacing[axis] < _THICK * spacing.min() or shape[axis] == 1:
        return 0.0
    places = sum(
        map(np.multiply, matrix[axis, :3], np.indices(shape, sparse=True)), matrix[axis, 3]
    )
    apart = np.sin(np.pi * places, dtype=np.float32) ** 2
    weight = min((float(apart.mean()) / _FAR_BETWEEN) ** 2, 1.0)
    return apart * (weight / apart.mean()) if weight > 0.02 else 0.0


def _wrapped_if_better(first: Array, second: Array, moved: Array, shift: Array) -> Array:
    """`moved`, or the circularly shifted repeat if that matches the first scan better.

    What leaves an MR image on one side wraps around to the other, unless the image was cropped.
    """
    axes = np.flatnonzero(np.abs(shift) > 0.01).tolist()
    if not axes:
        return moved
    sizes = [second.shape[axis] for axis in axes]
    spectrum = fft.rfftn(second, axes=axes)
    spectrum = ndimage.fourier_shift(
        spectrum, -shift * np.isin(range(3), axes), sizes[-1], axes[-1]
    )
    wrapped, both = fft.irfftn(spectrum, sizes, axes).astype(np.float32), np.isfinite(first + moved)
    gain, offset = shading.line(*map(shading.thinned, (first, moved, both)))
    target, beyond = (first - offset) / gain, np.isfinite(first) & ~both
    # The Nyquist frequency cannot be phase-shifted, so it is taken from the first scan.
    for axis in axes:
        if second.shape[axis] % 2 == 0 and abs(np.sin(np.pi * shift[axis])) > _SLIGHT:
            wave = np.resize(np.array([1, -1], "f4"), second.shape[axis]).reshape(
                -1, *[1] * (2 - axis)
            )
            wrapped += wave * np.nan_to_num(wave * (target - wrapped)).mean(axis, keepdims=True)
    errors, others = np.square(target - wrapped), np.square(target - moved)
    if not both.any() or errors[both].mean() > others[both].mean():
        return moved
    is_right_beyond = beyond.any() and errors[beyond].mean() < 1.5 * others[both].mean()
    return wrapped if is_right_beyond else np.where(np.isnan(moved), moved, wrapped)


def are_unlike(first: Array, second: Array, valid: Array) -> bool:
    """Whether two aligned scans differ by much of their anatomy, and not just by their noise."""
    first, second, valid = map(shading.thinned, (first, second, valid))
    valid = valid & np.isfinite(first + second)
    if not valid.any():
        return True
    level = first[valid].mean()
    a, b = (np.where(valid, each, level) for each in (first, second))

    def energy(x: Array, fine: float) -> float:
        band = ndimage.gaussian_filter(x, fine) - ndimage.gaussian_filter(x, 6.0)
        return float(np.square(band[valid], dtype=float).sum())

    apart = energy(a - b, 1.5)
    return apart > _UNLIKE * energy(a + b, 1.5) and apart > _PATTERNED * energy(a - b, 0)
