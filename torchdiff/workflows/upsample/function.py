"""Upsampling in memory: the function, and the part of it that the command shares."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from torchdiff import io
from torchdiff.core.image import Spacing
from torchdiff.io.atomic import PathLike
from torchdiff.io.files import check_dtype
from torchdiff.io.objects import Given, ImageLike
from torchdiff.workflows.choice import as_source
from torchdiff.workflows.denoise.scans import denoise_scans
from torchdiff.workflows.inputs import pick_device, say_input, with_spacing, working_mask
from torchdiff.workflows.listener import Listener, Progress, Silent
from torchdiff.workflows.outcome import Outcome
from torchdiff.workflows.report.comparison import Comparison
from torchdiff.workflows.screening import extreme_voxels
from torchdiff.workflows.settings import Settings, Upsampling
from torchdiff.workflows.text import joined
from torchdiff.workflows.upsample.setup import (
    check_no_labels,
    check_upsampling,
    description,
    layer_for,
)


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
    scan = with_spacing(given.scan, spacing)
    say_input(scan, "the image", listener)
    used, comparison = upsample_scan(scan, "the image", asked, listener)
    result = given.like(comparison.result, dtype)
    if not details:
        return result
    return Outcome(
        image=result,
        layer=used,
        description=description(used),
        spacing=tuple(comparison.spacing),
        notes=comparison.notes,
        _comparison=comparison.bare(),
    )


@torch.no_grad()
def upsample_scan(
    scan: io.Scan, name: object, asked: Upsampling, listener: Listener
) -> tuple[Any, Comparison]:
    """The layer that ran, and its result beside the scan."""
    layer, x, mask = layer_for(scan, asked, listener), scan.image, scan.mask
    if not asked.is_from_paper:
        check_no_labels(scan, name)
    if asked.denoise:
        done = denoise_scans(
            [scan], working_mask([scan]), None, Settings(device=asked.device), listener
        )
        x = done.result.reshape(x.shape)
    if (extreme := extreme_voxels(x, Silent() if asked.denoise else listener)) is not None:
        mask = ~extreme if mask is None else mask & ~extreme
    layer = layer.to(device := pick_device(asked.device))
    if asked.tune:
        from torchdiff.workflows.upsample.tuning import tuned

        layer = tuned(layer, dataclasses.replace(scan, image=x, mask=mask), asked, listener)
    listener.say("Filter", layer)
    fine = scan.with_image(layer(x.to(device), mask=mask))
    sizes = f"{joined(fine.image.shape[2:])} at {joined(fine.spacing)} mm"
    listener.say("Output", sizes)
    account = (
        f"The voxels of {joined(scan.spacing)} mm were {'denoised, and ' * asked.denoise}made "
        f"smaller by {description(layer)}. The result is {sizes}."
    )
    title = getattr(name, "name", "The image")
    return layer, Comparison(title, scan, fine.image, account, tuple(listener.notes), fine.spacing)
