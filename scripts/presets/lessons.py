"""What the filters are trained on: simulated scans as the shipped estimate reads them, and the loss."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from presets.scanner import Example, Scanner
from torch import Tensor

import torchdiff as td
from torchdiff.core.image import admit
from torchdiff.measure.noise.profile import circumstances

SCANS = {3: [(48, 48, 24), (36, 36, 36)], 2: [(80, 80, 3), (64, 64, 6)]}
PATCHES = {3: (20, 20, 20), 2: (52, 52, 1)}
PER_SCAN = {3: 4, 2: 6}
PLAIN = {3: 0.4, 2: 0.15}
SHUFFLED = 600
TOLD = 0.3
"""The share of patches that get a plain sigma, as from a user, and no profile."""
HARM = 2.0
"""A decibel lost costs so many more than a decibel gained earns."""


class Lesson(NamedTuple):
    """Images shaped (1, 1, *spatial), or a batch of them."""

    noisy: Tensor
    clean: Tensor
    sigma: Tensor
    rician: Tensor
    """Sigma again, or 0 for Gaussian noise."""
    weight: Tensor
    valid: Tensor


def scan(scanner: Scanner, rank: int, ct: bool) -> tuple[Lesson, td.NoiseProfile]:
    shapes = SCANS[rank]
    shape = shapes[scanner.random.integers(len(shapes))]
    if not ct and scanner.chance(PLAIN[rank]):
        example = scanner.plain_scan(shape)
    else:
        example = scanner.scan(shape, ct=ct, slices=rank == 2)
    order = [*scanner.random.permutation(rank).tolist(), *range(rank, 3)]
    flips = [axis for axis in range(3) if scanner.chance(0.5)]
    images = [image.permute(order).flip(flips)[None, None] for image in _images(example)]
    if scanner.chance(0.02):  # resampled by nearest neighbour
        axis = 2 + scanner.random.integers(rank)
        images = [image.repeat_interleave(2, axis) for image in images]
    spacing = (1, 1, 1 if rank == 3 else math.inf)
    valid = admit(images[0], spacing).tissue()
    return Lesson(*images, valid), td.profile_noise(images[0], spacing=spacing)


def _images(example: Example) -> list[Tensor]:
    weight = 0.15 + 0.85 * example.tissue.float()
    return [example.noisy, example.clean, example.sigma, example.sigma * example.rician, weight]


class Patch(NamedTuple):
    lesson: Lesson
    level: Tensor
    """The noise as the filter is told it."""
    figures: Tensor


def patches(scanner: Scanner, rank: int, ct: bool) -> Iterator[Patch]:
    """Without end, and shuffled across scans."""
    waiting: list[Patch] = []
    while True:
        whole, profile = scan(scanner, rank, ct)
        levels, figures = profile.map(), circumstances(profile, list(range(rank)))[0]
        for _ in range(PER_SCAN[rank] * bool(profile.sigma > 0)):
            *images, level = _cut(scanner, [*whole, levels], whole.weight, PATCHES[rank])
            lesson = Lesson(*images)
            if not scanner.chance(TOLD):
                waiting.append(Patch(lesson, level, figures))
            else:
                guess = lesson.sigma * math.exp(scanner.random.uniform(-0.48, 0.42))
                waiting.append(Patch(lesson, guess if scanner.chance(0.8) else level, 0 * figures))
        while len(waiting) > SHUFFLED:
            yield waiting.pop(scanner.random.integers(len(waiting)))


def _cut(scanner: Scanner, images: list[Tensor], weight: Tensor, sides: tuple[int, ...]) -> list:
    """One place, mostly in tissue, from all images; padded with zeros where they are too small."""
    for _ in range(5):
        starts = [
            scanner.random.integers(max(n - s, 0) + 1)
            for n, s in zip(weight.shape[2:], sides, strict=True)
        ]
        region = (..., *[slice(start, start + s) for start, s in zip(starts, sides, strict=True)])
        if weight[region].mean() > scanner.random.uniform(0.2, 0.8):
            break
    room = [
        n for s, m in zip(sides[::-1], weight[region].shape[::-1], strict=False) for n in (0, s - m)
    ]
    return [torch.nn.functional.pad(image[region], room).squeeze(4) for image in images]


def loss(result: Tensor, lesson: Lesson, floor: float = 0.02) -> Tensor:
    """The error in the logarithm, so that all noise levels count alike; 0 for doing nothing.

    Errors below `floor` noise variances count for little, which keeps blank patches in check.
    """
    weight = (lesson.weight * lesson.valid / (lesson.sigma.square() + 1e-12)).flatten(1)
    count = (lesson.weight * lesson.valid).flatten(1).sum(1) + 50

    def error(y: Tensor) -> Tensor:
        squares = (_without_bias(y, lesson.rician) - lesson.clean).square().flatten(1)
        return (squares * weight).sum(1) / count + floor

    change = (error(result) / error(lesson.noisy)).log()
    return (change + HARM * change.relu()).mean()


def _without_bias(y: Tensor, sigma: Tensor) -> Tensor:
    """`remove_rician_bias`, with a chord in place of the root's infinitely steep start."""
    steep = y < 1.3 * sigma
    root = (y.square() - sigma.square()).where(~steep & (sigma > 0), 1.0).sqrt()
    return y.where(sigma == 0, root.where(~steep, y * math.sqrt(1 - 1.3**-2)))
