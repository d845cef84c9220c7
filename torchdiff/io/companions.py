"""The files written beside an image: its sidecar and its gradient table."""

import contextlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torchdiff.io.atomic import check_target, staged
from torchdiff.io.gradients import fsl_texts
from torchdiff.io.metadata import derive
from torchdiff.io.scan import Scan, gradients_of, origin_of
from torchdiff.io.sidecars import beside, json_text, read_json, sidecar_path

# The formats that can hold a time step and an orientation.
_WITH_ROOM = (".nii", ".nii.gz", ".mgh", ".mgz", ".mha", ".nrrd")


class Companions:
    """The companion files of the image at `path`. Conflicts are found before any is written."""

    def __init__(
        self,
        scan: Scan,
        path: Path,
        ending: str,
        overwrite: bool,
        warn: Callable[[str], None],
        added: Mapping[str, Any] | None = None,
    ) -> None:
        """With `added` keys a sidecar is always written; the caller has checked that it may be."""
        origin, table = origin_of(scan), gradients_of(scan)
        self._texts: dict[Path, str] = {}
        is_dicom = ending in ("", ".dcm")  # which keeps all that its source had
        self._added = None if added is None else (sidecar_path(path), _keys(scan, warn), added)
        if added is None and origin.facts and not is_dicom:
            self._carry_sidecar(scan, sidecar_path(path), overwrite, warn)
        if is_dicom:
            return
        if origin.time_step and len(scan.image) > 1 and ending not in _WITH_ROOM:
            warn(f"{path} cannot hold the time step of {origin.time_step:g} s: NIfTI would.")
        if origin.gradients is not None and table is None:
            warn(f"{path} has other volumes than its source, and gets no gradient table.")
        elif table is not None and ending not in _WITH_ROOM:
            warn(f"{path} cannot hold the gradient table: NIfTI or NRRD would.")
        elif table is not None and (ending != ".nrrd" or table.vectors is None):
            for suffix, text in fsl_texts(table, scan.affine).items():
                target = beside(path, suffix)
                if not (_is_among(target, origin.companions) or _holds(target, text)):
                    check_target(target, overwrite)
                    self._texts[target] = text

    def _carry_sidecar(
        self, scan: Scan, target: Path, overwrite: bool, warn: Callable[[str], None]
    ) -> None:
        facts, origin, present = _keys(scan, warn), origin_of(scan), read_json(target)
        is_input = _is_among(target, origin.companions) or "layer" in present
        if not target.exists() or (overwrite and not is_input):
            self._texts[target] = json_text(facts)
        elif not present.items() <= facts.items() or not present:
            warn(f"{target} exists and is left as it is, so it may not describe the new image.")

    def stage(self, stack: contextlib.ExitStack) -> None:
        """Stage the files, to appear when `stack` closes, before any image that entered it
        earlier."""
        if self._added is not None:
            target, own, added = self._added
            self._texts[target] = json_text(own | dict(added))
        for path, text in self._texts.items():
            stack.enter_context(staged(path, overwrite=True)).write_text(text, "utf-8")


def _keys(scan: Scan, warn: Callable[[str], None]) -> dict[str, Any]:
    notes: list[str] = []
    keys = derive(scan).sidecar(notes)
    for note in notes:
        warn(note)
    return keys


def _is_among(path: Path, files: tuple[Path, ...]) -> bool:
    return path.exists() and any(file.exists() and path.samefile(file) for file in files)


def _holds(path: Path, text: str) -> bool:
    return path.is_file() and path.read_bytes() == text.encode()
