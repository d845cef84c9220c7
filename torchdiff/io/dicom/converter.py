"""Asking dcm2niix for what only it knows: a sidecar's keys, and some vendors' gradients."""

import contextlib
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import dcm2niix
import nibabel as nib
import numpy as np

from torchdiff.io import sidecars
from torchdiff.io.gradients import Gradients, read_gradients
from torchdiff.io.scan import Array, axis_changes

_PATIENCE = 600  # seconds
_NOT_OURS = (
    "BidsGuess",
    "ConversionSoftware",
    "ConversionSoftwareVersion",
    "UsePhilipsFloatNotDisplayScaling",
)


@contextlib.contextmanager
def _converted(files: Sequence[Path]) -> Iterator[Path | None]:
    """The NIfTI file that it makes of a series, if it makes exactly one."""
    with tempfile.TemporaryDirectory(prefix="torchdiff-") as folder:
        inputs = Path(folder, "in")
        inputs.mkdir()
        try:
            for index, file in enumerate(files):
                try:
                    (inputs / f"{index}.dcm").symlink_to(file.resolve())
                except OSError:
                    shutil.copyfile(file, inputs / f"{index}.dcm")
            options = ["-g", "i", "-b", "y", "-ba", "y", "-z", "n", "-f", "scan", "-o", folder]
            subprocess.run(
                [dcm2niix.bin, *options, inputs], capture_output=True, timeout=_PATIENCE, check=True
            )
        except (OSError, subprocess.SubprocessError):
            yield None
            return
        made = [path for path in Path(folder).glob("*.nii") if not path.stem.endswith("_ADC")]
        yield made[0] if len(made) == 1 else None


def acquisition_keys(files: Sequence[Path], affine: Array) -> dict[str, Any]:
    """BIDS' keys, for an image with this affine. Empty unless dcm2niix makes one image of it."""
    with _converted(files) as path:
        changes = None if path is None else axis_changes(nib.load(path).affine, affine)
        if path is None or changes is None:
            return {}
        facts = sidecars.read_json(path.with_suffix(".json"))
    return sidecars.reoriented({k: v for k, v in facts.items() if k not in _NOT_OURS}, changes)


def gradients_of(files: Sequence[Path], data: Array, affine: Array) -> Gradients | None:
    """For the volumes of `data`, shaped (i, j, k, volumes), if each is found among dcm2niix's."""
    with _converted(files) as path:
        if path is None:
            return None
        image = nib.load(path, mmap=False)
        table = read_gradients(path, image.affine, (*image.shape, 1)[3], [])
        changes = axis_changes(image.affine, affine)
        if table is None or table.vectors is None or changes is None:
            return None
        theirs = nib.orientations.apply_orientation(
            np.atleast_3d(image.get_fdata(dtype="f4")), changes
        )
    if theirs.shape[:3] != data.shape[:3]:
        return None
    samples = [
        v.reshape(np.prod(v.shape[:3]), -1, order="F")[:: data.size // 10**7 | 1]
        for v in (data, theirs)
    ]
    with np.errstate(invalid="ignore", divide="ignore"):
        likeness = np.corrcoef(samples[0], samples[1], rowvar=False)[
            : data.shape[3], data.shape[3] :
        ]
    is_same = likeness > 1 - 1e-6
    if not (is_same.sum(1) == 1).all():
        return None
    return Gradients(table.values[is_same.argmax(1)], table.vectors[is_same.argmax(1)])
