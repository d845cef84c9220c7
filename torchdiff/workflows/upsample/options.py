"""The layer that makes a scan's voxels smaller, as the options ask."""

import copy
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import torchdiff as td
from torchdiff import io
from torchdiff.core.checks import check_choice, check_count, check_range
from torchdiff.io.grids import Grid, GridChange, orthogonal
from torchdiff.io.scan import grid_of, is_sheared, origin_of, regrid, slice_axis
from torchdiff.io.sidecars import name_parts
from torchdiff.measure.regridding import fraction_inside
from torchdiff.messages import ArgumentError, Message
from torchdiff.workflows.inputs import pick_device
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.pipeline.inspection import Inspection
from torchdiff.workflows.settings import NEAREST, SLICE_PROFILES, SMOOTH, Upsampling
from torchdiff.workflows.text import joined

_GAP = 0.98  # slices thinner than this part of their step do not touch
_OVERLAP, _MOST_OVERLAP = 1.5, 2.0  # steps; undoing more than the first amplifies the noise
_WORTH_A_LAYER, _MOST_FACTOR = 1.5, 12  # within slices, a spline serves smaller ratios
_LABEL_INTENT = 1002  # NIfTI's code


class Plan(NamedTuple):
    layer: Any
    """It makes the voxels smaller along the scan's own axes."""
    grid: Grid
    """The result's."""
    resamples: bool
    """Whether that is another grid than the layer gives."""
    slices: int
    """The number of even slices that uneven ones become."""


def check_upsampling(asked: Upsampling) -> None:
    sizes = (asked.factor, asked.isotropic or None, asked.voxel_size, asked.cubes, asked.like)
    if sum(each is not None for each in sizes) != 1:
        raise ArgumentError(
            "say how far to upsample: give either {factor} or {isotropic:True}, or else one of "
            "{voxel_size}, {cubes} and {like}."
        )
    if asked.tolerance is not None and asked.iterations is not None:
        raise ArgumentError("{tolerance} and {iterations} each end the run: keep one.")
    learned = (*sizes[2:], asked.thickness, asked.slice_profile, asked.layer, asked.tune or None)
    if asked.is_from_paper and any(each is not None for each in learned):
        raise ArgumentError(
            "{start}, {tolerance} and {iterations} choose the paper's method, which takes no "
            "{voxel_size}, {cubes}, {like}, {thickness}, {slice_profile}, {layer} or {tune:True}: "
            "keep one kind."
        )
    if asked.minutes is not None and not asked.tune:
        raise ArgumentError("{minutes} bounds the time of {tune:True}: give both, or neither.")
    for name in ("voxel_size", "cubes", "thickness", "minutes"):
        if (value := getattr(asked, name)) is not None:
            check_range(name, np.ravel(value).tolist(), schedule=True)
    if asked.start is not None:
        check_choice("start", asked.start, ("smooth", "nearest"))
    if asked.slice_profile is not None:
        check_choice("slice_profile", asked.slice_profile, SLICE_PROFILES)
    pick_device(asked.device)


def plan_for(scan: io.Scan, asked: Upsampling, like: io.Scan | None, listener: Listener) -> Plan:
    """The scans need not hold voxels."""
    old, rank, positions = grid_of(scan), len(scan.spacing), origin_of(scan).positions
    across = 2 if (axis := slice_axis(scan)) is None else axis
    if positions and asked.is_from_paper:
        raise ArgumentError("the paper's method needs even slices: leave out its options.")
    is_tilted = rank == 3 and is_sheared(scan.affine) and not asked.is_from_paper
    if like is None and asked.cubes is None:
        steps = orthogonal(old, across).spacing if is_tilted else old.spacing
        by_size = asked.voxel_size is not None
        factors = (
            _ratios(scan, steps, asked.voxel_size)
            if by_size
            else _whole_factors(scan, asked.factor)
        )
        sizes = tuple(int(n * f + 0.5) for n, f in zip(old.shape, factors, strict=False))
        grid = Grid.of(sizes, old.affine @ regrid(old.shape, sizes))
        grid, resamples = (
            orthogonal(grid, across) if is_tilted else grid,
            is_tilted or bool(positions),
        )
        if max(factors) == 1 and asked.factor is None and not resamples:
            reason = "already close to cubes" if asked.isotropic else "no larger than that already"
            listener.warn(f"the voxels are {reason}, so nothing changes.")
    else:
        cubes = np.where(np.arange(3) < rank, asked.cubes or 0, old.spacing).tolist()
        grid, resamples = orthogonal(old, across, cubes) if like is None else grid_of(like), True
        change = GridChange(old, grid)
        if (
            not fraction_inside(change.matrix, grid.shape, old.shape)
            or math.prod(grid.shape[rank:]) > 1
        ):
            raise ArgumentError(
                "{like} lies outside the scan, or has more axes: give an image of the same place."
            )
        factors = [_factor_for(change, axis, axis == across) for axis in range(rank)]
    slices = int(old.shape[2] * factors[-1] + 0.5)
    if positions:  # fine enough for the widest step to be divided anywhere
        factors[-1] = min(math.ceil(1.5 * factors[-1] * np.diff(positions).max()), 2 * _MOST_FACTOR)
    return Plan(_layer_for(scan, factors, asked, listener), grid, resamples, slices)


def _factor_for(change: GridChange, axis: int, is_across_slices: bool) -> float:
    """That which gives the new voxels themselves, or else a whole one that gives finer ones."""
    size, ratio, filling = change.old.shape[axis], change.refinement(axis), change.fills(axis)
    is_thick = is_across_slices and change.old.spacing[axis] > 1.2 * change.old.spacing.min()
    is_worthwhile = size > 1 and ratio > (1.05 if is_thick else _WORTH_A_LAYER)
    is_exact = ratio > _WORTH_A_LAYER or all(map(change.fills, range(3)))
    if filling is not None and filling.size >= size and is_exact:
        return filling.size / size
    return min(math.ceil(ratio - 0.05), _MOST_FACTOR) if is_worthwhile else 1


def _layer_for(scan: io.Scan, factors: list[float], asked: Upsampling, listener: Listener) -> Any:
    axis = slice_axis(scan)
    if asked.is_from_paper:
        step = scan.spacing[axis or 0]
        if axis is not None and scan.thickness and scan.thickness < _GAP * step:
            _warn_of_gaps(
                scan.thickness, step, "the result treats the slices as touching", listener
            )
        return td.ReverseDiffusion(factor=[int(each) for each in factors], **_paper_options(asked))
    layer = td.load(asked.layer) if isinstance(asked.layer, Path) else copy.deepcopy(asked.layer)
    layer = td.LearnedUpsampling() if layer is None else layer
    if not isinstance(layer, td.LearnedUpsampling):
        raise ArgumentError("{layer} is a {}: give a LearnedUpsampling.", type(layer).__name__)
    layer.bounded = True
    layer.factor, layer.thickness = factors, _thicknesses(scan, factors, asked.thickness, listener)
    layer.profile = profile = asked.slice_profile or layer.profile
    if axis is not None and factors[axis] > 1 and isinstance(profile, str) and profile != "box":
        is_thick = scan.spacing[axis] > 1.2 * min(scan.spacing)
        if is_thick or factors[axis] == max(factors):
            layer.profile = [profile if other == axis else "box" for other in range(3)]
    return layer


def description(layer: Any) -> str:
    kind = (
        "learned reverse diffusion"
        if isinstance(layer, td.LearnedUpsampling)
        else "reverse diffusion"
    )
    return f"{kind} by {joined(layer.factor)}"


def _warn_of_gaps(thickness: float, step: float, outcome: str, listener: Listener) -> None:
    listener.warn(
        f"the slices are {thickness:.3g} mm thick but {step:.3g} mm apart. Nothing was measured in "
        f"the gaps, and {outcome}."
    )


def _thicknesses(
    scan: io.Scan, factors: Sequence[float], given: float | None, listener: Listener
) -> list[float]:
    """Over the step, for each axis."""
    widths, axis = [1.0] * len(factors), slice_axis(scan)
    if given is not None and (axis is None or factors[axis] == 1):
        axis = int(np.argmax(factors))
    thickness = given or scan.thickness
    if axis is None or not thickness or factors[axis] == 1:
        return widths
    step = scan.spacing[axis]
    if given is not None and given > _MOST_OVERLAP * step * 1.001:
        raise ArgumentError(
            "slices of {:.3g} mm that lie {:.3g} mm apart overlap too far to be parted: give "
            "{thickness} at most {:.3g}.",
            given,
            step,
            _MOST_OVERLAP * step,
        )
    widths[axis] = min(thickness / step, _OVERLAP if given is None else _MOST_OVERLAP)
    if abs(widths[axis] - 1) < 1 - _GAP:
        widths[axis] = 1.0
    elif widths[axis] < 1:
        _warn_of_gaps(thickness, step, "what the result shows there is inferred", listener)
    elif given is None and thickness > _OVERLAP * step * 1.001:
        text = (
            "the slices are {:.3g} mm thick and {:.3g} mm apart. Undoing all that overlap would "
            "amplify the noise, so they are taken to be {:.3g} mm thick; {thickness} overrides."
        )
        listener.note(Message(text, thickness, step, _OVERLAP * step))
    return widths


def _paper_options(asked: Upsampling) -> dict[str, Any]:
    start = asked.start or ("smooth" if asked.tolerance is None else "nearest")
    options = dict(SMOOTH if start == "smooth" else NEAREST)
    if asked.tolerance is not None or asked.iterations is not None:
        options |= {
            "iterations": asked.iterations,
            "rate": 1.0,
            "tolerance": asked.tolerance or 0.0,
        }
    return options


def _whole_factors(scan: io.Scan, factor: int | Sequence[int] | None) -> list[float]:
    """One for each axis. An axis with a single voxel is split only if it is asked for by name."""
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


def _ratios(scan: io.Scan, steps: Any, voxel_size: Any) -> list[float]:
    """Those that fill the field of view with a whole number of voxels. No axis gets coarser."""
    shape, wanted = scan.image.shape[2:], np.ravel(voxel_size).tolist()
    if len(wanted) not in (1, len(shape)):
        text = "{voxel_size} has {} numbers for {} axes: give 1 or {}."
        raise ArgumentError(text, len(wanted), len(shape), len(shape))
    axes = zip(
        shape,
        steps[: len(shape)].tolist(),
        np.broadcast_to(wanted, len(shape)).tolist(),
        strict=True,
    )
    return [max(int(n * step / size + 0.5) / n, 1.0) if n > 1 else 1.0 for n, step, size in axes]


def is_in_patches(found: Inspection) -> bool:
    """Whether the scan may be a label map. One that surely is gets refused."""
    origin, name, values = origin_of(found.header), found.source.name, found.labels()
    is_declared = (
        origin.format.startswith("NIfTI") and origin.header["intent_code"] == _LABEL_INTENT
    )
    entities, suffix, _ = name_parts(name) if isinstance(name, Path) else ((), "", "")
    is_sure = is_declared or bool(entities and suffix in ("dseg", "mask"))
    if values is not None:
        signs = [origin.storage.dtype.kind != "f" or values[-1] <= 2 * len(values), values[0] == 0]
        is_sure = is_sure or all(signs)
    if is_sure:
        raise ArgumentError(
            "{} is a label map, whose values are no intensities: give its scan, with this as "
            "{labels}. If it is an image after all, give {start:smooth}.",
            name,
        )
    return values is not None and any(signs)
