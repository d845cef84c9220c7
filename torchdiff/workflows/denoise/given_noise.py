"""The noise that a user gives: a number, a map, or a profile."""

import numbers
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdiff.core.checks import check_range
from torchdiff.io import Scan, read
from torchdiff.io.objects import Given
from torchdiff.io.scan import check_same_grid, in_axes_of
from torchdiff.measure.noise.estimates import Sigma, overall
from torchdiff.measure.noise.profile import NoiseProfile, samples_of, slab_of
from torchdiff.messages import ArgumentError

Noise = Tensor | NoiseProfile
"""Of one volume: a level shaped (1, C), a map, or a profile."""


def from_argument(sigma: Any, image: Given) -> Sigma | None:
    """For a function, whose map may be an image of any kind."""
    if sigma is None or isinstance(sigma, numbers.Real | NoiseProfile):
        return sigma  # type: ignore[return-value]
    if getattr(sigma, "ndim", None) == 0:
        return float(sigma)
    return _as_map(
        image.companion(sigma, "the noise map"), image.scan, "the image", "the noise map"
    )


def from_file(sigma: Sigma | Path | None, scan: Scan, source: Path) -> Sigma | None:
    return _as_map(read(sigma), scan, source, sigma) if isinstance(sigma, Path) else sigma


def _as_map(found: Scan, scan: Scan, name: object, map_name: object) -> Tensor:
    found = in_axes_of(found, scan)
    check_same_grid(scan, found, name, map_name)
    if any(
        own not in (1, n)
        for own, n in zip(found.image.shape[:2], scan.image.shape[:2], strict=True)
    ):
        raise ValueError(
            f"{map_name} has {len(found.image)} volumes, and {name} has {len(scan.image)}: "
            "give a map with one, or with one for each."
        )
    level = found.image.reshape(*found.image.shape[:2], *scan.image.shape[2:]).nan_to_num(0, 0, 0)
    if level.min() < 0 or level.max() == 0:
        raise ValueError(
            f"{map_name} has negative values or none above 0: give the noise's standard deviation."
        )
    return level


def check_given(sigma: Sigma | Path | None, shape: tuple[int, ...] | None = None) -> None:
    """`shape` is that of the scan, once it is known."""
    if isinstance(sigma, numbers.Real):
        check_range("sigma", sigma)
    elif isinstance(sigma, NoiseProfile) and shape is not None:
        own = tuple(sigma.map().shape)
        if own[2:] != shape[2:] or any(
            a not in (1, b) for a, b in zip(own[:2], shape[:2], strict=True)
        ):
            raise ArgumentError(
                "{sigma} is the profile of an image shaped {}, and this one is {}: profile this "
                "image.",
                own,
                shape,
            )


def of_volume(sigma: Sigma, index: int, channels: int) -> Noise:
    if isinstance(sigma, NoiseProfile):
        return samples_of(sigma, torch.tensor([index % len(sigma.sigma)])).to("cpu")
    if isinstance(sigma, Tensor) and sigma.ndim > 2:
        return sigma[index % len(sigma)].expand(1, channels, *sigma.shape[2:])
    return torch.full((1, channels), float(sigma), dtype=torch.float32)


def of_volumes(sigma: Sigma | Path | None, kept: list[int]) -> Sigma | Path | None:
    """For a scan that is cut down to those volumes."""
    if isinstance(sigma, NoiseProfile) and len(sigma.sigma) > 1:
        return samples_of(sigma, torch.tensor(kept))
    return sigma[kept] if isinstance(sigma, Tensor) and sigma.ndim > 2 and len(sigma) > 1 else sigma


def with_gaps(noises: list[Noise], kept: list[int], count: int) -> list[Noise]:
    """For the whole scan again, with a level of 0 in the volumes that were left out."""
    each, nothing = len(noises) // len(kept), torch.zeros_like(overall(noises[0]))
    own = {index: noises[k * each : (k + 1) * each] for k, index in enumerate(kept)}
    return [noise for index in range(count) for noise in own.get(index, [nothing] * each)]


def of_planes(noise: Noise, start: int, stop: int) -> Noise:
    """For a range of the last axis."""
    if isinstance(noise, NoiseProfile):
        return slab_of(noise, start, stop)
    return noise[..., start:stop] if noise.ndim > 2 else noise
