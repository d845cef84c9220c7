"""Reading what nibabel knows: NIfTI, Analyze, MGH, MINC and PAR/REC."""

import contextlib
import dataclasses
import functools
import itertools
import logging
import logging.handlers
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from isal import igzip
from numpy.lib.recfunctions import structured_to_unstructured

from torchdiff.io.errors import Refused
from torchdiff.io.gradients import Gradients, along_axes, read_gradients
from torchdiff.io.libraries import nib
from torchdiff.io.scan import Origin, Scan, assemble, origin_of, slice_axis, with_origin
from torchdiff.io.sidecars import beside, number, sidecar
from torchdiff.io.voxels import (
    Array,
    Storage,
    check_claim,
    check_held,
    check_voxels,
    storage_of,
    tensor_shape,
    to_tensor,
)

MILLIMETRES = {1: 1000.0, 3: 0.001}  # by NIfTI's unit code: metres and microns
_NIFTI_2_HEADER, _MOST_EXTENSIONS = 540, 256 << 20  # bytes
SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}

_NAMES = {
    "Nifti1": "NIfTI-1",
    "Nifti2": "NIfTI-2",
    "Analyze": "Analyze",
    "MGH": "MGH",
    "Minc": "MINC",
    "PARREC": "PAR/REC",
}


def open_bytes(path: Path) -> Any:
    """Open a file's bytes. Gzip goes through ISA-L, which is two to three times as fast as zlib."""
    gzipped = path.suffix.lower() in (".gz", ".mgz")
    return igzip.open(path, "rb") if gzipped else nib.openers.ImageOpener(path)


@contextlib.contextmanager
def _repairs() -> Iterator[list[logging.LogRecord]]:
    """Collect what nibabel would print as it mends a header."""
    logger, collector = nib.imageglobals.logger, logging.handlers.BufferingHandler(1000)
    handlers, logger.handlers = logger.handlers, [collector]
    try:
        with warnings.catch_warnings(action="ignore"):
            yield collector.buffer
    finally:
        logger.handlers = handlers


def _check_packed_header(path: Path) -> None:
    """Refuse oversized NIfTI extensions or MINC files, which nibabel would unpack unchecked."""
    if path.suffix.lower() not in (".gz", ".bz2") or ".img" in path.name.lower():
        return
    with open_bytes(path) as file:
        start = file.read(_NIFTI_2_HEADER + 12)
        if start.startswith(b"CDF"):
            pieces = iter(functools.partial(file.read, 1 << 24), b"")
            for total in itertools.accumulate(map(len, pieces)):
                check_claim([total // 4 + 1], np.float32)
            return
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        if kind.may_contain_header(start):
            header = kind(start[: kind.sizeof_hdr], check=False)
            first = start[kind.sizeof_hdr + 4 : kind.sizeof_hdr + 8].ljust(4, b"\0")
            extension = np.frombuffer(first, header.endianness + "u4")[0] * any(
                start[kind.sizeof_hdr :][:1]
            )
            if max(header["vox_offset"], extension) > _MOST_EXTENSIONS:
                raise Refused("claims over 256 MiB of header extensions: unpack it yourself")


def describe(path: Path) -> tuple[Any, Scan]:
    """nibabel's image, and the scan with a tensor that has a shape and no voxels yet."""
    parrec = path.suffix.lower() in (".par", ".rec")
    _check_packed_header(path)
    with _repairs() as records:
        image = nib.load(path, **({"strict_sort": True} if parrec else {}))
        notes = [
            record.getMessage() for record in records if "pixdim[1,2,3]" in record.getMessage()
        ]
    if parrec:  # nibabel leaves the REC file open, but can as well open it for each read
        image.dataobj.file_like.close()
        image.dataobj.file_like = image.file_map["image"].filename
    scan = with_companions(outline(image, sidecar(path, notes), notes), path)
    if type(image.dataobj) is nib.arrayproxy.ArrayProxy:
        file = Path(image.file_map["image"].filename)
        if file.suffix.lower() not in (".bz2", ".zst"):
            compressed = file.suffix.lower() in (".gz", ".mgz")
            check_held(_stored_bytes(image.dataobj), file.stat().st_size, compressed=compressed)
    return image, scan


def with_companions(scan: Scan, path: Path) -> Scan:
    """The scan with its sidecar and its gradient table, unless its own header has them."""
    origin, notes = origin_of(scan), list[str]()
    facts = sidecar(path, notes) if origin.facts is None else origin.facts
    return with_origin(
        with_stated_time_step(scan, facts),
        gradients=origin.gradients or read_gradients(path, scan.affine, len(scan.image), notes),
        facts=facts,
        companions=tuple(beside(path.absolute(), end) for end in (".json", ".bval", ".bvec")),
        notes=notes,
    )


def with_stated_time_step(scan: Scan, facts: Mapping[str, Any]) -> Scan:
    """The scan with its sidecar's time step, since tools often reset the header's."""
    own, stated = origin_of(scan).time_step, number(facts.get("RepetitionTime"))
    if stated is None or stated <= 0 or len(scan.image) < 2:
        return scan
    notes = []
    if own is not None and not math.isclose(own, stated, rel_tol=1e-3):
        notes.append(
            f"its header has {own:g} s between volumes and its sidecar {stated:g} s; "
            "the sidecar's time is used"
        )
    return with_origin(scan, notes, time_step=stated)


def _time_step(name: str, header: Any) -> float | None:
    """The header's time between volumes in seconds, or None if its unit is not known."""
    zooms = header.get_zooms()
    if len(zooms) < 4:
        return None
    unit = {"MGH": 1e-3, "PAR/REC": 1.0, "MINC": 1.0}.get(name)
    if name.startswith("NIfTI"):
        unit = SECONDS.get(int(header["xyzt_units"]) & 0x38)
    if unit is None:
        return None
    return float(f"{unit * float(zooms[0 if name == 'MINC' else 3]):.7g}") or None


def _parrec_gradients(header: Any, affine: Array) -> Gradients | None:
    with contextlib.suppress(ValueError, AssertionError):  # they differ between slices
        values, vectors = header.get_bvals_bvecs()
        if values is not None:
            return Gradients(values, None if vectors is None else vectors @ along_axes(affine))
    return None


def affine_of(image: Any) -> Array:
    """A nibabel image's affine, or its header's if it was built without one."""
    return np.array(image.header.get_best_affine() if image.affine is None else image.affine, float)


def outline(image: Any, facts: dict[str, Any], remarks: Sequence[str] = ()) -> Scan:
    """A nibabel image as a scan without voxels. `facts` is its sidecar."""
    kind, notes, given = type(image).__name__, list(remarks), facts
    name = next((name for part, name in _NAMES.items() if part in kind), None)
    if name is None:
        raise Refused(
            f"is a {kind.removesuffix('Image')} file, not a supported volume: convert it to NIfTI"
        )
    header, affine, shape = image.header, affine_of(image), image.shape
    if name == "MINC" and len(shape) == 4:
        shape = (*shape[1:], shape[0])
    dtype = np.dtype(image.get_data_dtype())
    if dtype.names:
        shape, dtype = (*(*shape, 1, 1)[:4], len(dtype.names)), dtype[0]
    storage, thickness = Storage(), None
    if type(image.dataobj) is nib.arrayproxy.ArrayProxy:
        storage = Storage(
            dtype.newbyteorder("="), float(image.dataobj.slope), float(image.dataobj.inter)
        )
    elif isinstance(image.dataobj, np.ndarray) and not image.dataobj.dtype.names:
        storage = storage_of(image.dataobj.dtype)
    if name.startswith("NIfTI"):
        unit = MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)
        affine[:3] *= unit
        notes += _header_warnings(header)
    elif name == "PAR/REC":
        thickness, facts = float(header.image_defs["slice thickness"][0]), {"Modality": "MR"}
    with contextlib.suppress(KeyError, TypeError, ValueError):
        thickness = float(facts["SliceThickness"])
    modality = facts.get("Modality") if isinstance(facts.get("Modality"), str) else None
    kind_of_values = torch.complex64 if dtype.kind == "c" else torch.float32
    empty = torch.empty(
        tensor_shape([max(int(n), 0) for n in shape]), dtype=kind_of_values, device="meta"
    )
    origin = Origin(name, storage, header, time_step=_time_step(name, header), facts=given)
    if name == "PAR/REC":
        origin = origin._replace(gradients=_parrec_gradients(header, affine))
    scan = assemble(empty, affine, origin, notes, thickness=thickness, modality=modality)
    if thickness is None and name.startswith("NIfTI") and (axis := slice_axis(scan)) is not None:
        scan = dataclasses.replace(scan, thickness=scan.spacing[axis])
    return with_stated_time_step(scan, given)


def _header_warnings(header: Any) -> list[str]:
    if not header["qform_code"] and not header["sform_code"]:
        return ["it has neither a qform nor an sform, so its orientation is unknown"]
    with contextlib.suppress(ValueError):
        both = header["qform_code"] and header["sform_code"]
        if both and not np.allclose(header.get_qform(), header.get_sform(), 1e-3, 1e-2):
            return ["its qform and sform differ; the sform is used, and both are kept"]
    return []


def _stored_bytes(proxy: Any) -> int:
    return int(proxy.offset) + math.prod(map(int, proxy.shape)) * proxy.dtype.itemsize


def fill(file: Any, buffer: Array) -> None:
    """Read into a flat array. Memory that the file does not fill is never touched."""
    view, found = buffer.view(np.uint8).data, 0
    while found < len(view) and (count := file.readinto(view[found : found + 2**24])):
        found += count
    if found < len(view):
        raise EOFError(f"{len(view) - found:,} bytes that its header promises are missing")


def read(path: Path, *, complex_too: bool = False) -> Scan:
    image, scan = describe(path)
    proxy, dtype = image.dataobj, np.dtype(image.get_data_dtype())
    check_claim(scan.image.shape, dtype[0] if dtype.names else dtype, complex_too=complex_too)
    if type(proxy) is not nib.arrayproxy.ArrayProxy:
        with _repairs():
            return with_voxels(scan, np.asarray(proxy))
    buffer = np.empty(_stored_bytes(proxy), np.uint8)
    with open_bytes(Path(image.file_map["image"].filename)) as file:
        fill(file, buffer)
        file.read(2**20)  # reaching the end checks gzip's checksum, which nibabel skips
    return with_voxels(scan, np.ndarray(proxy.shape, proxy.dtype, buffer, proxy.offset, order="F"))


def with_voxels(scan: Scan, stored: Array) -> Scan:
    """An `outline` with its values, which are as the image stores them."""
    origin = origin_of(scan)
    if stored.dtype.names:
        stored = structured_to_unstructured(stored.reshape((*stored.shape, 1, 1)[:4]))
    if origin.format == "MINC" and stored.ndim == 4:
        stored = np.moveaxis(stored, 0, -1)
    check_voxels(stored.shape, stored.dtype, complex_too=True)
    return dataclasses.replace(scan, image=to_tensor(stored, origin.storage))
