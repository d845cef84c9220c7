"""One HTML file in which to look through a result. It needs no network.

The result and the difference are rounded to steps below the noise, and deflated. `viewer.js`
unpacks and draws them.
"""

import base64
import html
import json
import math
import string
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.io.libraries import nib
from torchdiff.io.scan import has_orientation
from torchdiff.measure.removal import THRESHOLD, axes_across
from torchdiff.workflows.report.comparison import (
    SOFT_TISSUE,
    Comparison,
    typical_change,
    window,
)
from torchdiff.workflows.report.orientation import Orientation
from torchdiff.workflows.text import joined, plain

_FOLDER = Path(__file__).parent
_MOST_VOXELS, _MOST_BYTES = 12_000_000, 10_400_000  # in base64, those make a page of 14 MB
_LEAST_VOLUMES, _MAP_STEP = 6, 3


def page(comparison: Comparison, most_voxels: int = _MOST_VOXELS) -> str:
    while True:
        data, thinning, size = _content(comparison, most_voxels)
        if size <= _MOST_BYTES:
            break
        most_voxels = int(0.95 * data["voxels"] * _MOST_BYTES / size)
    verdict, score = comparison.verdict_in_words(), comparison.score or 0
    notes = [note for note in comparison.notes if "removed anatomy" not in note]
    remedies = [note.rpartition(": ")[2] for note in comparison.notes if note not in notes]
    return fill(
        "viewer",
        title=text(comparison.title),
        account=text(comparison.account),
        measured=text(comparison.measurements_in_words()),
        methods="".join(f"<p>{text(line)}</p>" for line in comparison.methods.splitlines()),
        verdict=text(" ".join([verdict, *map(sentence, remedies)])),
        verdict_kind="bad"
        if score > THRESHOLD
        else ""
        if comparison.finding == "cannot tell"
        else "good",
        notes="".join(f"<li>{text(sentence(note))}</li>" for note in (*notes, *thinning)),
        data=json.dumps(data),
    )


def fill(name: str, **parts: str) -> str:
    """A page from the template of that name, with its script and the style."""
    template, script, style = (
        (_FOLDER / file).read_text("utf-8") for file in (f"{name}.html", f"{name}.js", "pages.css")
    )
    return string.Template(template).substitute(parts, script=script, style=style)


def text(value: object) -> str:
    return html.escape(plain(value))


def sentence(note: str) -> str:
    """A note as a sentence: capitalised, unless it begins with a file's name, and with a stop."""
    start = note[:1].upper() if note.partition(" ")[0].isalpha() else note[:1]
    return f"{start}{note[1:]}{'' if note.endswith('.') else '.'}"


def _content(comparison: Comparison, most_voxels: int) -> tuple[dict[str, Any], list[str], int]:
    """The data for the script, notes on what was subsampled, and the size of the images in
    bytes."""
    fine = comparison.scan.with_image(comparison.result)
    count, channels, *shape = fine.image.shape
    sizes, steps = (*shape, 1, 1)[:3], (*fine.spacing, 1, 1)[:3]
    shown = min(count * channels, max(most_voxels // math.prod(sizes), _LEAST_VOLUMES))
    numbers = np.linspace(0, count * channels - 1, shown).round().astype(int).tolist()
    strides = _strides(sizes, steps, most_voxels // shown)
    orientation = Orientation(fine.affine)
    order = orientation.order

    def arranged(volume: Tensor) -> Tensor:
        """The volume subsampled, with its axes running up, to the front and to the right."""
        values = volume.reshape(sizes)[*[slice(None, None, stride) for stride in strides]]
        return orientation.arranged(values).permute(2, 1, 0).nan_to_num(0, 0, 0).contiguous()

    volumes = [_volume(comparison, n // channels, n % channels, arranged) for n in numbers]
    thinning = []
    if max(strides) > 1:
        thinning.append(
            f"this page is thinned to keep it small: of each {joined(strides)} voxels it shows one"
        )
    if shown < count * channels:
        thinning.append(f"this page is thinned to {shown} of the {count * channels} volumes")
    kept = [math.ceil(size / stride) for size, stride in zip(sizes, strides, strict=True)]
    data = {
        "sizes": [kept[axis] for axis in order],
        "steps": [steps[axis] * strides[axis] for axis in order],
        "across": order.index(_opening_axis(comparison, order)),
        "voxels": shown * math.prod(kept),
        "mapStep": _MAP_STEP,
        "numbers": numbers,
        "volumes": volumes,
        "isCT": comparison.is_ct,
        "hasSides": has_orientation(comparison.scan),
        "tilt": round(math.degrees(nib.affines.obliquity(fine.affine).max())),
    }
    packed = (part for volume in volumes for part in volume.values() if isinstance(part, dict))
    return data, thinning, sum(len(part["bytes"]) for part in packed) * 3 // 4


def _opening_axis(comparison: Comparison, order: list[int]) -> int:
    """The axis across the first view: the slice axis, or after upsampling one in the slices."""
    scan = comparison.scan
    sizes, steps = (np.take((*each, 1, 1), order) for each in (scan.image.shape[2:], scan.spacing))
    across = order[axes_across(sizes.tolist(), steps.tolist())[0]]
    is_finer = comparison.result.shape != comparison.scan.image.shape
    return next(axis for axis in order[1::-1] if axis != across) if is_finer else across


def _strides(sizes: Sequence[int], steps: Sequence[float], most: int) -> list[int]:
    """The subsampling strides. Slices go first, so that those that are shown keep their detail."""
    strides, across = [1, 1, 1], axes_across(sizes, steps)[0]

    def left(axis: int) -> int:
        return math.ceil(sizes[axis] / strides[axis])

    while math.prod(map(left, range(3))) > most:
        strides[across if left(across) > 48 else max(range(3), key=left)] += 1
    return strides


def _volume(comparison: Comparison, index: int, channel: int, arranged: Any) -> dict[str, Any]:
    after, before = comparison.result[index, channel], comparison.scan.image[index, channel]
    if before.shape != after.shape:
        before = F.interpolate(before[None, None], after.shape, mode="nearest-exact")[0, 0]
    change, limits = typical_change(before, after), window(after, comparison.is_ct)
    if limits != SOFT_TISSUE:  # room for the noise of the brightest tissue
        limits = (limits[0], limits[1] + 2 * change)
    removed, after = arranged(before - after), arranged(after)
    low, high = map(float, after.aminmax())
    low, high = (
        max(low, limits[0] - 50 * np.ptp(limits)),
        min(high, limits[1] + 50 * np.ptp(limits)),
    )
    step = max(min(change / 3, np.ptp(limits) / 150), np.ptp(limits) / 600, (high - low) / 30_000)
    # One large change, such as a removed lesion, must neither be clipped nor coarsen the rest.
    fine_step, largest = max(change / 2, 1e-30), float(removed.abs().max())
    coarse_step = max(fine_step, largest / 127)
    found = {
        "window": limits,
        "change": change or 1.0,
        "after": _packed(after, float(low), float(step), np.int16),
        "removed": _packed(removed, 0.0, coarse_step, np.int8),
        "largest": largest,
    }
    if coarse_step > fine_step:
        rest = removed - coarse_step * torch.round(removed / coarse_step)
        found["rest"] = _packed(rest, 0.0, max(fine_step, coarse_step / 254), np.int8)
    if comparison.noises:
        noise = _smaller(arranged(comparison.noise_map(index)[0, channel]))
        found["noise"] = _packed(noise, 0.0, float(noise.max()) / 127 or 1.0, np.int8)
    if comparison.score is not None:
        suspicion = arranged(comparison.verdict_map(slice(index, index + 1))[0, channel])
        found["verdict"] = _packed(_smaller(suspicion), 0.0, 1 / 31, np.int8)
        found["worst"] = [
            int(suspicion.sum(others).argmax()) for others in ((0, 1), (0, 2), (1, 2))
        ]
        found["suspicion"] = float(suspicion.mean())
    return found


def _smaller(values: Tensor) -> Tensor:
    sides = [min(_MAP_STEP, size) for size in values.shape]
    return F.avg_pool3d(values[None], sides, ceil_mode=True)[0]


def _packed(values: Tensor, start: float, step: float, kind: Any) -> dict[str, Any]:
    """The values quantised, deflated and in base64.

    16-bit values are stored as differences, with all low bytes before all high bytes.
    """
    most = np.iinfo(kind).max
    whole: Any = (
        torch.round((values - start) / step).clamp(-most, most).numpy().astype(kind).ravel()
    )
    if kind is np.int16:
        rises = np.diff(whole, prepend=np.int16(0)) + np.int16(128)
        whole = rises.astype("<i2").view(np.uint8).reshape(-1, 2).T
    packer = zlib.compressobj(strategy=zlib.Z_RLE)  # noise has no longer matches to look for
    packed = packer.compress(whole.tobytes()) + packer.flush()
    content = base64.b64encode(packed).decode()
    return {"start": start, "step": step, "isWide": kind is np.int16, "bytes": content}
