"""What the filters are trained on: patches of simulated scans with their noise level, and the
loss."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from presets.designs import CORRELATION, SHRINKAGE
from presets.example import Dice, Example
from presets.operators import gaussian
from presets.scanner import Scanner
from torch import Tensor

import torchdiff as td
from torchdiff.core.image import checked_image
from torchdiff.measure.noise.conditioning import noise_features
from torchdiff.measure.noise.profile import shrunk

SCANS = {3: [(48, 48, 24), (36, 36, 36), (64, 64, 10)], 2: [(80, 80, 5), (64, 64, 7)]}
PATCHES = {3: (24, 24, 24), 2: (48, 48, 4)}
PER_SCAN = 6
PLAIN = {3: 0.55, 2: 0.25}
SHUFFLED = 1000
ESTIMATED, MOST_UNCERTAINTY = 0.5, 0.13
"""The fraction of the patches that get the estimated noise map in place of the true one, provided
that the estimate is this certain. So a filter learns to take its noise level as it is given."""
QUIET = 0.15
"""The fraction of the scans that are made nearly free of noise. There is little to gain on those,
and their estimate is often too high, so the filter is given too high a level on them."""
SPIKES = 0.03
"""The fraction of the patches with one voxel far outside the range of the others."""
FLOORS = {"mri": 0.03, "mri-fast": 0.02, "ct": 0.2, "pet": 0.03}
"""Added to the mean squared error in the loss, in noise variances, so blank patches weigh less.

So much of CT is flat that its edges would otherwise be given up for smoothness.
"""
HOT, HOT_WEIGHT = 0.6, 8.0
"""In PET, residual noise above HOT sigmas looks like a lesion, and gets HOT_WEIGHT in the loss."""
HARM = 2.0
"""In the loss, a decibel lost weighs 1 + HARM times as much as a decibel gained."""
SPACINGS = {3: (1, 1, 1), 2: (1, 1, math.inf)}


class Sample(NamedTuple):
    """Images shaped (1, 1, *spatial)."""

    noisy: Tensor
    clean: Tensor
    sigma: Tensor
    floor: Tensor
    """The noise floor of a magnitude image: see `Example.floor`."""
    weight: Tensor
    valid: Tensor


def sample_of(example: Example, rank: int, order: Sequence[int] = (0, 1, 2)) -> Sample:
    weight = 0.12 + 0.88 * example.tissue.float()
    images = (example.noisy, example.clean, example.sigma, example.floor, weight)
    images = [image.permute(order).contiguous()[None, None] for image in images]
    return Sample(*images, checked_image(images[0], SPACINGS[rank]).tissue())


def scan(
    scanner: Scanner, name: str, rank: int, *, quiet: bool = False
) -> tuple[Sample, td.NoiseProfile]:
    """A scan for the preset of this name, and its estimated noise."""
    shapes = SCANS[rank]
    shape = shapes[scanner.random.integers(len(shapes))]
    if name == "pet":
        example = scanner.emission(shape)
    elif name != "ct" and scanner.chance(PLAIN[rank]):
        example = scanner.plain_scan(shape, scanner.thickness(True) if rank == 2 else None)
    else:
        example = scanner.scan(shape, ct=name == "ct", slices=rank == 2)
    if quiet:
        sigma = example.sigma * (scanner.between(0.0004, 0.005) / example.sigma.mean())
        noisy = example.clean + sigma * example.noise
        example = example._replace(noisy=noisy, sigma=sigma, floor=0 * sigma)
    whole = sample_of(example, rank, [*scanner.random.permutation(rank).tolist(), *range(rank, 3)])
    if scanner.chance(0.03):  # resampled by nearest neighbour
        axis = 2 + scanner.random.integers(3)
        whole = Sample(*[image.repeat_interleave(2, axis) for image in whole])
    return whole, td.profile_noise(whole.noisy, spacing=SPACINGS[rank])


class Patch(NamedTuple):
    """Slices are stacked along the first axis, as the stages take them."""

    sample: Sample
    level: Tensor
    """The noise map that the filter is given."""
    features: Tensor


def patches(scanner: Scanner, name: str, rank: int) -> Iterator[Patch]:
    """Yield training patches without end, shuffled across scans."""
    waiting: list[Patch] = []
    for drawn in itertools.count():
        is_quiet = name != "pet" and scanner.chance(QUIET)
        whole, profile = scan(scanner, name, rank, quiet=is_quiet)
        profile = shrunk(profile, torch.tensor(SHRINKAGE[name]))
        features = noise_features(profile, list(range(rank)))[0, :, CORRELATION]
        estimated, true = profile.map(), whole.sigma
        if name == "pet":  # its true map would give the uptake away
            true = gaussian(true[0, 0], [3, 3, 3 * (rank == 3)])[None, None]
        true = true * scanner.between(1, 2) if is_quiet else true
        is_certain = profile.sigma > 0 and (profile.uncertainty < MOST_UNCERTAINTY or name == "pet")
        for _ in range(PER_SCAN):
            levels = estimated if is_certain and scanner.chance(ESTIMATED) else true
            *images, level = _cut(scanner, [*whole, levels], whole.weight, rank)
            level = level * math.exp(scanner.random.normal(0, 0.04) * (levels is true))
            sample = Sample(*images)
            sample = _with_spike(scanner, sample) if scanner.chance(SPIKES) else sample
            waiting.append(Patch(sample, level, features))
        while len(waiting) > min(SHUFFLED, 3 * drawn + 20):
            yield waiting.pop(scanner.random.integers(len(waiting)))


def _with_spike(dice: Dice, sample: Sample) -> Sample:
    noisy, weight = sample.noisy.clone(), sample.weight.clone()
    place = tuple(dice.random.integers(noisy.shape))
    noisy[place], weight[place] = dice.random.choice([-1, 1]) * dice.between(2, 100), 0
    return sample._replace(noisy=noisy, weight=weight)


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


def loss(result: Tensor, sample: Sample, name: str = "mri-fast", harm: float = HARM) -> Tensor:
    """The logarithm of the error, so that all noise levels count alike; 0 for doing nothing."""
    weight = sample.weight * sample.valid
    weight = weight / ((sample.sigma.square() + 1e-12) * (weight.sum() + 50))

    def error(y: Tensor) -> Tensor:
        difference = _without_bias(y, sample.floor) - sample.clean
        squares = difference.square()
        if name == "pet":
            squares = squares + HOT_WEIGHT * (difference - HOT * sample.sigma).relu().square()
        return (squares * weight).sum() + FLOORS[name]

    change = (error(result) / error(sample.noisy)).log()
    return change + harm * change.relu()


def _without_bias(y: Tensor, sigma: Tensor) -> Tensor:
    """`remove_rician_bias`, with a chord in place of the root's infinitely steep start."""
    steep = y < 1.3 * sigma
    root = (y.square() - sigma.square()).where(~steep & (sigma > 0), 1.0).sqrt()
    return y.where(sigma == 0, root.where(~steep, y * math.sqrt(1 - 1.3**-2)))
