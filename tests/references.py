"""The calls whose results `scripts/store_references.py` keeps. Every release can run this file."""

import math

import numpy as np
import torch


def _scan(shape, sigma):
    """Nested balls in air, with Rician noise and a border of zeros."""
    places = np.meshgrid(*[np.linspace(-1, 1, size) for size in shape], indexing="ij")
    radius = np.sqrt((places[0] + 0.4) ** 2 + places[1] ** 2 + places[2] ** 2 / 4)
    clean = 100.0 * (radius < 0.7) + 60.0 * (radius < 0.35)
    noise = sigma * np.random.RandomState(0).standard_normal((2, *shape))  # a frozen stream
    padded = np.pad(np.hypot(clean + noise[0], noise[1]), [(0, 0), (2, 3), (0, 0)])
    return torch.tensor(padded, dtype=torch.float32)[None, None]


@torch.no_grad()
def results_of(layer):
    """Every 23rd voxel, of a volume and of slices, with the noise estimated and given."""
    volume, slices = _scan((40, 22, 16), 8.0), _scan((56, 38, 3), 8.0)
    results = {
        "volume": layer(volume),
        "volume given": layer(volume, sigma=8.0),
        "slices": layer(slices, spacing=(1, 1, math.inf)),
        "slices given": layer(slices, spacing=(1, 1, math.inf), sigma=8.0),
        "thick slices": layer(slices, spacing=(1, 1, 4)),
    }
    return {case: result.flatten()[::23].numpy() for case, result in results.items()}
