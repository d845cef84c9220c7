"""The scans that a fit learns from, opened and inspected as `denoise` would."""

import dataclasses
import functools

import torch

from torchdiff.core.image import checked_image
from torchdiff.core.interface import Filter
from torchdiff.io.scan import Scan
from torchdiff.measure.noise.repeats import align, compare
from torchdiff.messages import ArgumentError, Message
from torchdiff.solvers.acquired import AcquiredGrid, Planes, Shrunk
from torchdiff.workflows.choice import is_current
from torchdiff.workflows.inputs import spacing_for
from torchdiff.workflows.pipeline.inspection import inspect, screened
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.pipeline.workspace import Workspace
from torchdiff.workflows.reporter import Reporter
from torchdiff.workflows.settings import FitData

# A reference is aligned only if that cuts the squared difference to this fraction.
_WORTHWHILE = 0.9


def prepared_case(
    given: FitData, layer: Filter, reporter: Reporter, scans: dict[str, Scan]
) -> dict[str, Scan]:
    """A training case prepared as `denoise` would, with its repeat or its reference aligned."""
    found = inspect(Source.of(scans["image"]), None, Workspace(reporter))
    scans = {role: screened(scan) for role, scan in scans.items()}
    if found.others:
        scans = {role: _volumes(scan, found.kept) for role, scan in scans.items()}
    if given.repeats:
        if len(found.kept) < 2:
            raise ArgumentError(
                "{repeats:True} needs scans of two volumes or more: give {second} instead."
            )
        series = scans["image"]
        scans = {"image": _volumes(series, slice(-1)), "second": _volumes(series, slice(1, None))}

    first = scans["image"]
    spacing, role = (
        spacing_for(first, layer, given.dimensions),
        "target" if "target" in scans else "second",
    )
    if role in scans:
        images = (scans[k].image.reshape(-1, 1, 1, *first.image.shape[2:]) for k in ("image", role))
        moved = [
            _matched(a, b, reporter)
            if role == "target"
            else compare(checked_image(a, spacing), b).second
            for a, b in zip(*images, strict=True)
        ]
        scans[role] = first.with_image(torch.cat(moved).reshape(first.image.shape))
    grid = found.acquired_grid(spacing, given.dimensions) if is_current(layer) else None
    return scans if grid is None else {role: _shrunk(scan, grid) for role, scan in scans.items()}


def _volumes(scan: Scan, which: list[int] | slice) -> Scan:
    mask = None if scan.mask is None else scan.mask.all(0, keepdim=True)
    return dataclasses.replace(scan, image=scan.image[which], mask=mask)


def _matched(x: torch.Tensor, clean: torch.Tensor, reporter: Reporter) -> torch.Tensor:
    """The reference aligned to the scan and matched in scale, unless it already matches."""
    image = checked_image(x)
    try:
        moved, found = align(image, clean)
    except ValueError as error:
        text = "a reference in {clean} shows other anatomy or another contrast than its scan: {}."
        raise ArgumentError(text, "give each scan its own, in the same order") from error
    # The Rician bias of dark voxels is no fault of the reference.
    valid = image.tissue() & (moved + clean).isfinite()
    bright = valid & (moved >= moved[valid].mean())
    before, after = ((x - each)[bright].square().sum() for each in (clean, moved))
    if not after < _WORTHWHILE * before:
        return clean
    text = Message("a reference in {clean} did not match its scan, so it was {}.", found.in_words())
    if reporter.phrase(text) not in reporter.notes:  # a case is read more than once
        reporter.warn(text)
    return moved


def _shrunk(scan: Scan, grid: AcquiredGrid) -> Scan:
    small = Shrunk(grid, functools.partial(list, [Planes.of(scan.image, scan.mask)]))
    return scan.with_image(small.image.where(small.mask, torch.nan))
