"""How often the verdict is right on real repeats, and what the presets do to faint discs."""

import itertools
from pathlib import Path

import numpy as np
import torch
from common import CROP, PEAK, colin27, table
from quality.ct import anatomies
from quality.repeats import SCANS, read, scored
from torch import Tensor

import torchdiff as td

FILTERS = [
    *[
        {"preset": name, "strength": strength}
        for name in ("mri", "mri-fast")
        for strength in (1, 2, 4, 8)
    ],
    *[
        {"method": name}
        for name in ("perona-malik", "adaptive", "operational", "implicit", "curvature")
    ],
    {"method": "perona-malik", "strength": 3},
]
KEPT, SIDE, SITES = (0.0, 0.3, 0.5), 32, 1024


def verdicts(data: Path) -> None:
    found = []
    for name, options in itertools.product(SCANS, FILTERS):
        outcome = td.denoise(read(data, name).scan, details=True, **options)
        found.append(
            (scored(read(data, name), outcome.image.image), outcome.verdict.removed_anatomy)
        )
    gains, flagged = np.array(found).T
    groups = {
        "Lose over 1 dB": gains < -1,
        "Within 1 dB": np.abs(gains) <= 1,
        "Gain over 1 dB": gains > 1,
    }
    rows = [(name, int(each.sum()), f"{flagged[each].mean():.0%}") for name, each in groups.items()]
    table("The verdict on real repeats", ["Results that", "Number", "Flagged"], rows)


def _grounds(data: Path, preset: str) -> tuple[dict[str, Tensor], Tensor]:
    """Four slices of 512x512, flat and of tiled anatomy, and noise for two scans of them."""
    random, shape = np.random.default_rng(0), (512, 512, SITES * SIDE**2 // 512**2)
    noise = random.standard_normal((2, *shape))
    if preset == "mri":
        tissue, level, sigma = colin27(data)[CROP][0, 0, 8:72, 8:72], 110.0, 0.08 * PEAK
    else:
        tissue, level, sigma = anatomies(data)["ct_abdomen_dicom"][0, 0, 96:160, 64:128], 40.0, 25.0
        radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(512)] * 2))
        ramp = np.sqrt(radius) * np.sinc(radius) * (radius < 0.5)  # the noise of back-projection
        noise = np.fft.ifft2(np.fft.fft2(noise, axes=(1, 2)) * ramp[..., None], axes=(1, 2)).real
    tiles = [
        tissue[..., k % tissue.shape[2]].roll(tuple(random.integers(64, size=2)), (0, 1))
        for k in range(64 * shape[2])
    ]
    mosaic = (
        torch.stack(tiles).reshape(shape[2], 8, 8, 64, 64).permute(1, 3, 2, 4, 0).reshape(shape)
    )
    return {"flat": torch.full(shape, level), "anatomy": mosaic}, torch.from_numpy(
        sigma * noise / noise.std()
    ).float()


def _patches(image: Tensor) -> Tensor:
    return image.unfold(0, SIDE, SIDE).unfold(1, SIDE, SIDE).reshape(-1, SIDE, SIDE)


def discs(data: Path) -> None:
    """Each slice is filtered by itself. Anatomy under a disc is known, and is taken out of its patch."""
    rows, place = [], torch.arange(SIDE) - (SIDE - 1) / 2
    for preset in ("mri", "ct"):
        grounds, noise = _grounds(data, preset)
        layer = td.pretrained(preset, ndim=2)

        def filtered(x: Tensor, layer: td.Layer = layer) -> Tensor:
            return layer(x.movedim(2, 0)[:, None], spacing=1)[:, 0].movedim(0, 2)

        for name, ground in grounds.items():
            without = ground + noise[0]
            without = (without, filtered(without))
            for radius, contrast in ((2.5, 0.4), (2.5, 0.8), (5.0, 0.25)):
                disc = (
                    (radius + 0.5 - place[:, None].hypot(place)).clamp(0, 1)
                    * contrast
                    * noise.std()
                )
                with_it = ground + noise[1] + disc.repeat(512 // SIDE, 512 // SIDE)[..., None]
                scans = ((with_it, filtered(with_it)), without)
                found = [
                    td.metrics.detectability(
                        *[_patches(y.lerp(x, kept) - ground) for x, y in scans], radius=radius
                    )
                    for kept in (1.0, *KEPT)
                ]
                rows.append(
                    (
                        preset,
                        name,
                        f"{radius:g}",
                        f"{contrast:g}",
                        *[f"{d:.2f} ± {e:.2f}" for d, e in found],
                    )
                )
    header = ["Preset", "Ground", "Radius, pixels", "Contrast, sigmas", "Before", "After"]
    table(
        "Detectability d' of faint discs",
        [*header, *[f"{kept:.0%} kept" for kept in KEPT[1:]]],
        rows,
    )
