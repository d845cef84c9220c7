"""Augmentations of a real scan that leave its tissue, and so its true noise level, unchanged."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from presets.example import Dice
from presets.operators import gaussian
from presets.sources import Source
from torch import Tensor


class Change(NamedTuple):
    image: Tensor
    """The changed scan."""
    tissue: Tensor
    """Where it shows the same tissue as before."""
    order: list[int]
    """For each axis of the changed scan, the axis of the original that it came from."""
    apply: Callable[[Tensor], Tensor]
    """Takes a map of the former scan to the grid of the changed one."""


def real_scans(sources: Sequence[Source]) -> list[Tensor]:
    """Return the real scans with their own, unknown noise, with the finest axes first."""
    return [
        (source.anatomy + source.rest).permute(np.argsort(np.round(source.spacing, 2)).tolist())
        for source in sources
        if source.rest is not None
    ]


def region_of(dice: Dice, scan: Tensor, most: Sequence[int], rank: int) -> Tensor:
    """A part of the scan, often with larger voxels, so that it shows tissue and the air around
    it."""
    steps = [dice.random.integers(1, max(min(scan.shape[:2]) // most[0], 1) + 2)] * 2
    steps.append(min(steps[0], max(scan.shape[2] // 16, 1)) if rank == 3 else 1)
    sides = np.multiply(most, steps)
    corner = dice.random.integers(np.maximum(np.subtract(scan.shape, sides), 0) + 1)
    part = scan[*map(slice, corner, corner + sides)]
    part = F.avg_pool3d(part[None], [int(step) for step in steps])[0]
    if dice.chance(0.5):
        width = dice.random.uniform(0.35, 0.8) * dice.chance(0.5)
        noise = torch.stack([gaussian(torch.randn(part.shape), [width, width, 0]) for _ in "xy"])
        noise = noise * (dice.between(0.005, 0.12) / noise.std())
        part = torch.hypot(part + noise[0], noise[1])
    return part


def changed(dice: Dice, scan: Tensor, rank: int) -> Change:
    """Zeroed background, clipping, a crop, a border, mirroring and a swap of axes, each by
    chance."""
    smooth = gaussian(scan, [1, 1, 0])
    peak = smooth.flatten()[::7].quantile(0.98)
    image, tissue = scan, smooth > 0.25 * peak
    if dice.chance(0.5):
        kept = smooth > dice.random.uniform(0.1, 0.25) * peak
        if dice.chance(0.4):
            kept = gaussian(kept.float(), [1.5, 1.5, 0]) > 0.1
        image = image * kept
    elif dice.chance(0.35) and tissue.sum() > 500:
        fractions = torch.tensor([dice.random.uniform(0, 0.25), dice.random.uniform(0.7, 1)])
        low, high = scan[tissue][::5].quantile(fractions.float()).tolist()
        image = image.clamp(low if dice.chance(0.7) else -math.inf, high)
        tissue = tissue & (smooth > low) & (smooth < high)

    region, border = [slice(None)] * 3, [0] * 6
    for axis in range(rank):
        if dice.chance(0.5) and tissue.any():
            places = tissue.movedim(axis, 0).flatten(1).any(1).nonzero()
            region[axis] = slice(places.min().item(), places.max().item() + 1)
        if dice.chance(0.4):
            border[4 - 2 * axis : 6 - 2 * axis] = dice.random.integers(6, size=2).tolist()
    flips = [axis for axis in range(rank) if dice.chance(0.5)]
    order = [*dice.random.permutation(rank).tolist(), *range(rank, 3)]

    def apply(values: Tensor) -> Tensor:
        return F.pad(values[*region], border).flip(flips).permute(order)

    return Change(apply(image), apply(tissue), order, apply)
