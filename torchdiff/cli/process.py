"""Starting and ending the command's process. On one scan these take as long as the filter."""

import atexit
import gc
import io
import os
import signal
import sys
from typing import NoReturn

from torchdiff.io.imports import hidden


def prepare() -> None:
    # Leaving by an exception, as Ctrl-C does, removes the draft of the file being written.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    # Redirected output on Windows is in a code page, which lacks most letters of the world.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Large pages spare torch most of the page faults of each new volume.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    # Importing torch makes a million objects that live to the end: the collector need not walk
    # them again and again.
    gc.set_threshold(200_000)


def load_nibabel() -> None:
    """Import nibabel without pydicom, which is slow to load, unless that is loaded already.

    nibabel wants it only to parse a NIfTI extension, whose bytes are carried over either way.
    """
    if "pydicom" not in sys.modules:
        with hidden("pydicom"):
            import nibabel  # noqa: F401


def exit_now() -> NoReturn:
    """End with success, after the exit handlers but without unloading torch, which takes 0.2 s."""
    atexit._run_exitfuncs()  # noqa: SLF001 (it has no public name)
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    os._exit(0)
