"""A scan in memory."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdiff.core.limits import available_memory
from torchdiff.io.gradients import Gradients
from torchdiff.io.grids import Grid, GridChange

Array = NDArray[Any]

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""Between DICOM's and ITK's world axes and ours, in either direction."""


_BLOCK = 2**16  # voxels that are transposed at a time
_MODALITIES = {"MRI": "MR", "PET": "PT"}


class Refused(ValueError):
    """A reader's or writer's own reason and remedy, to follow the file's name."""


class UnevenCT(Refused):
    """It has no one grid, but can be filtered run by run."""


class Storage(NamedTuple):
    """How a source held its values: value = stored * slope + intercept."""

    dtype: np.dtype[Any] = np.dtype(np.float32)
    slope: float = 1.0
    intercept: float = 0.0

    def encode(self, values: Array, limits: tuple[int, int] | None = None) -> Array:
        """Values as stored. Integers are rounded and clipped, and never wrap."""
        if (self.slope, self.intercept) != (1, 0):
            values = (values.astype(np.float64) - self.intercept) / self.slope
        if self.dtype.kind in "fc":
            return values.astype(self.dtype, copy=False)
        low, high = limits or (np.iinfo(self.dtype).min, np.iinfo(self.dtype).max)
        whole = np.rint(np.nan_to_num(values.astype(np.float64)))
        # The largest 64-bit integers round up, out of range, as floats.
        return whole.clip(low, high if high < 2**53 else np.nextafter(high, 0)).astype(self.dtype)

    def decode(self, stored: Array) -> Array:
        if (self.slope, self.intercept) == (1, 0):
            return stored
        return stored * np.float64(self.slope) + self.intercept

    def unscaled(self) -> "Storage":
        """For a format without a slope: a type that holds the same values as they are."""
        if (self.slope, self.intercept) == (1, 0):
            return self
        whole = self.dtype.kind != "f" and self.slope % 1 == 0 and self.intercept % 1 == 0
        return Storage(np.dtype(np.int32)) if whole else Storage()


_AS_STORED = Storage()


def storage_of(dtype: np.dtype[Any]) -> Storage:
    """That of a plain array."""
    return Storage(np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("="))


class Origin(NamedTuple):
    """What a writer may carry over from the source."""

    format: str = "memory"
    storage: Storage = Storage()
    header: Any = None
    affine: Array | None = None
    """The affine and the shape that `header` describes."""
    shape: tuple[int, ...] = ()
    time_step: float | None = None
    """From one volume to the next, in seconds."""
    gradients: Gradients | None = None
    facts: Mapping[str, Any] | None = None
    """The keys of its sidecar."""
    describe: Callable[[list[str]], dict[str, Any]] | None = None
    """Works out such keys from the source's headers, which takes time. It may add to the notes."""
    companions: tuple[Path, ...] = ()
    """The files beside it from which those came."""
    kinds: tuple[str | None, ...] = ()
    """For each volume, what the source says it is, if it is no measured intensity."""
    positions: tuple[float, ...] | None = None
    """If the slices are unevenly spaced: the index at which each truly lies along the last axis."""
    filter: str | None = None
    """What has been applied to the voxels since."""


@dataclasses.dataclass(frozen=True, eq=False)
class Scan:
    """An image with its place in the world.

    Args:
        image: Shaped (volumes, channels, *spatial), in the file's real units, with the spatial
            axes in the order in which `affine` counts them.
        affine: From voxel indices to millimetres towards right, anterior and superior.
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
        """The step along each spatial axis, in millimetres."""
        steps = np.linalg.norm(self.affine[:3, :3], axis=0)
        return tuple(float(step) for step in steps[: self.image.ndim - 2])

    def with_image(self, image: Tensor) -> Self:
        """The same field of view with other voxels. A finer grid gets the affine that it needs."""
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
    """The source's table, as long as the scan has a volume for each of its rows."""
    table = origin_of(scan).gradients
    return table if table is not None and len(table.values) == len(scan.image) else None


def slice_axis(scan: Scan) -> int | None:
    """The spatial axis across the slices, by the source's word, or else by the voxels' shape."""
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
    """As `slice_axis`, but on the grid on which the scan was read. A 2-D image gives 2."""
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


def in_hounsfield_units(image: Tensor) -> bool:
    """Whether the values are unmistakably CT's: much air near -1000, and much tissue near 0."""
    if image.is_meta:
        return False
    step = image.numel() // 200_000 | 1  # an odd one, which does not keep to a few columns
    sample = image.flatten()[::step]
    air, gap, tissue = (
        float(((sample > low) & (sample < high) & (sample != 0)).float().mean())
        for low, high in ((-1100, -850), (-600, -350), (-150, 100))
    )
    return min(air, tissue) > max(0.01, 2 * gap)


def has_orientation(scan: Scan) -> bool:
    """Whether its affine tells the patient's left from right, and is no mere default."""
    origin = origin_of(scan)
    if origin.format.startswith("NIfTI") and origin.header is not None:
        return bool(origin.header["qform_code"] or origin.header["sform_code"])
    if origin.format in ("array", "memory"):
        return not np.array_equal(scan.affine, np.diag(np.abs(np.diag(scan.affine))))
    return origin.format not in ("NumPy", "PNG", "TIFF", "Analyze")


def is_sheared(affine: Array) -> bool:
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return not np.allclose(directions.T @ directions, np.eye(3), atol=2e-3)


def check_voxels(shape: Sequence[int], dtype: Any, *, complex_too: bool = False) -> None:
    """Refuse an array that no filter can take."""
    if np.dtype(dtype).kind == "c" and not complex_too:
        raise Refused(
            "holds complex data, which only denoising takes, and only from NIfTI or memory: "
            "save its magnitude"
        )
    if np.dtype(dtype).kind not in "biufc":
        raise Refused(f"holds values of type {np.dtype(dtype)}: give an image of numbers")
    if min(shape, default=0) < 1:
        raise Refused(f"has shape {tuple(shape)}, so no voxels: export it again")


def check_claim(shape: Sequence[int], dtype: Any, *, complex_too: bool = False) -> None:
    """Refuse what a header describes, before any of it is allocated, unless it can be filtered."""
    check_voxels(shape, dtype, complex_too=complex_too)
    needed, free = 4 * math.prod(map(int, shape)), available_memory()
    if needed > free / 4:
        raise Refused(
            f"claims {needed / 2**30:,.1f} GiB of voxels, and the limit is a quarter of the "
            f"{free / 2**30:.1f} GiB that are free: if it is sound, denoise it as NIfTI with "
            "--max-memory"
        )


def check_held(claimed: int, held: int, *, compressed: bool) -> None:
    """Deflate packs at most 1032 bytes into one."""
    if claimed > held * (1032 if compressed else 1):
        raise EOFError(f"its header promises {claimed:,} bytes and the file has {held:,}")


def regrid(old: tuple[int, ...], new: tuple[int, ...]) -> Array:
    """From indices on a new grid to those on an old one with the same outer faces."""
    matrix = np.eye(4)
    for axis, (before, after) in enumerate(zip(old, new, strict=False)):
        matrix[axis, axis], matrix[axis, 3] = before / after, (before / after - 1) / 2
    return matrix


def tensor_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """From a shape in NIfTI's order, (i, j[, k[, volume[, channel]]])."""
    if len(shape) < 2 or math.prod(shape[5:]) > 1:
        raise Refused(f"has shape {tuple(shape)}: give an image of 2 to 5 axes")
    return (*(*shape[3:5], 1, 1)[:2], *shape[:3])


def to_tensor(data: Array, storage: Storage = _AS_STORED) -> Tensor:
    """From an array in NIfTI's order to a float32 or complex64 tensor in memory of its own.

    The values are decoded by `storage` on the way.
    """
    shape = tensor_shape(data.shape)
    data = np.moveaxis(data.reshape(*shape[2:], *shape[:2]), (-2, -1), (0, 1))
    result = np.empty(shape, np.complex64 if data.dtype.kind == "c" else np.float32)
    # A file's first axis is a tensor's last. Thin blocks that hold both whole are transposed in the
    # cache, which is six times as fast as transposing the volume, and needs no second copy of it.
    step = max(_BLOCK * shape[3] // math.prod(shape[1:]), 1) if len(shape) == 5 else shape[3]
    with np.errstate(over="ignore"):
        for volume, target in zip(data, result, strict=True):
            for at in range(0, shape[3], step):
                block = storage.decode(volume[:, :, at : at + step])
                target[:, :, at : at + step] = block.astype(result.dtype)
    return torch.from_numpy(result)


def single_precision(image: Tensor) -> Tensor:
    return image.detach().to("cpu", torch.complex64 if image.is_complex() else torch.float32)


def to_array(image: Tensor) -> Array:
    """The inverse of `to_tensor`, with no more axes than it needs."""
    data = single_precision(image).numpy()
    if data.shape[:2] == (1, 1):
        return data[0, 0]
    data = np.moveaxis(data.reshape(*data.shape, *(1,) * (5 - data.ndim)), (0, 1), (3, 4))
    return data[..., 0] if image.shape[1] == 1 else data


def axis_changes(old: Array, new: Array) -> Array | None:
    """For each old axis, the new one along it and 1 or -1; None if the axes are not parallel."""
    directions = [a[:3, :3] / np.linalg.norm(a[:3, :3], axis=0) for a in (old, new)]
    change = np.linalg.solve(directions[1], directions[0])
    axes = np.abs(change).argmax(0)
    if not np.allclose(np.abs(change), np.eye(3)[axes].T, atol=0.01):
        return None
    return np.stack([axes, np.sign(change[axes, range(3)])], 1).astype(int)


def in_axes_of(other: Scan, scan: Scan) -> Scan:
    """`other` with its axes swapped and flipped to run as the scan's, if that is all it takes."""
    changes = axis_changes(other.affine, scan.affine)
    if changes is None or changes.tolist() == [[0, 1], [1, 1], [2, 1]]:
        return other
    image = other.image.reshape(*other.image.shape, *[1] * (5 - other.image.ndim))
    to_old = np.zeros((4, 4))
    to_old[3, 3] = 1
    for axis, (new, sign) in enumerate(changes):
        to_old[axis, [new, 3]] = sign, (image.shape[axis + 2] - 1) * (sign < 0)
    flipped = image.flip([axis + 2 for axis in range(3) if changes[axis, 1] < 0])
    turned = flipped.movedim((2, 3, 4), tuple((changes[:, 0] + 2).tolist()))
    return Scan(turned.contiguous(), other.affine @ to_old, notes=other.notes)


def check_same_grid(scan: Scan, other: Scan, first: object, second: object) -> None:
    """Refuse two scans, named `first` and `second`, whose voxels do not coincide."""
    shapes = [(*each.image.shape[2:], 1, 1)[:3] for each in (scan, other)]
    tolerance = 0.01 * min(scan.spacing)
    apart = np.abs(scan.affine - other.affine)[:3]
    if shapes[0] != shapes[1]:
        found = f"shape ({_joined(shapes[0])} against {_joined(shapes[1])})"
    elif not np.allclose(scan.spacing[:2], other.spacing[:2], rtol=1e-3) or (
        shapes[0][2] > 1 and not np.allclose(scan.spacing, other.spacing, rtol=1e-3)
    ):
        found = f"spacing ({_joined(scan.spacing)} against {_joined(other.spacing)} mm)"
    elif (apart[:, :3] * (np.array(shapes[0]) - 1)).max() > 10 * tolerance:
        found = "orientation"
    elif apart[:, 3].max() > tolerance:
        found = f"position (by {np.linalg.norm(apart[:, 3]):.3g} mm)"
    else:
        return
    raise ValueError(f"{first} and {second} differ in {found}: resample one onto the other's grid.")


def _joined(values: tuple[float, ...]) -> str:
    return " x ".join(f"{value:.5g}" for value in values)


def check_counterparts(scan: Scan, other: Scan, name: object, other_name: object) -> None:
    """Require one grid, and a volume of the other for each volume of the scan."""
    check_same_grid(scan, other, name, other_name)
    if len(scan.image) != len(other.image):
        raise ValueError(
            f"{name} and {other_name} differ in their number of volumes "
            f"({len(scan.image)} against {len(other.image)}): give two that match."
        )
