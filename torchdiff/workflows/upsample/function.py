"""`td.upsample`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from torchdiff.core.image import Spacing
from torchdiff.io.atomic import PathLike
from torchdiff.io.files import check_dtype
from torchdiff.io.objects import Given, ImageLike
from torchdiff.workflows.choice import as_source
from torchdiff.workflows.inputs import open_given
from torchdiff.workflows.listener import Listener, Progress
from torchdiff.workflows.pipeline.workspace import Workspace
from torchdiff.workflows.settings import Upsampling
from torchdiff.workflows.upsample.job import upsampled
from torchdiff.workflows.upsample.options import check_upsampling, layer_for


def upsample(
    image: ImageLike,
    factor: int | Sequence[int] | None = None,
    *,
    isotropic: bool = False,
    voxel_size: float | Sequence[float] | None = None,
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

    The result covers the input's field of view, and what was measured stays: reducing it by the
    slice profile gives the input back. It uses `LearnedUpsampling`, unless `start`, `tolerance` or
    `iterations` asks for `ReverseDiffusion`.

    Args:
        image: Of any kind that `denoise` takes, but no label map.
        factor: A whole number, or one per spatial axis.
        isotropic: In place of `factor`, choose those that bring the voxels close to cubes.
        voxel_size: In place of either, the size to reach in millimetres, or one per axis. Any ratio
            will do. An axis that is finer already stays as it is.
        thickness: The slices' own thickness in millimetres. By default it is the one in the DICOM
            headers or the sidecar, and else the step between them.
        slice_profile: ``"box"``, the default, or ``"gaussian"``.
        spacing: As for `denoise`.
        denoise: First remove the noise, as `denoise` does with no options.
        tune: First adapt the layer to this scan, on thick slices made along its finer axes. It
            stays as it is unless planes that were held back gain.
        minutes: The most time to spend on that.
        layer: A `LearnedUpsampling` or its layer file, whose weights replace the preset's.
        start: ``"smooth"`` is the more accurate on anatomy, and ``"nearest"`` is the paper's.
        tolerance: Iterate until the flow has fallen to this part of its peak; 0.001 gives the
            paper's hard edges. The default start is then ``"nearest"``.
        iterations: Take so many full steps instead.
        dtype: As for `denoise`.
        device: As for `denoise`.
        details: Return an `Outcome`.
        progress: As for `denoise`.

    Returns:
        An image of the kind that was given, with the geometry of the finer grid; or an `Outcome`.

    Examples:
        >>> import numpy as np
        >>> upsample(np.zeros((8, 8, 5)), voxel_size=1, spacing=(1, 1, 4.6)).shape
        (8, 8, 23)
    """
    check_dtype(dtype)
    given, listener = Given(image), Listener(progress)
    asked = Upsampling(
        factor=factor,
        isotropic=isotropic,
        voxel_size=voxel_size,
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
    source = open_given(image, given, spacing, listener)
    done = upsampled(source, layer_for(source.header, asked, listener), asked, Workspace(listener))
    return done.like(given, dtype, details)
