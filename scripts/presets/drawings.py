"""Piecewise-constant phantoms, such as people test a filter on."""

from collections.abc import Sequence

import numpy as np
import torch
from presets.example import Dice, Example


def drawing(dice: Dice, shape: Sequence[int]) -> Example:
    """Flat, nested regions with hard edges and white noise."""
    grids = torch.meshgrid([torch.linspace(-1, 1, size) for size in shape], indexing="ij")
    radius = sum((grid - dice.random.uniform(-0.2, 0.2)).square() for grid in grids).sqrt()
    radius = radius + dice.between(0.005, 0.2) * dice.field(shape)
    borders = torch.tensor(np.sort(dice.random.uniform(0.1, 1.2, round(dice.between(1.6, 10)))))
    levels = torch.rand(len(borders) + 1) + 0.15
    levels[-1] *= dice.random.uniform(0, 0.4)
    clean = levels[torch.bucketize(radius, borders.float())]
    sigma, noise = torch.full(shape, dice.between(0.008, 0.2)), torch.randn(shape)
    return Example(clean + sigma * noise, clean, sigma, radius < borders[-1], noise, 0 * sigma)
