"""Finding the grid on which a scan was acquired, if it has been interpolated since.

Zero-filling and interpolation make n voxels from m. The lines along that axis then span only m
dimensions, whatever the kernel: the eigenvalues of their covariance fall gently while there is
noise, and then off a cliff. Anatomy and smoothing give a slope, and no cliff.
"""

import math

import torch
from torch import Tensor

from torchdiff.core.image import checked_image, keep
from torchdiff.measure.noise.sampling import Index, Voxels

_LONGEST, _SHORTEST = 128, 8  # voxels of a line
_LINES = 4096  # the approximate limit on the number of lines read
_LINES_A_VOXEL = 12  # with fewer, chance alone would tilt the eigenvalues
_APART = 3  # voxels between two lines whose difference is taken, which is mostly noise
_LEAST_RATIO, _MOST_RATIO, _LEAST_SAMPLES = 1.2, 12, 3

# After a cliff, the eigenvalues fall below these fractions of the extrapolated slope.
_EDGE, _FOOT = 0.3, 0.17
_STEEPEST = 12.0  # the factor by which that slope may fall
_SMOOTH = 0.7  # repeating each voxel gives 0.8, and a mirror image 0.5
_QUIET = 0.1  # of the usual power along a line; the air of a noisy scan has 0.4
_ROUNDING = 1e-6  # of the largest eigenvalue


def acquired_sizes(voxels: Voxels) -> tuple[int, ...]:
    """The acquisition matrix of a one-sample image. An axis not interpolated keeps its size."""
    sizes = voxels.shape[2:]
    return tuple(
        _acquired_size(_lines(voxels, axis), size) if _can_tell(voxels, axis) else size
        for axis, size in enumerate(sizes)
    )


def _can_tell(voxels: Voxels, axis: int) -> bool:
    others = [size for other, size in enumerate(voxels.shape[2:]) if other != axis]
    is_roomy = voxels.shape[axis + 2] >= _SHORTEST and max(others, default=0) >= 2 * _SHORTEST
    return axis in voxels.axes and is_roomy


def _lines(voxels: Voxels, axis: int) -> Tensor:
    """Pairs of lines from the middle of the image, shaped (2, pairs, voxels). Padding is NaN."""
    sizes = voxels.shape[2:]
    *rest, beside = sorted(set(range(len(sizes))) - {axis}, key=lambda other: sizes[other])
    indices: list[Index] = [slice(None)] * len(sizes)
    wanted = _LINES
    for other in rest:
        indices[other] = planes = _spread(sizes[other], math.isqrt(_LINES))
        wanted //= len(planes)
    firsts = _spread(sizes[beside] - _APART, wanted)
    indices[beside] = torch.cat([firsts, firsts + _APART])
    picked = voxels.pick(indices)[:1, :1].cpu()
    values = keep(checked_image(picked).tissue(), picked, math.nan)[0, 0]
    return values.movedim((beside, axis), (0, -1)).reshape(2, -1, sizes[axis])


def _spread(size: int, count: int) -> Tensor:
    """At most `count` evenly spaced plane indices, without the outermost eighths."""
    margin = size // 8
    return torch.linspace(margin, size - 1 - margin, min(count, size - 2 * margin)).long()


def _acquired_size(pairs: Tensor, size: int) -> int:
    rises = _usable_rises(pairs)
    if rises is None:
        return size
    length = rises.shape[1]
    eigenvalues, eigenvectors = torch.linalg.eigh((rises.T @ rises).double())
    rank = _before_cliff(eigenvalues.flip(0).tolist())
    if rank is None or not _are_smooth(eigenvectors[:, -rank:]):
        return size
    if length < size:  # a part of a line has about half a sample more, for its ends
        whole = round(length / rank)
        is_whole = abs(length / whole + 0.5 - rank) <= 1.5
        return round(size / whole if is_whole else size * (rank - 0.5) / length)
    return rank


def _are_smooth(directions: Tensor) -> bool:
    """Whether the eigenvectors span about the lowest frequencies, unlike a symmetric object's."""
    length, count = directions.shape
    angles = torch.outer(torch.arange(count), torch.arange(length, dtype=torch.float64) + 0.5)
    cosines = torch.nn.functional.normalize(torch.cos(angles * math.pi / length), dim=1)
    return bool((cosines @ directions).square().sum() > _SMOOTH * count)


def _usable_rises(pairs: Tensor) -> Tensor | None:
    """Differences of line segments, as long as enough exist, each scaled to unit energy.

    They start in one plane, or else the cliff of linear interpolation would not show. Only where
    that leaves too few, as in a single slice, are they taken from all along the lines.
    """
    size = pairs.shape[2]
    longest = min(size, _LONGEST)
    lengths = [n for n in (longest, 96, 64, 48, 32, 24) if n <= longest]
    aligned = (pairs.narrow(2, (size - n) // 2, n) for n in lengths)
    anywhere = (pairs.unfold(2, n, n // 8).flatten(1, 2) for n in lengths if n <= size // 2)
    for stretches in (each for kind in (aligned, anywhere) for each in kind):
        rises, brightness = stretches[1] - stretches[0], stretches.mean((0, 2))
        energy = rises.norm(dim=1)
        # In the air of a magnitude image the noise is rectified, which fills the empty band.
        usable = (energy > 0) & (brightness >= brightness.nanmedian()) & energy.isfinite()
        if usable.sum() >= _LINES_A_VOXEL * rises.shape[1]:
            scaled = rises[usable] / energy[usable].unsqueeze(1)
            if _fill_their_length(scaled):
                return scaled
    return None


def _fill_their_length(rises: Tensor) -> bool:
    """Whether the lines have power along their whole length.

    Lines that cross a clean object in quiet air have a cliff too, at the object's width.
    """
    power = rises.square().mean(0)
    return bool(power.quantile(0.05) > _QUIET * power.median())


def _before_cliff(eigenvalues: list[float]) -> int | None:
    """The number of descending eigenvalues before a sharp drop, or None if there is no drop."""
    count, logs = (
        len(eigenvalues),
        [math.log(max(v, _ROUNDING * eigenvalues[0])) for v in eigenvalues],
    )
    least = max(_LEAST_SAMPLES, math.ceil(count / _MOST_RATIO))
    for rank in range(least, int(count / _LEAST_RATIO) + 1):
        first, last, foot = int(0.45 * rank), int(0.85 * rank), min(int(1.15 * rank) + 1, count - 1)
        fall = logs[first] - logs[last]
        at_edge, at_foot = (
            math.exp(logs[at] - logs[last] + fall * (at - last) / (last - first))
            for at in (rank, foot)
        )
        if at_edge < _EDGE and at_foot < _FOOT and fall < math.log(_STEEPEST):
            return rank
    return None
