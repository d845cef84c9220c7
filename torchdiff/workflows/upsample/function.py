"""The function `td.upsample`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from torchdiff.core.image import Spacing
from torchdiff.io.atomic import PathLike
from torchdiff.io.files import check_dtype, read_if_uneven
from torchdiff.io.objects import Given, ImageLike
from torchdiff.workflows.choice import as_source
from torchdiff.workflows.inputs import open_companion, open_given
from torchdiff.workflows.pipeline.workspace import Workspace
from torchdiff.workflows.reporter import Progress, Reporter
from torchdiff.workflows.settings import Upsampling
from torchdiff.workflows.upsample.job import moved_labels, upsampled
from torchdiff.workflows.upsample.options import check_upsampling, plan_for


def upsample(
    image: ImageLike,
    factor: int | Sequence[int] | None = None,
    *,
    isotropic: bool = False,
    voxel_size: float | Sequence[float] | None = None,
    cubes: float | None = None,
    like: ImageLike | None = None,
    labels: ImageLike | None = None,
    thickness: float | None = None,
    slice_profile: str | None = None,
    spacing: Spacing = None,
    denoise: bool = False,
    tune: bool = False,
    minutes: float | None = None,
    layer: nn.Module | PathLike | None = None,
    start: str | None = None,
    tolerance: float | None = None,
    iterations: int | None = None,
    dtype: str = "float32",
    device: str | torch.device | None = None,
    details: bool = False,
    progress: Progress | None = None,
) -> Any:
    """Make thin slices from thick ones, exactly as ``torchdiff upsample`` does.

    Without `cubes` or `like` the result covers the input's field of view, and downsampling it by
    the slice profile gives the input back, unless that would need values outside the input's range.
    It uses `LearnedUpsampling`, unless `start`, `tolerance` or `iterations` asks for
    `ReverseDiffusion`.

    Args:
        image: Of any kind that `denoise` takes, but not a label map.
        factor: A whole number, or one per spatial axis.
        isotropic: In place of `factor`, choose those that bring the voxels close to cubes.
        voxel_size: In place of either, the target size in millimetres, or one per axis. Any ratio
            will do. An axis that is finer already stays as it is.
        cubes: In place of those, the side of exactly cubic voxels, in millimetres.
        like: In place of those, an image whose grid the result gets exactly, at any orientation.
            If either is a bare array, the two are taken to have the same field of view.
        labels: A label map to resample too, by nearest neighbour.
        thickness: The slices' own thickness in millimetres. By default it is the one in the DICOM
            headers or the sidecar, and else the step between them.
        slice_profile: ``"box"``, the default, or ``"gaussian"``.
        spacing: As for `denoise`.
        denoise: First remove the noise, as `denoise` does with no options.
        tune: First fine-tune the layer on this scan, with thick slices simulated along its finer
            axes. The tuned layer is used only if it is better on held-out planes.
        minutes: The time limit for `tune`.
        layer: A `LearnedUpsampling` or its layer file, whose weights replace the preset's.
        start: The initial interpolation of `ReverseDiffusion`. ``"smooth"`` is more accurate on
            anatomy, and ``"nearest"`` is the paper's.
        tolerance: Iterate until the flow has fallen to this fraction of its peak; 0.001 gives the
            paper's hard edges. The default start is then ``"nearest"``.
        iterations: Take this many full steps instead.
        dtype: As for `denoise`.
        device: As for `denoise`.
        details: Return an `Outcome`.
        progress: As for `denoise`.

    Returns:
        An image of the kind that was given, with the geometry of the new grid; or an `Outcome`.
        With `labels` and without `details`, a tuple of that image and the new label map.

    Examples:
        >>> import numpy as np
        >>> upsample(np.zeros((8, 8, 5)), voxel_size=1, spacing=(1, 1, 4.6)).shape
        (8, 8, 23)
    """
    check_dtype(dtype)
    try:
        given, reporter = Given(image), Reporter(progress)
    except ValueError as error:
        given, reporter = Given(read_if_uneven(image, None, error)), Reporter(progress)
    asked = Upsampling(
        factor=factor,
        isotropic=isotropic,
        voxel_size=voxel_size,
        cubes=cubes,
        like=like,
        thickness=thickness,
        slice_profile=slice_profile,
        layer=as_source(layer),
        denoise=denoise,
        tune=tune,
        minutes=minutes,
        start=start,
        tolerance=tolerance,
        iterations=iterations,
        device=given.device if device is None else device,
    )
    check_upsampling(asked)
    source = open_given(image, given, spacing, reporter)
    scan, space = source.header, Workspace(reporter)
    plan = plan_for(scan, asked, None if like is None else given.reference(like, scan), reporter)
    found = open_companion(labels, "the label map", given, source)
    moved = None if found is None else moved_labels(found, plan, scan, space).scan()
    result = upsampled(source, plan, asked, space).like(given, dtype, details)
    if moved is None or found is None:
        return result
    new_labels = given.companion_like(labels, moved, found.header)
    return dataclasses.replace(result, labels=new_labels) if details else (result, new_labels)
