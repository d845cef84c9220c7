"""Upsampling, in memory and from file to file."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchdiff as td
from torchdiff import io
from torchdiff.core.checks import check_choice
from torchdiff.core.image import Spacing
from torchdiff.io.files import check_dtype
from torchdiff.io.objects import Given, ImageLike
from torchdiff.messages import ArgumentError
from torchdiff.workflows.guard import Inputs
from torchdiff.workflows.inputs import pick_device, say_input, with_spacing
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.outcome import Outcome
from torchdiff.workflows.outputs import check_outputs, deliver
from torchdiff.workflows.screening import extreme_voxels
from torchdiff.workflows.settings import NEAREST, SMOOTH, Files, Upsampling
from torchdiff.workflows.text import joined

_GAP = 0.98  # slices thinner than this share of their step do not touch


def upsample(
    image: ImageLike,
    factor: int | Sequence[int] | None = None,
    *,
    isotropic: bool = False,
    spacing: Spacing = None,
    start: str | None = None,
    tolerance: float | None = None,
    iterations: int | None = None,
    dtype: str = "float32",
    device: str | torch.device | None = None,
    details: bool = False,
) -> Any:
    """Make the voxels smaller and keep each one's mean, as ``torchdiff upsample`` does.

    The result covers exactly the input's field of view.

    Args:
        image: Of any kind that `denoise` takes.
        factor: A whole number, or one per spatial axis.
        isotropic: In place of `factor`, choose those that bring the voxels close to cubes.
        spacing: As for `denoise`. Only `isotropic` depends on it.
        start: ``"smooth"``, the default, is the more accurate on anatomy. ``"nearest"`` is the
            paper's.
        tolerance: Iterate until the flow has fallen to this share of its peak; 0.001 gives the
            paper's hard edges. The default start is then ``"nearest"``.
        iterations: Take so many full steps instead.
        dtype: As for `denoise`.
        device: As for `denoise`.
        details: Return an `Outcome`.

    Returns:
        An image of the kind that was given, with the geometry of the finer grid; or an `Outcome`.

    Examples:
        >>> import numpy as np
        >>> upsample(np.zeros((8, 8, 5)), isotropic=True, spacing=(1, 1, 3)).shape
        (8, 8, 15)
    """
    check_dtype(dtype)
    given, listener = Given(image), Listener()
    asked = Upsampling(
        factor=factor,
        isotropic=isotropic,
        start=start,
        tolerance=tolerance,
        iterations=iterations,
        device=given.device if device is None else device,
    )
    _check(asked)
    scan = with_spacing(given.scan, spacing)
    say_input(scan, "the image", listener)
    layer, fine = _upsample_scan(scan, asked, listener)
    result = given.like(fine.image, dtype)
    if not details:
        return result
    description = f"reverse diffusion by {joined(layer.factor)}"
    notes = tuple(listener.notes)
    return Outcome(
        image=result, layer=layer, description=description, spacing=fine.spacing, notes=notes
    )


def upsample_file(
    source: Path, output: Path, asked: Upsampling, files: Files, listener: Listener
) -> None:
    _check(asked)
    check_outputs(output, files, Inputs([source]))
    scan = io.read(source, series=files.series_of(0))
    say_input(scan, source, listener)
    (layer, fine), figure = _upsample_scan(scan, asked, listener), None
    if files.report is not None:
        from torchdiff.workflows.report.figure import upsampling_report

        figure = upsampling_report(scan, fine.image, f"{source.name} by {joined(layer.factor)}")
    deliver({output: fine}, files, listener, figure)


def _check(asked: Upsampling) -> None:
    if (asked.factor is None) != asked.isotropic:
        raise ArgumentError("say how far to upsample: give either {factor} or {isotropic:True}.")
    if asked.tolerance is not None and asked.iterations is not None:
        raise ArgumentError("{tolerance} and {iterations} each end the run: keep one.")
    if asked.start is not None:
        check_choice("start", asked.start, ("smooth", "nearest"))
    pick_device(asked.device)


@torch.no_grad()
def _upsample_scan(scan: io.Scan, asked: Upsampling, listener: Listener) -> tuple[Any, io.Scan]:
    """The layer, and its result."""
    factors = _factors(scan, asked.factor)
    layer = td.ReverseDiffusion(factor=factors, **_layer_options(asked))
    if asked.isotropic and max(factors) == 1:
        listener.warn("the voxels are already close to cubes, so nothing changes.")
    if len(factors) == 3 and scan.thickness and scan.thickness < _GAP * scan.spacing[2]:
        listener.warn(
            f"the slices are {scan.thickness:.3g} mm thick but {scan.spacing[2]:.3g} mm apart. "
            "Nothing was measured in the gaps, and the result treats the slices as touching."
        )
    listener.say("Filter", layer)
    mask = scan.mask
    if (extreme := extreme_voxels(scan.image, listener)) is not None:
        mask = ~extreme if mask is None else mask & ~extreme
    fine = scan.with_image(layer(scan.image.to(pick_device(asked.device)), mask=mask))
    listener.say("Output", f"{joined(fine.image.shape[2:])} at {joined(fine.spacing)} mm")
    return layer, fine


def _layer_options(asked: Upsampling) -> dict[str, Any]:
    start = asked.start or ("smooth" if asked.tolerance is None else "nearest")
    options = dict(SMOOTH if start == "smooth" else NEAREST)
    if asked.tolerance is not None or asked.iterations is not None:
        options |= {
            "iterations": asked.iterations,
            "rate": 1.0,
            "tolerance": asked.tolerance or 0.0,
        }
    return options


def _factors(scan: io.Scan, factor: int | Sequence[int] | None) -> list[int]:
    """One for each axis. An axis with a single voxel is split only if it is asked for by name."""
    shape = scan.image.shape[2:]
    if factor is None:
        steps = [
            step if size > 1 else math.inf for step, size in zip(scan.spacing, shape, strict=True)
        ]
        return [int(step / min(steps) + 0.5) if step < math.inf else 1 for step in steps]
    given = np.ravel(factor).tolist()
    if len(given) == 1:
        return [given[0] if size > 1 else 1 for size in shape]
    if len(given) != len(shape):
        raise ArgumentError(
            "{factor} has {} numbers for {} axes: give 1 or {}.", len(given), len(shape), len(shape)
        )
    return given
