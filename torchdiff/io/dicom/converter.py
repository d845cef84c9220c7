"""Runs dcm2niix, which knows the vendors' conventions, to learn how a series is arranged.

It is given copies of the files in which each frame's pixels encode that frame's index. So its
volumes are matched to ours by identity, and any frame that it mirrors can be detected.
"""

import re
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import dcm2niix
import numpy as np
import pydicom

from torchdiff.io import sidecars
from torchdiff.io.atomic import scratch_folder
from torchdiff.io.dicom.frames import Frame, frame_count
from torchdiff.io.gradients import Gradients, read_gradients
from torchdiff.io.libraries import nib
from torchdiff.io.voxels import Array

_PATIENCE = 600  # seconds
_BITS = 22
_EXTRA = re.compile("_(ADC|Tilt|Eq)")  # images that it derives or resamples
# Ignore the user's defaults, anonymise the sidecar, do not reorient 3-D scans, and do not compress.
_OPTIONS = ("-g", "i", "-b", "y", "-ba", "y", "-x", "i", "-z", "n", "-f", "scan")


class Output(NamedTuple):
    """One of the images into which dcm2niix splits a series."""

    numbers: Array
    """Shaped (slices, volumes): indices into the frames."""
    is_upright: Array
    """Shaped (slices, volumes): whether the frame's first row comes first."""
    affine: Array
    time_step: float
    gradients: Gradients | None
    keys: dict[str, Any]


class ConverterFailed(Exception):
    """dcm2niix gave no usable result. The message says why, and follows the program's name."""


def convert(frames: Sequence[Frame]) -> list[Output]:
    """The images that dcm2niix makes; none for colour, or for frames too small to mark.

    Raises:
        ConverterFailed: It did not run, or refused the series.
    """
    columns, rows = frames[0].size
    has_room = columns >= 3 and (rows - 2) * columns >= _BITS
    if not has_room or frames[0].dataset.get("SamplesPerPixel", 1) > 1:
        return []
    try:
        with scratch_folder() as folder:
            _write_marked(frames, folder / "in")
            _run(folder)
            made = sorted(path for path in folder.glob("*.nii") if not _EXTRA.search(path.stem))
            found = [_output(path, (columns, rows)) for path in made]
    except ConverterFailed:
        raise
    except Exception as error:  # whatever it or pydicom fails on, our own reading is used
        raise ConverterFailed(f"could not be used ({_reason(error)})") from error
    are_known = all(0 <= each.numbers.min() <= each.numbers.max() < len(frames) for each in found)
    if not (found and are_known):
        raise ConverterFailed("gave no image that matches the series")
    return found


def _run(folder: Path) -> None:
    command = [dcm2niix.bin, *_OPTIONS, "-o", folder, folder / "in"]
    try:
        done = subprocess.run(command, capture_output=True, timeout=_PATIENCE, check=False)
    except subprocess.TimeoutExpired as error:
        raise ConverterFailed(f"did not finish in {_PATIENCE} s") from error
    except OSError as error:
        raise ConverterFailed(f"could not be started ({_reason(error)})") from error
    if done.returncode:
        raise ConverterFailed(f"failed with exit code {done.returncode}")


def _reason(error: Exception) -> str:
    words = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return " ".join(words.split())[:100]


def _write_marked(frames: Sequence[Frame], folder: Path) -> None:
    """Write copies in which each frame's first pixel is set, and later rows encode its index."""
    folder.mkdir()
    by_file: dict[str, list[int]] = {}
    for number, frame in enumerate(frames):
        by_file.setdefault(frame.dataset.filename, []).append(number)
    for index, (name, numbers) in enumerate(by_file.items()):
        own = frames[numbers[0]].dataset
        copy = pydicom.dcmread(name, stop_before_pixels=True, force=True)
        pixels = np.zeros((frame_count(own), own.Rows, own.Columns), f"<u{own.BitsAllocated // 8}")
        for number in numbers:
            picture = pixels[frames[number].region]
            picture[0, 0] = 100
            picture[1:].flat[:_BITS] = 100 * (number + 1 >> np.arange(_BITS) & 1)
        if own.file_meta.TransferSyntaxUID != pydicom.uid.ImplicitVRLittleEndian:
            copy.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
        copy.add_new("PixelData", "OW", pixels.tobytes())
        copy.save_as(folder / f"{index}.dcm")


def _output(path: Path, size: tuple[int, int]) -> Output:
    image = nib.load(path, mmap=False)
    stored = np.asarray(image.dataobj.get_unscaled()).reshape(*size, (*image.shape, 1)[2], -1)
    is_set = stored > stored[-1:, :1]
    is_upright = is_set[0, 0]
    pictures = np.where(is_upright, is_set, is_set[:, ::-1])[:, 1 : 2 + _BITS // size[0]]
    bits = pictures.swapaxes(0, 1).reshape(-1, *stored.shape[2:])[:_BITS]
    numbers = np.tensordot(1 << np.arange(_BITS), bits, 1) - 1
    step, keys = float(image.header["pixdim"][4]), sidecars.read_json(path.with_suffix(".json"))
    table = read_gradients(path, image.affine, stored.shape[3], [])
    return Output(numbers, is_upright, image.affine, step, table, keys)
