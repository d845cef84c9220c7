"""The noise profile of an image: its level, map, correlation and uncertainty."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.former_names import with_former_fields, with_former_name
from torchdiff.core.image import trailing
from torchdiff.core.runtime import concrete, constant, full_precision
from torchdiff.measure.noise import estimator
from torchdiff.measure.noise.cells import Grid, plan
from torchdiff.measure.noise.device import with_kernels
from torchdiff.measure.noise.sampling import Voxels, find_repeats
from torchdiff.measure.noise.wavelet import white_noise

# Sigmas above the minimum, over which a cell's weight rises from air to tissue.
_AIR, _TISSUE = 3.0, 8.0

# With a smaller fraction of noisy blocks, the image is synthetic or its noise is rounded away.
_LEAST_ROUGH = 0.05

# Used with the wavelet estimate when the network can read no block.
_FALLBACK_UNCERTAINTY, _FALLBACK_FRACTION = 0.2, 0.5

_NEGLIGIBLE = 1e-3  # as a factor on the estimate

USUAL_UNCERTAINTY, TYPICAL_FRACTION = 0.08, 0.5
"""The uncertainty and the noise fraction at which the filters use an estimate unchanged."""

FORMER_FIELDS = {"grain": "correlation", "doubt": "uncertainty", "share": "noise_fraction"}


@with_former_name
class Cells(NamedTuple):
    """The maps on a coarse grid, each shaped (N, C, *grid.counts)."""

    sigma: Tensor
    uncertainty: Tensor
    noise_fraction: Tensor
    grid: Grid
    start: int = 0
    stop: int | None = None
    """With `start`, the range of the image's last axis that the profile describes."""


@with_former_name
@with_former_fields(FORMER_FIELDS)
@dataclasses.dataclass(frozen=True)
class NoiseProfile:
    """The noise of an image, as `profile_noise` estimates it. Layers take it as ``sigma=``.

    Args:
        sigma: The noise's standard deviation in tissue, shaped (N, C).
        correlation: The noise correlation between neighbouring voxels along each axis, shaped
            (N, C, axes). Its former name ``grain`` also works.
        uncertainty: The expected error of log sigma, shaped (N, C); 0.1 is about 10%. Its former
            name ``doubt`` also works.
        noise_fraction: Sigma over the amplitude of all fine detail, anatomy included, from 0 to 1
            and shaped (N, C). Its former name ``share`` also works.
    """

    sigma: Tensor
    correlation: Tensor
    uncertainty: Tensor
    noise_fraction: Tensor
    _sizes: tuple[int, ...] = dataclasses.field(repr=False)
    _cells: Cells | None = dataclasses.field(default=None, repr=False)

    def map(self) -> Tensor:
        """The standard deviation at each voxel, shaped like the image."""
        return level_map(self).expand(*self.sigma.shape, *self._sizes)

    def to(self, device: torch.device | str) -> "NoiseProfile":
        """A copy of the profile on another device."""
        return _with_tensors(self, lambda part: part.to(device))


def read_profile(
    voxels: Voxels,
    repeats: dict[int, Tensor] | None = None,
    version: int | None = None,
    backend: str = "auto",
) -> NoiseProfile:
    """Estimate the noise profile with this `version` of the network, by default the newest."""
    grid = plan(voxels.shape[2:], voxels.axes)
    version = version or estimator.VERSIONS[-1]
    if grid.axes:
        voxels = with_kernels(voxels, backend)
    repeats = find_repeats(voxels, two_paddings=version > 1) if repeats is None else repeats
    if not grid.axes or not voxels.shape[0]:
        return _fallback(white_noise(voxels, repeats), grid.sizes)
    cells = grid.take(voxels, repeats)
    with full_precision(cells):
        reading = estimator.read_version(cells, grid.axes, version, voxels.by_triton)
    reading = estimator.Reading(*[part.unflatten(0, voxels.shape[:2]) for part in reading])
    tissue = reading.tissue
    if version < 3:
        tissue = tissue_weights(reading.usable, reading.height, reading.log_sigma.exp())
    copies = {axis: repeated.sum(2, dtype=cells.dtype) for axis, repeated in repeats.items()}
    found = _summed_up(reading, tissue, grid, copies)

    readable = reading.rough.flatten(2).sum(2) > _LEAST_ROUGH * reading.tissue.flatten(2).sum(2)
    for axis, count in copies.items():
        readable = readable & (count <= grid.sizes[axis] - grid.block_side(axis))
    if concrete(readable) and readable.all():
        return found
    sigma = white_noise(voxels, repeats, skipped=readable)
    return _either(readable, found, _fallback(sigma, grid.sizes))


def tissue_weights(usable: Tensor, height: Tensor, sigma: Tensor) -> Tensor:
    """Each cell's weight in the image's statistics. Air and dark regions weigh little."""
    brightness = height / trailing(_mean(height, usable), sigma)
    above_noise = ((height / sigma).nan_to_num(0) - _AIR) / (_TISSUE - _AIR)
    return usable * above_noise.clamp(0.01, 1.0) * brightness.nan_to_num(0).clamp_max(1.0)


def _summed_up(
    reading: estimator.Reading, tissue: Tensor, grid: Grid, copies: dict[int, Tensor]
) -> NoiseProfile:
    """The profile whose values are the means over the cells, each weighted by its `tissue`.

    `copies` counts the repeated planes along each axis that may have any.
    """
    log_fraction = (reading.log_sigma - reading.log_detail).clamp(-7.0, 0.0)
    logs = [reading.log_sigma, reading.uncertainty.log(), log_fraction]
    means = _mean(torch.stack([*logs, *reading.correlation.unbind(-1)]), tissue)
    level, uncertainty, fraction = means.narrow(0, 0, 3).exp().unbind()
    zero, one, correlations = torch.zeros_like(level), constant(1.0, level), []
    for axis in range(len(grid.sizes)):
        correlation = means.select(0, 3 + grid.axes.index(axis)) if axis in grid.axes else zero
        if axis in copies:  # a repeated plane is fully correlated
            correlation = torch.lerp(correlation, one, copies[axis] / grid.sizes[axis])
        correlations.append(correlation)
    cells = Cells(reading.log_sigma.exp(), reading.uncertainty, log_fraction.exp(), grid)
    return NoiseProfile(
        level, torch.stack(correlations, 2), uncertainty, fraction, grid.sizes, cells
    )


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean over each image's cells. `values` may have more axes in front."""
    sums = (values * weights).flatten(2 - weights.ndim).sum(-1)
    return sums / weights.flatten(2).sum(2).clamp_min(1e-6)


def _fallback(sigma: Tensor, sizes: tuple[int, ...]) -> NoiseProfile:
    """A profile of white noise at `sigma`, for an image that the network cannot read."""
    uncertainty, noise_fraction = (
        torch.full_like(sigma, _FALLBACK_UNCERTAINTY),
        torch.full_like(sigma, _FALLBACK_FRACTION),
    )
    return NoiseProfile(
        sigma, sigma.new_zeros(*sigma.shape, len(sizes)), uncertainty, noise_fraction, sizes
    )


def _either(readable: Tensor, read: NoiseProfile, unread: NoiseProfile) -> NoiseProfile:
    def choose(values: Tensor, name: str) -> Tensor:
        return values.where(trailing(readable, values), trailing(getattr(unread, name), values))

    cells = read._cells
    if cells is not None:
        cells = Cells(
            choose(cells.sigma, "sigma"),
            choose(cells.uncertainty, "uncertainty"),
            choose(cells.noise_fraction, "noise_fraction"),
            cells.grid,
        )
    sigma, correlation, uncertainty, noise_fraction = (
        choose(getattr(read, name), name)
        for name in ("sigma", "correlation", "uncertainty", "noise_fraction")
    )
    return NoiseProfile(sigma, correlation, uncertainty, noise_fraction, read._sizes, cells)


def scaled(profile: NoiseProfile, factor: float) -> NoiseProfile:
    """The profile with its level and its map multiplied by `factor`."""
    cells = profile._cells and profile._cells._replace(sigma=profile._cells.sigma * factor)
    return dataclasses.replace(profile, sigma=profile.sigma * factor, _cells=cells)


def shrinkage_exponent(
    uncertainty: Tensor, fraction: Tensor, slope: Tensor | float, tolerated: Tensor | float
) -> Tensor:
    """The logarithm of the factor by which `shrunk` multiplies sigma."""
    return -slope * (uncertainty - tolerated).relu() / fraction


def shrunk(profile: NoiseProfile, shrinkage: Tensor) -> NoiseProfile:
    """The profile with an uncertain sigma and a weak correlation shrunk towards zero.

    `shrinkage` holds k, u0 and r0. With the uncertainty u and the noise fraction f, the level is
    multiplied by exp(-k max(u - u0, 0) / f): an error matters most where the detail is mostly
    anatomy. A correlation below r0 counts as none, and one above 2 r0 in full.
    """
    slope, tolerated, least = shrinkage.to(profile.sigma).unbind()
    factor = shrinkage_exponent(profile.uncertainty, profile.noise_fraction, slope, tolerated).exp()
    # A negligible level becomes 0, which turns the filter off. The fraction must keep a logarithm.
    on_level, on_fraction = F.threshold(factor, _NEGLIGIBLE, 0.0), factor.clamp_min(_NEGLIGIBLE)
    correlation = profile.correlation * (profile.correlation.abs() / least - 1).clamp(0, 1)
    cells = profile._cells
    if cells is not None:
        cells = cells._replace(
            sigma=cells.sigma * trailing(on_level, cells.sigma),
            noise_fraction=cells.noise_fraction * trailing(on_fraction, cells.sigma),
        )
    sigma, fraction = profile.sigma * on_level, profile.noise_fraction * on_fraction
    return NoiseProfile(sigma, correlation, profile.uncertainty, fraction, profile._sizes, cells)


def corrected(profile: NoiseProfile, factor: float) -> NoiseProfile:
    """The profile with its sigma and its noise fraction multiplied by a calibration factor.

    Calibration removes the error that the uncertainty describes, so the uncertainty is capped at
    `USUAL_UNCERTAINTY`. Otherwise a fitted filter would learn to make up for filtering less on
    uncertain scans, and would oversmooth the others.
    """

    def changes(part: NoiseProfile | Cells) -> dict[str, Any]:
        return {
            "sigma": part.sigma * factor,
            "uncertainty": part.uncertainty.clamp_max(USUAL_UNCERTAINTY),
            "noise_fraction": (part.noise_fraction * factor).clamp_max(1),
        }

    cells = profile._cells
    cells = None if cells is None else cells._replace(**changes(cells))
    return dataclasses.replace(profile, **changes(profile), _cells=cells)


def from_map(
    level: Tensor, sigma: Tensor, correlation: Tensor, uncertainty: Tensor, noise_fraction: Tensor
) -> NoiseProfile:
    """A profile whose noise map is `level`, at the full resolution."""
    sizes = tuple(level.shape[2:])
    even = [
        trailing(statistic, level).expand_as(level) for statistic in (uncertainty, noise_fraction)
    ]
    cells = Cells(level, even[0], even[1], Grid(sizes, (), sizes))
    return NoiseProfile(sigma, correlation, uncertainty, noise_fraction, sizes, cells)


def voxel_maps(profile: NoiseProfile) -> Tensor:
    """The maps of sigma, the uncertainty and the noise fraction, shaped (N, C, 3, *spatial)."""
    maps = [
        to_voxels(profile, each).expand(*profile.sigma.shape, *profile._sizes)
        for each in cell_maps(profile)
    ]
    return torch.stack(maps, 2)


def with_voxel_maps(profile: NoiseProfile, maps: Tensor) -> NoiseProfile:
    """The profile with these `voxel_maps`, which may be those of a patch."""
    sizes, (level, uncertainty, noise_fraction) = tuple(maps.shape[3:]), maps.unbind(2)
    cells = Cells(level, uncertainty, noise_fraction, Grid(sizes, (), sizes))
    return dataclasses.replace(profile, _sizes=sizes, _cells=cells)


def joined(profiles: Sequence[NoiseProfile], shape: Sequence[int]) -> NoiseProfile:
    """Stack the profiles of single images into one, whose batch and channels are `shape`."""
    parts = [
        (each.map(), each.sigma, each.correlation, each.uncertainty, each.noise_fraction)
        for each in profiles
    ]
    stacks = [torch.cat(each).squeeze(1).unflatten(0, shape) for each in zip(*parts, strict=True)]
    return from_map(*stacks)


def with_level(
    blind: NoiseProfile, level: Tensor, sigma: Tensor, uncertainty: float = USUAL_UNCERTAINTY
) -> NoiseProfile:
    """A profile with the known map `level` and its value `sigma` in tissue.

    The correlation comes from the `blind` estimate, and so does the noise fraction, rescaled.
    """
    noise_fraction = (
        (blind.noise_fraction * sigma / blind.sigma).nan_to_num(TYPICAL_FRACTION).clamp(1e-3, 1.0)
    )
    level = level.expand(*sigma.shape, *blind._sizes)
    return from_map(
        level, sigma, blind.correlation, torch.full_like(sigma, uncertainty), noise_fraction
    )


def stretched(profile: NoiseProfile, sizes: tuple[int, ...]) -> NoiseProfile:
    """The profile with its map resampled to `sizes`. The correlation is not adjusted."""
    if profile._cells is None:
        return dataclasses.replace(profile, _sizes=sizes)
    cells = cells_of(with_voxel_maps(profile, voxel_maps(profile)))
    cells = cells._replace(grid=Grid(sizes, (), cells.grid.sizes))
    return dataclasses.replace(profile, _sizes=sizes, _cells=cells)


def samples_of(profile: NoiseProfile, index: Tensor) -> NoiseProfile:
    return _with_tensors(profile, lambda part: part.index_select(0, index.to(part.device)))


def _with_tensors(profile: NoiseProfile, change: Callable[[Tensor], Tensor]) -> NoiseProfile:
    sigma, correlation, uncertainty, noise_fraction = map(
        change, (profile.sigma, profile.correlation, profile.uncertainty, profile.noise_fraction)
    )
    cells = profile._cells
    if cells is not None:
        cells = Cells._make([*map(change, cells[:3]), *cells[3:]])
    return NoiseProfile(sigma, correlation, uncertainty, noise_fraction, profile._sizes, cells)


def cells_of(profile: NoiseProfile) -> Cells:
    """The coarse maps of a profile that is known to have them."""
    assert profile._cells is not None
    return profile._cells


def without_map(profile: NoiseProfile) -> NoiseProfile:
    return dataclasses.replace(profile, _cells=None)


def slab_of(profile: NoiseProfile, start: int, stop: int) -> NoiseProfile:
    """The profile of a range of the last axis."""
    cells = profile._cells and profile._cells._replace(start=start, stop=stop)
    return dataclasses.replace(profile, _sizes=(*profile._sizes[:-1], stop - start), _cells=cells)


def level_map(profile: NoiseProfile) -> Tensor:
    """The map, or the one level if there is none, shaped to broadcast to the image."""
    return to_voxels(profile, cell_maps(profile)[0])


def cell_maps(profile: NoiseProfile) -> list[Tensor]:
    """The level, the uncertainty and the noise fraction on the grid of cells, if there is one."""
    if profile._cells is not None:
        return [profile._cells.sigma, profile._cells.uncertainty, profile._cells.noise_fraction]
    shape = (*profile.sigma.shape, *(1,) * len(profile._sizes))
    return [
        statistic.reshape(shape)
        for statistic in (profile.sigma, profile.uncertainty, profile.noise_fraction)
    ]


def to_voxels(profile: NoiseProfile, values: Tensor) -> Tensor:
    """Interpolate values shaped like one of `cell_maps`, so that they broadcast to the image."""
    cells = profile._cells
    return values if cells is None else cells.grid.spread(values, cells.start, cells.stop)
