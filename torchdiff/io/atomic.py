"""Files that appear whole or not at all."""

import contextlib
import glob
import os
import shutil
import socket
import tempfile
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

import psutil

from torchdiff.messages import Message

PathLike = str | os.PathLike[str]

_ABANDONED = 7 * 86400  # seconds without a write, after which another machine's draft is not live


def check_target(path: Path, overwrite: bool) -> None:
    if not path.absolute().parent.is_dir():
        raise FileNotFoundError(f"{path}: its folder does not exist; create it first.")
    if os.path.lexists(path) and not overwrite:
        text = "{} exists: choose another name, or pass {overwrite:True} to replace it."
        raise FileExistsError(Message(text, path))


@contextlib.contextmanager
def staged(target: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a path of the same name in a hidden folder; move it to `target` if all went well."""
    target = Path(target)
    check_target(target, overwrite)
    prefix = f".{target.name[:100]}.partial-"
    _sweep(target.parent, prefix)
    try:
        with tempfile.TemporaryDirectory(
            prefix=f"{prefix}{_machine()}-{os.getpid()}-", dir=target.parent
        ) as at:
            draft = Path(at, target.name)
            yield draft
            _publish(draft, target, overwrite)
    except OSError as error:
        if error.errno is None or isinstance(error, FileExistsError):
            raise
        reason = os.strerror(error.errno).lower()
        raise OSError(f"{target} was not written: {reason}. Choose another place.") from error


def _machine() -> str:
    """Process numbers mean something only on one machine, and in one container of it."""
    name = socket.gethostname()
    with contextlib.suppress(OSError):
        name += str(Path("/proc/self/ns/pid").readlink())
    return f"m{zlib.crc32(name.encode()):08x}"


def _sweep(folder: Path, prefix: str) -> None:
    """Remove the drafts of this file that killed processes left."""
    for draft in folder.glob(glob.escape(prefix) + "*"):
        machine, _, rest = draft.name.removeprefix(prefix).partition("-")
        owner = rest.partition("-")[0]
        with contextlib.suppress(OSError):  # its owner may be finishing just now
            if machine == _machine() and owner.isdigit():
                is_left = not psutil.pid_exists(int(owner))
            else:
                written = max(path.lstat().st_mtime for path in (draft, *draft.rglob("*")))
                is_left = time.time() - written > _ABANDONED
            if is_left:
                shutil.rmtree(draft, ignore_errors=True)


def _publish(draft: Path, target: Path, overwrite: bool) -> None:
    for file in draft.iterdir() if draft.is_dir() else [draft]:
        with file.open("r+b") as handle:
            os.fsync(handle.fileno())
    check_target(target, overwrite)  # it may have appeared meanwhile
    if draft.is_dir() and target.is_dir():
        target.rename(draft.with_name(draft.name + ".old"))
    draft.replace(target)
