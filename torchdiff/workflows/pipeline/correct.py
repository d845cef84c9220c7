"""The step that follows every filter, and works voxel by voxel."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdiff.core.image import keep, trailing
from torchdiff.core.interface import Footprint
from torchdiff.core.piecewise import Span
from torchdiff.measure.noise.estimates import remove_rician_bias
from torchdiff.workflows.pipeline.estimate import Noise, of_planes
from torchdiff.workflows.pipeline.inspection import Inspection
from torchdiff.workflows.pipeline.run import Step
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.settings import Settings


class Correct(Step):
    """Removes the Rician bias and negative undershoots, and puts back what must not change."""

    footprint = Footprint(reach=0)

    def __init__(
        self,
        before: Source,
        found: Sequence[Inspection],
        noises: Sequence[Noise],
        settings: Settings,
    ) -> None:
        """`before` is what was filtered: the scan that was inspected, or the mean of several."""
        self.grid, self._before, self._found = before.header, before, found
        self._noises, self._settings = noises, settings

    def __call__(self, source: Source, volume: int, span: Span) -> Tensor:
        at = (volume, span.start, span.stop)
        x, y = self._before.read(*at), source.read(*at)
        if self._settings.rician:
            y = remove_rician_bias(y, of_planes(self._noises[volume], span.start, span.stop))
        y = self._without_undershoot(volume, x, y)
        if fraction := self._settings.keep_noise:
            y = (y + fraction * (x - y)).where((x - y).isfinite(), y)
            y = self._without_undershoot(volume, x, y)  # an aligned mean has its own
        for each in self._found:
            y = keep(each.changeable(*at), y, x)
        return y

    def _without_undershoot(self, volume: int, x: Tensor, y: Tensor) -> Tensor:
        """A filter may undershoot beside an edge, but a magnitude image cannot be negative."""
        is_bounded = torch.stack([each.is_non_negative(volume) for each in self._found]).all(0)
        if y.is_complex() or not is_bounded.any():
            return y
        floor = trailing(torch.where(is_bounded, 0.0, -math.inf).to(y)[None], y)
        if any(each.surveys[volume].has_negative for each in self._found):
            floor = floor.minimum(x)
        return y.maximum(floor)
