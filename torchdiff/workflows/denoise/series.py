"""Denoising a series as a whole, in memory or through a `Stack` on disk."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar, cast

import torch
from torch import Tensor

import torchdiff as td
from torchdiff.core.image import checked_image
from torchdiff.io.scan import Scan, slice_axis
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.measure.noise.profile import NoiseProfile, scaled
from torchdiff.measure.noise.series import GROUP, SeriesNoise, in_every_volume, series_noise
from torchdiff.messages import ArgumentError, Message
from torchdiff.solvers.stack import SolvesSeries, Stack, volume_groups
from torchdiff.workflows.choice import Choice, default_choice, is_current
from torchdiff.workflows.denoise import contrasts
from torchdiff.workflows.denoise.given_noise import Noise, of_volume
from torchdiff.workflows.denoise.phase import smooth_phase
from torchdiff.workflows.denoise.setup import Denoiser, kept_positive
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.settings import Settings

_Result = TypeVar("_Result")

LEAST_VOLUMES = 3
"""From so many on, an MR series is filtered as a whole unless told otherwise."""

_FEW_AGREE = 0.2  # of the eigenvalues; the scans as acquired that were tried have 0.29 or more
_LEAST_SHARED = 0.4  # of the voxels; scanners that zero the air do so differently in each volume
_UNEVEN = 2.1  # the volumes of a diffusion scan as acquired can seem to differ by a factor of 2

_NOT_INDEPENDENT = "they do not look like one object with independent noise"
_TAKE_THE_ORIGINAL = (
    "If they were motion-corrected, resampled in time or denoised, denoise the original instead."
)


class NoSeriesError(ArgumentError):
    """Why volumes cannot be taken jointly. If that was only the default, they go one by one."""


def is_optional(scan: Scan, choice: Choice | None, settings: Settings) -> bool:
    """Whether a scan that `is_joint` is so only by default."""
    return not (settings.volumes or scan.image.is_complex() or (choice and not choice.for_mr))


def try_jointly(
    scan: Scan,
    choice: Choice | None,
    settings: Settings,
    listener: Listener,
    run: Callable[[], _Result],
) -> tuple[_Result | None, Settings]:
    """What `run` gives for a series; or else None, and the settings for its single volumes."""
    if not is_joint(scan, choice, settings, listener):
        return None, settings
    try:
        return run(), settings
    except NoSeriesError as cause:
        if not is_optional(scan, choice, settings):
            raise
        listener.warn(Message("the volumes are filtered one by one, since {}", cause))
        return None, dataclasses.replace(settings, volumes="separate")


def is_joint(scan: Scan, choice: Choice | None, settings: Settings, listener: Listener) -> bool:
    """Whether the scan is to be filtered as a series. It need not hold voxels."""
    if scan.image.is_complex():
        _check_joint("complex data", settings)
        if settings.rician or settings.tune:
            raise ArgumentError(
                "complex data has no Rician bias, and cannot be tuned on: leave out "
                "{rician:True} and {tune:True}."
            )
        return True
    if choice is not None and choice.layer.traits.takes_series:
        _check_joint("JointDiffusion", settings)
        return True
    if settings.volumes == "joint":
        _check_joint(Message("{volumes:joint}"), settings)
        if math.prod(scan.image.shape[:2]) < 2:
            raise ArgumentError(
                "{volumes:joint} needs a series: give a 4-D image, or leave it out."
            )
        return True
    if settings.volumes or settings.coupled or settings.noise:
        return False
    if len(scan.image) < LEAST_VOLUMES or scan.image.shape[1] > 1:
        return False
    by_scan = default_choice(scan, settings, listener)
    return by_scan.for_mr and (choice or by_scan).for_mr


def _check_joint(cause: str, settings: Settings) -> None:
    conflicts = {
        Message("{volumes:separate}"): settings.volumes == "separate",
        Message("{coupled:True}"): settings.coupled,
        Message("{noise}"): settings.noise is not None,
    }
    for name, is_given in conflicts.items():
        if is_given:
            raise ArgumentError(
                "{} means filtering the series as a whole: leave out {}.", cause, name
            )


def _is_doubtful(noise: SeriesNoise) -> bool:
    return bool(noise.profile.sigma.any() and noise.agreeing < _FEW_AGREE)


class SeriesDenoiser(Denoiser):
    """Call `solve` with all volumes, and then `finished` with each of them again.

    A complex volume is two in the stack: its real and imaginary parts, without its smooth phase.
    """

    def __init__(
        self, scan: Scan, choice: Choice | None, settings: Settings, listener: Listener
    ) -> None:
        super().__init__(
            dataclasses.replace(scan, image=scan.image.real), choice, settings, listener
        )
        self.kind, self._count = "series", math.prod(scan.image.shape[:2])
        self._parts, self._across = 2 if scan.image.is_complex() else 1, slice_axis(scan)
        self.shape = (1, self._parts * self._count, *scan.image.shape[2:])
        """Of the stack."""
        self._found: SeriesNoise | None = None
        self._is_optional = is_optional(scan, choice, settings)
        self._everywhere, self._somewhere = torch.tensor(True), torch.tensor(False)
        self.noises: list[Noise] = []
        """Each volume's, once it is solved."""

    def _uses_noise(self) -> bool:
        return True

    def settle(self) -> None:
        if not self.layer.traits.takes_series:
            self.layer = td.JointDiffusion(self.layer)
        super().settle()
        what = f"{self._count} complex" if self._parts == 2 else self._count
        self.origin += (
            f", on {what} volume jointly" if self._count == 1 else f", on {what} volumes jointly"
        )
        if self._is_optional:
            self.origin += self._listener.phrase(Message(" ({volumes:separate} overrides)"))

    def parts_of(self, volume: Tensor) -> Tensor:
        """What a volume puts in the stack."""
        tissue = checked_image(
            volume.abs() if volume.is_complex() else volume, self.spacing
        ).tissue()
        self._everywhere = self._everywhere & in_every_volume(tissue)
        self._somewhere = self._somewhere | tissue
        if not volume.is_complex():
            self.check(volume)
            return volume
        turned = volume / smooth_phase(volume, self._across)
        return torch.cat([turned.real, turned.imag], 1)

    @torch.no_grad()
    def solve(self, stack: Stack, mask: Tensor | None) -> Stack:
        mask = None if mask is None else mask.to(self.device)
        noise: SeriesNoise | Sigma
        if self.given is None:
            groups = (
                checked_image(group, self.spacing, mask) for group in volume_groups(stack, GROUP)
            )
            self._found = noise = series_noise(
                (group.along(self._axes) for group in groups), self.layer.call_defaults.estimator
            )
            if self._is_optional and _is_doubtful(noise):
                raise NoSeriesError(
                    "{}. {} {volumes:joint} takes them together all the same.",
                    _NOT_INDEPENDENT,
                    _TAKE_THE_ORIGINAL,
                )
            factors = noise.levels.reshape(self._count, self._parts).mean(1).tolist()
            self.noises = [scaled(noise.profile.to("cpu"), factor) for factor in factors]
        else:
            self.noises = [of_volume(self.given, index, 1) for index in range(self._count)]
            noise = self._for_stack(self.given)
        is_open = self._is_optional and is_current(self.layer) and self._count <= contrasts.MOST
        if is_open and contrasts.gain_alone(
            self.layer, stack.volumes(0, self._count), self.spacing, mask
        ):
            raise NoSeriesError(
                "a trial on a part of the scan shows that they lose by being taken together, as "
                "different contrasts do. {volumes:joint} takes them together all the same."
            )
        self.announce(self.noises)
        with self._listener.counter("component", stack.shape[1]) as reach:
            return cast(SolvesSeries, self.layer).solve_stack(
                stack, self.spacing, mask, noise, reach
            )

    def _for_stack(self, given: Sigma) -> Sigma:
        """A map or a profile for each volume becomes a map with a channel for each in the stack."""
        if not isinstance(given, Tensor | NoiseProfile):
            return given
        level = given.map() if isinstance(given, NoiseProfile) else given
        level = level.flatten(0, 1)[None].to(self.device)
        return level.repeat_interleave(self._parts, 1) if level.shape[1] > 1 else level

    def finished(self, solved: Stack, index: int, volume: Tensor, mask: Tensor | None) -> Tensor:
        """The result for the volume with this index."""
        y = solved.volumes(self._parts * index, self._parts * (index + 1)).cpu()
        if not volume.is_complex():
            return kept_positive(self.finish(volume, y, mask, self.noises[index]), volume)
        result = torch.complex(*y.split(1, 1)) * smooth_phase(volume, self._across)
        return result.where(volume.isfinite() if mask is None else volume.isfinite() & mask, volume)

    def announce(self, noises: list[Noise]) -> None:
        super().announce(noises)
        for doubt in self._doubts():
            self._listener.warn(doubt)

    def _doubts(self) -> list[str]:
        """Where the series is not what the method takes it for."""
        found, doubts = self._found, list[str]()
        if self._everywhere.sum() < _LEAST_SHARED * self._somewhere.sum():
            shared = self._everywhere.sum() / self._somewhere.sum()
            text = Message(
                "only {:.0%} of the scan is there in every volume, and the rest is left as it "
                "is. {volumes:separate} filters all of it.",
                shared,
            )
            doubts.append(text)
        if found is None or not found.profile.sigma.any():
            return doubts
        if dependent := int(found.dependent):
            doubts.append(
                f"the volumes' noise is not independent: {dependent} of them "
                f"{'is' if dependent == 1 else 'are'} blank, repeated or computed from others. "
                "The estimate allows for that, but such noise is removed less well."
            )
        levels = found.levels.flatten()
        if levels.max() > _UNEVEN * levels.min():
            doubts.append(
                f"the volumes differ in noise, from {levels.min():.2g} to {levels.max():.2g} times "
                "that of most, and each is filtered by its own. If they were rescaled or "
                "motion-corrected, denoise the original instead."
            )
        if _is_doubtful(found):
            doubts.append(
                f"the volumes may lose detail, since {_NOT_INDEPENDENT}. {_TAKE_THE_ORIGINAL}"
            )
        return doubts
