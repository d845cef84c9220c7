"""Statistics of each volume, for finding outliers, empty planes, noise scans and label maps.

None of them depends on how the volume is cut into slabs, or on what lies outside the mask.
"""

import collections
import math
import statistics
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.piecewise import pieces
from torchdiff.measure.outliers import OutlierLimits, candidate_limits, usual_top

_STEADY, _DARK = 0.25, 0.25  # of the mean of a series' usual volume
_LIKE_THE_OTHERS = 0.3  # correlation; noise that merely follows the coils' geometry has less
_LABELS, _EVEN = 1000, 0.7  # a label map's most values, and its voxels that equal a neighbour

Slabs = Callable[[], Iterator[Tensor]]
"""Returns a new iterator over the slabs of one volume."""


class Survey(NamedTuple):
    sample: Tensor
    """The absolute values on a lattice of voxels, with 0 for those that are no measurements."""
    limit: float
    """The absolute value above which a voxel is extreme; infinite if none is."""
    extremes: int
    is_finite: bool
    negative: Tensor
    """For each channel, the fraction of the non-zero voxels that are negative, less one voxel."""
    has_negative: bool
    flat: list[Tensor]
    """For each spatial axis, the planes across it that hold one value or none."""
    zero: list[Tensor]
    """Likewise, those that hold nothing but zeros."""


def survey(slabs: Slabs, sample: Tensor, rule: OutlierLimits) -> Survey:
    """The `Survey` of a real-valued volume with masked voxels at 0. `sample` is a subsample of
    it."""
    lows, highs, is_finite = [], [], True
    for x in slabs():
        low, high = _by_plane(x, torch.amin), _by_plane(x, torch.amax)
        if not (low[0].isfinite().all() and high[0].isfinite().all()):
            x, is_finite = x.nan_to_num(0, 0, 0), False
            low, high = _by_plane(x, torch.amin), _by_plane(x, torch.amax)
        lows.append(low)
        highs.append(high)
    low, high = _joined(lows, torch.amin), _joined(highs, torch.amax)
    least, most, sample = float(low[0].min()), float(high[0].max()), sample.abs().nan_to_num(0, 0)

    top = usual_top(sample.flatten(), rule)
    limits = sorted((float(size), most) for size, most in candidate_limits(top, rule))
    limit, extremes, negative = math.inf, 0, torch.zeros(sample.shape[1])
    if max(-least, most) > limits[0][0]:
        present = int(_count(slabs, lambda x: x != 0).sum())
        for candidate, fraction in limits:
            found = int(_count(slabs, lambda x, above=candidate: abs(x) > above).sum())
            if 0 < found <= max(fraction * present, 1.0):
                limit, extremes = candidate, found
                break
    if least < 0:
        below = _count(slabs, lambda x: (x < 0) & (x >= -limit))
        negative = (below - 1).clamp_min(0) / _count(slabs, lambda x: x != 0).clamp_min(1)
    flat = [a == b for a, b in zip(low, high, strict=True)]
    zero = [(a == 0) & (b == 0) for a, b in zip(low, high, strict=True)]
    sample = sample.where(sample <= limit, 0)
    return Survey(sample, limit, extremes, is_finite, negative, least < 0, flat, zero)


def _count(slabs: Slabs, condition: Callable[..., np.ndarray]) -> Tensor:
    """For each channel, the finite voxels that meet a condition."""
    parts = (at.of(x)[0].numpy(force=True) for x in slabs() for at in pieces(x))
    counts = [[np.count_nonzero(each) for each in condition(x) & np.isfinite(x)] for x in parts]
    return torch.tensor(counts).sum(0)


def plane_maxima(slabs: Iterable[Tensor]) -> list[Tensor]:
    """For each spatial axis, the largest value in each plane across it."""
    return _joined([_by_plane(x, torch.amax) for x in slabs], torch.amax)


def _by_plane(x: Tensor, reduce: Callable[..., Tensor]) -> list[Tensor]:
    """For each spatial axis, the reduction over each plane across it."""
    rest = reduce(x, (0, 1, 2))  # the later axes need not look at all voxels again
    later = _by_plane(rest[None, None], reduce) if rest.ndim else []
    return [reduce(x, [dim for dim in range(x.ndim) if dim != 2]), *later]


def _joined(by_slab: list[list[Tensor]], reduce: Callable[..., Tensor]) -> list[Tensor]:
    *within, across = zip(*by_slab, strict=True)
    return [*[reduce(torch.stack(parts), 0) for parts in within], torch.cat(across)]


def noise_scans(surveys: Mapping[int, Survey], b_values: Sequence[float] | None) -> list[int]:
    """The indices of noise-only volumes: far darker than the rest of a steady series, without
    anatomy.
    """
    shells, found = collections.defaultdict[int, dict[int, float]](dict), []
    for index, each in surveys.items():
        shell = 0 if b_values is None else round(b_values[index] / 100)
        shells[shell][index] = float(each.sample.mean())
    for means in shells.values():
        usual = statistics.median_high(means.values())
        dark = [index for index, mean in means.items() if mean < _DARK * usual]
        steady = sum(abs(mean - usual) <= _STEADY * usual for mean in means.values())
        if steady + len(dark) == len(means) and (b_values is not None or steady > 2 * len(dark)):
            bright = next(surveys[index].sample for index in means if means[index] == usual)
            found += [k for k in dark if not _shows_anatomy(surveys[k].sample, bright)]
    return found


def _shows_anatomy(dark: Tensor, bright: Tensor) -> bool:
    """Whether a dark volume correlates with a bright one, as before a contrast agent arrives."""
    both = torch.stack([dark, bright])[:, (dark > 0) & (bright > 0)].double()
    return both.shape[1] > 2 and bool(torch.corrcoef(both)[0, 1].abs() > _LIKE_THE_OTHERS)


def label_values(slabs: Slabs, sample: Tensor) -> Tensor | None:
    """The labels of a label map: a few whole numbers in uniform patches. None for other volumes."""
    values = sample[sample.isfinite()].unique()
    for x in slabs():
        if len(values) > _LABELS or (values % 1).any() or (values < 0).any():
            return None
        values = torch.cat([values, x[x.isfinite()].unique()]).unique()
    if not 2 <= len(values) <= _LABELS or (values % 1).any() or values[0] < 0:
        return None
    equal = labelled = 0
    for x in slabs():
        for dim in range(2, max(x.ndim - 1, 3)):  # within planes, which no slab divides
            inside = x.narrow(dim, 1, x.shape[dim] - 1) > values[0]
            equal += int((inside & (x.diff(dim=dim) == 0)).count_nonzero())
            labelled += int(inside.count_nonzero())
    return values if equal > _EVEN * labelled else None
