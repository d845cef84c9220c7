"""Estimate: the noise from the user or from repeats, else from the series, else from the image."""

import functools
import math
import numbers
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchdiff.core.checks import check_range
from torchdiff.core.image import is_map
from torchdiff.core.interface import Filter
from torchdiff.io.objects import Given
from torchdiff.layers.scan_noise import applicable_noise
from torchdiff.measure.noise.estimates import Sigma, as_level, in_tissue, measure, overall
from torchdiff.measure.noise.profile import (
    NoiseProfile,
    samples_of,
    slab_of,
    stretched,
    voxel_maps,
    with_level,
    with_voxel_maps,
)
from torchdiff.measure.noise.sampling import Voxels, select
from torchdiff.messages import ArgumentError
from torchdiff.solvers.acquired import AcquiredGrid
from torchdiff.workflows.choice import is_current
from torchdiff.workflows.pipeline.source import Source, on_grid_of, open_file, outline

Noise = Tensor | NoiseProfile
"""The noise of one volume: a level shaped (1, C), a map, or a profile."""

_MAP_PLANES, _ALL = 2, slice(None)
_DEVIATIONS = 3.0  # the estimate from an image may be too low by this many uncertainties


def from_argument(sigma: Any, image: Given) -> Sigma | None:
    """A function's `sigma` argument as a number, a profile or a map on the image's grid."""
    if sigma is None or isinstance(sigma, numbers.Real | NoiseProfile):
        return sigma  # type: ignore[return-value]
    if getattr(sigma, "ndim", None) == 0:
        return float(sigma)
    found = Source.of(image.companion(sigma, "the noise map"), "the noise map")
    return _as_map(found, Source.of(image.scan))


def from_file(sigma: Sigma | Path | None, source: Source) -> Sigma | None:
    return _as_map(open_file(sigma), source) if isinstance(sigma, Path) else sigma


def _as_map(found: Source, source: Source) -> Tensor:
    level = on_grid_of(found, source).scan().image.nan_to_num(0, 0, 0)
    if any(own not in (1, n) for own, n in zip(level.shape[:2], source.shape[:2], strict=True)):
        raise ValueError(
            f"{found.name} has {len(level)} volumes, and {source.name} has {source.count}: "
            "give a map with one, or with one for each."
        )
    if level.min() < 0 or level.max() == 0:
        raise ValueError(
            f"{found.name} has negative values or none above 0: give standard deviations."
        )
    return level


def check_given(sigma: Sigma | Path | None, shape: Sequence[int] | None = None) -> None:
    """Raise if a given sigma is out of range, or does not suit a scan of this `shape`."""
    if isinstance(sigma, numbers.Real):
        check_range("sigma", sigma)
    elif isinstance(sigma, NoiseProfile) and shape is not None:
        own, shape = tuple(sigma.map().shape), tuple(shape)
        fits = all(a in (1, b) for a, b in zip(own[:2], shape[:2], strict=True))
        if own[2:] != shape[2:] or not fits:
            text = "{sigma} is the profile of an image shaped {}, and this one is {}: {}."
            raise ArgumentError(text, own, shape, "profile this image")


def given_noise(layer: Filter, sigma: Sigma | Path | None, kind: str | None) -> Sigma | None:
    """The noise that the user gave, or else the layer's own; None if it is to be estimated."""
    assert not isinstance(sigma, Path)
    found = applicable_noise(layer, sigma, estimate=lambda: None, must_estimate=kind is not None)
    if found is None or sigma is not None:
        return found
    if isinstance(found, NoiseProfile) or torch.as_tensor(found).numel() > 1:
        raise ArgumentError(
            "the layer was built with a sigma of several values, which is for one image: give "
            "{sigma} or {noise}, or call the layer itself."
        )
    return float(found)


def volume_noise(
    layer: Filter, voxels: Voxels, kind: str, given: Noise | None, grid: AcquiredGrid | None = None
) -> Noise:
    """The noise of one volume, from `given` or by an estimate.

    With an acquisition `grid`, the voxels lie on that grid, and `given` on the stored one.
    """
    estimate = functools.partial(measure, voxels, estimator=layer.call_defaults.estimator)
    if given is None:
        found = applicable_noise(layer, estimate=lambda: estimate(kind), must_estimate=True)
        return cast(Noise, found)
    if grid is None and isinstance(given, NoiseProfile):
        return given
    stored = voxels.shape[2:] if grid is None else grid.stored
    level = as_level(given, torch.empty(()).expand(*voxels.shape[:2], *stored))
    if grid is not None and is_map(level):
        level = grid.means(level)
    if not (is_current(layer) and layer.traits.has_weights):
        return level if is_map(level) else overall(given)
    # A filter bank does best when it knows the noise correlation, which a given level lacks.
    sigma = in_tissue(level, voxels) if is_map(level) else overall(given)
    return with_level(cast(NoiseProfile, estimate("local")), level, sigma)


def of_volume(sigma: Sigma, index: int, channels: int) -> Noise:
    if isinstance(sigma, NoiseProfile):
        return samples_of(sigma, torch.tensor([index % len(sigma.sigma)])).to("cpu")
    if isinstance(sigma, Tensor) and sigma.ndim > 2:
        return sigma[index % len(sigma)].expand(1, channels, *sigma.shape[2:])
    return torch.full((1, channels), float(sigma), dtype=torch.float32)


def of_planes(noise: Noise, start: int, stop: int) -> Noise:
    """The noise of the planes `start` to `stop` of the last axis."""
    if isinstance(noise, NoiseProfile):
        return slab_of(noise, start, stop)
    return noise[..., start:stop] if noise.ndim > 2 else noise


def of_block(noise: Noise, box: Sequence[slice]) -> Noise:
    """The noise in a box of voxels. For speed, a smooth map is computed on only a few planes."""
    if not isinstance(noise, NoiseProfile):
        return select(noise, box) if noise.ndim > 2 else noise
    *within, across = box
    planes = torch.arange(across.start, across.stop)
    every = math.ceil(len(planes) / _MAP_PLANES)
    maps = [
        select(voxel_maps(slab_of(noise, k, k + 1)), [_ALL, *within, _ALL])
        for k in (planes[::every] + every // 2).clamp_max(across.stop - 1).tolist()
    ]
    return with_voxel_maps(noise, torch.cat(maps, -1)[..., (planes - across.start) // every])


class Reference(NamedTuple):
    """The noise against which a result is judged. It need not be what the filter was given."""

    noise: Noise
    """The noise on the filter's grid."""
    correlation: Tensor
    uncertainty: float

    @classmethod
    def of(cls, estimate: NoiseProfile, given: Noise | None = None) -> "Reference":
        """The reference from `given`, unless that is missing or far above the image's
        `estimate`."""
        correlation, uncertainty = (
            estimate.correlation.mean((0, 1)),
            float(estimate.uncertainty.mean()),
        )
        most = estimate.sigma.mean() * math.exp(_DEVIATIONS * uncertainty)
        if given is None or overall(given).mean() > most > 0:
            return cls(estimate, correlation, uncertainty)
        return cls(given, correlation, 0.0)

    def level(self, box: Sequence[slice], like: Tensor) -> Tensor:
        return as_level(of_block(self.noise, box), like)


def on_stored_grid(noise: Noise, grid: AcquiredGrid) -> Noise:
    if isinstance(noise, NoiseProfile):
        return stretched(noise, grid.stored)
    return noise if noise.ndim == 2 else torch.nn.functional.interpolate(noise, grid.stored)


def for_all_volumes(noises: dict[int, Noise], source: Source) -> list[Noise]:
    """The noise of every volume, with a level of 0 for those that are not filtered."""
    return [noises.get(index, torch.zeros(1, source.shape[1])) for index in range(source.count)]


def levels(noises: Sequence[Noise]) -> Tensor:
    """One sigma for each volume and channel, shaped (volumes, C)."""
    return torch.cat([overall(noise) for noise in noises])


def noise_map(noises: Sequence[Noise], source: Source) -> Source:
    """The standard deviation at each voxel, with a volume for each of `noises`."""

    def read(volume: int, start: int, stop: int) -> Tensor:
        like = torch.empty((), dtype=torch.float32).expand(1, *source.shape[1:-1], stop - start)
        return as_level(of_planes(noises[volume], start, stop), like).expand_as(like)

    return Source(outline(source.header, (len(noises), *source.shape[1:]), torch.float32), read)
