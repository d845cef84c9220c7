"""The wavelet estimate of white noise, from the Haar coefficients of small blocks."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.runtime import any_size, cached, concrete, size_tensor
from torchdiff.measure.noise.sampling import Voxels, runs
from torchdiff.measure.quantile import quantile

MEDIAN_OF_NORMAL = 0.6744897501960817
_MOST_BLOCKS = 2**17  # more would cost time and gain nothing: this is good to 0.5%
_MOST_STRIDE = 1024  # enough for a signal of a hundred million values
_AIR = 3.0  # a block this many sigmas above the image's floor holds tissue
_DARK = 0.25  # unless it has less than this fraction of the mean height, as the quiet air of CT has
_SLACK = 1.001  # keeps ties, which integer data abounds in, from being decided by rounding
# This many times more blocks at the rim of the padding than inside it mean a synthetic shape.
_RIM = 20


def white_noise(
    voxels: Voxels,
    repeats: Mapping[int, Tensor],
    fused: bool = False,
    skipped: Tensor | None = None,
) -> Tensor:
    """The wavelet estimate of sigma, shaped (N, C). `fused` allows the CPU kernel.

    `skipped` marks the images whose result is not needed, and may be any number.
    """
    blocks = (_take_any_size if any_size(voxels.shape[2:]) else _take)(voxels, repeats)
    if not voxels.shape[0]:
        return blocks.new_zeros(voxels.shape[:2])
    constants = (MEDIAN_OF_NORMAL, _AIR, _SLACK, _RIM, _DARK)
    if voxels.by_triton and skipped is not None:
        from torchdiff.measure.noise import wavelet_gpu

        sigma = wavelet_gpu.white_noise(blocks, skipped, constants)
    elif fused:
        from torchdiff.measure.noise.wavelet_cpu import fused_white_noise

        sigma = fused_white_noise(blocks, constants)
    else:
        sigma = haar(blocks).white_noise()
    for axis, repeated in repeats.items() if concrete(sigma) else ():
        stacked = repeated.sum(2) == repeated.shape[2] - 1  # one plane, over and over
        if stacked.any():
            within = voxels._replace(axes=tuple(other for other in voxels.axes if other != axis))
            others = {other: found for other, found in repeats.items() if other != axis}
            sigma = torch.where(stacked, white_noise(within, others, fused), sigma)
    return sigma


@cached
def _layout(sizes: tuple[int, ...], axes: tuple[int, ...]) -> tuple[int, list[tuple[slice, ...]]]:
    """The stride between blocks, and for each corner the index that picks it from all of them."""
    stride = 1
    while math.prod([max(size - 2, 0) // stride + 1 for size in sizes]) > _MOST_BLOCKS:
        stride += 1
    both, one = (slice(0, -1, stride), slice(1, None, stride)), (slice(0, None, stride),)
    ends = [both if axis in axes else one for axis in range(len(sizes))]
    return stride, list(itertools.product(*ends))


def _take(voxels: Voxels, repeats: Mapping[int, Tensor]) -> Tensor:
    """Blocks of two voxels a side on a regular grid, shaped (corners, N, C, *grid)."""
    stride, corners = _layout(voxels.shape[2:], voxels.axes)
    if voxels.in_memory and not repeats:
        parts = [voxels.pick(corner) for corner in corners]
        if not concrete(parts[0]):
            return torch.stack(parts)
        # On a small image NumPy takes a third of the time.
        return torch.from_numpy(np.array([part.numpy(force=True) for part in parts]))
    indices, split = [], list(voxels.shape[:2])
    for axis, size in enumerate(voxels.shape[2:]):
        side = 2 if axis in voxels.axes else 1
        starts = torch.arange(0, size + 1 - side, stride, device=voxels.device)
        indices.append(runs(starts, side, repeats.get(axis), voxels.by_triton))
        split += [len(starts), side]
    sides = list(range(3, len(split), 2))
    blocks = voxels.pick(indices).reshape(split).movedim(sides, list(range(len(sides))))
    return blocks.flatten(0, len(sides) - 1).contiguous()


def _take_any_size(voxels: Voxels, repeats: Mapping[int, Tensor]) -> Tensor:
    """The blocks of `_take` for dynamic shapes: a list of fixed length, padded with NaN."""
    sizes = [size_tensor(size) for size in voxels.shape[2:]]
    strides = torch.arange(1, _MOST_STRIDE + 1)
    totals = math.prod([(size - 2).clamp_min(0) // strides + 1 for size in sizes], start=strides**0)
    stride = 1 + (totals > _MOST_BLOCKS).sum()
    image = voxels.pick([slice(None)] * len(sizes))
    # An axis that takes no part has one more plane of blocks than is counted above.
    left = torch.arange(_MOST_BLOCKS * 2 ** (len(sizes) - len(voxels.axes)))
    corners, pitch = [torch.zeros_like(left).to(image.device)], torch.ones((), dtype=torch.long)
    for axis, size in reversed(list(enumerate(sizes))):
        side = 2 if axis in voxels.axes else 1
        count = (size - side) // stride + 1
        planes = runs(left % count * stride, side, repeats.get(axis)).to(image.device)
        ends = planes.reshape(*planes.shape[:-1], -1, side).unbind(-1)
        corners = [corner + end * pitch for end in ends for corner in corners]
        left, pitch = left // count, pitch * size
    flat, is_block = image.flatten(2), (left == 0).to(image.device)
    values = [flat.gather(2, corner.expand(*flat.shape[:2], -1)) for corner in corners]
    return torch.stack(values).where(is_block, math.nan)


class Haar(NamedTuple):
    """Statistics of each block, shaped (N, C, blocks).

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
        count = self.usable.sum(-1, keepdim=True)
        mean = self.height.where(self.usable, 0.0).sum(-1, keepdim=True) / count.clamp_min(1)
        tissue = self.usable & (self.height > (_AIR * sigma.unsqueeze(-1)).maximum(_DARK * mean))
        enough = (count // 50).clamp_min(32)
        return tissue | (self.usable & (tissue.sum(-1, keepdim=True) < enough))

    def flattest(self, sigma: Tensor, fraction: float) -> Tensor:
        """A mask of the least steep `fraction` of the tissue."""
        tissue = self.tissue(sigma)
        limit = quantile(self.steepness, tissue, fraction).unsqueeze(-1) * _SLACK
        return tissue & (self.steepness <= limit)

    def white_noise(self) -> Tensor:
        sigma = quantile(self.size, self.usable, 0.5) / MEDIAN_OF_NORMAL
        # Air has less noise, so the first threshold between air and tissue is too low.
        for _ in range(2):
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
    usable = _outside_padding(low, high, finite)
    height = mean / count - torch.where(usable, low, math.inf).amin(-1, keepdim=True)
    return Haar(usable, height, steepness, size)


def _outside_padding(low: Tensor, high: Tensor, finite: Tensor) -> Tensor:
    """A mask of the blocks without padding or clipping, from each block's minimum and maximum."""
    flat = finite & (low == high)
    # Blocks that touch the least value are cut by a mask or clipped. So are those that touch the
    # greatest, if it fills whole blocks.
    least = torch.where(finite, low, math.inf).amin(-1, keepdim=True)
    most = torch.where(finite, high, -math.inf).amax(-1, keepdim=True)
    clipped = (flat & (low == most)).any(-1, keepdim=True)
    within = finite & (low > least) & (clipped.logical_not() | (high < most))
    # Padding is also flat at 0 or below, or at the value that most other flat blocks have. The
    # remaining flat blocks are evidence that there is no noise.
    flat_within = within & flat & (low > 0)
    fill = quantile(low, flat_within, 0.5).unsqueeze(-1)
    usable = within & (flat.logical_not() | (flat_within & (low != fill)))
    rim = (finite & (flat | within).logical_not()).sum(-1, keepdim=True)
    return usable & (usable.sum(-1, keepdim=True) * _RIM >= rim)
