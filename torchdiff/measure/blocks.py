"""Small blocks sampled from an image, and what their Haar coefficients say of the noise."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.image import Image
from torchdiff.core.runtime import cached, concrete
from torchdiff.core.stencil import cut
from torchdiff.kernels import noise
from torchdiff.measure.quantile import quantile

MEDIAN_OF_NORMAL = 0.6744897501960817
_AIR = 3.0  # a block this many sigmas above the image's floor holds tissue
_SLACK = 1.001  # keeps ties, which integer data abounds in, from being decided by rounding


class Sampling(NamedTuple):
    """Blocks of two voxels a side, `lag` apart, on a grid that has at most `most` of them."""

    lag: int
    most: int

    def stride(self, shape: Sequence[int]) -> int:
        stride = 1
        while math.prod([max(size - 1 - self.lag, 0) // stride + 1 for size in shape]) > self.most:
            stride += 1
        return stride

    def corners(self, shape: Sequence[int]) -> list[tuple[slice, ...]]:
        """For each corner, the index that picks it from all blocks. A short axis has one end."""
        stride, lag = self.stride(shape), self.lag
        ends = [
            (slice(0, -lag, stride), slice(lag, None, stride))
            if size > lag
            else (slice(0, None, stride),)
            for size in shape
        ]
        return list(itertools.product(*ends))

    def take(self, image: Image) -> Tensor:
        """Shaped (corners, N, C, *grid), with NaN where masked."""
        values = image.values.detach()
        corners = _corners(self, tuple(values.shape[2:]))

        def stacked(x: Tensor) -> Tensor:
            if not concrete(x):
                return torch.stack([cut(x, corner) for corner in corners])
            array: Any = x.numpy(force=True)  # on a small image NumPy takes a third of the time
            return torch.from_numpy(np.array([array[..., *corner] for corner in corners]))

        if image.mask is None:
            return stacked(values)
        return torch.where(stacked(image.mask.expand_as(values)), stacked(values), math.nan)


_corners = cached(Sampling.corners)


class Haar(NamedTuple):
    """Figures of each block, shaped (N, C, blocks).

    For white noise the height, the steepness and the size are independent, so choosing blocks by
    the first two does not bias the third.
    """

    usable: Tensor
    height: Tensor
    """The mean, above the darkest usable voxel."""
    steepness: Tensor
    size: Tensor
    """The absolute orthonormal diagonal coefficient."""

    def tissue(self, sigma: Tensor) -> Tensor:
        """The usable blocks that are not air; all of them, if that leaves too few."""
        tissue = self.usable & (self.height > _AIR * sigma.unsqueeze(-1))
        enough = (self.usable.sum(-1, keepdim=True) // 50).clamp_min(32)
        return tissue | (self.usable & (tissue.sum(-1, keepdim=True) < enough))

    def flattest(self, sigma: Tensor, share: float) -> Tensor:
        """The least steep `share` of the tissue."""
        tissue = self.tissue(sigma)
        limit = quantile(self.steepness, tissue, share).unsqueeze(-1) * _SLACK
        return tissue & (self.steepness <= limit)

    def white_noise(self) -> Tensor:
        sigma = quantile(self.size, self.usable, 0.5) / MEDIAN_OF_NORMAL
        for _ in range(2):  # air reads low, so the first line between air and tissue is low too
            sigma = quantile(self.size, self.flattest(sigma, 0.5), 0.5) / MEDIAN_OF_NORMAL
        return sigma


def haar(blocks: Tensor) -> Haar:
    blocks = blocks.flatten(3)
    mean = diagonal = blocks
    slopes: list[Tensor] = []
    while mean.shape[0] > 1:
        (near, far), (first, second) = mean.chunk(2), diagonal.chunk(2)
        slopes = [torch.add(*slope.chunk(2)) for slope in slopes] + [far - near]
        mean, diagonal = near + far, second - first
    count, mean = blocks.shape[0], mean.squeeze(0)
    # With one axis the only slope is the coefficient itself.
    steepness = torch.cat(slopes).abs().sum(0) if count > 2 else torch.zeros_like(mean)
    size = diagonal.squeeze(0).abs() * ((count > 1) / math.sqrt(count))
    low, high, finite = blocks.amin(0), blocks.amax(0), mean.abs() < math.inf
    # Padding is flat at 0 or below; blocks that touch the least value are cut by a mask or clipped.
    least = torch.where(finite, low, math.inf).amin(-1, keepdim=True)
    usable = finite & ((high > low) | (low > 0)) & (low > least)
    height = mean / count - torch.where(usable, low, math.inf).amin(-1, keepdim=True)
    return Haar(usable, height, steepness, size)


def fused_white_noise(blocks: Tensor) -> Tensor:
    """``haar(blocks).white_noise()``, for blocks in CPU memory."""
    return noise.white_noise(blocks, (MEDIAN_OF_NORMAL, _AIR, _SLACK))
