"""One call of learned upsampling: each axis gets its fluxes, and keeps what was measured."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import keep, mean_of
from torchdiff.core.piecewise import pieces_of, tiled
from torchdiff.core.runtime import concrete, needs_grad, recomputed_if_eager
from torchdiff.core.stencil import replicate
from torchdiff.schemes.thin_slices import equations
from torchdiff.schemes.thin_slices.bounds import bounded, bounds_halo
from torchdiff.schemes.thin_slices.equations import HALO, NEIGHBOURS, Weights
from torchdiff.schemes.thin_slices.slicing import Slicing, face_counts, halo, matrix, nearest

_PIECE, _DEVICE_PIECE = 2**16, 2**22  # voxels that go through the network at once
_BAND = 2**15  # voxels of one slice


class Window(NamedTuple):
    """The slicing of an image, and the whole scan's statistics if the image is a slab of it."""

    slicings: Sequence[Slicing]
    """The slicing of each spatial axis."""
    limits: tuple[Tensor, Tensor] | None = None
    """The whole scan's least and largest values."""
    mean: Tensor | None = None
    """The mean of the whole scan's valid voxels."""


def upsampled(
    x: Tensor,
    valid: Tensor | None,
    window: Window,
    weights: Weights,
    strength: Scalar,
    is_bounded: bool = False,
) -> Tensor:
    spatial, slicings = tuple(range(2, x.ndim)), window.slicings
    axes = [axis for axis, each in enumerate(slicings) if each.thin_step != 1]
    if not axes or not len(x):
        return nearest(x, slicings).clone()
    least, most = window.limits or (
        keep(valid, x.detach(), math.inf).amin(spatial, keepdim=True).clamp_max(1e30),
        keep(valid, x.detach(), -math.inf).amax(spatial, keepdim=True).clamp_min(-1e30),
    )
    thick = x if valid is None else _filled(x, valid, window.mean)
    y = thick - least  # so that an offset costs no precision
    for axis in sorted(axes, key=lambda axis: slicings[axis].thin_step):
        y = _along(y, axis, slicings[axis], weights, strength, most - least)
    y = y + least if needs_grad(y) else y.add_(least)
    y = bounded(y, thick, slicings, (least, most)) if is_bounded else y
    return y if valid is None else y.where(nearest(valid, slicings), nearest(x, slicings))


def range_and_mean(slabs: Iterable[tuple[Tensor, Tensor | None]]) -> tuple[Tensor, ...]:
    """For a `Window`: each channel's least, largest and mean valid value, over slabs with masks."""
    rows = []
    for x, valid in slabs:
        axes = tuple(range(2, x.ndim))
        ends = [keep(valid, sign * x, -1e30).amax(axes, True) for sign in (-1, 1)]
        sums = [keep(valid, each).sum(axes, True, dtype=torch.float64) for each in (x, x * 0 + 1)]
        rows.append(torch.stack([*ends, *sums]))
    found = torch.stack(rows)
    (least, most), (total, count) = found[:, :2].amax(0), found[:, 2:].sum(0)
    return torch.stack([-least, most, total / count.clamp_min(1)]).float().unbind()


def halo_along_last(slicings: Sequence[Slicing]) -> int:
    """The thick slices that a slab along the last axis needs on each side to equal the whole."""
    *others, last = slicings
    within_slices = HALO * sum(each.thin_step != 1 for each in others)
    across = halo(last) + NEIGHBOURS if last.thin_step != 1 else 0
    # Masked voxels are filled from `NEIGHBOURS` away.
    return within_slices + across + NEIGHBOURS + bounds_halo(slicings)


def _filled(x: Tensor, valid: Tensor, mean: Tensor | None) -> Tensor:
    """x with each invalid voxel replaced by the mean of the valid ones nearby."""
    total, count = keep(valid, x), valid.to(x.dtype).expand_as(x)
    for _ in range(NEIGHBOURS):
        for axis in range(x.ndim - 2):
            total, count = _blurred(total, axis), _blurred(count, axis)
    mean = mean_of(x, valid) if mean is None else mean
    nearby = torch.where(count > 0, total / count.clamp_min(1e-12), mean)
    return keep(valid, x, nearby)


def _blurred(x: Tensor, axis: int) -> Tensor:
    padded, size = replicate(x, axis, 1, 1), x.shape[axis + 2]
    return x + 0.1 * (padded.narrow(axis + 2, 0, size) + padded.narrow(axis + 2, 2, size))


def _along(
    x: Tensor, axis: int, slicing: Slicing, weights: Weights, strength: Scalar, top: Tensor
) -> Tensor:
    """Upsample x along one axis. Its values run from 0 to `top`."""
    turned = x.movedim(axis + 2, 2)
    plane = (*turned.shape[3:], 1, 1)[:2]
    thick = turned.reshape(-1, slicing.thick, *plane)
    thin = _inflow(thick, slicing, equations.conditioned(weights, slicing), strength)
    thick = thick.flatten(2)
    missing = thick - matrix("reduction", slicing, x) @ thin
    expansion = matrix("expansion", slicing, x).expand(len(thick), -1, -1)
    in_place = concrete(x) and not needs_grad(thin)
    thin = thin.baddbmm_(expansion, missing) if in_place else thin.baddbmm(expansion, missing)
    if slicing.is_nested:
        parts = thin.unflatten(1, (slicing.thick, -1))
        means, top = thick.unsqueeze(2), top.reshape(-1, 1, 1, 1)
        if in_place:
            for part, mean in zip(parts.split(1, 1), means.split(1, 1), strict=True):
                part.copy_(_within_range(part, mean, top))
        else:
            thin = _within_range(parts, means, top).flatten(1, 2)
    thin = thin.reshape(*turned.shape[:2], slicing.thin, *turned.shape[3:])
    thin = thin.movedim(2, axis + 2)
    return thin if thin.is_contiguous() else thin.clone(memory_format=torch.contiguous_format)


def _inflow(thick: Tensor, slicing: Slicing, weights: Weights, strength: Scalar) -> Tensor:
    """What the learned fluxes bring to each thin slice, shaped (N, thin, voxels of a slice)."""
    counts = face_counts(slicing)
    sines = (matrix("sines", slicing, thick) * strength).split(counts)
    fluxes = _fluxes(thick, sines, weights)
    if not concrete(thick) or needs_grad(thick, *sines, *weights):
        return torch.cat(list(fluxes), 1).diff(dim=1)
    # Results that are kept between the network's arrays would fragment the heap.
    flux = thick.new_empty(len(thick), sum(counts), thick.shape[2:].numel())
    for place, found in zip(flux.split(counts, 1), fluxes, strict=True):
        place.copy_(found)
    for before, after in itertools.pairwise(flux.unbind(1)):
        before.neg_().add_(after)
    return flux[:, :-1]


def _fluxes(thick: Tensor, sines: Sequence[Tensor], weights: Weights) -> Iterator[Tensor]:
    """Yield the fluxes through the faces inside each thick slice in turn."""
    padded = replicate(thick.unsqueeze(1), 0, NEIGHBOURS, NEIGHBOURS).squeeze(1)
    piece, slices = _PIECE if concrete(thick) else _DEVICE_PIECE, len(sines)
    step = max(piece // (thick.numel() // slices), 1)
    for start in range(0, slices, step):
        count = min(step, slices - start)
        arguments = (padded.narrow(1, start, count + 2 * NEIGHBOURS), *weights)
        found = (
            _amplitudes(*arguments)
            if step >= slices
            else recomputed_if_eager(_amplitudes, *arguments)
        )
        for index, each in enumerate(found.unbind(1), start):
            yield sines[index] @ each


def _amplitudes(slices: Tensor, *weights: Tensor) -> Tensor:
    """The network's output. A large slice goes in overlapping bands, to bound the memory."""
    rows, columns = slices.shape[2:]
    step = 2 * max(_BAND // columns // 2, 2 * HALO) if concrete(slices) else rows

    def network(band: Tensor) -> list[Tensor]:
        return [equations.amplitudes(Weights(*weights), equations.differences(band))]

    (found,) = tiled(network, pieces_of(slices, step, HALO), slices)
    return found.flatten(2).unflatten(0, (len(slices), -1))


def _within_range(parts: Tensor, means: Tensor, top: Tensor) -> Tensor:
    """The thin slices, with each voxel's parts shrunk towards their mean to stay in range."""
    kept = torch.ones_like(means)
    for room, excursion in (
        (means, means - parts.amin(2, keepdim=True)),
        (top - means, parts.amax(2, keepdim=True) - means),
    ):
        room = F.relu(room)
        over = excursion > room
        kept = kept.minimum(room.where(over, 1.0) / excursion.where(over, 1.0))
    return torch.addcmul(means, kept, parts - means).clamp_min(0)
