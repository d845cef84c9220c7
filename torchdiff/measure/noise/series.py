"""The noise of a series, whose volumes show one object with independent noise."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.image import Image, keep, trailing
from torchdiff.core.piecewise import piecewise
from torchdiff.core.runtime import concrete, full_precision
from torchdiff.measure.noise import marchenko_pastur as law
from torchdiff.measure.noise import texture
from torchdiff.measure.noise.cells import Grid
from torchdiff.measure.noise.profile import (
    Cells,
    NoiseProfile,
    cells_of,
    read_profile,
    tissue_weights,
)
from torchdiff.measure.noise.sampling import select, voxels_of
from torchdiff.measure.noise.spectra import distinct, over, spectra_of
from torchdiff.measure.quantile import quantile

GROUP = 40  # volumes that are read together; more would need larger windows, and add little
_PEAK = 1.1  # where few eigenvalues fit the law, the map may exceed its surroundings by this factor
_BOUND = 1.5  # where none fit, it may exceed the single-image estimate by this factor
_SURE = 0.05  # the uncertainty where several eigenvalues fit


class SeriesNoise(NamedTuple):
    """The noise of volume t is the profile's map times `levels[:, t]`."""

    profile: NoiseProfile
    """The noise profile common to the volumes, with one channel."""
    levels: Tensor
    """Shaped (N, volumes), and exactly 1 for volumes that are as noisy as most."""
    dependent: Tensor
    """Shaped (N,): how many volumes hold no noise of their own, as copies and blank ones do."""
    agreeing: Tensor
    """Shaped (N,): the fraction of the eigenvalues that are noise, in tissue."""


def series_noise(groups: Iterable[Image], estimator: int | None = None) -> SeriesNoise:
    """The noise of a series, given as images of at most `GROUP` consecutive volumes as channels."""
    found = [_group_noise(group, estimator) for group in groups]
    if len(found) == 1:
        return found[0]
    absolute = torch.cat([each.levels * each.profile.sigma for each in found], 1)
    sigma = quantile(absolute, absolute > 0, 0.5).unsqueeze(1)

    def mean(parts: list[Tensor]) -> Tensor:
        return torch.stack(parts).mean(0)

    profiles = [each.profile for each in found]
    grid = cells_of(profiles[0]).grid
    shapes = sum([over(cells_of(each).sigma, each.sigma) for each in profiles], torch.zeros(()))
    noisy = sum([(each.sigma > 0).to(sigma) for each in profiles], torch.zeros(()))
    profile = _profile(
        grid,
        over(shapes, over(noisy, sigma)),
        sigma,
        mean([each.correlation for each in profiles]),
        mean([each.uncertainty for each in profiles]),
    )
    dependent = torch.stack([each.dependent for each in found]).sum(0)
    agreeing = mean([each.agreeing for each in found])
    return SeriesNoise(profile, distinct(over(absolute, sigma)), dependent, agreeing)


def in_every_volume(where: Tensor) -> Tensor:
    """The voxels that every volume has, in one channel. A volume with none does not count."""
    if concrete(where):  # NumPy reduces booleans many times faster
        array = where.numpy()
        blank = ~array.any(tuple(range(2, array.ndim)), keepdims=True)
        return torch.from_numpy((array | blank).all(1, keepdims=True))
    empty = trailing(where.flatten(2).any(2).logical_not(), where)
    return (where | empty).all(1, keepdim=True)


@torch.no_grad()
def _group_noise(image: Image, estimator: int | None) -> SeriesNoise:
    tissue, count = image.tissue(), image.values.shape[1]
    x = piecewise(keep, tissue, image.values.detach())
    valid = in_every_volume(tissue) & tissue.any(1, keepdim=True)
    with full_precision(x):
        spectra = spectra_of(x, valid, image.axes)
    windows, on_grid, grid = spectra.windows, spectra.on_grid, spectra.windows.grid

    def alone(one: Tensor) -> tuple[NoiseProfile, Tensor]:
        """The estimate from a single image, and its map on the windows' grid."""
        voxels = voxels_of(Image(one, image.lengths, valid, image.dtype))
        profile = read_profile(voxels, version=estimator)
        return profile, select(profile.map(), law.nodes_of(grid, one.device))

    # A first fit finds where the quietest image is pure noise, for measuring the correlation.
    quiet, quiet_map = alone(spectra.quietest)
    fit = spectra.fitted(quiet.correlation)
    evened = over(spectra.quietest, grid.spread(on_grid(fit.variance.sqrt())))
    pure = valid & (grid.spread(spectra.agreed(fit)) > 0.99)
    correlation = texture.correlation(evened, pure, image.axes, quiet.correlation)
    fit = spectra.fitted(correlation)

    # With a single direction left there is just one image, and the series tells nothing more.
    several = (spectra.nulls < count - 1).unsqueeze(1)
    usable, agreed = on_grid(spectra.usable & several) > 0, spectra.agreed(fit)
    found = _without_peaks(on_grid(fit.variance.sqrt()), agreed, on_grid(fit.length) < law.ENOUGH)
    cells = _filled(found, usable, agreed, quiet_map)

    middle = x.narrow(1, count // 2, 1) / trailing(spectra.levels.narrow(1, count // 2, 1), x)
    single, single_map = alone(middle)
    trust = texture.trust(spectra.quietest, middle, valid, image.axes, grid)
    trust = trust.where(trailing(several, cells), 1.0)
    cells = torch.lerp(cells.minimum(single_map), cells, trust)
    weight = tissue_weights(on_grid(windows.voxels), on_grid(windows.height), cells) * (cells > 0)

    def mean(values: Tensor) -> Tensor:
        return over((values * weight).flatten(2).sum(2), weight.flatten(2).sum(2))

    sigma = mean(cells.where(cells > 0, 1.0).log()).exp() * (weight.flatten(2).sum(2) > 0)
    correlation = torch.lerp(single.correlation, correlation, mean(trust).unsqueeze(2))
    uncertainty = torch.lerp(quiet.uncertainty, torch.full_like(sigma, _SURE), mean(trust * agreed))
    dependent = quantile(fit.skipped.to(x), spectra.usable, 0.5).round().long()
    agreeing = mean(trust * usable * on_grid(fit.length / (count - fit.skipped))).squeeze(1)
    return SeriesNoise(
        _profile(grid, cells, sigma, correlation, uncertainty), spectra.levels, dependent, agreeing
    )


def _profile(
    grid: Grid, cells: Tensor, sigma: Tensor, correlation: Tensor, uncertainty: Tensor
) -> NoiseProfile:
    noise_fraction = torch.ones_like(sigma)
    uncertainties = trailing(uncertainty, cells).expand_as(cells)
    return NoiseProfile(
        sigma,
        correlation,
        uncertainty,
        noise_fraction,
        grid.sizes,
        Cells(cells, uncertainties, torch.ones_like(cells), grid),
    )


def _nearby(values: Tensor, weights: Tensor, prior: Tensor) -> Tensor:
    """The weighted mean over the windows around each. Where there is no weight, it is `prior`."""
    return (texture.around(values * weights) + 0.1 * prior) / (texture.around(weights) + 0.1)


def _without_peaks(found: Tensor, agreed: Tensor, few: Tensor) -> Tensor:
    """The map with its peaks capped where `few` eigenvalues fit, since those may be an edge's."""
    logarithm = found.clamp_min(torch.finfo(found.dtype).tiny).log()
    usual = _nearby(logarithm, agreed * (found > 0), logarithm).exp()
    return torch.where(few, found.minimum(_PEAK * usual), found)


def _filled(found: Tensor, usable: Tensor, agreed: Tensor, single: Tensor) -> Tensor:
    """The map on the windows' grid, also where the law gives only a bound or nothing.

    There it is that of the windows nearby in which eigenvalues fit the law. Far from those it is
    the bound, unless that is well above the estimate from the `single` quietest image.
    """
    prior = torch.where(usable, found.minimum(_BOUND * single), single)
    nearby = _nearby(found, agreed, prior)
    return torch.where(agreed > 0, found, torch.where(usable, nearby.minimum(found), nearby))
