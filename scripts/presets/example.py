"""A simulated scan with its truth, and the random choices that go into one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from presets.operators import correlation
from torch import Tensor


class Example(NamedTuple):
    """A simulated scan and its ground truth, as volumes of one shape."""

    noisy: Tensor
    clean: Tensor
    sigma: Tensor
    tissue: Tensor
    noise: Tensor
    """A sample of noise with the same correlation and unit variance."""
    floor: Tensor
    """What a magnitude image adds to the signal, in quadrature; 0 for other images."""

    @property
    def correlation(self) -> Tensor:
        """The correlation of the noise in neighbouring voxels, along each axis."""
        return torch.stack([correlation(self.noise, axis) for axis in range(3)])


class Dice:
    def __init__(self, seed: int) -> None:
        """A source of random choices. The seed also sets torch's generator."""
        self.random = np.random.default_rng(seed)
        torch.manual_seed(self.random.integers(2**31))

    def chance(self, probability: float) -> bool:
        return self.random.uniform() < probability

    def between(self, low: float, high: float) -> float:
        """Draw from the log-uniform distribution between low and high."""
        return math.exp(self.random.uniform(math.log(low), math.log(high)))

    def field(self, shape: Sequence[int]) -> Tensor:
        """A smooth random field with a standard deviation of about 1."""
        scale = self.between(12, 60)
        knots = torch.randn(1, 1, *[2 + int(size / scale) for size in shape])
        return 1.4 * F.interpolate(knots, tuple(shape), mode="trilinear", align_corners=True)[0, 0]
