"""Reading a series as a scan."""

import collections
import dataclasses
import functools
import hashlib
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydicom import pixels

from torchdiff.io.dicom import vendors, volumes
from torchdiff.io.dicom.decoder import decoded
from torchdiff.io.dicom.frames import Frame, frame_count
from torchdiff.io.dicom.listing import (
    PIXELS,
    choose_series,
    header,
    is_collection,
    listing_of,
    stubs,
)
from torchdiff.io.dicom.reconcile import Reading, acquisition_keys, reconciled
from torchdiff.io.dicom.stack import affine_of, arrange, even_runs, mean_affine
from torchdiff.io.dicom.volumes import Grid
from torchdiff.io.gradients import Gradients
from torchdiff.io.scan import LPS, Origin, Scan, assemble, with_origin
from torchdiff.io.unpacking import Unpacked
from torchdiff.io.voxels import Array, Storage, check_claim, check_held, to_tensor

_GE_B = 0x00431039
_LEAST_WEIGHTING = 50  # s/mm2; diffusion tools take lower b-values for 0


class _Opened(NamedTuple):
    grid: Grid
    notes: list[str]
    archive: Unpacked | None


def read(path: Path, series: str | None) -> Scan:
    with warnings.catch_warnings(action="ignore"):  # pydicom remarks on every irregular attribute
        return _scan(_open(path, series))


def read_runs(path: Path, series: str | None) -> list[Scan]:
    """A series with uneven steps, as one scan for each run of equal ones."""
    with warnings.catch_warnings(action="ignore"):
        opened = _open(path, series)
        return [_scan(opened._replace(grid=run), is_last=False) for run in even_runs(opened.grid)]


def read_uneven(path: Path, series: str | None) -> Scan:
    """A series with uneven steps as one scan, whose origin has the slices' true `positions`."""
    with warnings.catch_warnings(action="ignore"):
        opened = _open(path, series)
        affine, positions = mean_affine(opened.grid)
        scan = dataclasses.replace(_scan(opened, affine=affine), thickness=None)
    steps = np.diff(positions) * scan.spacing[2]
    note = (
        f"its steps are uneven, from {steps.min():.3g} to {steps.max():.3g} mm, and are made even"
    )
    return with_origin(scan, [note], positions=tuple(positions.tolist()))


def _open(path: Path, series: str | None) -> _Opened:
    files, notes, archive = [path], [], None
    if is_collection(path):
        listing = listing_of(path)
        files, archive = choose_series(listing, series).files, listing.archive
        notes = [
            f"{file.name} is too short to be DICOM, and was left out" for file in stubs(listing)
        ]
    datasets = [header(file.absolute()) for file in files]
    for dataset in datasets:
        _check(dataset)
    first = datasets[0]
    count = sum(map(frame_count, datasets))
    check_claim((count, first.Rows, first.Columns, _channels(first)), float)
    originals = _without_copies(datasets)
    frames = [frame for dataset in originals for frame in vendors.frames_of(dataset, notes)]
    return _Opened(arrange(vendors.with_philips_scale(frames, notes), notes), notes, archive)


def _check(dataset: Any) -> None:
    syntax = dataset.file_meta.TransferSyntaxUID
    subsampled = dataset.PhotometricInterpretation == "YBR_FULL_422"
    samples = 2 if subsampled else dataset.get("SamplesPerPixel", 1)
    pixel_count = dataset.Rows * dataset.Columns * frame_count(dataset)
    claimed = pixel_count * samples * dataset.BitsAllocated // 8
    if not syntax.is_compressed:
        check_held(claimed, Path(dataset.filename).stat().st_size, compressed=syntax.is_deflated)


def _channels(dataset: Any) -> int:
    has_palette = dataset.PhotometricInterpretation == "PALETTE COLOR"
    return 3 if has_palette else dataset.get("SamplesPerPixel", 1)


def _without_copies(datasets: list[Any]) -> list[Any]:
    """The datasets without duplicates, which match in UID, pixels and description."""
    counts = collections.Counter(str(dataset.get("SOPInstanceUID")) for dataset in datasets)
    kept: dict[Any, Any] = {}
    for dataset in datasets:
        name, content = str(dataset.get("SOPInstanceUID")), None
        if counts[name] > 1:
            frames = [Frame(dataset, number) for number in range(frame_count(dataset))]
            digest = hashlib.sha256(decoded(header(Path(dataset.filename))).tobytes()).digest()
            content = str([volumes.description(frame) for frame in frames]), digest
        kept.setdefault((name, content), dataset)
    return list(kept.values())


def _values(frame: Frame, stored: Array) -> tuple[Array, Storage]:
    dataset = frame.dataset
    storage = Storage(stored.dtype.newbyteorder("="), *frame.scaling)
    has_palette = dataset.PhotometricInterpretation == "PALETTE COLOR"
    if has_palette or dataset.get("ModalityLUTSequence"):
        look_up = pixels.apply_color_lut if has_palette else pixels.apply_modality_lut
        stored = look_up(stored[..., 0], dataset)
        storage = Storage(stored.dtype)
    return storage.decode(np.atleast_3d(stored)), storage


def _is_padding(dataset: Any, stored: Array) -> Array | None:
    if not isinstance(low := dataset.get("PixelPaddingValue"), int):
        return None
    ends = np.array([low, dataset.get("PixelPaddingRangeLimit", low)]).astype(stored.dtype)
    return (stored >= ends.min()) & (stored <= ends.max())


def _scan(opened: _Opened, is_last: bool = True, affine: Array | None = None) -> Scan:
    """The scan of an opened series. With `is_last`, the files' pixel data is released."""
    affine = affine_of(opened.grid) if affine is None else affine
    reading, notes = Reading(opened.grid, affine), list(opened.notes)
    if opened.grid[0][0].dataset.get("Modality") == "MR":
        reading = reconciled(reading.grid, reading.affine, notes)
    grid, affine, first = reading.grid, reading.affine, reading.grid[0][0]
    by_file: dict[int, list[tuple[Frame, int, int]]] = {}
    for k, row in enumerate(grid):
        for t, frame in enumerate(row):
            by_file.setdefault(id(frame.dataset), []).append((frame, k, t))
    shape = (*first.size, len(grid), len(grid[0]), _channels(first.dataset))
    data = np.empty(shape, np.float32, "F")
    padding, storages = np.zeros(data.shape, bool, "F"), set()
    for members in by_file.values():
        dataset = members[0][0].dataset
        stored = decoded(dataset).reshape(frame_count(dataset), dataset.Rows, dataset.Columns, -1)
        for name in PIXELS if is_last else ():
            dataset.pop(name, None)
        for frame, k, t in members:
            values, storage = _values(frame, stored[frame.region])
            data[:, :, k, t] = values.swapaxes(0, 1)
            storages.add(storage)
            if (is_padding := _is_padding(dataset, stored[frame.region])) is not None:
                padding[:, :, k, t] = is_padding.swapaxes(0, 1)
    if first.dataset.PhotometricInterpretation == "MONOCHROME1":
        notes.append("it is MONOCHROME1, with low values white; the values are kept as stored")
    if len(parts := {volumes.component(frame).lower() for frame in grid[0]} - {""}) > 1:
        notes.append(f"its volumes are of several kinds: {', '.join(sorted(parts))}")
    gradients = reading.gradients or _gradients(grid[0], notes)
    notes += _trace_notes(gradients)
    origin = Origin(
        "DICOM",
        storages.pop() if len(storages) == 1 else Storage(),
        grid,
        time_step=_time_step(grid[0], reading.time_step),
        gradients=gradients,
        kinds=tuple(map(volumes.kind, grid[0])),
        describe=functools.partial(_acquisition_keys, grid, affine, opened.archive),
    )
    thickness = first.get("PixelMeasuresSequence", "SliceThickness")
    return assemble(
        to_tensor(data),
        affine,
        origin,
        notes,
        modality=first.dataset.get("Modality") or None,
        thickness=None if thickness is None else float(thickness),
        mask=to_tensor(padding) == 0 if padding.any() else None,
    )


def _repetition_time(frame: Frame) -> float | None:
    milliseconds = frame.get("MRTimingAndRelatedParametersSequence", "RepetitionTime", 0)
    return float(milliseconds) / 1000 or None


def _time_step(frames: list[Frame], given: float | None) -> float | None:
    """The seconds between volumes, which may exceed the repetition time.

    `given` is dcm2niix's. The first interval may include reference scans, so it is left out where
    there are others. A single interval is ignored in 2-D EPI, which takes a volume in one
    repetition.
    """
    if len(frames) < 2:
        return None
    first, steps = frames[0], np.diff([*map(volumes.seconds, frames)])
    repetition = _repetition_time(first)
    is_epi = first.tile is not None or "EP" in (first.dataset.get("ScanningSequence") or "")
    if len(steps) == 1 and repetition and is_epi and first.dataset.get("MRAcquisitionType") != "3D":
        return repetition
    usual, steps = given or repetition, steps[1:] if len(steps) > 2 else steps
    mean = float(steps.mean())
    is_even = steps.min() > 0 and np.ptp(steps) < 0.05 * mean and mean > 0.95 * (repetition or 0)
    return round(mean, 4) if is_even and abs(mean - (usual or 0)) > 0.05 * (usual or 0) else usual


def _gradients(frames: list[Frame], notes: list[str]) -> Gradients | None:
    """The gradient table from the standard's attributes, for when dcm2niix gave none."""
    values = np.array([vendors.b_value(frame) or 0.0 for frame in frames])
    vectors = np.array([np.zeros(3) if (v := vendors.gradient(f)) is None else v for f in frames])
    if values.any() and vectors.any():
        return Gradients(values, vectors @ LPS[:3, :3] * (values > 0)[:, None])
    by_ge = any(np.ravel(frame.private("GE MEDICAL", _GE_B) or 0)[0] for frame in frames)
    if values.any() or by_ge:
        notes.append("it is a diffusion scan whose directions could not be read")
    return Gradients(values, None) if values.any() else None


def _trace_notes(table: Gradients | None) -> list[str]:
    """A note for each trace image, a mean over all directions that would spoil a tensor fit."""
    if table is None or table.vectors is None:
        return []
    found = np.flatnonzero((table.values > _LEAST_WEIGHTING) & ~table.vectors.any(1))
    return [
        f"its volume {index}, counted from 0, has a b-value but no direction, as a trace image "
        "does; it is kept, so leave it out of a tensor fit"
        for index in found
    ]


def _acquisition_keys(
    grid: Grid, affine: Array, archive: Unpacked | None, notes: list[str]
) -> dict[str, Any]:
    """The BIDS keys of the acquisition. `archive` is passed only to keep its files alive."""
    echoes = [volumes.echo_time(frame) / 1000 for frame in grid[0]]
    own = {
        "Modality": grid[0][0].dataset.get("Modality"),
        "RepetitionTime": _repetition_time(grid[0][0]),
        "EchoTime": echoes if len(set(echoes)) > 1 else echoes[0],
    }
    own = {name: value for name, value in own.items() if value}
    return own | acquisition_keys(grid, affine, notes)
