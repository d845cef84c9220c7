"""A series that is read a few volumes or a few voxels at a time, and so need not be in memory."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

import torch
from torch import Tensor

from torchdiff.core.image import Spacing
from torchdiff.core.memory import empty
from torchdiff.core.runtime import concrete
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.measure.noise.series import SeriesNoise

_COLUMN_VALUES = 2**21  # at a time, in all volumes together


class Stack(Protocol):
    shape: tuple[int, ...]
    """The shape of the series, (N, volumes, *spatial)."""

    def volumes(self, start: int, stop: int) -> Tensor:
        """A range of volumes, shaped (N, stop - start, *spatial)."""

    def columns(self, voxels: slice) -> Tensor:
        """All volumes at a range of the flattened voxels, shaped (N, volumes, voxels)."""

    def from_volumes(self, parts: Iterable[Tensor]) -> "Stack":
        """A stack of the same shape and kind, from consecutive groups of volumes."""

    def from_columns(self, parts: Iterable[Tensor]) -> "Stack":
        """A stack of the same shape and kind, from consecutive ranges of columns."""


class SolvesSeries(Protocol):
    """A layer with `traits.takes_series`."""

    def solve_stack(
        self,
        stack: Stack,
        spacing: Spacing,
        mask: Tensor | None,
        noise: SeriesNoise | Sigma,
        set_progress: Callable[[int], None],
    ) -> Stack:
        """The filtered series. `set_progress` is called with the number of components done."""


def column_ranges(stack: Stack) -> list[slice]:
    voxels = math.prod(stack.shape[2:])
    step = max(_COLUMN_VALUES // stack.shape[1], 1) if concrete() else voxels
    return [slice(start, min(start + step, voxels)) for start in range(0, voxels, step)]


def volume_groups(stack: Stack, most: int, first: int = 0) -> Iterator[Tensor]:
    """The volumes from `first` on, in groups of about equal size."""
    count = stack.shape[1] - first
    groups = math.ceil(count / most)
    for index in range(groups):
        yield stack.volumes(first + count * index // groups, first + count * (index + 1) // groups)


class TensorStack:
    """A `Stack` in memory, through which gradients flow."""

    def __init__(self, values: Tensor) -> None:
        self.values, self.shape = values, tuple(values.shape)

    def volumes(self, start: int, stop: int) -> Tensor:
        return self.values.narrow(1, start, stop - start)

    def columns(self, voxels: slice) -> Tensor:
        return self.values.flatten(2).narrow(2, voxels.start, voxels.stop - voxels.start)

    def from_volumes(self, parts: Iterable[Tensor]) -> "TensorStack":
        return self._joined(parts, 1, self.shape)

    def from_columns(self, parts: Iterable[Tensor]) -> "TensorStack":
        return self._joined(parts, 2, (*self.shape[:2], math.prod(self.shape[2:])))

    def _joined(self, parts: Iterable[Tensor], dim: int, shape: tuple[int, ...]) -> "TensorStack":
        if torch.is_grad_enabled() or not concrete():
            return TensorStack(torch.cat(list(parts), dim).reshape(self.shape))
        whole, start = empty(shape, self.values), 0  # holding all parts would double the peak
        for part in parts:
            whole.narrow(dim, start, part.shape[dim]).copy_(part)
            start += part.shape[dim]
        return TensorStack(whole.reshape(self.shape))
