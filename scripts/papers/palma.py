"""Palma et al."""

import itertools
from pathlib import Path

import sizes
from common import psnr, quality_case, table

import torchdiff as td
from torchdiff.functional import perona_malik


def reproduce(data: Path, output: Path) -> None:
    rows = []
    for percent, paper in ((3, 327.12 / 367.29), (5, "not given"), (9, 775.22 / 248.07)):
        clean, noisy, sigma = quality_case(data, percent)
        grid = itertools.product(
            (0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 9),
            (1, 2, 3, 4, 6, 8, 12),
            ("exponential", "rational", "tukey"),
            (1, 3),
        )
        best = max(
            psnr(
                perona_malik(noisy, kappa=k * sigma, iterations=n, edge_stop=g, connectivity=c),
                clean,
            )
            for k, n, g, c in sizes.cases(grid)
        )
        found = td.OperationalDiffusion().solve(noisy)
        ratio = (found.details["planar_gamma"] / found.details["edge_gamma"]).item()
        slow = psnr(td.OperationalDiffusion(decay="paper")(noisy), clean)
        rows.append(
            (
                f"{percent}%",
                paper,
                ratio,
                int(found.iterations),
                psnr(found.image, clean),
                best,
                slow,
            )
        )
    header = [
        "Noise",
        "gamma_F / gamma_E: paper",
        "ours",
        "Steps",
        "PSNR",
        "Grid search",
        'decay="paper"',
    ]
    table("The quality case with no parameter given (Figs. 7 and 8)", header, rows)

    rows = []
    for c in (0.0, 0.25, 0.5, 0.75, 1.0):
        found = td.OperationalDiffusion(aggressiveness=c).solve(noisy)
        left = (found.image - clean)[found.details["planar_region"]].std().item() / sigma
        rows.append((c, int(found.iterations), left, psnr(found.image, clean)))
    header = ["c", "Steps", "Fraction of the noise left in the planar region", "PSNR"]
    table("Aggressiveness at 9% noise (Fig. 9: a smaller c leaves more noise)", header, rows)
