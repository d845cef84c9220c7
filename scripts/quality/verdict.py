"""How often the verdict is right on real repeats, and what the presets do to faint discs."""

import collections
from collections.abc import Iterator, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
import sizes
import torch
from common import CROP, PEAK, colin27, table
from quality.ct import anatomies
from quality.repeats import SCANS, read, scored
from scipy import ndimage, signal
from torch import Tensor

import torchdiff as td
from torchdiff.workflows.survey.score import Repeats

FILTERS = [
    *[{"strength": strength} for strength in (1.5, 2, 3, 5)],
    *[{"preset": "mri-fast", "strength": strength} for strength in (1, 2, 4)],
    *[{"sigma": factor} for factor in (1, 2, 3)],  # times the noise of the repeats' difference
    *[{"method": name} for name in ("perona-malik", "adaptive", "implicit", "curvature")],
    {"method": "perona-malik", "strength": 3},
]
DEVELOPMENT = ["t2s_neck_9418", "t2s_neck_9669", "t2s_neck_9709ses1", "epi_phantom_3t_sms2"]
KEPT, SIDE, SITES = (0.0, 0.3, 0.5), 32, sizes.length(1024)


def _simulated(data: Path) -> Iterator[Repeats]:
    """Colin27 with white noise, as thick slices, and with correlated noise."""
    head, random = (
        colin27(data)[sizes.box((20, 120), (60, 160), (60, 108))],
        np.random.default_rng(0),
    )
    for level, thickness, blur in ((3, 1, 0), (9, 1, 0), (3, 4, 0), (12, 4, 0), (6, 1, 0.6)):
        clean = torch.nn.functional.avg_pool3d(head, (1, 1, thickness))
        noise = ndimage.gaussian_filter(
            random.standard_normal((4, *clean.shape[2:])), (0, blur, blur, 0)
        )
        sigma = level / 100 * PEAK
        noise = torch.from_numpy(sigma * noise / noise.std()).float()
        a, b = (torch.hypot(clean + noise[k], noise[k + 1]) for k in (0, 2))
        scan = td.io.Scan(a, np.diag([1, 1, thickness, 1.0]))
        yield Repeats(scan, b, None, clean > 0.25 * PEAK, sigma, [], None)


def runs_on(repeats: Repeats) -> list[tuple[float, float, td.Outcome]]:
    """For the default and then each other filter: its gain, what it removed, and its outcome."""
    found = []
    for options in [{}, *FILTERS]:
        if "sigma" in options:
            options = {"sigma": options["sigma"] * repeats.sigma}
        outcome = td.denoise(repeats.scan, details=True, **options)
        removed = (repeats.scan.image - outcome.image.image)[repeats.scored].square().mean()
        found.append((scored(repeats, outcome.image.image), float(removed), outcome))
    return found


def development(data: Path) -> list[Repeats]:
    """The scans on which the verdict's thresholds were fixed."""
    return [
        *sizes.cases(_simulated(data)),
        *[read(data, f"train/{name}") for name in sizes.cases(DEVELOPMENT)],
    ]


def verdicts(data: Path) -> None:
    sets = {"Development": development(data), "Real repeats": [read(data, n) for n in SCANS]}
    rows = []
    for title, scans in sets.items():
        groups = collections.defaultdict(list)
        for (usual, least, default), *others in map(runs_on, scans):
            groups["The default"].append(default.verdict.finding)
            for gain, removed, outcome in others:
                kind = "Within 0.5 dB of it, or better" if gain > usual - 0.5 else "The rest"
                if gain <= usual - 2 and removed > least:
                    kind = "2 dB or more below it, with more removed"
                groups[kind].append(outcome.verdict.finding)
        for kind, found in sorted(groups.items()):
            parts = (found.count(name) / len(found) for name in ("removed anatomy", "cannot tell"))
            rows.append((title, kind, len(found), *[f"{part:.0%}" for part in parts]))
    table("The verdict", ["Scans", "Results", "Number", "Flagged", "Cannot tell"], rows)


def _kept_by_lesions(x: np.ndarray, spacing: Sequence[float], outcome: td.Outcome) -> float:
    """Lesions are placed at random all over the tissue, and the whole scan is filtered again."""
    first = x.reshape(*x.shape[:3], -1)[..., 0]
    radius, random = outcome.measurements.spot_size / 2, np.random.default_rng(1)
    offsets = np.meshgrid(*[np.arange(-5, 6) * step for step in spacing], indexing="ij")
    ball = sum(each**2 for each in offsets) <= radius**2
    smooth = ndimage.gaussian_filter(first, (1, 1, 0))
    level = -500 if first.min() < -900 else 0.25 * np.percentile(smooth, 98)
    places = np.argwhere(ndimage.minimum_filter(smooth, (5, 5, 1)) > level)
    centres = np.zeros(first.shape, np.float32)
    centres[*random.choice(places, min(200, max(len(places) // 1500, 8))).T] = 1
    lesions = signal.fftconvolve(centres, ball, "same") > 0.5
    added = 2 * outcome.noise * lesions.reshape(*first.shape, *[1] * (x.ndim - 3))
    response = td.denoise(x + added, spacing) - outcome.image
    return float((response * added).sum() / np.square(added).sum())


def default_runs(data: Path) -> None:
    """Every real scan and series as it is stored, with no option."""
    rows = []
    folders = [data / name for name in ("", "repeats", "series", "stacks")]
    for path in sizes.cases(sorted(p for folder in folders for p in folder.glob("*.nii.gz"))):
        x, spacing = nib.load(path).get_fdata(dtype=np.float32), td.io.read(path).spacing
        outcome = td.denoise(x, spacing, details=True)
        found, kept = outcome.measurements, outcome.measurements.contrast_kept
        is_cheap = kept is not None and x.size < 3.3e6
        lesions = f"{_kept_by_lesions(x, spacing, outcome):.0%}" if is_cheap else ""
        reported = "" if kept is None else f"{kept:.0%}"
        name = path.name.removesuffix(".nii.gz")
        rows.append(
            (name, outcome.verdict.finding, outcome.verdict.score, found.removed, reported, lesions)
        )
    header = ["Scan", "Finding", "Score", "Removed", "Contrast reported", "On other lesions"]
    table("Default runs", header, rows)


def _grounds(data: Path, preset: str) -> tuple[dict[str, Tensor], Tensor]:
    """Four slices of 512x512, flat and of tiled anatomy, and noise for two scans of them."""
    random, shape = np.random.default_rng(0), (512, 512, SITES * SIDE**2 // 512**2)
    noise = random.standard_normal((2, *shape))
    if preset == "mri":
        tissue, level, sigma = (
            colin27(data)[CROP][0, 0, slice(*sizes.grid(8, 72)), slice(*sizes.grid(8, 72))],
            110.0,
            0.08 * PEAK,
        )
    else:
        tissue, level, sigma = (
            anatomies(data)["ct_abdomen_dicom"][
                0, 0, slice(*sizes.grid(96, 160)), slice(*sizes.grid(64, 128))
            ],
            40.0,
            25.0,
        )
        radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(512)] * 2))
        ramp = np.sqrt(radius) * np.sinc(radius) * (radius < 0.5)  # the noise of back-projection
        noise = np.fft.ifft2(np.fft.fft2(noise, axes=(1, 2)) * ramp[..., None], axes=(1, 2)).real
    side = len(tissue)
    across = 512 // side
    tiles = [
        tissue[..., k % tissue.shape[2]].roll(tuple(random.integers(side, size=2)), (0, 1))
        for k in range(across**2 * shape[2])
    ]
    mosaic = (
        torch.stack(tiles)
        .reshape(shape[2], across, across, side, side)
        .permute(1, 3, 2, 4, 0)
        .reshape(shape)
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

        for name, ground in sizes.cases(grounds.items()):
            without = ground + noise[0]
            without = (without, filtered(without))
            for radius, contrast in sizes.cases(((2.5, 0.4), (2.5, 0.8), (5.0, 0.25))):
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
    header = ["Preset", "Background", "Radius, pixels", "Contrast, sigmas", "Before", "After"]
    table(
        "Detectability d' of faint discs",
        [*header, *[f"{kept:.0%} kept" for kept in KEPT[1:]]],
        rows,
    )
