"""Walking a folder tree: through links, and never in a circle."""

import collections
import os
from collections.abc import Callable, Iterator
from pathlib import Path

Passed = dict[Path, str]
"""Files and folders that were passed over, each with the reason."""


def walk(
    root: Path, passed: Passed, objection: Callable[[Path], str | None] = lambda folder: None
) -> Iterator[tuple[Path, list[Path]]]:
    """Each folder once, with its files. Hidden entries are left out, and links come last."""
    waiting, seen = collections.deque([root]), set()
    while waiting:
        folder = waiting.popleft()
        try:
            status = folder.stat()
            with os.scandir(folder) as listing:
                entries = sorted((e for e in listing if e.name[0] != "."), key=lambda e: e.name)
        except OSError as error:
            if folder == root:
                raise
            passed[folder] = f"cannot be opened: {error.strerror}"
            continue
        if (status.st_dev, status.st_ino) in seen:
            passed[folder] = "a link to a folder that was already read"
            continue
        seen.add((status.st_dev, status.st_ino))
        yield folder, [folder / entry.name for entry in entries if not entry.is_dir()]
        real = []
        for below in (folder / entry.name for entry in entries if entry.is_dir()):
            if reason := objection(below):
                passed[below] = reason
            elif not below.is_symlink():
                real.append(below)
            elif folder.resolve().is_relative_to(below.resolve()):
                passed[below] = "a link to a folder above it"
            else:
                waiting.append(below)
        waiting.extendleft(reversed(real))


def files_in(folder: Path) -> list[Path]:
    return [file for _, files in walk(folder, {}) for file in files]
