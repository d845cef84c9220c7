"""A layer that is set up for one scan."""

import contextlib
import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.checks import check_choice, check_range
from torchdiff.core.image import checked_image
from torchdiff.core.interface import Footprint
from torchdiff.core.solution import Solution
from torchdiff.io.scan import Scan
from torchdiff.measure.noise import notes as noise_notes
from torchdiff.measure.noise.estimates import KINDS
from torchdiff.measure.noise.parts import Noise, levels, of_volume
from torchdiff.measure.noise.profile import NoiseProfile
from torchdiff.measure.noise.rician import check_coils
from torchdiff.measure.noise.sampling import Voxels
from torchdiff.messages import Argument, ArgumentError, Message
from torchdiff.solvers.acquired import AcquiredGrid
from torchdiff.storage import to_record
from torchdiff.workflows.choice import Choice
from torchdiff.workflows.inputs import check_dimensions, pick_device, spacing_for, with_spacing
from torchdiff.workflows.pipeline import estimate
from torchdiff.workflows.pipeline.source import outline
from torchdiff.workflows.reporter import Reporter
from torchdiff.workflows.settings import VOLUMES, Settings
from torchdiff.workflows.text import joined

_MAP_BYTES = 12  # the working memory for each voxel of a local noise map
_ESTIMATES = {
    "white": "estimated",
    "correlated": "estimated, allowing for correlation",
    "local": "estimated, with a local map",
    "series": "estimated from the series, with a local map",
}


def check_settings(settings: Settings) -> None:
    if isinstance(settings.strength, Tensor | np.ndarray):
        raise TypeError(Message("strength is an array: give one number, or give {sigma} a map."))
    check_range("strength", settings.strength)
    estimate.check_given(settings.sigma)
    check_range("keep_noise", settings.keep_noise, zero=True, most=1)
    if settings.minutes is not None:
        check_range("minutes", settings.minutes)
        if not settings.tune:
            raise ArgumentError(
                "{minutes} is the time limit of {tune:True}: give both, or neither."
            )
    if settings.coils is not None:
        check_coils(settings.coils)
        if not settings.rician:
            raise ArgumentError("{coils} sets up {rician:True}: give both, or neither.")
    check_dimensions(settings.dimensions)
    if settings.noise is not None:
        check_choice("noise", settings.noise, KINDS)
    if settings.volumes is not None:
        check_choice("volumes", settings.volumes, VOLUMES)
    if settings.volumes and settings.coupled:
        raise ArgumentError(
            "{volumes} and {coupled:True} each say how volumes are filtered: keep one."
        )
    if settings.sigma is not None and settings.noise:
        raise ArgumentError("{sigma} gives the noise and {noise} estimates it: keep one.")
    pick_device(settings.device)


class Denoiser:
    def __init__(
        self, scan: Scan, choice: Choice, settings: Settings, reporter: Reporter, kind: str = ""
    ) -> None:
        """Set up the chosen filter for a scan's header. `kind` is "series" for the joint filter."""
        self.choice, self.settings, self.reporter = choice, settings, reporter
        self.origin = self.summary = choice.origin
        """Where the filter comes from. `announce` extends the summary with how it runs."""
        self.given = estimate.given_noise(choice.layer, settings.sigma, settings.noise)
        self.coils = settings.coils or choice.coils
        self.device = pick_device(settings.device)
        self.spacing = spacing_for(scan, choice.layer, settings.dimensions)
        shaped = outline(scan, scan.image.shape, torch.float32).image
        self.layer = choice.layer.for_image(shaped, self.spacing)
        self.axes = self.layer.filtered_axes(checked_image(shaped, self.spacing))
        self.kind = kind or settings.noise or self.layer.traits.noise
        self.solution: Solution | None = None
        """The first volume's `Solution`, for a filter that chooses its own number of steps."""
        uses_noise = kind or settings.rician or settings.tune or self.layer.traits.follows_noise
        if (self.given is not None or settings.noise) and not uses_noise:
            name = "noise" if self.given is None else "sigma"
            raise ArgumentError(
                "{} has no effect on this filter: leave it out, or use {strength}.", Argument(name)
            )
        if settings.coupled:
            self._couple(scan.image.shape[1])

    def _couple(self, channels: int) -> None:
        if not self.layer.traits.couples:
            raise ArgumentError(
                "only Perona-Malik couples channels: use {preset:mri-fast}, or leave out {coupled}."
            )
        if channels < 2:
            raise ArgumentError(
                "{coupled:True} needs channels: give a 4-D image, or several scans."
            )
        self.layer = self.layer.coupled_copy(channels)
        self.origin += f", {channels} coupled channels"

    def on_grid(self, grid: AcquiredGrid, scan: Scan) -> "Denoiser":
        """The same filter for the scan on its acquisition grid, where its slices may be thick."""
        steps = np.multiply(spacing_for(scan, self.choice.layer, 3), grid.stored) / grid.sizes
        small = with_spacing(outline(scan, (1, scan.image.shape[1], *grid.sizes)), steps.tolist())
        origin = f"{self.choice.origin}, on the acquired grid of {joined(grid.sizes)}"
        return Denoiser(small, self.choice._replace(origin=origin), self.settings, self.reporter)

    def footprint(self) -> Footprint:
        """The layer's footprint, plus the memory of a local noise map."""
        own, for_map = self.layer.footprint(), _MAP_BYTES if self.kind == "local" else 0
        own = own._replace(bytes=own.bytes + for_map)
        return own._replace(halo=max(own.halo, 1)) if own.halo is not None else own

    def noise(self, voxels: Voxels, volume: int, grid: AcquiredGrid | None = None) -> Noise:
        """The noise of one volume, estimated along the axes that are filtered."""
        given = self.given
        own = None if given is None else of_volume(given, volume, voxels.shape[1])
        return estimate.volume_noise(
            self.layer, voxels._replace(axes=self.axes), self.kind, own, grid
        )

    def tune(self, scan: Scan, mask: Tensor | None) -> None:
        from torchdiff.workflows.fit.learning import tuned  # Lightning is slow to load

        scan = with_spacing(scan, self.spacing)
        sigma = self.given if isinstance(self.given, float | int) else None
        if sigma is None and self.given is not None:
            raise ArgumentError(
                "{tune:True} takes one number as {sigma}: give that, or leave one out."
            )
        layer = tuned(self.layer, scan, mask, sigma, self.settings, self.reporter)
        if layer is not self.layer:
            self.layer, self.origin = layer, f"{self.origin}, tuned to this scan"

    def settle(self) -> None:
        """Take a copy of the layer at its final strength, on the device."""
        strength = self.settings.strength
        own = copy.deepcopy(self.layer) if strength == 1 else self.layer.scaled_copy(strength)
        self.layer = own.to(self.device)

    def announce(self, noises: Sequence[Noise]) -> None:
        """Report the noise and the filter, and any reason why the filter will do little."""
        reporter, (low, high) = self.reporter, levels(noises).aminmax()
        level = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
        source = _ESTIMATES[self.kind] if self.given is None else self.settings.sigma_origin
        reporter.say("Noise", f"sigma {level} ({source})")
        parts = [self.origin, f"in {len(self.axes)}-D"]
        hint = reporter.phrase(Message(" ({dimensions:3} overrides)"))
        if math.inf in self.spacing:
            parts.append(f"slice by slice{hint}")
        if self.settings.strength != 1:
            parts.append(f"at strength {self.settings.strength:g}")
        if self.settings.rician:
            several = f" for {self.coils} coils" * ((self.coils or 1) > 1)
            parts.append(f"Rician bias removed{several}")
        if self.settings.keep_noise:
            parts.append(f"with {self.settings.keep_noise:.0%} of what it removes put back")
        self.summary = ", ".join(part.removesuffix(hint) for part in parts)
        reporter.say("Filter", ", ".join(parts))
        pin = Message(
            "this is {}; {} pins it", self.choice.preset, Argument("preset", self.choice.preset)
        )
        reporter.say("", reporter.phrase(pin) if self.choice.preset else self.layer)
        if self.layer.traits.follows_noise and not high:
            text = "no noise was found, so nothing will change. Set a level with {sigma}."
            reporter.warn(Message(text))
        elif self.layer.traits.follows_noise:
            for note in noise_notes.notes([n for n in noises if isinstance(n, NoiseProfile)]):
                if self.given is not None and source == "given":  # it says nothing of the scan
                    note = Message(
                        "{sigma} is small beside the scan's fine detail, so the filter does "
                        "little. If the scan looks noisy, leave it out."
                    )
                reporter.note(note)

    def __call__(
        self, x: Tensor, mask: Tensor | None, sigma: Noise, is_trial: bool = False
    ) -> Tensor:
        """Filter one volume, or a part of it."""
        x = x.to(self.device).contiguous()
        mask = None if mask is None else mask.to(self.device)
        call: dict[str, Any] = {"spacing": self.spacing, "mask": mask}
        if self.layer.traits.follows_noise:
            call["sigma"] = sigma.to(self.device)
        if self.solution is None and self.layer.traits.stops_itself and not is_trial:
            self.solution = solution = self.layer.solve(x, **call)
            self.show_history(solution.history)
            return solution.image.cpu()
        return self.layer(x, **call).cpu()

    def show_history(self, statistics: dict[str, Tensor]) -> None:
        history = {name: values.flatten(1)[:, 0].tolist() for name, values in statistics.items()}
        self.reporter.say("Steps", f"{'':>3}{'K':>11}{'relative SNR':>15}")
        rows = zip(history["threshold"], history["relative_snr"], strict=True)
        for step, (threshold, snr) in enumerate(rows, 1):
            self.reporter.say("", f"{step:>3}{threshold:>11.4g}{snr:>12.2f} dB")
        self.reporter.say("", f"T_SNR {history['total_snr'][-1]:.2f} dB (lower means more change)")

    def record(self) -> dict[str, Any]:
        """The filter's entries in a sidecar.

        A preset's weights are recorded only by its version.
        """
        layer: Any = repr(self.layer)
        if not self.layer.traits.has_weights:
            with contextlib.suppress(TypeError):  # a user's class need not be registered
                layer = to_record(self.layer)
        return {
            "preset": self.choice.preset,
            "layer": layer,
            "spacing": [step if step < math.inf else None for step in self.spacing],
            "noise_estimate": self.kind if self.given is None else None,
            "noise_origin": None
            if self.given is None
            else self.settings.sigma_origin.removeprefix("of the mean, "),
            "strength": self.settings.strength,
            "keep_noise": self.settings.keep_noise,
            "rician": self.settings.rician,
            "coils": self.coils if self.settings.rician else None,
            "tuned": "tuned to this scan" in self.origin,
        }
