"""Storing a series' values in DICOM's integers, with a new slope wherever they need one."""

import collections
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pydicom import Dataset
from pydicom.valuerep import format_number_as_ds

from torchdiff.io.dicom.frames import Frame, frame_count
from torchdiff.io.dicom.listing import PIXELS
from torchdiff.io.voxels import Array, Storage

Scaling = tuple[float, float]
"""A slope and an intercept."""

_LEAST_LEVELS = 16  # values that span fewer stored levels are lost in the rounding
_PADDING = ("PixelPaddingValue", "PixelPaddingRangeLimit")
_PHILIPS_FRAME, _PHILIPS_INTERCEPT, _PHILIPS_SCALE = 0x2005140F, 0x2005100D, 0x2005100E
_PHILIPS_ORIGINALS = (0x20051409, 0x2005140A)  # copies of the intercept and the slope
_WITHOUT_INTERCEPT = ("PT", "RTDOSE")  # the standard gives these modalities none, or fixes it at 0


class Plane(NamedTuple):
    """The values for one frame of an output file, shaped (rows, columns, channels)."""

    frame: Frame
    values: Array


class _Integers(NamedTuple):
    bits: int
    is_signed: bool

    @property
    def limits(self) -> tuple[int, int]:
        return -self.is_signed * 2 ** (self.bits - 1), 2 ** (self.bits - self.is_signed) - 1

    def hold(self, low: float, high: float, scaling: Scaling) -> bool:
        ends = np.rint((np.array([low, high]) - scaling[1]) / scaling[0])
        return bool(self.limits[0] <= ends.min() and ends.max() <= self.limits[1])


class _Group:
    """Planes that share one slope and intercept."""

    def __init__(self, planes: list[Plane]) -> None:
        self.planes, self.scaling = planes, planes[0].frame.scaling
        finite = (plane.values[np.isfinite(plane.values)] for plane in planes)
        ends = [float(end) for each in finite if each.size for end in (each.min(), each.max())]
        self.low, self.high = min(ends, default=self.scaling[1]), max(ends, default=self.scaling[1])

    def fits(self, integers: _Integers) -> bool:
        return integers.hold(self.low, self.high, self.scaling)

    def is_too_coarse(self) -> bool:
        slope, intercept = self.scaling
        if not 0 < self.high - self.low < _LEAST_LEVELS * abs(slope):
            return False
        levels = ((plane.values.astype(float) - intercept) / slope for plane in self.planes)
        return any((np.abs(each - np.rint(each)) > 0.01).any() for each in levels)

    def new_scaling(self, integers: _Integers, has_intercept: bool) -> Scaling:
        """A slope and an intercept that fit the values. Zero stays exact where it can."""
        least, most = integers.limits
        padding = [value for plane in self.planes for value in _padding(plane.frame).values()]
        low, high = min([self.low, *padding]), max([self.high, *padding])
        if low >= 0 or integers.is_signed or not has_intercept:
            slope = max(high / most, low / least if least else 0)
            return _as_written(1.0001 * slope or 1.0), 0.0
        slope = _as_written(1.0001 * (max(high, 0) - low) / (most - 1))
        return slope, _as_written(slope * math.floor(low / slope), digits=10)


def _as_written(value: float, digits: int = 6) -> float:
    return float(f"{value:.{digits}g}")


def _padding(frame: Frame) -> dict[str, float]:
    """The frame's padding attributes, in real units."""
    slope, intercept = frame.scaling
    stored = {name: frame.dataset.get(name) for name in _PADDING}
    return {name: v * slope + intercept for name, v in stored.items() if isinstance(v, int)}


class Encoding:
    """How the planes of one series are stored.

    The source's integers, slopes and intercepts stay if they hold the values. Otherwise the
    integers get their unused bits or a sign, and only then does a slope change.
    """

    def __init__(self, planes: Sequence[Plane]) -> None:
        self.is_clipped = False
        """Whether values are lost, which happens only to colour."""
        self._integers: _Integers | None = None
        self._scalings: dict[tuple[int, int], Scaling] = {}
        first = planes[0].frame.dataset
        if "PixelRepresentation" not in first:
            return  # it holds floating-point numbers
        groups, owns = _groups(planes), {_integers_of(plane.frame.dataset) for plane in planes}
        is_plain = not any(group.is_too_coarse() for group in groups)
        are_held = all(group.fits(own) for group in groups for own in owns)
        if first.get("SamplesPerPixel", 1) > 1 or (are_held and is_plain):
            self.is_clipped = not are_held
            return
        self._integers = integers = _wider(groups, first)
        has_intercept = first.get("Modality") not in _WITHOUT_INTERCEPT
        for group in groups:
            if not group.fits(integers) or group.is_too_coarse():
                scaling = group.new_scaling(integers, has_intercept)
                self._scalings |= {_key(plane.frame): scaling for plane in group.planes}

    def store(self, dataset: Any, planes: Sequence[Plane]) -> None:
        """Set the pixels of `dataset`, which is a copy of the planes' own."""
        size, limits = dataset.BitsAllocated // 8, None
        if "PixelRepresentation" in dataset:
            integers = self._integers or _integers_of(dataset)
            size = max(size, math.ceil(integers.bits / 8))
            dtype, limits = f"<{'i' if integers.is_signed else 'u'}{size}", integers.limits
            name, kind = "PixelData", "OB" if size == 1 else "OW"
            dataset.BitsAllocated, dataset.BitsStored = 8 * size, integers.bits
            dataset.HighBit = integers.bits - 1
            dataset.PixelRepresentation = int(integers.is_signed)
        else:
            dtype, name, kind = f"<f{size}", PIXELS[size // 4], "OF" if size == 4 else "OD"
        channels = planes[0].values.shape[2]
        stored = np.zeros((frame_count(dataset), dataset.Rows, dataset.Columns, channels), dtype)
        for frame, values in planes:
            scaling = self._scalings.get(_key(frame), frame.scaling)
            storage = Storage(np.dtype(dtype), *scaling)
            stored[frame.region] = storage.encode(values, limits)
            if scaling != frame.scaling:
                _set_scaling(dataset, frame, scaling)
            for keyword, value in _padding(frame).items() if self._integers else ():
                level = int(storage.encode(np.array(value), limits))
                dataset.add_new(keyword, "SS" if dataset.PixelRepresentation else "US", level)
        if channels == 3:
            dataset.PhotometricInterpretation, dataset.PlanarConfiguration = "RGB", 0
        data = stored.tobytes()
        dataset.add_new(name, kind, data + bytes(len(data) % 2))


def _key(frame: Frame) -> tuple[int, int]:
    return id(frame.dataset), frame.number


def _integers_of(dataset: Any) -> _Integers:
    bits = dataset.get("BitsStored", dataset.BitsAllocated)
    return _Integers(bits, bool(dataset.PixelRepresentation))


def _groups(planes: Sequence[Plane]) -> list[_Group]:
    """The planes in groups with one slope: all together if the source had one, or else by frame."""
    if len({plane.frame.scaling for plane in planes}) == 1:
        return [_Group(list(planes))]
    found = collections.defaultdict(list)
    for plane in planes:
        dataset, number = _key(plane.frame)
        has_own = _own_transformation(plane.frame.dataset, number) is not None
        found[dataset, number if has_own else 0].append(plane)
    return [_Group(members) for members in found.values()]


def _wider(groups: list[_Group], dataset: Any) -> _Integers:
    """The integer type for the whole series, with all its bits and, if needed, a sign."""
    bits, is_signed = dataset.BitsAllocated, bool(dataset.PixelRepresentation)
    own, signed = _Integers(bits, is_signed), _Integers(bits, True)
    if bits < 16 or all(group.fits(own) for group in groups):
        return own
    is_negative = any(group.low < -abs(group.scaling[0]) / 2 for group in groups)
    needs_sign = is_negative and dataset.get("Modality") in _WITHOUT_INTERCEPT
    return signed if needs_sign or all(group.fits(signed) for group in groups) else own


def _own_transformation(dataset: Any, number: int) -> Any:
    groups = (dataset.get("PerFrameFunctionalGroupsSequence") or [])[number : number + 1]
    return (
        next(iter(groups[0].get("PixelValueTransformationSequence") or []), None)
        if groups
        else None
    )


def _set_scaling(dataset: Any, frame: Frame, scaling: Scaling) -> None:
    """Write a frame's slope and intercept. `scaling` includes the frame's gain."""
    slope, intercept = (format_number_as_ds(value / frame.gain) for value in scaling)
    own = (dataset.get("PerFrameFunctionalGroupsSequence") or [])[frame.number : frame.number + 1]
    shared = list(dataset.get("SharedFunctionalGroupsSequence") or [])
    holder = _own_transformation(dataset, frame.number)
    if holder is None and shared:
        holder = shared[0].setdefault("PixelValueTransformationSequence", [Dataset()])[0]
    holder = dataset if holder is None else holder
    if "DoseGridScaling" in dataset:
        dataset.DoseGridScaling = slope
    else:
        holder.RescaleSlope, holder.RescaleIntercept = slope, intercept
        if holder is not dataset or dataset.get("Modality") not in ("CT", "PT"):
            holder.setdefault("RescaleType", "HU" if dataset.get("Modality") == "CT" else "US")
    private = [group[_PHILIPS_FRAME] for group in own if _PHILIPS_FRAME in group]
    privates = [each[0] for each in private if each.VR == "SQ" and each.value]
    for each in (dataset, *own, *shared):
        each.pop("RealWorldValueMappingSequence", None)  # it maps the old stored values
    if (scale := frame.private("PHILIPS", _PHILIPS_SCALE)) is None:
        return
    # Philips' quantitative values are the stored ones over its scale slope, which must follow.
    for each in (dataset, *privates):
        for tag in _PHILIPS_ORIGINALS:
            each.pop(tag, None)
        if _PHILIPS_SCALE in each:
            each.add_new(_PHILIPS_SCALE, "FL", float(scale) * frame.scaling[0] / scaling[0])
            each.add_new(_PHILIPS_INTERCEPT, "FL", -scaling[1] / scaling[0])
        if each is not dataset and "RescaleSlope" in each:
            each.RescaleSlope, each.RescaleIntercept = slope, intercept
