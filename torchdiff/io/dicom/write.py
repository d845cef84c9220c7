"""Writing a derived series: one file for each of the source's, or for each new slice."""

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
from torchdiff.io.dicom.listing import PIXELS
from torchdiff.io.dicom.pixels import Encoding, Plane
from torchdiff.io.dicom.reslice import check_resliceable, resliced
from torchdiff.io.errors import Refused
from torchdiff.io.scan import Scan, origin_of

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
    if not _keeps_grid(scan):
        check_resliceable(scan)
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


def _keeps_grid(scan: Scan) -> bool:
    origin = origin_of(scan)
    return (
        not origin.positions
        and scan.image.shape == origin.shape
        and np.array_equal(scan.affine, np.asarray(origin.affine))
    )


def write(scans: Sequence[Scan], path: Path) -> None:
    """Write scans, which are the runs of one series, as DICOM."""
    single, series = path.suffix.lower() == ".dcm", uid.generate_uid(None)
    applied, is_resampled = origin_of(scans[0]).filter, not _keeps_grid(scans[0])
    with warnings.catch_warnings(action="ignore"):  # pydicom remarks on every irregular attribute
        files = _planes_by_file(scans)
        if single and len(files) > 1:
            raise Refused(f"is one file, and the series has {len(files)}: name a folder")
        if not single:
            path.mkdir()
        encoding = Encoding([plane for planes in files for plane in planes])
        for index, planes in enumerate(files, 1):
            dataset = _derived(planes[0].frame.dataset, series, applied, is_resampled)
            encoding.store(dataset, planes)
            target = path if single else path / f"torchdiff-{index:05}.dcm"
            pydicom.dcmwrite(target, dataset, enforce_file_format=True)
    if encoding.is_clipped:
        warnings.warn(
            f"{path.name} holds colour, which has no slope, so values outside its range are "
            "clipped: NIfTI would keep them.",
            stacklevel=2,
        )


def _planes_by_file(scans: Sequence[Scan]) -> list[list[Plane]]:
    files: dict[int, list[Plane]] = {}
    for scan in scans:
        image = scan.image.detach().cpu().float().numpy()
        for k, frames in enumerate(origin_of(scan).header if _keeps_grid(scan) else resliced(scan)):
            for t, frame in enumerate(frames):
                files.setdefault(id(frame.dataset), []).append(Plane(frame, image[t, ..., k].T))
    return list(files.values())


def _derived(source: Any, series: str, applied: str | None, is_resampled: bool) -> Any:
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
    action = "Resampled" if is_resampled else "Filtered"
    maker = ", ".join(filter(None, [f"torchdiff {__version__}", applied]))
    dataset.DerivationDescription = f"{action} by {maker}; not validated for diagnosis"
    now = datetime.datetime.now()
    dataset.InstanceCreationDate, dataset.InstanceCreationTime = f"{now:%Y%m%d}", f"{now:%H%M%S}"
    # PET, NM and the enhanced formats allow only PRIMARY in second place.
    enhanced, kinds = "SharedFunctionalGroupsSequence" in source, source.get("ImageType")
    rest = [] if isinstance(kinds, str | None) else list(kinds)[2:]
    is_primary = enhanced or source.get("Modality") in ("PT", "NM")
    dataset.ImageType = ["DERIVED", "PRIMARY" if is_primary else "SECONDARY", *rest]
    for name in _PULSE_SEQUENCE if enhanced else ():
        dataset.pop(name, None)
    for element in dataset.iterall():
        if element.keyword == "FrameType" and element.VM > 1:
            element.value = ["DERIVED", *element.value[1:]]
    return dataset
