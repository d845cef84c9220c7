"""The step that filters a series as a whole."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Tensor

import torchdiff as td
from torchdiff.core.image import checked_image, trailing
from torchdiff.core.interface import Footprint
from torchdiff.core.piecewise import Span
from torchdiff.io.scan import slice_axis
from torchdiff.io.scratch import DiskStack
from torchdiff.measure.evidence import Block, boxes
from torchdiff.measure.noise.estimates import Sigma, remove_rician_bias
from torchdiff.measure.noise.parts import Noise, of_block, of_volume
from torchdiff.measure.noise.profile import NoiseProfile, scaled, stretched, without_map
from torchdiff.measure.noise.sampling import select
from torchdiff.measure.noise.series import GROUP, SeriesNoise, in_every_volume, series_noise
from torchdiff.measure.phase import smooth_phase
from torchdiff.messages import ArgumentError, Message
from torchdiff.schemes.joint import gain_alone
from torchdiff.solvers.stack import SolvesSeries, Stack, TensorStack, volume_groups
from torchdiff.workflows.choice import Choice, default_choice, is_current
from torchdiff.workflows.denoise.denoiser import Denoiser
from torchdiff.workflows.denoise.steps import Filtering
from torchdiff.workflows.pipeline.correct import Floor
from torchdiff.workflows.pipeline.inspection import Inspection
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.settings import Settings

LEAST_VOLUMES = 3
"""With at least this many volumes, an MR series is filtered jointly by default."""

_MOST_CONTRASTS = 6  # more volumes have enough in common, whatever their contrasts
# The fraction of eigenvalues that fit the noise law; unprocessed scans had 0.29 or more.
_FEW_AGREE = 0.2
_LEAST_SHARED = 0.4  # of the voxels; scanners that zero the air do so differently in each volume
_UNEVEN = 2.1  # the volumes of a diffusion scan as acquired can seem to differ by a factor of 2
_MIDDLE_VOXELS = 20_000  # the voxels in which a given noise level is checked
_STACKS = 4  # copies of the series while it is filtered
# Copies of a group of this many volumes, while its local components are found.
_GROUP_COPIES, _GROUP = 5, 64
_WINDOW_BYTES = 100 << 20  # for a row of windows, and the allocator's slack around it
_NOT_INDEPENDENT = "they do not look like one object with independent noise"
_TAKE_THE_ORIGINAL = (
    "If they were motion-corrected, resampled in time or denoised, denoise the original instead."
)


class NoSeriesError(ArgumentError):
    """The reason why volumes cannot be filtered jointly. By default they then go one by one."""


def must_be_joint(source: Source, choice: Choice | None, settings: Settings) -> bool:
    """Whether the options or the data require joint filtering. Raises if options contradict it."""
    if source.header.image.is_complex():
        cause = "complex data"
        if settings.rician or settings.tune:
            raise ArgumentError(
                "complex data has no Rician bias, and cannot be tuned on: leave out "
                "{rician:True} and {tune:True}."
            )
    elif choice is not None and choice.layer.traits.takes_series:
        cause = "JointDiffusion"
    elif settings.volumes == "joint":
        cause = Message("{volumes:joint}")
        if math.prod(source.shape[:2]) < 2:
            raise ArgumentError("{} needs a series: give a 4-D image, or leave it out.", cause)
    else:
        return False
    conflicts = {
        Message("{volumes:separate}"): settings.volumes == "separate",
        Message("{coupled:True}"): settings.coupled,
        Message("{noise}"): settings.noise is not None,
    }
    for name in filter(conflicts.get, conflicts):
        raise ArgumentError("{} means filtering the series as a whole: leave out {}.", cause, name)
    return True


def is_joint_by_default(found: Inspection, choice: Choice | None, settings: Settings) -> bool:
    if settings.volumes or settings.coupled or settings.noise:
        return False
    if len(found.kept) < LEAST_VOLUMES or found.source.shape[1] > 1:
        return False
    by_scan = default_choice(found, settings)
    return by_scan.for_mr and (choice or by_scan).for_mr


class JointFiltering(Filtering):
    """The step that filters all volumes together, by `JointDiffusion`.

    A complex volume becomes two: its real and imaginary parts, after removing its smooth phase.
    """

    footprint, is_series = Footprint(bytes=0), True

    def __init__(self, denoiser: Denoiser, found: Inspection, is_optional: bool) -> None:
        self._is_optional, self._parts = is_optional, 2 if found.header.image.is_complex() else 1
        self._shape = (1, self._parts * len(found.kept), *found.source.shape[2:])
        voxels, space = math.prod(self._shape[2:]), found.space
        group = _GROUP_COPIES * min(self._shape[1], _GROUP) * 4 * voxels
        working = group + denoiser.footprint().bytes * voxels + min(_WINDOW_BYTES, 4 * group)
        if working > space.room:
            text = "{max_memory} is too small for the series as a whole: give at least {}M."
            raise NoSeriesError(text, space.least_limit(working))
        self._on_disk = space.on_disk or working + _STACKS * 4 * math.prod(self._shape) > space.room
        self._everywhere, self._somewhere = torch.tensor(True), torch.tensor(False)
        self._of_series: SeriesNoise | None = None
        self._solved: Stack | None = None
        self.floor: Floor | None = None
        super().__init__(denoiser, found)
        for warning in self._warnings():
            denoiser.reporter.warn(warning)

    def _prepare(self) -> dict[int, Noise]:
        denoiser, found, count = self.denoiser, self.found, len(self.found.kept)
        if denoiser.settings.tune:
            denoiser.tune(found.measured.volumes(found.kept).scan(), found.inside())
        if not denoiser.layer.traits.takes_series:
            denoiser.layer = td.JointDiffusion(denoiser.layer)
        denoiser.settle()
        what = f"{count} complex" if self._parts == 2 else count
        denoiser.origin += f", on {what} volume{'s' * (count > 1)} jointly"
        if self._is_optional:
            denoiser.origin += denoiser.reporter.phrase(Message(" ({volumes:separate} overrides)"))

        empty: Stack = TensorStack(
            torch.empty((), device=denoiser.device).float().expand(self._shape)
        )
        if self._on_disk:
            denoiser.reporter.say("Memory", "the series is kept on disk, beside the output")
            empty = DiskStack(self._shape, found.space.folder, denoiser.device)
        self._stack = empty.from_volumes(self._stacked())
        self._mask = None if (inside := found.inside()) is None else inside.to(denoiser.device)
        noises = self._estimated() if denoiser.given is None else self._given(denoiser.given)
        is_open = self._is_optional and is_current(denoiser.layer) and count <= _MOST_CONTRASTS
        if is_open and gain_alone(
            denoiser.layer, self._stack.volumes(0, count), denoiser.spacing, self._mask
        ):
            raise NoSeriesError(
                "a trial on a part of the scan shows that they lose by being taken together, as "
                "different contrasts do. {volumes:joint} takes them together all the same."
            )
        return dict(zip(found.kept, noises, strict=True))

    def _stacked(self) -> Iterator[Tensor]:
        for index in self.found.kept:
            x = self.found.measured.read(index)
            values = x.abs() if x.is_complex() else x
            tissue = checked_image(values, self.denoiser.spacing, self.found.inside()).tissue()
            self._everywhere = self._everywhere & in_every_volume(tissue)
            self._somewhere = self._somewhere | tissue
            yield self._as_real(x)

    def _as_real(self, x: Tensor) -> Tensor:
        if not x.is_complex():
            return x
        turned = x / smooth_phase(x, slice_axis(self.grid))
        return torch.cat([turned.real, turned.imag], 1)

    def _part(self, box: Sequence[slice]) -> Tensor:
        """A box of all volumes, in the form in which they were stacked."""
        planes = (self.found.measured.read(k, box[-1].start, box[-1].stop) for k in self.found.kept)
        return torch.cat(
            [self._as_real(select(x, [*box[:-1], slice(None)])).clone() for x in planes], 1
        )

    def _estimate(self, volume: int) -> NoiseProfile:
        """The series' blind noise estimate.

        If the noise was given, it is made at the scan's centre.
        """
        own = self.noises[volume]
        return (
            own if self._of_series is not None and isinstance(own, NoiseProfile) else self._middle
        )

    @functools.cached_property
    def _middle(self) -> NoiseProfile:
        centre = torch.tensor([[int(planes.median()) for planes in self.found.extent]])
        (box,) = boxes(centre, self._shape[2:], self.spacing, _MIDDLE_VOXELS, 1)
        image = checked_image(self._part(box)[:, :GROUP], self.spacing)
        found = series_noise([image.along(self.denoiser.axes)]).profile
        return stretched(without_map(found), self._shape[2:])

    def block(self, volume: int, box: list[slice]) -> Block:
        whole, noise, device = self._part(box), self._noise, self.denoiser.device
        if isinstance(noise, SeriesNoise):
            profile = cast(NoiseProfile, of_block(noise.profile, box))
            noise = noise._replace(profile=profile)
            sigma = (profile.map() * trailing(noise.levels, whole)).cpu()
        else:
            noise = of_block(noise, box) if isinstance(noise, Tensor) else noise
            sigma = self.reference(volume).level(box, whole[:, :1]).expand_as(whole)
        real = (slice(None), slice(None, None, self._parts))

        def again(x: Tensor) -> Tensor:
            stack = whole.clone()
            stack[real] = x
            layer = cast(SolvesSeries, self.denoiser.layer)
            solved = layer.solve_stack(
                TensorStack(stack.to(device)), self.spacing, None, noise, lambda done: None
            )
            return solved.volumes(0, stack.shape[1])[real].cpu()

        correlation = self.reference(volume).correlation
        return Block(whole[real], sigma[real], correlation, self.grid.spacing, again, True)

    def _estimated(self) -> list[Noise]:
        denoiser = self.denoiser
        groups = (
            checked_image(group, denoiser.spacing, self._mask).along(denoiser.axes)
            for group in volume_groups(self._stack, GROUP)
        )
        found = series_noise(groups, denoiser.layer.call_defaults.estimator)
        self._of_series = found
        self._noise: SeriesNoise | Sigma = found
        if self._is_optional and _is_dependent(found):
            text = "{}. {} {volumes:joint} takes them together all the same."
            raise NoSeriesError(text, _NOT_INDEPENDENT, _TAKE_THE_ORIGINAL)
        factors = found.levels.reshape(-1, self._parts).mean(1).tolist()
        return [scaled(found.profile.to("cpu"), factor) for factor in factors]

    def _given(self, given: Sigma) -> list[Noise]:
        """Set the given noise for the stack, and return each volume's part of it."""
        self._noise = given
        if isinstance(given, Tensor | NoiseProfile):
            level = (given.map() if isinstance(given, NoiseProfile) else given).flatten(0, 1)
            if len(level) > 1:
                level = level[self.found.kept].repeat_interleave(self._parts, 0)
            self._noise = level[None].to(self.denoiser.device)
        return [of_volume(given, index, 1) for index in self.found.kept]

    def removes(self, floor: Floor) -> bool:
        """Take on the Rician bias: subtract what a first result shows of it, and filter again.

        Inverting the result instead would magnify its error near the floor, and so lower FA.
        """
        self.floor = floor if floor.coils else None
        return self.floor is not None

    def _unbiased(self, solved: Stack, floor: Floor) -> Iterator[Tensor]:
        for index, volume in enumerate(self.found.kept):
            x, y = self._stack.volumes(index, index + 1), solved.volumes(index, index + 1)
            signal = remove_rician_bias(y, floor.sigma.read(volume).to(y), coils=floor.coils)
            yield (x - y + signal).where(x.isfinite(), x)

    def _solve(self) -> Stack:
        layer = cast(SolvesSeries, self.denoiser.layer)
        with self.denoiser.reporter.counter("component", self._shape[1]) as set_progress:
            return layer.solve_stack(
                self._stack, self.spacing, self._mask, self._noise, set_progress
            )

    def _filtered(self, source: Source, volume: int, span: Span) -> Tensor:
        if self._solved is None:
            self._solved = self._solve()
            if self.floor is not None:
                self._stack = self._stack.from_volumes(self._unbiased(self._solved, self.floor))
                self._solved = None
                self._solved = self._solve()
            del self._stack
        first = self._parts * self.found.kept.index(volume)
        y = self._solved.volumes(first, first + self._parts).cpu()
        if self._parts == 1:
            return y if self.floor is None else y.clamp_min(0)
        return torch.complex(*y.split(1, 1)) * smooth_phase(
            source.read(volume), slice_axis(self.grid)
        )

    def _warnings(self) -> Iterator[str]:
        """Warnings for each way in which the series breaks the method's assumptions."""
        if (shared := self._everywhere.sum() / self._somewhere.sum()) < _LEAST_SHARED:
            yield Message(
                "only {:.0%} of the scan is there in every volume, and the rest is left as it "
                "is. {volumes:separate} filters all of it.",
                shared,
            )
        if (found := self._of_series) is None or not found.profile.sigma.any():
            return
        if dependent := int(found.dependent):
            yield (
                f"the volumes' noise is not independent: {dependent} of them "
                f"{'is' if dependent == 1 else 'are'} blank, repeated or computed from others. "
                "The estimate allows for that, but such noise is removed less well."
            )
        low, high = found.levels.aminmax()
        if high > _UNEVEN * low:
            yield (
                f"the volumes differ in noise, from {low:.2g} to {high:.2g} times that of most, "
                "and each is filtered by its own. If they were rescaled or motion-corrected, "
                "denoise the original instead."
            )
        if _is_dependent(found):
            yield f"the volumes may lose detail, since {_NOT_INDEPENDENT}. {_TAKE_THE_ORIGINAL}"


def _is_dependent(noise: SeriesNoise) -> bool:
    return bool(noise.profile.sigma.any() and noise.agreeing < _FEW_AGREE)
