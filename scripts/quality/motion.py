"""Repeats with motion between them, and one real stack on the grid of another."""

from pathlib import Path

import numpy as np
import sizes
from common import PEAK, colin27, table
from matplotlib.figure import Figure
from quality.second_scan import gain
from scipy import ndimage
from scipy.spatial.transform import Rotation

import torchdiff as td
from torchdiff.measure.alignment import Placement, aligned
from torchdiff.measure.resampling import translation
from torchdiff.measure.shears import as_shears, sheared

STILL = (0, 0, 0)


def rigid(shape: tuple, spacing: tuple, degrees: tuple, voxels: tuple) -> np.ndarray:
    """A rotation about the middle and a shift, between voxel indices."""
    turn, to_mm = np.eye(4), np.diag([*spacing, 1]) @ translation(-np.subtract(shape, 1) / 2)
    turn[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    return translation(voxels) @ np.linalg.solve(to_mm, turn @ to_mm)


def real_motion(data: Path) -> None:
    """One real repeat is moved with its noise, by shears or by a spline that smooths it."""
    scan = td.io.read(data / "repeats/t1_brain_m4raw.nii.gz")
    (a, b, c), spacing, rows = scan.image[:, 0], scan.spacing, []
    for name, degrees, voxels in [
        ("None", STILL, STILL),
        ("1 degree in plane", (0, 0, 1), STILL),
        ("5 degrees in plane, 5 voxels", (0, 0, 5), (3.6, -3.5, 0)),
        ("2 degrees through the slices", (2, 0, 0), STILL),
    ]:
        matrix = rigid(b.shape, spacing, degrees, voxels)
        inside = ndimage.affine_transform(np.ones(b.shape), matrix, order=0, mode="grid-constant")
        moves = [
            sheared(b.numpy(), as_shears(matrix, b.shape, spacing), b.shape),
            ndimage.affine_transform(b.numpy(), matrix, mode="reflect"),
        ]
        results = [td.denoise_pair(a, each * inside, spacing) for each in moves[: 1 + any(degrees)]]
        rows.append((name, gain(results[0], a, b, c), gain(results[-1], a, b, c)))
    rows.append(("The first scan alone", *[gain(td.denoise(a, spacing), a, b, c)] * 2))
    table("Gain on t1_brain_m4raw, dB", ["Motion", "By shears", "By a cubic spline"], rows)


def simulated_motion(data: Path) -> None:
    """The head moves, and then gets its slices and its noise. The rim is not scored."""
    head, random = (
        colin27(data)[sizes.box((40, 140), (80, 190), (50, 140))][0, 0].numpy(),
        np.random.default_rng(0),
    )
    rows, rim = [], sizes.length(10)
    part = (slice(rim, -rim),) * 3

    for thickness in sizes.cases((1, 5)):
        spacing = (1, 1, thickness)

        def scan(
            degrees: tuple = STILL, voxels: tuple = STILL, noise: float = 0.05, n: int = thickness
        ) -> np.ndarray:
            matrix = rigid(head.shape, (1, 1, 1), degrees, voxels)
            x = ndimage.affine_transform(head, matrix, order=5, mode="reflect")[part]
            x = x.reshape(*x.shape[:2], -1, n).mean(3)
            return x + random.normal(0, noise * PEAK, x.shape)

        truth, first = scan(noise=0), scan()
        moved = {
            "One, not moved": [scan()],
            **{
                f"One, by 5 degrees about {name} and 5 mm": [
                    scan(tuple(5 * axis), tuple(3.5 * (1 - axis)))
                ]
                for name, axis in zip("xyz", np.eye(3), strict=True)
            },
            "Two, moved": [scan((0, 0, 3), (2, -1.5, 0)), scan((0, 0, -2), (-1, 2.5, 0))],
            "Three, moved": [
                scan((0, 0, 3), (2, -1.5, 0)),
                scan((0, 0, -2), (-1, 2.5, 0)),
                scan((0, 0, 4), (0.5, 1, 0)),
            ],
        }
        inner = (*part[:2], slice(rim // thickness, -rim // thickness))
        alone = np.square(td.denoise(first, spacing) - truth)[inner].mean()
        for name, others in sizes.cases(moved.items()):
            mean = np.mean(
                [first, *[truth + random.normal(0, 0.05 * PEAK, truth.shape) for _ in others]], 0
            )
            results = td.denoise_repeats([first, *others], spacing), td.denoise(mean, spacing)
            gains = [
                float(10 * np.log10(alone / np.square(y - truth)[inner].mean())) for y in results
            ]
            rows.append((f"{thickness} mm", name, *gains))
    table(
        "Gain over one scan denoised, dB",
        ["Slices", "Repeats", "denoise-repeats", "denoise of the aligned mean"],
        rows,
    )


def stacks(data: Path) -> None:
    """It leaves stacks.png in the present folder."""
    axial, coronal = (
        td.io.read(data / f"stacks/t2_prostate0218_{n}.nii.gz") for n in ("ax", "cor")
    )
    x, real = axial.image[0, 0].numpy(), coronal.image[0, 0].numpy()
    matrix = np.linalg.solve(axial.affine, coronal.affine)

    def cubic(offset: float) -> np.ndarray:
        return ndimage.affine_transform(
            x, matrix @ translation((0, 0, offset)), None, real.shape, mode="nearest"
        )

    images = {
        "Cubic": cubic(0),
        "Cubic, averaged over each slice": np.mean([cubic(k / 5) for k in range(-2, 3)], 0),
        "upsample --like": td.upsample(axial, like=coronal).image[0, 0].numpy(),
    }
    inside = ndimage.affine_transform(np.ones(x.shape), matrix, None, real.shape, order=0) > 0
    # The patient moved between the scans. The real one is moved to the cubic one, not to ours.
    placement = Placement(coronal.affine[:3, :3], np.eye(4))
    moved = aligned(images["Cubic, averaged over each slice"], real, inside, placement).image
    rows = []
    for name, image in images.items():
        cells = []
        for reference in (real, moved):
            both = inside & np.isfinite(reference)
            correlation = np.corrcoef(image[both], reference[both])[0, 1]
            cells += [f"{correlation:.3f}", -10 * float(np.log10(1 - correlation**2))]
        rows.append((name, *cells))
    table(
        "The axial stack on the coronal grid, against the coronal scan",
        [
            "",
            "Correlation",
            "Signal to error, dB",
            "Correlation, aligned",
            "Signal to error, aligned",
        ],
        rows,
    )
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    columns = np.flatnonzero(inside[len(real) // 2, :, real.shape[2] // 2])
    shown = {name: images[name] for name in ("Cubic", "upsample --like")} | {
        "The coronal scan": real
    }
    for row, (name, image) in zip(figure.subplots(3, 2), shown.items(), strict=True):
        for axes, index in zip(row, sizes.grid(7, 11), strict=True):
            picture = image[slice(*sizes.grid(40, 280)), columns.min() : columns.max(), index].T
            axes.imshow(picture, "gray", clim=(0, np.quantile(picture, 0.995)))
            axes.set(title=name, xticks=[], yticks=[])
    figure.savefig("stacks.png", dpi=100)
