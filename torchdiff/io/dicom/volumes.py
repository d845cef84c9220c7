"""Which volume each of the frames at one position belongs to.

Frames are matched across positions by what they are, and those that are alike by when they were
taken. Instance numbers come last, and only where they follow a pattern.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pydicom.tag import Tag

from torchdiff.io.dicom import vendors
from torchdiff.io.dicom.frames import Frame
from torchdiff.io.errors import Refused
from torchdiff.io.sidecars import PHASE, special_kind

Grid = list[list[Frame]]
"""By position, and then by volume."""

_COMPONENTS = {"M": "MAGNITUDE", "P": "PHASE", "R": "REAL", "I": "IMAGINARY"}
_SPATIAL = {Tag(name) for name in ("StackID", "InStackPositionNumber", "ImagePositionPatient")}
# Tags of b-values, directions, components and phases; compared, but never interpreted.
_PRIVATE_LABELS = {
    "PHILIPS": (0x20051596, 0x20051412, 0x20051413, 0x20051429, 0x20011008),
    "GE MEDICAL": (0x00431039, 0x001910BB, 0x001910BC, 0x001910BD, 0x0043102F),
    "SIEMENS": (0x0019100E,),
}
_DAY = 86400
_AGAIN = "export the whole series again"


def _number(value: Any) -> float:
    try:
        return float(value or 0)
    except (TypeError, ValueError):
        return 0.0


def _frame_type(frame: Frame) -> Any:
    return frame.get("MRImageFrameTypeSequence", "FrameType", frame.dataset.get("ImageType"))


def kind(frame: Frame) -> str | None:
    """What the frame is, such as a phase image; None for a measured intensity."""
    return PHASE if component(frame) == "PHASE" else special_kind(_frame_type(frame))


def component(frame: Frame) -> str:
    if given := frame.get("MRImageFrameTypeSequence", "ComplexImageComponent"):
        return str(given)
    kinds = [_COMPONENTS.get(kind, kind) for kind in frame.dataset.get("ImageType", ())[2:]]
    return next((kind for kind in kinds if kind in _COMPONENTS.values()), "")


def echo_time(frame: Frame) -> float:
    return _number(frame.get("MREchoSequence", "EffectiveEchoTime", frame.dataset.get("EchoTime")))


def _time_point(frame: Frame) -> float:
    classic = frame.dataset.get("TemporalPositionIdentifier")
    return _number(frame.get("FrameContentSequence", "TemporalPositionIndex", classic))


def _acquisition(frame: Frame) -> float:
    return _number(frame.dataset.get("AcquisitionNumber"))


def _direction(frame: Frame) -> tuple[float, ...]:
    return () if (found := vendors.gradient(frame)) is None else tuple(found)


def _private_labels(frame: Frame) -> tuple[str, ...]:
    return tuple(
        str(frame.private(v, tag)).zfill(9) for v, tags in _PRIVATE_LABELS.items() for tag in tags
    )


def _dimensions(frame: Frame) -> tuple[int, ...]:
    values = np.atleast_1d(frame.get("FrameContentSequence", "DimensionIndexValues", [])).tolist()
    pointers = [
        i.get("DimensionIndexPointer") for i in frame.dataset.get("DimensionIndexSequence", [])
    ]
    return tuple(
        v for v, at in itertools.zip_longest(values, pointers[: len(values)]) if at not in _SPATIAL
    )


def _contrast(frame: Frame) -> str:
    names = ("EchoNumbers", "InversionTime", "ConvolutionKernel")
    flip = frame.get("MRTimingAndRelatedParametersSequence", "FlipAngle")
    return str([_frame_type(frame), *map(frame.dataset.get, names), flip])


def seconds(frame: Frame) -> float:
    """When the frame was acquired, in seconds from some midnight; 0 if it does not say."""
    read = functools.partial(frame.get, "FrameContentSequence", default="")
    stamp = str(read("FrameAcquisitionDateTime") or read("AcquisitionDateTime"))
    date, time = stamp[:8], stamp[8:21]
    if not time:
        date, time = str(read("AcquisitionDate")), str(read("AcquisitionTime"))
    time = time.replace(":", "").partition("+")[0].partition("-")[0]
    try:
        day = np.datetime64(f"{date[:4]}-{date[4:6]}-{date[6:8]}").astype(int)
    except ValueError:
        day = 0
    return (
        _DAY * float(day) + 3600 * _number(time[:2]) + 60 * _number(time[2:4]) + _number(time[4:])
    )


def _delay(frame: Frame) -> tuple[float, float]:
    classic = frame.dataset.get("TriggerTime")
    trigger = frame.get("CardiacSynchronizationSequence", "NominalCardiacTriggerDelayTime", classic)
    return _number(frame.dataset.get("FrameReferenceTime")), _number(trigger)


def _instance(frame: Frame) -> tuple[float, int]:
    return _number(frame.dataset.get("InstanceNumber")), frame.number


class _Label(NamedTuple):
    """An attribute that has the same value at all positions of a volume."""

    name: str
    read: Callable[[Frame], Any]
    is_binding: bool = True
    """Whether it must agree across positions. If not, it is ignored where it does not."""
    tolerance: float = 0.0
    """The amount by which it may still differ between slices."""


_LABELS = (
    _Label("time points", _time_point),
    _Label("echoes", echo_time, tolerance=0.1),
    _Label("components", component),
    _Label("dimension indices", _dimensions, is_binding=False),
    _Label("vendors' labels", _private_labels, is_binding=False),
    _Label("b-values", lambda f: vendors.b_value(f) or 0.0, tolerance=20),
    _Label("gradient directions", _direction, tolerance=0.03),
    _Label("contrasts", _contrast, is_binding=False),
)


def description(frame: Frame) -> list[Any]:
    """All the attributes by which two frames are told apart."""
    place = None if frame.position is None else frame.position.tolist()
    moment = [_acquisition(frame), seconds(frame), _delay(frame), _instance(frame)]
    return [place, frame.scaling, *moment, *[label.read(frame) for label in _LABELS]]


def _is_alike(values: Sequence[Sequence[Hashable]]) -> bool:
    first = collections.Counter(values[0])
    return all(collections.Counter(others) == first for others in values[1:])


def _rounded(values: list[list[Any]], tolerance: float) -> list[list[Any]]:
    """Each value as the least one that is within the tolerance of it."""
    leaders: list[Any] = []
    taken = {}
    for value in sorted({value for row in values for value in row}):
        near = (
            v
            for v in reversed(leaders)
            if np.shape(v) == np.shape(value) and np.allclose(v, value, 0, tolerance)
        )
        taken[value] = next(near, value)
        if taken[value] == value:
            leaders.append(value)
    return [[taken[value] for value in row] for row in values]


def _labelled(groups: Grid, label: _Label) -> list[list[Any]] | None:
    """The label of each frame, if every position has the same ones."""
    values = [[label.read(frame) for frame in frames] for frames in groups]
    if not _is_alike(values) and label.tolerance:
        values = _rounded(values, label.tolerance)
    if _is_alike(values):
        return values
    only_counts = (
        label.read is _time_point
        and len({v for row in values for v in row}) == sum(map(len, values)) > 2
    )
    if label.is_binding and not only_counts:
        raise Refused(f"has other {label.name} at some positions than at others: {_AGAIN}")
    return None


def _check_acquisitions(groups: Grid) -> None:
    """Refuse positions whose acquisition numbers overlap in part. Slabs may each have their own."""
    kinds = {frozenset(map(_acquisition, frames)) for frames in groups}
    if sum(map(len, kinds)) > len(frozenset().union(*kinds)):
        raise Refused(f"has other acquisitions at some positions than at others: {_AGAIN}")


def _follow_a_pattern(rows: Grid) -> bool:
    """Whether instance numbers run volume by volume, or position by position."""
    numbers = [[_instance(frame) for frame in frames] for frames in rows]
    if any(len(set(row)) < len(row) for row in numbers):
        return False

    def apart(runs: Sequence[Sequence[Any]]) -> bool:
        spans = sorted((min(run), max(run)) for run in runs)
        return all(before[1] < after[0] for before, after in itertools.pairwise(spans))

    return _is_alike(numbers) or apart(numbers) or apart(list(zip(*numbers, strict=True)))


def _moments(groups: Grid) -> dict[int, tuple[Any, ...]]:
    """A sort key in time for each frame, by the frame's `id`."""
    frames = [frame for row in groups for frame in row]
    times = np.array([seconds(frame) for frame in frames])
    if times.max() < _DAY and np.ptp(times) > _DAY / 2:  # without a date, and past midnight
        times[times < _DAY / 2] += _DAY
    return {
        id(f): (_time_point(f), echo_time(f), _acquisition(f), time, _delay(f))
        for f, time in zip(frames, times, strict=True)
    }


def is_timed(frames: list[Frame]) -> bool:
    """Whether the frames at one position each have a moment of their own."""
    return len(set(_moments([frames]).values())) == len(frames)


def as_volumes(groups: Grid) -> Grid:
    """The frames of each position, put in the order of their volumes."""
    if len({len(frames) for frames in groups}) > 1:
        raise Refused(f"has more images at some positions than at others: {_AGAIN}")
    found = [values for label in _LABELS if (values := _labelled(groups, label)) is not None]
    if len(groups[0]) == 1:
        return groups
    _check_acquisitions(groups)
    moments = _moments(groups)
    kinds = collections.defaultdict[Any, Grid](lambda: [[] for _ in groups])
    for k, frames in enumerate(groups):
        when = [(moments[id(frame)], _instance(frame)) for frame in frames]
        for t in sorted(range(len(frames)), key=when.__getitem__):
            kinds[tuple(values[k][t] for values in found)][k].append(frames[t])
    volumes: list[tuple[Frame, ...]] = []
    for _, rows in sorted(kinds.items()):
        if len({len(row) for row in rows}) > 1:
            raise Refused(f"has other volumes at some positions than at others: {_AGAIN}")
        are_tied = any(len({moments[id(frame)] for frame in row}) < len(row) for row in rows)
        if are_tied and len(rows) > 1 and not _follow_a_pattern(rows):
            raise Refused(
                "has several images at each position, and nothing tells which volume each belongs "
                "to: export it again, with its times and private attributes"
            )
        volumes += zip(*rows, strict=True)
    numbered = sorted(volumes, key=lambda volume: _instance(volume[0]))
    if all(
        list(row) == sorted(row) for row in zip(*[map(_instance, v) for v in numbered], strict=True)
    ):
        volumes = numbered  # they agree at every position, so they can settle ties
    volumes.sort(key=lambda volume: moments[id(volume[0])])
    return [list(row) for row in zip(*volumes, strict=True)]
