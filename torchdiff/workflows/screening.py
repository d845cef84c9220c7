"""Finding what a scan holds beside measurements, so that the filter can leave it alone."""

import collections
import dataclasses
import math
import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiff.io.scan import Scan, gradients_of, origin_of
from torchdiff.io.sidecars import NOISE_SCAN
from torchdiff.workflows.listener import Listener

_SAMPLE = 50_000  # voxels of each slab that show the usual values
_HUGE = 5e5  # no scanner stores as much, unless all its values are large
_FAR_IF_HUGE, _FAR = 100, 2000  # times the usual top; metal in CT reaches about 30
_MOST_HUGE, _MOST_FAR = 0.1, 0.001  # of the voxels; any more are the image itself
_UNWEIGHTED = 50  # a b-value up to which a volume needs no direction
_STEADY, _DARK = 0.25, 0.25  # of the mean of a series' usual volume


class _Survey(NamedTuple):
    """Of one volume."""

    limit: float
    """The size above which a value is extreme; infinite if none is."""
    extremes: int
    mean: float
    flat: list[Tensor]
    """For each spatial axis, the planes across it that hold one value or none."""


def _sizes(x: Tensor) -> Tensor:
    return x.abs().nan_to_num_(0, 0)


def _survey(slabs: Iterable[Tensor], with_planes: bool) -> _Survey:
    """The slabs are consecutive along the last axis."""
    samples, large, count = [], [], 0
    lows, highs = [], []
    for x in slabs:
        sample = _sizes(x.flatten()[:: x.numel() // _SAMPLE | 1])
        samples.append(sample)
        count += x.numel()
        suspect = _FAR_IF_HUGE * _usual_top(sample)
        if x.is_complex() or not all(abs(end) <= suspect for end in x.aminmax()):
            sizes = _sizes(x)
            large.append(sizes[sizes > suspect])
        if with_planes:
            values = _sizes(x)
            others = [[k for k in range(x.ndim) if k != axis] for axis in range(2, x.ndim)]
            lows.append([values.amin(axes) for axes in others])
            highs.append([values.amax(axes) for axes in others])
    sample, found = torch.cat(samples), torch.cat([torch.zeros(0), *large])
    limit = _limit(_usual_top(sample), found, count)
    flat = [low == high for low, high in zip(_ends(lows, -1), _ends(highs, 1), strict=True)]
    return _Survey(limit, int((found > limit).sum()), float(sample[sample <= limit].mean()), flat)


def _ends(by_slab: list[list[Tensor]], sign: int) -> list[Tensor]:
    """Each plane's largest value, or with a negative sign its least."""
    if not by_slab:
        return []
    *within, across = zip(*by_slab, strict=True)
    return [*[sign * (sign * torch.stack(parts)).amax(0) for parts in within], torch.cat(across)]


def _usual_top(sample: Tensor) -> float:
    values = sample[sample > 0].numpy()
    modest = values[values < _HUGE]
    values = modest if 2 * len(modest) > len(values) else values
    return float(np.quantile(values, 0.99, method="lower")) if len(values) else math.inf


def _limit(top: float, large: Tensor, count: int) -> float:
    far, huge = _FAR * top, max(_FAR_IF_HUGE * top, _HUGE)
    for limit, most in sorted([(far, _MOST_FAR), (huge, _MOST_HUGE)]):
        if 0 < (large > limit).sum() <= max(most * count, 1):
            return limit
    return math.inf


def _other_volumes(scan: Scan, surveys: Sequence[_Survey]) -> dict[int, str]:
    """What each volume is that is no image of the series. Alone, they are the series."""
    named, table = origin_of(scan).kinds, gradients_of(scan)
    kinds = {k: kind for k, kind in enumerate(named) if kind and len(named) == len(surveys)}
    if table is not None and table.vectors is not None and table.vectors.any():
        is_trace = (table.values > _UNWEIGHTED) & ~table.vectors.any(1)
        kinds |= dict.fromkeys(np.flatnonzero(is_trace).tolist(), "a trace image")
    shells = collections.defaultdict[int, dict[int, float]](dict)
    for index, survey in enumerate(surveys):
        if survey.flat and all(planes.all() for planes in survey.flat):
            kinds[index] = "blank"
        elif index not in kinds:
            shells[0 if table is None else round(table.values[index] / 100)][index] = survey.mean
    for means in shells.values():
        usual = statistics.median_high(means.values())
        dark = [index for index, mean in means.items() if mean < _DARK * usual]
        steady = sum(abs(mean - usual) <= _STEADY * usual for mean in means.values())
        if steady + len(dark) == len(means) and (table is not None or steady > 2 * len(dark)):
            kinds |= dict.fromkeys(dark, NOISE_SCAN)
    return kinds if len(kinds) < len(surveys) else {}


class Screening:
    """The extreme voxels, the blank slices and the volumes of other kinds in one scan."""

    def __init__(
        self,
        scan: Scan,
        volumes: Iterable[Iterable[Tensor]] | None = None,
        *,
        volumes_too: bool = True,
    ) -> None:
        """A scan without voxels needs each of its `volumes` in slabs."""
        volumes = ([x] for x in scan.image.split(1)) if volumes is None else volumes
        self._surveys = [_survey(slabs, len(scan.image) > 1) for slabs in volumes]
        self.others = _other_volumes(scan, self._surveys) if volumes_too else {}
        self.kept = [index for index in range(len(scan.image)) if index not in self.others]
        by_axis = zip(*[self._surveys[index].flat for index in self.kept], strict=True)
        self._mostly_flat = [torch.stack(planes).float().mean(0) >= 0.5 for planes in by_axis]

    def _blank(self, index: int) -> list[Tensor]:
        """By axis, the planes that this volume lacks and most others have."""
        own = self._surveys[index].flat
        return [flat & ~usual for flat, usual in zip(own, self._mostly_flat, strict=True)]

    def is_plain(self) -> bool:
        return not self.others and not any(
            self._surveys[k].extremes or any(map(torch.any, self._blank(k))) for k in self.kept
        )

    def tell(self, listener: Listener) -> None:
        for kind in dict.fromkeys(self.others.values()):
            numbers = [str(index) for index, own in self.others.items() if own == kind]
            which = "volume" if len(numbers) == 1 else "each of volumes"
            listener.note(
                f"{which} {', '.join(numbers)}, counted from 0, is {kind}, and is left as it is."
            )
        _tell_extremes(sum(self._surveys[index].extremes for index in self.kept), listener)

    def usable(self, index: int, x: Tensor) -> Tensor | None:
        """Which voxels of that volume, or of a slab of it, take part; None if all do."""
        if index in self.others:
            return torch.zeros_like(x, dtype=torch.bool)
        limit = self._surveys[index].limit
        return None if limit == math.inf else ~(x.abs() > limit)

    def hidden(self, index: int, x: Tensor) -> Tensor:
        """A kept volume, with infinity for its extremes and the nearest slice for a blank one.

        The joint filter works only where all volumes have a value, so a gap in one would keep it
        from the others too.
        """
        if (usable := self.usable(index, x)) is not None:
            x = x.where(usable, math.inf)
        for axis, blank in enumerate(self._blank(index)):
            if blank.any() and not blank.all():
                present = (~blank).nonzero().flatten()
                distances = (torch.arange(len(blank))[:, None] - present).abs()
                x = x.index_select(axis + 2, present[distances.argmin(1)])
        return x

    def restored(self, index: int, x: Tensor, result: Tensor) -> Tensor:
        """The result for `hidden(index, x)`, with all that was hidden put back."""
        if (usable := self.usable(index, x)) is not None:
            result = result.where(usable, x)
        for axis, blank in enumerate(self._blank(index)):
            if blank.any():
                result = x.where(blank.reshape(-1, *[1] * (x.ndim - 3 - axis)), result)
        return result


def extreme_voxels(image: Tensor, listener: Listener) -> Tensor | None:
    """Where they are in each volume, if there are any, with a note that counts them."""
    found = [Screening(Scan(x)).usable(0, x) for x in image.split(1)]
    if all(usable is None for usable in found):
        return None
    nowhere = torch.zeros_like(image[:1], dtype=torch.bool)
    extreme = torch.cat([nowhere if usable is None else ~usable for usable in found])
    _tell_extremes(int((extreme & image.isfinite()).sum()), listener)
    return extreme


def without_extremes(scan: Scan, listener: Listener) -> Scan:
    """For a job that only measures the scan, or learns from it."""
    if (extreme := extreme_voxels(scan.image, listener)) is None:
        return scan
    return dataclasses.replace(scan, image=scan.image.masked_fill(extreme, math.inf))


def _tell_extremes(count: int, listener: Listener) -> None:
    if count:
        subject = "1 voxel has" if count == 1 else f"{count} voxels have"
        listener.note(
            f"{subject} an extreme value, as a failed fit leaves one. Such voxels take no part, "
            "and are not filtered."
        )
