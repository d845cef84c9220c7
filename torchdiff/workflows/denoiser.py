"""A layer set up for one scan."""

import copy
import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchdiff as td
from torchdiff.core.checks import check_choice, check_range
from torchdiff.core.image import admit, keep, trailing
from torchdiff.core.interface import Filter, Footprint
from torchdiff.core.layer import Solution
from torchdiff.io.scan import Scan, with_origin
from torchdiff.measure.noise.estimates import KINDS, measure, overall, remove_rician_bias
from torchdiff.measure.noise.profile import NoiseProfile, stretched
from torchdiff.measure.noise.sampling import Voxels
from torchdiff.measure.oversampling import acquired_sizes
from torchdiff.storage import to_record
from torchdiff.workflows import verdict
from torchdiff.workflows.acquired import AcquiredGrid
from torchdiff.workflows.choice import Choice, default_choice
from torchdiff.workflows.inputs import check_dimensions, pick_device, spacing_for, with_spacing
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.phase import is_magnitude
from torchdiff.workflows.settings import VOLUMES, Settings, Training
from torchdiff.workflows.text import joined

TUNING_STEPS = 80
_MAP_BYTES = 20  # of working memory for each voxel of a local noise map
_ESTIMATES = {
    "white": "estimated",
    "correlated": "estimated, allowing for correlation",
    "local": "estimated, with a local map",
    "series": "estimated from the series, with a local map",
}

Noise = Tensor | NoiseProfile
"""Of one volume: a level shaped (1, C), or a profile."""


def check_settings(settings: Settings) -> None:
    for name in ("strength", "sigma"):
        value = getattr(settings, name)
        if isinstance(value, Tensor | np.ndarray):
            raise TypeError(f"{name} is an array: give one number, or call a layer with a map.")
        if value is not None:
            check_range(name, value)
    check_dimensions(settings.dimensions)
    if settings.noise is not None:
        check_choice("noise", settings.noise, KINDS)
    if settings.volumes is not None:
        check_choice("volumes", settings.volumes, VOLUMES)
    if settings.volumes and settings.coupled:
        raise ValueError("volumes= and coupled=True each say how volumes are filtered: keep one.")
    if settings.sigma and settings.noise:
        raise ValueError("sigma= gives the noise and noise= estimates it: keep one.")


def _with_usual_sigma(settings: Settings, layer: Filter) -> Settings:
    """A layer that was built with a sigma keeps it, unless the settings speak of the noise."""
    sigma = layer.usual.sigma
    if sigma is None or settings.sigma or settings.noise:
        return settings
    if isinstance(sigma, NoiseProfile) or torch.as_tensor(sigma).numel() > 1:
        raise ValueError(
            "the layer was built with a sigma of several values, which is for one image: "
            "give sigma= or noise=, or call the layer itself."
        )
    return dataclasses.replace(settings, sigma=float(sigma))


class Denoiser:
    def __init__(
        self, scan: Scan, choice: Choice | None, settings: Settings, listener: Listener
    ) -> None:
        """The scan need not hold voxels."""
        check_settings(settings)
        self.choice = choice or default_choice(scan, settings, listener)
        layer, self.origin = self.choice.layer, self.choice.origin
        settings = _with_usual_sigma(settings, layer)
        self.settings, self.device, self._listener = (
            settings,
            pick_device(settings.device),
            listener,
        )
        self.spacing = spacing_for(scan, layer, settings.dimensions)
        self.layer = layer.for_image(scan.image, self.spacing)
        self._axes = self.layer.filtered_axes(admit(scan.image, self.spacing))
        self.solution: Solution | None = None
        """The first volume's, for a filter that stops by itself."""
        self.kind = settings.noise or self.layer.traits.noise
        if (settings.sigma or settings.noise) and not self._uses_noise():
            name = "sigma" if settings.sigma else "noise"
            raise ValueError(
                f"{name}= has no effect on this filter: leave it out, or use strength=."
            )
        if settings.coupled:
            self._couple(scan.image.shape[1])

    def _uses_noise(self) -> bool:
        return self.settings.rician or self.settings.tune or self.layer.traits.follows_noise

    def _couple(self, channels: int) -> None:
        if not self.layer.traits.couples:
            raise ValueError(
                'only Perona-Malik couples channels: use preset="mri-fast", or leave out coupled=.'
            )
        if channels < 2:
            raise ValueError("coupled=True needs channels: give a 4-D image, or several scans.")
        self.layer = self.layer.coupled_copy(channels)
        self.origin += f", {channels} coupled channels"

    def footprint(self, channels: int = 1) -> Footprint:
        """The layer's, with the memory of a local noise map."""
        own, for_map = self.layer.footprint(), _MAP_BYTES if self.kind == "local" else 0
        return own._replace(bytes=own.bytes * channels + for_map)

    def noise(self, voxels: Voxels) -> Noise:
        """Of one volume, along the axes that are filtered."""
        if self.settings.sigma is not None:
            return torch.full(voxels.shape[:2], float(self.settings.sigma), dtype=torch.float32)
        voxels = voxels._replace(axes=self._axes)
        return measure(voxels, self.kind, estimator=self.layer.usual.estimator)

    def acquired_grid(self, voxels: Voxels) -> AcquiredGrid | None:
        """None if the scan was not enlarged, or the layer's estimate is one that does not look."""
        if (self.layer.usual.estimator or 1) == 1:
            return None
        axes = self._axes if self.settings.dimensions == 2 else range(len(self.spacing))
        grid = AcquiredGrid(voxels.shape[2:], acquired_sizes(voxels._replace(axes=tuple(axes))))
        return grid if grid.axes else None

    def on_grid(self, grid: AcquiredGrid, scan: Scan) -> "Denoiser":
        """The same choice, for the scan once it is shrunk. Its slices may then be thick."""
        steps = np.multiply(spacing_for(scan, self.choice.layer, 3), grid.stored) / grid.sizes
        outline = dataclasses.replace(
            scan, image=torch.empty(1, scan.image.shape[1], *grid.sizes, device="meta")
        )
        origin = f"{self.choice.origin}, on the acquired grid of {joined(grid.sizes)}"
        choice = self.choice._replace(origin=origin)
        return Denoiser(
            with_spacing(outline, steps.tolist()), choice, self.settings, self._listener
        )

    def tune(self, scan: Scan, mask: Tensor | None) -> None:
        from torchdiff.workflows.trainer import patch_noise, train  # Lightning is slow to load

        dimensions, noise = self.settings.dimensions, patch_noise(self.layer)
        data = td.training.PatchData(scan, mask=mask, dimensions=dimensions, noise=noise)
        with torch.enable_grad():
            module = td.training.SURE(self.layer.learning_copy(), sigma=self.settings.sigma)
            train(module, data, Training(steps=TUNING_STEPS), self._listener, alone=True)
        self.layer, self.origin = module.layer, f"{self.origin}, tuned to this scan"

    def settle(self) -> None:
        """Take a copy of the layer at its final strength, on the device."""
        strength = self.settings.strength
        own = copy.deepcopy(self.layer) if strength == 1 else self.layer.scaled_copy(strength)
        self.layer = own.to(self.device)

    def announce(self, noises: list[Noise]) -> None:
        """Say what will be done."""
        listener, (low, high) = self._listener, levels(noises).aminmax()
        level = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
        source = "given" if self.settings.sigma else _ESTIMATES[self.kind]
        listener.say("Noise", f"sigma {level} ({source})")
        if high == 0 and self.layer.traits.follows_noise:
            advice = "no noise was found, so nothing will change. Set a level with sigma=."
            listener.warn(listener.phrase(advice))
        parts = [self.origin, f"in {len(self._axes)}-D"]
        if math.inf in self.spacing:
            parts.append(listener.phrase("slice by slice (dimensions=3 overrides)"))
        if self.settings.rician:
            parts.append("Rician bias removed")
        listener.say("Filter", ", ".join(parts))
        listener.say("", self.layer)
        for note in self.notes(noises):
            listener.note(note)

    def notes(self, noises: list[Noise]) -> list[str]:
        """Why the filter will do little, if it will."""
        if not self.layer.traits.follows_noise:
            return []
        profiles = [noise for noise in noises if isinstance(noise, NoiseProfile)]
        return [self._listener.phrase(note) for note in verdict.notes(profiles)]

    def check(self, x: Tensor) -> None:
        if self.settings.rician and not is_magnitude(x):
            raise ValueError(
                "the scan is largely negative, so no magnitude image: leave out rician=True."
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

    def record(self, sigma: Tensor, noises: list[Noise], mask: Path | None) -> dict[str, Any]:
        """What a sidecar says of the run. The version stands for a preset's many weights."""
        return {
            "version": td.__version__,
            "filter": self.origin,
            "preset": self.choice.preset,
            "layer": repr(self.layer) if self.layer.traits.has_weights else to_record(self.layer),
            "spacing": [step if step < math.inf else None for step in self.spacing],
            "sigma": sigma.flatten().tolist(),
            "noise_estimate": None if self.settings.sigma else self.kind,
            "notes": self.notes(noises),
            "strength": self.settings.strength,
            "rician": self.settings.rician,
            "mask": mask and str(mask),
        }


def levels(noises: list[Noise]) -> Tensor:
    """Shaped (volumes, C)."""
    return torch.cat([overall(noise) for noise in noises])


def on_stored_grid(noise: Noise, grid: AcquiredGrid) -> Noise:
    return stretched(noise, grid.stored) if isinstance(noise, NoiseProfile) else noise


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
