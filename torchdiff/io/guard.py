"""No output may land on an input, under any name or link."""

import functools
import os
from collections.abc import Iterable
from pathlib import Path

from torchdiff.io.atomic import check_target
from torchdiff.messages import ArgumentError

Identity = tuple[int, int]


def _identity(path: Path) -> Identity | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


class Inputs:
    """All that a job reads: scans with the files that belong to them, masks and layer files."""

    def __init__(self, paths: Iterable[Path | None]) -> None:
        self._paths = [path for path in paths if path is not None]

    @functools.cached_property
    def _files(self) -> dict[Identity | None, Path]:
        from torchdiff.io.folders import files_of  # it loads pydicom, which most runs never need

        return {_identity(file): file for path in self._paths for file in files_of(path)}

    @functools.cached_property
    def _folders(self) -> dict[Identity | None, Path]:
        """Every folder that leads to an input, by its given name or its real one."""
        found: dict[Path, Path] = {}
        for file in self._files.values():
            for name in (os.path.abspath(file), os.path.realpath(file)):  # noqa: PTH100
                found |= dict.fromkeys(Path(name).parents, file)
        return {_identity(folder): file for folder, file in found.items()}

    def protect(self, target: Path, remedy: str = "write to another name") -> None:
        """Refuse a target that is an input, or a folder whose replacement would take one along."""
        identity = _identity(target)
        if identity is None:
            return
        if file := self._files.get(identity):
            alias = "" if file == target else f" (as {file})"
            raise ArgumentError("{} is also an input{}: {}.", target, alias, remedy)
        if target.is_dir() and (file := self._folders.get(identity)):
            raise ArgumentError(
                "{} holds the input {}, and would be replaced: {}.", target, file, remedy
            )

    def check_free(self, target: Path, overwrite: bool) -> None:
        self.protect(target)
        check_target(target, overwrite)
