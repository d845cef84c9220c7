"""Scans as people really have them: zero-filled, resliced, cropped, and PET."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from common import table
from quality.repeats import LOW_FIELD, read
from scipy import ndimage, optimize, signal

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


def _spheres(scan: td.io.Scan) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """The NEMA phantom's six by their diameters, and flat background beside them."""
    x, steps = scan.image[0, 0].numpy(), np.array(scan.spacing)
    smooth = ndimage.gaussian_filter(x, 3 / steps)
    level = np.median(smooth[smooth > 0.05 * smooth.max()])
    labels, count = ndimage.label(smooth > 1.7 * level)
    largest = np.argsort(-ndimage.sum_labels(smooth, labels, range(1, count + 1)))[:6] + 1
    places = np.moveaxis(np.indices(x.shape), 0, -1)
    apart = [
        np.linalg.norm((places - c) * steps, axis=-1)
        for c in ndimage.center_of_mass(x, labels, largest)
    ]
    deep = ndimage.distance_transform_edt(smooth > 0.6 * level, steps) > 15
    deep[..., : x.shape[2] // 8] = deep[..., x.shape[2] - x.shape[2] // 8 :] = False
    spheres = {
        size: each <= size / 2 for size, each in zip((37, 28, 22, 17, 13, 10), apart, strict=False)
    }
    return spheres, deep & (np.min(apart, 0) > 35)


def pet(data: Path) -> None:
    scan = td.io.read(data / "pet_nema_phantom.nii.gz")
    x, (spheres, background) = scan.image[0, 0].numpy(), _spheres(scan)
    ours = td.denoise(scan).image[0, 0].numpy()

    def blurred(width: float) -> np.ndarray:
        return ndimage.gaussian_filter(x, width / np.array(scan.spacing))

    width = optimize.minimize_scalar(
        lambda w: abs(blurred(w)[background].std() - ours[background].std()),
        bounds=(0.1, 8),
        options={"xatol": 0.02},
    ).x
    rows = [
        (
            name,
            float(y[background].std() / x[background].std()),
            *[f"{y[s].mean() / x[s].mean() - 1:+.1%}" for s in spheres.values()],
        )
        for name, y in (
            ("torchdiff denoise", ours),
            (f"A Gaussian of {2.355 * width:.1f} mm FWHM", blurred(width)),
        )
    ]
    header = ["", "Background's deviation left", *[f"{size} mm" for size in spheres]]
    table("The NEMA phantom: the change of each sphere's mean", header, rows)
