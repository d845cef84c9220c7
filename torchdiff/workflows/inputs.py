"""What a job works on: the device, the scans' spacing, and the mask."""

import functools
import operator
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.image import Spacing, arc_lengths, working_spacing
from torchdiff.core.interface import Filter
from torchdiff.io import Scan, read
from torchdiff.io.objects import Given, ImageLike
from torchdiff.io.scan import check_counterparts, check_same_grid, in_axes_of
from torchdiff.messages import Argument, ArgumentError
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.text import joined


def pick_device(name: str | torch.device) -> torch.device:
    """Under torchrun or SLURM, plain "cuda" is this process's own GPU."""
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
    affine = np.eye(4)
    affine[range(len(shape)), range(len(shape))] = np.asarray(spacing, float)
    return _Respaced(**vars(scan) | {"affine": affine})


def spacing_for(scan: Scan, layer: Filter | None, dimensions: int | None) -> tuple[float, ...]:
    """The `working_spacing` of the one that was given, else the layer's, else the scan's own."""
    shape, steps = scan.image.shape[2:], scan.spacing
    usual = None if layer is None or isinstance(scan, _Respaced) else layer.call_defaults.spacing
    if usual is not None:
        arc_lengths(usual, shape)  # which checks it
        steps = tuple(np.broadcast_to(np.asarray(usual, float), len(shape)).tolist())
    return working_spacing(steps, shape, dimensions)


def say_input(scan: Scan, name: object, listener: Listener) -> None:
    volumes, channels, *shape = scan.image.shape
    parts = [f"{joined(shape)} at {joined(scan.spacing)} mm"]
    if volumes > 1:
        parts.append(f"{volumes} volumes")
    if channels > 1:
        parts.append(f"{channels} channels")
    listener.say("Input", f"{name}: {', '.join(parts)}")
    for note in scan.notes:
        listener.warn(f"{name}: {note}")


def working_mask(
    scans: Sequence[Scan],
    mask: Scan | None = None,
    name: object = "the image",
    mask_name: object = "the mask",
) -> Tensor | None:
    """Where to work: inside the mask, and outside what any of the scans marks as padding."""
    shape = (1, 1, *scans[0].image.shape[2:])
    masks = [s.mask.flatten(0, 1).all(0).reshape(shape) for s in scans if s.mask is not None]
    if mask is not None:
        mask = in_axes_of(mask, scans[0])
        check_same_grid(scans[0], mask, name, mask_name)
        if mask.image.shape[:2] != (1, 1):
            raise ValueError(f"{mask_name} holds several volumes: give a mask with one.")
        masks.append(mask.image.abs().reshape(shape) > 0)
        if not masks[-1].any():
            raise ValueError(
                f"{mask_name} is zero everywhere: give a mask that is non-zero where to work."
            )
    return functools.reduce(operator.and_, masks) if masks else None


def read_mask(path: Path | None, scans: Sequence[Scan], source: Path) -> Tensor | None:
    return working_mask(scans, None if path is None else read(path), source, path)


def given_mask(mask: ImageLike | None, image: Given, others: Sequence[Scan] = ()) -> Tensor | None:
    found = None if mask is None else image.companion(mask, "the mask")
    return working_mask([image.scan, *others], found)


def check_repeats(scan: Scan, other: Scan, name: object, other_name: object) -> None:
    """Require a voxel of the other scan for each voxel of the first."""
    check_counterparts(scan, other, name, other_name)
    if scan.image.shape[1] != other.image.shape[1]:
        raise ValueError(f"{name} and {other_name} differ in channels: give two that match.")


def check_dimensions(dimensions: int | None) -> None:
    if dimensions not in (None, 2, 3):
        raise ArgumentError(
            "{} is not valid: use 2, 3 or None.", Argument("dimensions", dimensions)
        )
