"""Taking runs of voxels from an image that need not be in memory, past any repeated planes.

Nearest-neighbour resampling repeats planes. Their difference is 0, which would read as no noise,
so a run steps from each plane to the next one that differs.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.image import Image
from torchdiff.core.runtime import any_size, concrete, size_tensor
from torchdiff.core.stencil import cut

Index = slice | Tensor
"""Planes along one axis: a slice, or positions shaped (count,) or (N, C, count)."""

_PROBES = 256  # this many voxels of a plane are compared to see whether it repeats the one before


class Voxels(NamedTuple):
    """An image as the noise estimates see it."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    """The spatial axes that take part."""
    pick: Callable[[Sequence[Index]], Tensor]
    """Gives the voxels where the indexed planes cross, with NaN for masked ones."""
    in_memory: bool = True
    """Whether the image is in memory. If not, each `pick` reads through a file."""
    device: torch.device = torch.device("cpu")
    """The device on which to make indices, so that none has to be copied."""
    image: Image | None = None
    """The image, if it is one tensor."""
    by_triton: bool = False
    """Whether Triton's kernels are to be used on it."""


def voxels_of(image: Image) -> Voxels:
    values = image.values.detach()

    def pick(indices: Sequence[Index]) -> Tensor:
        if image.mask is None:
            return select(values, indices)
        inside = select(image.mask.expand_as(values), indices)
        return torch.where(inside, select(values, indices), math.nan)

    return Voxels(tuple(values.shape), image.axes, pick, device=values.device, image=image)


def select(x: Tensor, indices: Sequence[Index]) -> Tensor:
    slices = [index if isinstance(index, slice) else slice(None) for index in indices]
    x = x[slice(None), slice(None), *slices] if x.is_cpu else cut(x, slices)
    for dim, index in enumerate(indices, 2):
        if isinstance(index, slice):
            continue
        index = index.to(x.device)
        if index.ndim == 1:
            x = x.index_select(dim, index)
        else:
            sizes = [index.shape[2] if other == dim else 1 for other in range(2, x.ndim)]
            spread = [index.shape[2] if other == dim else n for other, n in enumerate(x.shape)]
            x = x.gather(dim, index.reshape(*index.shape[:2], *sizes).expand(spread))
    return x


def find_repeats(voxels: Voxels, *, two_paddings: bool = False) -> dict[int, Tensor]:
    """For each axis that may have any, which planes repeat the one before, shaped (N, C, size).

    With `two_paddings`, a plane of two values is padding within padding, and no copy.
    """
    sizes, found = voxels.shape[2:], {}
    long_axes = sum([1 for size in sizes if size > 1])
    if long_axes < 2 or not voxels.shape[0]:  # single values are often equal by chance
        return {}
    for axis in voxels.axes:
        side = round(_PROBES ** (1 / (long_axes - 1)))
        across = [slice(None) if k == axis else _probes(size, side) for k, size in enumerate(sizes)]
        probes = voxels.pick(across)
        if concrete(probes) and _all_differ(probes.numpy(), axis + 2):
            continue
        planes = probes.movedim(axis + 2, 2).flatten(3)
        if voxels.by_triton:
            from torchdiff.measure.noise import gpu

            found[axis] = gpu.repeats(planes, two_paddings)
            continue
        repeats = _repeats(planes, two_paddings)
        if repeats is not None:
            found[axis] = repeats
    return found


def _probes(size: int, least: int) -> Index:
    """Evenly spaced planes: `least` or more, up to twice as many."""
    if not any_size([size]):
        step = max(size // least, 1)
        return slice(step // 2, None, step)
    end = size_tensor(size)
    pitch = (end // least).clamp_min(1)
    places = pitch // 2 + pitch * torch.arange(2 * least)
    return places.where(places < end, pitch // 2)  # a plane taken twice changes nothing


def _all_differ(probes: np.ndarray, dim: int) -> bool:
    """Whether every plane differs from the one before: a quick test in NumPy for the usual case."""
    planes = probes.swapaxes(2, dim).reshape(*probes.shape[:2], probes.shape[dim], -1)
    before, after = planes[:, :, :-1], planes[:, :, 1:]
    return bool(((after > before) | (after < before)).any(3).all())


def _repeats(planes: Tensor, two_paddings: bool) -> Tensor | None:
    count = planes.shape[2] - 1
    before, after = planes.narrow(2, 0, count), planes.narrow(2, 1, count)
    differs = ((after - before).abs() > 0).any(3)
    # Planes of padding are alike too, but they are not copies of anything measured.
    finite = (after + before).abs() < math.inf
    high = after.where(finite, -math.inf).amax(3, keepdim=True)
    low = after.where(finite, math.inf).amin(3, keepdim=True)
    varied = ((after > low) & (after < high) if two_paddings else high > low).any(3)
    repeats = varied & differs.logical_not()
    if concrete(planes) and not repeats.any():
        return None
    return torch.cat([torch.zeros_like(repeats.narrow(2, 0, 1)), repeats], 2)


def runs(starts: Tensor, length: int, repeats: Tensor | None, by_triton: bool = False) -> Tensor:
    """The index of `length` distinct planes at each start, one run after another."""
    if repeats is None:
        return (starts.unsqueeze(1) + torch.arange(length, device=starts.device)).flatten()
    if by_triton:
        from torchdiff.measure.noise import gpu

        return gpu.runs(starts, length, repeats)
    device, half = repeats.device, (length - 1) // 2
    is_new = repeats.logical_not()
    rank = is_new.cumsum(2) - 1
    last = rank.narrow(2, -1, 1)
    # Each distinct plane's first copy. The others are written to a spare place at the end.
    positions = torch.arange(repeats.shape[2], device=device).expand_as(rank)
    distinct = rank.scatter(2, rank.where(is_new, repeats.shape[2] - 1), positions)
    first = rank.index_select(2, starts + half) - half
    first = first.minimum(last + (1 - length)).clamp_min(0)
    wanted = (first.unsqueeze(3) + torch.arange(length, device=device)).flatten(2)
    return distinct.gather(2, wanted.minimum(last))
