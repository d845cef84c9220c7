"""A scan in memory."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from torch import Tensor

from torchdiff.io.errors import Refused
from torchdiff.io.gradients import Gradients
from torchdiff.io.grids import Grid, GridChange
from torchdiff.io.voxels import Array, Storage

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""The affine map between DICOM's and ITK's LPS world axes and our RAS ones, in either direction."""


_MODALITIES = {"MRI": "MR", "PET": "PT"}


class Origin(NamedTuple):
    """What a writer may carry over from the source."""

    format: str = "memory"
    storage: Storage = Storage()
    header: Any = None
    affine: Array | None = None
    """The affine and the shape that `header` describes."""
    shape: tuple[int, ...] = ()
    time_step: float | None = None
    """The time between volumes, in seconds."""
    gradients: Gradients | None = None
    facts: Mapping[str, Any] | None = None
    """The keys of its sidecar."""
    describe: Callable[[list[str]], dict[str, Any]] | None = None
    """Derives sidecar keys from the source's headers, which is slow. It may add to the notes."""
    companions: tuple[Path, ...] = ()
    """The sidecar and gradient files beside the source."""
    kinds: tuple[str | None, ...] = ()
    """What the source says each volume is, such as a phase image; None for an intensity."""
    positions: tuple[float, ...] | None = None
    """If the slices are unevenly spaced: the index at which each truly lies along the last axis."""
    filter: str | None = None
    """The filter that has been applied to the voxels since they were read."""


@dataclasses.dataclass(frozen=True, eq=False)
class Scan:
    """An image with its geometry and metadata.

    Args:
        image: Shaped (volumes, channels, *spatial), in the file's real units, with the spatial
            axes in the order in which `affine` counts them.
        affine: The 4x4 map from voxel indices to millimetres towards right, anterior and superior.
        modality: DICOM's code, such as ``"MR"`` or ``"CT"``, where the source gives it.
        thickness: The slices' own thickness in millimetres, where the source gives it.
        mask: False on voxels that the source marks as padding, or None.
        notes: What the reader had to assume.
    """

    image: Tensor
    affine: Array = dataclasses.field(default_factory=lambda: np.eye(4))
    _: dataclasses.KW_ONLY
    modality: str | None = None
    thickness: float | None = None
    mask: Tensor | None = None
    notes: tuple[str, ...] = ()
    _origin: Origin = dataclasses.field(default=Origin(), repr=False)

    def __post_init__(self) -> None:
        if self.modality is not None:  # people type it, in sidecars and in scripts
            typed = self.modality.strip().upper()
            object.__setattr__(self, "modality", _MODALITIES.get(typed, typed) or None)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The voxel size along each spatial axis, in millimetres."""
        steps = np.linalg.norm(self.affine[:3, :3], axis=0)
        return tuple(float(step) for step in steps[: self.image.ndim - 2])

    def with_image(self, image: Tensor) -> Self:
        """A scan with this `image` in the same field of view. The affine follows a new shape."""
        if image.ndim != self.image.ndim:
            raise ValueError(
                f"the new image has shape {tuple(image.shape)}, and the scan "
                f"{tuple(self.image.shape)}: give it as many axes."
            )
        if image.shape == self.image.shape:
            return dataclasses.replace(self, image=_on_host(image))
        return on_grid(self, image, self.affine @ regrid(self.image.shape[2:], image.shape[2:]))


_AnyScan = TypeVar("_AnyScan", bound=Scan)


def _on_host(image: Tensor) -> Tensor:
    return image if image.is_meta else image.detach().cpu()


def grid_of(scan: Scan) -> Grid:
    return Grid.of(scan.image.shape[2:], scan.affine)


def on_grid(scan: _AnyScan, image: Tensor, affine: Array) -> _AnyScan:
    """The scan with other voxels on any grid. The writers derive its metadata from the change."""
    change = GridChange(grid_of(scan), Grid.of(image.shape[2:], affine))
    axis = slice_axis(scan)
    keeps_slices = change.kept_slices(2 if axis is None else axis) is not None
    thickness = scan.thickness if keeps_slices else None
    return dataclasses.replace(
        scan, image=_on_host(image), affine=affine, mask=None, thickness=thickness
    )


def with_origin(scan: Scan, notes: Sequence[str] = (), **changes: Any) -> Scan:
    origin = origin_of(scan)._replace(**changes)
    return dataclasses.replace(scan, notes=(*scan.notes, *notes), _origin=origin)


def origin_of(scan: Scan) -> Origin:
    return scan._origin  # noqa: SLF001 (it is kept from users, not from the package)


def gradients_of(scan: Scan) -> Gradients | None:
    """The source's gradient table, if the scan still has a volume for each of its rows."""
    table = origin_of(scan).gradients
    return table if table is not None and len(table.values) == len(scan.image) else None


def slice_axis(scan: Scan) -> int | None:
    """The spatial axis across the slices, from the source's metadata or else the voxel shape."""
    if scan.image.ndim < 5:
        return None
    origin, grid = origin_of(scan), grid_of(scan)
    if 1 in grid.shape:
        return grid.shape.index(1)
    if (stated := _stated_slice_axis(origin)) is None:
        return _thickest_axis(grid)
    if origin.affine is None:
        return stated
    moved = GridChange(Grid.of(origin.shape[2:], origin.affine), grid).across(stated)
    return stated if moved is None else moved.number


def source_slice_axis(scan: Scan) -> int:
    """The slice axis on the grid on which the scan was read. It is 2 for a 2-D image."""
    origin = origin_of(scan)
    grid = grid_of(scan) if origin.affine is None else Grid.of(origin.shape[2:], origin.affine)
    if 1 in grid.shape:
        return 2 - grid.shape[::-1].index(1)
    stated = _stated_slice_axis(origin)
    return _thickest_axis(grid) if stated is None else stated


def _stated_slice_axis(origin: Origin) -> int | None:
    facts = origin.facts or {}
    if (letter := str(facts.get("SliceEncodingDirection"))[:1]) in ("i", "j", "k"):
        return "ijk".index(letter)
    if origin.format.startswith("NIfTI") and origin.header is not None:
        axis = origin.header.get_dim_info()[2]
        if axis is not None:
            return int(axis)
    times = facts.get("SliceTiming")
    has_times = isinstance(times, list) and (len(times),) == origin.shape[4:]
    return 2 if origin.format == "DICOM" or has_times else None


def _thickest_axis(grid: Grid) -> int:
    _, middle, most = sorted(grid.spacing)
    return int(grid.spacing.argmax()) if most > 1.2 * middle else 2


def assemble(
    image: Tensor, affine: Array, origin: Origin, notes: Sequence[str] = (), **facts: Any
) -> Scan:
    """A reader's result, with a step of 1 mm along any axis to which the header gave none."""
    affine, notes = np.array(affine, np.float64), list(notes)
    if not np.isfinite(affine).all():
        affine = np.eye(4)
        notes.append("its geometry is not finite; 1 mm voxels are assumed")
    for axis in np.flatnonzero(~affine[:3, :3].any(0)):
        normal = np.cross(affine[:3, (axis + 1) % 3], affine[:3, (axis + 2) % 3])
        affine[:3, axis] = normal / np.linalg.norm(normal) if normal.any() else np.eye(3)[axis]
        if (*image.shape[2:], 1, 1)[axis] > 1:
            notes.append(f"it gives no voxel size along axis {axis}; 1 mm is assumed")
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    if abs(np.linalg.det(directions)) < 1e-3:
        raise Refused("has axes that coincide in space: repair its orientation")
    if is_sheared(affine):
        notes.append(
            "its slices are sheared, as by a gantry tilt; only upsampling straightens them"
        )
    origin = origin._replace(affine=affine.copy(), shape=tuple(image.shape))
    return Scan(image, affine, notes=tuple(notes), _origin=origin, **facts)


def has_orientation(scan: Scan) -> bool:
    """Whether the scan's affine is a real orientation, and not a default."""
    origin = origin_of(scan)
    if origin.format.startswith("NIfTI") and origin.header is not None:
        return bool(origin.header["qform_code"] or origin.header["sform_code"])
    if origin.format in ("array", "memory"):
        return not np.array_equal(scan.affine, np.diag(np.abs(np.diag(scan.affine))))
    return origin.format not in ("NumPy", "PNG", "TIFF", "Analyze")


def is_sheared(affine: Array) -> bool:
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return not np.allclose(directions.T @ directions, np.eye(3), atol=2e-3)


def regrid(old: tuple[int, ...], new: tuple[int, ...]) -> Array:
    """The affine map from a new shape's voxel indices to an old one's, in one field of view."""
    matrix = np.eye(4)
    for axis, (before, after) in enumerate(zip(old, new, strict=False)):
        matrix[axis, axis], matrix[axis, 3] = before / after, (before / after - 1) / 2
    return matrix
