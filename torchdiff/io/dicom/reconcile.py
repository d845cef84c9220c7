"""Our arrangement of an MR series, corrected by dcm2niix's."""

from typing import Any, NamedTuple

import numpy as np

from torchdiff.io import grids
from torchdiff.io.dicom import vendors, volumes
from torchdiff.io.dicom.converter import ConverterFailed, Output, convert
from torchdiff.io.dicom.volumes import Grid
from torchdiff.io.gradients import Gradients
from torchdiff.io.metadata import regridded_keys
from torchdiff.io.voxels import Array

_NOT_OURS = ("BidsGuess", "ConversionSoftware", "UsePhilipsFloat")  # how such keys begin


class Reading(NamedTuple):
    grid: Grid
    affine: Array
    time_step: float | None = None
    gradients: Gradients | None = None


def reconciled(grid: Grid, affine: Array, notes: list[str]) -> Reading:
    try:
        outputs, count = convert([frame for row in grid for frame in row]), len(grid[0])
    except ConverterFailed as failure:
        notes.append(
            f"dcm2niix {failure}, so the series is read by the standard's attributes alone; "
            "check its orientation, the order of its volumes and any gradient directions"
        )
        return Reading(grid, affine)
    places = [np.divmod(output.numbers, count) for output in outputs]
    if not outputs:
        return Reading(grid, affine)
    if not all(_is_like_ours(k, t, len(grid)) for k, t in places):
        notes.append("dcm2niix would stack it differently; it is stacked by positions and labels")
        return Reading(grid, affine)
    grid, order, vectors = [list(row) for row in grid], np.arange(count), np.zeros((count, 3))
    values = np.array([vendors.b_value(frame) or 0.0 for frame in grid[0]])
    for output, (k, t) in zip(outputs, places, strict=True):
        is_turned = output.is_upright != (output.affine[:3, 1] @ affine[:3, 1] > 0)
        for at, volume in zip(k[is_turned], t[is_turned], strict=True):
            grid[at][volume] = grid[at][volume]._replace(is_mirrored=True)
        order[np.sort(t[0])] = t[0]
        if output.gradients is not None and output.gradients.vectors is not None:
            values[t[0]], vectors[t[0]] = output.gradients
    if mirrored := sum(frame.is_mirrored for frame in grid[0]):
        notes.append(f"{mirrored} of its volumes are stored mirrored, and were flipped back")
    if (order != np.arange(count)).any():
        is_timed = volumes.is_timed(grid[0])
        kept = "the order of their times is kept" if is_timed else "its order is taken"
        notes.append(f"dcm2niix puts its volumes in another order; {kept}")
        order = np.arange(count) if is_timed else order
    table = Gradients(values[order], vectors[order]) if vectors.any() else None
    step = round(outputs[0].time_step, 4) if len(outputs) == 1 else None
    affine = _geometry(outputs[0], places[0][0][:, 0], grid, affine, notes)
    return Reading([[row[t] for t in order] for row in grid], affine, step, table)


def _is_like_ours(slices: Array, volume: Array, depth: int) -> bool:
    """Whether each dcm2niix volume is one of ours, with its slices in our order or the reverse."""
    runs = (np.arange(depth)[::way, None] for way in (1, -1))
    is_stack = len(slices) == depth and any((slices == run).all() for run in runs)
    return is_stack and not np.ptp(volume, 0).any()


def _geometry(output: Output, slices: Array, grid: Grid, affine: Array, notes: list[str]) -> Array:
    """The affine from dcm2niix, in our axes, if it moves a corner of the scan; otherwise ours."""
    shape = (*grid[0][0].size, len(grid))
    last, theirs = np.subtract(shape, 1), output.affine @ _reversals(output, slices, shape, affine)
    theirs[:, 2] = theirs[:, 2] if len(grid) > 1 else affine[:, 2]
    apart = np.abs(theirs - affine)[:3] @ [*last, 1]
    if grid[0][0].position is None or not apart.max() > 0.25 * np.abs(affine[:3, :2]).max():
        return affine
    notes.append(f"dcm2niix puts it up to {apart.max():.2g} mm from its positions, and is followed")
    return theirs


def acquisition_keys(grid: Grid, affine: Array, notes: list[str]) -> dict[str, Any]:
    """BIDS' keys that hold for the whole series, in an image with this affine."""
    try:
        outputs = convert([frame._replace(is_mirrored=False) for row in grid for frame in row])
    except ConverterFailed as failure:
        notes.append(f"dcm2niix {failure}, so the sidecar lacks most keys of the acquisition.")
        return {}
    found = [_keys_in_our_axes(output, grid, affine) for output in outputs]
    shared = [
        (k, v) for it in found[:1] for k, v in it.items() if all(o.get(k) == v for o in found)
    ]
    return {name: value for name, value in shared if not name.startswith(_NOT_OURS)}


def _keys_in_our_axes(output: Output, grid: Grid, affine: Array) -> dict[str, Any]:
    """The sidecar keys from dcm2niix, adjusted for rows and slices that it stores in reverse."""
    slices = output.numbers[:, 0] // len(grid[0])
    ours = grids.Grid((*grid[0][0].size, len(slices)), np.eye(4))
    theirs = ours._replace(affine=_reversals(output, slices, ours.shape, affine))
    return regridded_keys(output.keys, grids.GridChange(theirs, ours), slice_axis=2)


def _reversals(output: Output, slices: Array, shape: tuple[int, ...], affine: Array) -> Array:
    """The affine map between our voxel indices and those of dcm2niix. It is its own inverse."""
    matrix, rows_are_reversed = np.eye(4), output.affine[:3, 1] @ affine[:3, 1] < 0
    for axis, is_reversed in ((1, rows_are_reversed), (2, slices[0] > slices[-1])):
        if is_reversed:
            matrix[axis, [axis, 3]] = -1, shape[axis] - 1
    return matrix
