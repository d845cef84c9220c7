"""Writing NIfTI and MGH, and passing through NIfTI files slab by slab."""

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip
from torch import Tensor

from torchdiff.io import neuro
from torchdiff.io.libraries import nib
from torchdiff.io.scan import (
    Refused,
    Scan,
    Storage,
    is_sheared,
    origin_of,
    single_precision,
    to_array,
    to_tensor,
)
from torchdiff.messages import Message

_UNKNOWN, _SCANNER, _ALIGNED = range(3)  # the codes of a qform and an sform


def _form_code(scan: Scan) -> int:
    """Analyze never knew the scanner's axes. At most, SPM gave it an origin to be aligned to."""
    origin = origin_of(scan)
    if origin.format != "Analyze":
        return _SCANNER
    unknown = nib.volumeutils.shape_zoom_affine(scan.image.shape[2:], scan.spacing)
    return _UNKNOWN if np.allclose(scan.affine, unknown, atol=1e-4) else _ALIGNED


def header_for(scan: Scan, storage: Storage) -> Any:
    """The source's header where there is one, with both forms moved to the scan's grid."""
    origin, (count, channels, *space) = origin_of(scan), scan.image.shape
    shape = space
    if channels > 1:
        shape = [*(*space, 1, 1)[:3], count, channels]
    elif count > 1:
        shape = [*(*space, 1, 1)[:3], count]
    old = origin.header if isinstance(origin.header, nib.Nifti1Header) else None
    second = isinstance(old, nib.Nifti2Header) or max(shape) >= 2**15
    header = (nib.Nifti2Header if second else nib.Nifti1Header).from_header(old, check=False)
    header["magic"], header["vox_offset"] = header.single_magic, 0
    beyond = [] if old is None else list(old.get_data_shape()[len(shape) :])
    header.set_data_shape(shape + beyond if math.prod(beyond) == 1 else shape)
    header.set_data_dtype(storage.dtype)
    header.set_slope_inter(storage.slope, storage.intercept)
    if old is None:
        timed = origin.time_step is not None and count > 1
        header.set_xyzt_units("mm", "sec" if timed else None)
        form = _form_code(scan)
        # A qform cannot hold a shear, so it would contradict the sform.
        header.set_qform(scan.affine, 0 if is_sheared(scan.affine) else form)
        header.set_sform(scan.affine, form)
        if timed:
            header["pixdim"][4] = origin.time_step
        elif origin.format == "Analyze" and len(origin.header.get_zooms()) > 3:
            header["pixdim"][4] = origin.header.get_zooms()[3]  # in a unit that it does not state
        return header
    header["pixdim"] = old["pixdim"]
    if origin.affine is not None and not np.array_equal(scan.affine, origin.affine):
        change = np.linalg.solve(origin.affine, scan.affine)
        header.set_qform(old.get_qform() @ change, int(old["qform_code"]))
        header.set_sform(old.get_sform() @ change, int(old["sform_code"]))
        for field in ("slice_code", "slice_start", "slice_end", "slice_duration"):
            header[field] = 0  # the new slices were never acquired
    return header


@contextlib.contextmanager
def slab_writer(scan: Scan, path: Path, storage: Storage) -> Iterator[Callable[[Tensor], None]]:
    """Write the header, then give a function that takes the voxels in the file's order."""
    if storage.dtype.kind == "b":
        storage = Storage(np.dtype(np.uint8))
    header = header_for(scan, storage)
    compressed = path.suffix.lower() == ".gz"
    with igzip.open(path, "wb", compresslevel=1) if compressed else path.open("wb") as file:
        header.write_to(file)
        file.write(bytes(header.get_data_offset() - file.tell()))

        def append(slab: Tensor) -> None:
            turned = single_precision(slab).permute(*reversed(range(slab.ndim)))
            for part in turned.split(max(2**20 // turned[0].numel(), 1)):
                stored = storage.encode(part.contiguous().numpy())
                file.write(stored.astype(header.get_data_dtype(), copy=False).data)

        yield append


def write(scan: Scan, path: Path, storage: Storage) -> None:
    with slab_writer(scan, path, storage) as append:
        for volume in scan.image.transpose(0, 1).flatten(0, 1):
            append(volume)


def write_mgh(scan: Scan, path: Path, storage: Storage) -> None:
    data, storage = to_array(scan.image), storage.unscaled()
    if data.ndim > 4:
        raise Refused("cannot hold channels: write NIfTI")
    types = (np.uint8, np.int16, np.int32, np.float32)
    dtype = next((kind for kind in types if np.can_cast(storage.dtype, kind)), np.float32)
    stored = storage.encode(data).astype(dtype).reshape((*data.shape, 1, 1)[: max(data.ndim, 3)])
    image = nib.MGHImage(
        stored, scan.affine, origin_of(scan).header if origin_of(scan).format == "MGH" else None
    )
    image.set_data_dtype(dtype)
    if (step := origin_of(scan).time_step) and origin_of(scan).format != "MGH":
        image.header["tr"] = 1000 * step
    image.to_filename(path)


class SlabReader:
    """A NIfTI file read front to back, so that gzip never has to rewind."""

    def __init__(self, path: Path) -> None:
        image, self.scan = neuro.describe(path)
        self._proxy, shape = image.dataobj, self.scan.image.shape
        if not origin_of(self.scan).format.startswith("NIfTI") or len(shape) != 5 or shape[1] > 1:
            raise Refused(
                Message(
                    "is too large for {max_memory}, and only NIfTI volumes can be streamed: "
                    "convert it"
                )
            )
        if self._proxy.dtype.kind not in "iufc":
            raise Refused(f"holds values of type {self._proxy.dtype}: give an image of numbers")
        self._file = neuro.open_bytes(Path(image.file_map["image"].filename))
        self._file.read(self._proxy.offset)
        self._held = np.empty((0, shape[3], shape[2]), self._proxy.dtype)
        self._next = 0

    def planes(self, start: int, stop: int) -> Tensor:
        """Planes counted through all volumes, as (1, 1, i, j, planes). `start` may not go back."""
        for _ in range(self._next, start):
            neuro.fill(self._file, np.empty(math.prod(self._held.shape[1:]), self._proxy.dtype))
        kept = self._held[len(self._held) - max(self._next - start, 0) :]
        self._held = np.empty((max(stop, self._next) - start, *kept.shape[1:]), kept.dtype)
        self._held[: len(kept)] = kept
        neuro.fill(self._file, self._held[len(kept) :].reshape(-1))
        self._next = max(stop, self._next)
        return to_tensor(origin_of(self.scan).storage.decode(self._held[: stop - start].T))

    def close(self) -> None:
        self._file.close()

    def finish(self) -> None:
        """Read past the last plane, which checks gzip's checksum."""
        self._file.read(2**20)
