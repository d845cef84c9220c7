"""What an output's header, sidecar and DICOM tags say, given the source's grid and the new one.

All writers ask `derive`, so the three agree. The keys follow their definitions in BIDS.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchdiff.io.grids import Axis, Grid, GridChange
from torchdiff.io.scan import LPS, Origin, Scan, grid_of, origin_of, source_slice_axis
from torchdiff.io.sidecars import number

Keys = dict[str, Any]

_AXES = "ijk"
_ECHO_SPACINGS = ("EffectiveEchoSpacing", "EstimatedEffectiveEchoSpacing")
_READOUT_TIMES = ("TotalReadoutTime", "EstimatedTotalReadoutTime")
_PHASE_AXES = ("PhaseEncodingDirection", "PhaseEncodingAxis")
_PHASE_SIZES = (*_ECHO_SPACINGS, *_READOUT_TIMES, "ReconMatrixPE", "BandwidthPerPixelPhaseEncode")
_SLICE_SIZES = ("SliceThickness", "SpacingBetweenSlices")
_ORIENTATIONS = ("ImageOrientationPatientDICOM", "InPlanePhaseEncodingDirectionDICOM")


@dataclasses.dataclass(frozen=True)
class Metadata:
    """What holds for a scan on its present grid."""

    origin: Origin
    change: GridChange
    """The change from the source's grid to the present one."""
    slice_axis: int
    """The source's slice axis."""
    time_step: float | None
    """The seconds between volumes. None for a single volume, or if it is unknown."""

    @property
    def slices(self) -> Axis | None:
        """The new slice axis, if each new slice is one that was acquired."""
        return None if self.origin.positions else self.change.kept_slices(self.slice_axis)

    def sidecar(self, notes: list[str] | None = None) -> Keys:
        """The keys of the source's sidecar or DICOM headers, each kept, updated or dropped."""
        origin = self.origin
        if origin.describe is None:
            keys = dict(origin.facts or {})
        else:
            keys = origin.describe([] if notes is None else notes)
            _set_time_step(keys, self.time_step)
        if origin.positions:
            _drop(keys, *_SLICE_SIZES)
        return keys if self.change.is_none else regridded_keys(keys, self.change, self.slice_axis)

    def set_nifti_axes(self, header: Any) -> None:
        """Update the fields of the source's NIfTI header that name an axis or count slices."""
        if self.change.is_none:
            return
        frequency, phase, across = header.get_dim_info()
        axes = [None if axis is None else self.change.along(axis) for axis in (frequency, phase)]
        axes.append(None if across is None else self.change.across(across))
        header.set_dim_info(*[None if axis is None else axis.number for axis in axes])
        count, slices = self.change.old.shape[self.slice_axis], self.slices
        if slices is None or slices.step < 0 or slices.size != count:
            for field in ("slice_code", "slice_start", "slice_end", "slice_duration"):
                header[field] = 0

    def dicom_geometry(self, index: int, thickness: float | None) -> Keys:
        """The attributes that place one slice along the last axis, by DICOM's keywords."""
        grid = self.change.new
        affine, steps = LPS @ grid.affine, grid.spacing
        row, column = (affine[:3, :2] / steps[:2]).T
        normal, position = np.cross(row, column), (affine @ [0, 0, index, 1])[:3]
        between = abs(affine[:3, 2] @ normal)
        is_kept = self.slices is not None and self.slices.number == 2
        return {
            "ImagePositionPatient": position,
            "ImageOrientationPatient": np.concatenate([row, column]),
            "PixelSpacing": steps[1::-1],
            "SliceThickness": thickness if is_kept and thickness else between,
            "SpacingBetweenSlices": between,
            "SliceLocation": position @ normal,
        }


def derive(scan: Scan) -> Metadata:
    """The `Metadata` of a scan, from comparing its grid with its source's. It needs no voxels."""
    origin, new = origin_of(scan), grid_of(scan)
    old = new if origin.affine is None else Grid.of(origin.shape[2:], origin.affine)
    step = origin.time_step if len(scan.image) > 1 else None
    return Metadata(origin, GridChange(old, new), source_slice_axis(scan), step)


def regridded_keys(keys: Mapping[str, Any], change: GridChange, slice_axis: int) -> Keys:
    """A sidecar's keys for the same scan on another grid."""
    found = dict(keys)
    _update_phase_encoding(found, change, slice_axis)
    _update_slice_timing(found, change, slice_axis)
    slices = change.kept_slices(slice_axis)
    if slices is None:
        _drop(found, *_SLICE_SIZES)
    elif slices.number != slice_axis and found.keys() & _SLICE_SIZES:
        found.setdefault("SliceEncodingDirection", _AXES[slices.number])
    if any(change.along(axis) is None for axis in range(3)):
        _drop(found, *_ORIENTATIONS)
    return found


def _drop(keys: Keys, *names: str) -> None:
    for name in names:
        keys.pop(name, None)


def _set_time_step(keys: Keys, step: float | None) -> None:
    """Set RepetitionTime to the time between volumes, as in BIDS; DICOM's is between
    excitations."""
    stated = number(keys.get("RepetitionTime"))
    if step is None or "VolumeTiming" in keys or stated is None:
        return
    if not np.isclose(stated, step, rtol=1e-3):
        keys.setdefault("RepetitionTimeExcitation", stated)
    keys["RepetitionTime"] = step


def _named_axis(value: Any) -> int | None:
    is_axis = isinstance(value, str) and value.rstrip("-") in tuple(_AXES)
    return _AXES.index(value[0]) if is_axis else None


def _update_phase_encoding(keys: Keys, change: GridChange, slice_axis: int) -> None:
    """Update the phase-encoding keys, so that they imply the same distortion in millimetres.

    A voxel is displaced by the frequency offset times the echo spacing times the field of view.
    """
    name = next((name for name in _PHASE_AXES if _named_axis(keys.get(name)) is not None), None)
    if name is None:
        in_plane = [(axis, change.along(axis)) for axis in range(3) if axis != slice_axis]
        if not all(
            new is not None and new.keeps_voxels and new.size == change.old.shape[axis]
            for axis, new in in_plane
        ):
            _drop(keys, *_PHASE_SIZES)
        return
    axis = _AXES.index(keys[name][0])
    new, size = change.along(axis), change.old.shape[axis]
    if new is None:
        _drop(keys, *_PHASE_AXES, *_PHASE_SIZES)
        return
    if name == "PhaseEncodingDirection":
        keys[name] = _AXES[new.number] + "-" * (keys[name].endswith("-") != (new.step < 0))
    if "PhaseEncodingAxis" in keys:
        keys["PhaseEncodingAxis"] = _AXES[new.number]
    if new.keeps_voxels and new.size == size:
        return
    narrowing = size / (new.size * abs(new.step))  # the old field of view over the new
    factors = dict.fromkeys(_ECHO_SPACINGS, narrowing)
    factors |= dict.fromkeys(_READOUT_TIMES, narrowing * (new.size - 1) / max(size - 1, 1))
    factors["BandwidthPerPixelPhaseEncode"] = abs(new.step)
    for key, factor in factors.items():
        if (value := number(keys.get(key))) is not None:
            keys[key] = float(f"{value * factor:.6g}")
    if "ReconMatrixPE" in keys:
        keys["ReconMatrixPE"] = new.size


def _update_slice_timing(keys: Keys, change: GridChange, axis: int) -> None:
    """Reorder SliceTiming for the new grid, or drop it if the new slices were never acquired."""
    direction, times = keys.pop("SliceEncodingDirection", None), keys.pop("SliceTiming", None)
    kept, parallel, count = change.kept_slices(axis), change.across(axis), change.old.shape[axis]
    if not isinstance(times, list) or any(number(time) is None for time in times):
        times = []
    # BIDS requires the times for 2-D ASL, so there each new slice takes that of the nearest one.
    new = kept or (parallel if "ArterialSpinLabelingType" in keys else None)
    if new is None or len(times) != count:
        _keep_volume_duration(keys, times)
    else:
        times = times[:: -1 if str(direction).endswith("-") else 1]
        nearest = np.floor(new.old_indices() + 0.5).astype(int).clip(0, count - 1)
        keys["SliceTiming"] = [times[index] for index in nearest]
    if new is not None and (direction is not None or (new.number != 2 and "SliceTiming" in keys)):
        keys["SliceEncodingDirection"] = _AXES[new.number]


def _keep_volume_duration(keys: Keys, slice_times: list[float]) -> None:
    """Record how long a sparse volume took in another BIDS key, once the slice times are gone."""
    moments = np.unique(slice_times)
    if len(moments) < 2:
        return
    interval = float(np.median(np.diff(moments)))
    duration, repetition = float(moments[-1]) + interval, number(keys.get("RepetitionTime"))
    if "VolumeTiming" in keys:
        if "AcquisitionDuration" not in keys:
            keys.setdefault("FrameAcquisitionDuration", round(duration, 6))
    elif repetition is not None and repetition - duration > interval:
        keys.setdefault("DelayTime", round(repetition - duration, 6))
