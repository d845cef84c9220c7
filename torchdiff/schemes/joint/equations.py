"""The rotation to principal components, and the recovery of local signals that were removed."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core import symmetric
from torchdiff.core.image import trailing
from torchdiff.core.runtime import recomputed_if_eager
from torchdiff.measure.noise.marchenko_pastur import independent_fraction

LEADING = 8
"""The number of components that describe the whole image. A diffusion tensor needs seven."""

_TIE = 1e-4  # noise variances; between closer eigenvalues the rotation's gradient fades out
HALF_SIDES = {3: 3, 2: 7, 1: 108}  # by the number of axes, for windows of about 200 voxels
LARGEST = 100.0  # sigmas; more would say no more, and spoil the inverse in float32
# With this many, the transition from noise to signal spans about a third of the limit.
SHARPENINGS = 6

# How the limit follows the excess, which is the other components' variance over the noise's.
_MARGIN = 1.4  # over the largest eigenvalue that noise gives, where there is no excess
_NO_EXCESS = 1.1  # what noise alone shows, as the map is not exact
_FALL = 1.35  # the limit falls with this power of the excess
_FULL_EXCESS = 1.65  # from here on it falls no further, and the leading components stay as they are

# The least squared error comes with some loss of contrast, which biases a fit such as a tensor's.
# Giving this much back to the leading components costs 0.2 dB, and removes a third of that bias.
_LEAST_FRACTION = 0.15


def principal_axes(covariance: Tensor) -> Tensor:
    """The eigenvectors as columns, the strongest first. Their derivatives are finite at ties.

    `eigh` sees a constant. The dependence on the covariance is added as a series in its change,
    which is 0, up to the second order.
    """
    values, axes = (part.flip(-1) for part in symmetric.eigh(covariance.detach()))
    ramp = torch.arange(1, axes.shape[1] + 1, device=axes.device).to(axes).sqrt()
    axes = axes * torch.where((ramp @ axes).unsqueeze(1) < 0, -1, 1)  # a sign that stays
    change = axes.mT @ (covariance - covariance.detach()) @ axes
    gaps = values.unsqueeze(1) - values.unsqueeze(2)
    inverse_gaps = gaps / (gaps * gaps + _TIE**2)
    first = change * inverse_gaps
    second = (change @ first - first * change.diagonal(dim1=1, dim2=2).unsqueeze(1)) * inverse_gaps
    return axes + axes @ (first + second - torch.diag_embed(first.square().sum(1)) / 2)


def excess_of(energy: Tensor, brightness: Tensor, valid: Tensor, axes: Sequence[int]) -> Tensor:
    """How far the series varies beyond its leading components and its noise, in typical tissue.

    `energy` is the other components' mean square in units of the noise. The result is shaped (N,),
    and is 1 for a series that has nothing more, as diffusion scans mostly do. Pulsation and
    activity raise it in fMRI.
    """
    parts = torch.cat([energy, brightness, valid.to(energy)], 1)
    for axis in axes:
        half = HALF_SIDES[len(axes)]
        parts = _padded(parts, axis, 0, -parts.shape[axis + 2] % (2 * half))
        parts = parts.unflatten(axis + 2, (-1, 2 * half)).sum(axis + 3)
    sums, heights, counts = parts.flatten(2).unbind(1)
    means = (sums / counts.clamp_min(1)).clamp_min(1.0)
    usual = heights.sum(1, keepdim=True) / counts.sum(1, keepdim=True).clamp_min(1)
    weights = counts * (heights / (counts * usual).clamp_min(1e-6)).clamp_max(1.0).square()
    typical = ((weights * means.log()).sum(1) / weights.sum(1).clamp_min(1e-6)).exp()
    return (typical / _NO_EXCESS).clamp(1.0, _FULL_EXCESS)


def leading_fraction(excess: Tensor) -> Tensor:
    """The fraction of what the filter removed from the leading components that is added back."""
    return _LEAST_FRACTION + (1 - _LEAST_FRACTION) * (excess - 1) / (_FULL_EXCESS - 1)


class Locality(NamedTuple):
    """The noise model by which a local signal is told from noise."""

    inverse: Tensor
    """1 / sigma, and 0 where a voxel takes no part."""
    axes: tuple[int, ...]
    correlation: Tensor
    excess: Tensor


def local_signals(components: Tensor, removed: Tensor, locality: Locality) -> Tensor:
    """The part of `removed` that lies along the time courses which stand out of the noise nearby.

    A signal in a few voxels is spread thinly over many components, in each of which it looks like
    noise. Within a window it is a principal component. Windows overlap by half, and are taken one
    row at a time.
    """
    axis, half = locality.axes[0], HALF_SIDES[len(locality.axes)]
    dim, size = axis + 2, components.shape[axis + 2]
    rows, carried = [], components.new_zeros(())
    for start in range(-half, size, half):
        low, high = max(start, 0), min(start + 2 * half, size)
        own, taken, inverse = (
            _padded(part.narrow(dim, low, high - low), axis, low - start, start + 2 * half - high)
            for part in (components, removed, locality.inverse)
        )
        row = recomputed_if_eager(_row_of_windows, own, taken, inverse, locality)
        near, far = row.split(half, dim)
        if start >= 0:
            rows.append(carried + near)
        carried = far
    return torch.cat(rows, dim).narrow(dim, 0, size)


def _row_of_windows(
    components: Tensor, removed: Tensor, inverse: Tensor, locality: Locality
) -> Tensor:
    """`local_signals` for one row of windows, which along the other axes are two blocks each."""
    (first, *others), half = locality.axes, HALF_SIDES[len(locality.axes)]
    axes, rank = locality.axes, components.ndim - 2
    sides = [2 * half if axis == first else half if axis in axes else 1 for axis in range(rank)]

    def over_windows(blocks: Tensor) -> Tensor:
        for axis in others:
            end = torch.zeros_like(blocks.narrow(axis + 1, 0, 1))
            blocks = torch.cat([end, blocks], axis + 1) + torch.cat([blocks, end], axis + 1)
        return blocks

    signals = _as_blocks((components * inverse).clamp(-LARGEST, LARGEST), sides)
    valid = _as_blocks((inverse > 0).to(inverse), sides)
    count = over_windows(valid.sum(-1, keepdim=True)).clamp_min(1)
    limit = signal_limit(count, signals.shape[-2], locality)
    projectors = _projector(over_windows(signals @ signals.mT) / (count * limit))
    blocks, profile = _as_blocks(removed, sides), taper(half, inverse)
    kept = blocks.new_zeros(())
    for shifts in itertools.product((0, 1), repeat=len(others)):
        own, weights = projectors, profile
        for axis, shift in zip(others, shifts, strict=True):
            own = own.narrow(axis + 1, shift, blocks.shape[axis + 1])
            weights = torch.outer(weights, profile.narrow(0, half * (1 - shift), half)).flatten()
        kept = torch.addcmul(kept, own @ blocks, weights)
    return _from_blocks(kept, sides, components.shape)


def signal_limit(count: Tensor, components: int, locality: Locality) -> Tensor:
    """The eigenvalue above which a window of `count` valid voxels holds a signal."""
    side, rank = 2 * HALF_SIDES[len(locality.axes)], locality.inverse.ndim - 2
    sides = [side if axis in locality.axes else 1 for axis in range(rank)]
    fraction = independent_fraction(locality.correlation, sides)
    samples = (count * trailing(fraction, count)).clamp_min(1)
    noise_edge = (1 + (components / samples).sqrt()).square()  # by Marchenko and Pastur
    return _MARGIN * noise_edge / trailing(locality.excess, count) ** _FALL


def taper(half: int, like: Tensor) -> Tensor:
    """A window's weights along an axis. They add up to 1 over the two windows that hold a voxel."""
    places = torch.arange(2 * half, device=like.device).to(like)
    return torch.sin((places + 0.5) * (math.pi / (2 * half))).square()


def _projector(covariance: Tensor) -> Tensor:
    """A smooth projector onto the eigenvectors whose eigenvalues exceed 1."""
    identity = torch.eye(covariance.shape[-1], device=covariance.device).to(covariance)
    step = identity - symmetric.inverse(identity + covariance.flatten(0, -3))
    for _ in range(SHARPENINGS):  # 3 f^2 - 2 f^3 drives each eigenvalue away from a half
        square = step @ step
        step = torch.baddbmm(square, square, step, beta=3, alpha=-2)
    return step.reshape(covariance.shape)


def _as_blocks(x: Tensor, sides: Sequence[int]) -> Tensor:
    """x in blocks, shaped (N, *blocks, channels, voxels), and padded with zeros."""
    ends = [-size % side for size, side in zip(x.shape[2:], sides, strict=True)]
    x = F.pad(x, [count for end in reversed(ends) for count in (0, end)])
    for axis in reversed(range(len(sides))):
        x = x.unflatten(axis + 2, (-1, sides[axis]))
    return x.permute(0, *range(2, x.ndim, 2), *range(1, x.ndim, 2)).flatten(-len(sides))


def _from_blocks(blocks: Tensor, sides: Sequence[int], shape: Sequence[int]) -> Tensor:
    rank = len(sides)
    pairs = [dim for axis in range(rank) for dim in (axis + 1, rank + axis + 2)]
    x = blocks.unflatten(-1, sides).permute(0, rank + 1, *pairs)
    x = x.reshape(*shape[:2], *[blocks.shape[axis + 1] * sides[axis] for axis in range(rank)])
    for dim in range(2, rank + 2):
        x = x.narrow(dim, 0, shape[dim])
    return x


def _padded(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    return F.pad(x, [0, 0] * (x.ndim - 3 - axis) + [before, after])
