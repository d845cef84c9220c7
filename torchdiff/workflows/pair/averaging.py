"""The default for repeats: align them, and filter their mean by the noise that they show."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.image import checked_image, keep
from torchdiff.core.interface import Footprint
from torchdiff.core.piecewise import Span
from torchdiff.io.scan import slice_axis
from torchdiff.measure.alignment import Placement
from torchdiff.measure.averaging import Mean, averaged
from torchdiff.measure.noise.profile import NoiseProfile, joined
from torchdiff.measure.noise.repeats import REMEDY
from torchdiff.workflows.choice import Choice
from torchdiff.workflows.denoise.job import denoised
from torchdiff.workflows.denoise.series import is_joint_by_default, must_be_joint
from torchdiff.workflows.inputs import spacing_for
from torchdiff.workflows.pipeline.inspection import Inspection, inspect
from torchdiff.workflows.pipeline.result import Result
from torchdiff.workflows.pipeline.run import Step, run
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.settings import Settings

# The fraction of unused tissue that gets a note: for the first scan, and for a repeat.
_WORTH_SAYING = (1e-4, 0.02)


class Average(Step):
    """The step that aligns the repeats, takes their weighted mean, and measures its noise."""

    def __init__(self, scans: Sequence[Inspection], choice: Choice, dimensions: int | None) -> None:
        self._scans, self.grid = scans, scans[0].header
        self.footprint, self.fixed_bytes = self.memory([each.source for each in scans])
        self._spacing = spacing_for(self.grid, choice.layer, dimensions)
        self._estimator = choice.layer.call_defaults.estimator
        self.profiles: dict[int, list[NoiseProfile]] = {}
        """The mean's noise, for each channel of the volumes that have a usable repeat."""
        self.unused: dict[int, list[float]] = {}
        """For each scan, the fraction of each volume's tissue in which it has almost no weight."""
        self.fills_gaps = False

    @staticmethod
    def memory(sources: Sequence[Source]) -> tuple[Footprint, int]:
        """The step's footprint, which is whole volumes, and the bytes of the mean and its noise
        map.
        """
        first, *others = (math.prod(each.shape[2:]) for each in sources)
        working = 130 * max(first, *others) / first + 66 * len(others)
        return Footprint(bytes=math.ceil(working)), 2 * sources[0].header.image.nbytes

    def __call__(self, source: Source, volume: int, span: Span) -> Tensor:
        first, stored = self._scans[0], self._scans[0].source.read(volume)
        if volume in first.others:
            return stored
        means = [self._mean(volume, channel) for channel in range(source.shape[1])]
        if profiles := [each.profile for each in means if each.profile is not None]:
            self.profiles[volume] = (profiles * len(means))[: len(means)]
        mean = torch.cat([each.image for each in means], 1)
        return mean.where(mean.isfinite(), stored)

    def _mean(self, volume: int, channel: int) -> Mean:
        def read(found: Inspection) -> Tensor:
            x = keep(
                found.valid(volume, 0, found.source.depth), found.source.read(volume), math.nan
            )
            return x[:, channel : channel + 1]

        first, affine, is_first = self._scans[0], self.grid.affine, not self.unused
        repeats = {
            number: (
                read(each),
                Placement(affine[:3, :3], np.linalg.solve(each.header.affine, affine)),
            )
            for number, each in enumerate(self._scans)
            if number and volume not in each.others
        }
        image = checked_image(read(first), self._spacing, first.inside())
        empty = first.source.read(volume)[:, channel : channel + 1] == 0
        mean = averaged(image, repeats, self._estimator, empty, slice_axis(self.grid))
        names, reporter = [each.source.name for each in self._scans], first.space.reporter
        if is_first and repeats and not mean.alignments:
            reasons = "; ".join(
                f"{names[n]} is no usable repeat: {r}" for n, r in mean.refused.items()
            )
            hint = " If the first scan is at fault, leave that out." * (len(repeats) > 1)
            raise ValueError(f"{reasons}. {REMEDY}{hint}")
        for number, reason in mean.refused.items():
            where = "" if first.source.count == 1 else f" of volume {volume}"
            reporter.warn(f"{names[number]} is left out{where}: {reason}.")
        for number, alignment in mean.alignments.items() if is_first else ():
            reporter.say("Aligned", f"{names[number]} was {alignment.in_words()}")
        for number, fraction in mean.unused.items():
            self.unused.setdefault(number, []).append(fraction)
        self.fills_gaps |= mean.fills_gaps
        return mean


def denoise_mean(scans: Sequence[Inspection], choice: Choice, settings: Settings) -> Result:
    first, step = scans[0], Average(scans, choice, settings.dimensions)
    mean = dataclasses.replace(first, source=run(first.source, [step], first.space))
    if step.fills_gaps:
        mean = inspect(mean.source, first.mask, first.space, first.limits)
        first.space.reporter.note(
            f"empty slices of {first.source.name} are filled from its repeats."
        )
    for number, fractions in step.unused.items():
        if (unused := sum(fractions) / len(fractions)) > _WORTH_SAYING[number > 0]:
            percent = min(100 * unused, 99)
            first.space.reporter.note(
                f"{scans[number].source.name} has almost no weight in {percent:.2g}% of the "
                "tissue, where it has no data or differs from the rest by more than the noise."
            )
    is_measured = step.profiles.keys() == set(first.kept)
    is_joint = must_be_joint(mean.source, choice, settings)
    if is_measured and not (is_joint or is_joint_by_default(mean, choice, settings)):
        spare = step.profiles[first.kept[0]]  # for the volumes that are not filtered
        profiles = [each for k in range(mean.source.count) for each in step.profiles.get(k, spare)]
        sigma, origin = joined(profiles, mean.source.shape[:2]), "of the mean, measured"
        settings = dataclasses.replace(settings, sigma=sigma, sigma_origin=origin)
    done = denoised(mean, choice, settings)
    return dataclasses.replace(done, record=done.record | {"repeats": 1 + len(step.unused)})
