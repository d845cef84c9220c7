"""The verdict on whether a filter removed anatomy, and the map of where it did.

By Stein's identity a filter's mean squared error, over the noise's variance, is R^2 + 2 D - 1. R is
the RMS of what it removed over the noise, and D the fraction of the noise that it lets through. The
best possible filter has an error of just D. So R^2 + D - 1 is the error that comes from
oversmoothing, and the verdict is a threshold on that excess.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.image import checked_image

THRESHOLD = 0.5
FINDINGS = {
    "removed noise": "what was removed looks like noise",
    "removed anatomy": "the filter removed anatomy, and not only noise",
    "cannot tell": "cannot tell whether more than noise was removed",
}

# The threshold is 0.8 D, clamped to these limits.
_EXCESS, _LEAST_EXCESS, _MOST_EXCESS = 0.8, 0.05, 0.4
_LEAST_IF_ESTIMATED = 0.1  # an estimate of sigma that is 5% too low gives this excess by itself
USUAL_UNCERTAINTY = 0.08  # the threshold already allows for this uncertainty
_MAP_PLANES = 16  # at a time
_FLAT, _STEEP = 0.3, 0.85  # quantiles of the result's slope
_DARK = 0.15  # of the range; what lies below is air
_LEAST_VOXELS = 200
_TINY = 1e-12


def _blurred(planes: Tensor, step: int = 1) -> Tensor:
    """The planes blurred along the last two axes, by a binomial filter with dilation `step`."""
    wide = F.pad(planes, [step] * 4, mode="replicate")
    rows = (wide[..., : -2 * step, :] + wide[..., 2 * step :, :]).add_(
        wide[..., step:-step, :], alpha=2
    )
    sums = (rows[..., : -2 * step] + rows[..., 2 * step :]).add_(rows[..., step:-step], alpha=2)
    return sums.div_(16)


def _quantiles(values: Tensor, levels: list[float]) -> list[float]:
    return list(np.quantile(values[:: len(values) // 4000 | 1].numpy(), levels).tolist())


class _Planes:
    """Planes of the result and of what was removed, shaped (planes, H, W), and their detail."""

    def __init__(self, before: Tensor, after: Tensor) -> None:
        valid = checked_image(before[:, None], (1, 1)).tissue()[:, 0] & after.isfinite()
        valid &= (before != after).flatten(1).any(1)[:, None, None]
        low, high = _quantiles(after[valid], [0.01, 0.99]) if valid.any() else (0.0, 0.0)
        unit = max(high - low, 1e-6 * max(abs(low), abs(high)), 1e-30)
        both = torch.stack([after - low, before - after]).div_(unit).where(valid, 0.0).float()
        once = _blurred(both.clamp_(-1e3, 1e3))
        twice = _blurred(once, 2)
        self.detail = both - twice
        down, across = torch.gradient(once[0], dim=(1, 2))
        self.slope = _blurred(down * down + across * across, 2)
        inner = _blurred(_blurred(valid.float()), 2) > 0.999
        bright = inner & (twice[0] > _DARK)
        self.tissue = bright if bright.sum() > 0.1 * inner.sum() else inner

    def flat_and_steep(self) -> tuple[Tensor, Tensor]:
        low, high = _quantiles(self.slope[self.tissue], [_FLAT, _STEEP])
        return self.tissue & (self.slope <= low), self.tissue & (self.slope >= high)


def _can_judge(before: Tensor) -> bool:
    return min(before.shape[1:]) >= 8 and before.numel() >= _LEAST_VOXELS


def judge(removed: float | None, kept: float | None, uncertainty: float) -> tuple[float, str]:
    """The score and the finding, from R (`removed`), D (`kept`) and the uncertainty of log
    sigma."""
    if removed is None:
        return 0.0, "cannot tell"
    least = _LEAST_IF_ESTIMATED if uncertainty else _LEAST_EXCESS

    def excess(removed: float, kept: float) -> float:
        """R^2 + D - 1 divided by the threshold, which is lower for a filter with a small D."""
        kept = min(max(kept, 0.0), 1.0)
        threshold = min(max(_EXCESS * kept, least), _MOST_EXCESS)
        return (min(removed, 1e3) ** 2 + kept - 1) / threshold

    # If D is unknown, it may be anything from 0 to 1.
    low, high = (0.0, 1.0) if kept is None else (kept, kept)
    score = (1 + math.erf(1.5 * (excess(removed, low) - 1))) / 2
    higher_noise = math.exp(2 * max(uncertainty - USUAL_UNCERTAINTY, 0))
    if score > THRESHOLD and excess(removed / higher_noise, low) > 0:
        return score, "removed anatomy"
    is_open = score > THRESHOLD or excess(removed, high) > 1
    return min(score, THRESHOLD), "cannot tell" if is_open else "removed noise"


def in_words(score: float, finding: str | None = None) -> str:
    finding = finding or ("removed anatomy" if score > THRESHOLD else "removed noise")
    return f"{FINDINGS[finding]} (score {score:.2f} of 1)"


def noise_left(before: Tensor, after: Tensor) -> float:
    """The fine variation in flat regions after filtering, over that before."""
    planes = _Planes(before, after) if _can_judge(before) else None
    if planes is None or planes.tissue.sum() < _LEAST_VOXELS:
        return 1.0
    left, gone = planes.detail[:, planes.flat_and_steep()[0]]
    return math.sqrt(float(left.square().sum() / ((left + gone).square().sum() + _TINY)))


def structure_map(before: Tensor, after: Tensor) -> Tensor:
    """A map from 0 to 1 of where the residual is both stronger than noise and aligned with
    edges."""
    planes = _Planes(before, after) if _can_judge(before) else None
    if planes is None or planes.tissue.sum() < _LEAST_VOXELS:
        return torch.zeros(before.shape)
    left, gone = planes.detail
    usual = gone[planes.flat_and_steep()[0]].square().mean() + _TINY
    energy, detail, shared = _blurred(
        _blurred(torch.stack([gone * gone, left * left, gone * left])), 2
    )
    following = (shared / (energy * detail + _TINY**2).sqrt()).clamp(0, 1)
    return following * ((energy / usual).clamp_min(1).log2() / 2).clamp_max(1) * planes.tissue


def axes_across(shape: Sequence[int], spacing: Sequence[float]) -> list[int]:
    """The three axes in order of their claim to be the slice axis: short, thick, or the last."""
    sizes, steps = (*shape, 1, 1)[:3], (*spacing, 1, 1)[:3]

    def claim(axis: int) -> tuple[bool, float, bool, int]:
        is_slab = 2 * sizes[axis] <= sorted(sizes)[1]
        return sizes[axis] < 8, round(steps[axis], 1), is_slab, axis

    return sorted(range(3), key=claim, reverse=True)


def spread(size: int, count: int) -> list[int]:
    """At most `count` evenly spaced indices, away from both ends."""
    if size <= count:
        return list(range(size))
    return sorted({int(size * (0.15 + 0.7 * (k + 0.5) / count)) for k in range(count)})


def verdict_map(before: Tensor, after: Tensor, spacing: Sequence[float]) -> Tensor:
    """The `structure_map` of every volume and channel, shaped like the images."""
    across = axes_across(before.shape[2:], spacing)[0]

    def planes(image: Tensor) -> list[Tensor]:
        values = image.abs() if image.is_complex() else image
        volumes = values.reshape(-1, *(*image.shape[2:], 1, 1)[:3]).movedim(across + 1, 1)
        return list(volumes)

    maps = []
    for x, y in zip(planes(before), planes(after), strict=True):
        found, step = torch.empty(x.shape), math.ceil(len(x) / _MAP_PLANES)
        for first in range(step):  # each group spans the volume, so all see the same noise level
            found[first::step] = structure_map(x[first::step], y[first::step])
        maps.append(found)
    return torch.stack(maps).movedim(1, across + 1).reshape(before.shape)
