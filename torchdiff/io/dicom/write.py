"""Writing a derived series: one file for each of the source's."""

import copy
import datetime
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid

from torchdiff._version import __version__
from torchdiff.io.dicom.frames import Frame, frame_count
from torchdiff.io.dicom.listing import PIXELS
from torchdiff.io.scan import Array, Refused, Scan, Storage, origin_of

_OUR_FILES = re.compile(r"torchdiff-\d+\.dcm")
_STALE = (
    "SmallestImagePixelValue", "LargestImagePixelValue", "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries", "ExtendedOffsetTable", "ExtendedOffsetTableLengths",
    "IconImageSequence", "DataSetTrailingPadding", "DigitalSignaturesSequence",
)  # fmt: skip
# How the original was acquired. Validators refuse these in a derived enhanced image.
_PULSE_SEQUENCE = (
    "PulseSequenceName", "MRAcquisitionType", "EchoPulseSequence", "MultipleSpinEcho",
    "MultiPlanarExcitation", "PhaseContrast", "VelocityEncodingAcquisitionSequence",
    "TimeOfFlightContrast", "ArterialSpinLabelingContrast", "SteadyStatePulseSequence",
    "EchoPlanarPulseSequence", "SaturationRecovery", "SpectrallySelectedSuppression",
    "OversamplingPhase", "GeometryOfKSpaceTraversal", "RectilinearPhaseEncodeReordering",
    "SegmentedKSpaceTraversal", "CoverageOfKSpace", "NumberOfKSpaceTrajectories",
    "BulkMotionCompensationTechnique", "BulkMotionSignalSource",
)  # fmt: skip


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


def write(scans: Sequence[Scan], path: Path) -> None:
    """The scans are the runs of one series. Each frame keeps its slope and intercept."""
    files: dict[int, list[tuple[Frame, Array]]] = {}
    for scan in scans:
        image = scan.image.detach().cpu().float().numpy()
        for k, frames in enumerate(origin_of(scan).header):
            for t, frame in enumerate(frames):
                files.setdefault(id(frame.dataset), []).append((frame, image[t, ..., k].T))
    single, series = path.suffix.lower() == ".dcm", uid.generate_uid(None)
    if single and len(files) > 1:
        raise Refused(f"is one file, and the series has {len(files)}: name a folder")
    if not single:
        path.mkdir()
    with warnings.catch_warnings(action="ignore"):
        for index, members in enumerate(files.values(), 1):
            dataset = _derived(members[0][0].dataset, series, origin_of(scans[0]).filter)
            _set_pixels(dataset, members)
            target = path if single else path / f"torchdiff-{index:05}.dcm"
            pydicom.dcmwrite(target, dataset, enforce_file_format=True)


def _derived(source: Any, series: str, applied: str | None) -> Any:
    dataset = pydicom.Dataset()
    for element in source:
        if (
            element.keyword not in (*_STALE, *PIXELS)
            and element.tag.element
            and element.tag.group > 2
        ):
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
    maker = ", ".join(filter(None, [f"torchdiff {__version__}", applied]))
    dataset.DerivationDescription = f"Filtered by {maker}; not validated for diagnosis"
    now = datetime.datetime.now()
    dataset.InstanceCreationDate, dataset.InstanceCreationTime = f"{now:%Y%m%d}", f"{now:%H%M%S}"
    # The enhanced formats allow only PRIMARY in second place, and repeat the type for each frame.
    enhanced, kinds = "SharedFunctionalGroupsSequence" in source, source.get("ImageType")
    rest = [] if isinstance(kinds, str | None) else list(kinds)[2:]
    dataset.ImageType = ["DERIVED", "PRIMARY" if enhanced else "SECONDARY", *rest]
    for name in _PULSE_SEQUENCE if enhanced else ():
        dataset.pop(name, None)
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
    channels = members[0][1].shape[2]
    stored = np.zeros((frame_count(dataset), dataset.Rows, dataset.Columns, channels), dtype)
    for frame, values in members:
        stored[frame.region] = Storage(np.dtype(dtype), *frame.scaling).encode(values, limits)
    if channels == 3:
        dataset.PhotometricInterpretation, dataset.PlanarConfiguration = "RGB", 0
    data = stored.tobytes()
    dataset.add_new(name, kind, data + bytes(len(data) % 2))
