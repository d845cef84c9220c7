"""Measures the noise from the difference of two repeats of a scan.

Their difference is noise, and whatever moved. Motion leaves its mark along edges and at low
frequencies, so the map's shape is taken from the difference's finest detail, away from edges.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from torchdiff.core.image import Image, checked_image, keep
from torchdiff.measure.alignment import Alignment, Placement, aligned, are_unlike
from torchdiff.measure.noise.profile import NoiseProfile, from_map, joined, read_profile
from torchdiff.measure.noise.sampling import voxels_of
from torchdiff.measure.resampling import nearest

UNCERTAINTY = 0.05
_WINDOW = {1: 30.0, 2: 4.0, 3: 2.5}  # voxels, by the number of axes
_MOTION = 0.15  # voxels, by which edges are taken to be out of place even after aligning
_MOST_SQUARE = 10.0  # in local variances; noise exceeds this once in 600 voxels
REMEDY = "Give separate acquisitions of one scan, or denoise each by itself."
_ALIKE = (1.25, 1.4)  # the range over which a ratio of two blind estimates comes to count as real
_LOCALLY_ALIKE = (1.4, 1.8)  # the same for a part of the scan, where the estimates are less certain
_THICK = 3.0  # the spacing assumed between slices that are filtered one by one
_SHEET = 3  # a square of zeros with this side is no accident
_GROSS = 15.0  # times the median of a smoothed difference, or ten standard deviations
_LEAST_OVERLAP = 0.1  # of the smaller scan
# A difference below this fraction of the lowest plausible sigma means that the noise is not
# independent.
_SHARED = 0.7


class Comparison(NamedTuple):
    """One volume and channel compared with its repeat. Images are shaped (1, 1, *spatial)."""

    second: Tensor
    """The aligned repeat, with NaN where it has no data."""
    alignment: Alignment
    profile: NoiseProfile
    """The noise of the first scan."""
    ratio: float
    """The repeat's noise over the first scan's."""
    ratios: Tensor
    """That ratio for each voxel, shaped to broadcast."""
    weighing_ratios: Tensor
    """The ratio for the noise at low frequencies, by which the repeat is weighted."""


class Unusable(ValueError):
    """A scan cannot serve as a repeat of the first."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"the second scan is no usable repeat: {self.reason}. {REMEDY}"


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


def holds_data(image: Image) -> Tensor:
    """As `Image.tissue`, but also without zeros that are one voxel thick, as an empty slice is."""
    valid = image.tissue()
    zeros = (image.values == 0)[0, 0].numpy()
    if np.count_nonzero(zeros & valid[0, 0].numpy()) < _SHEET**2:
        return valid
    empty = zeros & ~valid[0, 0].numpy()
    for sides in (np.where(row, 1, _SHEET) for row in np.eye(3) if zeros.ndim == 3):
        if (sides <= zeros.shape).all():
            empty |= ndimage.maximum_filter(ndimage.minimum_filter(zeros, sides), sides)
    return valid & torch.from_numpy(~(zeros & ndimage.maximum_filter(empty, 3)))


def align(
    image: Image, repeat: Tensor, placement: Placement | None = None
) -> tuple[Tensor, Alignment]:
    """Align one volume and channel of a repeat, on the CPU. By default it is on the image's
    grid."""
    if placement is None:
        steps = [min(step, _THICK) for step in (*image.lengths, 1, 1)[:3]]
        placement = Placement(np.diag(steps), np.eye(4))
    a, b, valid = (each[0, 0].numpy() for each in (image.values, repeat, image.tissue()))
    has_data = holds_data(checked_image(repeat))[0, 0].numpy()
    if image.mask is not None:
        mask = image.mask.expand_as(image.values).reshape((*a.shape, 1, 1)[:3]).numpy()
        inside = nearest(mask, np.linalg.inv(placement.matrix), (*b.shape, 1, 1)[:3], False)
        has_data &= inside.reshape(b.shape)
    if not has_data.any():
        raise Unusable("it holds no data where the first scan does")
    found = aligned(a, np.where(has_data, b, np.nan), valid, placement)
    matched = found.image
    if np.count_nonzero(np.isfinite(matched) & valid) < _LEAST_OVERLAP * min(
        map(np.count_nonzero, (valid, has_data))
    ):
        raise Unusable("it hardly overlaps the first scan")
    if are_unlike(a, matched, valid):
        raise Unusable(
            "it cannot be aligned with the first scan, as its anatomy or contrast differs"
        )
    return torch.from_numpy(matched)[None, None], found


def compare(
    image: Image,
    repeat: Tensor,
    estimator: int | None = None,
    placement: Placement | None = None,
    blind: NoiseProfile | None = None,
) -> Comparison:
    """Align a repeat and measure the noise. `blind` is the image's own estimate, if known.

    Raises:
        Unusable: The two are not repeats of one scan.
    """
    a, (b, alignment) = image.values, align(image, repeat, placement)
    valid = image.tissue() & b.isfinite()
    blind = blind or read_profile(voxels_of(image), version=estimator)
    other = read_profile(voxels_of(image.with_values(b)), version=estimator)
    is_bright = valid & (a + b >= (a + b)[valid].mean())  # in air the two maps are not comparable
    ratio, ratios = _noise_ratios(other.map() / blind.map(), is_bright, image.axes)
    noise = keep(valid, a - b) / (1 + ratios**2) ** 0.5
    usual = blind.map()
    valid = valid & ~_differs_grossly(noise / usual, valid, image.axes)
    level, tissue = _noise_map(keep(valid, noise), keep(valid, a + b) / 2, valid, image.axes)
    # Where the repeat has no data, use the blind map, rescaled.
    if not (valid | ~image.tissue()).all():
        covered = local_mean(valid.to(level.dtype), image.tissue(), image.axes, 2.0)
        calibrated = usual * (level / usual)[tissue].nanmedian()
        level = torch.lerp(
            calibrated.where(calibrated.isfinite(), level), level, (3 * covered).clamp(0, 1)
        )
    sigma = level[tissue].median().nan_to_num(0).reshape(1, 1)
    least = blind.map()[tissue].median() * (-4 * blind.uncertainty).exp()
    if not sigma > _SHARED * least.nan_to_num(0):
        raise Unusable(
            "it differs from the first scan by less than the noise of one, so their noise is not "
            "independent"
        )
    correlation = _correlation(keep(valid, noise / level), tissue, image.axes)
    noise_fraction = (blind.noise_fraction * sigma / blind.sigma).nan_to_num(0.5).clamp(1e-3, 1.0)
    profile = from_map(
        level, sigma, correlation, torch.full_like(sigma, UNCERTAINTY), noise_fraction
    )
    # Interpolation lowers the noise of each voxel, but not the coarse noise that a filter leaves.
    spread = float(
        ((1 + 2 * other.correlation.relu()) / (1 + 2 * blind.correlation.relu())).prod().sqrt()
    )
    weighing = ratios.maximum((ratios * spread).clamp_max(1))
    return Comparison(b, alignment, profile, ratio, ratios, weighing)


def _differs_grossly(difference: Tensor, valid: Tensor, axes: Sequence[int]) -> Tensor:
    """A mask of structures that only one scan has, which would be mistaken for strong noise."""
    smooth = local_mean(difference.nan_to_num(0, 0, 0), torch.ones_like(valid), axes, 1.0).abs()
    is_gross = (smooth > _GROSS * smooth[valid].median()).numpy()
    sides = [3 if dim - 2 in axes else 1 for dim in range(valid.ndim)]
    return torch.from_numpy(ndimage.maximum_filter(is_gross, sides) if is_gross.any() else is_gross)


def _noise_ratios(ratios: Tensor, tissue: Tensor, axes: Sequence[int]) -> tuple[float, Tensor]:
    """The typical ratio of two estimated noise maps, and a smooth map of it.

    What lies within the estimates' own error counts as equal.
    """

    def beyond_error(logarithm: Tensor, limits: tuple[float, float]) -> Tensor:
        low, high = map(math.log, limits)
        return logarithm * ((logarithm.abs() - low) / (high - low)).clamp(0, 1)

    logarithms = ratios.nan_to_num(1, 1).clamp(0.1, 10).log()
    middle = logarithms[tissue].median()
    stride: Any = (
        ...,
        *[slice(None, None, 4 if axis in axes else 1) for axis in range(ratios.ndim - 2)],
    )
    local = local_mean((logarithms - middle)[stride], tissue[stride] + 0.02, axes, 1.5)
    local = beyond_error(local + middle - (typical := beyond_error(middle, _ALIKE)), _LOCALLY_ALIKE)
    mode = ("linear", "bilinear", "trilinear")[ratios.ndim - 3]
    if local.any():
        return float(typical.exp()), (
            F.interpolate(local, ratios.shape[2:], mode=mode) + typical
        ).exp()
    return float(typical.exp()), typical.exp()


def local_mean(values: Tensor, weights: Tensor, axes: Sequence[int], width: float) -> Tensor:
    """The weighted mean in a Gaussian window. Far from any weight it is the image's mean."""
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
    """The noise map from a difference image, and a mask of the tissue away from edges."""
    width = _WINDOW.get(len(axes), 1.0)
    fine = (noise - local_mean(noise, valid, axes, 1.0)).square()
    whole = (noise - local_mean(noise, valid, axes, 8.0)).square()
    smooth = local_mean(mean, valid, axes, 1.0)
    slopes = sum((torch.gradient(smooth, dim=axis + 2)[0].square() for axis in axes), 0 * smooth)
    variance = local_mean(fine, valid, axes, width)
    weights = valid / (1 + (_MOTION**2 * slopes / variance).nan_to_num(0))
    for _ in range(2):
        variance = local_mean(fine.minimum(_MOST_SQUARE * variance), weights, axes, width)

    # The finest detail holds a fixed fraction of the noise, measured in the flatter half of the
    # tissue.
    is_bright = valid & (smooth >= smooth[valid].mean())
    tissue = is_bright & (weights >= weights[is_bright].median())
    fractions = local_mean(whole, weights, axes, width) / local_mean(fine, weights, axes, width)
    return (variance * fractions[tissue].nanmedian().nan_to_num(1)).sqrt(), tissue


def _correlation(unit: Tensor, tissue: Tensor, axes: Sequence[int]) -> Tensor:
    """The noise correlation along each axis, from differences, which ignore a slow drift."""
    correlation = unit.new_zeros(1, 1, unit.ndim - 2)
    for axis in axes:
        rises = unit.diff(dim=axis + 2)[tissue.narrow(axis + 2, 1, unit.shape[axis + 2] - 1)]
        squares = rises.square()
        squares = squares.minimum(2 * _MOST_SQUARE * squares.nanmedian())
        correlation[0, 0, axis] = (1 - squares.nanmean() / 2).nan_to_num(0).clamp(-0.2, 0.99)
    return correlation
