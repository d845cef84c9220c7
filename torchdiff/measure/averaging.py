"""The inverse-variance weighted mean of aligned repeats, and the noise of that mean."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.image import Image, keep
from torchdiff.measure.alignment import Alignment, Placement
from torchdiff.measure.noise.profile import NoiseProfile, read_profile, with_level
from torchdiff.measure.noise.repeats import (
    UNCERTAINTY,
    Comparison,
    Unusable,
    compare,
    holds_data,
    local_mean,
)
from torchdiff.measure.noise.sampling import voxels_of
from torchdiff.measure.pair.halves import checked_pair
from torchdiff.measure.pair.run import similarity

_WINDOW_VOXELS = 45  # the effective number of independent voxels in Mayer's window
_AGREE, _DISAGREE = 7.0, 11.0  # standard deviations of the local variance of a difference
_PATCH_WIDTH = {1: 20.0, 2: 2.5, 3: 1.5}  # voxels, by the number of axes
_PATCH_AGREES, _PATCH_DISAGREES = 9.0, 13.0  # standard deviations of its local mean
_NOISE_LEFT = 0.05  # the weight of noise relative to errors, which a filter cannot remove
_BLURRED = 1.05  # a repeat is blurred if the first scan has this many times its fine detail
_UNCERTAINTIES = 4.0  # a blind estimate of log sigma may be too low by this many uncertainties
# The range of further factors over which a difference stops counting as noise.
_MISMATCH = (1.06, 1.16)
_RELEASED_ESTIMATORS = (1, 2)  # their presets keep the noise fraction that release 0.3 gave a mean
_STRIPPED = 0.01  # a scan with a larger fraction of empty voxels is skull-stripped
# Repeats whose difference has less than this fraction of the expected variance are copies.
_SHARED = 0.5


class Mean(NamedTuple):
    """The mean of a scan and its repeats. Dictionaries are keyed by repeat, with 0 for the scan."""

    image: Tensor
    profile: NoiseProfile | None
    """The noise of the mean; None if no repeat could be used."""
    alignments: dict[int, Alignment]
    refused: dict[int, str]
    """The reason why each unused repeat was left out."""
    unused: dict[int, float]
    """For each scan that was used, the fraction of the tissue in which it has almost no weight."""
    fills_gaps: bool = False


class _Scan(NamedTuple):
    values: Tensor
    valid: Tensor
    level: Tensor
    """The standard deviation of its noise."""
    variance: Tensor
    """The variance, of noise and errors, by whose inverse it is weighted."""
    can_outvote: bool = True
    """Whether it may help to overrule the first scan; not if it lacks that scan's detail."""


def averaged(
    first: Image,
    repeats: Mapping[int, tuple[Tensor, Placement]],
    estimator: int | None,
    empty: Tensor,
    slice_axis: int | None,
) -> Mean:
    """Align repeats to one volume and channel of a scan, and take their weighted mean.

    A repeat counts where it agrees with the first scan. Where two agree with each other and none
    with the first, they replace it. They also fill whole slices of it that are `empty`.
    """
    first = first.with_values(keep(holds_data(first), first.values, math.nan))
    blind, taken, refused = (
        read_profile(voxels_of(first), version=estimator),
        dict[int, Comparison](),
        {},
    )
    for number, (values, placement) in repeats.items():
        try:
            found = compare(first, values, estimator, placement, blind)
        except Unusable as error:
            refused[number] = error.reason
            continue
        if any(_share_noise(found, other) for other in taken.values()):
            refused[number] = "it has the same noise as another repeat"
        else:
            taken[number] = found
    if not taken:
        return Mean(first.values, None, {}, refused, {})
    gaps = _gaps(first, empty, slice_axis)
    image, profile, unused = _weighted_mean(first, list(taken.values()), gaps, blind, estimator)
    if not (first.values < 0).any():  # a Fourier shift undershoots beside an edge
        image = image.clamp_min(0)
    alignments = {number: found.alignment for number, found in taken.items()}
    is_filled = gaps is not None and bool((gaps & (image.nan_to_num(0) != 0)).any())
    return Mean(
        image, profile, alignments, refused, dict(zip([0, *taken], unused, strict=True)), is_filled
    )


def _gaps(first: Image, empty: Tensor, slice_axis: int | None) -> Tensor | None:
    """A mask of the empty slices. It is None for a scan that was skull-stripped or defaced."""
    if slice_axis is None:
        return None
    inside = torch.ones_like(empty) if first.mask is None else first.mask
    others = [dim for dim in range(empty.ndim) if dim != slice_axis + 2]
    gaps = (empty | ~inside).all(others, keepdim=True) & inside
    rest = inside & ~gaps
    return None if (rest & empty & ~first.tissue()).sum() > _STRIPPED * rest.sum() else gaps


def _weighted_mean(
    first: Image,
    repeats: Sequence[Comparison],
    gaps: Tensor | None,
    blind: NoiseProfile,
    estimator: int | None,
) -> tuple[Tensor, NoiseProfile, list[float]]:
    valid = first.tissue()
    is_tissue = valid & (first.values >= first.values[valid].mean())
    mismatches = [_mismatch(found, blind, is_tissue) for found in repeats]
    repeats = [
        found._replace(profile=_blended(found.profile, blind, mismatch, is_tissue))
        for found, mismatch in zip(repeats, mismatches, strict=True)
    ]
    profile = repeats[mismatches.index(min(mismatches))].profile
    level = _first_level(valid, repeats)
    wanted = valid if gaps is None else valid | gaps
    scans = [_Scan(keep(valid, first.values), valid, level, level.square())]
    for found, mismatch in zip(repeats, mismatches, strict=True):
        inside = wanted & found.second.isfinite()
        own, variance = level * found.ratios, (level * found.weighing_ratios).square()
        scan = _Scan(keep(inside, found.second), inside, own, variance)
        inexactness = torch.as_tensor(found.alignment.inexactness, dtype=level.dtype)
        if _is_blurred(first, scans[0], scan):
            inexactness = inexactness.clamp_min(1)
        if inexactness.any():
            inexactness = inexactness.reshape(level.shape) if inexactness.ndim else inexactness
            errors = inexactness * _resampling_error(first, scans[0], scan)
            scan = scan._replace(variance=variance + errors / _NOISE_LEFT)
        if mismatch:
            errors = mismatch * _excess(first, scans[0], scan)
            scan = scan._replace(variance=scan.variance + errors / _NOISE_LEFT)
        scans.append(scan._replace(can_outvote=not (mismatch or inexactness.mean() > 0.5)))
    trusts = _trusts(first, scans, profile)
    unit = level[valid].median().square()
    weights = [t * (unit / s.variance).nan_to_num(1, 1) for t, s in zip(trusts, scans, strict=True)]
    total = sum(weights, torch.zeros(()))
    weights = [(weight / total).nan_to_num(0) for weight in weights]
    pairs = list(zip(weights, scans, strict=True))
    mean = keep(total > 0, sum((w * s.values for w, s in pairs), torch.zeros(())), first.values)
    left = sum(((w * s.level).square() for w, s in pairs), torch.zeros(())).sqrt()
    left = keep(total > 0, left, level)
    kept = (left / level)[valid].nanmedian().nan_to_num(1)
    fraction = profile.noise_fraction
    if estimator not in _RELEASED_ESTIMATORS:
        # Averaging also lowers the total of fine detail, of which the noise is a fraction.
        fraction = fraction / (1 - fraction**2 * (1 - kept**2)).sqrt()
    profile = with_level(
        dataclasses.replace(profile, noise_fraction=fraction),
        left,
        profile.sigma * kept,
        UNCERTAINTY,
    )
    # A repeat counts as unused where its errors cut its weight to a quarter or less.
    limits = [level.square(), *[4 * (level * each.weighing_ratios).square() for each in repeats]]
    unused = [
        float(((trust < 0.5) | (scan.variance > limit))[is_tissue].float().mean())
        for trust, scan, limit in zip(trusts, scans, limits, strict=True)
    ]
    return mean, profile, unused


def _mismatch(found: Comparison, blind: NoiseProfile, tissue: Tensor) -> float:
    """The confidence, from 0 to 1, that two scans differ everywhere by more than their noise.

    Their difference then shows more noise than the first scan's blind estimate allows.
    """
    ratios = (found.profile.map() / blind.map())[tissue & found.second.isfinite()]
    beyond = ratios.nanmedian().log() - _UNCERTAINTIES * blind.uncertainty
    low, high = map(math.log, _MISMATCH)
    return float(((beyond - low) / (high - low)).nan_to_num(0, 0, 0).clamp(0, 1))


def _blended(
    measured: NoiseProfile, blind: NoiseProfile, weight: float, tissue: Tensor
) -> NoiseProfile:
    """The measured noise profile, interpolated towards the blind estimate by `weight`."""
    if not weight:
        return measured
    level = torch.lerp(measured.map(), blind.map(), weight)
    correlation = torch.lerp(measured.correlation, blind.correlation, weight)
    sigma = level[tissue].median().reshape(1, 1)
    return with_level(
        dataclasses.replace(blind, correlation=correlation), level, sigma, UNCERTAINTY
    )


def _excess(image: Image, a: _Scan, b: _Scan) -> Tensor:
    """A map of how far the local squared difference of two scans exceeds their noise variance."""
    both = a.valid & b.valid
    excess = keep(both, (a.values - b.values).square() - a.level.square() - b.level.square())
    near, wide = (local_mean(excess, both, image.axes, width) for width in (1.5, 4.0))
    return near.maximum(wide).clamp_min(0)


def _share_noise(one: Comparison, other: Comparison) -> bool:
    """Whether two repeats differ by so little that one must be a copy of the other."""
    level = one.profile.map()
    apart = (one.second - other.second).square() / (level * one.ratios).square()
    # Half of the squares of a normal variable lie below 0.455.
    return bool(apart.nanmedian() < _SHARED * 0.455)


def _first_level(valid: Tensor, repeats: Sequence[Comparison]) -> Tensor:
    """The first scan's noise map: a mean over the comparisons that favours the quieter repeats."""
    if len(repeats) == 1:
        return repeats[0].profile.map()
    least = min(float(found.profile.sigma) for found in repeats)
    total = count = torch.zeros(())
    for found in repeats:
        weight = (found.second.isfinite() + 1e-3) / (1 + found.ratio**2) ** 2
        weight = weight * (least / float(found.profile.sigma)) ** 4  # disagreement inflates it
        total, count = total + weight * found.profile.map().square(), count + weight
    return (total / count).sqrt()


def _trusts(image: Image, scans: list[_Scan], profile: NoiseProfile) -> list[Tensor]:
    """For each scan, a map from 0 to 1 of how well the other scans confirm it."""
    first, *others = scans
    trusts = [_agreement(image, first, scan, profile) for scan in others]
    is_alone = 1 - torch.stack(trusts).amax(0)
    outvoted = torch.zeros_like(is_alone)
    backing = [(scan.valid & ~first.valid).float() for scan in others]
    for j, k in itertools.combinations(range(len(others)), 2):
        are_sound = others[j].can_outvote and others[k].can_outvote
        if are_sound and (is_alone * (others[j].valid & others[k].valid & first.valid)).any():
            agreed = is_alone * _agreement(image, others[j], others[k], profile)
            outvoted = outvoted.maximum(agreed)
            backing[j], backing[k] = backing[j].maximum(agreed), backing[k].maximum(agreed)
    return [first.valid * (1 - outvoted), *map(torch.maximum, trusts, backing)]


def _agreement(image: Image, a: _Scan, b: _Scan, profile: NoiseProfile) -> Tensor:
    """A map that is 1 where two scans differ only by noise, and 0 where they differ far more."""
    both, variance = a.valid & b.valid, a.level.square() + b.level.square()
    if not both.any():
        return both.float()
    pair = checked_pair(a.values, keep(both, b.values, a.values), image.lengths, both)
    excess = 4 * similarity(pair, "fused")[1] * pair.unit**2 / variance
    correlation = profile.correlation.flatten().clamp_min(0)
    voxels = _WINDOW_VOXELS / (1 + 2 * correlation**2 + 2 * correlation**8).prod()
    deviations = (excess.nan_to_num(1) - 1) / (2 / voxels.clamp_min(2)).sqrt()
    in_detail = (_DISAGREE - deviations) / (_DISAGREE - _AGREE)

    # A faint patch stays below that limit, but a filter would keep it while it removes the noise.
    width = _PATCH_WIDTH.get(len(image.axes), 1.0)
    apart = keep(both, (a.values - b.values) / variance.sqrt()).nan_to_num(0, 0, 0)
    patches = local_mean(apart, torch.ones_like(both), image.axes, width).abs()
    usual = patches[both].median() / 0.675
    in_patches = (_PATCH_DISAGREES - patches / usual) / (_PATCH_DISAGREES - _PATCH_AGREES)
    return both * in_detail.minimum(in_patches.nan_to_num(1)).clamp(0, 1)


def _is_blurred(image: Image, a: _Scan, b: _Scan) -> bool:
    """Whether the repeat has clearly less of the detail that the two share."""
    both = a.valid & b.valid
    first, second = (
        local_mean(x, both, image.axes, 0.8) - local_mean(x, both, image.axes, 1.6)
        for x in (keep(both, a.values), keep(both, b.values))
    )
    first, second = first[both].double(), second[both].double()
    # Noise can only lower the regression slope, so a slope above 1 means blur.
    return bool((first * second).sum() > _BLURRED * second.square().sum())


def _resampling_error(image: Image, a: _Scan, b: _Scan) -> Tensor:
    """The squared error of a repeat that does not resolve the first scan's detail.

    It is taken to grow with the squared gradient, at the rate that their difference shows.
    """
    both, variance = a.valid & b.valid, a.level.square() + b.level.square()
    smooth = local_mean(keep(both, a.values + b.values) / 2, both, image.axes, 0.8)
    slopes = [
        torch.gradient(smooth, dim=dim)[0].square()
        for dim in range(2, smooth.ndim)
        if smooth.shape[dim] > 1
    ]
    detail = local_mean(sum(slopes, 0 * smooth), both, image.axes, 1.0)
    x, y = (detail / variance)[both], ((a.values - b.values).square() / variance)[both]
    x, y = x.nan_to_num(0, 0, 0), y.nan_to_num(1, 1, 1)
    weights = 1 / (1 + x / x.mean())
    x = x - (weights * x).sum() / weights.sum()
    rate = (weights * x * y).sum() / (weights * x * x).sum()
    return rate.nan_to_num(0).clamp_min(0) * detail
