"""What a second scan adds."""

import math
from pathlib import Path

import numpy as np
import sizes
import torch
from common import table
from quality.ct import anatomies
from scipy import fft, ndimage
from torch import Tensor

import torchdiff as td

FRAMES = {"t1_brain_m4raw": (0, 1, 2), "epi_phantom_3t_sms5": (2, 3, 4)}
SHIFTS = [(0.8, 0, 0), (-1.3, 1.5, 0)]


def _moved(x: Tensor, shift: tuple[float, ...]) -> Tensor:
    """Shift x by a phase ramp, which leaves the noise's statistics as they were."""
    return torch.from_numpy(
        fft.ifftn(ndimage.fourier_shift(fft.fftn(x.numpy()), shift)).real
    ).float()


def gain(y: Tensor, a: Tensor, b: Tensor, c: Tensor) -> float:
    """Return the gain of y in dB as a predictor of c. a and b give the noise and the tissue
    mask."""
    smooth = ndimage.gaussian_filter((a + b).numpy(), (1, 1, 0))
    tissue = torch.from_numpy(smooth > np.percentile(smooth, 98) / 4)
    variance = (a - b)[tissue].square().mean() / 2
    return 10 * math.log10(variance / ((y - c)[tissue].square().mean() - variance))


def pairs(data: Path) -> None:
    rows = []
    for name, frames in sizes.cases(FRAMES.items()):
        scan = td.io.read(data / "repeats" / f"{name}.nii.gz")
        (a, b, c), spacing = scan.image[list(frames), 0], scan.spacing
        results = [
            (a + b) / 2,
            td.denoise_pair(a, b, spacing, method="isotropic"),
            td.denoise((a + b) / 2, spacing),
        ]
        results += [
            td.denoise_pair(a, each, spacing)
            for each in (b, *[_moved(b, shift) for shift in SHIFTS])
        ]
        rows.append((name, *[gain(y, a, b, c) for y in results]))
    body = anatomies(data)["ct_abdomen_dicom"]
    size, middle = body.shape[2], body.shape[4] // 2
    outside = (
        torch.hypot(*torch.meshgrid([torch.arange(size) - size // 2.0] * 2, indexing="ij"))
        >= size // 2 - 1
    )
    scans = [
        td.phantoms.simulate_ct(
            body[..., middle + k].masked_fill(outside, -1000),
            views=sizes.length(400),
            noise=25.0,
            seed=k,
        )
        for k in range(sizes.count(4))
    ]
    a, b, truth = (torch.stack(parts, -1)[0, 0] for parts in zip(*scans, strict=True))
    spacing = (1, 1, 4)
    results = [
        (a + b) / 2,
        td.denoise_pair(a, b, spacing, method="isotropic"),
        td.denoise((a + b) / 2, spacing),
        td.denoise_pair(a, b, spacing),
    ]
    errors = [(y - truth)[truth > -500].square().mean() for y in (a, *results)]
    rows.append(
        ("Simulated CT halves", *[10 * math.log10(errors[0] / e) for e in errors[1:]], "", "")
    )
    header = ["", "Their mean", "Mayer's diffusion", "denoise of the mean", "denoise-pair"]
    table(
        "Gain over one scan, dB",
        [*header, *[f"Moved by {np.hypot(*s[:2]):.1f} voxels" for s in SHIFTS]],
        rows,
    )
