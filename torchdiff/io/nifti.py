"""NIfTI, through nibabel."""

import contextlib
import json
import math
import re
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from torchdiff.io.scan import Array, Scan, regrid, to_array, to_tensor

_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by NIfTI's unit code: metres and microns


def read(path: Path) -> Scan:
    image = nib.load(path)
    proxy = image.dataobj
    if proxy.dtype.kind == "c":
        raise ValueError("it holds complex data: save its magnitude, and filter that")
    if len(proxy.shape) > 4 or len(proxy.shape) < 2:
        raise ValueError(f"it has shape {proxy.shape}: give a 2-D, 3-D or 4-D image")
    data = _stored(path, proxy)
    if (proxy.slope, proxy.inter) != (1, 0):
        data = data * np.float64(proxy.slope) + proxy.inter
    return Scan(
        to_tensor(data),
        _affine(image.header),
        thickness=_thickness(path, image.header),
        _origin=image.header,
    )


def _stored(path: Path, proxy: Any) -> Array:
    """The voxels as stored. Unlike nibabel's own reading, this checks gzip's checksum."""
    size = proxy.offset + math.prod(proxy.shape) * proxy.dtype.itemsize
    buffer = np.empty(size, np.uint8)
    with (igzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
        found = file.readinto(buffer.data)
        file.read(1)
    if found < size:
        raise EOFError(f"its header promises {size:,} bytes and it holds {found:,}")
    return np.ndarray(proxy.shape, proxy.dtype, buffer, proxy.offset, order="F")


def _affine(header: Any) -> Array:
    affine = header.get_best_affine().astype(np.float64)
    affine[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)
    return affine


def _thickness(path: Path, header: Any) -> float | None:
    """From a converter's JSON file beside the image, or else from the header's own voxel size."""
    sidecar = path.with_name(re.sub(r"\.nii(\.gz)?$", "", path.name, flags=re.I) + ".json")
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        return float(json.loads(sidecar.read_bytes())["SliceThickness"])
    unit = _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)
    return float(header["pixdim"][3]) * unit if header["dim"][0] > 2 else None


def write(scan: Scan, path: Path) -> None:
    data, header = to_array(scan.image), scan._origin
    if isinstance(header, nib.Nifti1Header):
        old = header.get_data_shape()
        data = data.reshape(data.shape + (1,) * (len(old) - data.ndim))
        kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) else nib.Nifti1Image
        image = kind(data, None, header)
        if old[:3] != data.shape[:3]:
            _refine(image.header, header, regrid(old[:3], data.shape[:3]))
    else:
        image = nib.Nifti1Image(data, scan.affine)
        image.header.set_xyzt_units("mm")
    image.set_data_dtype(np.float32)
    compressed = path.suffix.lower() == ".gz"
    with igzip.open(path, "wb", compresslevel=1) if compressed else path.open("wb") as file:
        image.to_stream(file)


def _refine(header: Any, old: Any, change: Array) -> None:
    """Move the qform and the sform to a new grid, each with its own code."""
    header.set_qform(old.get_qform() @ change, int(old["qform_code"]))
    header.set_sform(old.get_sform() @ change, int(old["sform_code"]))
    for field in ("slice_code", "slice_start", "slice_end", "slice_duration"):
        header[field] = 0  # the new slices were never acquired
