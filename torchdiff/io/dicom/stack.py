"""From frames to a stack of slices with an affine."""

import itertools

import numpy as np

from torchdiff.io.dicom.frames import Frame
from torchdiff.io.dicom.volumes import Grid, as_volumes
from torchdiff.io.errors import Refused, UnevenCT
from torchdiff.io.scan import LPS
from torchdiff.io.voxels import Array


def _same_size(frame: Frame, first: Frame) -> bool:
    own, wanted = frame.pixel, first.pixel
    return frame.size == first.size and (
        wanted is None or (own is not None and np.allclose(own, wanted, 1e-3))
    )


def _place(frame: Frame) -> Array:
    return np.zeros(3) if (found := frame.position) is None else found


def _pixel(frame: Frame) -> Array:
    return np.ones(2) if (found := frame.pixel) is None else found


def arrange(frames: list[Frame], notes: list[str]) -> Grid:
    first, directions = frames[0], frames[0].directions
    for frame in frames:
        if not np.allclose(frame.directions, directions, atol=1e-3):
            raise Refused("has slices in several orientations, as a localiser does: give one stack")
        if not _same_size(frame, first):
            raise Refused("has slices of several sizes: give one stack")
    if first.pixel is None:
        notes.append("it gives no pixel spacing; 1 mm is assumed")
    if missing := sum(frame.position is None for frame in frames):
        if missing < len(frames):
            raise Refused("has slices with and without a position: give one stack")
        outcome = ", so its frames are taken as separate images" if len(frames) > 1 else ""
        notes.append(f"it gives no positions{outcome}")

    heights = np.array([_place(frame) for frame in frames]) @ directions[2]
    order, least = np.argsort(heights), 1e-3 * max(_pixel(first).min(), 1e-3)
    groups = np.split(order, np.flatnonzero(np.diff(heights[order]) > least) + 1)
    return as_volumes([[frames[index] for index in sorted(group)] for group in groups])


def _tolerance(step: Array) -> float:
    return 0.02 * float(np.linalg.norm(step)) + 0.01


def affine_of(grid: Grid) -> Array:
    first, corners = grid[0][0], np.array([[_place(frame) for frame in row] for row in grid])
    if len(grid) > 1:
        step = (corners[-1, 0] - corners[0, 0]) / (len(grid) - 1)
    else:
        thickness = first.get("PixelMeasuresSequence", "SliceThickness", 1)
        between = first.get("PixelMeasuresSequence", "SpacingBetweenSlices", thickness)
        step = first.directions[2] * abs(float(between))
    even = corners[0, 0] + np.arange(len(grid))[:, None, None] * step
    if np.linalg.norm(corners - even, axis=2).max() > _tolerance(step):
        gaps = np.linalg.norm(
            np.diff(corners[0] if len(grid) == 1 else corners[:, 0], axis=0), axis=1
        )
        found = f"has uneven steps between slices, from {gaps.min():.3g} to {gaps.max():.3g} mm"
        if first.dataset.get("Modality") == "CT" and len(grid) > 1:
            raise UnevenCT(
                f"{found}: upsample it onto an even grid, or denoise it into a DICOM "
                "folder, whose name has no extension"
            )
        raise Refused(f"{found}: add the missing slices, or resample it")
    return _affine(first, step, corners[0, 0])


def _affine(first: Frame, step: Array, corner: Array) -> Array:
    affine = np.eye(4)
    in_plane = first.directions[:2] * _pixel(first)[:, None]
    affine[:3] = np.stack([*in_plane, step, corner], 1)
    return LPS @ affine


def mean_affine(grid: Grid) -> tuple[Array, Array]:
    """For uneven steps: an even grid with the stack's outer faces, and each slice's index in it."""
    corners = np.array([_place(row[0]) for row in grid])
    start, end = 1.5 * corners[0] - corners[1] / 2, 1.5 * corners[-1] - corners[-2] / 2
    step = (end - start) / len(grid)
    indices = (corners - start) @ step / (step @ step)
    if np.linalg.norm(start + indices[:, None] * step - corners, axis=1).max() > _tolerance(step):
        raise Refused("has uneven slices that do not lie along one line: give one stack")
    return _affine(grid[0][0], step, start + step / 2), indices - 0.5


def even_runs(grid: Grid) -> list[Grid]:
    """Consecutive slices at equal steps. The slice at a change of step goes with the finer run."""
    corners = np.array([_place(row[0]) for row in grid])
    steps, cuts, start = np.diff(corners, axis=0), [0], 0
    while start < len(steps):
        stop = start + 1
        while stop < len(steps):
            expected = corners[start] + (stop + 1 - start) * steps[start]
            if np.linalg.norm(corners[stop + 1] - expected) > _tolerance(steps[start]) / 2:
                break
            stop += 1
        is_finer_next = stop < len(steps) and np.linalg.norm(steps[stop]) < np.linalg.norm(
            steps[start]
        )
        start = stop if is_finer_next else stop + 1
        cuts.append(start)
    return [grid[a:b] for a, b in itertools.pairwise([*cuts, len(grid)]) if b > a]
