"""Finding the series in a folder or an archive. Only a few attributes of each file are kept."""

import collections
import contextlib
import contextvars
import dataclasses
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pydicom
from pydicom.errors import InvalidDicomError

from torchdiff.io.errors import Refused
from torchdiff.io.sidecars import special_kind
from torchdiff.io.tree import Passed, walk
from torchdiff.io.unpacking import Unpacked, check_deflated_dicom
from torchdiff.messages import Message

PIXELS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")

_PREAMBLE = 132
_FIRST_TAG = re.compile(rb"[\x02\x08]\0[\0-\x20]\0|\0\x08\0[\0-\x20]")
_ALSO_IMAGES = ("Dose", "Segmentation", "Map", "Volume")  # in the names of their classes
_IDENTITY = ("SeriesInstanceUID", "StudyInstanceUID", "PatientID")
_LABELS = ("SeriesNumber", "SeriesDescription", "Modality")
_LISTED = (*_IDENTITY, *_LABELS, "SOPClassUID", "ImageType", "BitsAllocated")
_remembered: contextvars.ContextVar[dict[Path, "Listing"]] = contextvars.ContextVar("listings")


@dataclasses.dataclass
class Series:
    identity: tuple[str, ...]
    """The series' UID, the study's, and the patient's ID. Anonymisers may reuse a series UID."""
    number: str
    description: str
    modality: str
    kind: str | None
    """The `special_kind` of its files, if they all have one."""
    files: list[Path] = dataclasses.field(default_factory=list)

    @property
    def name(self) -> str:
        return "/".join(self.identity)


@dataclasses.dataclass
class Listing:
    series: list[Series]
    passed: Passed
    damaged: dict[Path, Exception]
    """Files that are DICOM, and too broken to tell their series."""
    archive: Unpacked | None = None


def is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and not path.is_dir()


def is_collection(path: Path) -> bool:
    return path.is_dir() or is_archive(path) or path.name.upper() == "DICOMDIR"


def looks_like_dicom(path: Path) -> bool:
    """Whether a file starts like DICOM. Old files lack the preamble, and begin with a tag."""
    try:
        with path.open("rb") as file:
            start = file.read(_PREAMBLE)
    except OSError:
        return False
    return start[128:] == b"DICM" or bool(_FIRST_TAG.match(start))


def _opened(path: Path, **options: Any) -> Any:
    check_deflated_dicom(path)
    try:
        return pydicom.dcmread(path, **options)
    except InvalidDicomError:
        if not looks_like_dicom(path):
            raise Refused(
                f"is not an image in a known format ({path.name}): see the docs on formats"
            ) from None
        return pydicom.dcmread(path, force=True, **options)


def _other_object(dataset: Any) -> str | None:
    """The name of the SOP class if it is not an image, such as a report; otherwise None."""
    kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
    if not kind or "Image" in kind.name:
        return None
    may_have_pixels = kind.is_private or any(word in kind.name for word in _ALSO_IMAGES)
    return None if may_have_pixels and "BitsAllocated" in dataset else kind.name


def header(path: Path) -> Any:
    """An image's attributes, with the pixels left on disk."""
    dataset = _opened(path, defer_size=4096)
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = _syntax(*dataset.original_encoding)
    if any(name in dataset for name in PIXELS):
        return dataset
    if kind := _other_object(dataset):
        raise Refused(f"is DICOM without an image ({kind}): give an image, or its folder")
    raise EOFError(f"{path.name} has no pixel data")


def _syntax(implicit: bool | None, little_endian: bool | None) -> pydicom.uid.UID:
    if implicit:
        return pydicom.uid.ImplicitVRLittleEndian
    return pydicom.uid.ExplicitVRLittleEndian if little_endian else pydicom.uid.ExplicitVRBigEndian


@contextlib.contextmanager
def listed_once() -> Iterator[None]:
    """Within this, a folder is listed once for all its series."""
    token = _remembered.set({})
    try:
        yield
    finally:
        _remembered.reset(token)


def listing_of(path: Path) -> Listing:
    known = _remembered.get({})
    if path not in known:
        for other in [other for other in known if known[other].archive and is_archive(path)]:
            del known[other]  # one archive at a time lies unpacked
        with warnings.catch_warnings(action="ignore"):
            known[path] = _list(path)
    return known[path]


def _list(path: Path) -> Listing:
    listing = Listing([], {}, {}, Unpacked(path) if is_archive(path) else None)
    if listing.archive is not None:
        files = listing.archive.files
    else:  # a DICOMDIR names the files below it, and those tell the same
        tree = walk(path if path.is_dir() else path.parent, listing.passed)
        files = [file for _, found in tree for file in found]
    found: dict[tuple[str, ...], Series] = {}
    for file in files:
        if not (file.suffix.lower() in (".dcm", ".ima") or looks_like_dicom(file)):
            listing.passed[file] = "no image"
            continue
        try:
            dataset = _opened(file, stop_before_pixels=True, specific_tags=_LISTED)
            if kind := _other_object(dataset):
                listing.passed[file] = f"DICOM without an image: {kind}"
                continue
            if "BitsAllocated" not in dataset and not dataset.get("SeriesInstanceUID"):
                raise EOFError(f"{file.name} has no pixel data")
            _join(found, dataset, file)
        except Exception as error:  # pydicom raises many kinds for a damaged file
            listing.damaged[file] = error
    listing.series = [found[key] for key in sorted(found)]
    return listing


def _join(found: dict[tuple[str, ...], Series], dataset: Any, file: Path) -> None:
    identity = tuple(str(dataset.get(name) or "") for name in _IDENTITY)
    kind = special_kind(dataset.get("ImageType"))
    if identity not in found:
        number, description, modality = (str(dataset.get(name) or "") for name in _LABELS)
        found[identity] = Series(identity, number, description, modality, kind)
    found[identity].files.append(file)
    found[identity].kind = kind and found[identity].kind


def choose_series(listing: Listing, wanted: str | None) -> Series:
    found = listing.series
    matches = [s for s in found if wanted in (None, s.name, s.identity[0], s.number, s.description)]
    folders = {file.parent for series in matches for file in series.files}
    for file, error in listing.damaged.items():
        if not found or (len(matches) == 1 and file.parent in folders):  # it may be one of them
            raise error
    if not found:
        raise Refused("holds no DICOM images: give a file, or use --output-dir for a cohort")
    if len(matches) == 1:
        return matches[0]
    numbers = collections.Counter(series.number for series in found)
    uids = collections.Counter(series.identity[0] for series in found)

    def handle(series: Series) -> str:
        if series.number and numbers[series.number] == 1:
            return series.number
        return series.identity[0] if uids[series.identity[0]] == 1 else series.name

    choices = "; ".join(
        f"{handle(s)} ({s.modality or '?'} {s.description!r}, {len(s.files)} files)" for s in found
    )
    called = f"has {len(matches)} series called {wanted!r}"
    lead = f"holds {len(found)} series" if wanted is None else called
    raise Refused(Message("{}: choose with {series} from {}", lead, choices))


def stubs(listing: Listing) -> list[Path]:
    """The skipped files that are so short that they may be truncated slices."""
    return [
        file
        for file in listing.passed
        if not re.search(r"\.[a-z]+$", file.name, re.I)
        and file.is_file()
        and file.stat().st_size < _PREAMBLE
    ]
