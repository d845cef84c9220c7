"""What a job works on: the device, the user's images, and their spacing."""

import dataclasses
import math
import os
from pathlib import Path

import numpy as np
import torch

from torchdiff.core.image import THICK_RATIO, Spacing, arc_lengths, working_spacing
from torchdiff.core.interface import Filter
from torchdiff.io.objects import Given, ImageLike
from torchdiff.io.scan import Scan, slice_axis
from torchdiff.messages import Argument, ArgumentError
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.reporter import Reporter
from torchdiff.workflows.text import joined

_FAR = 1e6  # millimetres; stands for an infinite step in a header


def pick_device(name: str | torch.device) -> torch.device:
    """The device of this name, if it works. Under torchrun or SLURM, "cuda" is the local GPU."""
    rank = os.environ.get("LOCAL_RANK", os.environ.get("SLURM_LOCALID", ""))
    if name == "cuda" and rank.isdecimal() and torch.cuda.is_available():
        name = f"cuda:{int(rank) % torch.cuda.device_count()}"
    try:
        return torch.ones(1, device=name).cpu().to(name).device
    except Exception as error:  # torch raises several kinds, depending on the device
        raise ArgumentError(
            "{} is not available here: use {device:cpu}.", Argument("device", name)
        ) from error


class _Respaced(Scan):
    """A scan whose spacing the caller gave."""


def with_spacing(scan: Scan, spacing: Spacing) -> Scan:
    """The scan as the filter is to see it, if a spacing is given in place of its own."""
    if spacing is None:
        return scan
    shape = scan.image.shape[2:]
    arc_lengths(spacing, shape)  # which checks it
    affine = scan.affine.copy()
    affine[:3, : len(shape)] *= np.minimum(np.asarray(spacing, float), _FAR) / scan.spacing
    axis = slice_axis(scan)  # a thickness that merely repeats the old step goes with that step
    is_step = axis is not None and np.isclose(scan.thickness or 0, scan.spacing[axis], rtol=1e-3)
    changes = {"affine": affine, "thickness": None if is_step else scan.thickness}
    return _Respaced(**vars(scan) | changes)


def spacing_for(scan: Scan, layer: Filter | None, dimensions: int | None) -> tuple[float, ...]:
    """The `working_spacing`, from the caller's spacing, or else the layer's, or else the scan's."""
    shape = scan.image.shape[2:]
    steps = tuple(step if step < _FAR / 2 else math.inf for step in scan.spacing)
    usual = None if layer is None or isinstance(scan, _Respaced) else layer.call_defaults.spacing
    if usual is not None:
        arc_lengths(usual, shape)  # which checks it
        steps = tuple(np.broadcast_to(np.asarray(usual, float), len(shape)).tolist())
    ratio = getattr(layer, "thick_ratio", None) or THICK_RATIO
    return working_spacing(steps, shape, dimensions, ratio)


def say_input(scan: Scan, name: object, reporter: Reporter) -> None:
    volumes, channels, *shape = scan.image.shape
    parts = [f"{joined(shape)} at {joined(scan.spacing)} mm"]
    if volumes > 1:
        parts.append(f"{volumes} volumes")
    if channels > 1:
        parts.append(f"{channels} channels")
    reporter.say("Input", f"{name}: {', '.join(parts)}")
    for note in scan.notes:
        reporter.warn(f"{name}: {note}")


def open_given(
    image: ImageLike, given: Given, spacing: Spacing, reporter: Reporter, name: str = "the image"
) -> Source:
    """The source for a function's image. A file keeps its name, which may say what it holds."""
    scan = with_spacing(given.scan, spacing)
    say_input(scan, name, reporter)
    return Source.of(scan, _name_of(image, name))


def open_companion(
    image: ImageLike | None, name: str, given: Given, first: Source
) -> Source | None:
    """The source for a mask or a second image, with any spacing that was given for the first."""
    if image is None:
        return None
    scan = given.companion(image, name)
    if isinstance(first.header, _Respaced):
        change = first.header.affine @ np.linalg.inv(given.scan.affine)
        scan = dataclasses.replace(scan, affine=change @ scan.affine)
    return Source.of(scan, _name_of(image, name))


def _name_of(image: ImageLike, otherwise: str) -> object:
    return Path(image) if isinstance(image, str | os.PathLike) else otherwise


def check_dimensions(dimensions: int | None) -> None:
    if dimensions not in (None, 2, 3):
        raise ArgumentError(
            "{} is not valid: use 2, 3 or None.", Argument("dimensions", dimensions)
        )
