"""One step of constrained reverse diffusion as tensor operations."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import keep
from torchdiff.core.runtime import concrete, needs_grad
from torchdiff.core.stencil import Stencil, difference, gaussian, line, replicate, unit
from torchdiff.kernels.selection import select

_PIECE = 2**17  # voxels: the network holds 27 values of each at a time


class Stage(NamedTuple):
    """One refinement."""

    factors: tuple[int, ...]
    window: tuple[int, ...]
    """The axes that the ranks look along."""
    rate: Scalar
    """The fraction of the permitted flow that is taken."""

    @property
    def refined(self) -> list[int]:
        return [axis for axis, factor in enumerate(self.factors) if factor > 1]

    def blur(self, axis: int) -> tuple[float, ...]:
        """A Gaussian with a standard deviation of half a coarse voxel, and a radius of one."""
        factor = self.factors[axis]
        return gaussian(factor / 2, factor) if factor > 1 else (1.0,)


Levels = Callable[[Tensor, tuple[int, ...]], Sequence[Tensor]]


def outer_thirds(count: int) -> tuple[int, int]:
    """The ranks, from 0, that cut a third off each end: the 3rd and 7th of 9 values."""
    return max(count // 3 - 1, 0), min(count - count // 3, count - 1)


def surrounded(y: Tensor, axes: tuple[int, ...]) -> Tensor:
    for axis in axes:
        y = replicate(y, axis, 1, 1)
    return y


def _piece_count(y: Tensor) -> int:
    if concrete(y):
        return min(max(math.ceil(y.numel() / _PIECE), 1), y.shape[2])
    # On a device or in a graph pieces cost launches, and serve only to bound the memory.
    return min(8, y.shape[2]) if y.numel() > 2**24 else 1


def window_levels(y: Tensor, axes: tuple[int, ...]) -> Sequence[Tensor]:
    """Each voxel's low and high level: two ranks of its window."""
    padded = surrounded(y, axes)
    places = list(itertools.product(*[range(3 if a in axes else 1) for a in range(y.ndim - 2)]))
    views = Stencil(tuple((at, 1.0) for at in places)).views(padded.detach())
    pieces = zip(*[view.chunk(_piece_count(y), 2) for view in views], strict=True)
    found = [select(p, outer_thirds(len(views)), torch.minimum, torch.maximum) for p in pieces]
    levels = [torch.cat(parts, 2) for parts in zip(*found, strict=True)]
    if not needs_grad(y):
        return levels
    # Autograd would keep every comparison. Fetching each level from its place keeps one index.
    index = torch.arange(math.prod(padded.shape[2:]), device=y.device).reshape(padded.shape[2:])
    sources = Stencil(tuple((at, 1.0) for at in places)).views(index)
    fetched = []
    for level in levels:
        where = sources[0].expand_as(y)
        for view, source in zip(views[1:], sources[1:], strict=True):
            where = torch.where(view == level, source, where)
        fetched.append(padded.flatten(2).gather(2, where.flatten(2)).reshape(y.shape))
    return fetched


def reverse_step(
    y: Tensor, free: Tensor | None, stage: Stage, backend: str, levels: Levels = window_levels
) -> tuple[Tensor, Tensor]:
    """The next image, and each channel's total flow. Only the voxels in `free` take part."""
    rank, fraction = y.ndim - 2, 1 / (2 * len(stage.refined))
    low, high = levels(y, stage.window)
    room, stock = (keep(free, (gap * fraction).clamp_min(0)) for gap in (high - y, y - low))
    smooth = y
    for axis in stage.refined:
        padded = replicate(smooth, axis, stage.factors[axis], stage.factors[axis])
        smooth = line(stage.blur(axis), axis, rank).gather(padded, backend)
    total = y.new_zeros(y.shape[:2])
    for axis in stage.refined:
        arc, factor = difference(unit(axis, rank)), stage.factors[axis]
        (room_q, room_p), (stock_q, stock_p) = arc.views(room), arc.views(stock)
        flow = arc.gather(smooth, backend).minimum(room_q.minimum(stock_p))
        flow = flow.maximum(-room_p.minimum(stock_q))
        inner = torch.arange(1, y.shape[axis + 2], device=y.device) % factor != 0
        flow = flow * (inner.reshape(-1, *(1,) * (rank - 1 - axis)).to(y.dtype) * stage.rate)
        y = y + arc.scatter(flow, backend)
        total = total + flow.detach().abs().flatten(2).sum(2)
    return y, total
