"""Local means, and the local correlation of two images."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.stencil import Stencil, line

VARIANCE_FLOOR = 1e-6
"""Added to both local variances. Callers measure intensity in units of the noise."""

_LEAST_WEIGHT = 1e-16


class Window(NamedTuple):
    """A separable window, the same along each of `axes`."""

    axes: tuple[int, ...]
    weights: Sequence[float]
    before: int
    """How many of the weights lie before the voxel."""
    dilation: int = 1

    @property
    def radius(self) -> int:
        return max(self.before, len(self.weights) - 1 - self.before) * self.dilation

    def along(self, axis: int, x: Tensor) -> tuple[Stencil, Tensor]:
        """The weights on one axis, and x with the zeros that they meet beyond its border."""
        rank, after = x.ndim - 2, len(self.weights) - 1 - self.before
        pad = [0, 0] * (rank - 1 - axis) + [self.before * self.dilation, after * self.dilation]
        return line(self.weights, axis, rank, self.dilation), F.pad(x, pad)


def local_moments(
    first: Tensor, second: Tensor, valid: Tensor | None, window: Window, backend: str
) -> tuple[Tensor, Tensor]:
    """The correlation coefficient, and the mean of (first - second)^2 / 4, over valid voxels.

    Both images must be 0 where they are not valid. Windows are merged along one axis after another,
    with each variance taken about its own mean: a mean of squares would lose it at 1000 HU.
    """
    weight = first.new_ones(1, 1, *first.shape[2:]) if valid is None else valid.to(first.dtype)
    means = torch.stack([first, second, first - second])
    spreads = torch.zeros_like(means)
    for axis in window.axes:
        weight, means, spreads = _merged(window, axis, weight, means, spreads, backend)
    (spread_a, spread_b, spread_apart), offset = spreads.unbind(), means.select(0, 2)
    shared = (spread_a + spread_b - spread_apart) / 2
    scale = (spread_a + VARIANCE_FLOOR).rsqrt() * (spread_b + VARIANCE_FLOOR).rsqrt()
    return (shared * scale).clamp(-1, 1), (spread_apart + offset * offset) / 4


def _merged(
    window: Window, axis: int, weight: Tensor, means: Tensor, spreads: Tensor, backend: str
) -> tuple[Tensor, Tensor, Tensor]:
    stencil, weights = window.along(axis, weight)
    total = stencil.gather(weights, backend)
    inverse = total.clamp_min(_LEAST_WEIGHT).reciprocal()
    fractions = [
        part * inverse * w for part, w in zip(stencil.views(weights), window.weights, strict=True)
    ]
    # The stack of images counts as one more spatial axis in front, which a view does not mind.
    near_means, near_spreads = (
        stencil.views(window.along(axis + 1, each)[1]) for each in (means, spreads)
    )
    mean = spread = torch.zeros_like(means)
    for fraction, near in zip(fractions, near_means, strict=True):
        mean = torch.addcmul(mean, fraction, near)
    for fraction, near, own in zip(fractions, near_means, near_spreads, strict=True):
        apart = near - mean
        spread = torch.addcmul(spread, fraction, torch.addcmul(own, apart, apart))
    return total, mean, spread
