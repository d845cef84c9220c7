"""Training examples for the learned presets: heads and generated bodies, varied in every way."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from common import CROP, PEAK, colin27, volume
from scipy import ndimage

MNI152 = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"


def generated(random: np.random.Generator, side: int = 72) -> np.ndarray:
    """Folded regions with partial volume, thin vessels, texture and a slow drift."""

    def field(width: float) -> np.ndarray:
        smooth = ndimage.gaussian_filter(random.standard_normal((side,) * 3, np.float32), width)
        return smooth / smooth.std()

    def step(level: np.ndarray) -> np.ndarray:
        """From 0 to 1 across the zero surface, over about a voxel."""
        slope = np.sqrt(sum(part**2 for part in np.gradient(level))) + 1e-6
        return 0.5 + 0.5 * np.tanh(level / slope * random.uniform(1.2, 3))

    body = np.full((side,) * 3, random.uniform(0.2, 1), np.float32)
    for _ in range(3):
        body += step(field(random.uniform(2.5, 8)) - random.uniform(0, 1)) * (
            random.uniform() - body
        )
    vessels = step(random.uniform(0.1, 0.3) - np.hypot(field(5), field(5)))
    body += vessels * (random.uniform() - body)
    body *= 1 + 0.06 * field(10) + random.uniform(0, 0.025) * field(random.uniform(0.7, 2))
    return PEAK * body.clip(0)


class Examples:
    """Noisy and clean patches. Nothing is drawn from Colin27's quality crop."""

    def __init__(self, data: Path, ct: bool, seed: int) -> None:
        self.random, self.ct = np.random.default_rng(seed), ct
        head = colin27(data)[0, 0].numpy()
        head[CROP] = np.nan
        template = volume(Path(find_spec("nilearn").origin).parent / MNI152)[0, 0].numpy()
        self.sources = [head, 0.7 * template, *[generated(self.random) for _ in range(12)]]
        shares = (0.4, 0.1, 0.5) if ct else (0.7, 0.12, 0.18)
        self.shares = [*shares[:2], *[shares[2] / 12] * 12]

    def _clean(self, shape: tuple[int, ...]) -> np.ndarray:
        random, draw = self.random, self.random.uniform()
        # Most at their own resolution; others with voxels twice the size, or thick slices.
        block = (
            (1, 1, 1)
            if draw < 0.62
            else (2, 2, 2)
            if draw < 0.85
            else (1, 1, random.integers(2, 4))
        )
        sides = np.array((*shape, 1)[:3]) * block
        source = self.sources[random.choice(len(self.sources), p=self.shares)]
        sides = np.minimum(sides, min(source.shape))
        while True:
            turned = source.transpose(random.permutation(3))
            corner = random.integers(np.array(turned.shape) - sides + 1)
            patch = turned[tuple(slice(c, c + n) for c, n in zip(corner, sides, strict=True))]
            if not np.isnan(patch).any() and (patch > 0).mean() > random.uniform(0.3, 1.2):
                break
        patch = patch.reshape([n for s, b in zip(sides, block, strict=True) for n in (s // b, b)])
        patch = patch.mean((1, 3, 5))[(..., 0) if len(shape) == 2 else ...]
        patch = np.pad(
            patch, [(0, n - m) for n, m in zip(shape, patch.shape, strict=True)], "reflect"
        )
        if random.uniform() < (0.8 if self.ct else 0.3):  # another contrast
            levels = random.uniform(0, PEAK, 5)
            if self.ct:  # soft tissues close together, between air and bone
                levels = np.array([-3, 0.3, 0.7, 1, 5]) * PEAK * random.uniform(0.3, 1, 5)
            patch = np.interp(
                patch, np.sort(random.uniform(-12, 12, 5) + np.array([0, 45, 85, 125, 220])), levels
            )
        return patch.astype(np.float32)

    def _noise(self, shape: tuple[int, ...], widths: np.ndarray, ramp: float) -> np.ndarray:
        noise = self.random.standard_normal(shape, np.float32)
        if not widths.any():
            return noise
        noise = ndimage.gaussian_filter(noise, widths, mode="wrap")
        # Back-projection leaves little noise at the lowest frequencies of a slice.
        noise -= ramp * ndimage.gaussian_filter(noise, (2, 2, 0)[: len(shape)], mode="wrap")
        return noise / noise.std()

    def one(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        """The noisy patch, the clean one, the sigma to tell the filter, and the Rician sigma."""
        random, clean = self.random, self._clean(shape)
        sigma = np.full(
            shape, PEAK * 0.13 * (0.008 / 0.13) ** (random.uniform() ** 1.4), np.float32
        )
        if random.uniform() < 0.1:
            sigma *= np.linspace(1, random.uniform(0.6, 1.6), shape[0]).reshape(
                -1, *[1] * (len(shape) - 1)
            )
        for _ in range(random.integers(1, 6) * (random.uniform() < 0.3)):  # small lesions
            spot = tuple(slice(c, c + random.integers(2, 4)) for c in random.integers(shape))
            clean[spot] += random.choice([-1, 1]) * random.uniform(3, 8) * sigma[spot]
        widths = np.zeros(len(shape))
        if random.uniform() < (0.75 if self.ct else 0.13):
            widths += random.uniform(0.35, 0.9)
            widths[2:] *= random.uniform() < 0.5
        grain = (shape, widths, self.ct * random.uniform())
        rician = not self.ct and random.uniform() < 0.7
        clean = np.abs(clean) if rician else clean
        noisy = clean + sigma * self._noise(*grain)
        noisy = np.hypot(noisy, sigma * self._noise(*grain)) if rician else noisy
        told = sigma * np.exp(random.normal(0, 0.1 if widths.any() else 0.025))
        order = random.permutation(len(shape))
        flips = tuple(np.flatnonzero(random.integers(2, size=len(shape))))
        return [np.flip(a.transpose(order), flips) for a in (noisy, clean, told, sigma * rician)]

    def batch(self, count: int, shape: tuple[int, ...]) -> torch.Tensor:
        """Shaped (4, count, 1, *shape)."""
        return torch.tensor(
            np.stack([self.one(shape) for _ in range(count)], 1), dtype=torch.float32
        )[:, :, None]
