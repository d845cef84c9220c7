"""Whether a filter removed anatomy, from its input and its output alone.

Removed noise is as strong on the result's edges as between them, has the grain that the input has
in flat regions, and does not follow the result. Removed anatomy differs in each of these. A small
classifier weighs these signs and the blind estimate of the noise. `scripts/train_verdict.py` fits
it on simulated scans.
"""

import functools
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.image import checked_image
from torchdiff.measure.noise.estimates import profile_noise

WEIGHTS = Path(__file__).with_name("removal.npz")
THRESHOLD = 0.5

_FLAT, _STEEP = 0.3, 0.85  # quantiles of the result's slope
_DARK = 0.15  # of the range; what lies below is air
_LEAST_VOXELS = 200
_TINY = 1e-12


def _blurred(planes: Tensor, step: int = 1) -> Tensor:
    """By a binomial filter whose taps lie `step` apart, along the last two axes."""
    wide = F.pad(planes, [step] * 4, mode="replicate")
    rows = (wide[..., : -2 * step, :] + wide[..., 2 * step :, :]).add_(
        wide[..., step:-step, :], alpha=2
    )
    sums = (rows[..., : -2 * step] + rows[..., 2 * step :]).add_(rows[..., step:-step], alpha=2)
    return sums.div_(16)


def _quantiles(values: Tensor, levels: list[float]) -> list[float]:
    return list(np.quantile(values[:: len(values) // 4000 | 1].numpy(), levels).tolist())


class _Planes:
    """Planes of the result and of what was removed, shaped (planes, H, W), each in three bands."""

    def __init__(self, before: Tensor, after: Tensor) -> None:
        valid = checked_image(before[:, None], (1, 1)).tissue()[:, 0] & after.isfinite()
        valid &= (before != after).flatten(1).any(1)[:, None, None]
        low, high = _quantiles(after[valid], [0.01, 0.99]) if valid.any() else (0.0, 0.0)
        unit = max(high - low, 1e-6 * max(abs(low), abs(high)), 1e-30)
        both = torch.stack([after - low, before - after]).div_(unit).where(valid, 0.0).float()
        self.given = both.sum(0).where(valid, math.nan)
        once = _blurred(both.clamp_(-1e3, 1e3))
        twice = _blurred(once, 2)
        self.fine, self.middle, self.coarse = both - once, once - twice, twice - _blurred(twice, 4)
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


def signs(before: Tensor, after: Tensor) -> Tensor | None:
    """The classifier's inputs, for planes shaped (planes, H, W). None if they tell nothing."""
    planes = _Planes(before, after) if _can_judge(before) else None
    if planes is None or planes.tissue.sum() < _LEAST_VOXELS:
        return None
    (y1, d1), (y2, d2), (y3, d3) = planes.fine, planes.middle, planes.coarse
    removed = (d1 + d2).square()
    products = [d1 * d1, d2 * d2, d3 * d3, y1 * y1, y2 * y2, y3 * y3, d1 * y1, d2 * y2, d3 * y3]
    regions = torch.stack([planes.tissue, *planes.flat_and_steep()]).flatten(1).float()
    sums = torch.stack([*products, removed, removed.sqrt()]).flatten(1) @ regions.T
    means = (sums / regions.sum(1)).double()
    gone, left, shared = means[0:3] + _TINY, means[3:6] + _TINY, means[6:9]  # band by region
    given = (gone + left + 2 * shared).clamp_min(_TINY)
    noise = given[:, 1:2]  # the input where the result is flat
    ratios = [
        (gone / noise).flatten(),
        (given[:, ::2] / noise).flatten(),
        noise[1:, 0] / noise[0, 0],
        ((means[9] + _TINY) / (means[10].square() + _TINY))[:2],
    ]
    ratios.append(_against_estimate(planes, means[9]))
    following = (shared / (gone * left).sqrt())[:, :2].flatten()
    return torch.cat([torch.cat(ratios).log().clamp(-7, 7) / 2, 2 * following]).float()


def _against_estimate(planes: _Planes, removed: Tensor) -> Tensor:
    """Ratios by the blind estimate of the input's noise. They are some signs among many."""
    stack = planes.given.movedim(0, -1)[None, None]
    profile = profile_noise(stack, spacing=(1, 1, math.inf), estimator=2)
    variance = profile.map()[0, 0].movedim(-1, 0).square() + _TINY
    local = ((planes.fine[1] + planes.middle[1]).square() / variance)[planes.tissue]
    figures = [
        removed[:2] / variance[planes.tissue].mean(),
        local.clamp_max(1e4).mean()[None],
        local.clamp_max(1e4).sqrt().mean().square()[None],
        (profile.doubt[0] / 0.15).square(),
        (profile.share[0] / 0.3).square(),
        (1 - profile.grain[0, 0, :2].mean())[None].square(),
    ]
    return torch.cat(figures) + _TINY


def logit(found: Tensor, weights: Mapping[str, Tensor]) -> Tensor:
    hidden = F.linear(found, weights["hidden"], weights["hidden_bias"]).tanh()
    return F.linear(hidden, weights["output"], weights["output_bias"]).squeeze(-1)


@functools.cache
def _shipped() -> dict[str, Tensor]:
    return {name: torch.from_numpy(array) for name, array in np.load(WEIGHTS).items()}


def score(samples: list[tuple[Tensor, Tensor]]) -> float:
    """From 0 to 1, for planes of one or more volumes, before and after."""
    found = [each for sample in samples if (each := signs(*sample)) is not None]
    return float(logit(torch.stack(found), _shipped()).mean().sigmoid()) if found else 0.0


def noise_left(before: Tensor, after: Tensor) -> float:
    """The fine variation in flat regions after filtering, over that before."""
    planes = _Planes(before, after) if _can_judge(before) else None
    if planes is None or planes.tissue.sum() < _LEAST_VOXELS:
        return 1.0
    left, gone = (planes.fine + planes.middle)[:, planes.flat_and_steep()[0]]
    return math.sqrt(float(left.square().sum() / ((left + gone).square().sum() + _TINY)))


def structure_map(before: Tensor, after: Tensor) -> Tensor:
    """From 0 to 1 at each voxel: how far what was removed is too strong, and follows edges."""
    planes = _Planes(before, after) if _can_judge(before) else None
    if planes is None or planes.tissue.sum() < _LEAST_VOXELS:
        return torch.zeros(before.shape)
    left, gone = planes.fine + planes.middle
    usual = gone[planes.flat_and_steep()[0]].square().mean() + _TINY
    energy, detail, shared = _blurred(
        _blurred(torch.stack([gone * gone, left * left, gone * left])), 2
    )
    following = (shared / (energy * detail + _TINY**2).sqrt()).clamp(0, 1)
    return following * ((energy / usual).clamp_min(1).log2() / 2).clamp_max(1) * planes.tissue
