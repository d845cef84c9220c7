"""Bringing a repeat of a scan to the first one's place and scale, with its noise as it was.

The shift is a phase ramp, which keeps the noise's spectrum. Any interpolation would smooth it, and
would make a wrong shift look better than none.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

Array = NDArray[np.float32]

_SHORTEST, _LONGEST = 8, 160  # voxels of an axis along which a shift is sought, and that are used
_ROUNDS, _STEPS_A_VOXEL = 3, 100
_WORTHWHILE = 0.004  # of the squared difference, which a shift must remove
_SLIGHT, _PLAIN = 0.1, 0.1  # so few voxels hardly blur a mean, unless they explain this share
_CHANCE = 4.0  # the best shift of pure noise removes up to this, over the root of the voxels
_UNLIKE, _PATTERNED = 0.3, 0.25  # both must be passed for two scans to show different things


class Alignment(NamedTuple):
    moved: Array
    """The repeat. It is NaN where it does not reach."""
    shift: tuple[float, ...]
    """By which it was moved, in voxels."""
    scale: float
    offset: float

    @property
    def image(self) -> Array:
        """At the first scan's intensities too."""
        return self.moved * self.scale + self.offset


def aligned(first: Array, second: Array, valid: NDArray[np.bool_]) -> Alignment:
    """For one volume each. Only the `valid` voxels decide."""
    is_known = np.isfinite(second)
    level = float(np.median(first[valid])) if valid.any() else 0.0
    a = np.where(np.isfinite(first), first, level)
    b = np.where(is_known, second, a)
    middle = tuple(slice(max((n - _LONGEST) // 2, 0), (n + _LONGEST) // 2) for n in a.shape)

    def misfit(moved: Array, part: tuple[slice, ...]) -> float:
        gain, offset = _line(a[part], moved, valid[part])
        return float(np.square(a[part] - gain * moved - offset, dtype=float)[valid[part]].sum())

    shift = _shift_between(a[middle], b[middle], valid[middle])
    least = max(_WORTHWHILE, _CHANCE / np.sqrt(max(valid[middle].sum(), 1)))
    for axis in np.flatnonzero(shift):  # a cylinder has no place along its axis
        without = shift * (np.arange(a.ndim) != axis)
        fits = [misfit(_moved(b[middle], each, False), middle) for each in (shift, without)]
        is_worthwhile = fits[0] < (1 - least) * fits[1]
        if abs(shift[axis]) < _SLIGHT:
            is_worthwhile = fits[0] < (1 - _PLAIN) * fits[1]
        shift = shift if is_worthwhile else without
    if shift.any():
        # What leaves an MR image on one side enters it on the other, unless it was cropped.
        inner = _reached(a.shape, shift)
        wrapped, mirrored = (_moved(b, shift, wraps) for wraps in (True, False))
        whole = (slice(None),) * a.ndim
        wraps = misfit(wrapped, whole) < misfit(mirrored, whole)
        is_known = ndimage.shift(is_known, shift.round(), order=0, mode="nearest") & (inner | wraps)
        rough, axes = (wrapped if wraps else mirrored)[middle], np.flatnonzero(shift).tolist()
        rest = _rest_of_shift(a[middle], rough, (valid & is_known)[middle], axes)
        shift = (shift + rest).round(2)
        b = _moved(b, shift, wraps)
        if wraps:
            gain, offset = _line(a, b, valid & is_known)
            b = _with_finest_wave(b, ((a - offset) / gain).astype(b.dtype), shift)
    gain, offset = _line(a, b, valid & is_known)
    moved = np.where(is_known, b, np.nan).astype(first.dtype)
    return Alignment(moved, tuple(shift.tolist()), gain, offset)


def _detail(x: Array) -> Array:
    """Without the finest grain, and without shading."""
    return ndimage.gaussian_filter(x, 0.8) - ndimage.gaussian_filter(x, 3.0)


def _shift_between(a: Array, b: Array, valid: NDArray[np.bool_]) -> NDArray[np.float64]:
    """A window holds each estimate back towards 0, so the rest is found in further rounds."""
    from skimage.registration import phase_cross_correlation

    can_move, window = (
        np.array(a.shape) >= _SHORTEST,
        ndimage.gaussian_filter(valid.astype(a.dtype), 1.5, mode="constant"),
    )
    fixed, moving, shift = _detail(a) * window**2, _detail(b), np.zeros(a.ndim)
    if not (fixed.any() and moving.any()):
        return shift
    for _ in range(_ROUNDS):
        moved = _moved(moving, shift, False) * window**2
        step, _, _ = phase_cross_correlation(
            fixed / np.abs(fixed).max(),
            moved / np.abs(moving).max(),
            upsample_factor=_STEPS_A_VOXEL,
            normalization=None,
        )
        shift += step * can_move
        if np.abs(step * can_move).max() < 0.02:
            break
    return shift.round(2)


def _rest_of_shift(a: Array, moved: Array, valid: NDArray[np.bool_], axes: list[int]) -> Array:
    """By least squares: the peak of a correlation leans a little where the image is cut off."""
    fixed, moving = (ndimage.gaussian_filter(each, 0.8) for each in (a, moved))
    inside, rest = ndimage.minimum_filter(valid, 3), np.zeros(a.ndim, np.float32)
    slopes = [np.gradient(fixed, axis=axis) for axis in axes]
    columns = np.stack([each[inside] for each in (*slopes, fixed, np.ones_like(a))], 1)
    *steps, gain, _ = np.linalg.lstsq(columns.astype(float), moving[inside], rcond=None)[0]
    if gain > 0:
        rest[axes] = np.clip(np.divide(steps, gain), -_SLIGHT, _SLIGHT)
    return rest


def _moved(x: Array, shift: NDArray[np.float64], wraps: bool) -> Array:
    for axis in np.flatnonzero(shift).tolist():
        size = x.shape[axis]
        lines = np.moveaxis(x if wraps else np.concatenate([x, np.flip(x, axis)], axis), axis, -1)
        ramp = np.exp(-2j * np.pi * fft.rfftfreq(lines.shape[-1]) * shift[axis])
        spectrum = fft.rfft(lines)
        spectrum *= ramp
        x = np.moveaxis(fft.irfft(spectrum, lines.shape[-1])[..., :size], -1, axis)
    return x


def _with_finest_wave(moved: Array, first: Array, shift: NDArray[np.float64]) -> Array:
    """The wave of two voxels has no phase that a ramp could turn, so the first scan lends it."""
    for axis, size in enumerate(moved.shape):
        if size % 2 == 0 and abs(np.sin(np.pi * shift[axis])) > _SLIGHT:
            wave = np.resize([1, -1], size).reshape(-1, *[1] * (moved.ndim - 1 - axis))
            lent = wave * (wave * (first - moved)).mean(axis, keepdims=True)
            moved = (moved + lent).astype(moved.dtype)
    return moved


def _reached(shape: tuple[int, ...], shift: NDArray[np.float64]) -> NDArray[np.bool_]:
    inside = np.zeros(shape, bool)
    ends = np.round(shift).astype(int)
    inside[*[slice(max(end, 0), n + min(end, 0)) for end, n in zip(ends, shape, strict=True)]] = (
        True
    )
    return inside


def _line(a: Array, b: Array, valid: NDArray[np.bool_]) -> tuple[float, float]:
    """The gain and the offset that take b to a. Blurring keeps the noise from lowering the gain."""
    if not valid.any():
        return 1.0, 0.0
    x, y = (ndimage.uniform_filter(np.where(valid, v, 0), 5)[valid].astype(float) for v in (a, b))
    share = ndimage.uniform_filter(valid.astype(a.dtype), 5)[valid]
    x, y = x / share, y / share
    if not (x.std() > 0 and y.std() > 0) or np.corrcoef(x, y)[0, 1] < 0.9:  # no contrast to go by
        is_bright = x.mean() > 10 * x.std() and y.mean() > 10 * y.std()
        return (float(x.mean() / y.mean()), 0.0) if is_bright else (1.0, float((x - y).mean()))
    gain = x.std() / y.std()
    return float(gain), float(x.mean() - gain * y.mean())


def are_unlike(first: Array, second: Array, valid: NDArray[np.bool_]) -> bool:
    """Whether two aligned scans differ by much of their anatomy, and not just by their noise."""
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
