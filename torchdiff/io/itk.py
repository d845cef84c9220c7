"""NRRD and MetaImage, through SimpleITK."""

import contextlib
import errno
import itertools
import math
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchdiff.io.errors import Refused
from torchdiff.io.gradients import from_nrrd, nrrd_lines
from torchdiff.io.neuro import with_companions
from torchdiff.io.scan import LPS, Origin, Scan, assemble, gradients_of, origin_of, with_origin
from torchdiff.io.voxels import (
    Array,
    Storage,
    check_claim,
    check_held,
    check_voxels,
    to_array,
    to_tensor,
)

_TIME_STEP = "time_step_seconds"  # a key of our own: a list of volumes has no step in ITK


@contextlib.contextmanager
def _library() -> Iterator[Any]:
    """SimpleITK, with its errors as one line. Some faults it only prints, and carries on."""
    try:
        import SimpleITK
    except ImportError as error:
        raise Refused("needs SimpleITK: run pip install SimpleITK") from error
    SimpleITK.ProcessObject.SetGlobalWarningDisplay(False)
    with tempfile.TemporaryFile() as log:
        stderr = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            yield SimpleITK
        except RuntimeError as error:
            raise ValueError(
                re.sub(r"^\S+ ERROR: \S+ ", "", str(error).strip().splitlines()[-1])
            ) from error
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
        log.seek(0)
        if re.search(rb"fail|error|not read", printed := log.read(), re.I):
            raise ValueError(printed.decode(errors="replace").splitlines()[0])


def read(path: Path) -> Scan:
    nrrd = path.suffix.lower() in (".nrrd", ".nhdr")
    with _library() as sitk:
        reader = sitk.ImageFileReader()
        reader.SetFileName(str(path))
        reader.SetImageIO("NrrdImageIO" if nrrd else "MetaImageIO")
        reader.ReadImageInformation()
        shape = (*reader.GetSize(), reader.GetNumberOfComponents())
        if path.suffix.lower() in (".nrrd", ".mha"):
            check_held(math.prod(shape), path.stat().st_size, compressed=True)
        check_claim(
            shape,
            complex if "complex" in sitk.GetPixelIDValueAsString(reader.GetPixelID()) else float,
        )
        image = reader.Execute()
    scan, notes, table, step = as_scan(image, "NRRD" if nrrd else "MetaImage"), [], None, None
    with contextlib.suppress(RuntimeError, ValueError):
        step = float(image.GetMetaData(_TIME_STEP))
    if nrrd and "DWMRI_b-value" in (fields := _nrrd_fields(path)):
        try:
            table = from_nrrd(fields, len(scan.image))
        except (KeyError, ValueError, IndexError):
            notes.append(
                "its DWMRI keys give no gradient for each volume, and are not carried over"
            )
    return with_companions(with_origin(scan, notes, time_step=step, gradients=table), path)


def _nrrd_header(file: BinaryIO) -> list[str]:
    """Its lines, up to the blank one."""
    lines = (line.decode("latin-1").strip() for line in iter(file.readline, b""))
    return list(itertools.takewhile(bool, lines))


def _nrrd_fields(path: Path) -> dict[str, str]:
    """The fields of a NRRD header, including the measurement frame, which SimpleITK omits."""
    with path.open("rb") as file:
        pairs = [re.split(r":[= ]", line, maxsplit=1) for line in _nrrd_header(file)]
    return {pair[0]: pair[1].strip() for pair in pairs if len(pair) == 2}


def _add_to_header(path: Path, lines: list[str]) -> None:
    before = path.rename(path.with_name(path.name + ".plain"))
    with before.open("rb") as source, path.open("wb") as target:
        header = [line.replace("kinds: vector", "kinds: list") for line in _nrrd_header(source)]
        target.write("\n".join(["NRRD0005", *header[1:], *lines, "", ""]).encode("latin-1"))
        shutil.copyfileobj(source, target)
    before.unlink()


def as_scan(image: Any, format_name: str) -> Scan:
    import SimpleITK

    data = SimpleITK.GetArrayViewFromImage(image)
    check_voxels(data.shape, data.dtype, complex_too=True)
    rank, count = image.GetDimension(), image.GetNumberOfComponentsPerPixel()
    shape = (*image.GetSize(), count)
    data = np.moveaxis(data.reshape(*shape[-2::-1], count).T, 0, -1)
    if count == 1:
        data = data[..., 0]
    elif rank < 4:  # a vector is a list of volumes, unless it looks like a colour
        colour = data.dtype == np.uint8 and count == 3
        data = data.reshape(*(*shape[:rank], 1)[:3], *((1, count) if colour else (count,)))
    affine, space = np.eye(4), min(rank, 3)
    matrix = np.reshape(image.GetDirection(), (rank, rank)) * image.GetSpacing()
    affine[:space, :space], affine[:space, 3] = matrix[:space, :space], image.GetOrigin()[:space]
    return assemble(to_tensor(data), LPS @ affine, Origin(format_name, Storage(data.dtype)))


def image_like(original: Any, data: Array, affine: Array) -> Any:
    """A SimpleITK image of the original's kind, from an array in NIfTI's order."""
    import SimpleITK

    rank, count = original.GetDimension(), original.GetNumberOfComponentsPerPixel()
    size = (*data.shape[: min(rank, 3)], *original.GetSize()[3:])
    array = data.reshape(*size, count).transpose(*reversed(range(rank)), rank)
    image = SimpleITK.GetImageFromArray(array if count > 1 else array[..., 0], isVector=count > 1)
    space, affine = min(rank, 3), LPS @ affine
    origin, spacing = np.array(original.GetOrigin()), np.array(original.GetSpacing())
    direction = np.reshape(original.GetDirection(), (rank, rank))
    matrix = affine[:space, :space]
    if not np.array_equal(matrix, (direction * spacing)[:space, :space]):
        spacing[:space] = np.linalg.norm(matrix, axis=0)
        direction[:space, :space] = matrix / spacing[:space]
    origin[:space] = affine[:space, 3]
    image.SetSpacing(spacing.tolist())
    image.SetDirection(direction.ravel().tolist())
    image.SetOrigin(origin.tolist())
    return image


def write(scan: Scan, path: Path, storage: Storage) -> None:
    if min(scan.image.shape[:2]) > 1:
        raise Refused("cannot hold both volumes and channels: write NIfTI")
    data = storage.unscaled().encode(to_array(scan.image))
    data = data.reshape(*(*data.shape, 1, 1)[:3], -1).transpose(2, 1, 0, 3)
    affine = LPS @ scan.affine
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    with _library() as sitk:
        vector = data.shape[-1] > 1
        image = sitk.GetImageFromArray(data if vector else data[..., 0], isVector=vector)
        image.SetSpacing(spacing.tolist())
        image.SetOrigin(affine[:3, 3].tolist())
        image.SetDirection((affine[:3, :3] / spacing).ravel().tolist())
        if (step := origin_of(scan).time_step) and len(scan.image) > 1:
            image.SetMetaData(_TIME_STEP, f"{step:.7g}")
        # ITK picks its writer by a lower-case extension.
        lower = path.with_suffix(path.suffix.lower())
        sitk.WriteImage(image, str(lower))
    if lower.stat().st_size < data.nbytes:  # ITK does not notice a full disk
        raise OSError(errno.ENOSPC, "the file is incomplete")
    lower.rename(path)
    table = gradients_of(scan)
    if lower.suffix == ".nrrd" and table is not None and table.vectors is not None:
        _add_to_header(path, nrrd_lines(table.values, table.vectors))
