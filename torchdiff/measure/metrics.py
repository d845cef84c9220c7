"""Scores against a ground truth. Each gives one value per sample, in float64 on the CPU."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.checks import check_range
from torchdiff.core.image import checked_image
from torchdiff.core.runtime import widest


def _widened(image: Tensor) -> Tensor:
    values = checked_image(image).values
    return values.to(widest(values))


def _pair(result: Tensor, truth: Tensor, data_range: float | None) -> tuple[Tensor, Tensor, Tensor]:
    a, b = (_widened(image) for image in (result, truth))
    if a.shape != b.shape:
        raise ValueError(
            f"the result has shape {tuple(a.shape)} and the truth {tuple(b.shape)}: "
            "compare images on one grid."
        )
    if data_range is not None:
        check_range("data_range", data_range)
        return a, b, a.new_full(a.shape[:1], data_range)
    span = b.flatten(1).amax(1) - b.flatten(1).amin(1)
    if not ((span > 0) & (span < math.inf)).all():
        raise ValueError("the truth is constant or not finite, so has no range: give data_range=.")
    return a, b, span


def relative_error(result: Tensor, truth: Tensor, *, data_range: float | None = None) -> Tensor:
    """RE: the root-mean-square error in percent of `data_range`, by default the truth's range."""
    a, b, span = _pair(result, truth, data_range)
    return 100 * (a - b).flatten(1).square().mean(1).sqrt() / span


def psnr(result: Tensor, truth: Tensor, *, data_range: float | None = None) -> Tensor:
    """The peak signal-to-noise ratio in decibels.

    Examples:
        >>> import torch
        >>> psnr(torch.ones(1, 1, 8), torch.zeros(1, 1, 8), data_range=100)
        tensor([40.], dtype=torch.float64)
    """
    return 20 * (100 / relative_error(result, truth, data_range=data_range)).log10()


def site_disagreement(result: Tensor, truth: Tensor, *, data_range: float | None = None) -> Tensor:
    """NSD: the percentage of voxels that are off by more than a tenth of the range."""
    a, b, span = _pair(result, truth, data_range)
    return 100 * ((a - b).flatten(1).abs() > 0.1 * span[:, None]).to(a).mean(1)


def ssim(result: Tensor, truth: Tensor, *, data_range: float | None = None) -> Tensor:
    """scikit-image's structural similarity, in windows of 7 voxels a side. It has no gradient."""
    from skimage.metrics import structural_similarity

    a, b, span = _pair(result, truth, data_range)
    shape = (a.shape[1], *[size for size in a.shape[2:] if size > 1])
    if min(shape[1:], default=0) < 7:
        raise ValueError(f"the image has shape {tuple(a.shape)}: SSIM needs sides of 7 or more.")
    scores = [
        structural_similarity(x.reshape(shape), y.reshape(shape), data_range=r, channel_axis=0)
        for x, y, r in zip(*[tensor.numpy(force=True) for tensor in (a, b, span)], strict=True)
    ]
    return a.new_tensor(scores)


def entropy(image: Tensor, reference: Tensor) -> Tensor:
    """Each channel's entropy in bits, over 256 bins that span the range of `reference`."""
    low, high = reference.detach().flatten(2).aminmax(dim=2, keepdim=True)
    bins = (
        ((image.detach().flatten(2) - low) / (high - low) * 256).nan_to_num(0).clamp(0, 255).long()
    )
    counts = bins.new_zeros(*bins.shape[:2], 256).scatter_add(
        2, bins, bins.new_ones(()).expand_as(bins)
    )
    fractions = counts.to(image.dtype) / bins.shape[2]
    return fractions.xlogy(fractions).sum(2) / -math.log(2)


def repeat_gain(
    result: Tensor, first: Tensor, second: Tensor, *, mask: Tensor | None = None
) -> Tensor:
    """The decibels by which filtering brought a real scan closer to its unknown truth.

    Two repeats of a scan have the same anatomy and independent noise, of variance
    v = mean((first - second)^2) / 2. The result's own error is mean((result - second)^2) - v, and
    the gain is v over that. It is 0 for no filter, and negative if more anatomy was removed than
    noise. Motion counts as noise that cannot be removed, so gains read low on living subjects.

    Args:
        result: `first` after filtering. It must not depend on `second`.
        first: One repeat.
        second: The other, on the same grid and at the same scale.
        mask: Where to score. By default that is tissue: where the repeats' mean, blurred by a
            voxel along the first two axes, exceeds a quarter of its 98th percentile. That suits
            magnitude MR; for CT give a mask.

    Returns:
        Shaped (N,), without a gradient. It is infinite if the error is too small to measure.

    Examples:
        >>> import torch
        >>> generator = torch.Generator().manual_seed(0)
        >>> a, b, c = 100 + torch.randn(3, 1, 1, 400, 400, generator=generator)
        >>> round(repeat_gain((a + c) / 2, a, b).item())
        3
    """
    y, a, b = (_widened(image).detach() for image in (result, first, second))
    if not y.shape == a.shape == b.shape:
        raise ValueError(
            f"the result has shape {tuple(y.shape)}, and the repeats {tuple(a.shape)} and "
            f"{tuple(b.shape)}: compare images on one grid."
        )
    inside = bright_tissue((a + b) / 2) if mask is None else checked_image(a, mask=mask).mask
    inside = (y + a + b).isfinite().logical_and(torch.as_tensor(inside))
    noise, error = ((u - b).where(inside, 0).square().flatten(1).sum(1) for u in (a, y))
    if not (noise > 0).all():
        raise ValueError(
            "the repeats do not differ in any voxel that is scored: give two separate scans, "
            "and a mask that covers their tissue."
        )
    return 10 * (noise / (2 * error - noise).clamp_min(0)).log10()


def bright_tissue(x: Tensor, plane: Sequence[int] = (0, 1)) -> Tensor:
    """Where x, blurred along the spatial axes `plane`, exceeds a quarter of its 98th percentile."""
    from scipy.ndimage import gaussian_filter

    widths = [0, 0, *[int(axis in plane) for axis in range(x.ndim - 2)]]
    blurred = gaussian_filter(x.nan_to_num(0, 0, 0).numpy(force=True), widths)
    bright = np.percentile(blurred, 98, tuple(range(2, x.ndim)), keepdims=True)
    return torch.from_numpy(blurred > bright / 4).to(x.device)
