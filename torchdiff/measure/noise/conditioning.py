"""Noise conditioning: the features of a noise profile on which a trained filter depends."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdiff.core.image import Image, trailing
from torchdiff.core.runtime import constant
from torchdiff.measure.noise.estimates import Sigma, known_noise
from torchdiff.measure.noise.profile import (
    TYPICAL_FRACTION,
    USUAL_UNCERTAINTY,
    NoiseProfile,
    cell_maps,
    shrunk,
    to_voxels,
)

NOISE_FEATURES = 8
"""The number of values that `noise_features` gives."""
THRESHOLD_FEATURES = 8
"""The length of the `conditioning` of `PeronaMalik`."""
COEFFICIENT_COUNTS = (7, 9)
"""The lengths of the `threshold_coefficients` of versions 2 and 3 of mri-fast."""


def check_shrinkage(shrinkage: Any) -> None:
    if shrinkage is not None and (not isinstance(shrinkage, Tensor) or shrinkage.shape != (3,)):
        raise ValueError("shrinkage must be a tensor of 3 values: take it from a preset.")


def noise_to_use(
    image: Image, sigma: Sigma | None, kind: str, shrinkage: Tensor | None, backend: str
) -> Sigma:
    """The given or the estimated noise. A profile is lowered by a layer's `shrinkage`, if any."""
    noise = known_noise(image, sigma, kind, "shift" if kind == "white" else backend)
    if shrinkage is None or not isinstance(noise, NoiseProfile):
        return noise
    return shrunk(noise, shrinkage)


def threshold_map(profile: NoiseProfile, coefficients: Tensor) -> Tensor:
    """The noise map times the exponential of a weighted sum of the profile's features.

    The features say how much fine anatomy there is, locally and overall, and how correlated the
    noise is. Those for `threshold_coefficients` also include the estimate's uncertainty.
    """
    sigma, uncertainty, fraction = cell_maps(profile)

    def even(overall: Tensor) -> Tensor:
        return trailing(overall, sigma).expand_as(sigma)

    detail = (TYPICAL_FRACTION / fraction).log()
    features = [
        detail,
        detail.relu().square(),
        even((TYPICAL_FRACTION / profile.noise_fraction).log()),
        even(profile.correlation.amax(2)),
        even(profile.correlation.square().sum(2)),
        even((1 - profile.correlation).clamp_min(0.01).log().sum(2) / 4),
    ]
    if len(coefficients) in COEFFICIENT_COUNTS:
        features.insert(0, uncertainty - USUAL_UNCERTAINTY)
        features.insert(3, even(profile.uncertainty - USUAL_UNCERTAINTY))
        features.append(even((profile.uncertainty / USUAL_UNCERTAINTY).log() / 2))
    else:  # these tell smooth anatomy from fine anatomy where most of the detail is noise
        features += [(2.1 - 2 * each).log() for each in (fraction, even(profile.noise_fraction))]
    weighted = torch.stack(features[: len(coefficients)], -1) * coefficients.to(sigma)
    return to_voxels(profile, sigma * weighted.sum(-1).exp())


def noise_features(profile: NoiseProfile, axes: list[int]) -> Tensor:
    """What learned stencils along `axes` are conditioned on, shaped (N, C, NOISE_FEATURES).

    The newest presets weigh only the four that describe the correlation.
    """
    zero, one = (
        constant(v, profile.uncertainty).expand_as(profile.uncertainty) for v in (0.0, 1.0)
    )
    along = [profile.correlation.select(2, axis) for axis in axes]
    independent = (1 - profile.correlation).unbind(2)
    ratios = [
        math.prod([independent[axis] for axis in axes[1:]], start=independent[axes[0]])
        if axes
        else one,
        profile.uncertainty / USUAL_UNCERTAINTY,
        TYPICAL_FRACTION / profile.noise_fraction,
    ]
    logs = (torch.stack(ratios, 2).log() / constant((4.0, 2.0, 2.0), zero)).unbind(2)
    features = [
        one,  # a bias term, which is 0 without a profile
        *[zero] * (3 - len(axes)),
        *along,
        logs[0],
        2 * (profile.uncertainty - USUAL_UNCERTAINTY),
        *logs[1:],
    ]
    return torch.stack(features, 2)
