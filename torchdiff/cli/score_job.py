"""The scoring of filters on two repeats."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdiff import io
from torchdiff.cli import options
from torchdiff.cli.denoiser import Denoiser, Settings
from torchdiff.cli.outputs import kept_positive
from torchdiff.core.image import admit
from torchdiff.io.scan import check_counterparts, in_hounsfield_units
from torchdiff.measure.metrics import bright_tissue, repeat_gain
from torchdiff.measure.sampling import voxels_of

_AIR = -1000.0  # Hounsfield units
_SCALE_SHARE = 0.05  # of the repeats' squared difference; a scale that explains more is named


class Repeats(NamedTuple):
    scan: io.Scan
    """The first repeat."""
    second: Tensor
    measured: Tensor | None
    """The voxels that the scans do not mark as padding."""
    scored: Tensor
    sigma: float
    doubts: list[str]


def read_repeats(
    first: Path, second: Path | None, series: tuple[str, ...], settings: Settings, match_scale: bool
) -> Repeats:
    scan, other = _two_scans(first, second, series)
    a, b = scan.image, other.image.reshape(scan.image.shape)
    measured = options.read_mask(None, [scan, other], first)
    scored = (a + b).isfinite()
    scale = float(a[scored].mean() / b[scored].mean())
    if match_scale:
        if not 0 < scale < float("inf"):
            raise ValueError("the repeats' means have no positive ratio: leave out --match-scale.")
        b = b * scale
    if settings.mask is None:
        is_ct = scan.modality == "CT" or in_hounsfield_units(a)
        plane = sorted(range(a.ndim - 2), key=lambda axis: round(scan.spacing[axis], 3))[:2]
        scored &= bright_tissue((a + b) / 2 - (_AIR if is_ct else 0), plane)
    if (chosen := options.read_mask(settings.mask, [scan, other], first)) is not None:
        scored &= chosen
    if torch.equal(a[scored], b[scored]):
        raise ValueError(
            "the repeats do not differ in any voxel of tissue, so there is no noise to measure: "
            "give two separate scans of the same thing."
        )
    doubts = []
    difference = (a - b)[scored]
    if not match_scale and difference.mean().square() > _SCALE_SHARE * difference.square().mean():
        doubts.append(
            f"the mean of A is {scale:.3g} times that of B, which counts as noise and makes gains "
            "read low. If that is the scanner's scaling, pass --match-scale."
        )
    return Repeats(scan, b, measured, scored, float(difference.square().mean() / 2) ** 0.5, doubts)


def _two_scans(
    first: Path, second: Path | None, series: tuple[str, ...]
) -> tuple[io.Scan, io.Scan]:
    names = series * 2 or (None, None)
    scan = io.read(first, series=names[0])
    if second is not None:
        other = io.read(second, series=names[1])
        check_counterparts(scan, other, first, second)
        if scan.image.shape[1] != other.image.shape[1]:
            raise ValueError(f"{first} and {second} differ in channels: give two that match.")
        return scan, other
    if len(scan.image) < 2:
        raise ValueError(f"{first} holds one volume: name its repeat too, as B.")
    start = (len(scan.image) - 1) // 2
    a, b = (dataclasses.replace(scan, image=scan.image[k : k + 1]) for k in (start, start + 1))
    return a, b


@torch.no_grad()
def gain(repeats: Repeats, choice: tuple[Any, str], settings: Settings) -> float:
    """In decibels, over all volumes together."""
    denoiser, mask = Denoiser(repeats.scan, choice, settings), repeats.measured
    denoiser.settle()
    results = [
        kept_positive(denoiser(x, mask, denoiser.noise(voxels_of(admit(x, mask=mask)))), x)
        for x in repeats.scan.image.split(1)
    ]
    y, a, b, scored = (
        images.flatten(0, 1)[None]
        for images in (torch.cat(results), repeats.scan.image, repeats.second, repeats.scored)
    )
    return float(repeat_gain(y, a, b, mask=scored))
