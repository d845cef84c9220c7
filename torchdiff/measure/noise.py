"""Estimates of the noise's standard deviation, and the bias of magnitude images."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, check_choice, check_range
from torchdiff.core.image import Image, admit, keep, per_channel, root
from torchdiff.core.stencil import cut
from torchdiff.measure.quantile import quantile
from torchdiff.measure.windows import quietest_windows

_MEDIAN_OF_NORMAL = 0.6744897501960817
_MOST_BLOCKS = 2**17  # more would cost time and gain no accuracy: this is good to about 0.5%
_AIR = 3.0  # a block this many sigmas above the image's floor holds tissue


def estimate_noise(x: Tensor, *, method: str = "wavelet", mask: Tensor | None = None) -> Tensor:
    """Estimate the standard deviation of the noise in tissue.

    Args:
        x: An image shaped (N, C, *spatial).
        method: ``"wavelet"`` takes the median absolute diagonal Haar coefficient of the flatter
            half of the tissue. ``"window"`` is Gerig's figure, the deviation in the quietest 8x8
            window of tissue, which reads low by design.
        mask: The voxels to look at. Padding and non-finite voxels are left out anyway.

    Returns:
        Intensity units, shaped (N, C), without a gradient; 0 for an image without noise.

    >>> x = 100 + 5 * torch.randn(1, 1, 256, 256, generator=torch.Generator().manual_seed(0))
    >>> round(estimate_noise(x).item())
    5
    """
    check_choice("method", method, ("wavelet", "window"))
    image = admit(x, mask=mask)
    return quietest_windows(image).tissue if method == "window" else wavelet_noise(image)


def block_corners(shape: Sequence[int]) -> list[tuple[slice, ...]]:
    """For each corner of a 2x2x2 block, the index that picks it from all sampled blocks."""
    stride = 1
    while math.prod([(max(size - 2, 0)) // stride + 1 for size in shape]) > _MOST_BLOCKS:
        stride += 1
    ends = [
        (slice(0, -1, stride), slice(1, None, stride)) if n > 1 else (slice(None),) for n in shape
    ]
    return list(itertools.product(*ends))


def wavelet_noise(image: Image) -> Tensor:
    values = image.values.detach()
    if not values.shape[0]:
        return values.new_zeros(values.shape[:2])
    corners = block_corners(values.shape[2:])
    blocks = torch.stack([cut(values, corner) for corner in corners]).flatten(3)
    if image.mask is not None:
        mask = image.mask.expand_as(values)
        inside = torch.stack([cut(mask, corner) for corner in corners]).flatten(3)
        blocks = torch.where(inside, blocks, math.nan)
    return noise_of_blocks(blocks)


def haar(blocks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each block's mean, its gradient's size and its absolute orthonormal diagonal coefficient.

    `blocks` has the corners on its first axis. For white noise the three are independent, so
    choosing blocks by the first two does not bias the third.
    """
    mean = diagonal = blocks
    slopes: list[Tensor] = []
    while mean.shape[0] > 1:
        (near, far), (first, second) = mean.chunk(2), diagonal.chunk(2)
        slopes = [torch.add(*slope.chunk(2)) for slope in slopes] + [far - near]
        mean, diagonal = near + far, second - first
    count, mean = blocks.shape[0], mean.squeeze(0)
    # With one axis the only slope is the coefficient itself.
    steepness = torch.cat(slopes).abs().sum(0) if count > 2 else torch.zeros_like(mean)
    return mean / count, steepness, diagonal.squeeze(0).abs() * ((count > 1) / math.sqrt(count))


def noise_of_blocks(blocks: Tensor) -> Tensor:
    """The noise from blocks shaped (corners, N, C, blocks)."""
    mean, steepness, size = haar(blocks)
    low, high = blocks.amin(0), blocks.amax(0)
    usable = (mean.abs() < math.inf) & ((high > low) | (low > 0))  # flat at 0 or below: padding
    # Blocks that touch the least value are cut by a mask or by clipping.
    least = torch.where(mean.abs() < math.inf, low, math.inf).amin(-1, keepdim=True)
    usable = usable & (low > least)
    height = mean - torch.where(usable, low, math.inf).amin(-1, keepdim=True)
    enough = (usable.sum(-1, keepdim=True) // 50).clamp_min(32)
    sigma = quantile(size, usable, 0.5) / _MEDIAN_OF_NORMAL
    for _ in range(2):  # air reads low, so the first line drawn between air and tissue is low too
        tissue = usable & (height > _AIR * sigma.unsqueeze(-1))
        scarce = tissue.sum(-1, keepdim=True) < enough
        tissue = tissue | (usable & scarce)
        # The slack keeps ties, which integer data abounds in, from being decided by rounding.
        flat = steepness <= quantile(steepness, tissue, 0.5).unsqueeze(-1) * 1.001
        sigma = quantile(size, tissue & flat, 0.5) / _MEDIAN_OF_NORMAL
    return sigma


def noise_level(image: Image, sigma: Scalar | None) -> Tensor:
    """The given or else the estimated noise, shaped to broadcast to the image."""
    if sigma is None:
        sigma = wavelet_noise(image)
    else:
        check_range("sigma", sigma, zero=True)
    return per_channel("sigma", sigma, image.values)


def remove_rician_bias(y: Tensor, sigma: Scalar) -> Tensor:
    """Remove the offset that noise gives a magnitude image: sqrt(max(y^2 - sigma^2, 0)).

    Args:
        y: A filtered magnitude image shaped (N, C, *spatial).
        sigma: The noise before filtering: a number, (N, C), or a map that broadcasts to `y`.

    >>> remove_rician_bias(torch.tensor([[[5.0, 2.0]]]), 3.0)
    tensor([[[4., 0.]]])
    """
    image = admit(y)
    valid, level = image.valid(), noise_level(image, sigma)
    u = keep(valid, image.values)
    return keep(valid, root((u - level).clamp_min(0) * (u + level)), image.values).to(image.dtype)
