"""Measures the noise correlation in a series' quietest image, and tests that it is noise."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdiff.core.image import keep, trailing
from torchdiff.core.stencil import difference, unit
from torchdiff.measure.noise.cells import Grid
from torchdiff.measure.noise.estimator import neighbourhood_sums
from torchdiff.measure.noise.spectra import over

_FAR = 3  # voxels, past which noise hardly correlates
_LEAST_PAIRS = 2000  # of voxels, from which a correlation is good to about 0.03

# Each pair is the range over which a soft test goes from 0 to 1.
_ANATOMY = (0.12, 0.25)  # correlation at a distance of two voxels, where noise has none
# Contrast relative to a volume's; so faint an image is noise, even if interpolated.
_FAINT = (0.15, 0.08)
_STRONG = (0.55, 0.7)  # likewise; so strong an image means that the volumes are unrelated


def correlation(noise: Tensor, pure: Tensor, axes: Sequence[int], otherwise: Tensor) -> Tensor:
    """The correlation of neighbours in an image of unit noise, shaped (N, 1, axes).

    It is taken from the differences between near and between far voxels, which an offset does not
    change.
    """
    correlations = list(otherwise.unbind(2))
    for axis in axes:
        if noise.shape[axis + 2] > _FAR:
            (near, count), (far, _) = (_mean_rise(noise, pure, axis, lag) for lag in (1, _FAR))
            found = (1 - over(near, far).square()).clamp(0.0, 0.95)
            correlations[axis] = found.where((count > _LEAST_PAIRS) & (far > 0), correlations[axis])
    return torch.stack(correlations, 2)


def trust(
    quietest: Tensor, volume: Tensor, valid: Tensor, axes: Sequence[int], grid: Grid
) -> Tensor:
    """A map on the windows' grid: 1 where the quietest image is noise, 0 where it is anatomy.

    Volumes that show different things have eigenvalues that fit the law too, but they are not
    noise.
    """
    axes = [axis for axis in axes if grid.sizes[axis] > 4 * _FAR]
    if not axes:
        return quietest.new_ones(len(quietest), 1, *grid.counts)

    def mean_square(axis: int, lag: int) -> Tensor:
        rises, pairs = _rises(quietest, valid, axis, lag)
        sums, counts = (_pooled(part, grid.counts) for part in (rises.square(), pairs.to(rises)))
        return over(around(sums), around(counts))

    def contrast(x: Tensor) -> Tensor:
        return torch.stack([_mean_rise(x, valid, axis, 2 * _FAR)[0] for axis in axes]).sum(0)

    correlations = [1 - over(mean_square(axis, 2), mean_square(axis, 2 * _FAR)) for axis in axes]
    least = torch.stack(correlations).amin(0)  # interpolation leaves out at least the slices' axis
    inside = _pooled(valid.to(least), grid.counts)
    anatomy = _ramp(least, _ANATOMY)
    fraction = over((anatomy * inside).flatten(2).sum(2), inside.flatten(2).sum(2))
    strength = over(contrast(quietest), contrast(volume))
    unrelated = _ramp(strength, _STRONG) * (3 * fraction).clamp_max(1.0)
    is_noise = (1 - anatomy).maximum(trailing(_ramp(strength, _FAINT), anatomy))
    return is_noise * trailing(1 - unrelated, anatomy)


def _pooled(x: Tensor, counts: Sequence[int]) -> Tensor:
    """Adaptive average pooling as a product along each axis. Apple's GPUs lack it in 3-D."""
    for dim, count in enumerate(counts, 2):
        size = x.shape[dim]
        voxels, cells = (
            torch.arange(size, device=x.device),
            torch.arange(count, device=x.device).unsqueeze(1),
        )
        inside = ((voxels + 1) * count > cells * size) & (voxels * count < (cells + 1) * size)
        means = inside.to(x.dtype) / inside.sum(1, keepdim=True)
        x = (x.movedim(dim, -1) @ means.T).movedim(-1, dim)
    return x


def around(values: Tensor) -> Tensor:
    """Sums over the windows up to three away."""
    axes = range(values.ndim - 2)
    return neighbourhood_sums(neighbourhood_sums(values.squeeze(1), axes), axes, 2).unsqueeze(1)


def _ramp(values: Tensor, ends: tuple[float, float]) -> Tensor:
    return ((values - ends[0]) / (ends[1] - ends[0])).clamp(0.0, 1.0)


def _rises(x: Tensor, valid: Tensor, axis: int, lag: int) -> tuple[Tensor, Tensor]:
    """The differences between valid voxels `lag` apart, and a mask of where there is such a
    pair."""
    stencil = difference(unit(axis, x.ndim - 2, lag))
    pairs = stencil.covered(valid)
    return keep(pairs, stencil.gather(x, "shift")), pairs


def _mean_rise(x: Tensor, valid: Tensor, axis: int, lag: int) -> tuple[Tensor, Tensor]:
    """The mean absolute difference between valid voxels `lag` apart, and the number of pairs."""
    rises, pairs = _rises(x, valid, axis, lag)
    count = pairs.flatten(2).sum(2)
    return over(rises.abs().flatten(2).sum(2), count), count
