"""Finding DICOM series, and putting their frames in order."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydicom
from pydicom.errors import InvalidDicomError

from torchdiff.io.scan import LPS, Array, Refused

PIXELS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")


class Frame(NamedTuple):
    """One slice of a file."""

    dataset: Any
    number: int

    def get(self, group: str, name: str, default: Any = None) -> Any:
        """An attribute from the frame's functional group, the shared one, or the file."""
        own = self.dataset.get("PerFrameFunctionalGroupsSequence") or []
        shared = self.dataset.get("SharedFunctionalGroupsSequence") or []
        items = [*own[self.number : self.number + 1], *shared]
        for holder in [*[(item.get(group) or [{}])[0] for item in items], self.dataset]:
            if (value := holder.get(name)) not in (None, ""):
                return value
        return default

    @property
    def scaling(self) -> tuple[float, float]:
        slope = self.get(
            "PixelValueTransformationSequence", "RescaleSlope", self.dataset.get("DoseGridScaling")
        )
        intercept = self.get("PixelValueTransformationSequence", "RescaleIntercept", 0)
        return float(slope or 1), float(intercept)

    @property
    def directions(self) -> Array:
        """Along a row, down a column, and their normal."""
        given = self.get("PlaneOrientationSequence", "ImageOrientationPatient", (1, 0, 0, 0, 1, 0))
        row, column = np.array(given, float).reshape(2, 3)
        return np.stack([row, column, np.cross(row, column)])

    @property
    def pixel(self) -> Array | None:
        """The step along a row, then down a column: the reverse of DICOM's order."""
        given = self.get(
            "PixelMeasuresSequence", "PixelSpacing", self.dataset.get("ImagerPixelSpacing")
        )
        return None if given is None else np.broadcast_to(np.array(given, float), 2)[::-1]

    @property
    def position(self) -> Array | None:
        given = self.get("PlanePositionSequence", "ImagePositionPatient")
        if given is None:
            return None
        offsets = np.array(self.dataset.get("GridFrameOffsetVector") or [0], float, ndmin=1)
        offset = offsets[min(self.number, len(offsets) - 1)] - offsets[0]
        return np.array(given, float) + offset * self.directions[2]

    @property
    def moment(self) -> tuple[float, ...]:
        """What orders the frames that share a position."""
        keys = (
            self.get(
                "FrameContentSequence",
                "TemporalPositionIndex",
                self.dataset.get("TemporalPositionIdentifier"),
            ),
            self.get("MREchoSequence", "EffectiveEchoTime", self.dataset.get("EchoTime")),
            self.dataset.get("AcquisitionNumber"),
            self.dataset.get("InstanceNumber"),
            self.number,
        )
        return tuple(float(key or 0) for key in keys)


def header(path: Path, *, alone: bool) -> Any:
    """A file's attributes, with the pixels left on disk. In a folder, other files give None."""
    try:
        dataset = pydicom.dcmread(path, defer_size=4096)
    except InvalidDicomError:
        # Old files lack the preamble; they start with a tag of the first groups.
        with path.open("rb") as file:
            start = file.read(2)
        if start not in (b"\x02\x00", b"\x08\x00", b"\x00\x08"):
            if alone or path.suffix.lower() in (".dcm", ".ima"):
                raise Refused(
                    f"is not an image in a known format ({path.name}): see the docs on formats"
                ) from None
            return None
        dataset = pydicom.dcmread(path, defer_size=4096, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = _syntax(*dataset.original_encoding)
    if any(name in dataset for name in PIXELS):
        return dataset
    kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
    if "Rows" in dataset or not kind or "Image" in kind.name:
        raise EOFError(f"{path.name} has no pixel data")
    if alone:
        raise Refused(f"is DICOM without an image ({kind.name}): give an image, or its folder")
    return None


def _syntax(implicit: bool | None, little_endian: bool | None) -> pydicom.uid.UID:
    if implicit:
        return pydicom.uid.ImplicitVRLittleEndian
    return pydicom.uid.ExplicitVRLittleEndian if little_endian else pydicom.uid.ExplicitVRBigEndian


def find_series(files: Iterable[Path]) -> dict[str, list[Any]]:
    """Headers by series UID. A second copy of an instance is dropped."""
    found: dict[str, dict[Any, Any]] = {}
    for path in files:
        if (dataset := header(path, alone=False)) is not None:
            members = found.setdefault(str(dataset.get("SeriesInstanceUID", "")), {})
            key = (dataset.get("SOPInstanceUID") or path, str(dataset.get("ImagePositionPatient")))
            members.setdefault(key, dataset)
    return {uid: list(members.values()) for uid, members in sorted(found.items())}


def choose_series(found: dict[str, list[Any]], wanted: str | None) -> list[Any]:
    if not found:
        raise Refused(
            "is a folder without DICOM images: give a file, or use --output-dir for a cohort"
        )
    labels = {
        uid: (str(files[0].get("SeriesNumber") or ""), str(files[0].get("SeriesDescription") or ""))
        for uid, files in found.items()
    }
    matches = [uid for uid in found if wanted is None or wanted in (uid, *labels[uid])]
    if len(matches) == 1:
        return found[matches[0]]
    numbers = [number for number, _ in labels.values()]
    listing = "; ".join(
        f"{number if number and numbers.count(number) == 1 else uid} "
        f"({found[uid][0].get('Modality', '?')} {text!r}, {len(found[uid])} files)"
        for uid, (number, text) in labels.items()
    )
    lead = (
        f"holds {len(found)} series"
        if wanted is None
        else f"has {len(matches)} series called {wanted!r}"
    )
    raise Refused(f"{lead}: choose with series= from {listing}")


def _same_size(frame: Frame, first: Frame) -> bool:
    if any(frame.dataset[side].value != first.dataset[side].value for side in ("Rows", "Columns")):
        return False
    own, wanted = frame.pixel, first.pixel
    return wanted is None or (own is not None and np.allclose(own, wanted, 1e-3))


def arrange(frames: list[Frame]) -> tuple[list[list[Frame]], Array, list[str]]:
    """The frames by slice and then by volume, the affine, and what had to be assumed."""
    first, notes = frames[0], []
    pixel, directions = first.pixel, first.directions
    for frame in frames:
        if not np.allclose(frame.directions, directions, atol=1e-3):
            raise Refused("has slices in several orientations, as a localiser does: give one stack")
        if not _same_size(frame, first):
            raise Refused("has slices of several sizes: give one stack")
    if pixel is None:
        pixel = np.ones(2)
        notes.append("it gives no pixel spacing; 1 mm is assumed")
    places = [place for frame in frames if (place := frame.position) is not None]
    if len(places) < len(frames):
        if places:
            raise Refused("has slices with and without a position: give one stack")
        places = [np.zeros(3)] * len(frames)
        outcome = ", so its frames are taken as separate images" if len(frames) > 1 else ""
        notes.append(f"it gives no positions{outcome}")

    heights = np.array(places) @ directions[2]
    order = np.argsort(heights)
    cuts = [
        0,
        *(np.flatnonzero(np.diff(heights[order]) > 1e-3 * max(pixel.min(), 1e-3)) + 1),
        len(order),
    ]
    groups = [
        sorted(order[a:b], key=lambda i: frames[i].moment) for a, b in itertools.pairwise(cuts)
    ]
    if len({len(group) for group in groups}) > 1:
        raise Refused(
            "has more images at some positions than at others: export the whole series again"
        )
    corners = np.array([[places[index] for index in group] for group in groups])
    if len(groups) > 1:
        step = (corners[-1, 0] - corners[0, 0]) / (len(groups) - 1)
    else:
        thickness = first.get("PixelMeasuresSequence", "SliceThickness", 1)
        step = directions[2] * abs(
            float(first.get("PixelMeasuresSequence", "SpacingBetweenSlices", thickness))
        )
    off = np.linalg.norm(
        corners - corners[0, 0] - np.arange(len(groups))[:, None, None] * step, axis=2
    )
    if off.max() > 0.02 * np.linalg.norm(step) + 0.01:
        gaps = np.linalg.norm(
            np.diff(corners.reshape(-1, 3) if len(groups) == 1 else corners[:, 0], axis=0), axis=1
        )
        raise Refused(
            f"has uneven steps between slices, from {gaps.min():.3g} to {gaps.max():.3g} mm: "
            "add the missing slices, or resample it"
        )
    affine = np.eye(4)
    affine[:3] = np.stack([*(directions[:2] * pixel[:, None]), step, corners[0, 0]], 1)
    return [[frames[index] for index in group] for group in groups], LPS @ affine, notes
