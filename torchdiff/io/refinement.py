"""Choosing the grid of an upsampled scan, and by how much each of its own axes is to be split."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchdiff.core.checks import check_count
from torchdiff.io.grids import Grid, GridChange, orthogonal
from torchdiff.io.scan import Scan, grid_of, is_sheared, origin_of, regrid, slice_axis
from torchdiff.messages import ArgumentError, Message

Say = Callable[[str], None]

_GAP = 0.98  # slices thinner than this fraction of their step do not touch
# Thickness over spacing; undoing more overlap than the first amplifies the noise.
_OVERLAP, _MOST_OVERLAP = 1.5, 2.0
# Within slices, a smaller ratio than the first is left to a spline.
_WORTH_A_LAYER, _MOST_FACTOR = 1.5, 12


class Refinement(NamedTuple):
    factors: list[float]
    """The factor by which each of the scan's own axes is upsampled."""
    grid: Grid
    """The grid of the result."""
    resamples: bool
    """Whether that is another grid than the factors give."""
    slices: int
    """The number of even slices that uneven ones become."""


def by_factors(scan: Scan, factor: Any, voxel_size: Any, *, straightens: bool) -> Refinement:
    """Upsample within the field of view; with neither a factor nor a size, to nearly cubic
    voxels."""
    old, across = grid_of(scan), _across(scan)
    is_tilted = straightens and scan.image.ndim == 5 and is_sheared(scan.affine)
    if voxel_size is None:
        factors = _whole_factors(scan, factor)
    else:
        factors = _ratios(scan, (orthogonal(old, across) if is_tilted else old).spacing, voxel_size)
    sizes = tuple(int(n * f + 0.5) for n, f in zip(old.shape, factors, strict=False))
    grid = Grid.of(sizes, old.affine @ regrid(old.shape, sizes))
    return _refinement(scan, factors, orthogonal(grid, across) if is_tilted else grid, is_tilted)


def to_cubes(scan: Scan, side: float) -> Refinement:
    old = grid_of(scan)
    steps = np.where(np.arange(3) < len(scan.spacing), side, old.spacing).tolist()
    return to_grid(scan, orthogonal(old, _across(scan), steps))


def to_grid(scan: Scan, grid: Grid) -> Refinement:
    change, rank = GridChange(grid_of(scan), grid), len(scan.spacing)
    if not change.fraction_inside() or math.prod(grid.shape[rank:]) > 1:
        text = "{like} lies outside the scan, or has more axes: give an image of the same place."
        raise ArgumentError(text)
    factors = [_factor_for(change, axis, axis == _across(scan)) for axis in range(rank)]
    return _refinement(scan, factors, grid, True)


def _across(scan: Scan) -> int:
    return 2 if (axis := slice_axis(scan)) is None else axis


def _refinement(scan: Scan, factors: list[float], grid: Grid, resamples: bool) -> Refinement:
    slices, positions = int(grid_of(scan).shape[2] * factors[-1] + 0.5), origin_of(scan).positions
    if positions:  # fine enough for the widest step to be divided anywhere
        factors[-1] = min(math.ceil(1.5 * factors[-1] * np.diff(positions).max()), 2 * _MOST_FACTOR)
    return Refinement(factors, grid, resamples or bool(positions), slices)


def _factor_for(change: GridChange, axis: int, is_across_slices: bool) -> float:
    """The factor for one axis: the exact ratio if the grids align, or else a larger whole one."""
    size, ratio, filling = change.old.shape[axis], change.refinement(axis), change.fills(axis)
    is_thick = is_across_slices and change.old.spacing[axis] > 1.2 * change.old.spacing.min()
    is_worthwhile = size > 1 and ratio > (1.05 if is_thick else _WORTH_A_LAYER)
    is_exact = ratio > _WORTH_A_LAYER or all(map(change.fills, range(3)))
    if filling is not None and filling.size >= size and is_exact:
        return filling.size / size
    return min(math.ceil(ratio - 0.05), _MOST_FACTOR) if is_worthwhile else 1


def _whole_factors(scan: Scan, factor: int | Sequence[int] | None) -> list[float]:
    """A whole factor for each axis. An axis of one voxel is split only by a factor of its own."""
    shape = scan.image.shape[2:]
    if factor is None:
        steps = [step if n > 1 else math.inf for step, n in zip(scan.spacing, shape, strict=True)]
        return [int(step / min(steps) + 0.5) if step < math.inf else 1 for step in steps]
    given = np.ravel(factor).tolist()
    for each in given:
        check_count("factor", each, least=1)
    if len(given) == 1:
        return [given[0] if size > 1 else 1 for size in shape]
    if len(given) != len(shape):
        text = "{factor} has {} numbers for {} axes: give 1 or {}."
        raise ArgumentError(text, len(given), len(shape), len(shape))
    return list(given)


def _ratios(scan: Scan, steps: Any, voxel_size: Any) -> list[float]:
    """Factors that fill the field of view with a whole number of voxels. No axis gets coarser."""
    shape, wanted = scan.image.shape[2:], np.ravel(voxel_size).tolist()
    if len(wanted) not in (1, len(shape)):
        text = "{voxel_size} has {} numbers for {} axes: give 1 or {}."
        raise ArgumentError(text, len(wanted), len(shape), len(shape))
    axes = zip(shape, steps.tolist(), np.broadcast_to(wanted, len(shape)).tolist(), strict=False)
    return [max(int(n * step / size + 0.5) / n, 1.0) if n > 1 else 1.0 for n, step, size in axes]


def gaps(scan: Scan, thickness: float | None, axis: int | None) -> str | None:
    """The first part of a warning if slices of that thickness do not touch; otherwise None."""
    if axis is None or not thickness:
        return None
    step = orthogonal(grid_of(scan), axis).spacing[axis]
    text = f"the slices are {thickness:.3g} mm thick but {step:.3g} mm apart"
    return f"{text}. Nothing was measured in the gaps" if thickness < _GAP * step else None


def relative_thicknesses(
    scan: Scan, factors: Sequence[float], given: float | None, warn: Say, note: Say
) -> list[float]:
    """The slices' thickness over their step, for each axis. `given` overrides the scan's own."""
    widths, axis = [1.0] * len(factors), slice_axis(scan)
    if given is not None and (axis is None or factors[axis] == 1):
        axis = int(np.argmax(factors))
    thickness = given or scan.thickness
    if axis is None or not thickness or factors[axis] == 1:
        return widths
    step = float(orthogonal(grid_of(scan), axis).spacing[axis])
    if given is not None and given > _MOST_OVERLAP * step * 1.001:
        raise ArgumentError(
            "slices of {:.3g} mm that lie {:.3g} mm apart overlap too much to be separated: "
            "give {thickness} at most {:.3g}.",
            given,
            step,
            _MOST_OVERLAP * step,
        )
    widths[axis] = min(thickness / step, _OVERLAP if given is None else _MOST_OVERLAP)
    if abs(widths[axis] - 1) < 1 - _GAP:
        widths[axis] = 1.0
    elif widths[axis] < 1:
        warn(f"{gaps(scan, thickness, axis)}, and what the result shows there is inferred.")
    elif given is None and thickness > _OVERLAP * step * 1.001:
        text = (
            "the slices are {:.3g} mm thick and {:.3g} mm apart. Undoing all that overlap would "
            "amplify the noise, so they are taken to be {:.3g} mm thick; {thickness} overrides."
        )
        note(Message(text, thickness, step, _OVERLAP * step))
    return widths
