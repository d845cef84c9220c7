"""What the filters are trained on: simulated scans as the shipped estimate reads them, and the loss."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from presets.example import Dice, Example
from presets.scanner import Scanner
from torch import Tensor

import torchdiff as td
from torchdiff.core.image import checked_image
from torchdiff.measure.noise.profile import noise_features

SCANS = {3: [(48, 48, 24), (36, 36, 36), (64, 64, 10)], 2: [(80, 80, 5), (64, 64, 7)]}
PATCHES = {3: (24, 24, 24), 2: (48, 48, 4)}
PER_SCAN = 6
PLAIN = {3: 0.55, 2: 0.25}
SHUFFLED = 1000
TOLD = 0.2
"""The share of patches that get a plain sigma, as from a user, and no profile."""
HARM = 2.0
"""A decibel lost costs so many more than a decibel gained earns."""
SPACINGS = {3: (1, 1, 1), 2: (1, 1, math.inf)}


class Sample(NamedTuple):
    """Images shaped (1, 1, *spatial)."""

    noisy: Tensor
    clean: Tensor
    sigma: Tensor
    floor: Tensor
    """As in `Example`."""
    weight: Tensor
    valid: Tensor


def sample_of(example: Example, rank: int, order: Sequence[int] = (0, 1, 2)) -> Sample:
    weight = 0.12 + 0.88 * example.tissue.float()
    images = (example.noisy, example.clean, example.sigma, example.floor, weight)
    images = [image.permute(order).contiguous()[None, None] for image in images]
    return Sample(*images, checked_image(images[0], SPACINGS[rank]).tissue())


def scan(scanner: Scanner, rank: int, ct: bool) -> tuple[Sample, td.NoiseProfile]:
    shapes = SCANS[rank]
    shape = shapes[scanner.random.integers(len(shapes))]
    if not ct and scanner.chance(PLAIN[rank]):
        example = scanner.plain_scan(shape, scanner.thickness(True) if rank == 2 else None)
    else:
        example = scanner.scan(shape, ct=ct, slices=rank == 2)
    whole = sample_of(example, rank, [*scanner.random.permutation(rank).tolist(), *range(rank, 3)])
    if scanner.chance(0.03):  # resampled by nearest neighbour
        axis = 2 + scanner.random.integers(3)
        whole = Sample(*[image.repeat_interleave(2, axis) for image in whole])
    return whole, td.profile_noise(whole.noisy, spacing=SPACINGS[rank])


class Patch(NamedTuple):
    """Slices are stacked along the first axis, as the stages take them."""

    sample: Sample
    level: Tensor
    """The noise as the filter is told it."""
    figures: Tensor


def patches(scanner: Scanner, rank: int, ct: bool) -> Iterator[Patch]:
    """Without end, and shuffled across scans."""
    waiting: list[Patch] = []
    for drawn in itertools.count():
        whole, profile = scan(scanner, rank, ct)
        levels, figures = profile.map(), noise_features(profile, list(range(rank)))[0]
        for _ in range(PER_SCAN * bool(profile.sigma > 0)):
            *images, level = _cut(scanner, [*whole, levels], whole.weight, rank)
            sample = Sample(*images)
            if not scanner.chance(TOLD):
                waiting.append(Patch(sample, level, figures))
            else:
                guess = sample.sigma * math.exp(scanner.random.uniform(-0.42, 0.38))
                waiting.append(Patch(sample, guess if scanner.chance(0.8) else level, 0 * figures))
        while len(waiting) > min(SHUFFLED, 3 * drawn + 20):
            yield waiting.pop(scanner.random.integers(len(waiting)))


def _cut(dice: Dice, images: list[Tensor], weight: Tensor, rank: int) -> list[Tensor]:
    """One place, mostly in tissue, from all images, and mirrored at random."""
    sides = PATCHES[rank]
    if rank == 2 and dice.chance(0.12):  # a single slice
        sides = (80, 80, 1)
    for _ in range(5):
        room = np.maximum(np.subtract(weight.shape[2:], sides), 0)
        starts = dice.random.integers(room + 1)
        region = (..., *map(slice, starts, starts + sides))
        if weight[region].mean() > dice.random.uniform(0.2, 0.8):
            break
    flips = [axis for axis in (2, 3, 4) if dice.chance(0.5)]
    images = [image[region].flip(flips) for image in images]
    if rank == 3:
        return images
    images = [image.movedim(4, 2).contiguous() for image in images]
    if dice.chance(0.03):  # slices that have nothing to do with each other
        for image in images:
            image[:, :, ::2] = image[:, :, ::2].flip(3, 4)
    return images


def loss(result: Tensor, sample: Sample, floor: float = 0.02) -> Tensor:
    """The error in the logarithm, so that all noise levels count alike; 0 for doing nothing.

    Errors below `floor` noise variances count for little, which keeps blank patches in check.
    """
    weight = sample.weight * sample.valid
    weight = weight / ((sample.sigma.square() + 1e-12) * (weight.sum() + 50))

    def error(y: Tensor) -> Tensor:
        return ((_without_bias(y, sample.floor) - sample.clean).square() * weight).sum() + floor

    change = (error(result) / error(sample.noisy)).log()
    return change + HARM * change.relu()


def _without_bias(y: Tensor, sigma: Tensor) -> Tensor:
    """`remove_rician_bias`, with a chord in place of the root's infinitely steep start."""
    steep = y < 1.3 * sigma
    root = (y.square() - sigma.square()).where(~steep & (sigma > 0), 1.0).sqrt()
    return y.where(sigma == 0, root.where(~steep, y * math.sqrt(1 - 1.3**-2)))
