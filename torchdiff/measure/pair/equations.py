"""Local means, and the local correlation of two images."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.stencil import line

VARIANCE_FLOOR = 1e-6
"""Added to both local variances. Callers measure intensity in units of the noise."""


class Window(NamedTuple):
    """A separable window, the same along each of `axes`."""

    axes: tuple[int, ...]
    weights: Sequence[float]
    before: int
    """How many of the weights lie before the voxel."""
    dilation: int = 1

    @property
    def reach(self) -> int:
        return max(self.before, len(self.weights) - 1 - self.before) * self.dilation

    def total(self, x: Tensor, backend: str) -> Tensor:
        """The weighted sum around each voxel, with zeros beyond the border."""
        rank, after = x.ndim - 2, len(self.weights) - 1 - self.before
        for axis in self.axes:
            pad = [0, 0] * (rank - 1 - axis) + [self.before * self.dilation, after * self.dilation]
            x = line(self.weights, axis, rank, self.dilation).gather(F.pad(x, pad), backend)
        return x


def local_moments(
    first: Tensor, second: Tensor, valid: Tensor | None, window: Window, backend: str
) -> tuple[Tensor, Tensor]:
    """The correlation coefficient, and the mean of (first - second)^2 / 4, over valid voxels.

    Both images must be 0 where they are not valid. The sums are taken in float64: a variance of
    100 at 1000 HU is lost in float32.
    """
    a, b = first.double(), second.double()
    present = a.new_ones(1, 1, *a.shape[2:]) if valid is None else valid.double()
    weight = window.total(present, backend).clamp_min(math.ulp(1.0))

    def mean(x: Tensor) -> Tensor:
        return window.total(x, backend) / weight

    mean_a, mean_b, apart = mean(a), mean(b), mean((a - b).square())
    spread_a = (mean(a * a) - mean_a * mean_a).clamp_min(0)
    spread_b = (mean(b * b) - mean_b * mean_b).clamp_min(0)
    shared = (spread_a + spread_b - apart + (mean_a - mean_b).square()) / 2
    correlation = shared * ((spread_a + VARIANCE_FLOOR) * (spread_b + VARIANCE_FLOOR)).rsqrt()
    return correlation.clamp(-1, 1).to(first.dtype), (apart / 4).to(first.dtype)
