"""PET, as an iterative reconstruction leaves it: coarse, skewed noise that grows with the signal.

Its law is close to log-normal (Barrett, Wilson and Tsui 1994), which is far cheaper to draw than a
reconstruction is to run.
"""

import torch
from presets.example import Dice, Example
from presets.operators import gaussian
from torch import Tensor


def emission_scan(dice: Dice, anatomy: Tensor) -> Example:
    """Simulate a PET scan whose uptake follows `anatomy`, which has a peak of about 1."""
    shape, width = anatomy.shape, dice.between(0.35, 1.5)
    uptake = (anatomy - 0.06).clamp_min(0) ** dice.between(0.15, 1.2)
    uptake = gaussian(_with_hot_spots(dice, uptake), [dice.between(0.7, 1.6)] * 3)
    tissue = uptake > 0.12
    # Where nothing was emitted, each iteration takes the image a step closer to 0.
    outside = dice.between(1e-9, 1e-3) if dice.chance(0.5) else dice.between(1e-3, 0.04)
    clean = (uptake - 2e-3).clamp_min(0) + outside * (
        dice.between(0.1, 2) * dice.field(shape)
    ).exp()

    white = torch.randn(shape)
    noise = gaussian(white, [width, width, width * dice.between(0.4, 1.1)])
    if dice.chance(0.5):  # the lowest frequencies, which many rays measure, are the surest
        noise -= dice.random.uniform(0.3, 0.9) * gaussian(noise, [dice.between(1.2, 3)] * 3)
    noise /= noise.std()
    relative = dice.between(0.04, 0.6) * clean ** dice.random.uniform(-0.55, 0)
    relative = (relative * (dice.between(0.03, 0.2) * dice.field(shape)).exp()).clamp_max(1.5)
    spread = relative.square().log1p().sqrt()
    noisy = clean * (spread * noise - spread.square() / 2).exp()
    sigma = relative * clean
    sigma = sigma.clamp_min(0.03 * sigma.mean())  # or errors in the air would outweigh all others
    return Example(noisy, clean, sigma, tissue, noise, torch.zeros(shape))


def _with_hot_spots(dice: Dice, uptake: Tensor) -> Tensor:
    places = torch.meshgrid([torch.arange(size) for size in uptake.shape], indexing="ij")
    for _ in range(dice.random.integers(5)):
        centre = dice.random.uniform(0, uptake.shape)
        distance = sum((place - at) ** 2 for place, at in zip(places, centre, strict=True)).sqrt()
        inside = (dice.between(1.2, 9) - distance).clamp(0, 1)
        uptake = uptake * (1 + inside * (dice.between(0.5, 8) if dice.chance(0.85) else -1))
    return uptake
