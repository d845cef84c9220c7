"""What a filter did to one scan, measured by filtering small blocks of it again.

Each block is filtered as it is, and once more with faint spots and a little noise added. The spots
show how much contrast the filter keeps, and the noise how much of the scan's own it lets through.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.image import keep
from torchdiff.measure.noise.profile import NoiseProfile
from torchdiff.measure.risk import probe_for

_SPOT_MM, _SPOT_PIXELS = 3.0, (2.5, 9.0)  # a spot's diameter, and the limits to it
_CONTRAST, _CHANGE, _PROBE = 2.0, 1.0, 0.25  # in sigmas: of spots, of changes in time, of noise
_GAP, _WIDE_GAP = 5, 10  # voxels between spots; close ones look like texture, and keep more
_ROOMY, _ENOUGH_SPOTS = 48, 6  # voxels of an axis, and spots of a block, for the wide gap
_MARGIN = 3  # voxels at the faces of a block
_THICK_SLICES = 6  # in a block that is filtered slice by slice
_LEAST_SPOTS = 2
LEAST_VOXELS = 200
"""The fewest voxels of tissue from which anything is measured."""


@dataclasses.dataclass(frozen=True)
class Measurements:
    """What a filter did to a scan. A value is None if the scan is too small to measure it.

    Args:
        removed: The root mean square of what was removed from tissue, over that of the noise. A
            filter that removes all the noise and nothing else gives 1.
        noise_kept: The fraction of the noise that the filter lets through.
        spot_size: The diameter of the test spots in millimetres: 3, unless the voxels are far
            larger or smaller than 1 mm.
        contrast_kept: The fraction of its contrast that such a spot keeps, if that is twice the
            noise.
        response_kept: For a series, the fraction that is kept of a change over time in such a
            spot, if the change is as large as the noise.
        added_smoothness: For a series, the width at half height, in millimetres, of the Gaussian
            that would make its fluctuations as much smoother as the filter did.
    """

    removed: float | None = None
    noise_kept: float | None = None
    spot_size: float | None = None
    contrast_kept: float | None = None
    response_kept: float | None = None
    added_smoothness: float | None = None

    def clauses(self) -> list[str]:
        """Each available measurement as a clause of a sentence."""
        spot = f"a {self.spot_size or 0:g} mm spot"
        texts = {
            spot + " at twice the noise keeps {:z.0%}": self.contrast_kept,
            "a change over time as large as the noise keeps {:z.0%}": self.response_kept,
            "the added smoothness is {:.1f} mm FWHM": self.added_smoothness,
            "the RMS of what was removed is {:.2f} times the noise": self.removed,
        }
        return [text.format(value) for text, value in texts.items() if value is not None]


class Block(NamedTuple):
    """A part of a scan, with the filter as it ran there."""

    values: Tensor
    """Shaped (1, C, *spatial), and not finite where there is no measurement."""
    sigma: Tensor
    """The noise's standard deviation. It broadcasts to the values."""
    correlation: Tensor
    """The noise correlation along each axis."""
    spacing: Sequence[float]
    """The voxel size in millimetres."""
    filter: Callable[[Tensor], Tensor]
    is_series: bool = False
    """Whether the channels are volumes in time."""


def tissue_level(values: Tensor, sigma: float) -> float:
    """The intensity above which a voxel is tissue, from a sample of an image's finite values."""
    low, high = values.quantile(values.new_tensor([0.02, 0.98])).tolist()
    level = min(low + 0.25 * (high - low), high - 4 * sigma)
    return level if level > low else -math.inf  # an image without contrast has no air


def boxes(
    places: Tensor, shape: Sequence[int], spacing: Sequence[float], voxels: int, count: int
) -> list[list[slice]]:
    """Up to `count` boxes of about `voxels` voxels each, chosen greedily to cover `places`."""
    sides, left = [0] * len(shape), float(voxels)
    room = [
        min(n, _THICK_SLICES) if step == math.inf else n
        for n, step in zip(shape, spacing, strict=True)
    ]
    for done, axis in enumerate(sorted(range(len(shape)), key=room.__getitem__)):
        sides[axis] = min(room[axis], max(round(left ** (1 / (len(shape) - done)) / 8) * 8, 8))
        left /= sides[axis]
    size, found = torch.tensor(sides), list[list[slice]]()
    while len(places) and len(found) < count:
        centres = places[torch.randperm(len(places), generator=_seeded())[:16]]
        corners = (centres - size // 2).clamp_min(0).minimum(torch.tensor(shape) - size)
        inside = ((places >= corners[:, None]) & (places < corners[:, None] + size)).all(2)
        best = int(inside.sum(1).argmax())
        found.append([slice(a, a + n) for a, n in zip(corners[best].tolist(), sides, strict=True)])
        places = places[~inside[best]]
    return found


def _seeded() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def spot_size(spacing: Sequence[float], shape: Sequence[int]) -> float:
    steps = sorted(step for step, size in zip(spacing, shape, strict=True) if size > 1) or [1.0]
    pixel = steps[min(1, len(steps) - 1)]
    least, most = (pixels * pixel for pixels in _SPOT_PIXELS)
    return _SPOT_MM if least <= _SPOT_MM <= most else float(f"{3 * pixel:.2g}")


def _spots(
    valid: Tensor, tissue: Tensor, spacing: Sequence[float], diameter: float, gap: int
) -> Tensor:
    """A label map of test spots: balls on a lattice, wherever one is valid and mostly tissue."""
    distance, number = torch.zeros(()), torch.zeros((), dtype=torch.long)
    for axis, (size, step) in enumerate(zip(tissue.shape, spacing, strict=True)):
        width = 2 * int(diameter / 2 / step) + 1
        pitch = min(width + ((gap if size >= _ROOMY else _GAP) if width > 1 else 2), size)
        at = torch.arange(size).reshape(-1, *[1] * (tissue.ndim - 1 - axis))
        offset = (at % pitch - pitch // 2) * step
        distance = distance + offset.where(at < size // pitch * pitch, math.inf).square()
        number = number * (size // pitch + 1) + at // pitch
    spots = (number + 1) * (distance <= (diameter / 2) ** 2)
    whole, measured, bright = (
        spots.flatten().bincount(each.flatten().float()) for each in (spots >= 0, valid, tissue)
    )
    return spots * ((measured == whole) & (2 * bright >= whole))[spots]


def trial(block: Block, threshold: float) -> dict[str, Tensor]:
    """Test the filter on a block. Returns each measurement's numerator and denominator."""
    x, one = block.values, torch.ones(1, 1)
    plain, sigma = block.filter(x), block.sigma.expand_as(x)
    brightest = plain.nan_to_num(-math.inf, -math.inf).amax((0, 1))
    valid = ((x + plain).isfinite() & (sigma > 0))[0].all(0) & (x != 0)[0].any(0)
    tissue = valid & (brightest > threshold)
    for gap in (_WIDE_GAP, _GAP):
        spots = _spots(valid, tissue, block.spacing, spot_size(block.spacing, x.shape[2:]), gap)
        if len(spots.unique()) > _ENOUGH_SPOTS:
            break
    varies = (
        (spots > 0)
        & (torch.rand(int(spots.max()) + 1, generator=_seeded())[spots] < 0.5)
        & block.is_series
    )
    steady = (spots > 0) & ~varies
    order = torch.rand(x.shape[1], int(spots.max()) + 1, generator=_seeded()).argsort(0)
    course = (order % 2).float()  # each spot is switched on in its own half of the volumes
    course = (course - course.mean(0))[:, spots] * varies if block.is_series else torch.zeros(())

    unit = NoiseProfile(one, block.correlation.reshape(1, 1, -1), one, one, tuple(x.shape[2:]))
    near = F.max_pool3d((spots > 0).reshape(1, *(*spots.shape, 1, 1)[:3]).float(), 3, 1, 1)
    away = tissue & (near.reshape(spots.shape) == 0)
    for axis, size in enumerate(away.shape):  # at its faces a block lets more noise through
        if size >= 6 * _MARGIN:
            away.narrow(axis, 0, _MARGIN).zero_()
            away.narrow(axis, size - _MARGIN, _MARGIN).zero_()
    parts = {
        "noise_kept": (_PROBE * sigma * probe_for(x, unit, _seeded()) * valid, away),
        "contrast_kept": (_CONTRAST * sigma * steady, steady),
        "response_kept": (_CHANGE * sigma * course, varies),
    }
    response = block.filter(x + sum(added for added, _ in parts.values())) - plain

    def total(values: Tensor, where: Tensor) -> Tensor:
        return keep(where, values).sum(dtype=torch.float64)

    sums = {
        name: torch.stack([total(response * added, where), total(added.square(), where)])
        for name, (added, where) in parts.items()
        if (
            where.sum() >= LEAST_VOXELS
            if name == "noise_kept"
            else len(spots[where].unique()) >= _LEAST_SPOTS
        )
    }
    sums["removed"] = torch.stack(
        [total((x - plain).square(), tissue), total(sigma.square(), tissue)]
    )
    if block.is_series and x.shape[1] > 1:
        before, after = (_width(each.diff(dim=1), tissue, block.spacing) for each in (x, plain))
        added = max(after**2 - before**2, 0) ** 0.5
        sums["added_smoothness"] = torch.tensor([added, 1.0]).double() * tissue.sum()
    return sums


def _width(changes: Tensor, tissue: Tensor, spacing: Sequence[float]) -> float:
    """The FWHM of the Gaussian blur that gives white noise the in-plane correlation of
    `changes`."""
    changes = keep(tissue, changes)
    changes = changes - changes.flatten(2).sum(2).reshape(1, -1, *[1] * tissue.ndim) / tissue.sum()
    axes = sorted((axis for axis, n in enumerate(tissue.shape) if n > 1), key=spacing.__getitem__)
    widths = []
    for axis in axes[:2]:
        size = tissue.shape[axis] - 1
        both = tissue.narrow(axis, 0, size) & tissue.narrow(axis, 1, size)
        a, b = (changes.narrow(axis + 2, start, size) * both for start in (0, 1))
        found = (a * b).sum() / (a.square().sum() * b.square().sum()).sqrt()
        correlation = float(found.nan_to_num(0).clamp(1e-9, 0.999))
        widths.append(spacing[axis] * math.sqrt(-2 * math.log(2) / math.log(correlation)))
    return sum(widths) / max(len(widths), 1)


def ratios(trials: Sequence[dict[str, Tensor]]) -> dict[str, float]:
    """Each measurement, as its summed numerators over its summed denominators."""
    names = {name for each in trials for name in each}
    sums = {name: sum(each[name] for each in trials if name in each) for name in names}
    return {k: float(v[0] / v[1]) for k, v in sums.items() if isinstance(v, Tensor) and v[1] > 0}
