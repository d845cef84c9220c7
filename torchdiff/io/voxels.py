"""Voxel values: how files store them, which arrays are accepted, and arrays as tensors."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdiff.core.limits import available_memory
from torchdiff.io.errors import Refused

Array = NDArray[Any]

_BLOCK = 2**16  # voxels that are transposed at a time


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
    """The `Storage` of a plain array of this dtype."""
    return Storage(np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("="))


def in_hounsfield_units(image: Tensor) -> bool:
    """Whether the values are unmistakably CT's: much air near -1000, and much tissue near 0."""
    if image.is_meta:
        return False
    step = image.numel() // 200_000 | 1  # odd, so that the sample does not keep to a few columns
    sample = image.flatten()[::step]
    air, gap, tissue = (
        float(((sample > low) & (sample < high) & (sample != 0)).float().mean())
        for low, high in ((-1100, -850), (-600, -350), (-150, 100))
    )
    return min(air, tissue) > max(0.01, 2 * gap)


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
    """Raise if a file is too short for its header's claim. Deflate packs at most 1032 to 1."""
    if claimed > held * (1032 if compressed else 1):
        raise EOFError(f"its header promises {claimed:,} bytes and the file has {held:,}")


def tensor_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """The shape (volumes, channels, *spatial) for one in NIfTI's order, (i, j, k, volume,
    channel)."""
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
