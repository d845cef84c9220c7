"""Stencils, declared as convolution weights and applied as convolutions or as shifted views."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, overload

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.convolution import convolve


class Stencil(NamedTuple):
    """The non-zero weights of a kernel, each with its position."""

    taps: tuple[tuple[tuple[int, ...], float], ...]

    @property
    def size(self) -> tuple[int, ...]:
        rank = len(self.taps[0][0])
        return tuple(max([at[axis] for at, _ in self.taps]) + 1 for axis in range(rank))

    def views(self, x: Tensor) -> list[Tensor]:
        """For each tap, the view of x that it reads where the whole stencil lies inside x."""
        size = self.size
        return [
            cut(x, [slice(i, i + 1 - n or None) for i, n in zip(at, size, strict=True)])
            for at, _ in self.taps
        ]

    @overload
    def covered(self, valid: Tensor) -> Tensor: ...

    @overload
    def covered(self, valid: None) -> None: ...

    def covered(self, valid: Tensor | None) -> Tensor | None:
        """The positions at which every tap is on a valid voxel."""
        if valid is None:
            return None
        first, *others = self.views(valid)
        for view in others:
            first = first & view
        return first

    def gather(self, x: Tensor, backend: str) -> Tensor:
        """Correlate x with the stencil, without padding, so each axis shrinks by `size` - 1."""
        if backend == "conv":
            return self._convolve(x, transposed=False)
        return self._weighted_sum(self.views(x))

    def scatter(self, x: Tensor, backend: str) -> Tensor:
        """The transpose of `gather`. For a difference it is minus the zero-flux divergence."""
        if backend == "conv":
            return self._convolve(x, transposed=True)
        size, shifted = self.size, []
        for place, _ in self.taps:
            padding: list[int] = []
            for before, length in zip(place, size, strict=True):
                padding = [before, length - 1 - before, *padding]  # F.pad starts at the last axis
            shifted.append(F.pad(x, padding))
        return self._weighted_sum(shifted)

    def _weighted_sum(self, terms: list[Tensor]) -> Tensor:
        lead = self.taps[0][1]
        total = terms[0] if lead == 1 else terms[0] * lead
        for term, (_, weight) in zip(terms[1:], self.taps[1:], strict=True):
            total = torch.add(total, term, alpha=weight)
        return total

    def _convolve(self, x: Tensor, *, transposed: bool) -> Tensor:
        size, weights = self.size, dict(self.taps)
        dense = [weights.get(at, 0.0) for at in itertools.product(*[range(n) for n in size])]
        kernel = torch.tensor(dense, dtype=x.dtype).to(x.device).reshape(1, 1, *size)
        result = convolve(x.flatten(0, 1).unsqueeze(1), kernel, transposed)
        return result.reshape(*x.shape[:2], *result.shape[2:])


def cut(x: Tensor, slices: Sequence[slice]) -> Tensor:
    """x[..., *slices], without Python's indexing, which fails on fake CUDA tensors."""
    for dim, part in enumerate(slices, x.ndim - len(slices)):
        if part.start or part.stop is not None or part.step:
            x = torch.ops.aten.slice.Tensor(x, dim, part.start, part.stop, part.step or 1)
    return x


def unit(axis: int, rank: int, length: int = 1) -> tuple[int, ...]:
    return tuple(length if other == axis else 0 for other in range(rank))


def pair(offset: Sequence[int], far: float, near: float) -> Stencil:
    """Weights on a voxel (`near`) and on its neighbour at `offset` (`far`)."""
    start = tuple(max(-step, 0) for step in offset)
    end = tuple(max(step, 0) for step in offset)
    return Stencil(((end, far), (start, near)))


def difference(offset: Sequence[int]) -> Stencil:
    return pair(offset, 1.0, -1.0)


def midpoint(offset: Sequence[int]) -> Stencil:
    return pair(offset, 0.5, 0.5)


def line(weights: Sequence[float], axis: int, rank: int, dilation: int = 1) -> Stencil:
    return Stencil(tuple((unit(axis, rank, i * dilation), w) for i, w in enumerate(weights)))


def gaussian(sigma: float, radius: int) -> tuple[float, ...]:
    weights = [math.exp(-0.5 * (i / sigma) ** 2) for i in range(-radius, radius + 1)]
    total = sum(weights)
    return tuple(weight / total for weight in weights)


def replicate(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Extend a spatial axis with copies of its end voxels."""
    dim = axis + 2
    first, last = x.narrow(dim, 0, 1), x.narrow(dim, x.shape[dim] - 1, 1)
    return torch.cat([first] * before + [x] + [last] * after, dim)
