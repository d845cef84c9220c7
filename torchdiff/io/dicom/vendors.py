"""What scanners do beyond the standard: tiled slices, private b-values, and Philips' scale."""

import math
import warnings
from typing import Any

import numpy as np

from torchdiff.io.dicom.frames import Frame, Tile, frame_count
from torchdiff.io.errors import Refused
from torchdiff.io.voxels import Array

with warnings.catch_warnings(action="ignore"):  # it calls itself experimental
    from nibabel.nicom import csareader

_SIEMENS_SLICES, _SIEMENS_B, _UIH_B, _UIH_SLICES = 0x0019100A, 0x0019100C, 0x00651009, 0x00651051
_PHILIPS_B, _PHILIPS_SCALE = 0x20011003, 0x2005100E
_DIRECTION = "DiffusionGradientOrientation"


def _csa(dataset: Any, name: str) -> list[Any]:
    """An entry of Siemens' CSA header."""
    if not hasattr(dataset, "csa_entries"):
        try:
            dataset.csa_entries = (csareader.get_csa_header(dataset) or {}).get("tags", {})
        except Exception:  # anonymisers leave it in all kinds of states
            dataset.csa_entries = {}
    return dataset.csa_entries.get(name, {}).get("items", [])


def frames_of(dataset: Any, notes: list[str]) -> list[Frame]:
    whole, kinds = Frame(dataset, 0), dataset.get("ImageType", ())
    if "PerFrameFunctionalGroupsSequence" not in dataset and frame_count(dataset) == 1:
        if "MOSAIC" in kinds:
            return _mosaic(whole, notes)
        if "VFRAME" in kinds or whole.private("UIH", _UIH_SLICES) is not None:
            return _grid(whole)
    return [Frame(dataset, number) for number in range(frame_count(dataset))]


def _places(whole: Frame, count: int, down: int, across: int) -> list[tuple[slice, slice]]:
    width, height = whole.size
    if count < 1 or width % across or height % down:
        raise Refused(f"is a mosaic whose {count} slices do not tile it: convert it with dcm2niix")
    width, height = width // across, height // down
    corners = [divmod(index, across) for index in range(count)]
    return [
        (slice(r * height, (r + 1) * height), slice(c * width, (c + 1) * width)) for r, c in corners
    ]


def _mosaic(whole: Frame, notes: list[str]) -> list[Frame]:
    """The frames of a Siemens mosaic, whose stated position is that of the whole picture."""
    dataset, corner, pixel = whole.dataset, whole.position, whole.pixel
    (count, *_) = _csa(dataset, "NumberOfImagesInMosaic") or [
        whole.private("SIEMENS", _SIEMENS_SLICES)
    ]
    step = dataset.get("SpacingBetweenSlices") or dataset.get("SliceThickness")
    if not count or not step or corner is None or pixel is None:
        raise Refused(
            "is a Siemens mosaic that has lost the number or the places of its slices: "
            "export it again, with its private attributes"
        )
    side, normal = math.ceil(math.sqrt(count)), whole.directions[2]
    if own := _csa(dataset, "SliceNormalVector"):
        normal = normal * np.sign(normal @ own)
    elif (
        note := "its mosaic does not say which way the slices run; the usual one is assumed"
    ) not in notes:
        notes.append(note)
    corner = corner + (pixel * whole.size * (1 - 1 / side) / 2) @ whole.directions[:2]
    return [
        whole._replace(tile=Tile(*place, tuple(corner + index * float(step) * normal)))
        for index, place in enumerate(_places(whole, int(count), side, side))
    ]


def _grid(whole: Frame) -> list[Frame]:
    items = whole.private("UIH", _UIH_SLICES) or []
    if not items or not all("ImagePositionPatient" in item for item in items):
        raise Refused(
            "is a UIH grid that has lost the places of its slices: "
            "export it again, with its private attributes"
        )
    across = math.ceil(math.sqrt(len(items)))
    places = _places(whole, len(items), math.ceil(len(items) / across), across)
    return [
        whole._replace(tile=Tile(*place, tuple(map(float, item.ImagePositionPatient)), item))
        for place, item in zip(places, items, strict=True)
    ]


def b_value(frame: Frame) -> float | None:
    found = [
        frame.get("MRDiffusionSequence", "DiffusionBValue"),
        frame.private("SIEMENS", _SIEMENS_B),
        frame.private("UIH", _UIH_B),
        frame.private("PHILIPS", _PHILIPS_B),
    ]
    return next((float(value) for value in found if value is not None), None)


def gradient(frame: Frame) -> Array | None:
    """The gradient direction from the standard's attributes, in LPS coordinates."""
    nested = frame.get("MRDiffusionSequence", "DiffusionGradientDirectionSequence") or [{}]
    found = nested[0].get(_DIRECTION) or frame.get("MRDiffusionSequence", _DIRECTION)
    return np.array(found, float) if np.size(found) == 3 else None


def with_philips_scale(frames: list[Frame], notes: list[str]) -> list[Frame]:
    """The frames with Philips' scale slopes applied, if those differ from image to image."""
    slopes = [float(frame.private("PHILIPS", _PHILIPS_SCALE) or 0) for frame in frames]
    if not all(slopes):
        return frames
    gains = [1 / (f.scaling[0] * slope) for f, slope in zip(frames, slopes, strict=True)]
    if np.allclose(gains, gains[0], rtol=1e-3, atol=0):
        if not math.isclose(gains[0], 1):
            notes.append(
                "its values are Philips' displayed ones; to compare them with another series, "
                f"multiply by {gains[0]:.7g}"
            )
        return frames
    notes.append("its Philips scale slopes differ from image to image, and were applied")
    return [frame._replace(gain=gain) for frame, gain in zip(frames, gains, strict=True)]
