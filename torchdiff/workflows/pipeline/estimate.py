"""Estimate: the noise from the user or from repeats, else from the series, else from the image."""

import functools
import numbers
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from torchdiff.core.checks import check_range
from torchdiff.core.image import is_map
from torchdiff.core.interface import Filter
from torchdiff.io.objects import Given
from torchdiff.layers.scan_noise import applicable_noise
from torchdiff.measure.noise.estimates import Sigma, as_level, in_tissue, measure, overall
from torchdiff.measure.noise.parts import Noise, of_planes
from torchdiff.measure.noise.profile import (
    NoiseProfile,
    stretched,
    with_level,
)
from torchdiff.measure.noise.sampling import Voxels
from torchdiff.messages import ArgumentError
from torchdiff.solvers.acquired import AcquiredGrid
from torchdiff.workflows.choice import is_current
from torchdiff.workflows.pipeline.source import Source, on_grid_of, open_file, outline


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


def on_stored_grid(noise: Noise, grid: AcquiredGrid) -> Noise:
    if isinstance(noise, NoiseProfile):
        return stretched(noise, grid.stored)
    return noise if noise.ndim == 2 else torch.nn.functional.interpolate(noise, grid.stored)


def for_all_volumes(noises: dict[int, Noise], source: Source) -> list[Noise]:
    """The noise of every volume, with a level of 0 for those that are not filtered."""
    return [noises.get(index, torch.zeros(1, source.shape[1])) for index in range(source.count)]


def noise_map(noises: Sequence[Noise], source: Source) -> Source:
    """The standard deviation at each voxel, with a volume for each of `noises`."""

    def read(volume: int, start: int, stop: int) -> Tensor:
        like = torch.empty((), dtype=torch.float32).expand(1, *source.shape[1:-1], stop - start)
        return as_level(of_planes(noises[volume], start, stop), like).expand_as(like)

    return Source(outline(source.header, (len(noises), *source.shape[1:]), torch.float32), read)
