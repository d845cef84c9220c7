"""Tensor operations on a large image, a few planes at a time.

On a whole volume each intermediate value costs a trip to main memory and fresh pages from the
system. On a piece it stays in the cache, so time grows only in proportion to size.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdiff.core.memory import fresh
from torchdiff.core.runtime import concrete, needs_grad

_PIECE = 2**18  # voxels


class Span(NamedTuple):
    """The planes `start` to `stop` of an axis, and with their halo those from `low` to `high`."""

    low: int
    start: int
    stop: int
    high: int

    @classmethod
    def around(cls, start: int, stop: int, halo: int, depth: int) -> "Span":
        return cls(max(start - halo, 0), start, stop, min(stop + halo, depth))

    @property
    def own(self) -> slice:
        """The planes `start` to `stop`, in an image that begins at `low`."""
        return slice(self.start - self.low, self.stop - self.low)


def spans(depth: int, step: int, halo: int = 0) -> list[Span]:
    """Cut an axis of `depth` planes into spans of `step` planes, each with a halo."""
    return [Span.around(at, min(at + step, depth), halo, depth) for at in range(0, depth, step)]


class Piece(NamedTuple):
    """The planes `start` to `stop` of the first axis, which with their halo are `low` to `high`."""

    whole: torch.Size
    low: int
    start: int
    stop: int
    high: int

    def axis(self, value: Any) -> int | None:
        """The dimension of `value` that is being cut; None if `value` is the same for all
        planes."""
        dim = value.ndim + 2 - len(self.whole) if isinstance(value, Tensor) else -1
        return dim if dim >= 0 and value.shape[dim] > 1 else None

    def of(self, value: Any) -> Any:
        """This piece of `value`, with its halo.

        A shorter tensor is taken to be at half resolution.
        """
        if (dim := self.axis(value)) is None:
            return value
        if value.shape[dim] < self.whole[2]:
            return value.narrow(dim, self.low // 2, (self.high - self.low + 1) // 2)
        return value.narrow(dim, self.low, self.high - self.low)

    def own(self, result: Tensor, first: int) -> Tensor:
        """This piece of `result` without its halo, where `result` begins at the plane `first`."""
        return result[:, :, self.start - first : self.stop - first]


def pieces(x: Tensor, halo: int = 0, voxels: int | None = None) -> list[Piece]:
    """Cut x into pieces that begin at even multiples of `halo`; into one if more gain nothing.

    By default the pieces suit the CPU's cache. With `voxels` they have about that many voxels,
    which bounds the memory on any device.
    """
    depth = step = x.shape[2]
    unit = 2 * max(halo, 1)
    if voxels is not None:
        step = math.ceil(voxels * depth / x.numel() / unit) * unit
    elif concrete(x) and x.numel() > 2 * _PIECE and x.stride(2) == max(x.stride()[2:]):
        step = max(math.ceil(_PIECE * depth / x.numel() / unit) * unit, 16 * halo)
    return pieces_of(x, step, halo)


def pieces_of(x: Tensor, step: int, halo: int) -> list[Piece]:
    """Pieces of `step` planes along the first spatial axis."""
    return [Piece(x.shape, *span) for span in spans(x.shape[2], step, halo)]


def tiled(
    function: Callable[..., Sequence[Tensor]], cuts: Sequence[Piece], *values: Any
) -> Sequence[Tensor]:
    """``function(*values)``, computed on each piece with its halo and joined."""
    if len(cuts) == 1:
        return function(*values)
    parts = [[at.own(each, at.low) for each in function(*map(at.of, values))] for at in cuts]
    return [torch.cat(each, 2) for each in zip(*parts, strict=True)]


def batched(
    function: Callable[..., Sequence[Tensor]], count: int, *values: Tensor | None
) -> Sequence[Tensor]:
    """``function(*values)``, computed on `count` samples at a time and joined."""
    assert values[0] is not None
    if len(values[0]) <= count:
        return function(*values)
    parts = [
        function(*[None if value is None else value[at.start : at.stop] for value in values])
        for at in spans(len(values[0]), count)
    ]
    return [torch.cat(each) for each in zip(*parts, strict=True)]


def piecewise(function: Callable[..., Tensor], x: Tensor, *others: Any, halo: int = 0) -> Tensor:
    """``function(x, *others)`` piece by piece, for a receptive field of radius `halo` or less.

    Every tensor that needs a gradient must be an argument. With a halo of 0, `others` and the
    result may be at half resolution.
    """
    cuts = pieces(x, halo) if concrete(x) else []
    if len(cuts) < 2 or (needs_grad(x, *others) and halo):
        return function(x, *others)
    if needs_grad(x, *others):
        parts = zip(*[_split(value, cuts) for value in (x, *others)], strict=True)
        return torch.cat([function(*part) for part in parts], 2)
    result, halved = x, False
    for cut in cuts:
        part = cut.own(function(*map(cut.of, (x, *others))), cut.low)
        if not cut.start:
            halved = part.shape[2] < cut.stop
            depth = (x.shape[2] + 1) // 2 if halved else x.shape[2]
            result = fresh((*part.shape[:2], depth, *part.shape[3:]), part.dtype)
        start = cut.start // 2 if halved else cut.start
        result.narrow(2, start, part.shape[2]).copy_(part)
    return result


def _split(value: Any, cuts: list[Piece]) -> Sequence[Any]:
    """All pieces of `value` in one split; for separate views autograd would fill a volume each."""
    if (dim := cuts[0].axis(value)) is None:
        return [value] * len(cuts)
    return value.split(cuts[0].of(value).shape[dim], dim)
