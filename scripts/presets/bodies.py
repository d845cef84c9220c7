"""Generated anatomy, finer than any scan that is made of it."""

from collections.abc import Sequence

import numpy as np
import torch
from presets.example import Dice, Example
from scipy import fft, ndimage

SIDE = 128


def _field(random: np.random.Generator, width: float) -> np.ndarray:
    """Smooth noise with a standard deviation of 1."""
    spectrum = fft.rfftn(random.standard_normal((SIDE,) * 3, np.float32))
    smooth = fft.irfftn(ndimage.fourier_gaussian(spectrum, width, SIDE))
    return smooth / smooth.std()


def _inside(level: np.ndarray, sharpness: float = 2.5) -> np.ndarray:
    """From 0 to 1 across the zero surface, over about a voxel."""
    slope = np.sqrt(sum(part**2 for part in np.gradient(level))) + 1e-6
    return 0.5 + 0.5 * np.tanh(level / slope * sharpness)


def _ellipsoid(centre: np.ndarray, radii: np.ndarray, power: float = 2) -> np.ndarray:
    """Positive inside. Lengths are in half sides of the volume; a high power gives a box."""
    grids = np.meshgrid(*[np.linspace(-1, 1, SIDE, dtype=np.float32)] * 3, sparse=True)
    terms = [abs((grid - c) / r) ** power for grid, c, r in zip(grids, centre, radii, strict=True)]
    return 1 - sum(terms).astype(np.float32) ** (1 / power)


def organ(random: np.random.Generator) -> np.ndarray:
    """Folded regions with thin linings, vessels and texture, in air."""
    body = np.full((SIDE,) * 3, random.uniform(0.3, 1), np.float32)
    for _ in range(3):
        level = _field(random, random.uniform(2.5, 9)) - random.uniform(0, 1)
        body += _inside(level) * (random.uniform(0.1, 1) - body)
    lining = _inside(random.uniform(0.05, 0.2) - abs(level))
    body += lining * (random.uniform() - body)
    for width in (3, 6):
        distance = np.hypot(_field(random, width), _field(random, width))
        body += _inside(random.uniform(0.08, 0.3) - distance) * (random.uniform() - body)
    texture = sum(_field(random, width) for width in (0.8, 1.6, 3.2, 6.4))
    body *= np.exp(random.uniform(0, 0.03) * texture * np.exp(0.4 * _field(random, 6)))
    outline = _ellipsoid(np.zeros(3), random.uniform(0.75, 1.2, 3))
    return body * _inside(outline + 0.03 * _field(random, 8))


def test_object(random: np.random.Generator) -> np.ndarray:
    """A vessel of water with rods, plates and bubbles. Its hard edges ring once it is scanned."""
    radius = random.uniform(0.6, 0.95)
    vessel = _ellipsoid(np.zeros(3), np.array([radius, radius, random.choice([radius, 9])]))
    body = np.ones((SIDE,) * 3, np.float32)
    for _ in range(random.integers(0, 12)):
        radii = np.exp(random.uniform(-4, -1.5)) * random.choice([1, 1, 1, 6], 3)
        insert = _ellipsoid(random.uniform(-0.6, 0.6, 3), radii, random.choice([2, 8]))
        body += _inside(insert) * (random.choice([0, random.uniform(0, 1.4)]) - body)
    return body * _inside(vessel)


def drawing(dice: Dice, shape: Sequence[int]) -> Example:
    """Flat, nested regions with hard edges and white noise, as in the phantoms that people test on."""
    grids = torch.meshgrid([torch.linspace(-1, 1, size) for size in shape], indexing="ij")
    radius = sum((grid - dice.random.uniform(-0.2, 0.2)).square() for grid in grids).sqrt()
    radius = radius + dice.between(0.005, 0.2) * dice.field(shape)
    borders = torch.tensor(np.sort(dice.random.uniform(0.1, 1.2, dice.random.integers(2, 11))))
    levels = torch.rand(len(borders) + 1) + 0.15
    levels[-1] *= dice.random.uniform(0, 0.4)
    clean = levels[torch.bucketize(radius, borders.float())]
    sigma, noise = torch.full(shape, dice.between(0.008, 0.2)), torch.randn(shape)
    return Example(clean + sigma * noise, clean, sigma, clean > 0.15, noise, 0 * sigma)
