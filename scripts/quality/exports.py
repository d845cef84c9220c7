"""Scans as people really have them: zero-filled, resliced and cropped."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from common import table
from quality.repeats import LOW_FIELD, read
from scipy import ndimage, signal

import torchdiff as td

SLICES = 8
Resampling = Callable[[np.ndarray], np.ndarray]


def zero_filled(factor: int) -> Resampling:
    return lambda x: signal.resample(
        signal.resample(x, factor * len(x)), factor * x.shape[1], axis=1
    )


RESAMPLINGS: dict[str, Resampling] = {
    "Zero-filled twofold": zero_filled(2),
    "Zero-filled threefold": zero_filled(3),
    "Twofold, linearly": lambda x: ndimage.zoom(x, (2, 2, 1), order=1),
    "Turned by 12 degrees, linearly": lambda x: ndimage.rotate(x, 12, reshape=False, order=1),
    "Slices fivefold, by cubic spline": lambda x: ndimage.zoom(x, (1, 1, 5), order=3),
}


def _gain(y: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    return td.metrics.repeat_gain(
        *[torch.from_numpy(v.copy())[None, None] for v in (y, a, b)]
    ).item()


def resampled(data: Path) -> None:
    """Both repeats are resampled alike. Without air, the middle half of each slice is left."""
    rows = {name: [] for name in RESAMPLINGS}
    for name in LOW_FIELD:
        repeats = read(data, name)
        start = max((repeats.second.shape[-1] - SLICES) // 2, 0)
        a, b = (
            x[0, 0, ..., start : start + SLICES].numpy()
            for x in (repeats.scan.image, repeats.second)
        )
        first = td.denoise(a, repeats.scan.spacing)
        for way, resample in RESAMPLINGS.items():
            images = [resample(x) for x in (first, a, b)]
            spacing = np.multiply(repeats.scan.spacing, a.shape) / images[0].shape
            middle = tuple(slice(n // 4, n - n // 4) for n in images[0].shape[:2])
            for part in (..., middle):
                ceiling, x, other = (image[part] for image in images)
                gain = _gain(td.denoise(x, spacing), x, other)
                rows[way].append(f"{gain:.2f} ({gain - _gain(ceiling, x, other):+.2f})")
    header = [f"{Path(name).name}{air}" for name in LOW_FIELD for air in ("", ", no air")]
    title = "Gain on resampled scans in dB, and its lead over filtering first"
    table(title, ["", *header], [(way, *cells) for way, cells in rows.items()])
