"""A scan in memory."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdiff.core.limits import available_memory
from torchdiff.io.gradients import Gradients

Array = NDArray[Any]

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""Between DICOM's and ITK's world axes and ours, in either direction."""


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
    describe: Callable[[], dict[str, Any]] | None = None
    """Works out such keys from the source's headers, which takes time."""
    companions: tuple[Path, ...] = ()
    """The files beside it from which those came."""
    kinds: tuple[str | None, ...] = ()
    """For each volume, what the source says it is, if it is no measured intensity."""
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
        scan = dataclasses.replace(self, image=image.detach().cpu())
        if image.shape == self.image.shape:
            return scan
        affine = self.affine @ regrid(self.image.shape[2:], image.shape[2:])
        return dataclasses.replace(scan, affine=affine, mask=None, thickness=None)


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
    shape, origin = scan.image.shape[2:], origin_of(scan)
    if len(shape) < 3:
        return None
    if 1 in shape:
        return shape.index(1)
    stated = str((origin.facts or {}).get("SliceEncodingDirection"))[:1]
    if stated in ("i", "j", "k"):
        return "ijk".index(stated)
    if origin.format.startswith("NIfTI") and (axis := origin.header.get_dim_info()[2]) is not None:
        return int(axis)
    _, middle, most = sorted(scan.spacing)
    return scan.spacing.index(most) if origin.format != "DICOM" and most > 1.2 * middle else 2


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
        notes.append("its slices are sheared, as by a gantry tilt; they are kept so, not resampled")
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


def to_tensor(data: Array) -> Tensor:
    """From an array in NIfTI's order to a float32 or complex64 tensor in memory of its own."""
    shape = tensor_shape(data.shape)
    data = np.moveaxis(data.reshape(*shape[2:], *shape[:2]), (-2, -1), (0, 1))
    dtype = np.complex64 if data.dtype.kind == "c" else np.float32
    result = torch.from_numpy(np.empty(shape, dtype))
    # torch transposes on all threads, but takes only some of NumPy's types.
    return result.copy_(torch.from_numpy(np.require(data, dtype, "W")))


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
