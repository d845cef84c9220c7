"""The default for a pair: align the two, and filter their mean by the noise that they show."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.image import Image, checked_image, keep
from torchdiff.io.scan import Scan
from torchdiff.measure.alignment import Alignment
from torchdiff.measure.noise.profile import NoiseProfile, joined, with_level
from torchdiff.measure.noise.repeats import DOUBT, Comparison, compare
from torchdiff.measure.pair.halves import checked_pair
from torchdiff.measure.pair.run import similarity
from torchdiff.workflows.choice import choose, default_choice
from torchdiff.workflows.denoise.scans import Denoised, denoise_scans
from torchdiff.workflows.denoise.series import is_joint
from torchdiff.workflows.inputs import spacing_for
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.screening import without_extremes
from torchdiff.workflows.settings import FilterChoice, Settings

_WINDOW_VOXELS = 45  # as many independent ones as Mayer's window is worth, in white noise
_AGREE, _DISAGREE = 7.0, 11.0  # deviations of the local variance; the mean is then a sigma off
_WORTH_SAYING = 0.02  # of the voxels


class _Mean(NamedTuple):
    image: Tensor
    profile: NoiseProfile
    alone: float
    """The share of the voxels in which the first scan counts alone."""


@torch.no_grad()
def denoise_mean(
    scan: Scan,
    second: Tensor,
    mask: Tensor | None,
    preset: str | None,
    settings: Settings,
    listener: Listener,
) -> Denoised:
    choice = choose(FilterChoice(preset=preset)) or default_choice(scan, settings, listener)
    spacing, means = spacing_for(scan, choice.layer, settings.dimensions), list[_Mean]()
    first, scan = scan.image, without_extremes(scan, listener)
    second = without_extremes(Scan(second), listener).image
    is_hidden = scan.image.isinf()
    for a, b in zip(*[x.flatten(0, 1)[:, None, None] for x in (scan.image, second)], strict=True):
        image = checked_image(a, spacing, mask)
        found = compare(image, b, choice.layer.call_defaults.estimator)
        if not means:
            listener.say("Aligned", in_words(found.alignment, scan.spacing))
        means.append(_weighted_mean(image, found))
    if (alone := sum(mean.alone for mean in means) / len(means)) > _WORTH_SAYING:
        listener.note(
            f"in {alone:.0%} of the scan the two differ by more than their noise, or do not "
            "overlap, and the first counts alone."
        )
    scan = scan.with_image(torch.cat([mean.image for mean in means]).reshape(scan.image.shape))
    if not is_joint(scan, choice, settings, listener):  # a series shows its own noise
        profile = joined([mean.profile for mean in means], scan.image.shape[:2])
        settings = dataclasses.replace(
            settings, sigma=profile, sigma_origin="of the mean, measured"
        )
    done = denoise_scans([scan], mask, choice, settings, listener)
    result = first.where(is_hidden, done.result.reshape(first.shape))
    return done._replace(result=result.reshape(done.result.shape))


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
