"""The layer that makes a scan's voxels smaller, as the options ask."""

import copy
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import torchdiff as td
from torchdiff import io
from torchdiff.core.checks import check_choice, check_count, check_range
from torchdiff.io.scan import origin_of, slice_axis
from torchdiff.io.sidecars import name_parts
from torchdiff.messages import ArgumentError, Message
from torchdiff.workflows.inputs import pick_device
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.pipeline.inspection import Inspection
from torchdiff.workflows.settings import NEAREST, SLICE_PROFILES, SMOOTH, Upsampling
from torchdiff.workflows.text import joined

_GAP = 0.98  # slices thinner than this part of their step do not touch
_OVERLAP, _MOST_OVERLAP = 1.5, 2.0  # steps; undoing more than the first amplifies the noise
_LABEL_INTENT = 1002  # NIfTI's code


def check_upsampling(asked: Upsampling) -> None:
    if (asked.factor is not None) + asked.isotropic + (asked.voxel_size is not None) != 1:
        raise ArgumentError(
            "say how far to upsample: give either {factor} or {isotropic:True}, or else "
            "{voxel_size}."
        )
    if asked.tolerance is not None and asked.iterations is not None:
        raise ArgumentError("{tolerance} and {iterations} each end the run: keep one.")
    learned = (
        asked.voxel_size,
        asked.thickness,
        asked.slice_profile,
        asked.layer,
        asked.tune or None,
    )
    if asked.is_from_paper and any(each is not None for each in learned):
        raise ArgumentError(
            "{start}, {tolerance} and {iterations} choose the paper's method, which takes no "
            "{voxel_size}, {thickness}, {slice_profile}, {layer} or {tune:True}: keep one kind."
        )
    if asked.minutes is not None and not asked.tune:
        raise ArgumentError("{minutes} bounds the time of {tune:True}: give both, or neither.")
    for name in ("voxel_size", "thickness", "minutes"):
        if (value := getattr(asked, name)) is not None:
            check_range(name, np.ravel(value).tolist(), schedule=True)
    if asked.start is not None:
        check_choice("start", asked.start, ("smooth", "nearest"))
    if asked.slice_profile is not None:
        check_choice("slice_profile", asked.slice_profile, SLICE_PROFILES)
    pick_device(asked.device)


def layer_for(scan: io.Scan, asked: Upsampling, listener: Listener) -> Any:
    """The scan need not hold voxels."""
    factors = (
        _whole_factors(scan, asked.factor)
        if asked.voxel_size is None
        else _ratios(scan, asked.voxel_size)
    )
    if max(factors) == 1 and asked.factor is None:
        reason = "already close to cubes" if asked.isotropic else "no larger than that already"
        listener.warn(f"the voxels are {reason}, so nothing changes.")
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


def _ratios(scan: io.Scan, voxel_size: float | Sequence[float]) -> list[float]:
    """Those that fill the field of view with a whole number of voxels. No axis gets coarser."""
    shape, wanted = scan.image.shape[2:], np.ravel(voxel_size).tolist()
    if len(wanted) not in (1, len(shape)):
        text = "{voxel_size} has {} numbers for {} axes: give 1 or {}."
        raise ArgumentError(text, len(wanted), len(shape), len(shape))
    axes = zip(shape, scan.spacing, np.broadcast_to(wanted, len(shape)).tolist(), strict=True)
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
            "{} is a label map, whose values are no intensities: resample it by nearest neighbour. "
            "If it is an image after all, give {start:smooth}.",
            name,
        )
    return values is not None and any(signs)
