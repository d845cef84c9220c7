"""Gerig's noise table: the quietest window at each intensity."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.image import Image, keep

SIDE = 8
_BINS = 25


class Windows(NamedTuple):
    """Standard deviations shaped (N, C), 0 if no window qualifies, and corners (N, C, axes)."""

    background: Tensor
    tissue: Tensor
    background_corner: Tensor
    tissue_corner: Tensor
    size: tuple[int, ...]


def quietest_windows(image: Image) -> Windows:
    """The quietest windows of air and of tissue, in the plane of the two finest axes."""
    shape = image.values.shape[2:]
    plane = sorted(image.axes, key=lambda axis: round(image.lengths[axis]))[:2]
    side = SIDE if len(plane) == 2 else SIDE * SIDE
    size = tuple(min(side, n) if axis in plane else 1 for axis, n in enumerate(shape))
    strides = [max(n // 2, 1) for n in size]
    windows = keep(image.valid(), image.values.detach(), math.nan)
    for axis, (n, stride) in enumerate(zip(size, strides, strict=True)):
        windows = windows.unfold(2 + axis, n, stride)
    places = windows.shape[2 : 2 + len(shape)]
    found = [_choose(w.reshape(-1, math.prod(size))) for w in windows.flatten(0, 1)]
    table = torch.tensor(found, dtype=torch.float64).reshape(*windows.shape[:2], 2, 2)
    deviation = table[..., 0].to(image.values)
    corner = torch.stack(torch.unravel_index(table[..., 1].long(), places), -1)
    corner = corner * torch.tensor(strides)
    return Windows(deviation[:, :, 0], deviation[:, :, 1], corner[:, :, 0], corner[:, :, 1], size)


def _choose(windows: Tensor) -> list[tuple[float, int]]:
    """The standard deviation and the index of the quietest window of air, and then of tissue."""
    mean = windows.mean(1)
    deviation = (windows - mean[:, None]).square().sum(1).div(max(windows.shape[1] - 1, 1)).sqrt()
    # A window that is partly padding would be the quietest for no good reason.
    low = windows.amin(1)
    usable = (deviation > 0) & ((windows == low[:, None]).sum(1) <= max(windows.shape[1] // 4, 1))
    if not usable.any():
        return [(0.0, 0)] * 2
    index = usable.nonzero()[:, 0]
    mean, deviation = mean[index], deviation[index]
    span = (mean.max() - mean.min()).clamp_min(torch.finfo(mean.dtype).tiny)
    bins = ((mean - mean.min()) / span * _BINS).long().clamp_max(_BINS - 1)
    # Tissue is whatever is brighter than the mean, which air never is.
    chosen = [bins == 0, bins >= bins.float().mean().floor()]
    best = [int(torch.where(part, deviation, math.inf).argmin()) for part in chosen]
    return [(float(deviation[at]), int(index[at])) for at in best]
