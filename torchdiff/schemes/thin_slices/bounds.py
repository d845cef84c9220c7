"""Keeping thin slices within the range of the thick voxels around them.

The result is clipped to that range. What the clipping takes from a thick voxel is given back by
its other thin voxels, each in proportion to the room that it has left.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdiff.core.image import checked_image
from torchdiff.core.runtime import concrete, needs_grad
from torchdiff.core.stencil import replicate
from torchdiff.schemes.thin_slices.slicing import Slicing, nearest, reduced, transformed

_ROUNDS = 5  # rounds of redistribution; one is exact if each thin slice lies inside one thick slice
# The fractions of a peak's height and a valley's depth by which the range is widened.
_ABOVE_PEAKS, _BELOW_VALLEYS = 1.0, 0.5
_PIECE = 2**18  # thin voxels


def _rounds(slicings: Sequence[Slicing]) -> int:
    return 1 if all(each.thin_step == 1 or each.is_nested for each in slicings) else _ROUNDS


def bounds_halo(slicings: Sequence[Slicing]) -> int:
    """The halo of `bounded` along the last axis, in thick slices."""
    last = slicings[-1]
    if last.thin_step == 1 or last.is_nested:
        return 2
    return 2 + _ROUNDS * math.ceil(last.thickness * (1 if last.profile == "box" else 1.5))


def _neighbours(x: Tensor, axis: int) -> list[Tensor]:
    """The voxel before each, the voxel itself, and the one after it."""
    padded = replicate(x, axis, 1, 1)
    return [padded.narrow(axis + 2, start, x.shape[axis + 2]) for start in range(3)]


def _local_maximum(x: Tensor, axes: Sequence[int]) -> Tensor:
    for axis in axes:
        before, _, after = _neighbours(x, axis)
        x = x.maximum(before.maximum(after))
    return x


def _upper_bound(x: Tensor, axes: Sequence[int], widening: float) -> Tensor:
    """The largest neighbour, and more around a peak along any of `axes`.

    What is thinner than a slice is brighter than any thick voxel shows. An edge has no peak, and
    so gets no room to overshoot.
    """
    every = range(x.ndim - 2)
    room = torch.zeros_like(x)
    for axis in axes:
        before, _, after = _neighbours(x, axis)
        peaks = x - before.maximum(after)
        if (size := x.shape[axis + 2]) > 2:  # a slope goes on into the outermost slices
            for end, way in ((0, 1), (size - 1, -1)):
                own, near, far = (x.narrow(axis + 2, end + k * way, 1) for k in range(3))
                peaks.narrow(axis + 2, end, 1).copy_((own - near).minimum(near - far) / widening)
        room = room.maximum(_local_maximum(peaks, [other for other in every if other != axis]))
    return _local_maximum(x, every) + widening * room


def bounded(
    thin: Tensor, thick: Tensor, slicings: Sequence[Slicing], limits: tuple[Tensor, Tensor]
) -> Tensor:
    """The thin slices clipped to the local range of the thick ones.

    `limits` are the whole scan's minimum and maximum. An empty background stays empty.
    """
    axes = [axis for axis, each in enumerate(slicings) if each.thin_step != 1]
    x, (least, most) = thick.detach(), limits
    is_empty = (x == least) | ~checked_image(x).tissue(least)
    low = x.where(is_empty, (-_upper_bound(-x, axes, _BELOW_VALLEYS)).maximum(least))
    high = x.where(is_empty, _upper_bound(x, axes, _ABOVE_PEAKS).minimum(most))
    unchanged = [dim for dim, each in enumerate(slicings, 2) if each.thin_step == 1]
    if not (unchanged and concrete(thin)) or needs_grad(thin):
        return _within(thin, thick, low, high, slicings)
    dim = unchanged[0]
    count = max(_PIECE * thin.shape[dim] // thin.numel(), 1)
    for part, *rest in zip(*[t.split(count, dim) for t in (thin, thick, low, high)], strict=True):
        part.copy_(_within(part, rest[0], rest[1], rest[2], slicings))
    return thin


def _within(
    thin: Tensor, thick: Tensor, low: Tensor, high: Tensor, slicings: Sequence[Slicing]
) -> Tensor:
    low, high = nearest(low, slicings), nearest(high, slicings)
    thin = thin.clamp(low, high)
    for _ in range(_rounds(slicings)):
        missing = thick - reduced(thin, slicings)
        changed = thin
        for room in (high - thin, low - thin):
            available = reduced(room, slicings)
            is_needed = available.sign() * missing > 0
            fraction = (missing.where(is_needed, 0) / available.where(is_needed, 1)).clamp_max(1)
            changed = changed.addcmul(room, transformed("spreading", fraction, slicings))
        thin = changed.clamp(low, high)
    return thin
