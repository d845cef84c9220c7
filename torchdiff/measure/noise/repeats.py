"""The noise as two repeats of a scan show it.

Their difference is noise, and whatever moved. Motion leaves its mark along edges and at low
frequencies, so the map's shape is taken from the difference's finest detail, away from edges.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy import ndimage
from torch import Tensor

from torchdiff.core.image import Image, keep
from torchdiff.measure.alignment import Alignment, aligned, are_unlike
from torchdiff.measure.noise.profile import NoiseProfile, from_map, joined, read_profile
from torchdiff.measure.noise.sampling import voxels_of

DOUBT = 0.05
_WINDOW = {1: 30.0, 2: 4.0, 3: 2.5}  # voxels, by the number of axes
_MOTION = 0.15  # voxels, by which edges are taken to be out of place even after aligning
_MOST_SQUARE = 10.0  # local variances; noise passes this once in 600 voxels
_ALIKE = 1.3  # repeats whose blind estimates are within this factor count as equally noisy
_SHARED = 0.7  # of the least that the blind estimate allows; a smaller difference shares noise


class Comparison(NamedTuple):
    """Of one volume and channel, in images shaped (1, 1, *spatial)."""

    second: Tensor
    """Aligned; NaN where it does not reach."""
    alignment: Alignment
    profile: NoiseProfile
    """Of the first scan."""
    ratio: float
    """The second scan's noise over the first's."""


def measured_profile(image: Image, repeat: Tensor, estimator: int | None) -> NoiseProfile:
    x = image.values.detach()
    if repeat.shape != x.shape:
        raise ValueError(
            f"the image has shape {tuple(x.shape)}, and its repeat {tuple(repeat.shape)}: "
            "give two on one grid."
        )
    valid = image.tissue().cpu()
    a, b, inside = (
        each.flatten(0, 1)[:, None, None] for each in (x.cpu(), repeat.detach().cpu(), valid)
    )
    found = [
        compare(Image(first, image.lengths, mask, x.dtype), second.to(x.dtype), estimator).profile
        for first, second, mask in zip(a, b, inside, strict=True)
    ]
    return joined(found, x.shape[:2]).to(x.device)


def align(image: Image, repeat: Tensor) -> tuple[Tensor, Alignment]:
    """For one volume and channel on the CPU."""
    a, b, valid = (each[0, 0].numpy() for each in (image.values, repeat, image.tissue()))
    found = aligned(a, b, valid)
    if are_unlike(a, found.image, valid):
        raise ValueError(
            "the two scans cannot be aligned by a shift, as their anatomy or their contrast "
            "differs: give two repeats of one scan, or denoise each by itself."
        )
    return torch.from_numpy(found.image)[None, None], found


def compare(image: Image, repeat: Tensor, estimator: int | None = None) -> Comparison:
    """For one volume and channel on the CPU. It refuses what is no pair of repeats."""
    a, (b, alignment) = image.values, align(image, repeat)
    valid = image.tissue() & b.isfinite()
    blind, other = (
        read_profile(voxels_of(image.with_values(each)), version=estimator) for each in (a, b)
    )
    is_bright = valid & (a + b >= (a + b)[valid].mean())  # each level would weigh air its own way
    ratio = float((other.map() / blind.map())[is_bright].median().nan_to_num(1, 1).clamp(0.1, 10))
    ratio = 1.0 if 1 / _ALIKE < ratio < _ALIKE else ratio
    noise = keep(valid, a - b) / math.hypot(1, ratio)
    level, tissue = _noise_map(noise, keep(valid, a + b) / 2, valid, image.axes)
    sigma = level[tissue].median().nan_to_num(0).reshape(1, 1)
    least = blind.map()[tissue].median() * (-4 * blind.doubt).exp()
    if not sigma > _SHARED * least.nan_to_num(0):
        raise ValueError(
            "the two scans differ by less than the noise of one, so their noise is not "
            "independent: give two separate acquisitions, or denoise one by itself."
        )
    grain = _grain(keep(valid, noise / level), tissue, image.axes)
    share = (blind.share * sigma / blind.sigma).nan_to_num(0.5).clamp(1e-3, 1.0)
    profile = from_map(level, sigma, grain, torch.full_like(sigma, DOUBT), share)
    return Comparison(b, alignment, profile, ratio)


def local_mean(values: Tensor, weights: Tensor, axes: Sequence[int], width: float) -> Tensor:
    """In a Gaussian window. Far from any weight it is the mean over the image."""
    widths = [width * (dim - 2 in axes) for dim in range(values.ndim)]
    weights = weights.to(values.dtype)
    total, count = (
        torch.from_numpy(ndimage.gaussian_filter(each.numpy(), widths, truncate=3.0))
        for each in (values * weights, weights)
    )
    prior = 1e-4 * count.mean()
    return ((total + prior * total.sum() / count.sum()) / (count + prior)).nan_to_num(0)


def _noise_map(
    noise: Tensor, mean: Tensor, valid: Tensor, axes: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """The map, and the voxels of tissue away from edges."""
    width = _WINDOW.get(len(axes), 1.0)
    fine = (noise - local_mean(noise, valid, axes, 1.0)).square()
    whole = (noise - local_mean(noise, valid, axes, 8.0)).square()
    smooth = local_mean(mean, valid, axes, 1.0)
    slopes = sum((torch.gradient(smooth, dim=axis + 2)[0].square() for axis in axes), 0 * smooth)
    variance = local_mean(fine, valid, axes, width)
    weights = valid / (1 + (_MOTION**2 * slopes / variance).nan_to_num(0))
    for _ in range(2):
        variance = local_mean(fine.minimum(_MOST_SQUARE * variance), weights, axes, width)

    # The finest detail holds a fixed share of the noise, which the calmer half of the tissue tells.
    is_bright = valid & (smooth >= smooth[valid].mean())
    tissue = is_bright & (weights >= weights[is_bright].median())
    shares = local_mean(whole, weights, axes, width) / local_mean(fine, weights, axes, width)
    return (variance * shares[tissue].nanmedian().nan_to_num(1)).sqrt(), tissue


def _grain(unit: Tensor, tissue: Tensor, axes: Sequence[int]) -> Tensor:
    """From differences between neighbours, which a drift of the signal does not change."""
    grain = unit.new_zeros(1, 1, unit.ndim - 2)
    for axis in axes:
        rises = unit.diff(dim=axis + 2)[tissue.narrow(axis + 2, 1, unit.shape[axis + 2] - 1)]
        squares = rises.square()
        squares = squares.minimum(2 * _MOST_SQUARE * squares.nanmedian())
        grain[0, 0, axis] = (1 - squares.nanmean() / 2).nan_to_num(0).clamp(-0.2, 0.99)
    return grain
