"""Bajla 1995."""

from pathlib import Path

import sizes
from common import PEAK, colin27, quality_case, table

import torchdiff as td
from torchdiff.phantoms import add_noise
from torchdiff.schemes.adaptive.run import SCHEMES

PAPER = {
    "difference": ((21, 17, 15, 13), (26.84, 33.04, 37.07, 39.80), 21.96),
    "central": ((33, 27, 25, 23), (24.19, 31.99, 35.92, 38.70), 20.42),
    "subpixel": ((23, 19, 17, 16), (26.59, 31.55, 34.70, 36.67), 19.32),
}


def reproduce(data: Path, output: Path) -> None:
    x = add_noise(colin27(data)[..., sizes.length(60)], 0.03 * PEAK, kind="rician", seed=0)
    rows = []
    for scheme, paper in PAPER.items():
        history = td.AdaptiveDiffusion(scheme=scheme).solve(x).history
        ours = (*[history[k].flatten().tolist() for k in ("threshold", "relative_snr")],)
        for source, (k, r, total) in (
            ("paper", paper),
            ("ours", (*ours, history["total_snr"][-1].item())),
        ):
            series = [", ".join(f"{value:.1f}" for value in values) for values in (k, r)]
            rows.append((scheme, source, *series, total))
    header = ["Scheme", "", "K by step", "Relative SNR by step, dB", "T_SNR, dB"]
    table("One head slice (Tables I to III; ours at 3% noise)", header, rows)

    rows = []
    for scheme in SCHEMES:
        row = [scheme]
        for percent in (5, 1):
            clean, noisy = (v[0].permute(3, 0, 1, 2) for v in quality_case(data, percent)[:2])
            found = td.AdaptiveDiffusion(scheme=scheme).solve(noisy)
            gain = td.metrics.psnr(found.image, clean) - td.metrics.psnr(noisy, clean)
            row += [f"{found.iterations.min()} to {found.iterations.max()}"]
            row += [f"{gain.min():.1f} to {gain.max():.1f}"]
        rows.append(row)
    header = ["Scheme", "Steps at 5% noise", "Gain, dB", "Steps at 1%", "Gain, dB"]
    table("The quality case's 64 slices, one by one", header, rows)
