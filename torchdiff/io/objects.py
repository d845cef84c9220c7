"""Images in memory, from NumPy, torch, nibabel or SimpleITK, as scans and back."""

import dataclasses
import os
import sys
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.image import checked_image
from torchdiff.io import itk, neuro, nifti
from torchdiff.io.errors import Refused
from torchdiff.io.files import read, read_real_or_complex, storage_for
from torchdiff.io.libraries import nib
from torchdiff.io.scan import Origin, Scan, assemble, on_grid, origin_of, regrid
from torchdiff.io.sidecars import sidecar
from torchdiff.io.voxels import (
    Array,
    Storage,
    check_voxels,
    single_precision,
    storage_of,
    to_array,
    to_tensor,
)

ImageLike: TypeAlias = Any
"""An array, a tensor, a nibabel or SimpleITK image, a `Scan`, or a file's name."""

_MODALITY = "0008|0060"  # DICOM's tag, as SimpleITK writes it


class Given:
    """A user's image as a `Scan`, with the means to turn a result into the same kind of object."""

    def __init__(
        self, image: ImageLike, name: str = "the image", *, complex_too: bool = False
    ) -> None:
        if isinstance(image, str | os.PathLike):
            image = read_real_or_complex(Path(image), None) if complex_too else read(image)
        self.original: ImageLike = image
        try:
            self.scan = _as_scan(image, name)
            check_voxels(
                self.scan.image.shape, self.scan.image.numpy().dtype, complex_too=complex_too
            )
        except Refused as error:
            raise ValueError(f"{name} {error}.") from error

    @property
    def device(self) -> torch.device:
        values = self.original.image if isinstance(self.original, Scan) else self.original
        return values.device if isinstance(values, Tensor) else torch.device("cpu")

    def companion(self, other: ImageLike, name: str) -> Scan:
        """A mask or a second image as a scan. Where either is a bare array, they share one grid.

        An array beside a SimpleITK image has its axes as `GetArrayFromImage` gives them.
        """
        if _is_bare(other) and _is_itk(self.original):
            other = _as_array(other).T
        elif _is_bare(self.original) and _is_itk(other):
            other = sys.modules["SimpleITK"].GetArrayFromImage(other)
        scan = Given(other, name).scan
        if _is_bare(other) or _is_bare(self.original):
            return dataclasses.replace(scan, affine=self.scan.affine)
        return scan

    def reference(self, other: ImageLike, scan: Scan) -> Scan:
        """The image whose grid `scan` is to get. Bare arrays are given the scan's field of view."""
        found = self.companion(other, "the reference image")
        if _is_bare(other) or _is_bare(self.original):
            change = regrid(scan.image.shape[2:], found.image.shape[2:])
            return dataclasses.replace(found, affine=scan.affine @ change)
        return found

    def companion_like(self, other: ImageLike, moved: Scan, before: Scan) -> ImageLike:
        """A `companion` after resampling, as the kind of object and the dtype that it came in."""
        given, change = Given(other), np.linalg.solve(before.affine, moved.affine)
        voxels = moved.image
        if (_is_bare(other) and _is_itk(self.original)) or (
            _is_bare(self.original) and _is_itk(other)
        ):
            rank = voxels.ndim - 2
            order = [*reversed(range(rank)), *range(rank, 4)]
            voxels, change = (
                voxels.permute(0, 1, *range(rank + 1, 1, -1)),
                change[np.ix_(order, order)],
            )
        return given.like(voxels, "same", given.scan.affine @ change)

    def like(
        self, voxels: Tensor, dtype: str = "float32", affine: Array | None = None
    ) -> ImageLike:
        """An image of the original's kind. `voxels` is shaped as in a scan.

        It fills the original's field of view, unless `affine` places it.
        """
        original, result = self.original, self.scan.with_image(voxels)
        if affine is not None:
            result = on_grid(self.scan, voxels, affine)
        storage = storage_for(result, dtype)
        if isinstance(original, Scan):
            values = _as_stored(result.image.numpy(), storage)
            image = single_precision(torch.from_numpy(values)).to(self.device)
            return dataclasses.replace(result, image=image)
        data = _as_stored(to_array(result.image), storage)
        if _is_itk(original):
            return itk.image_like(original, data, result.affine)
        data = data.reshape(data.shape + (1,) * (original.ndim - data.ndim))
        if isinstance(original, Tensor):
            return _tensor_like(original, data, result, same_type=dtype == "same")
        if isinstance(original, np.ma.MaskedArray) and result.mask is not None:
            return np.ma.masked_array(data, np.ma.getmaskarray(original).copy())
        if isinstance(original, np.ndarray):
            return data
        return self._nibabel_like(data, result, storage)

    def _nibabel_like(self, data: Array, result: Scan, storage: Storage) -> ImageLike:
        origin, header = origin_of(result), self.original.header
        if origin.format.startswith("NIfTI"):
            header = nifti.header_for(result, Storage(storage.dtype))
        if origin.format == "MINC" and data.ndim == 4:
            data = np.moveaxis(data, -1, 0)
        is_moved = not np.array_equal(self.scan.affine, result.affine)
        change = np.linalg.solve(self.scan.affine, result.affine) if is_moved else np.eye(4)
        image = type(self.original)(data, neuro.affine_of(self.original) @ change, header)
        image.set_data_dtype(storage.dtype)
        return image


def _is_itk(image: ImageLike) -> bool:
    library = sys.modules.get("SimpleITK")  # without it loaded, there can be no such image
    return library is not None and isinstance(image, library.Image)


def _is_monai(image: ImageLike) -> bool:
    return isinstance(image, Tensor) and hasattr(image, "copy_meta_from")


def _is_bare(image: ImageLike) -> bool:
    return isinstance(image, np.ndarray | Tensor) and not _is_monai(image)


def _as_array(image: Array | Tensor) -> Array:
    if not isinstance(image, Tensor):
        return image
    return (image.float() if image.dtype == torch.bfloat16 else image).numpy(force=True)


def _as_stored(values: Array, storage: Storage) -> Array:
    """The values as they would be read back from a file with this `storage`."""
    return storage.decode(storage.encode(values))


def _as_scan(image: ImageLike, name: str) -> Scan:
    if isinstance(image, Scan):
        checked_image(image.image.real)  # which checks the shape
        values = single_precision(image.image)
        mask = None if image.mask is None else image.mask.cpu().expand_as(values)
        return dataclasses.replace(image, image=values, mask=mask)
    if _is_monai(image):
        scan = _from_array(_as_array(image.as_tensor()))
        return dataclasses.replace(scan, affine=monai_affine(image))
    if _is_bare(image):
        return _from_array(_as_array(image))
    if _is_itk(image):
        modality = image.GetMetaData(_MODALITY).strip() if image.HasMetaDataKey(_MODALITY) else None
        return dataclasses.replace(itk.as_scan(image, "SimpleITK"), modality=modality or None)
    if isinstance(image, nib.filebasedimages.FileBasedImage):
        return _from_nibabel(image)
    raise TypeError(
        f"{name} is a {type(image).__name__}: give a NumPy array, a tensor, a nibabel or "
        "SimpleITK image, a Scan or a file's name."
    )


def _from_nibabel(image: Any) -> Scan:
    file = image.get_filename()
    scan = neuro.outline(image, sidecar(Path(file)) if file else {})
    is_scaled = type(image.dataobj) is nib.arrayproxy.ArrayProxy
    return neuro.with_voxels(
        scan, np.asarray(image.dataobj.get_unscaled() if is_scaled else image.dataobj)
    )


def _from_array(data: Array) -> Scan:
    check_voxels(data.shape, data.dtype, complex_too=True)
    has_batch_axes = data.ndim == 4 and data.shape[:2] == (1, 1)
    if data.ndim > 4 or has_batch_axes:
        raise Refused(
            f"has shape {data.shape}, but takes only spatial axes and a fourth for volumes: "
            "drop the batch and channel axes, or call a layer such as pretrained('mri') on it"
        )
    notes = []
    if data.ndim == 4 and data.shape[0] == 1 and data.shape[3] > 1:
        notes.append(
            f"its shape {data.shape} is read as {data.shape[3]} volumes of one slice; "
            "if the first axis is a channel, drop it"
        )

    def tensor(values: Array) -> Tensor:
        return to_tensor(values) if values.ndim > 1 else to_tensor(values[:, None])[..., 0]

    mask = tensor(np.ma.getmaskarray(data)) == 0 if np.ma.isMaskedArray(data) else None
    origin = Origin("array", storage_of(data.dtype))
    return assemble(tensor(np.asarray(data)), np.eye(4), origin, notes, mask=mask)


def _tensor_like(original: Any, data: Array, result: Scan, *, same_type: bool) -> Tensor:
    tensor = torch.from_numpy(data).to(original.device, original.dtype if same_type else None)
    return monai_like(original, tensor, result.affine) if _is_monai(original) else tensor


def _monai_rows(image: Any) -> tuple[Array, ...]:
    """The index of a `MetaTensor`'s affine within a 4x4 one. A 2-D image may carry a 3x3 one."""
    used = [*range(len(image.affine) - 1), 3]
    return np.ix_(used, used)


def monai_affine(image: Any) -> Array:
    """A `MetaTensor`'s affine as a 4x4 matrix."""
    if image.pending_operations:
        raise ValueError("the image has lazy transforms pending: put ApplyPending before this one.")
    affine = np.eye(4)
    affine[_monai_rows(image)] = image.affine.cpu().numpy()
    return affine


def monai_like(image: Any, values: Tensor, affine: Array) -> Tensor:
    """A `MetaTensor` with the metadata of `image`."""
    result = type(image)(values).copy_meta_from(image)
    result.affine = torch.from_numpy(affine[_monai_rows(image)])
    return result
