"""The noise in windows of a series, by the law of Marchenko and Pastur.

Within a small window the volumes of a series differ in only a few ways, so the signal fills only a
few eigenvalues of their covariance. The rest are noise. For m of them, from n independent voxels,
the law gives a mean of sigma^2 and a spread of 4 sqrt(m / n) sigma^2.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core import symmetric
from torchdiff.core.runtime import concrete, widest
from torchdiff.measure.noise.cells import Grid

_VOXELS = 125  # of a window: three times as many as there can be volumes in a group
_MOST_WINDOWS = 2**13
_MOST_SKIPPED = 4

ENOUGH = 4
"""This many eigenvalues do not fit the law by chance."""


class Windows(NamedTuple):
    """Windows around the nodes of a grid. The tensors are shaped (N, windows, ...)."""

    grid: Grid
    sides: tuple[int, ...]
    covariance: Tensor
    """The covariance between the volumes."""
    precision: Tensor
    """The diagonal of the inverse of their correlation matrix."""
    voxels: Tensor
    """The number of valid voxels."""
    height: Tensor
    """The absolute mean intensity."""


def _sides(sizes: Sequence[int], axes: Sequence[int]) -> tuple[int, ...]:
    """The sides of a window: the smallest cube with enough voxels, clipped to the image."""
    for side in range(1, _VOXELS + 1):
        sides = [min(side, size) if axis in axes else 1 for axis, size in enumerate(sizes)]
        if math.prod(sides) >= 0.95 * _VOXELS:
            break
    return tuple(sides)


def _grid(sizes: Sequence[int], sides: Sequence[int]) -> Grid:
    """The grid of windows. They overlap by half, or by less if they would be too many."""
    pitches = [max(side / 2, 1.0) for side in sides]
    while True:
        counts = [math.ceil((n - 1) / pitch) + 1 for n, pitch in zip(sizes, pitches, strict=True)]
        if math.prod(counts) <= _MOST_WINDOWS:
            return Grid(tuple(sizes), (), tuple(counts))
        pitches = [1.1 * pitch for pitch in pitches]


def nodes_of(grid: Grid, device: torch.device) -> list[Tensor]:
    """The voxel at each window's middle, along each axis."""
    pairs = zip(grid.sizes, grid.counts, strict=True)
    return [
        torch.linspace(0, size - 1, count, device=device).round().long() for size, count in pairs
    ]


def take_windows(x: Tensor, valid: Tensor, axes: Sequence[int]) -> Windows:
    """Cut local windows from x, finite and shaped (N, volumes, *spatial). `valid` has 1 channel."""
    sizes = x.shape[2:]
    sides = _sides(sizes, axes)
    grid = _grid(sizes, sides)
    # In the flattened image: each window's first voxel, and the steps from it to all its voxels.
    firsts = steps = torch.zeros(1, dtype=torch.long, device=x.device)
    for size, side, nodes in zip(sizes, sides, nodes_of(grid, x.device), strict=True):
        firsts = (size * firsts.unsqueeze(1) + (nodes - side // 2).clamp(0, size - side)).flatten()
        steps = (size * steps.unsqueeze(1) + torch.arange(side, device=x.device)).flatten()
    images, ridge = (x.flatten(2), valid.flatten(2)), 100 * torch.finfo(widest(x)).eps
    if concrete(x):
        from torchdiff.measure.noise import windows_cpu

        return Windows(grid, sides, *windows_cpu.statistics(*images, firsts, steps, ridge))
    return Windows(grid, sides, *_statistics(*images, firsts, steps, ridge))


def _statistics(
    x: Tensor, valid: Tensor, firsts: Tensor, steps: Tensor, ridge: float
) -> list[Tensor]:
    index = (firsts.unsqueeze(1) + steps).flatten()
    # At an edge in a clean scan, the noise is a millionth of the variance.
    values, inside = (
        each.index_select(2, index).unflatten(2, (-1, len(steps))).transpose(1, 2).to(widest(x))
        for each in (x, valid)
    )
    count = inside.sum(3, keepdim=True)
    mean = (values * inside).sum(3, keepdim=True) / count.clamp_min(1)
    centred = (values - mean) * inside
    covariance = centred @ centred.mT / (count - 1).clamp_min(1)
    variance = covariance.diagonal(dim1=2, dim2=3)
    inverse = torch.where(variance > 0, variance.rsqrt(), 0.0)
    correlation = covariance * inverse.unsqueeze(2) * inverse.unsqueeze(3)
    precision = symmetric.inverse(correlation + ridge * torch.ones_like(variance).diag_embed())
    return [
        covariance,
        precision.diagonal(dim1=2, dim2=3),
        count.flatten(1),
        mean.abs().mean((2, 3)),
    ]


def independent_fraction(correlation: Tensor, sides: Sequence[int]) -> Tensor:
    """The effective fraction of independent voxels in a window, given the noise correlation.

    `correlation` is (N, 1, axes). The correlation is taken to fall with distance as a Gaussian
    does.
    """
    fraction = correlation.new_ones(correlation.shape[:2])
    for axis, side in enumerate(sides):
        rho = correlation.select(2, axis).abs()
        overlaps = [2 * (1 - lag / side) * rho ** (2 * lag * lag) for lag in range(1, min(side, 9))]
        fraction = fraction / sum(overlaps, torch.ones_like(rho))
    return fraction


class Fit(NamedTuple):
    """The fit of the Marchenko-Pastur law in each window. Tensors are shaped (N, windows)."""

    variance: Tensor
    length: Tensor
    """How many eigenvalues are noise. With one alone, the variance is only an upper bound."""
    skipped: Tensor
    """How many smaller eigenvalues were skipped."""


def fit(eigenvalues: Tensor, samples: Tensor, nulls: Tensor) -> Fit:
    """The noise among each window's ascending eigenvalues, of which the first `nulls` are 0.

    `samples` is each window's number of independent voxels. A volume that was computed from others,
    such as their mean, leaves an eigenvalue that is small but not null. Skipping it then uncovers a
    far longer run that fits the law.
    """
    best = _run_after(eigenvalues, samples, nulls.unsqueeze(1).expand_as(samples))
    if not concrete(eigenvalues):
        return _after_skipping(eigenvalues, samples, best)
    # A run of half of the eigenvalues cannot be doubled, and most windows have one.
    short = 2 * best.length < eigenvalues.shape[2]
    own = Fit(*[each[short].unsqueeze(0) for each in best])
    found = _after_skipping(eigenvalues[short].unsqueeze(0), samples[short].unsqueeze(0), own)
    return Fit(*[old.masked_scatter(short, new) for old, new in zip(best, found, strict=True)])


def _after_skipping(eigenvalues: Tensor, samples: Tensor, best: Fit) -> Fit:
    """Replace a fit wherever skipping a few more eigenvalues gives a run over twice as long."""
    total, nulls = eigenvalues.shape[2], best.skipped
    for more in range(1, min(total // 4, _MOST_SKIPPED) + 1):
        other = _run_after(eigenvalues, samples, (nulls + more).clamp_max(total - 1))
        better = other.length > (2 * best.length).clamp_min(ENOUGH)
        best = Fit(*[new.where(better, old) for new, old in zip(other, best, strict=True)])
    return best


def _run_after(eigenvalues: Tensor, samples: Tensor, skipped: Tensor) -> Fit:
    """Fit the longest run of eigenvalues after the `skipped` ones whose spread the law allows."""
    total, first = eigenvalues.shape[2], skipped.unsqueeze(2)
    place = torch.arange(total, device=eigenvalues.device)
    length, signals = (place + 1 - first).clamp_min(0), total - 1 - place
    mean = eigenvalues.where(length > 0, 0.0).cumsum(2) / length.clamp_min(1)
    # Each signal component removes one degree of freedom.
    samples = samples.unsqueeze(2)
    left = (samples - signals).maximum(samples / 4)
    spread = eigenvalues - eigenvalues.gather(2, first)
    allowed = spread <= 4 * (length / left).sqrt() * mean.clamp_min(0)
    longest = length.where(allowed, 0).amax(2, keepdim=True).clamp_min(1)
    variance = (mean * samples / left).gather(2, first + longest - 1)
    return Fit(variance.squeeze(2).clamp_min(0), longest.squeeze(2), skipped)
