"""The noise of a part of a scan: of one volume, of some planes, or of a box."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.measure.noise.estimates import Sigma, as_level, overall
from torchdiff.measure.noise.profile import (
    NoiseProfile,
    samples_of,
    slab_of,
    voxel_maps,
    with_voxel_maps,
)
from torchdiff.measure.noise.sampling import select

Noise = Tensor | NoiseProfile
"""The noise of one volume: a level shaped (1, C), a map, or a profile."""


_MAP_PLANES, _ALL = 2, slice(None)


_DEVIATIONS = 3.0  # the estimate from an image may be too low by this many uncertainties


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


def levels(noises: Sequence[Noise]) -> Tensor:
    """One sigma for each volume and channel, shaped (volumes, C)."""
    return torch.cat([overall(noise) for noise in noises])
