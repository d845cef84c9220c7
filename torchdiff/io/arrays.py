"""NumPy, PNG and TIFF: formats with little or no geometry."""

import logging
import logging.handlers
from pathlib import Path
from typing import Any

import numpy as np

from torchdiff.io.errors import Refused
from torchdiff.io.scan import LPS, Origin, Scan, assemble, origin_of
from torchdiff.io.voxels import (
    Array,
    Storage,
    check_claim,
    check_held,
    storage_of,
    to_array,
    to_tensor,
)

_UNITS = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "nm": 1e-6} | dict.fromkeys(
    ("um", "micron", "µm", "\\u00B5m"), 1e-3
)


def read_npy(path: Path) -> Scan:
    try:
        data = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "mmap length" in str(error):
            raise EOFError("its header promises more than it holds") from error
        raise Refused("is not a plain array of numbers: save it again with numpy.save") from error
    check_claim(data.shape, data.dtype)
    return assemble(to_tensor(data), np.eye(4), Origin("NumPy", storage_of(data.dtype), data.ndim))


def write_npy(scan: Scan, path: Path, storage: Storage) -> None:
    data = storage.unscaled().encode(to_array(scan.image))
    rank = origin_of(scan).header if origin_of(scan).format == "NumPy" else 0
    with path.open("wb") as file:
        np.save(file, data.reshape(data.shape + (1,) * (rank - data.ndim)))


def _picture(data: Array, axes: str, affine: Array, name: str, alpha: Array | None = None) -> Scan:
    """A scan from an array with axes among X, Y, Z, T and C. X becomes the first spatial axis."""
    order = axes + "".join(axis for axis in "XYZTC" if axis not in axes)
    full = data.reshape(data.shape + (1,) * (5 - data.ndim)).transpose(
        [order.index(a) for a in "XYZTC"]
    )
    image = to_tensor(full)
    storage = storage_of(data.dtype)
    return assemble(image if "Z" in axes else image[..., 0], affine, Origin(name, storage, alpha))


def read_png(path: Path) -> Scan:
    # Pillow would cut 16-bit colour to 8 bits without a word, so it reads only the header.
    import imagecodecs
    from PIL import PngImagePlugin

    with PngImagePlugin.PngImageFile(path) as header:
        check_held(header.width * header.height // 8, path.stat().st_size, compressed=True)
        check_claim((*header.size, len(header.getbands())), float)
        header.verify()
    data = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
    colours = 1 if data.shape[2] < 3 else 3
    return _picture(data[..., :colours], "YXC", LPS, "PNG", data[..., colours:])


def check_png(scan: Scan) -> None:
    count, channels, *space = scan.image.shape
    if count > 1 or channels not in (1, 3) or len(space) < 2 or (*space, 1)[2] > 1:
        raise Refused("can hold only one grey or colour slice: write TIFF or NIfTI")


def write_png(scan: Scan, path: Path, storage: Storage) -> None:
    import imagecodecs

    origin, data = origin_of(scan), to_array(scan.image)
    data = data.reshape(*data.shape[:2], -1).transpose(1, 0, 2)
    storage = origin.storage.unscaled()
    if storage.dtype not in (np.uint8, np.uint16):
        if not (data.min() > -0.5 and 16 <= data.max() < 65535.5):
            raise Refused(
                f"holds whole numbers from 0 to 65535, which would spoil values from "
                f"{data.min():g} to {data.max():g}: write TIFF or NIfTI"
            )
        storage = Storage(np.dtype(np.uint16))
    stored = storage.encode(data)
    if origin.format == "PNG" and origin.header.size:
        repeats = np.array(stored.shape[:2]) // origin.header.shape[:2]
        stored = np.dstack([stored, origin.header.repeat(repeats[0], 0).repeat(repeats[1], 1)])
    path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(stored)))


def read_tiff(path: Path) -> Scan:
    import tifffile

    # tifffile logs a broken chain of pages, and goes on with those that it found.
    faults = logging.handlers.BufferingHandler(1000)
    tifffile.logger().addHandler(faults)
    try:
        with tifffile.TiffFile(path) as file:
            series: Any = file.series
            if damage := [r.getMessage() for r in faults.buffer if r.levelno >= logging.ERROR]:
                raise EOFError(damage[0])
            if len({(each.shape, each.dtype) for each in series}) != 1:
                raise Refused("holds images of several sizes, or none: save one stack to a file")
            first, page = series[0], series[0].keyframe
            if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not file.is_imagej:
                raise Refused("has palette colours: save it as grey or RGB")
            check_held(
                first.nbytes // 8 * (page.compression == 1), path.stat().st_size, compressed=False
            )
            check_claim((len(series), *first.shape), first.dtype)
            data = first.asarray() if len(series) == 1 else np.stack([s.asarray() for s in series])
            axes = (first.axes if len(series) == 1 else f"Z{first.axes}").replace("S", "C")
            spacing = _tiff_spacing(page, file.imagej_metadata or {})
    finally:
        tifffile.logger().removeHandler(faults)
    for place in reversed(range(len(axes))):  # unnamed axes are slices first, then volumes
        if axes[place] not in "XYZTC":
            axes = axes[:place] + ("T" if "Z" in axes else "Z") + axes[place + 1 :]
    if len(set(axes)) < len(axes):
        raise Refused(
            f"has the axes {first.axes}: save at most time, depth, channel, rows and columns"
        )
    return _picture(data, axes, LPS @ np.diag([*spacing, 1]), "TIFF")


def _tiff_spacing(page: Any, imagej: dict[str, Any]) -> list[float]:
    """The voxel size in millimetres. Dots per inch describe a print, so they are ignored."""
    unit = _UNITS.get(imagej.get("unit", "cm" if page.resolutionunit == 3 else ""))
    if unit is None:
        return [1.0] * 3
    x, y = (unit / density if density else 0.0 for density in page.resolution)
    return [x, y, unit * imagej["spacing"] if "spacing" in imagej else x]


def write_tiff(scan: Scan, path: Path, storage: Storage) -> None:
    import tifffile

    data = to_array(scan.image)
    storage = storage.unscaled()
    stored = storage.encode(data.reshape(data.shape + (1,) * (5 - data.ndim)))
    if stored.dtype not in (np.uint8, np.uint16, np.int16):  # ImageJ's types
        stored = stored.astype(np.float32)
    colour = stored.dtype == np.uint8 and stored.shape[4] == 3
    x, y, z = np.linalg.norm(scan.affine[:3, :3], axis=0)
    tifffile.imwrite(
        path,
        stored.transpose((3, 2, 1, 0, 4) if colour else (3, 2, 4, 1, 0)),
        imagej=True,
        photometric="rgb" if colour else "minisblack",
        resolution=(1 / x, 1 / y),
        metadata={"axes": "TZYXS" if colour else "TZCYX", "spacing": z, "unit": "mm"},
    )
