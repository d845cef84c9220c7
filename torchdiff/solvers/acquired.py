"""Filtering an interpolated scan on the grid on which it was acquired.

The scan is downsampled by a cosine transform and filtered, and the change is interpolated back.
Both ways go slab by slab along the last axis, so a scan in memory is simply one slab.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.image import checked_image, keep, mean_of
from torchdiff.measure.noise.sampling import Voxels
from torchdiff.measure.oversampling import acquired_sizes
from torchdiff.solvers.multigrid.grids import interpolate, restrict

_LEAST_OVERSAMPLING = 1.45
"""The least ratio of stored to acquired voxels that is worth undoing.

Below it the noise correlation is slight, and a magnitude image has anatomy outside the acquired
band.
"""


class Planes(NamedTuple):
    """A slab of one volume."""

    start: int
    values: Tensor
    valid: Tensor
    """False for masked voxels and padding."""

    @classmethod
    def of(cls, x: Tensor, mask: Tensor | None, start: int = 0) -> "Planes":
        return cls(start, x, checked_image(x, mask=mask).tissue())


Passes = Callable[[], Iterable[Planes]]
"""Returns a new iterator over the slabs of the whole volume."""


class AcquiredGrid:
    def __init__(self, stored: Sequence[int], sizes: Sequence[int]) -> None:
        self.stored, self.sizes = tuple(stored), tuple(sizes)
        self.axes = [axis for axis, size in enumerate(sizes) if size != stored[axis]]

    def down(self, kind: Callable[[int, int], Tensor], x: Tensor, start: int) -> Tensor:
        """What the slab at `start` adds to the volume on this grid. `kind` gives the matrices."""
        *within, last = range(len(self.sizes))
        for axis in set(within) & set(self.axes):
            x = _along(x, kind(self.stored[axis], self.sizes[axis]), axis)
        if last not in self.axes:
            return F.pad(x, [start, self.sizes[last] - start - x.shape[-1]])
        return _along(
            x, kind(self.stored[last], self.sizes[last]).narrow(1, start, x.shape[-1]), last
        )

    def means(self, x: Tensor) -> Tensor:
        """A whole image's mean over each voxel of this grid."""
        return self.down(_overlaps, x, 0)

    def interpolated(self, coarse: Tensor) -> Tensor:
        """A whole image on this grid, interpolated to the stored one."""
        return self.up(_cosines, coarse, Planes(0, torch.empty(self.stored[-1]), torch.empty(0)))

    def up(self, kind: Callable[[int, int], Tensor], coarse: Tensor, planes: Planes) -> Tensor:
        """These planes of a volume on this grid, interpolated to the stored grid."""
        *within, last = range(len(self.sizes))
        span = (planes.start, planes.values.shape[-1])

        def matrix(axis: int) -> Tensor:
            return kind(self.stored[axis], self.sizes[axis]).T * (
                self.stored[axis] / self.sizes[axis]
            )

        x = (
            _along(coarse, matrix(last).narrow(0, *span), last)
            if last in self.axes
            else coarse.narrow(-1, *span)
        )
        for axis in set(within) & set(self.axes):
            x = _along(x, matrix(axis), axis)
        return x


def find_grid(
    voxels: Voxels, spacing: Sequence[float], dimensions: int | None
) -> AcquiredGrid | None:
    """The acquisition grid, or None if the scan was hardly interpolated.

    With `dimensions=2`, the slice axis is left as it is.
    """
    axes = tuple(axis for axis, step in enumerate(spacing) if step < math.inf or dimensions != 2)
    grid = AcquiredGrid(voxels.shape[2:], acquired_sizes(voxels._replace(axes=axes)))
    return grid if math.prod(grid.stored) >= _LEAST_OVERSAMPLING * math.prod(grid.sizes) else None


class Shrunk:
    """One volume on the acquisition grid, as `image` and `mask`. `interpolator` leads back."""

    def __init__(self, grid: AcquiredGrid, passes: Passes) -> None:
        self._grid, self._passes = grid, passes
        total = fraction = torch.zeros(())
        for start, values, valid in passes():
            total = total + grid.down(_overlaps, keep(valid, values), start)
            fraction = fraction + grid.down(_overlaps, valid.to(values.dtype), start)
        self.mask = fraction > 0.5
        # The transform has no mask, so what is masked takes the level of what lies near.
        self._filling = None if fraction.min() > 0.999 else _extended(total, fraction, grid.axes)
        self.image = sum(
            (grid.down(_cosines, self._filled(part), part.start) for part in passes()),
            torch.zeros(()),
        )

    def _filled(self, part: Planes) -> Tensor:
        if self._filling is None:
            return part.values
        return part.values.where(part.valid, self._grid.up(_overlaps, self._filling, part))

    def interpolator(self, result: Tensor) -> Callable[[Planes], Tensor]:
        """A function that applies `result` to planes of the stored scan, keeping the volume's
        sum."""
        # Interpolation leaves spectral images of the finest detail above the band. They are
        # attenuated as much as that detail was.
        fading = self._fading(result)
        coarse = result - self.image + fading * (self.image - (level := mean_of(self.image, None)))

        def change(part: Planes) -> Tensor:
            found = self._grid.up(_cosines, coarse, part) - fading * (part.values - level)
            return keep(part.valid, found)

        axes = tuple(range(2, result.ndim))
        sums = [
            torch.stack(
                [
                    change(part).sum(axes, keepdim=True, dtype=torch.float64),
                    part.valid.sum(axes, keepdim=True),
                ]
            )
            for part in self._passes()
        ]
        gained, count = torch.stack(sums).sum(0)
        excess = (gained / count.clamp_min(1)).to(result.dtype)
        return lambda part: keep(part.valid, part.values + (change(part) - excess), part.values)

    def _fading(self, result: Tensor) -> Tensor:
        """The fraction of the finest detail that the filter removed, for each channel."""
        removed = present = torch.zeros(())
        axes = tuple(range(2, result.ndim))
        for axis in self._grid.axes:
            before, after = (x.diff(2, axis + 2) for x in (self.image, result))
            inside = self.mask.narrow(axis + 2, 1, before.shape[axis + 2])
            removed = removed + keep(inside, before * (before - after)).sum(axes, keepdim=True)
            present = present + keep(inside, before.square()).sum(axes, keepdim=True)
        return (removed / present).nan_to_num(0).clamp(0, 1)


def _along(x: Tensor, matrix: Tensor, axis: int) -> Tensor:
    if axis + 3 == x.ndim:
        return x @ matrix.T.to(x)
    lines = x.reshape(x.shape[: axis + 2].numel(), x.shape[axis + 2], -1)
    return (matrix.to(x) @ lines).reshape(*x.shape[: axis + 2], -1, *x.shape[axis + 3 :])


@functools.lru_cache(maxsize=8)
def _cosines(stored: int, size: int) -> Tensor:
    """The matrix that downsamples by keeping the lowest cosine frequencies."""
    fine, coarse = (
        torch.cos(
            torch.outer(torch.arange(size), torch.arange(n, dtype=torch.float64) + 0.5)
            * math.pi
            / n
        )
        for n in (stored, size)
    )
    return (2 * coarse.T @ fine - 1) / stored


@functools.lru_cache(maxsize=8)
def _overlaps(stored: int, size: int) -> Tensor:
    """The matrix that downsamples by the mean over each larger voxel."""
    faces = torch.arange(size + 1, dtype=torch.float64) * (stored / size)
    return (faces.unsqueeze(1) - torch.arange(stored)).clamp(0, 1).diff(dim=0) * (size / stored)


def _extended(total: Tensor, fraction: Tensor, axes: Sequence[int]) -> Tensor:
    """The mean of the valid voxels in each cell, or in a wider window where there are none."""
    if fraction.min() > 0.01:
        return total / fraction
    longer = [axis for axis in axes if total.shape[axis + 2] > 1]
    if not longer:
        return total / fraction.clamp_min(0.01)
    sums = [restrict(part, longer, extend=True) * 2 ** len(longer) for part in (total, fraction)]
    wider = interpolate(_extended(sums[0], sums[1], longer), longer, total.shape[2:])
    return (total + 0.01 * wider) / (fraction + 0.01)
