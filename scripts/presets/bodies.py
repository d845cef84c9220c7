"""Generated anatomy, finer than any scan that is made of it."""

import numpy as np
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
