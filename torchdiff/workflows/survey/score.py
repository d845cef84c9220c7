"""The scoring of filters on two repeats."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff import io
from torchdiff.core.image import checked_image
from torchdiff.io.matching import check_repeats
from torchdiff.io.voxels import in_hounsfield_units
from torchdiff.measure.metrics import bright_tissue, repeat_gain
from torchdiff.measure.noise.repeats import align
from torchdiff.measure.shading import Intensities
from torchdiff.messages import ArgumentError, Message
from torchdiff.workflows.choice import Choice, choose
from torchdiff.workflows.denoise.job import denoise_sources
from torchdiff.workflows.pipeline.inspection import read_mask, screened
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.pipeline.workspace import Workspace
from torchdiff.workflows.reporter import Silent
from torchdiff.workflows.settings import PRESETS, Files, FilterChoice, Settings

_AIR = -1000.0  # Hounsfield units
# A difference in scale is reported if it explains more than this fraction of the error.
_SCALE_FRACTION = 0.05


class Repeats(NamedTuple):
    scan: io.Scan
    """The first repeat."""
    second: Tensor
    measured: Tensor | None
    """The voxels that the scans do not mark as padding."""
    scored: Tensor
    sigma: float
    warnings: list[str]
    alignment: str | None
    """What was done to align the repeat, in words."""


def read_repeats(
    first: Path,
    second: Path | None,
    files: Files,
    *,
    match_scale: bool = False,
    as_stored: bool = False,
) -> Repeats:
    """Read and align two repeats. Without `second`, they are the scan's two middle volumes."""
    scan, other = map(screened, _two_scans(first, second, files))
    a, b = scan.image, other.image.reshape(scan.image.shape)
    measured = read_mask(None, [scan, other], first)
    alignment = None
    if not as_stored:
        b, alignment = _aligned(scan, b, measured)
    scored = (a + b).isfinite()
    scale = float(a[scored].mean() / b[scored].mean())
    if match_scale:
        if not 0 < scale < float("inf"):
            raise ArgumentError(
                "the repeats' means have no positive ratio: leave out {match_scale:True}."
            )
        b = b * scale
    if files.mask is None:
        is_ct = scan.modality == "CT" or in_hounsfield_units(a)
        plane = sorted(range(a.ndim - 2), key=lambda axis: round(scan.spacing[axis], 3))[:2]
        scored &= bright_tissue((a + b) / 2 - (_AIR if is_ct else 0), plane)
    if (chosen := read_mask(files.mask, [scan, other], first)) is not None:
        scored &= chosen
    if torch.equal(a[scored], b[scored]):
        raise ValueError(
            "the repeats do not differ in any voxel of tissue, so there is no noise to measure: "
            "give two separate scans of the same thing."
        )
    warnings: list[str] = []
    difference = (a - b)[scored]
    if (
        not match_scale
        and difference.mean().square() > _SCALE_FRACTION * difference.square().mean()
    ):
        warnings.append(
            Message(
                "the mean of A is {:.3g} times that of B, which counts as noise and makes gains "
                "read low. If that is the scanner's scaling, pass {match_scale:True}.",
                scale,
            )
        )
    return Repeats(
        scan, b, measured, scored, float(difference.square().mean() / 2) ** 0.5, warnings, alignment
    )


def _aligned(scan: io.Scan, second: Tensor, mask: Tensor | None) -> tuple[Tensor, str]:
    """The second scan moved onto the first, but not rescaled, and a description of the motion."""
    pairs = zip(*[x.flatten(0, 1)[:, None, None] for x in (scan.image, second)], strict=True)
    found = [align(checked_image(a, mask=mask), b)[1] for a, b in pairs]
    moved = torch.stack([torch.from_numpy(each.moved) for each in found]).reshape(second.shape)
    motion = found[0]._replace(intensities=Intensities(1.0, 1.0, 0.0))
    return moved, f"the second scan was {motion.in_words()}"


def _two_scans(first: Path, second: Path | None, files: Files) -> tuple[io.Scan, io.Scan]:
    scan = io.read(first, series=files.series_of(0))
    if second is not None:
        other = io.read(second, series=files.series_of(1))
        check_repeats(scan, other, first, second)
        return scan, other
    if len(scan.image) < 2:
        raise ValueError(f"{first} holds one volume: name its repeat too, as B.")
    start = (len(scan.image) - 1) // 2
    a, b = (dataclasses.replace(scan, image=scan.image[k : k + 1]) for k in (start, start + 1))
    return a, b


def contestants(presets: Sequence[str], layers: Sequence[Path]) -> dict[str, Choice | None]:
    """The filters to score, by name; the presets for MR and CT if none is named."""
    usual = [name for name in PRESETS if name != "pet"]
    asked = {name: FilterChoice(preset=name) for name in (presets if presets or layers else usual)}
    asked |= {str(file): FilterChoice(layer=file) for file in layers}
    return {name: choose(each) for name, each in asked.items()}


def gain(repeats: Repeats, choice: Choice | None, settings: Settings) -> float:
    """A filter's gain in decibels, over all volumes together."""
    scan = dataclasses.replace(repeats.scan, mask=repeats.measured)
    done = denoise_sources([Source.of(scan)], None, choice, settings, Workspace(Silent()))
    y, a, b, scored = (
        images.flatten(0, 1)[None]
        for images in (done.after.scan().image, scan.image, repeats.second, repeats.scored)
    )
    return float(repeat_gain(y, a, b, mask=scored))
