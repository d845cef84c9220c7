"""One slice of a file, wherever the file keeps its attributes."""

from typing import Any, NamedTuple

import numpy as np

from torchdiff.io.voxels import Array

_PHILIPS_FRAME = 0x2005140F  # its private functional group


class Tile(NamedTuple):
    """Where a slice lies in a picture that holds several, and in the world."""

    rows: slice
    columns: slice
    position: tuple[float, ...]
    attributes: Any = None
    """The attributes that belong to this slice alone."""


class Frame(NamedTuple):
    """One slice of a file."""

    dataset: Any
    number: int
    tile: Tile | None = None
    gain: float = 1.0
    """Multiplies the rescaled values."""
    is_mirrored: bool = False
    """Whether its rows are stored last to first."""

    def get(self, group: str, name: str, default: Any = None) -> Any:
        """An attribute from the frame's functional group, the shared one, or the file."""
        own = self.dataset.get("PerFrameFunctionalGroupsSequence") or []
        shared = self.dataset.get("SharedFunctionalGroupsSequence") or []
        items = [*own[self.number : self.number + 1], *shared]
        holders = [*[(item.get(group) or [{}])[0] for item in items], self.dataset]
        if self.tile is not None and self.tile.attributes is not None:
            holders.insert(0, self.tile.attributes)
        for holder in holders:
            if (value := holder.get(name)) not in (None, ""):
                return value
        return default

    @property
    def scaling(self) -> tuple[float, float]:
        group = "PixelValueTransformationSequence"
        slope = self.get(group, "RescaleSlope", self.dataset.get("DoseGridScaling"))
        intercept = self.get(group, "RescaleIntercept", 0)
        return float(slope or 1) * self.gain, float(intercept) * self.gain

    @property
    def directions(self) -> Array:
        """The unit vectors along a row, down a column, and normal to both, as a 3x3 array."""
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
        if self.tile is not None:
            return np.array(self.tile.position)
        given = self.get("PlanePositionSequence", "ImagePositionPatient")
        if given is None:
            return None
        offsets = np.array(self.dataset.get("GridFrameOffsetVector") or [0], float, ndmin=1)
        offset = offsets[min(self.number, len(offsets) - 1)] - offsets[0]
        return np.array(given, float) + offset * self.directions[2]

    @property
    def size(self) -> tuple[int, int]:
        """The number of columns, then of rows."""
        if self.tile is None:
            return self.dataset.Columns, self.dataset.Rows
        rows, columns = self.tile[:2]
        return columns.stop - columns.start, rows.stop - rows.start

    @property
    def region(self) -> tuple[Any, ...]:
        """Its index in the file's pixels, shaped (frames, rows, columns, channels)."""
        if self.tile is None:
            return self.number, slice(None, None, -1 if self.is_mirrored else 1)
        return self.number, *self.tile[:2]

    def private(self, vendor: str, tag: int) -> Any:
        """A private attribute, if the file is that vendor's."""
        if vendor not in str(self.dataset.get("Manufacturer", "")).upper():
            return None
        own = self.dataset.get("PerFrameFunctionalGroupsSequence") or []
        items = own[self.number : self.number + 1]
        groups = [item[_PHILIPS_FRAME] for item in items if _PHILIPS_FRAME in item]
        holders = [group[0] for group in groups if group.VR == "SQ" and group.value]
        for value in (holder[tag].value for holder in [*holders, self.dataset] if tag in holder):
            # Bytes are what is left of a value whose type an archive has lost.
            if value not in (None, "") and not isinstance(value, bytes):
                return value
        return None


def frame_count(dataset: Any) -> int:
    return int(dataset.get("NumberOfFrames") or 1)
