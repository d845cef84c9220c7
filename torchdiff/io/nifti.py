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
from torchdiff.io.errors import Refused
from torchdiff.io.grids import GridChange
from torchdiff.io.libraries import nib
from torchdiff.io.metadata import derive
from torchdiff.io.scan import Scan, is_sheared, origin_of
from torchdiff.io.voxels import Array, Storage, single_precision, to_array, to_tensor
from torchdiff.messages import Message

_UNKNOWN, _SCANNER, _ALIGNED = range(3)  # the codes of a qform and an sform
_IN_SECONDS = 8  # the code of that unit
_PLANES, _COLUMNS = 16, 5  # of a block that fits the cache; 16 values fill a cache line


def _form_code(scan: Scan) -> int:
    """The qform and sform code for a scan.

    Analyze has no scanner axes, only at most SPM's origin.
    """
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
    metadata = derive(scan)
    if old is None:
        header.set_xyzt_units("mm")
        form = _form_code(scan)
        # A qform cannot hold a shear, so it would contradict the sform.
        header.set_qform(scan.affine, 0 if is_sheared(scan.affine) else form)
        header.set_sform(scan.affine, form)
        if origin.format == "Analyze" and len(origin.header.get_zooms()) > 3:
            header["pixdim"][4] = origin.header.get_zooms()[3]  # in a unit that it does not state
    else:
        header["pixdim"] = old["pixdim"]
        if origin.affine is not None and not np.array_equal(scan.affine, origin.affine):
            _move_forms(header, old, metadata.change)
            metadata.set_nifti_axes(header)
    if metadata.time_step is not None:
        _set_time_step(header, metadata.time_step)
    return header


def _set_time_step(header: Any, seconds: float) -> None:
    """Set the header's time step, in its own unit of time if it has one."""
    units = int(header["xyzt_units"])
    if units & 0x38 not in neuro.SECONDS:
        header["xyzt_units"] = units = units & 0x07 | _IN_SECONDS
    header["pixdim"][4] = seconds / neuro.SECONDS[units & 0x38]


def _move_forms(header: Any, old: Any, change: GridChange) -> None:
    """Give `header` the new grid. A qform that leads to another space than the sform stays so."""
    affine = change.new.affine.copy()
    affine[:3] /= neuro.MILLIMETRES.get(int(old["xyzt_units"]) % 8, 1.0)
    qform_code, sform_code = int(old["qform_code"]), int(old["sform_code"])
    qform, sform = old.get_qform() @ change.matrix, old.get_sform() @ change.matrix
    is_other = qform_code and sform_code and _is_another_space(old.get_qform(), old.get_sform())
    has_sizes = np.allclose(nib.affines.voxel_sizes(qform), nib.affines.voxel_sizes(affine))
    if is_sheared(qform) or not (is_other or has_sizes):
        qform = affine
        if is_other or is_sheared(affine):
            qform_code, sform_code = _UNKNOWN, sform_code or qform_code
    if is_sheared(change.old.affine) and not is_sheared(affine) and not is_other:
        qform, qform_code = affine, sform_code
    header.set_qform(qform, qform_code)  # which also sets the voxel sizes
    if not is_other:
        header["pixdim"][1:4] = nib.affines.voxel_sizes(affine)  # without the old ones' rounding
    header.set_sform(affine if sform_code else sform, sform_code)
    if not (qform_code or sform_code or np.allclose(header.get_best_affine(), affine, atol=1e-3)):
        header.set_sform(affine, _ALIGNED)


def _is_another_space(qform: Array, sform: Array) -> bool:
    """Whether the qform and the sform lead to different spaces, and not just voxel sizes."""
    directions = [form[:3, :3] / np.linalg.norm(form[:3, :3], axis=0) for form in (qform, sform)]
    is_turned = not np.allclose(directions[0], directions[1], atol=1e-4)
    if is_turned and is_sheared(sform) and np.allclose(qform[:, 3], sform[:, 3], atol=1e-2):
        return False  # the qform is the nearest to a tilted stack that it can hold
    return is_turned or not np.allclose(qform[:, 3], sform[:, 3], atol=1e-3)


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
            for plane in _in_file_order(single_precision(slab).numpy()):
                stored = storage.encode(plane)
                file.write(stored.astype(header.get_data_dtype(), copy=False).data)

        yield append


def _in_file_order(slab: Array) -> Iterator[Array]:
    """The planes of the last axis, transposed in blocks. Each is valid until the next."""
    slab = slab if slab.ndim == 3 else slab.reshape(len(slab), -1, 1)
    rows, columns, depth = slab.shape
    buffer = np.empty((min(_PLANES, depth), columns, rows), slab.dtype)
    for start in range(0, depth, _PLANES):
        planes = buffer[: depth - start]
        for at in range(0, columns, _COLUMNS):
            block = np.ascontiguousarray(slab[:, at : at + _COLUMNS, start : start + _PLANES])
            planes[:, at : at + _COLUMNS] = block.T
        yield from planes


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
    if step := origin_of(scan).time_step:
        image.header["tr"] = 1000 * step
    image.to_filename(path)


class SlabReader:
    """Reads a NIfTI file from front to back, so that gzip never has to rewind."""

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
        return to_tensor(self._held[: stop - start].T, origin_of(self.scan).storage)

    def close(self) -> None:
        self._file.close()

    def finish(self) -> None:
        """Read past the last plane, which checks gzip's checksum."""
        self._file.read(2**20)
