"""The frames of a series on a new grid. Each is modelled on the nearest frame of the source."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.valuerep import format_number_as_ds

from torchdiff.io.dicom.frames import Frame
from torchdiff.io.dicom.listing import PIXELS
from torchdiff.io.dicom.volumes import Grid
from torchdiff.io.errors import Refused
from torchdiff.io.metadata import derive
from torchdiff.io.scan import Scan, origin_of

_GROUPS = {
    "PlanePositionSequence": ("ImagePositionPatient",),
    "PlaneOrientationSequence": ("ImageOrientationPatient",),
    "PixelMeasuresSequence": ("PixelSpacing", "SliceThickness", "SpacingBetweenSlices"),
}
_PER_FRAME, _SHARED = "PerFrameFunctionalGroupsSequence", "SharedFunctionalGroupsSequence"
_OF_THE_OLD_GRID = (
    "ImagerPixelSpacing", "PixelAspectRatio", "ImagesInAcquisition", "InStackPositionNumber",
    "ConcatenationUID", "InConcatenationNumber", "InConcatenationTotalNumber",
    "ConcatenationFrameOffsetNumber", "SOPInstanceUIDOfConcatenationSource",
)  # fmt: skip
_OF_THE_OLD_AXES = ("InPlanePhaseEncodingDirection", "AcquisitionMatrix", "PatientOrientation")
_OVERLAYS = range(0x6000, 0x6020)  # groups, which are drawn on the old pixels


def check_resliceable(scan: Scan) -> None:
    origin = origin_of(scan)
    if (len(scan.image), scan.image.shape[1]) != origin.shape[:2]:
        raise Refused("would be DICOM, which keeps its source's volumes: end the name in .nii.gz")
    first = origin.header[0][0]
    is_plain = _PER_FRAME in first.dataset or "NumberOfFrames" not in first.dataset
    if first.tile is not None or first.position is None or not is_plain:
        kind = "a mosaic" if first.tile is not None else "frames without positions of their own"
    elif origin.gradients is not None:
        kind = "a diffusion series"  # whose directions vendors keep in private attributes
    else:
        row, column = scan.affine[:3, :2].T
        if abs(row @ column) < 1e-3 * np.linalg.norm(row) * np.linalg.norm(column):
            return
        raise Refused("would be DICOM, whose rows and columns are perpendicular: write NIfTI")
    raise Refused(
        f"would be DICOM, which cannot hold {kind} on a new grid: end the name in .nii.gz"
    )


def resliced(scan: Scan) -> Grid:
    """The frames of the new grid, by position and volume, without pixels or private attributes."""
    metadata, sources = derive(scan), origin_of(scan).header
    columns, rows, count = metadata.change.new.shape
    middles = np.array([[(columns - 1) / 2, (rows - 1) / 2, k, 1] for k in range(count)])
    positions = origin_of(scan).positions or range(len(sources))
    nearest = np.abs((middles @ metadata.change.matrix[2])[:, None] - positions).argmin(1)
    axes = [metadata.change.along(axis) for axis in (0, 1)]
    keeps_axes = [axis and axis.number for axis in axes] == [0, 1]
    volumes = []
    for volume in range(len(scan.image)):
        models = [sources[index][volume] for index in nearest]
        places = [metadata.dicom_geometry(k, _thickness(model)) for k, model in enumerate(models)]
        build = _enhanced if _PER_FRAME in models[0].dataset else _classic
        frames = build(models, places, volume)
        for dataset in {id(frame.dataset): frame.dataset for frame in frames}.values():
            dataset.Rows, dataset.Columns = rows, columns
            for name in (*_OF_THE_OLD_GRID, *(() if keeps_axes else _OF_THE_OLD_AXES)):
                dataset.pop(name, None)
        volumes.append(frames)
    return [list(row) for row in zip(*volumes, strict=True)]


def _thickness(frame: Frame) -> float | None:
    return float(frame.get("PixelMeasuresSequence", "SliceThickness", 0)) or None


def _header(source: Any, *without: str) -> Any:
    """A copy of a header without pixels, or private attributes, which may repeat the old
    geometry."""
    dataset = Dataset()
    for element in source:
        is_public = not element.is_private and element.tag.group not in _OVERLAYS
        if is_public and element.keyword not in (*PIXELS, *without):
            dataset.add(copy.deepcopy(element))
    dataset.remove_private_tags()
    if hasattr(source, "file_meta"):
        dataset.file_meta = source.file_meta
    return dataset


def _set(dataset: Any, numbers: Mapping[str, Any]) -> Any:
    for keyword, value in numbers.items():
        texts = [format_number_as_ds(round(float(each), 8) + 0.0) for each in np.ravel(value)]
        setattr(dataset, keyword, texts if len(texts) > 1 else texts[0])
    return dataset


def _with_scaling(holder: Any, model: Frame) -> None:
    """Move Philips' gain into the slope, since its private attributes are dropped."""
    if model.gain != 1:
        holder.RescaleSlope, holder.RescaleIntercept = map(format_number_as_ds, model.scaling)


def _classic(models: list[Frame], places: list[dict[str, Any]], volume: int) -> list[Frame]:
    frames = []
    for index, (model, place) in enumerate(zip(models, places, strict=True)):
        dataset = _set(_header(model.dataset), place)
        dataset.InstanceNumber = volume * len(models) + index + 1
        _with_scaling(dataset, model)
        if "GantryDetectorTilt" in dataset:
            dataset.GantryDetectorTilt = _tilt_left(places, dataset.GantryDetectorTilt)
        if "NumberOfSlices" in dataset:
            dataset.NumberOfSlices, dataset.ImageIndex = len(models), dataset.InstanceNumber
        frames.append(Frame(dataset, 0))
    return frames


def _tilt_left(places: list[dict[str, Any]], tilt: Any) -> Any:
    """The gantry tilt to record: 0 for an orthogonal stack, since converters shear by it."""
    step = places[-1]["ImagePositionPatient"] - places[0]["ImagePositionPatient"]
    drift = places[0]["ImageOrientationPatient"].reshape(2, 3) @ step
    return tilt if np.abs(drift).max() > 1e-3 * np.linalg.norm(step) else 0


def _enhanced(models: list[Frame], places: list[dict[str, Any]], volume: int) -> list[Frame]:
    """One file for the volume, whose frames are indexed by their place in the stack."""
    dataset, groups = _header(models[0].dataset, _PER_FRAME), []
    shared = dataset.setdefault(_SHARED, [Dataset()])[0]
    for index, (model, place) in enumerate(zip(models, places, strict=True)):
        group = _header(model.dataset[_PER_FRAME][model.number])
        for name, keywords in _GROUPS.items():
            shared.pop(name, None)
            setattr(group, name, [_set(Dataset(), {each: place[each] for each in keywords})])
        if model.gain != 1:
            shared.pop("PixelValueTransformationSequence", None)
            _with_scaling(
                group.setdefault("PixelValueTransformationSequence", [Dataset()])[0], model
            )
        content = group.setdefault("FrameContentSequence", [Dataset()])[0]
        content.StackID, content.InStackPositionNumber = "1", index + 1
        if "DimensionIndexValues" in content:
            values = np.atleast_1d(content.DimensionIndexValues).tolist()
            pointers = [
                each.get("DimensionIndexPointer")
                for each in dataset.get("DimensionIndexSequence", [])
            ]
            for at, pointer in enumerate(pointers[: len(values)]):
                if pointer in (
                    0x00209057,
                    0x00200032,
                ):  # the position in the stack, or in the world
                    values[at] = index + 1
            content.DimensionIndexValues = values
        groups.append(group)
    dataset.PerFrameFunctionalGroupsSequence, dataset.NumberOfFrames = groups, len(groups)
    dataset.InstanceNumber = volume + 1
    return [Frame(dataset, number) for number in range(len(groups))]
