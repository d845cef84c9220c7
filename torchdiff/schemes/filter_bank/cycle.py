"""The image pyramid: stages run from the coarsest grid to the finest.

Each grid starts from the update and the memory of the next coarser one. A coarse cell is valid only
if all its voxels are, and its update is spread over them. So the total intensity is conserved, and
masked voxels take no part.
"""

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdiff.core.image import is_map, keep
from torchdiff.core.piecewise import piecewise
from torchdiff.core.runtime import any_size
from torchdiff.core.stencil import replicate
from torchdiff.schemes.filter_bank import equations
from torchdiff.schemes.filter_bank.equations import Sweep, Weights
from torchdiff.solvers.multigrid.grids import interpolate, restrict

Diffuse = Callable[..., Sequence[Tensor]]
"""`equations.diffuse`, on some backend."""


def check_pyramid_levels(pyramid_levels: Sequence[int], stages: int) -> None:
    is_listed = isinstance(pyramid_levels, list | tuple) and len(pyramid_levels) == stages
    if not is_listed or any(
        a - b not in (0, 1) for a, b in itertools.pairwise([*pyramid_levels, 0])
    ):
        raise ValueError(
            f"pyramid_levels={pyramid_levels!r} is not valid: give a whole number for each "
            f"of the {stages} stages, falling by at most 1 from each to the next and ending in 0."
        )
    if pyramid_levels[-1]:
        raise ValueError(
            f"pyramid_levels={pyramid_levels!r} ends on a coarse grid: let the last be 0."
        )


def halo_of(rank: int, dilations: Sequence[int], pyramid_levels: Sequence[int]) -> int:
    """Return the receptive field's radius in voxels, including the pyramid's interpolation."""
    spread = [
        dilation << halved for dilation, halved in zip(dilations, pyramid_levels, strict=True)
    ]
    return equations.halo_of(rank, spread) + 5 * (2 ** pyramid_levels[0] - 1)


def change_of(
    x: Tensor,
    valid: Tensor,
    inverse: Tensor,
    weights: Weights,
    dilations: Sequence[int],
    pyramid_levels: Sequence[int],
    diffuse: Diffuse,
) -> Tensor:
    """Return the update of x by all stages. The tensors are as for `equations.diffuse`."""
    axes = range(x.ndim - 2 - weights.rank, x.ndim - 2)
    halved = [axis for axis in axes if any_size([x.shape[axis + 2]]) or x.shape[axis + 2] > 1]

    def corrected(x: Tensor, below: Tensor, whole: Tensor) -> Tensor:
        return x + _spread(below, whole, halved, x.shape[2:])

    def on_grid(depth: int, x: Tensor, valid: Tensor, inverse: Tensor) -> Sequence[Tensor]:
        start, count = pyramid_levels.index(depth), pyramid_levels.count(depth)
        sweep = Sweep(dilations[start : start + count], halved, depth > 0)
        if depth == pyramid_levels[0]:
            return diffuse(sweep, x, valid, inverse, None, *weights.stages(start, count))
        coarse, whole, coarse_inverse = _coarser(x, valid, inverse, halved)
        below, memory = on_grid(depth + 1, coarse, whole, coarse_inverse)
        u = piecewise(corrected, x, below, whole, halo=2 if 0 in halved else 0)
        change, *kept = diffuse(sweep, u, valid, inverse, memory, *weights.stages(start, count))
        return [piecewise(lambda change, u, x: change + (u - x), change, u, x), *kept]

    return on_grid(0, x, valid, inverse)[0]


def _coarser(x: Tensor, valid: Tensor, inverse: Tensor, axes: Sequence[int]) -> list[Tensor]:
    """Return x, its mask and 1 / sigma on the next coarser grid.

    Sigma is scaled as for white noise. The noise conditioning allows for any correlation.
    """
    whole = piecewise(lambda part: restrict(part.to(x.dtype), axes) == 1, valid)
    inverse = keep(whole, restrict(inverse, axes)) if is_map(inverse) else inverse
    return [keep(whole, restrict(x, axes)), whole, inverse * 2 ** (len(axes) / 2)]


def _spread(change: Tensor, whole: Tensor, axes: Sequence[int], shape: Sequence[int]) -> Tensor:
    """Interpolate an update linearly onto the finer grid, preserving each coarse cell's mean."""
    for axis in reversed(axes):  # the last axis is the slowest, so it goes while there is little
        dim, cells = axis + 2, change.shape[axis + 2]
        padded = replicate(change, axis, 1, 1)
        slope = keep(whole, padded.narrow(dim, 2, cells) - padded.narrow(dim, 0, cells))
        halves = [torch.add(change, slope, alpha=fraction) for fraction in (-1 / 8, 1 / 8)]
        change = torch.stack(halves, dim + 1).flatten(dim, dim + 1)
        if any_size([shape[axis]]):
            change = change.index_select(dim, torch.arange(shape[axis], device=change.device))
        else:
            change = change.narrow(dim, 0, shape[axis])
        if axis != axes[0]:
            whole = interpolate(whole, [axis], shape)
    return change
