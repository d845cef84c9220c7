"""Low-dose scans of real anatomy that no preset has seen, and faint lesions."""

import functools
import math
from pathlib import Path

import numpy as np
import sizes
import torch
import torch.nn.functional as F
from common import CROP, PEAK, colin27, table
from scipy import ndimage
from torch import Tensor

import torchdiff as td
from torchdiff.phantoms import add_noise, simulate_ct

KERNELS = {"soft": "hann", "sharp": "ramp"}
NOISE = 25.0
"""HU, at the centre."""
SLICES = sizes.length(12)
WAYS = {"slices": (1, 1, math.inf), "volume": (1, 1, 1)}


def anatomies(data: Path) -> dict[str, Tensor]:
    """Square slices in HU. Averaging the finer scan's pixels in fours lowers its own noise."""
    fine = F.avg_pool3d(td.io.read(data / "ct_abdomen_dicom").image.clamp_min(-1000), (2, 2, 1))
    coarse = td.io.read(data / "ct_abdomen_3mm_HU.nii.gz").image.clamp_min(-1000)
    coarse = F.pad(coarse, sizes.grid(0, 0, 21, 22, 11, 11), value=-1000)
    return {"ct_abdomen_dicom": fine, "ct_abdomen_3mm_HU": coarse}


@functools.cache
def scanned(data: Path, name: str, kernel: str) -> tuple[Tensor, Tensor]:
    """The middle slices, projected and reconstructed with Poisson noise and without."""
    body = anatomies(data)[name]
    size, start = body.shape[2], (body.shape[4] - SLICES) // 2
    radius = torch.hypot(*torch.meshgrid([torch.arange(size) - size // 2.0] * 2, indexing="ij"))
    scans = [
        simulate_ct(
            body[..., k].where(radius < size // 2 - 1, -1000),
            views=sizes.length(400),
            noise=NOISE,
            kernel=kernel,
            seed=k,
        )
        for k in range(start, start + SLICES)
    ]
    first, second, truth = (torch.stack(parts, -1) for parts in zip(*scans, strict=True))
    return (first + second) / 2, truth


def ct(data: Path) -> None:
    layers = [td.pretrained("ct"), td.pretrained("mri")]
    rows = []
    for name in sizes.cases(anatomies(data)):
        for label, kernel in KERNELS.items():
            x, truth = scanned(data, name, kernel)
            body = truth > -500
            for way, spacing in WAYS.items():
                before, *after = (
                    (y - truth)[body].square().mean()
                    for y in (x, *[layer(x, spacing=spacing) for layer in layers])
                )
                gains = [10 * math.log10(before / error) for error in after]
                rows.append((name, label, way, *gains))
    header = ["Anatomy", "Kernel", "Filtered as", "ct", "mri"]
    table("Gain in the body on low-dose CT, dB", header, rows)


def blots(even: Tensor, voxels: int, random: np.random.Generator) -> Tensor:
    """Ragged lesions of `voxels` voxels each, +1 or -1, centred where `even` is true."""
    lesions, half = torch.zeros(even.shape), 5
    distance = np.sqrt(((np.indices([2 * half + 1] * 3) - half) ** 2).sum(0))
    inner = torch.zeros_like(even)
    inner[half:-half, half:-half, half:-half] = True
    for centre in random.permutation((even & inner).nonzero().numpy())[:400]:
        region = tuple(slice(c - half, c + half + 1) for c in centre)
        if lesions[region].any():
            continue
        rough = ndimage.gaussian_filter(random.standard_normal(distance.shape), 1)
        depth = distance + 1.2 * rough / rough.std()
        inside = depth <= np.sort(depth, None)[voxels - 1]
        lesions[region] = torch.from_numpy(inside * random.choice([-1.0, 1.0]))
    return lesions[None, None]


def faint(data: Path) -> None:
    """The contrast is what adding the lesions changes in the result, under the same noise."""
    head = colin27(data)[CROP].contiguous()
    x, truth = scanned(data, "ct_abdomen_dicom", KERNELS["sharp"])
    cases = {
        "mri": (add_noise(head, 0.05 * PEAK, kind="rician", seed=0), head > 100, 0.05 * PEAK),
        "ct": (x, (truth > 20) & (truth < 160), NOISE),
    }
    rows = []
    for name, (noisy, soft, sigma) in cases.items():
        even = torch.from_numpy(ndimage.binary_erosion(soft[0, 0].numpy(), iterations=2))
        layer = td.pretrained(name)
        for voxels in (20, 100):
            lesions = blots(even, voxels, np.random.default_rng(0))
            kept = [
                ((layer(noisy + step * lesions) - layer(noisy)) * lesions).sum()
                / lesions.abs().sum()
                / step
                for step in (sigma, 2 * sigma)
            ]
            count = int(lesions.abs().sum()) // voxels
            rows.append(
                (name, f"{count} of {voxels} voxels", *[f"{fraction:.0%}" for fraction in kept])
            )
    header = ["Preset", "Lesions", "1 sigma", "2 sigma"]
    table("Contrast kept by faint, irregular lesions", header, rows)
