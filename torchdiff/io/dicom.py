"""DICOM pixels in, and derived series out, through pydicom."""

import copy
import datetime
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import pixels, uid

from torchdiff._version import __version__
from torchdiff.io.dicom_series import PIXELS, Frame, arrange, choose_series, find_series, header
from torchdiff.io.scan import (
    Array,
    Origin,
    Refused,
    Scan,
    Storage,
    assemble,
    check_claim,
    check_held,
    origin_of,
    to_tensor,
)

_OUR_FILES = re.compile(r"torchdiff-\d+\.dcm")
_STALE = (
    "SmallestImagePixelValue", "LargestImagePixelValue", "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries", "ExtendedOffsetTable", "ExtendedOffsetTableLengths",
    "IconImageSequence", "DataSetTrailingPadding", "DigitalSignaturesSequence",
)  # fmt: skip


def files_in(folder: Path) -> list[Path]:
    """Everything in a folder and below it that is not hidden."""
    found = (path for path in folder.rglob("*") if path.is_file())
    return sorted(
        p for p in found if not any(part.startswith(".") for part in p.relative_to(folder).parts)
    )


def _count(dataset: Any) -> int:
    return int(dataset.get("NumberOfFrames") or 1)


def _check(dataset: Any) -> None:
    if "MOSAIC" in dataset.get("ImageType", ()):
        raise Refused(
            "is a Siemens mosaic, with its slices tiled in one picture: convert it with dcm2niix"
        )
    syntax = dataset.file_meta.TransferSyntaxUID
    subsampled = dataset.PhotometricInterpretation == "YBR_FULL_422"
    samples = 2 if subsampled else dataset.get("SamplesPerPixel", 1)
    pixel_count = dataset.Rows * dataset.Columns * _count(dataset)
    claimed = pixel_count * samples * dataset.BitsAllocated // 8
    if not syntax.is_compressed:
        check_held(claimed, Path(dataset.filename).stat().st_size, compressed=syntax.is_deflated)


def _stored(dataset: Any) -> Array:
    """The stored values as (frames, rows, columns, channels)."""
    syntax = dataset.file_meta.TransferSyntaxUID
    try:
        data = pixels.pixel_array(dataset)
    except (RuntimeError, NotImplementedError) as error:
        raise Refused(
            f"has {syntax.name} pixels that no installed decoder can read: check the file, "
            "or decompress it, as with dcmdjpeg or gdcmconv --raw"
        ) from error
    for name in PIXELS:
        dataset.pop(name, None)
    return data.reshape(_count(dataset), dataset.Rows, dataset.Columns, -1)


def read(path: Path, series: str | None) -> Scan:
    with warnings.catch_warnings(action="ignore"):  # pydicom remarks on every irregular attribute
        if not path.is_dir():
            return _read([header(path, alone=True)], [])
        files = files_in(path)
        datasets = choose_series(find_series(files), series)
        # A slice that was cut down to nothing looks like any other stray file.
        stray = [
            f.name
            for f in files
            if not re.search(r"\.[a-z]+$", f.name, re.I) and f.stat().st_size < 132
        ]
        return _read(
            datasets, [f"{name} is too short to be DICOM, and was left out" for name in stray]
        )


def _read(datasets: list[Any], remarks: list[str]) -> Scan:
    for dataset in datasets:
        _check(dataset)
    first = datasets[0]
    palette = first.PhotometricInterpretation == "PALETTE COLOR"
    channels = 3 if palette else first.get("SamplesPerPixel", 1)
    check_claim((sum(map(_count, datasets)), first.Rows, first.Columns, channels), float)
    grid, affine, notes = arrange(
        [Frame(d, number) for d in datasets for number in range(_count(d))]
    )
    places = {
        (id(f.dataset), f.number): (k, t)
        for k, frames in enumerate(grid)
        for t, f in enumerate(frames)
    }
    data = np.empty((first.Columns, first.Rows, len(grid), len(grid[0]), channels), np.float32, "F")
    padding, storages = np.zeros(data.shape, bool, "F"), set()
    for dataset in datasets:
        for number, stored in enumerate(_stored(dataset)):
            place = (slice(None), slice(None), *places[id(dataset), number])
            storage = Storage(stored.dtype.newbyteorder("="), *Frame(dataset, number).scaling)
            if isinstance(low := dataset.get("PixelPaddingValue"), int):
                ends = np.array([low, dataset.get("PixelPaddingRangeLimit", low)]).astype(
                    stored.dtype
                )
                padding[place] = ((stored >= ends.min()) & (stored <= ends.max())).swapaxes(0, 1)
            if palette or dataset.get("ModalityLUTSequence"):
                look_up = pixels.apply_color_lut if palette else pixels.apply_modality_lut
                stored = look_up(stored[..., 0], dataset)
                storage = Storage(stored.dtype)
            data[place] = storage.decode(np.atleast_3d(stored)).swapaxes(0, 1)
            storages.add(storage)
    if first.PhotometricInterpretation == "MONOCHROME1":
        notes.append(
            "it is MONOCHROME1, shown with low values white; the values are kept as stored"
        )
    thickness = grid[0][0].get("PixelMeasuresSequence", "SliceThickness")
    return assemble(
        to_tensor(data),
        affine,
        Origin("DICOM", storages.pop() if len(storages) == 1 else Storage(), grid),
        [*notes, *remarks],
        modality=first.get("Modality") or None,
        thickness=None if thickness is None else float(thickness),
        mask=to_tensor(padding) == 0 if padding.any() else None,
    )


def check_writable(scan: Scan, path: Path) -> None:
    origin = origin_of(scan)
    if origin.format != "DICOM":
        raise Refused(
            "would be DICOM, which needs a DICOM input: end the name in .nii.gz or another format"
        )
    if scan.image.shape != origin.shape or not np.array_equal(
        scan.affine, np.asarray(origin.affine)
    ):
        raise Refused("would be DICOM, which keeps its source's grid: end the name in .nii.gz")
    datasets = {id(frame.dataset): frame.dataset for frames in origin.header for frame in frames}
    if path.suffix.lower() == ".dcm" and len(datasets) > 1:
        raise Refused(
            f"is one file, and the series has {len(datasets)}: name a folder, without an extension"
        )
    for dataset in datasets.values():
        if (
            dataset.PhotometricInterpretation == "PALETTE COLOR"
            or dataset.get("ModalityLUTSequence")
            or dataset.BitsAllocated == 1
        ):
            raise Refused(
                "cannot be stored in its source's lookup table or single bits: write NIfTI"
            )
    if path.is_dir() and not all(_OUR_FILES.fullmatch(file.name) for file in path.iterdir()):
        raise Refused("is a folder with other files, which are never replaced: name a new one")


def write(scan: Scan, path: Path, storage: Storage) -> None:
    """One file for each of the source's, with its slope and intercept."""
    image = scan.image.detach().cpu().float().numpy()
    files: dict[int, list[tuple[Frame, Array]]] = {}
    for k, frames in enumerate(origin_of(scan).header):
        for t, frame in enumerate(frames):
            files.setdefault(id(frame.dataset), []).append((frame, image[t, ..., k].T))
    single, series = path.suffix.lower() == ".dcm", uid.generate_uid(None)
    if not single:
        path.mkdir()
    with warnings.catch_warnings(action="ignore"):
        for index, members in enumerate(files.values(), 1):
            dataset = _derived(members[0][0].dataset, series)
            _set_pixels(dataset, sorted(members, key=lambda member: member[0].number))
            target = path if single else path / f"torchdiff-{index:05}.dcm"
            pydicom.dcmwrite(target, dataset, enforce_file_format=True)


def _derived(source: Any, series: str) -> Any:
    dataset = pydicom.Dataset()
    for element in source:
        if element.keyword not in _STALE and element.tag.element and element.tag.group > 2:
            dataset.add(copy.deepcopy(element))
    dataset.file_meta = pydicom.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    reference = pydicom.Dataset()
    # Anonymisers sometimes blank the class.
    by_modality = {"CT": uid.CTImageStorage, "MR": uid.MRImageStorage}.get(source.get("Modality"))
    reference.ReferencedSOPClassUID = (
        source.get("SOPClassUID")
        or source.file_meta.get("MediaStorageSOPClassUID")
        or by_modality
        or uid.SecondaryCaptureImageStorage
    )
    reference.ReferencedSOPInstanceUID = source.get("SOPInstanceUID")
    dataset.SourceImageSequence, dataset.SOPClassUID = [reference], reference.ReferencedSOPClassUID
    dataset.SeriesInstanceUID, dataset.SOPInstanceUID = series, uid.generate_uid(None)
    dataset.SeriesNumber = int(source.get("SeriesNumber") or 0) % 10**6 + 1000
    dataset.SeriesDescription = (
        f"{str(source.get('SeriesDescription') or '')[:54]} torchdiff".strip()
    )
    dataset.DerivationDescription = (
        f"Filtered by torchdiff {__version__}; not validated for diagnosis"
    )
    now = datetime.datetime.now()
    dataset.InstanceCreationDate, dataset.InstanceCreationTime = f"{now:%Y%m%d}", f"{now:%H%M%S}"
    # The enhanced formats allow only PRIMARY in second place, and repeat the type for each frame.
    enhanced, kinds = "SharedFunctionalGroupsSequence" in source, source.get("ImageType")
    rest = [] if isinstance(kinds, str | None) else list(kinds)[2:]
    dataset.ImageType = ["DERIVED", "PRIMARY" if enhanced else "SECONDARY", *rest]
    for element in dataset.iterall():
        if element.keyword == "FrameType" and element.VM > 1:
            element.value = ["DERIVED", *element.value[1:]]
    return dataset


def _set_pixels(dataset: Any, members: list[tuple[Frame, Array]]) -> None:
    size, limits = dataset.BitsAllocated // 8, None
    if "PixelRepresentation" in dataset:
        signed, bits = dataset.PixelRepresentation, dataset.get("BitsStored", 8 * size)
        dtype = f"<i{size}" if signed else f"<u{size}"
        name, kind = "PixelData", "OB" if size == 1 else "OW"
        limits = -signed * 2 ** (bits - 1), 2 ** (bits - signed) - 1
        dataset.HighBit = bits - 1
    else:
        dtype, name, kind = f"<f{size}", PIXELS[size // 4], "OF" if size == 4 else "OD"
    stored = [
        Storage(np.dtype(dtype), *frame.scaling).encode(values, limits) for frame, values in members
    ]
    if stored[0].shape[2] == 3:
        dataset.PhotometricInterpretation, dataset.PlanarConfiguration = "RGB", 0
    data = np.stack(stored).tobytes()
    dataset.add_new(name, kind, data + bytes(len(data) % 2))
