"""The layer that makes a scan's voxels smaller, as the options ask."""

import copy
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import torchdiff as td
from torchdiff import io
from torchdiff.core.checks import check_choice, check_range
from torchdiff.io import refinement
from torchdiff.io.scan import grid_of, origin_of, slice_axis
from torchdiff.io.sidecars import name_parts
from torchdiff.messages import ArgumentError
from torchdiff.workflows.inputs import pick_device
from torchdiff.workflows.pipeline.inspection import Inspection
from torchdiff.workflows.reporter import Reporter
from torchdiff.workflows.settings import NEAREST, SLICE_PROFILES, SMOOTH, Upsampling
from torchdiff.workflows.text import joined

_LABEL_INTENT = 1002  # NIfTI's code


class Plan(NamedTuple):
    layer: Any
    to: refinement.Refinement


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
        raise ArgumentError("{minutes} is the time limit of {tune:True}: give both, or neither.")
    for name in ("voxel_size", "cubes", "thickness", "minutes"):
        if (value := getattr(asked, name)) is not None:
            check_range(name, np.ravel(value).tolist(), schedule=True)
    if asked.start is not None:
        check_choice("start", asked.start, ("smooth", "nearest"))
    if asked.slice_profile is not None:
        check_choice("slice_profile", asked.slice_profile, SLICE_PROFILES)
    pick_device(asked.device)


def plan_for(scan: io.Scan, asked: Upsampling, like: io.Scan | None, reporter: Reporter) -> Plan:
    """The layer and the target grid for a scan. Only the headers of the scans are needed."""
    if origin_of(scan).positions and asked.is_from_paper:
        raise ArgumentError("the paper's method needs even slices: leave out its options.")
    if like is not None:
        to = refinement.to_grid(scan, grid_of(like))
    elif asked.cubes is not None:
        to = refinement.to_cubes(scan, asked.cubes)
    else:
        is_learned = not asked.is_from_paper
        to = refinement.by_factors(scan, asked.factor, asked.voxel_size, straightens=is_learned)
    if max(to.factors) == 1 and asked.factor is None and not to.resamples:
        reason = "already close to cubes" if asked.isotropic else "no larger than that already"
        reporter.warn(f"the voxels are {reason}, so nothing changes.")
    return Plan(_layer_for(scan, to.factors, asked, reporter), to)


def _layer_for(scan: io.Scan, factors: list[float], asked: Upsampling, reporter: Reporter) -> Any:
    axis = slice_axis(scan)
    if asked.is_from_paper:
        if gaps := refinement.gaps(scan, scan.thickness, axis):
            reporter.warn(f"{gaps}, and the result treats the slices as touching.")
        return td.ReverseDiffusion(factor=[int(each) for each in factors], **_paper_options(asked))
    layer = td.load(asked.layer) if isinstance(asked.layer, Path) else copy.deepcopy(asked.layer)
    layer = td.LearnedUpsampling() if layer is None else layer
    if not isinstance(layer, td.LearnedUpsampling):
        raise ArgumentError("{layer} is a {}: give a LearnedUpsampling.", type(layer).__name__)
    says = (reporter.warn, reporter.note)
    widths = refinement.relative_thicknesses(scan, factors, asked.thickness, *says)
    layer.factor, layer.thickness, layer.bounded = factors, widths, True
    layer.profile = profile = asked.slice_profile or layer.profile
    if axis is not None and factors[axis] > 1 and isinstance(profile, str) and profile != "box":
        is_thick = scan.spacing[axis] > 1.2 * min(scan.spacing)
        if is_thick or factors[axis] == max(factors):
            layer.profile = [profile if other == axis else "box" for other in range(3)]
    return layer


def description(layer: Any) -> str:
    kind = "learned " * isinstance(layer, td.LearnedUpsampling)
    return f"{kind}reverse diffusion by {joined(layer.factor)}"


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


def is_in_patches(found: Inspection) -> bool:
    """Whether the scan may be a label map. One that surely is gets refused."""
    origin, name, values = origin_of(found.header), found.source.name, found.labels()
    is_declared = (
        origin.format.startswith("NIfTI") and origin.header["intent_code"] == _LABEL_INTENT
    )
    entities, suffix, _ = name_parts(name) if isinstance(name, Path) else ((), "", "")
    is_sure = is_declared or bool(entities and suffix in ("dseg", "mask"))
    if values is not None:
        features = [
            origin.storage.dtype.kind != "f" or values[-1] <= 2 * len(values),
            values[0] == 0,
        ]
        is_sure = is_sure or all(features)
    if is_sure:
        raise ArgumentError(
            "{} is a label map, whose values are no intensities: give its scan, with this as "
            "{labels}. If it is an image after all, give {start:smooth}.",
            name,
        )
    return values is not None and any(features)
