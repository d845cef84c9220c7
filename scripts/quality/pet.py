"""The preset for PET on a NEMA phantom, beside Gaussian filters."""

from pathlib import Path

import numpy as np
import sizes
from common import table
from scipy import ndimage, optimize

import torchdiff as td

MIDDLE = slice(*sizes.grid(48, 72))
"""The slices in which spots are counted. Towards the ends of the scanner the noise rises."""
USUAL_WIDTH = 6.4
"""Of a Gaussian at half its maximum, in millimetres."""


def _spheres(scan: td.io.Scan) -> dict[int, np.ndarray]:
    """The masks of the six spheres, by their diameters."""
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
    return {
        size: each <= size / 2 for size, each in zip((37, 28, 22, 17, 13, 10), apart, strict=False)
    }


def _background(x: np.ndarray) -> tuple[np.ndarray, float]:
    """The flat part of the middle slices, and its level."""
    smooth = ndimage.gaussian_filter(x, 4)
    level = np.median(smooth[smooth > 0.05 * smooth.max()])
    flat = ndimage.binary_erosion(abs(smooth / level - 1) < 0.2, iterations=4)
    flat[..., : MIDDLE.start] = flat[..., MIDDLE.stop :] = False
    return flat, level


def pet(data: Path) -> None:
    scan = td.io.read(data / "pet_nema_phantom.nii.gz")
    x = scan.image[0, 0].numpy()
    spheres, (flat, level) = _spheres(scan), _background(x)
    results = {"Unfiltered": x}
    results |= {name: td.denoise(scan, preset=name).image[0, 0].numpy() for name in ("pet", "mri")}

    def blurred(width: float) -> np.ndarray:
        return ndimage.gaussian_filter(x, width / 2.355 / np.array(scan.spacing))

    matching = optimize.minimize_scalar(
        lambda width: abs(blurred(width)[flat].std() - results["pet"][flat].std()),
        bounds=(1, 20),
        options={"xatol": 0.05},
    ).x
    results |= {f"Gaussian, {width:.1f} mm": blurred(width) for width in (USUAL_WIDTH, matching)}
    rows = [
        (
            name,
            float(y[flat].std() / level),
            f"{y[flat].mean() / x[flat].mean() - 1:+.1%}",
            ndimage.label(flat & (y > 1.5 * level))[1],
            *[
                f"{y[inside].mean() / x[inside].mean() - 1:+.0%}, {y[inside].max() / level:.1f}"
                for inside in spheres.values()
            ],
        )
        for name, y in results.items()
    ]
    header = ["", "Noise", "Mean", "Spots", *[f"{size} mm" for size in spheres]]
    table("The background, and each sphere's change in mean and its maximum", header, rows)
