"""Gerig et al. 1992."""

from fractions import Fraction
from pathlib import Path

import sizes
import torch
from common import PEAK, colin27, psnr, quality_case, table

import torchdiff as td
from torchdiff.core.image import checked_image
from torchdiff.functional import perona_malik
from torchdiff.measure.noise.quietest import quietest_windows
from torchdiff.phantoms import add_noise, tissue_phantom


def steps() -> None:
    rows = []
    for rank, connectivity, neighbours, paper in (
        (1, 1, 2, "1/3"),
        (2, 1, 4, "1/5"),
        (2, 2, 8, "1/7"),
        (3, 1, 6, "1/7"),
        (3, 3, 26, "3/44"),
    ):
        impulse = torch.zeros(3**rank, dtype=torch.float64)
        impulse[3**rank // 2] = 1
        impulse = impulse.reshape(1, 1, *[3] * rank)
        spread = perona_malik(impulse, kappa=1e9, iterations=1, connectivity=connectivity)
        # A face neighbour of a unit impulse receives exactly one time step.
        received = spread.flatten()[3**rank // 2 + 1].item()
        rows.append((rank, neighbours, paper, Fraction(received).limit_denominator(100)))
    table("Time steps (Table II)", ["Axes", "Neighbours", "Paper", "Ours"], rows)


def sharpening() -> None:
    edge = 50 * torch.erf(torch.arange(-20.5, 21) / 3)[None, None]
    rows = [
        (n, perona_malik(edge, kappa=10.0, iterations=n).diff().max().item())
        for n in (0, 5, 20, 100)
    ]
    table("A blurred step of 100 at K = 10 (Fig. 3: it steepens)", ["Steps", "Steepest rise"], rows)


def excitations(data: Path) -> None:
    clean, rows = colin27(data)[..., sizes.length(90)], []
    for nex, filtered, paper in (
        (0.5, False, (0.66, 1.23)),
        (1, False, (0.50, 1.03)),
        (4, False, (0.28, 0.56)),
        (0.5, True, (0.11, 0.36)),
        (1, True, (0.10, 0.28)),
    ):
        unit = 0.04 * PEAK
        x = add_noise(clean, unit / nex**0.5, kind="rician", seed=0)
        found = quietest_windows(checked_image(perona_malik(x, iterations=3) if filtered else x))
        ours = (found.background.item() / unit, found.tissue.item() / unit)
        rows.append((f"{nex} NEX" + ", filtered" * filtered, paper[0], ours[0], paper[1], ours[1]))
    header = ["", "Background: paper", "ours", "Tissue: paper", "ours"]
    table("Window noise, in units of the noise at 1 NEX (Table I)", header, rows)


def orderings(data: Path) -> None:
    clean, noisy, _ = quality_case(data, 5)
    flat = perona_malik(noisy, iterations=3, spacing=(1, 1, float("inf")))
    rows = [("2-D", psnr(flat, clean)), ("3-D", psnr(perona_malik(noisy, iterations=3), clean))]
    table("Three steps on the quality case at 5% (paper: 3-D is ahead)", ["", "PSNR, dB"], rows)

    echoes = torch.cat([tissue_phantom(), tissue_phantom(levels=(20, 60, 45, 30))], 1)
    noisy = add_noise(echoes, 6.0, seed=0)
    rows = []
    for coupled in (False, True):
        best = max(
            psnr(perona_malik(noisy, kappa=6.0 * k, iterations=10, coupled=coupled), echoes, 130)
            for k in (1, 1.5, 2, 2.5, 3, 4)
        )
        rows.append(("coupled" if coupled else "separate", best))
    table("Two echoes, each way at its best K (paper: coupled is ahead)", ["", "PSNR, dB"], rows)


def convergence(data: Path) -> None:
    clean, noisy, _ = quality_case(data, 5)
    rows = []
    for fidelity in (1.0, 0.0):
        stop = td.SteadyState(0.01, max_iterations=200)
        found = td.PeronaMalik(fidelity=fidelity, stop=stop).solve(noisy)
        later = perona_malik(noisy, fidelity=fidelity, iterations=500)
        rows.append((fidelity, int(found.iterations), psnr(found.image, clean), psnr(later, clean)))
    header = ["fidelity", "Steps until 1% of the first change", "PSNR then", "PSNR after 500"]
    table("The bias term (paper: converges in about 50 steps)", header, rows)


def reproduce(data: Path, output: Path) -> None:
    steps()
    sharpening()
    excitations(data)
    orderings(data)
    convergence(data)
