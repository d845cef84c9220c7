"""Finding the rigid motion between two repeats of a scan.

It is a least-squares fit from coarse to fine, with a smooth gain between the two and with little
weight on outliers. The steps follow the first scan's gradients alone. Interpolation smooths the
repeat's noise most between voxels, and would otherwise bias the fit towards half-voxel shifts.

SimpleITK's registration is not used, because that package is optional and its metrics do not
model a bias field.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from scipy.spatial.transform import Rotation

from torchdiff.measure.resampling import Array, translation

_SHORTEST = 8  # motion is sought only along axes with at least this many voxels
_MOST_VOXELS, _COARSEST_SIDE = 2_500_000, 40  # of the finest level, and of the coarsest
_POINTS, _COARSE_POINTS, _LEAST_POINTS = 30_000, 4_000, 50
_BLUR, _COVERED = 0.7, 0.85  # voxels, and the part of that kernel which must hold measurements
_VOXELS_A_SAMPLE = 15  # of blurred noise, for each independent value
_MOST_STEPS, _SETTLED = 25, 0.003  # and the change in voxels at which to stop
# The correlation of a good fit, and the rotation of other initial guesses.
_GOOD_FIT, _TRIED_ANGLE = 0.95, math.radians(8)
# A shift below this many voxels is ignored, unless it explains this fraction of the error.
_SLIGHT, _PLAIN = 0.1, 0.1


class Motion(NamedTuple):
    """The rigid motion between a scan and its repeat, beyond what their headers say."""

    matrix: Array
    """The affine map from the first scan's voxel indices to the repeat's, headers included."""
    degrees: float
    shift: tuple[float, ...]
    """The shift of the anatomy's centre, in the first scan's voxels."""
    millimetres: float


class _Level:
    """A volume at one resolution, blurred over its finite voxels."""

    def __init__(self, values: Array, weights: Array, to_index: Array, steps: Array) -> None:
        self._values, self._weights, self.steps = values, weights, steps
        self.to_index = to_index
        """The affine map from this level's indices to the volume's."""
        self.shape = values.shape

    @classmethod
    def of(cls, volume: Array, steps: Array) -> "_Level":
        known = np.isfinite(volume)
        return cls(np.where(known, volume, 0), known.astype(np.float32), np.eye(4), steps)

    def coarser(self, step: float) -> "_Level":
        """This level, downsampled by 2 along each axis that is finer than `step` and long
        enough."""
        sides = np.where((self.steps < step) & (np.array(self.shape) >= 2 * _SHORTEST), 2, 1)
        values, weights = (
            F.avg_pool3d(torch.from_numpy(x)[None], sides.tolist())[0].numpy()
            for x in (self._values, self._weights)
        )
        to_finer = translation((sides - 1) / 2) @ np.diag([*sides, 1])
        return _Level(values, weights, self.to_index @ to_finer, self.steps * sides)

    @functools.cached_property
    def blurred(self) -> tuple[Array, Array]:
        """The blurred image, and a mask of where it comes from measured voxels."""
        can_move = np.array(self.shape) >= _SHORTEST
        widths = _BLUR * can_move * self.steps.min() / self.steps
        total = ndimage.gaussian_filter(self._values, widths, truncate=3)
        is_covered = np.ones(self.shape, bool)
        if self._weights.min() < 1:
            weights = ndimage.gaussian_filter(self._weights, widths, truncate=3)
            total = total / np.maximum(weights, 1e-6)
            is_covered = ndimage.minimum_filter(weights > 0.3, 1 + 2 * can_move)
            is_covered &= weights > _COVERED
        for axis in np.flatnonzero(can_move):
            np.moveaxis(is_covered, axis, 0)[[0, -1]] = False
        return total, is_covered

    def sample(self, places: Array) -> tuple[Array, Array]:
        """The values at (3, N) places, under a cubic B-spline, and whether each is covered."""
        image, is_covered = self.blurred
        values = ndimage.map_coordinates(image, places, float, 3, "nearest", prefilter=False)
        return values, ndimage.map_coordinates(is_covered, places, order=0, mode="grid-constant")


class _Frame(NamedTuple):
    """The coordinates of a motion: a rotation vector in radians, and a shift in millimetres."""

    to_mm: Array
    """From the first scan's indices to millimetres along its axes, from the anatomy's middle."""
    headers: Array
    is_free: Array

    def matrix(self, parameters: Array) -> Array:
        motion = translation(parameters[3:])
        motion[:3, :3] = Rotation.from_rotvec(parameters[:3]).as_matrix()
        return self.headers @ np.linalg.solve(self.to_mm, motion @ self.to_mm)


class _Fit:
    """The comparison of two levels, at points along the first one's edges."""

    def __init__(self, first: _Level, second: _Level, frame: _Frame, most: int) -> None:
        self._second, self._frame = second, frame
        points, slopes, self.stride = _edge_points(first, most)
        self._points = first.to_index @ np.vstack([points, np.ones(points.shape[1])])
        values, to_mm = first.sample(points)[0], frame.to_mm @ first.to_index
        self._spread = values.std() if values.size and values.std() else 1.0
        self._values = values / self._spread
        places = (frame.to_mm @ self._points)[:3].T
        gradients = slopes.T @ np.linalg.inv(to_mm[:3, :3]) / self._spread
        self._jacobian = np.hstack([np.cross(places, gradients), gradients])
        extent = np.sqrt(np.square(places).sum(0) / max(len(places), 1))
        arms = [
            [extent[3 - turn - along] if turn != along else 0 for along in range(3)]
            for turn in range(3)
        ]
        moves = np.vstack([arms, np.eye(3)])
        self.voxels = np.linalg.norm(moves, axis=1).clip(1e-9) / first.steps.min()
        """How far a unit of each parameter moves a typical point, in this level's finest steps."""
        self._in_voxels = np.linalg.norm(
            moves / np.linalg.norm(frame.to_mm[:3, :3], axis=0), axis=1
        )
        unit = [np.ones(len(places)), *(places / np.maximum(extent, 1e-9)).T]
        degree = 1 if most <= _COARSE_POINTS else 2 if len(places) < _COARSE_POINTS else 4
        gains = map(math.prod, itertools.combinations_with_replacement(unit, degree))
        self._shading = np.stack([unit[0], *[self._values * gain for gain in gains]], 1)

    def _moved(self, parameters: Array) -> tuple[Array, Array]:
        matrix = np.linalg.solve(self._second.to_index, self._frame.matrix(parameters))
        return self._second.sample((matrix @ self._points)[:3])

    def refined(self, parameters: Array, is_free: Array, tolerance: float) -> Array:
        parameters, weights = parameters.copy(), np.ones(len(self._values))
        columns = np.hstack([self._jacobian[:, is_free] / self.voxels[is_free], self._shading])
        count, last, boost = is_free.sum(), np.zeros(is_free.sum()), 1.0
        for _ in range(_MOST_STEPS if count else 0):
            moved, inside = self._moved(parameters)
            if inside.sum() < _LEAST_POINTS or not moved[inside].std() > 0:
                break
            moved *= self._values[inside].std() / moved[inside].std()
            solution = _least_squares(columns, moved, weights * inside)
            weights = _robust_weights(moved - columns @ solution, inside)
            step = -solution[:count]
            # Noise in the gradients shortens the steps, so those that keep their direction grow.
            boost = min(1.5 * boost, 3.0) if step @ last > 0.4 * (last @ last) > 0 else 1.0
            parameters[is_free] += boost * step.clip(-1.5, 1.5) / self.voxels[is_free]
            if np.abs(last := step).max() < tolerance:
                break
        return parameters

    def correlation(self, parameters: Array) -> float:
        """The correlation of the two after matching the shading, or 0 if they hardly overlap."""
        moved, inside = self._moved(parameters)
        if inside.sum() < max(_LEAST_POINTS, 0.1 * len(inside)) or not moved[inside].std() > 0:
            return 0.0
        rest = moved - self._shading @ _least_squares(self._shading, moved, inside)
        return math.sqrt(max(1 - rest[inside].var() / moved[inside].var(), 0))

    def is_better(self, parameters: Array, simpler: Array) -> bool:
        """Whether `parameters` fit significantly better than `simpler`, and enough to resample
        for."""
        (moved, inside), (other, also) = self._moved(parameters), self._moved(simpler)
        if (inside := inside & also).sum() < _LEAST_POINTS:
            return self.correlation(parameters) > max(self.correlation(simpler), _GOOD_FIT)
        rests = [
            (x - self._shading @ _least_squares(self._shading, x, inside))[inside]
            for x in (moved, other)
        ]
        limit = 25 * np.median(rests[1] ** 2)
        with_it, without = (np.minimum(rest**2, limit).sum() for rest in rests)
        distance = float(np.linalg.norm((parameters - simpler) * self.voxels))
        samples = inside.sum() / max(_VOXELS_A_SAMPLE / self.stride, 1)
        least = 3 * min(distance, 1.5) / math.sqrt(samples) + 10 / samples
        is_slight = np.linalg.norm((parameters - simpler) * self._in_voxels) < _SLIGHT
        return with_it < without / (1 + max(least, _PLAIN * bool(is_slight)))


def _edge_points(level: _Level, most: int) -> tuple[Array, Array, int]:
    """Points from the steeper half of the image, their gradients, and the subsampling stride."""
    image, is_covered = level.blurred
    found = np.flatnonzero(is_covered)
    stride = max(math.ceil(len(found) / (2 * most)), 1)
    if stride > 1:
        found = np.sort(np.random.default_rng(0).choice(found, 2 * most, replace=False))
    points = np.array(np.unravel_index(found, level.shape))
    last, slopes = np.subtract(level.shape, 1)[:, None], np.zeros(points.shape)
    for axis in np.flatnonzero(last.ravel() >= _SHORTEST - 1):
        ahead, behind = ((points + way * np.eye(3, dtype=int)[:, [axis]]) for way in (1, -1))
        slopes[axis] = (image[tuple(ahead)] - image[tuple(behind)]) / 2
    steepness = np.square(slopes).sum(0)
    is_steep = steepness >= (np.median(steepness) if len(found) > most / 4 else 0)
    return points[:, is_steep], slopes[:, is_steep], stride


def _least_squares(columns: Array, values: Array, weights: Array) -> Array:
    weighted = columns.T * weights
    normal = weighted @ columns
    return np.linalg.solve(normal + np.diag(1e-7 * normal.diagonal() + 1e-12), weighted @ values)


def _robust_weights(rest: Array, inside: Array) -> Array:
    """Cauchy weights, which make structures that only one scan has count for little."""
    return 1 / (1 + np.square(rest / (6 * np.median(np.abs(rest[inside])) + 1e-12)))


def _pyramids(first: _Level, second: _Level) -> list[tuple[_Level, _Level]]:
    """Pairs of pyramid levels of the two volumes, from coarse to fine."""
    levels = [(first, second)]
    while max(first.shape) > _COARSEST_SIDE:
        step = 1.5 * first.steps[np.array(first.shape) >= 2 * _SHORTEST].min()
        first, second = first.coarser(step), second.coarser(step)
        levels.append((first, second))
    return [pair for pair in levels[::-1] if math.prod(pair[0].shape) <= _MOST_VOXELS]


def _frame(level: _Level, shape: Sequence[int], axes: Array, headers: Array) -> _Frame:
    to_mm = np.eye(4)
    to_mm[:3, :3] = np.linalg.cholesky(axes.T @ axes).T
    points, slopes, _ = _edge_points(level, _POINTS)
    middle = np.subtract(level.shape, 1) / 2
    if (weights := np.linalg.norm(slopes, axis=0)).any():
        middle = points @ weights / weights.sum()
    can_move = np.array(shape) >= _SHORTEST
    can_turn = [np.delete(can_move, axis).all() for axis in range(3)]
    to_mm = to_mm @ translation(-(level.to_index @ [*middle, 1])[:3])
    return _Frame(to_mm, headers, np.array([*can_turn, *can_move]))


def _shifted_start(first: _Level, second: _Level, frame: _Frame, start: Array) -> Array:
    """The parameters `start` with the shift at which the two correlate best, at any distance."""
    from skimage.registration import phase_cross_correlation

    matrix = np.linalg.solve(second.to_index, frame.matrix(start) @ first.to_index)
    places = matrix[:3, :3] @ np.indices(first.shape).reshape(3, -1) + matrix[:3, 3:]
    moved, inside = (each.reshape(first.shape) for each in second.sample(places))
    if not (inside.any() and first.blurred[1].any()):
        return start
    fixed, moved = (x / (np.abs(x).max() or 1) for x in (first.blurred[0].astype(float), moved))
    shift = phase_cross_correlation(
        fixed, moved, reference_mask=first.blurred[1], moving_mask=inside, overlap_ratio=0.3
    )[0]
    millimetres = (frame.to_mm @ first.to_index)[:3, :3] @ (-shift * frame.is_free[3:])
    return np.concatenate([start[:3], Rotation.from_rotvec(start[:3]).apply(millimetres)])


def _coarse_fit(first: _Level, second: _Level, frame: _Frame) -> Array:
    """The motion at the coarsest level, from the headers' position or a clearly better guess."""
    fit = _Fit(first, second, frame, _COARSE_POINTS)
    best = fit.refined(np.zeros(6), frame.is_free, 10 * _SETTLED)
    turns = [
        way * _TRIED_ANGLE * row for row in np.eye(6)[:3][frame.is_free[:3]] for way in (1, -1)
    ]
    quality = fit.correlation(best)
    for number, turn in enumerate([np.zeros(6), *turns]):
        if quality > (_GOOD_FIT if number else 0.995):
            break
        found = fit.refined(
            _shifted_start(first, second, frame, turn), frame.is_free, 10 * _SETTLED
        )
        if 1 - (other := fit.correlation(found)) < 0.7 * (1 - quality):
            best, quality = found, other
    return best


def find_motion(first: Array, second: Array, axes: Array, headers: Array) -> Motion:
    """The rigid motion between two repeats. Parameters that are not significant are set to 0.

    Args:
        first: A volume, NaN where it takes no part.
        second: Its repeat, likewise, with its axes in about the same directions.
        axes: The step along each of the first's axes in the world, as the columns of a 3x3 matrix.
        headers: From the first's voxel indices to the repeat's, had nothing moved.
    """
    steps = [np.linalg.norm(a, axis=0) for a in (axes, axes @ np.linalg.inv(headers[:3, :3]))]
    levels = _pyramids(_Level.of(first, steps[0]), _Level.of(second, steps[1]))
    frame = _frame(levels[0][0], first.shape, axes, headers)
    parameters = _coarse_fit(*levels[0], frame)
    for pair in levels[1:-1]:
        fit = _Fit(*pair, frame, _COARSE_POINTS)
        parameters = fit.refined(parameters, frame.is_free, 10 * _SETTLED)
    fit = _Fit(*levels[-1], frame, _POINTS)
    parameters = fit.refined(parameters, frame.is_free, _SETTLED)
    is_shown = frame.is_free & fit.is_better(parameters, np.zeros(6))
    for index in np.flatnonzero(is_shown):
        is_shown[index] = fit.is_better(
            parameters * is_shown, parameters * is_shown * (np.arange(6) != index)
        )
    if (is_shown != frame.is_free).any():
        parameters = fit.refined(parameters * is_shown, is_shown, _SETTLED)
    shift = np.linalg.solve(frame.to_mm[:3, :3], parameters[3:]).round(2)  # as it is reported
    parameters[3:] = frame.to_mm[:3, :3] @ shift
    angle, distance = np.linalg.norm(parameters.reshape(2, 3), axis=1).tolist()
    return Motion(frame.matrix(parameters), math.degrees(angle), tuple(shift.tolist()), distance)
