"""A layer set up for one scan by the flags of `denoise`."""

import copy
import functools
import math
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchdiff as td
from torchdiff.cli import methods, options, verdict
from torchdiff.cli.terminal import say, warn
from torchdiff.core.image import admit, keep, working_spacing
from torchdiff.core.layer import Footprint
from torchdiff.io import Scan
from torchdiff.io.scan import in_hounsfield_units
from torchdiff.measure.noise import measure, overall
from torchdiff.measure.profile import NoiseProfile
from torchdiff.measure.sampling import Voxels
from torchdiff.schemes.storage import to_record

TUNING_STEPS = 80

Noise = Tensor | NoiseProfile
"""Of one volume: a level shaped (1, C), or a profile."""


class Settings(NamedTuple):
    strength: float = 1.0
    sigma: float | None = None
    noise: str | None = None
    rician: bool = False
    tune: bool = False
    coupled: bool = False
    sidecar: bool = False
    dimensions: int | None = None
    mask: Path | None = None
    series: str | None = None
    dtype: str = "float32"
    max_memory: int | None = None
    device: str = "cpu"
    overwrite: bool = False


_preset = functools.cache(td.pretrained)


def default_choice(scan: Scan, settings: Settings, *, slabs: bool = False) -> tuple[Any, str]:
    """The best preset that is safe for this scan, and why."""
    if slabs or settings.coupled or settings.tune:
        flag = "--max-memory" if slabs else "--coupled" if settings.coupled else "--tune"
        name, reason = "mri-fast", f"the default for {flag}"
    elif scan.modality:
        name = {"CT": "ct", "MR": "mri"}.get(scan.modality, "mri-fast")
        reason = f"the modality is {scan.modality}"
    elif in_hounsfield_units(scan.image):
        name, reason = "ct", "the values are Hounsfield units"
    else:
        name, reason = "mri", "no sign of CT"
    return _preset(name), f"preset {name} ({reason})"


class Denoiser:
    def __init__(self, scan: Scan, choice: tuple[Any, str], settings: Settings) -> None:
        """The scan need not hold voxels."""
        choice = default_choice(scan, settings) if choice[0] is None else choice
        self.settings, self.device = settings, options.pick_device(settings.device)
        self.spacing = working_spacing(scan.spacing, scan.image.shape[2:], settings.dimensions)
        self.layer, self.origin = choice[0]._choose(scan.image, self.spacing), choice[1]
        self._axes = self.layer._axes(admit(scan.image, self.spacing))
        self.solution: td.Solution | None = None
        """The first volume's, for a filter that stops by itself."""
        self._shows_steps = False
        self.kind = settings.noise or self.layer._noise
        if settings.sigma and settings.noise:
            raise ValueError("--sigma gives the noise and --noise estimates it: keep one.")
        used = settings.rician or settings.tune or self.layer._follows_noise
        if (settings.sigma or settings.noise) and not used:
            flag = "--sigma" if settings.sigma else "--noise"
            raise ValueError(
                f"{flag} has no effect on this filter: leave it out, or use --strength."
            )
        if settings.coupled:
            self._couple(scan.image.shape[1])

    def _couple(self, channels: int) -> None:
        if not isinstance(self.layer, td.PeronaMalik):
            raise ValueError(
                "only Perona-Malik couples channels: use --preset mri-fast, or leave out --coupled."
            )
        if channels < 2:
            raise ValueError(
                "--coupled needs channels: give a 4-D file, or several files and --output-dir."
            )
        # Noise in every channel adds to the shared gradient, so a threshold tied to it must follow.
        self.layer = self.layer._scaled(math.sqrt(channels) if self.layer._follows_noise else 1.0)
        self.layer._options["coupled"] = True
        self.origin += f", {channels} coupled channels"

    def footprint(self, channels: int = 1) -> Footprint:
        """The layer's, with the memory of a local noise map."""
        own = self.layer._footprint()
        return own._replace(bytes=own.bytes * channels + 20 * (self.kind == "local"))

    def noise(self, voxels: Voxels) -> Noise:
        """Of one volume, along the axes that are filtered."""
        if self.settings.sigma is not None:
            return torch.full(voxels.shape[:2], self.settings.sigma)
        return measure(voxels._replace(axes=self._axes), self.kind)

    def tune(self, scan: Scan, mask: Tensor | None) -> None:
        from torchdiff.cli.trainer import ALONE, patch_noise, train

        data = td.training.PatchData(
            scan, mask=mask, dimensions=self.settings.dimensions, noise=patch_noise(self.layer)
        )
        with torch.enable_grad():
            module = td.training.SURE(self.layer._learning(None), sigma=self.settings.sigma)
            train(module, data, TUNING_STEPS, None, accelerator="cpu", devices=1, plugins=[ALONE])
        self.layer, self.origin = module.layer, f"{self.origin}, tuned to this scan"

    def settle(self) -> None:
        """Take a copy of the layer at its final strength, on the device."""
        strength = self.settings.strength
        self.layer = (
            copy.deepcopy(self.layer) if strength == 1 else self.layer._scaled(strength)
        ).to(self.device)

    def announce(self, noises: list[Noise]) -> None:
        """Say what will be done, and settle the layer."""
        self.settle()
        self._shows_steps = True
        low, high = levels(noises).aminmax()
        level = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
        how = {
            "white": "",
            "correlated": ", allowing for correlation",
            "local": ", with a local map",
        }
        say(
            "Noise",
            f"sigma {level} ({'given' if self.settings.sigma else 'estimated' + how[self.kind]})",
        )
        if high == 0 and self.layer._follows_noise:
            warn("no noise was found, so nothing will change. Set a level with --sigma.")
        way = f"in {len(self._axes)}-D" + ", slice by slice (--dimensions 3 overrides)" * (
            math.inf in self.spacing
        )
        say("Filter", f"{self.origin}, {way}" + ", Rician bias removed" * self.settings.rician)
        say("", self.layer)
        for note in self.notes(noises):
            say("Note", note)

    def notes(self, noises: list[Noise]) -> list[str]:
        """Why the filter will do little, if it will."""
        profiles = [noise for noise in noises if isinstance(noise, NoiseProfile)]
        return verdict.notes(profiles) if self.layer._follows_noise else []

    def check(self, x: Tensor) -> None:
        if self.settings.rician and (x < 0).sum() > 0.2 * (x != 0).sum():
            raise ValueError(
                "the scan is largely negative, so no magnitude image: leave out --rician."
            )

    def __call__(self, x: Tensor, mask: Tensor | None, sigma: Noise) -> Tensor:
        """Filter one volume, or a slab of it."""
        self.check(x)
        x, sigma = x.to(self.device), sigma.to(self.device)
        call: dict[str, Any] = {
            "spacing": self.spacing,
            "mask": None if mask is None else mask.to(self.device),
        }
        call |= {"sigma": sigma} if self.layer._follows_noise else {}
        if self._shows_steps and self.solution is None and methods.stops_itself(self.layer):
            self.solution = solution = self.layer.solve(x, **call)
            y = solution.image
            show_history(solution.history)
        else:
            y = self.layer(x, **call)
        return self.finish(x, y, call["mask"], sigma).cpu()

    def finish(self, x: Tensor, y: Tensor, mask: Tensor | None, sigma: Noise) -> Tensor:
        """Remove the Rician bias from the result y, if that was asked for."""
        return keep(mask, td.remove_rician_bias(y, sigma), x) if self.settings.rician else y

    def record(self, sigma: Tensor, noises: list[Noise]) -> dict[str, Any]:
        """What a sidecar says of the run."""
        # A learned preset's tens of thousands of weights are named by the version.
        large = isinstance(self.layer, td.FilterBankDiffusion)
        layer = repr(self.layer) if large else to_record(self.layer)
        return {
            "version": td.__version__,
            "filter": self.origin,
            "layer": layer,
            "spacing": [step if step < math.inf else None for step in self.spacing],
            "sigma": sigma.flatten().tolist(),
            "noise_estimate": None if self.settings.sigma else self.kind,
            "notes": self.notes(noises),
            "strength": self.settings.strength,
            "rician": self.settings.rician,
            "mask": self.settings.mask and str(self.settings.mask),
        }


def levels(noises: list[Noise]) -> Tensor:
    """Shaped (volumes, C)."""
    return torch.cat([overall(noise) for noise in noises])


def show_history(figures: dict[str, Tensor]) -> None:
    history = {name: values.flatten(1)[:, 0].tolist() for name, values in figures.items()}
    say("Steps", f"{'':>3}{'K':>11}{'relative SNR':>15}")
    rows = zip(history["threshold"], history["relative_snr"], strict=True)
    for step, (threshold, snr) in enumerate(rows, 1):
        say("", f"{step:>3}{threshold:>11.4g}{snr:>12.2f} dB")
    say("", f"T_SNR {history['total_snr'][-1]:.2f} dB (lower means more change)")
