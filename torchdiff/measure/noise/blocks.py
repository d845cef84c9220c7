"""The input of the learned noise estimate: each block's detail, and whether it is tissue.

What is taken from the whole image is a quantile over the blocks, or a mean in which air and padding
have no weight. So it depends neither on a few voxels nor on how much background is in view.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.measure.quantile import quantile

RANGE = 1e4
"""Detail is clipped to this factor above or below the typical block's, against overflow."""
LOG_SCALE = 0.5
"""Scales logarithms to about the size of the network's other inputs."""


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
    """The usable blocks that are not tissue; None in versions that treat air and tissue alike."""

    @property
    def weight(self) -> Tensor:
        """How much each block counts in the estimate for the tissue around it."""
        return self.usable if self.air is None else self.tissue


def prepare(cells: Tensor, limits: Limits) -> Blocks:
    """The blocks of `cells`, which is as `Grid.take` gives it."""
    finite = cells.abs() < math.inf
    low = cells.where(finite, math.inf).amin(-1, keepdim=True)
    high = cells.where(finite, -math.inf).amax(-1, keepdim=True)
    # Padding, clipped voxels and outliers all lie at the ends of their block's range.
    inner = (cells > low) & (cells < high)
    count, inner_count = (each.sum(-1, keepdim=True).to(cells.dtype) for each in (finite, inner))
    usable = inner_count >= 30
    above = (cells - low).where(finite & usable, 0.0)
    mean = above.sum(-1, keepdim=True) / count.clamp_min(1)
    detail = (above - mean) * finite
    deviation = detail.abs().sum(-1, keepdim=True) / count.clamp_min(1)
    usable = usable & (detail.abs().amax(-1, keepdim=True) < limits.spike * deviation)

    trimmed_mean = low + (above * inner).sum(-1, keepdim=True) / inner_count.clamp_min(1)
    darkest = _quantile(trimmed_mean, usable, limits.tail)
    tissue = _tissue((trimmed_mean - darkest).where(usable, 0.0), usable, limits)
    # Where most of the tissue has many equal neighbours, those are coarse integers, and no padding.
    rough = ties(cells.where(finite, math.nan)) < limits.ties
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
    return (cells.narrow(-1, 1, 63) == cells.narrow(-1, 0, 63)).sum(-1, keepdim=True)
