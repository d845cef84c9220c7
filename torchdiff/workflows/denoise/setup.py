"""A layer set up for one scan."""

import copy
import dataclasses
import functools
import math
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

import torchdiff as td
from torchdiff.core.checks import check_choice, check_range
from torchdiff.core.image import checked_image, is_map, keep, trailing
from torchdiff.core.interface import Filter, Footprint
from torchdiff.core.solution import Solution
from torchdiff.io.scan import Scan, with_origin
from torchdiff.layers.scan_noise import applicable_noise
from torchdiff.measure.noise.estimates import (
    KINDS,
    Sigma,
    as_level,
    in_tissue,
    measure,
    overall,
    remove_rician_bias,
)
from torchdiff.measure.noise.profile import NoiseProfile, stretched, with_level
from torchdiff.measure.noise.sampling import Voxels
from torchdiff.measure.removal import THRESHOLD
from torchdiff.messages import Argument, ArgumentError, Message
from torchdiff.solvers.acquired import AcquiredGrid, find_grid
from torchdiff.storage import to_record
from torchdiff.workflows.choice import Choice, default_choice, is_current
from torchdiff.workflows.denoise import noise_notes
from torchdiff.workflows.denoise.given_noise import Noise, check_given, of_volume
from torchdiff.workflows.denoise.phase import is_magnitude
from torchdiff.workflows.inputs import check_dimensions, pick_device, spacing_for, with_spacing
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.settings import VOLUMES, Settings
from torchdiff.workflows.text import joined

_MAP_BYTES = 20  # of working memory for each voxel of a local noise map
_FAR = 1e6  # millimetres; stands for an infinite step where a scan needs a finite one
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
    check_given(settings.sigma)
    check_range("keep_noise", settings.keep_noise, zero=True, most=1)
    if settings.minutes is not None:
        check_range("minutes", settings.minutes)
        if not settings.tune:
            raise ArgumentError("{minutes} bounds the time of {tune:True}: give both, or neither.")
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


def _given_noise(settings: Settings, layer: Filter) -> Sigma | None:
    """The user's or the layer's own; None if it is to be estimated."""
    assert not isinstance(settings.sigma, Path)
    must_estimate = settings.noise is not None
    sigma = applicable_noise(
        layer, settings.sigma, estimate=lambda: None, must_estimate=must_estimate
    )
    if sigma is None or settings.sigma is not None:
        return sigma
    if isinstance(sigma, NoiseProfile) or torch.as_tensor(sigma).numel() > 1:
        raise ArgumentError(
            "the layer was built with a sigma of several values, which is for one image: give "
            "{sigma} or {noise}, or call the layer itself."
        )
    return float(sigma)


class Denoiser:
    def __init__(
        self, scan: Scan, choice: Choice | None, settings: Settings, listener: Listener
    ) -> None:
        """The scan need not hold voxels."""
        check_settings(settings)
        self.choice = choice or default_choice(scan, settings, listener)
        layer, self.origin = self.choice.layer, self.choice.origin
        self.given = _given_noise(settings, layer)
        self._grid: AcquiredGrid | None = None
        self._stored = tuple(scan.image.shape[2:])
        self.settings, self.device, self._listener = (
            settings,
            pick_device(settings.device),
            listener,
        )
        self.spacing = spacing_for(scan, layer, settings.dimensions)
        self.layer = layer.for_image(scan.image, self.spacing)
        self._axes = self.layer.filtered_axes(checked_image(scan.image, self.spacing))
        self.solution: Solution | None = None
        """The first volume's, for a filter that stops by itself."""
        self.summary = self.origin
        """With all that `announce` says of how it runs."""
        self.kind = settings.noise or self.layer.traits.noise
        if (self.given is not None or settings.noise) and not self._uses_noise():
            name = "noise" if self.given is None else "sigma"
            raise ArgumentError(
                "{} has no effect on this filter: leave it out, or use {strength}.", Argument(name)
            )
        if settings.coupled:
            self._couple(scan.image.shape[1])

    def _uses_noise(self) -> bool:
        return self.settings.rician or self.settings.tune or self.layer.traits.follows_noise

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

    def footprint(self, channels: int = 1) -> Footprint:
        """The layer's, with the memory of a local noise map."""
        own, for_map = self.layer.footprint(), _MAP_BYTES if self.kind == "local" else 0
        return own._replace(bytes=own.bytes * channels + for_map)

    def noise(self, voxels: Voxels, volume: int = 0) -> Noise:
        """Of one volume, along the axes that are filtered."""
        layer, voxels = self.layer, voxels._replace(axes=self._axes)
        estimate = functools.partial(measure, voxels, estimator=layer.call_defaults.estimator)
        if self.given is None:
            found = applicable_noise(
                layer, estimate=lambda: estimate(self.kind), must_estimate=True
            )
            return cast(Noise, found)
        noise = of_volume(self.given, volume, voxels.shape[1])
        if self._grid is None and isinstance(noise, NoiseProfile):
            return noise
        level = as_level(noise, torch.empty(()).expand(*voxels.shape[:2], *self._stored))
        if self._grid is not None and is_map(level):
            level = self._grid.means(level)
        if not (is_current(layer) and layer.traits.has_weights):
            return level if is_map(level) else overall(noise)
        # The learned stencils do best when they know the grain, which no level tells.
        sigma = in_tissue(level, voxels) if is_map(level) else overall(noise)
        return with_level(cast(NoiseProfile, estimate("local")), level, sigma)

    def acquired_grid(self, voxels: Voxels) -> AcquiredGrid | None:
        """None if the scan was not enlarged, or the layer's estimate is one that does not look."""
        if not is_current(self.layer):
            return None
        return find_grid(voxels, self.spacing, self.settings.dimensions)

    def on_grid(self, grid: AcquiredGrid, scan: Scan) -> "Denoiser":
        """The same choice, for the scan once it is shrunk. Its slices may then be thick."""
        steps = np.multiply(spacing_for(scan, self.choice.layer, 3), grid.stored) / grid.sizes
        outline = dataclasses.replace(
            scan, image=torch.empty(1, scan.image.shape[1], *grid.sizes, device="meta")
        )
        origin = f"{self.choice.origin}, on the acquired grid of {joined(grid.sizes)}"
        choice = self.choice._replace(origin=origin)
        small = Denoiser(
            with_spacing(outline, steps.tolist()), choice, self.settings, self._listener
        )
        small._grid, small._stored = grid, grid.stored
        return small

    def tune(self, scan: Scan, mask: Tensor | None) -> None:
        from torchdiff.workflows.fit.learning import tuned  # Lightning is slow to load

        scan = with_spacing(scan, [min(step, _FAR) for step in self.spacing])
        sigma = self.given if isinstance(self.given, float | int) else None
        if sigma is None and self.given is not None:
            raise ArgumentError(
                "{tune:True} takes one number as {sigma}: give that, or leave one out."
            )
        layer = tuned(self.layer, scan, mask, sigma, self.settings, self._listener)
        if layer is not self.layer:
            self.layer, self.origin = layer, f"{self.origin}, tuned to this scan"

    def settle(self) -> None:
        """Take a copy of the layer at its final strength, on the device."""
        strength = self.settings.strength
        own = copy.deepcopy(self.layer) if strength == 1 else self.layer.scaled_copy(strength)
        self.layer = own.to(self.device)

    def announce(self, noises: list[Noise]) -> None:
        """Say what will be done."""
        listener, (low, high) = self._listener, levels(noises).aminmax()
        level = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
        source = _ESTIMATES[self.kind] if self.given is None else self.settings.sigma_origin
        listener.say("Noise", f"sigma {level} ({source})")
        parts = [self.origin, f"in {len(self._axes)}-D"]
        hint = listener.phrase(Message(" ({dimensions:3} overrides)"))
        if math.inf in self.spacing:
            parts.append(f"slice by slice{hint}")
        if self.settings.strength != 1:
            parts.append(f"at strength {self.settings.strength:g}")
        if self.settings.rician:
            parts.append("Rician bias removed")
        if self.settings.keep_noise:
            parts.append(f"with {self.settings.keep_noise:.0%} of what it removes put back")
        self.summary = ", ".join(part.removesuffix(hint) for part in parts)
        listener.say("Filter", ", ".join(parts))
        listener.say("", self.layer)
        for note in self.notes(noises):
            (listener.note if high else listener.warn)(note)

    def notes(self, noises: list[Noise]) -> list[str]:
        """Why the filter will do little, if it will."""
        if not self.layer.traits.follows_noise:
            return []
        if not levels(noises).any():
            advice = Message(
                "no noise was found, so nothing will change. Set a level with {sigma}."
            )
            return [advice]
        profiles = [noise for noise in noises if isinstance(noise, NoiseProfile)]
        return noise_notes.notes(profiles)

    def check(self, x: Tensor) -> None:
        if self.settings.rician and not is_magnitude(x):
            raise ArgumentError(
                "the scan is largely negative, so no magnitude image: leave out {rician:True}."
            )

    def __call__(self, x: Tensor, mask: Tensor | None, sigma: Noise) -> Tensor:
        """Filter one volume, or a slab of it."""
        self.check(x)
        return self.finish(x, self.filtered(x, mask, sigma), mask, sigma)

    def filtered(self, x: Tensor, mask: Tensor | None, sigma: Noise) -> Tensor:
        """The layer's part of that."""
        x, sigma = x.to(self.device), sigma.to(self.device)
        mask = None if mask is None else mask.to(self.device)
        call: dict[str, Any] = {"spacing": self.spacing, "mask": mask}
        if self.layer.traits.follows_noise:
            call["sigma"] = sigma
        if self.solution is None and self.layer.traits.stops_itself:
            self.solution = solution = self.layer.solve(x, **call)
            show_history(solution.history, self._listener)
            y = solution.image
        else:
            y = self.layer(x, **call)
        return y.cpu()

    def finish(self, x: Tensor, y: Tensor, mask: Tensor | None, sigma: Noise) -> Tensor:
        """Remove the Rician bias from the result y, if that was asked for."""
        return keep(mask, remove_rician_bias(y, sigma), x) if self.settings.rician else y

    def derived(self, scan: Scan, result: Tensor) -> Scan:
        """The scan with its result, and with the filter's name for formats that record it."""
        scan = scan.with_image(result.reshape(scan.image.shape))
        return with_origin(scan, filter=self.choice.preset and f"preset {self.choice.preset}")

    def record(self, sigma: Tensor, mask: Path | None, score: float) -> dict[str, Any]:
        """What a sidecar says of the run. The version stands for a preset's many weights."""
        return {
            "version": td.__version__,
            "filter": self.origin,
            "preset": self.choice.preset,
            "layer": repr(self.layer) if self.layer.traits.has_weights else to_record(self.layer),
            "spacing": [step if step < math.inf else None for step in self.spacing],
            "sigma": sigma.flatten().tolist(),
            "noise_estimate": self.kind if self.given is None else None,
            "notes": list(self._listener.notes),
            "verdict": {"score": round(score, 3), "removed_anatomy": score > THRESHOLD},
            "strength": self.settings.strength,
            "keep_noise": self.settings.keep_noise,
            "rician": self.settings.rician,
            "mask": mask and str(mask),
        }


def levels(noises: list[Noise]) -> Tensor:
    """Shaped (volumes, C)."""
    return torch.cat([overall(noise) for noise in noises])


def on_stored_grid(noise: Noise, grid: AcquiredGrid) -> Noise:
    if isinstance(noise, NoiseProfile):
        return stretched(noise, grid.stored)
    return noise if noise.ndim == 2 else torch.nn.functional.interpolate(noise, grid.stored)


def kept_positive(result: Tensor, *inputs: Tensor) -> Tensor:
    """A filter may undershoot beside an edge, but a magnitude image cannot be negative."""
    negative = torch.stack([(x < 0).flatten(2).any(2) for x in inputs]).any(0)
    floor = torch.where(negative, -math.inf, 0.0).to(result)
    return result.maximum(trailing(floor, result))


def show_history(figures: dict[str, Tensor], listener: Listener) -> None:
    history = {name: values.flatten(1)[:, 0].tolist() for name, values in figures.items()}
    listener.say("Steps", f"{'':>3}{'K':>11}{'relative SNR':>15}")
    rows = zip(history["threshold"], history["relative_snr"], strict=True)
    for step, (threshold, snr) in enumerate(rows, 1):
        listener.say("", f"{step:>3}{threshold:>11.4g}{snr:>12.2f} dB")
    listener.say("", f"T_SNR {history['total_snr'][-1]:.2f} dB (lower means more change)")
