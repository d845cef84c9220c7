"""Finding the empty air of a magnitude image, where plain diffusion does as well as the stages.

With no signal, the noise follows Rayleigh's law: it has 0.43 of the variance that it has in tissue,
and a skewness of 0.63. Both are judged in blocks of 64 voxels and the blocks around them, so the
answer is local, and follows any scale and offset.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.arcs import neighbourhood, total_weight
from torchdiff.core.image import Image, keep
from torchdiff.core.piecewise import piecewise
from torchdiff.core.runtime import concrete
from torchdiff.core.stencil import line
from torchdiff.solvers.explicit.equations import Network, Step
from torchdiff.solvers.explicit.run import advance
from torchdiff.solvers.multigrid.grids import interpolate, restrict

LIMITS = 4
"""The number of limits that define air.

They are, in sigmas: the largest variance around a block and within one, the widest range of the
blocks' means, and the least skewness.
"""

PYRAMID_LEVELS = {2: 3, 3: 2}
"""How often the grid is halved to get from voxels to blocks, by the number of axes."""

STEPS, SEAM_STEPS = {2: 24, 3: 9}, 3
"""Diffusion steps in the air and across its border. They leave as much noise as the stages."""

LEAST_BLOCKS = 3.5  # of valid voxels; with fewer, tissue could pass by chance
LARGEST = 100.0  # sigmas; values are clipped here, or their cubes might overflow
_NO_EDGES = 1e30


class Air(NamedTuple):
    deep: Tensor
    """The voxels that the stages leave out."""
    seam: Tensor
    """Those, and half a block around them, which is just as empty."""


Statistics = Callable[[Tensor, Tensor, Tensor, Sequence[int]], Sequence[Tensor]]
"""`block_statistics`, or a kernel in its place."""


def block_statistics(
    x: Tensor, valid: Tensor, inverse: Tensor, axes: Sequence[int]
) -> Sequence[Tensor]:
    """Return five means over each block, in which voxels that are not valid count as 0.

    They are those of 1, x and 1 / sigma, and of the square and the cube of the deviation from the
    block's mean, in sigmas.
    """

    # What is done for each voxel goes a few planes at a time, to and from a grid half as fine.
    def to_blocks(function: Callable[..., list[Tensor]], *given: Tensor) -> Sequence[Tensor]:
        def halved(*parts: Tensor) -> Tensor:
            return torch.cat([restrict(each, axes) for each in function(*parts)], 1)

        found = piecewise(halved, x, valid, inverse, *given)
        for _ in range(PYRAMID_LEVELS[len(axes)] - 1):
            found = restrict(found, axes)
        return found.split(x.shape[1], 1)

    def plain(x: Tensor, valid: Tensor, inverse: Tensor) -> list[Tensor]:
        return [valid.to(x.dtype), keep(valid, x), keep(valid, inverse)]

    def powers(x: Tensor, valid: Tensor, inverse: Tensor, mean: Tensor) -> list[Tensor]:
        deviation = keep(valid, (x - interpolate(mean, axes, x.shape[2:])) * inverse)
        deviation = deviation.clamp(-LARGEST, LARGEST)
        square = deviation * deviation
        return [square, square * deviation]

    fraction, mean, unit = to_blocks(plain)
    halves = _to_halves(mean / fraction.clamp_min(1e-3), axes, x.shape[2:])
    return fraction, mean, unit, *to_blocks(powers, halves)


def _to_halves(blocks: Tensor, axes: Sequence[int], shape: Sequence[int]) -> Tensor:
    """From the blocks to the grid that is half as fine as the image's `shape`."""
    grids = [list(shape)]
    for _ in range(PYRAMID_LEVELS[len(axes)] - 1):
        grids.append([(n + 1) // 2 if a in axes else n for a, n in enumerate(grids[-1])])
    for grid in reversed(grids[1:]):
        blocks = interpolate(blocks, axes, grid)
    return blocks


def find_air(
    x: Tensor,
    valid: Tensor,
    inverse: Tensor,
    axes: Sequence[int],
    limits: Tensor,
    statistics: Statistics = block_statistics,
) -> Air | None:
    """Return the masks of air, or None if there is known to be none. `inverse` is 1 / sigma."""
    if len(axes) not in PYRAMID_LEVELS:
        return None

    def to_voxels(halves: Tensor) -> Tensor:
        return piecewise(
            lambda own, part: own & interpolate(part, axes, own.shape[2:]), valid, halves
        )

    def total(blocks: Tensor) -> Tensor:
        return _around(blocks, axes, torch.add, 0.0)

    def most(blocks: Tensor) -> Tensor:
        return _around(blocks.where(fraction > 0, -math.inf), axes, torch.maximum, -math.inf)

    found = statistics(x.detach(), valid, inverse.detach().expand_as(x), axes)
    fraction, mean, unit, second, third = found
    divisor, count = fraction.clamp_min(1e-3), total(fraction)
    mean, unit = mean / divisor, unit / divisor
    variance = total(second) / count.clamp_min(1.0)
    around, in_one, widest, skewness = limits.to(x).unbind()
    is_quiet = (variance < around) & (most(second / divisor) < in_one)
    is_level = (most(mean) + most(-mean)) * unit < widest
    is_skewed = total(third).abs() > skewness * count * variance * variance.sqrt()
    deep = is_quiet & is_level & is_skewed & (count > LEAST_BLOCKS) & (fraction > 0)
    if concrete(deep) and not deep.any():
        return None
    halves = _to_halves(deep, axes, x.shape[2:])
    return Air(to_voxels(halves), to_voxels(_around(halves, axes, torch.logical_or, 0.0)))


def _around(
    values: Tensor, axes: Sequence[int], combine: Callable[[Tensor, Tensor], Tensor], beyond: float
) -> Tensor:
    """Reduce each block's neighbourhood, itself and the blocks that touch it, with `combine`."""
    rank = values.ndim - 2
    for axis in axes:
        padded = F.pad(values, [0, 0] * (rank - 1 - axis) + [1, 1], value=beyond)
        before, own, after = line((1.0, 1.0, 1.0), axis, rank).views(padded)
        values = combine(combine(before, own), after)
    return values


def smoothed(u: Tensor, air: Air, axes: Sequence[int], backend: str) -> Tensor:
    """Linear diffusion within the deep air, and then across its border. The sum is conserved."""
    lengths = tuple(1.0 if axis in axes else math.inf for axis in range(u.ndim - 2))
    network = Network(neighbourhood(lengths, 1), "tukey", coupled=False)
    step = Step(_NO_EDGES, 1 / (1 + total_weight(network.arcs)))
    for mask, count in ((air.deep, STEPS[len(axes)]), (air.seam, SEAM_STEPS)):
        u = advance(Image(u, lengths, mask, u.dtype), u, 1.0, [step] * count, network, backend)
    return u
