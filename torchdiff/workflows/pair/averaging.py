"""The default for a pair: align the two, and filter their mean by the noise that they show."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.image import Image, checked_image, keep
from torchdiff.core.interface import Footprint
from torchdiff.core.piecewise import Span
from torchdiff.measure.alignment import Alignment
from torchdiff.measure.noise.profile import NoiseProfile, joined, with_level
from torchdiff.measure.noise.repeats import DOUBT, Comparison, compare
from torchdiff.measure.pair.halves import checked_pair
from torchdiff.measure.pair.run import similarity
from torchdiff.workflows.choice import Choice
from torchdiff.workflows.denoise.job import denoised
from torchdiff.workflows.denoise.series import is_joint_by_default
from torchdiff.workflows.inputs import spacing_for
from torchdiff.workflows.pipeline.inspection import Inspection
from torchdiff.workflows.pipeline.result import Result
from torchdiff.workflows.pipeline.run import Step, run
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.settings import Settings

_WINDOW_VOXELS = 45  # as many independent ones as Mayer's window is worth, in white noise
_AGREE, _DISAGREE = 7.0, 11.0  # deviations of the local variance; the mean is then a sigma off
_WORTH_SAYING = 0.02  # of the voxels


class _Mean(NamedTuple):
    image: Tensor
    profile: NoiseProfile
    alone: float
    """The share of the voxels in which the first scan counts alone."""


class Average(Step):
    """Aligns the second scan to the first, and weighs the two. That also measures their noise."""

    footprint = Footprint(bytes=150)

    def __init__(
        self, first: Inspection, second: Inspection, choice: Choice, dimensions: int | None
    ) -> None:
        self.grid, self._first, self._second = first.header, first, second
        self.fixed_bytes = 2 * first.header.image.nbytes  # the mean, and the map of its noise
        self._spacing = spacing_for(first.header, choice.layer, dimensions)
        self._estimator = choice.layer.call_defaults.estimator
        self.profiles: dict[int, list[NoiseProfile]] = {}
        """Of the mean, for each channel of the volumes that both scans have."""
        self.alone: list[float] = []

    def __call__(self, source: Source, volume: int, span: Span) -> Tensor:
        first, second = self._first, self._second
        if volume in first.others or volume in second.others:
            return first.source.read(volume)
        channels = (each.read(volume).split(1, 1) for each in (source, second.measured))
        means: list[_Mean] = []
        for a, b in zip(*channels, strict=True):
            image = checked_image(a, self._spacing, first.inside())
            found = compare(image, b, self._estimator)
            if not self.alone and not means:
                first.space.listener.say("Aligned", in_words(found.alignment, self.grid.spacing))
            means.append(_weighted_mean(image, found))
        self.profiles[volume] = [each.profile for each in means]
        self.alone += [each.alone for each in means]
        mean = torch.cat([each.image for each in means], 1)
        return keep(first.valid(volume, 0, source.depth), mean, first.source.read(volume))


def denoise_mean(
    first: Inspection, second: Inspection, choice: Choice, settings: Settings
) -> Result:
    step = Average(first, second, choice, settings.dimensions)
    mean = dataclasses.replace(first, source=run(first.measured, [step], first.space))
    if step.alone and (alone := sum(step.alone) / len(step.alone)) > _WORTH_SAYING:
        first.space.listener.note(
            f"in {alone:.0%} of the scan the two differ by more than their noise, or do not "
            "overlap, and the first counts alone."
        )
    is_measured = step.profiles.keys() == set(first.kept)
    if is_measured and not is_joint_by_default(mean, choice, settings):  # a series shows its own
        spare = step.profiles[first.kept[0]]  # for the volumes that are not filtered
        profiles = [each for k in range(mean.source.count) for each in step.profiles.get(k, spare)]
        sigma, origin = joined(profiles, mean.source.shape[:2]), "of the mean, measured"
        settings = dataclasses.replace(settings, sigma=sigma, sigma_origin=origin)
    return denoised(mean, choice, settings)


def in_words(alignment: Alignment, spacing: tuple[float, ...]) -> str:
    shift = ", ".join(f"{step + 0.0:.2f}" for step in alignment.shift)
    length = math.hypot(*[a * b for a, b in zip(alignment.shift, spacing, strict=True)])
    moved = (
        f"moved by ({shift}) voxels, or {length:.2g} mm" if length else "in place, with no shift"
    )
    scaled = f", and scaled by {alignment.scale:.3g}" if abs(alignment.scale - 1) > 0.01 else ""
    return f"the second scan was {moved}{scaled}"


def _weighted_mean(image: Image, found: Comparison) -> _Mean:
    """Each scan weighs by its noise. Mayer's local variance shows where they disagree."""
    a, valid, level, ratio = image.values, image.tissue(), found.profile.map(), found.ratio
    both = valid & found.second.isfinite()
    b = keep(both, found.second, a)
    pair = checked_pair(a, b, image.lengths, both)
    excess = 4 * similarity(pair, "fused")[1] * pair.unit**2 / (level.square() * (1 + ratio**2))
    grain = found.profile.grain.flatten().clamp_min(0)
    voxels = _WINDOW_VOXELS / (1 + 2 * grain**2 + 2 * grain**8).prod()
    deviations = (excess.nan_to_num(1) - 1) / (2 / voxels.clamp_min(2)).sqrt()
    trust = both * ((_DISAGREE - deviations) / (_DISAGREE - _AGREE)).clamp(0, 1)
    weight = trust / (1 + ratio**2)
    left = torch.hypot(1 - weight, weight * ratio)
    sigma = found.profile.sigma * left[valid].median()
    profile = with_level(found.profile, level * left, sigma, DOUBT)
    mean = keep(both, torch.lerp(a, b, weight), a)
    return _Mean(mean, profile, float((trust[valid] < 0.5).float().mean()))
