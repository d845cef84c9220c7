"""Splitting each voxel into smaller ones that keep its mean."""

import functools
import itertools
import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.image import keep
from torchdiff.core.runtime import cached, concrete, needs_grad
from torchdiff.core.stencil import difference, line, unit

_RADIUS = 4
_PIECE = 2**18


def repeat(x: Tensor, factors: Sequence[int]) -> Tensor:
    """Nearest-neighbour upsampling, always into new memory."""
    blocks = _as_blocks(x).expand(*x.shape[:2], *_interleaved(x.shape[2:], factors))
    return blocks.clone(memory_format=torch.contiguous_format).reshape(_finer(x, factors))


def _interleaved(sizes: Sequence[int], factors: Sequence[int]) -> list[int]:
    return list(itertools.chain(*zip(sizes, factors, strict=True)))


def _as_blocks(x: Tensor) -> Tensor:
    return x.reshape(*x.shape[:2], *_interleaved(x.shape[2:], [1] * (x.ndim - 2)))


def _finer(x: Tensor, factors: Sequence[int]) -> list[int]:
    return [*x.shape[:2], *[n * f for n, f in zip(x.shape[2:], factors, strict=True)]]


@cached
def _rise_weights(factor: int) -> tuple[tuple[float, ...], ...]:
    """For each part of a voxel, its offset from the mean as weights on the nearby differences.

    The running sum of the voxels is known exactly at their borders. A polynomial through it,
    differenced over the parts, undoes the voxel's own averaging as interpolation cannot.
    """
    borders = range(-_RADIUS, _RADIUS + 2)

    def running_sum(step: int, at: float) -> float:
        """The interpolated running sum, at `at`, of a unit step up at the border `step`."""
        return sum(
            [
                max(b - step, 0) * math.prod([(at - o) / (b - o) for o in borders if o != b])
                for b in borders
            ]
        )

    return tuple(
        tuple(
            factor * (running_sum(step, (k + 1) / factor) - running_sum(step, k / factor))
            - (step <= 0)
            for step in range(1 - _RADIUS, _RADIUS + 1)
        )
        for k in range(factor)
    )


def smooth_split(x: Tensor, valid: Tensor | None, factors: Sequence[int], backend: str) -> Tensor:
    """Smooth upsampling that keeps each voxel's mean and stays within each channel's range.

    x must be 0 where it is not valid.
    """
    spatial, rank = tuple(range(2, x.ndim)), x.ndim - 2
    least = keep(valid, x, math.inf).amin(spatial, keepdim=True).clamp_max(1e30)
    most = keep(valid, x, -math.inf).amax(spatial, keepdim=True).clamp_min(-1e30)
    for axis, factor in enumerate(factors):
        only = [factor if other == axis else 1 for other in range(rank)]
        if factor > 1 and x.shape[axis + 2] == 1:
            x = repeat(x, only)
        elif factor > 1:
            # Piece by piece, the many intermediate values stay in the cache.
            across = 3 if axis == 0 else 2
            count = math.ceil(x.numel() / _PIECE) if rank > 1 and concrete(x) and x.numel() else 1
            pieces = x.chunk(count, across % x.ndim)
            masks = [None] * len(pieces) if valid is None else valid.chunk(count, across % x.ndim)
            pairs = zip(pieces, masks, strict=True)
            parts = (_split(*pair, axis, factor, (least, most), backend) for pair in pairs)
            if count == 1 or needs_grad(x):
                x = torch.cat(list(parts), across % x.ndim)
            else:  # holding all pieces before joining them would double the peak
                x = x.new_empty(_finer(x, only))
                for place, part in zip(x.chunk(count, across), parts, strict=True):
                    place.copy_(part)
        valid = None if valid is None else repeat(valid, only)
    return x


def _split(
    x: Tensor,
    valid: Tensor | None,
    axis: int,
    factor: int,
    limits: tuple[Tensor, Tensor],
    backend: str,
) -> Tensor:
    rank = x.ndim - 2
    stencil = difference(unit(axis, rank))
    rises = keep(stencil.covered(valid), stencil.gather(x, backend))
    rises = F.pad(rises, [0, 0] * (rank - 1 - axis) + [_RADIUS, _RADIUS])
    parts = [keep(valid, line(w, axis, rank).gather(rises, backend)) for w in _rise_weights(factor)]
    # Where a part would leave the range, all parts of its voxel shrink alike.
    fraction = torch.ones_like(x)
    for room, excursion in (
        (x - limits[0], -functools.reduce(torch.minimum, parts)),
        (limits[1] - x, functools.reduce(torch.maximum, parts)),
    ):
        over = excursion > room.clamp_min(0)
        fraction = fraction.minimum(room.clamp_min(0).where(over, 1.0) / excursion.where(over, 1.0))
    parts = [torch.addcmul(x, fraction, part).clamp(*limits) for part in parts]
    return torch.stack(parts, axis + 3).flatten(axis + 2, axis + 3)
