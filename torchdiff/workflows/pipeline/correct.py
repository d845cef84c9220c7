"""The step that follows every filter, and works voxel by voxel."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.image import keep, trailing
from torchdiff.core.interface import Footprint
from torchdiff.core.piecewise import Span, spans
from torchdiff.measure.noise.estimates import remove_rician_bias
from torchdiff.measure.noise.parts import Noise, levels
from torchdiff.measure.noise.rician import channel_sigma, mean_magnitude
from torchdiff.workflows.pipeline.estimate import noise_map
from torchdiff.workflows.pipeline.inspection import Inspection
from torchdiff.workflows.pipeline.run import Step
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.settings import Settings

# The volumes from which a series' channel sigma is found, and the planes read at a time.
_VOLUMES, _PLANES = 16, 4
_ALIKE = 1.6  # the floor alone makes the deviations of two volumes differ by up to this factor


class Floor(NamedTuple):
    """The noise level and the coils that determine a scan's Rician bias."""

    sigma: Source
    """The standard deviation of each complex channel."""
    coils: int | None
    """The number of coils. None selects the formula of earlier releases."""
    is_removed: bool = False
    """Whether the filter step has already removed it."""
    shared: Tensor | None = None
    """The one sigma map of a series, if it was derived from the series' estimate."""


def noise_floor(
    found: Inspection, noises: Sequence[Noise], coils: int | None, estimate: str | None
) -> Floor:
    """The `Floor` of a scan. `estimate` is the kind of noise estimate, or None if it was given.

    The estimate from a series is the standard deviation of the magnitude, which near the floor is
    less than that of its channels. That from a single image follows its brighter tissue, and stays
    as it is.
    """
    sigma, x = noise_map(noises, found.source), found.measured
    if coils is None or estimate != "series":
        return Floor(sigma, coils)
    low, high = levels([noises[index] for index in found.kept]).aminmax()
    is_shared = high <= _ALIKE * low

    def read(volume: int, start: int, stop: int) -> Tensor:
        volumes = found.kept[:: math.ceil(len(found.kept) / _VOLUMES)] if is_shared else [volume]
        parts = []
        for at in spans(stop - start, _PLANES if len(x.shape) == 5 else stop - start):
            planes = [(k, start + at.start, start + at.stop) for k in volumes]
            values, deviations = (torch.cat([each.read(*p) for p in planes]) for each in (x, sigma))
            parts.append(channel_sigma(values, deviations, coils))
        return torch.cat(parts, -1)

    stored = found.space.store(sigma.derived(read).volumes([0] if is_shared else range(x.count)))
    return Floor(
        sigma.derived(lambda k, *at: stored.read(k % stored.count, *at)),
        coils,
        shared=stored.read(0) if is_shared else None,
    )


class Correct(Step):
    """Removes the Rician bias and negative undershoots, and puts back what must not change."""

    footprint = Footprint(halo=0)

    def __init__(
        self,
        before: Source,
        found: Sequence[Inspection],
        settings: Settings,
        floor: Floor | None = None,
    ) -> None:
        """`before` is what was filtered: the scan that was inspected, or the mean of several."""
        self.grid, self._before, self._found = before.header, before, found
        self._settings, self._floor = settings, floor

    def __call__(self, source: Source, volume: int, span: Span) -> Tensor:
        at = (volume, span.start, span.stop)
        x, y = self._before.read(*at), source.read(*at)
        floor = self._floor
        if floor is not None and not floor.is_removed:
            y = remove_rician_bias(y, floor.sigma.read(*at), coils=floor.coils)
        y = self._without_undershoot(volume, x, y)
        if fraction := self._settings.keep_noise:
            noise = x - y
            if floor is not None and floor.coils:  # the bias must not come back with it
                noise = x - mean_magnitude(y, floor.sigma.read(*at), floor.coils)
            y = (y + fraction * noise).where(noise.isfinite(), y)
            y = self._without_undershoot(volume, x, y)  # an aligned mean can undershoot too
        for each in self._found:
            y = keep(each.changeable(*at), y, x)
        return y

    def _without_undershoot(self, volume: int, x: Tensor, y: Tensor) -> Tensor:
        """y clamped at 0 in non-negative channels, since a filter may undershoot beside an edge."""
        is_bounded = torch.stack([each.is_non_negative(volume) for each in self._found]).all(0)
        if y.is_complex() or not is_bounded.any():
            return y
        floor = trailing(torch.where(is_bounded, 0.0, -math.inf).to(y)[None], y)
        if any(each.surveys[volume].has_negative for each in self._found):
            floor = floor.minimum(x)
        return y.maximum(floor)
