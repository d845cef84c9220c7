"""Files that appear whole or not at all."""

import contextlib
import glob
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil

PathLike = str | os.PathLike[str]


def check_target(path: Path, overwrite: bool, remedy: str = "pass overwrite=True") -> None:
    if not path.absolute().parent.is_dir():
        raise FileNotFoundError(f"{path}: its folder does not exist; create it first.")
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(f"{path} exists: choose another name, or {remedy} to replace it.")


@contextlib.contextmanager
def staged(target: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a path of the same name in a hidden folder; move it to `target` if all went well."""
    target = Path(target)
    check_target(target, overwrite)
    prefix = f".{target.name[:100]}.partial-"
    _sweep(target.parent, prefix)
    try:
        with tempfile.TemporaryDirectory(prefix=f"{prefix}{os.getpid()}-", dir=target.parent) as at:
            draft = Path(at, target.name)
            yield draft
            _publish(draft, target, overwrite)
    except OSError as error:
        if error.errno is None or isinstance(error, FileExistsError):
            raise
        reason = os.strerror(error.errno).lower()
        raise OSError(f"{target} was not written: {reason}. Choose another place.") from error


def _sweep(folder: Path, prefix: str) -> None:
    """Remove the drafts of this file that killed processes left."""
    for draft in folder.glob(glob.escape(prefix) + "*"):
        owner = draft.name.removeprefix(prefix).partition("-")[0]
        if owner.isdigit() and not psutil.pid_exists(int(owner)):
            shutil.rmtree(draft, ignore_errors=True)


def _publish(draft: Path, target: Path, overwrite: bool) -> None:
    for file in draft.iterdir() if draft.is_dir() else [draft]:
        with file.open("r+b") as handle:
            os.fsync(handle.fileno())
    check_target(target, overwrite)  # it may have appeared meanwhile
    if draft.is_dir() and target.is_dir():
        target.rename(draft.with_name(draft.name + ".old"))
    draft.replace(target)
