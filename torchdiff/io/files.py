"""Reading and writing by file name."""

import contextlib
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from torchdiff.core.checks import check_choice
from torchdiff.core.image import checked_image
from torchdiff.io import arrays, itk, neuro, nifti
from torchdiff.io.atomic import PathLike, staged
from torchdiff.io.companions import Companions
from torchdiff.io.errors import Refused, UnevenCT
from torchdiff.io.scan import Scan, origin_of
from torchdiff.io.voxels import Storage
from torchdiff.messages import ArgumentError

_NEURO = ".nii .nii.gz .nii.bz2 .hdr .hdr.gz .img .img.gz .mgh .mgz .mnc .mnc.gz .par .rec"
READERS: Mapping[str, Callable[[Path], Scan]] = (
    dict.fromkeys(_NEURO.split(), neuro.read)
    | dict.fromkeys((".nrrd", ".nhdr", ".mha", ".mhd"), itk.read)
    | {
        ".npy": arrays.read_npy,
        ".png": arrays.read_png,
        ".tif": arrays.read_tiff,
        ".tiff": arrays.read_tiff,
    }
)
WRITERS: dict[str, Callable[[Scan, Path, Storage], None]] = {
    ".nii.gz": nifti.write, ".nii": nifti.write, ".mgz": nifti.write_mgh, ".mgh": nifti.write_mgh,
    ".nrrd": itk.write, ".mha": itk.write, ".npy": arrays.write_npy, ".png": arrays.write_png,
    ".tif": arrays.write_tiff, ".tiff": arrays.write_tiff,
}  # fmt: skip


def extension(path: Path) -> str:
    found = re.search(r"\.[a-z][a-z0-9]{1,4}(\.gz|\.bz2)?$", path.name.lower())
    return found[0] if found else ""


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises for a bad file into one line that names it."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file; check the path.")
    if path.is_file() and not path.stat().st_size:
        raise ValueError(f"{path} is empty: copy or export it again.")
    try:
        yield
    except Refused as error:
        raise ArgumentError("{} {}.", path, error) from error
    except MemoryError:
        raise
    except EOFError as error:
        raise ValueError(f"{path} is cut short ({error}): copy or export it again.") from error
    except Exception as error:
        reason = " ".join(str(error).split()).rstrip(".")[:300] or type(error).__name__
        raise ValueError(
            f"{path} cannot be read ({reason}): check it, or export it again."
        ) from error


def read(path: PathLike, *, series: str | int | None = None) -> Scan:
    """Read a scan in its real units, or say in one line why that cannot be done.

    Args:
        path: A file; or a folder, a zip archive or a DICOMDIR that holds a DICOM series.
        series: Where a folder holds several, the number, description or UID of one.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The file is damaged, too large, or of a kind that is not supported.
    """
    path = Path(path)
    with reading(path):
        if series is None and not path.is_dir() and extension(path) in READERS:
            return READERS[extension(path)](path)
        from torchdiff.io.dicom import listing, read

        if series is not None and not listing.is_collection(path):
            raise Refused("is a single file, so it has no series to choose: leave that out")
        return read.read(path, None if series is None else str(series))


def read_real_or_complex(path: Path, series: str | None) -> Scan:
    """Read a scan as `read` does, but give a complex tensor for a complex NIfTI file."""
    if series is not None or path.is_dir() or READERS.get(extension(path)) is not neuro.read:
        return read(path, series=series)
    with reading(path):
        return neuro.read(path, complex_too=True)


def read_if_uneven(path: object, series: str | None, error: ValueError) -> Scan:
    """Handle an `error` from reading `path`: return the scan if it is uneven CT, or else raise."""
    if not (isinstance(error.__cause__, UnevenCT) and isinstance(path, str | os.PathLike)):
        raise error
    from torchdiff.io.dicom.read import read_uneven

    with reading(Path(path)):
        return read_uneven(Path(path), series)


def check_writable(path: Path, scan: Scan | None = None) -> None:
    """Refuse a name of no known format, or one whose format cannot hold `scan`."""
    ending = extension(path)
    try:
        if ending not in (*WRITERS, ".dcm", ""):
            raise Refused(
                f"cannot be written: end the name in {', '.join(WRITERS)} or .dcm, "
                "or name a DICOM folder"
            )
        if ending and path.is_dir():
            raise Refused("is a folder: choose another name")
        if scan is not None and scan.image.is_complex() and ending not in (".nii", ".nii.gz"):
            raise Refused("cannot hold complex values: end the name in .nii.gz")
        if scan is not None and ending in (".dcm", ""):
            from torchdiff.io.dicom import write

            write.check_writable(scan, path)
        if scan is not None and ending == ".png":
            arrays.check_png(scan)
    except Refused as error:
        raise ArgumentError("{} {}.", path, error) from error


def check_dtype(dtype: str) -> None:
    check_choice("dtype", dtype, ("float32", "same"))


def storage_for(scan: Scan, dtype: str) -> Storage:
    check_dtype(dtype)
    if dtype == "same":
        return origin_of(scan).storage
    return Storage(np.dtype(np.complex64)) if scan.image.is_complex() else Storage()


def write(scan: Scan, path: PathLike, *, dtype: str = "float32", overwrite: bool = False) -> None:
    """Write a scan, whole or not at all, with what its format can keep of the source's headers.

    A gradient table and the source's sidecar go into files beside it. You get a warning of anything
    that is lost.

    Args:
        scan: Often ``read(...).with_image(result)``.
        path: Its extension chooses the format. Without one it is a folder for a DICOM series.
        dtype: ``"float32"``, or ``"same"`` for the source's type, rounded and clipped. DICOM and
            PNG are always rounded.
        overwrite: Whether an existing file is replaced.
    """
    path = Path(path)
    with contextlib.ExitStack() as stack:
        write_draft(scan, path, stack.enter_context(staged(path, overwrite=overwrite)), dtype)
        Companions(scan, path, extension(path), overwrite, warnings.warn).stage(stack)


def write_draft(scan: Scan, path: Path, draft: Path, dtype: str) -> None:
    """Write to `draft` what is meant for `path`."""
    storage = storage_for(scan, dtype)
    checked_image(scan.image.real)
    check_writable(path, scan)
    try:
        if extension(path) in WRITERS:
            WRITERS[extension(path)](scan, draft, storage)
        else:
            from torchdiff.io.dicom import write

            write.write([scan], draft)
    except Refused as error:
        raise ArgumentError("{} {}.", path, error) from error
    except (ValueError, OSError) as error:
        reason = getattr(error, "strerror", None) or error
        raise OSError(
            f"{path} was not written ({reason}): check that the disk has room."
        ) from error
