"""Thin tubes at any angle, each with a gap."""

from pathlib import Path

import numpy as np
import sizes
import torch
from common import psnr, quality_case, table
from torch import Tensor

import torchdiff as td
from torchdiff.phantoms import add_noise


def tubes_with_gaps(rank: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Straight tubes of height 1, one to two voxels wide: whole, broken, and where the gaps are."""
    random, side = np.random.default_rng(seed), {2: 128, 3: 48}[rank]
    points = np.moveaxis(np.indices((side,) * rank), 0, -1)
    whole, broken = np.zeros((2, *points.shape[:-1]), np.float32)
    for width in np.linspace(1, 2, 8):
        direction, offsets = (
            random.standard_normal(rank),
            points - random.uniform(8, side - 8, rank),
        )
        along = offsets @ direction / np.linalg.norm(direction)
        tube = 0.5 ** (4 * (np.square(offsets).sum(-1) - along**2) / width**2)
        whole, broken = np.maximum(whole, tube), np.maximum(broken, tube * (np.abs(along) > 1.5))
    images = (whole, broken, (whole > 0.5) & (broken < 0.1))
    return tuple(torch.from_numpy(image)[None, None] for image in images)


def _score(layer: torch.nn.Module, clean: Tensor, noisy: Tensor) -> float:
    return psnr(layer(noisy), clean.float(), 1.0)


def tubes(data: Path) -> None:
    """Perona-Malik gets the best of 96 settings for each case, and the tensors their defaults."""
    rivals = [
        td.PeronaMalik(
            kappa=td.NoiseScaled(factor), iterations=steps, edge_stop=stop, presmooth=blur
        )
        for factor in (0.25, 0.5, 0.7, 1, 1.5, 2)
        for steps in (3, 6, 12, 30)
        for stop in ("exponential", "rational")
        for blur in (0.0, 0.6)
    ]
    rows = []
    for rank in sizes.cases((2, 3)):
        whole, broken, gaps = tubes_with_gaps(rank, seed=100)
        for sigma in (0.1, 0.2, 0.3):
            noisy = add_noise(whole.float(), sigma, seed=1)
            best = max(sizes.cases(rivals), key=lambda layer: _score(layer, whole, noisy))
            layers = (best, td.TensorDiffusion(mode="edge"), td.TensorDiffusion())
            results = [layer(add_noise(broken.float(), sigma, seed=2)) for layer in layers]
            filled = [float(result[gaps].mean() / whole[gaps].mean()) for result in results]
            rows.append(
                (f"{rank}-D", sigma, *[_score(layer, whole, noisy) for layer in layers], *filled)
            )
    names = ["Perona-Malik", "edge", "coherence"]
    header = [
        "",
        "Noise",
        *[f"PSNR: {name}" for name in names],
        *[f"Gap: {name}" for name in names],
    ]
    table("Noisy tubes", header, rows)


def family(data: Path) -> None:
    layers = (td.PeronaMalik(), td.GradientDiffusion(), td.CurvatureDiffusion(), td.CurvatureFlow())
    named = {type(layer).__name__: layer for layer in layers}
    named |= {
        f"TensorDiffusion, {mode}": td.TensorDiffusion(mode=mode) for mode in ("edge", "coherence")
    }
    cases = [quality_case(data, percent) for percent in (3, 9)]
    rows = [
        (name, *[psnr(layer(noisy), clean) for clean, noisy, _ in cases])
        for name, layer in ({"No filter": torch.nn.Identity()} | named).items()
    ]
    table("PSNR of the defaults on the quality case", ["", "3% noise", "9% noise"], rows)
