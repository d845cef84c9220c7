"""Finding voxels whose values are too large to be measurements, as a failed fit leaves them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.image import keep, trailing
from torchdiff.core.runtime import any_size, concrete
from torchdiff.core.stencil import cut
from torchdiff.measure.quantile import quantile

_SAMPLE = 50_000  # voxels, evenly spread, which show an image's usual values


class OutlierLimits(NamedTuple):
    """The limits beyond which a voxel is an outlier.

    Ratios are relative to the 99th percentile of the image's non-zero absolute values.
    """

    ratio: float = 2000
    """A voxel above this ratio is extreme. Metal in CT reaches about 30."""
    fraction: float = 0.001
    """If more than this fraction of the non-zero voxels exceeds the ratio, none is extreme."""
    huge: float = 5e5
    """No scanner stores a larger value, unless all its values are large."""
    ratio_if_huge: float = 100
    """The ratio from which a value above `huge` is extreme."""
    fraction_if_huge: float = 0.1
    """The largest fraction of the voxels that may be extreme by that second rule."""


def usual_top(sizes: Tensor, limits: OutlierLimits) -> Tensor:
    """The percentile to which the limits refer, along the last axis; infinite if all are zero."""
    present = sizes > 0
    modest = present & (sizes < limits.huge)
    mostly_modest = 2 * modest.sum(-1, keepdim=True) > present.sum(-1, keepdim=True)
    top = quantile(sizes, modest | (present & mostly_modest.logical_not()), 0.99)
    return top.where(top > 0, math.inf)


def candidate_limits(top: Tensor, limits: OutlierLimits) -> list[tuple[Tensor, float]]:
    """Each absolute value above which voxels are extreme, and the fraction that may be above it."""
    return [
        (limits.ratio * top, limits.fraction),
        ((limits.ratio_if_huge * top).clamp_min(limits.huge), limits.fraction_if_huge),
    ]


def _extreme_limit(sizes: Tensor, top: Tensor, limits: OutlierLimits) -> Tensor:
    """The least candidate that a few of the absolute values exceed; infinite if there is none."""
    found, present = torch.full_like(top, math.inf), (sizes > 0).sum(-1)
    for limit, fraction in candidate_limits(top, limits):
        above = (sizes > limit.unsqueeze(-1)).sum(-1)
        are_few = (above == 1) | ((above > 0) & (above <= fraction * present))
        found = found.minimum(limit.where(are_few, math.inf))
    return found


def without_extremes(x: Tensor, mask: Tensor | None, limits: OutlierLimits) -> Tensor | None:
    """`mask` without the extreme voxels of each channel of x, which is shaped (N, C, *spatial)."""
    if not x.shape[0]:
        return mask
    values = keep(mask, x.detach()).flatten(2)
    count = values.shape[2]
    sample = values if any_size([count]) else cut(values, [slice(None, None, count // _SAMPLE | 1)])
    top = usual_top(sample.abs().nan_to_num(0, 0), limits)
    if concrete(values):
        largest = torch.maximum(values.amax(2), -values.amin(2))
        if (largest <= limits.ratio_if_huge * top).all():
            return mask
    limit = _extreme_limit(values.abs().nan_to_num(0, 0), top, limits)
    if concrete(limit) and limit.isinf().all():
        return mask
    usual = (x.detach().abs() > trailing(limit, x)).logical_not()
    return usual if mask is None else usual & mask
