"""A scan in memory."""

import dataclasses
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Scan:
    """An image with its place in the world.

    Args:
        image: Shaped (volumes, channels, *spatial), in the file's real units, with the spatial
            axes in the order in which `affine` counts them.
        affine: From voxel indices to millimetres towards right, anterior and superior.
        thickness: The slices' own thickness in millimetres, where the source gives it.
        notes: What the reader had to assume.
    """

    image: Tensor
    affine: Array = dataclasses.field(default_factory=lambda: np.eye(4))
    _: dataclasses.KW_ONLY
    thickness: float | None = None
    notes: tuple[str, ...] = ()
    _origin: Any = dataclasses.field(default=None, repr=False)
    """The source's headers, which a writer of the same format carries over."""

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
        affine = self.affine @ regrid(self.image.shape[2:], image.shape[2:])
        return dataclasses.replace(self, image=image.detach().cpu(), affine=affine)


def regrid(old: tuple[int, ...], new: tuple[int, ...]) -> Array:
    """From indices on a new grid to those on an old one with the same outer faces."""
    matrix = np.eye(4)
    for axis, (before, after) in enumerate(zip(old, new, strict=False)):
        matrix[axis, axis], matrix[axis, 3] = before / after, (before / after - 1) / 2
    return matrix


def to_tensor(data: Array) -> Tensor:
    """From an array in NIfTI's order, (i, j[, k[, volume[, channel]]]), to a float32 tensor."""
    if data.ndim > 3:
        data = np.moveaxis(data.reshape(*data.shape[:4], -1), (3, 4), (0, 1))
    else:
        data = data[None, None]
    return torch.from_numpy(np.require(data, np.float32, "W")).contiguous()


def to_array(image: Tensor) -> Array:
    """The inverse of `to_tensor`, with no more axes than it needs."""
    data = image.detach().to("cpu", torch.float32).numpy()
    if data.shape[:2] == (1, 1):
        return data[0, 0]
    data = np.moveaxis(data.reshape(*data.shape, *(1,) * (5 - data.ndim)), (0, 1), (3, 4))
    return data[..., 0] if image.shape[1] == 1 else data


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
