"""Salvado et al. 2006."""

import math
from pathlib import Path

import sizes
import torch
import torch.nn.functional as F
from common import FITTING, colin27, table
from matplotlib.figure import Figure
from scipy import ndimage
from torch import Tensor

import torchdiff as td
from torchdiff.functional import reverse_diffusion
from torchdiff.metrics import relative_error, site_disagreement
from torchdiff.phantoms import add_noise, tissue_phantom
from torchdiff.workflows.settings import NEAREST, SMOOTH

FACTORS = ((2, 2, 2), (1, 1, 3))
SCANS = (
    "t1_studyforrest_slab",
    "t1_ms_clinical_aniso",
    "ms07_T2",
    "ms07_FLAIR",
    "ct_abdomen_3mm_HU",
)


def reduced(x: Tensor, factors: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """x cropped to whole blocks, and the blocks' means."""
    x = x[(..., *[slice(n - n % f) for n, f in zip(x.shape[2:], factors, strict=True)])]
    return x, (F.avg_pool2d if len(factors) == 2 else F.avg_pool3d)(x, factors)


def cubic(x: Tensor, factors: tuple[int, ...]) -> Tensor:
    zoomed = ndimage.zoom(x[0, 0].numpy(), factors, order=3, mode="nearest", grid_mode=True)
    return torch.from_numpy(zoomed)[None, None]


def phantom(output: Path) -> None:
    rows = [("Paper", 3.8, 6.6, 3.1, 11.7, 59)]
    for shape, levels in (
        (sizes.grid(192, 256), range(0, 15, 2)),
        (sizes.grid(128, 160, 144), [0]),
    ):
        truth, factors = tissue_phantom(shape), (2,) * len(shape)
        for percent in sizes.cases(levels):
            coarse = reduced(add_noise(truth, 1.3 * percent, seed=0), factors)[1]
            found = td.ReverseDiffusion().solve(coarse)
            results = (found.image, cubic(coarse, factors))
            statistics = [
                m(r, truth).item() for m in (relative_error, site_disagreement) for r in results
            ]
            rows.append((f"{len(shape)}-D, {percent}% noise", *statistics, int(found.iterations)))
            if len(rows) == 2:
                draw(
                    output,
                    {
                        "Truth": truth,
                        "Halved": coarse,
                        "Reverse diffusion": results[0],
                        "Cubic": results[1],
                    },
                    found,
                )
    header = ["", "RE, %", "RE of cubic", "NSD, %", "NSD of cubic", "Iterations"]
    table("The phantom, halved and restored (Figs. 3 and 4)", header, rows)


def draw(output: Path, images: dict[str, Tensor], found: td.Solution) -> None:
    figure = Figure(figsize=(13, 7), layout="constrained")
    panels = figure.subplots(2, 3).T.flat
    for axes, (name, image) in zip(panels, images.items(), strict=False):
        axes.imshow(image[0, 0], "gray", clim=(20, 150))
        axes.set(title=name, xticks=[], yticks=[])
    for axes, name in zip(figure.axes[2::3], ("flow", "entropy"), strict=True):
        axes.plot(found.history[name].flatten())
        axes.set(title=name.title(), xlabel="iteration")
    figure.savefig(output / "reverse.png", dpi=90)


def areas() -> None:
    """Rods in water, at 1 mm, from a grid of 1/16 mm."""
    axis, rows = (torch.arange(24 * 16) + 0.5) / 16, []
    for diameter in (13, 7.5, 5, 3, 2):
        errors = []
        for offset in (
            torch.rand(sizes.count(20), 2, generator=torch.Generator().manual_seed(0)) + 11.5
        ):
            rod = torch.hypot(axis[:, None] - offset[0], axis - offset[1]) < diameter / 2
            coarse, area = reduced(rod.float()[None, None], (16, 16))[1], math.pi * diameter**2 / 4
            errors.append(
                [
                    [abs((image > level).sum() / 4 / area - 1) for level in (0.25, 0.5, 0.75)]
                    for image in (reverse_diffusion(coarse), cubic(coarse, (2, 2)))
                ]
            )
        means = 100 * torch.tensor(errors).mean(0)
        rows.append((f"{diameter} mm", *[" / ".join(f"{v:.1f}" for v in row) for row in means]))
    header = ["Rod", "Error in area, %, at thresholds of 25 / 50 / 75%", "Cubic"]
    table("Areas (Fig. 7: they depend less on the threshold)", header, rows)


def anatomy(data: Path) -> None:
    head = colin27(data)
    settings = [{"start": "nearest", "tolerance": t} for t in (1e-3, 0.5, 0.7, 0.8, 0.9)]
    settings += [
        {"start": "smooth", "iterations": n, "rate": r}
        for n, r in ((0, 1), (1, 0.25), (1, 1), (3, 1))
    ]
    cases = [reduced(head[FITTING], factors) for factors in FACTORS]
    rows = []
    for options in settings:
        errors = [
            relative_error(reverse_diffusion(coarse, factor=factors, **options), truth).item()
            for (truth, coarse), factors in zip(cases, FACTORS, strict=True)
        ]
        rows.append((", ".join(f"{name}={value}" for name, value in options.items()), *errors))
    table(
        "Choosing the settings of each start on the back of Colin27: RE, %",
        ["", *map(str, FACTORS)],
        rows,
    )

    scans = {"Colin27, the rest": head[..., sizes.length(68) :, :]}
    scans |= {name: td.io.read(data / f"{name}.nii.gz").image for name in sizes.cases(SCANS)}
    rows = []
    for name, scan in scans.items():
        for factors in FACTORS:
            truth, coarse = reduced(scan, factors)
            results = [
                reverse_diffusion(coarse, factor=factors, **o) for o in (SMOOTH, NEAREST, {})
            ]
            rows.append(
                (
                    name,
                    factors,
                    *[relative_error(r, truth).item() for r in (cubic(coarse, factors), *results)],
                )
            )
    header = [
        "Scan",
        "Factor",
        "Cubic",
        "--start smooth",
        "--start nearest",
        "The paper's method",
    ]
    table("Real scans, reduced and restored: RE, %", header, rows)


def reproduce(data: Path, output: Path) -> None:
    phantom(output)
    areas()
    anatomy(data)
