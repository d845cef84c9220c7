"""The input of the learned noise estimate: each block's detail, and whether it is tissue.

What is taken from the whole image is a quantile over the blocks, or a mean in which air and padding
have no weight. So it depends neither on a few voxels nor on how much background is in view.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.image import keep
from torchdiff.core.runtime import concrete
from torchdiff.measure.quantile import quantile

RANGE = 1e4
"""Detail is clipped to this factor above or below the typical block's, against overflow."""
LOG_SCALE = 0.5
"""Scales logarithms to about the size of the network's other inputs."""
LEAST_INNER = 30
"""A block is usable if this many of its voxels lie strictly within its range."""


class Limits(NamedTuple):
    """The constants of one version of the estimator, which its weights file stores."""

    tail: float
    """This quantile of the block means is the darkest level, and 1 minus it the brightest."""
    air: float
    """Up to this fraction of the tissue's height above the darkest level, a block is air."""
    tissue: float
    """From this fraction on it is tissue in full."""
    spike: float
    """A block is left out if one voxel deviates by this many times the mean absolute deviation."""
    ties: float
    """A block is partly flat if this many of its 63 pairs of consecutive voxels are equal."""
    faintest: float
    """A block with less than this fraction of the typical detail is left out, as in PET's air."""
    largest: float
    """Detail is clipped at this many times the typical block's."""


class Blocks(NamedTuple):
    """The network's input. Each tensor is shaped (images, *grid, blocks of a cell, features)."""

    detail: Tensor
    """The voxels less their mean, divided by `unit`."""
    facts: Tensor
    """The block's brightness, and how many of its voxels are missing and how many clipped."""
    usable: Tensor
    """1 for the blocks that can be read, and otherwise 0."""
    tissue: Tensor
    """Their weight in statistics of the whole image, from 0 to 1."""
    rough: Tensor
    """Whether few neighbours are equal, as in noise and unlike in a drawn shape."""
    log_size: Tensor
    """The logarithm of the block's standard deviation."""
    height: Tensor
    """Its mean above the image's darkest level."""
    unit: Tensor
    """The typical block's standard deviation, one for each image."""
    air: Tensor | None = None
    """The usable blocks that are not tissue; None for networks that treat air and tissue alike."""

    @property
    def weight(self) -> Tensor:
        """How much each block counts in the estimate for the tissue around it."""
        return self.usable if self.air is None else self.tissue


def prepare(cells: Tensor, limits: Limits) -> Blocks:
    """The blocks of `cells`, which is as `Grid.take` gives it."""
    detail, statistics = _statistics(cells)
    low, mean, trimmed_mean, count, inner_count, deviation, spike, equal = statistics
    usable = (inner_count >= LEAST_INNER) & (spike < limits.spike * deviation)
    darkest = _quantile(trimmed_mean, usable, limits.tail)
    tissue = _tissue((trimmed_mean - darkest).where(usable, 0.0), usable, limits)
    # Where most of the tissue has many equal neighbours, those are coarse integers, and no padding.
    rough = equal < limits.ties
    usable = usable & (rough | (2 * total(tissue * rough) <= total(tissue)))

    log_size = (deviation * math.sqrt(math.pi / 2)).log().where(usable, 0.0)
    log_unit = total(log_size * tissue) / total(tissue * usable).clamp_min(1e-6)
    usable = usable & (log_size > log_unit + math.log(limits.faintest))
    unit, tissue = log_unit.exp(), tissue * usable
    return Blocks(
        detail=(detail / unit).clamp(-limits.largest, limits.largest),
        facts=torch.cat([0.35 + tissue, 1 - count / 64, (count - inner_count - 2) / 32], -1),
        usable=usable.to(cells.dtype),
        tissue=tissue,
        rough=rough,
        log_size=log_size,
        height=(mean + (low - darkest)).where(usable, 0.0),
        unit=unit,
        air=usable.to(cells.dtype) - tissue,
    )


def _statistics(cells: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Each block's voxels less their mean, and eight numbers that depend on that block alone."""
    finite, low, high = None, cells.amin(-1, keepdim=True), cells.amax(-1, keepdim=True)
    if not (concrete(cells) and (high - low).isfinite().all()):
        finite = cells.abs() < math.inf
        low = cells.where(finite, math.inf).amin(-1, keepdim=True)
        high = cells.where(finite, -math.inf).amax(-1, keepdim=True)
    count = torch.full_like(low, 64) if finite is None else _count(finite, cells)
    # Padding, clipped voxels and outliers all lie at the ends of their block's range.
    inner = ((cells > low) & (cells < high)).to(cells.dtype)
    inner_count = inner.sum(-1, keepdim=True)
    usable, above = inner_count >= LEAST_INNER, cells - low
    above = above.mul_(usable.to(cells.dtype)) if finite is None else keep(finite & usable, above)
    mean = above.sum(-1, keepdim=True) / count.clamp_min(1)
    trimmed_mean = low + inner.mul_(above).sum(-1, keepdim=True) / inner_count.clamp_min(1)
    detail = keep(finite, above - mean)
    sizes = detail.abs()
    deviation, spike = (
        sizes.sum(-1, keepdim=True) / count.clamp_min(1),
        sizes.amax(-1, keepdim=True),
    )
    equal = ties(keep(finite, cells, math.nan))
    return detail, [low, mean, trimmed_mean, count, inner_count, deviation, spike, equal]


def _count(marks: Tensor, like: Tensor) -> Tensor:
    """How many of each block's voxels are marked. A sum of booleans would go through int64."""
    return marks.to(like.dtype).sum(-1, keepdim=True)


def _tissue(height: Tensor, usable: Tensor, limits: Limits) -> Tensor:
    """From 0 for air to 1 for tissue, by each block's height above the darkest level."""
    brightest = _quantile(height, usable, 1 - limits.tail)
    relative = (height / brightest).clamp(0.0, 1.0).where(brightest > 0, 1.0) * usable
    typical = total(relative.square()) / total(relative).clamp_min(1e-6)
    relative = relative / typical.clamp_min(1e-6)
    return ((relative - limits.air) / (limits.tissue - limits.air)).clamp(0.0, 1.0)


def _quantile(values: Tensor, selected: Tensor, q: float) -> Tensor:
    found = quantile(values.flatten(1), selected.flatten(1), q)
    return found.reshape(-1, *[1] * (values.ndim - 1))


def total(values: Tensor) -> Tensor:
    """The sum over all of an image's blocks or cells."""
    return values.sum(tuple(range(1, values.ndim - 1)), keepdim=True)


def ties(cells: Tensor) -> Tensor:
    """How many of each block's voxels equal the one before."""
    return _count(cells.narrow(-1, 1, 63) == cells.narrow(-1, 0, 63), cells)
