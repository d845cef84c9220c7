"""Mayer's filters of pairs, which take both scans as they are and align nothing."""

import copy
import functools
import itertools
from typing import Any

import torch
from torch import Tensor

import torchdiff as td
from torchdiff.core.checks import check_choice, check_range
from torchdiff.core.image import checked_image
from torchdiff.core.interface import Filter
from torchdiff.core.piecewise import Span
from torchdiff.measure.evidence import Block
from torchdiff.measure.noise.parts import Reference
from torchdiff.measure.noise.profile import read_profile
from torchdiff.measure.pair.calibration import NoiseProbe, probe_box
from torchdiff.measure.pair.halves import checked_pair
from torchdiff.measure.pair.run import similarity
from torchdiff.messages import Argument, ArgumentError
from torchdiff.workflows.choice import given_layer
from torchdiff.workflows.inputs import pick_device, spacing_for
from torchdiff.workflows.pipeline.correct import Correct
from torchdiff.workflows.pipeline.inspection import Inspection
from torchdiff.workflows.pipeline.result import Result
from torchdiff.workflows.pipeline.run import Step, run
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.report.comparison import Comparison
from torchdiff.workflows.review import review
from torchdiff.workflows.settings import PAIR_METHODS, PairChoice, Settings

_OPTIONS = {
    "diffusion": ("tau", "beta", "gamma", "cycles", "levels"),
    "wavelet": ("power", "levels"),
}
"""Each method's options. The first is the one that `noise_reduction` sets."""


class PairFiltering(Step):
    """The step for Mayer's filters. Its constructor checks the options, and `result` runs it."""

    def __init__(self, asked: PairChoice, settings: Settings) -> None:
        if asked.preset is not None:
            raise ArgumentError(
                "{preset} cannot be combined with the options of Mayer's methods: keep one kind."
            )
        self._asked, self._settings, self._device = asked, settings, pick_device(settings.device)
        self._names = _OPTIONS["wavelet" if asked.method == "wavelet" else "diffusion"]
        given = {name: getattr(asked, name) for name in itertools.chain(*_OPTIONS.values())}
        self._options = {name: value for name, value in given.items() if value is not None}
        if asked.layer is None:
            self._check_options()
            self.layer, self._origin = self._build(), f"method {asked.method or 'isotropic'}"
        elif asked.method or asked.noise_reduction is not None or self._options:
            raise ArgumentError(
                "{layer} sets up the whole filter: leave out the filter's other options."
            )
        else:
            layer, self._origin, *_ = given_layer(asked.layer, for_pairs=True)
            self.layer = copy.deepcopy(layer)

    def _check_options(self) -> None:
        method, reduction = self._asked.method or "isotropic", self._asked.noise_reduction
        check_choice("method", method, PAIR_METHODS)
        for name in self._options:
            if name not in self._names:
                raise ArgumentError(
                    "{} has no {}: leave it out.", Argument("method", method), Argument(name)
                )
        if reduction is not None:
            check_range("noise_reduction", reduction, most=100)
            if self._names[0] in self._options:
                raise ArgumentError(
                    "{noise_reduction} chooses {}: give one of the two.", Argument(self._names[0])
                )

    def _build(self, setting: float | None = None) -> Filter:
        options = self._options if setting is None else self._options | {self._names[0]: setting}
        if self._asked.method == "wavelet":
            return td.CorrelationWavelet(**options)
        return td.CorrelationDiffusion(anisotropic=self._asked.method == "anisotropic", **options)

    def _calibrate(self, first: Inspection, second: Inspection) -> None:
        reporter, a, b, index = (
            first.space.reporter,
            first.measured,
            second.measured,
            first.kept[0],
        )
        differs = a.derived(lambda *at: (a.read(*at) - b.read(*at)).nan_to_num(0, 0, 0) != 0)
        box = probe_box((each[0, 0] for each in first.space.slabs(differs, index)), a.shape[2:])
        probe = NoiseProbe(a.pick(index, box), b.pick(index, box), self.spacing, None)
        if not any(each.any() for k in first.kept for each in first.space.slabs(differs, k)):
            reporter.warn(
                "the two images are identical, so no noise can be told apart and nothing changes."
            )
        elif self._asked.noise_reduction is not None:
            self.layer = self._build(probe.setting(self._build, self._asked.noise_reduction))
        reporter.say("Filter", self.layer)
        if probe.usable:
            removed = probe.reduction(self.layer.cpu())
            reporter.say("Noise", f"about {removed:.0f}% removed in flat regions")

    def __call__(self, source: Source, volume: int, span: Span) -> Tensor:
        at, mask = (volume, span.low, span.high), self._second.inside(span.low, span.high)
        a, b = (
            each.read(*at).to(self._device).contiguous() for each in (source, self._second.measured)
        )
        mask = None if mask is None else mask.to(self._device)
        return self.layer(a, b, spacing=self.spacing, mask=mask)[..., span.own].cpu()

    @torch.no_grad()
    def result(self, first: Inspection, second: Inspection, with_noise: bool) -> Result:
        """Filter the pair. `with_noise` also maps the mean's noise, which needs whole volumes."""
        settings, space, a, b = self._settings, first.space, first.source, second.source
        self.spacing = spacing_for(first.header, self.layer, settings.dimensions)
        self._calibrate(first, second)
        self.grid, self.footprint, self._second = first.header, self.layer.footprint(), second
        self.layer.to(self._device)
        mean = a.derived(lambda *at: a.read(*at) / 2 + b.read(*at) / 2)
        after = run(first.measured, [self, Correct(mean, [first, second], settings)], space)

        def noise(volume: int) -> Tensor:
            pair = checked_pair(a.read(volume), b.read(volume), self.spacing, first.inside())
            return similarity(pair, "fused")[1].sqrt() * pair.unit

        def draw(comparison: Comparison) -> Any:
            from torchdiff.workflows.report.figure import pair_report

            return pair_report(comparison, a.scan().image, b.scan().image, first.inside())

        return Result(
            before=mean,
            after=after,
            layer=self.layer,
            description=self._origin,
            account=f"Their mean was filtered by {self._origin.removeprefix('from ')}.",
            spacing=self.spacing,
            draw=draw,
            reporter=space.reporter,
            noises=[noise(volume) for volume in range(a.count)] if with_noise else (),
            review=review(first, _Again(self, first, second), (mean, after), settings),
        )


class _Again:
    """The pair filter as a filter of the mean, for `review`. Test signals go into both scans."""

    is_series = False

    def __init__(self, step: PairFiltering, first: Inspection, second: Inspection) -> None:
        self._layer, self.spacing = copy.deepcopy(step.layer).cpu(), step.spacing
        a, b = first.measured, second.measured
        self._mean = a.derived(lambda *at: (a.read(*at) + b.read(*at)) / 2)
        self._apart = a.derived(lambda *at: (a.read(*at) - b.read(*at)) / 2)
        self.reference = functools.cache(self._reference)

    def image(self, volume: int) -> Source:
        return self._mean.volumes([volume])

    def _reference(self, volume: int) -> Reference:
        """The mean's noise, from half the difference, which has that noise and no anatomy."""
        axes = checked_image(self._apart.header.image, self.spacing).axes
        return Reference.of(read_profile(self._apart.voxels(volume)._replace(axes=axes)))

    def block(self, volume: int, box: list[slice]) -> Block:
        x, apart, noise = (
            self._mean.pick(volume, box),
            self._apart.pick(volume, box),
            self.reference(volume),
        )

        def again(mean: Tensor) -> Tensor:
            return self._layer(mean + apart, mean - apart, spacing=self.spacing)

        return Block(x, noise.level(box, x), noise.correlation, self._mean.header.spacing, again)
