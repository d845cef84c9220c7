"""Files that appear whole or not at all."""

import contextlib
import os
import re
import secrets
import shutil
import socket
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

import psutil

from torchdiff.messages import Message

if sys.platform == "linux":
    import fcntl

PathLike = str | os.PathLike[str]

# Seconds without a write, after which another machine's draft counts as abandoned.
_ABANDONED = 7 * 86400
_CLOCKS = 600  # seconds by which a file server's clock may be behind this machine's
_SCRATCH = re.compile(r"(?:\.|torchdiff-).*\.partial-(m[0-9a-f]+)-(\d{1,9})-\w+", re.S)
_LOCK = ".torchdiff-lock"


def check_target(path: Path, overwrite: bool) -> None:
    if not path.absolute().parent.is_dir():
        raise FileNotFoundError(f"{path}: its folder does not exist; create it first.")
    if os.path.lexists(path) and not overwrite:
        text = "{} exists: choose another name, or pass {overwrite:True} to replace it."
        raise FileExistsError(Message(text, path))


@contextlib.contextmanager
def scratch_folder(parent: Path | None = None, name: str = "scratch") -> Iterator[Path]:
    """Yield a folder that is removed afterwards or, after a kill, by the next run.

    In `parent` it is hidden and inherits the permissions, as do the files that are moved out of it.
    One from `mkdtemp` would keep them to their owner on Windows. Without a parent it lies in the
    system's temporary folder, and only its owner can open it.
    """
    mode, prefix = (0o700, "torchdiff-") if parent is None else (0o777, ".")
    parent = Path(tempfile.gettempdir()) if parent is None else parent
    sweep(parent)
    folder = (
        parent / f"{prefix}{name[:40]}.partial-{_machine()}-{os.getpid()}-{secrets.token_hex(4)}"
    )
    folder.mkdir(mode)
    try:
        with _marked_as_live(folder):
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def staged(target: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a path of the same name in a hidden folder; move it to `target` if all went well."""
    target = Path(target)
    check_target(target, overwrite)
    try:
        with scratch_folder(target.parent, target.name) as folder:
            draft = folder / target.name
            yield draft
            _publish(draft, target, overwrite)
    except OSError as error:
        if error.errno is None or isinstance(error, FileExistsError):
            raise
        reason = os.strerror(error.errno).lower()
        raise OSError(f"{target} was not written: {reason}. Choose another place.") from error


def _machine() -> str:
    """An ID of this machine and container, within which process IDs are unique."""
    name = socket.gethostname()
    with contextlib.suppress(OSError):
        name += str(Path("/proc/self/ns/pid").readlink())
    return f"m{zlib.crc32(name.encode()):08x}"


def _kernel() -> bytes:
    """The boot ID of the running Linux kernel, which containers share. It is empty elsewhere."""
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_bytes()
    return b""


@contextlib.contextmanager
def _marked_as_live(folder: Path) -> Iterator[None]:
    """Hold a lock, which the kernel releases however the process ends."""
    with contextlib.ExitStack() as stack:
        if sys.platform == "linux":
            with contextlib.suppress(OSError):  # not every file system has locks
                file = stack.enter_context((folder / _LOCK).open("wb", buffering=0))
                fcntl.flock(file, fcntl.LOCK_EX)
                file.write(_kernel())
        yield


def _is_locked(folder: Path) -> bool | None:
    """Whether a scratch folder's lock is held; None if it was taken on another machine."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError), (folder / _LOCK).open("rb") as file:
            if _kernel() and file.read(100) == _kernel():
                try:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                except BlockingIOError:
                    return True
                return False
    return None


def _is_abandoned(folder: Path, machine: str, process: int) -> bool:
    if (is_locked := _is_locked(folder)) is not None:
        return not is_locked
    written = max(path.lstat().st_mtime for path in (folder, *folder.rglob("*")))
    if machine != _machine():
        return time.time() - written > _ABANDONED
    try:
        owner = psutil.Process(process)
        # A process that began after the last write has merely been given the same number.
        return owner.status() == psutil.STATUS_ZOMBIE or owner.create_time() > written + _CLOCKS
    except psutil.NoSuchProcess:
        return True
    except psutil.Error:
        return False


def sweep(parent: Path) -> None:
    """Remove the scratch folders that killed processes left in a folder, for whichever output."""
    for folder in parent.glob("*.partial-*"):
        if found := _SCRATCH.fullmatch(folder.name):
            with contextlib.suppress(OSError):  # its owner may be finishing just now
                if _is_abandoned(folder, found[1], int(found[2])):
                    shutil.rmtree(folder, ignore_errors=True)


def _publish(draft: Path, target: Path, overwrite: bool) -> None:
    for file in draft.iterdir() if draft.is_dir() else [draft]:
        with file.open("r+b") as handle:
            os.fsync(handle.fileno())
    check_target(target, overwrite)  # it may have appeared meanwhile
    if draft.is_dir() and target.is_dir():
        target.rename(draft.with_name(draft.name + ".old"))
    draft.replace(target)
