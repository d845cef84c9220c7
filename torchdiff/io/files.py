"""Reading and writing by file name."""

from pathlib import Path

from torchdiff.core.atomic import PathLike, staged
from torchdiff.io import nifti
from torchdiff.io.scan import Scan


def read(path: PathLike) -> Scan:
    """Read a scan, or say in one line why that cannot be done.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The file is damaged or of a kind that is not supported.
    """
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file; check the path.")
    if not path.stat().st_size:
        raise ValueError(f"{path} is empty: copy or export it again.")
    try:
        return nifti.read(path)
    except EOFError as error:
        raise ValueError(f"{path} is cut short ({error}): copy or export it again.") from error
    except Exception as error:  # the libraries raise many kinds for a bad file
        raise ValueError(f"{path} cannot be read: {' '.join(str(error).split())}.") from error


def find_scans(path: Path) -> list[Path]:
    """The scans in a folder and below it, in order; for anything else, the path itself."""
    if not path.is_dir():
        return [path]
    found = sorted(p for p in path.rglob("[!.]*") if p.name.lower().endswith((".nii", ".nii.gz")))
    if not found:
        raise ValueError(f"{path} holds no scans: check the path.")
    return found


def check_format(path: Path) -> None:
    if not path.name.lower().endswith((".nii", ".nii.gz")):
        raise ValueError(
            f"{path}: cannot write this kind of file; end the name in .nii.gz or .nii."
        )


def write(scan: Scan, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a scan as float32, whole or not at all, with the headers that it was read with."""
    check_format(Path(path))
    with staged(path, overwrite=overwrite) as draft:
        nifti.write(scan, draft)
