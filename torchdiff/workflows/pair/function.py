"""Denoising a pair in memory: the function, and the part of it that the command shares."""

import copy
import itertools
from typing import Any

import torch
from torch import Tensor, nn

import torchdiff as td
from torchdiff.core.checks import check_choice, check_range
from torchdiff.core.image import Spacing
from torchdiff.core.interface import Filter
from torchdiff.io.atomic import PathLike
from torchdiff.io.files import check_dtype
from torchdiff.io.objects import Given, ImageLike
from torchdiff.io.scan import Scan
from torchdiff.measure.pair.halves import Pair, checked_pair
from torchdiff.measure.pair.run import similarity
from torchdiff.messages import Argument, ArgumentError
from torchdiff.workflows.choice import as_source, given_layer
from torchdiff.workflows.denoise.setup import check_settings, kept_positive
from torchdiff.workflows.inputs import (
    check_repeats,
    given_mask,
    pick_device,
    say_input,
    spacing_for,
    with_spacing,
)
from torchdiff.workflows.listener import Listener, Progress
from torchdiff.workflows.outcome import Outcome, Verdict
from torchdiff.workflows.pair.averaging import denoise_mean
from torchdiff.workflows.pair.calibration import NoiseProbe
from torchdiff.workflows.report.comparison import Comparison
from torchdiff.workflows.review import Review
from torchdiff.workflows.screening import without_extremes
from torchdiff.workflows.settings import PAIR_METHODS, PairChoice, Settings

_OPTIONS = {
    "diffusion": ("tau", "beta", "gamma", "cycles", "levels"),
    "wavelet": ("power", "levels"),
}
"""The first of each is the one that a noise reduction sets."""


def denoise_pair(
    first: ImageLike,
    second: ImageLike,
    spacing: Spacing = None,
    mask: ImageLike | None = None,
    *,
    preset: str | None = None,
    method: str | None = None,
    layer: nn.Module | PathLike | None = None,
    noise_reduction: float | None = None,
    tau: float | None = None,
    beta: float | None = None,
    gamma: float | None = None,
    cycles: int | None = None,
    levels: int | None = None,
    power: float | None = None,
    keep_noise: float = 0.0,
    dimensions: int | None = None,
    dtype: str = "float32",
    device: str | torch.device | None = None,
    details: bool = False,
    progress: Progress | None = None,
) -> Any:
    """Denoise the mean of two scans with independent noise, as ``torchdiff denoise-pair`` does.

    By default it shifts the second scan onto the first, measures the noise from their difference,
    and filters their mean with a preset. Where they disagree beyond their noise, the first counts
    alone. `method`, `layer` or any of their options gives one of Mayer's filters instead, with no
    alignment.

    Args:
        first: A CT reconstruction from the even projections, or one repeat of an MR scan. It may
            be of any kind that `denoise` takes.
        second: The other, on the same grid.
        spacing: As for `denoise`.
        mask: As for `denoise`.
        preset: As for `denoise`.
        method: ``"isotropic"`` or ``"anisotropic"`` for `CorrelationDiffusion`, or ``"wavelet"``
            for `CorrelationWavelet`.
        layer: A filter of pairs or a layer file, in place of a method and its options.
        noise_reduction: The percentage of the noise to remove in flat regions. It sets `tau` or
            `power`.
        tau: As for `CorrelationDiffusion`.
        beta: As for `CorrelationDiffusion`.
        gamma: As for `CorrelationDiffusion`.
        cycles: As for `CorrelationDiffusion`.
        levels: As for either layer.
        power: As for `CorrelationWavelet`.
        keep_noise: As for `denoise`.
        dimensions: As for `denoise`.
        dtype: As for `denoise`.
        device: As for `denoise`.
        details: Return an `Outcome`, whose noise is that of the plain mean.
        progress: As for `denoise`.

    Returns:
        An image like `first`, or an `Outcome`.

    Examples:
        >>> import numpy as np
        >>> a, b = np.random.default_rng(0).normal(100, 10, (2, 96, 96))
        >>> round(float(denoise_pair(a, b, noise_reduction=50).std() / ((a + b) / 2).std()), 1)
        0.5
    """
    check_dtype(dtype)
    asked = PairChoice(
        preset=preset,
        method=method,
        layer=as_source(layer),
        noise_reduction=noise_reduction,
        tau=tau,
        beta=beta,
        gamma=gamma,
        cycles=cycles,
        levels=levels,
        power=power,
    )
    given, listener = Given(first, "the first image"), Listener(progress)
    settings = Settings(
        keep_noise=keep_noise,
        dimensions=dimensions,
        device=given.device if device is None else device,
    )
    denoiser = PairDenoiser(asked, settings, listener) if asked.is_from_paper else None
    other = given.companion(second, "the second image")
    check_repeats(given.scan, other, "the first image", "the second")
    scan, inside = with_spacing(given.scan, spacing), given_mask(mask, given, [other])
    say_input(scan, "the first image", listener)
    for note in other.notes:
        listener.warn(f"the second image: {note}")
    a, b = scan.image, other.image.reshape(scan.image.shape)
    if denoiser is None:
        done = denoise_mean(scan, b, inside, preset, settings, listener)
        return done.like(given, dtype, listener) if details else given.like(done.result, dtype)
    comparison = denoiser.whole(scan, b, inside, "The mean of the two images")
    if not details:
        return given.like(comparison.result, dtype)
    noise = local_noise(checked_pair(a, b, denoiser.spacing, inside))
    return Outcome(
        image=given.like(comparison.result, dtype),
        layer=denoiser.layer,
        description=denoiser.origin,
        spacing=denoiser.spacing,
        noise=given.like(noise),
        sigma=tuple(float(typical(each)) for each in noise.flatten(0, 1)),
        notes=tuple(listener.notes),
        verdict=Verdict.of(comparison, given),
        _comparison=comparison._replace(noises=noise.split(1)).bare(),
    )


class PairDenoiser:
    """A filter of pairs. `calibrate` sets it up for one pair, and a call then filters."""

    def __init__(self, asked: PairChoice, settings: Settings, listener: Listener) -> None:
        check_settings(settings)
        self.settings = settings
        if asked.preset is not None:
            raise ArgumentError(
                "{preset} goes with no option of the paper's methods: keep one kind."
            )
        self._asked, self._dimensions, self._listener = asked, settings.dimensions, listener
        self._device = pick_device(settings.device)
        self.spacing: tuple[float, ...] = ()
        self._names = _OPTIONS["wavelet" if asked.method == "wavelet" else "diffusion"]
        self._options = {
            name: getattr(asked, name)
            for name in itertools.chain(*_OPTIONS.values())
            if getattr(asked, name) is not None
        }
        if asked.layer is None:
            self._check_options()
            self.layer, self.origin = self._build(), f"method {asked.method or 'isotropic'}"
        elif asked.method or asked.noise_reduction is not None or self._options:
            raise ArgumentError(
                "{layer} sets up the whole filter: leave out the filter's other options."
            )
        else:
            layer, self.origin, *_ = given_layer(asked.layer, for_pairs=True)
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

    @torch.no_grad()
    def calibrate(self, scan: Scan, a: Tensor, b: Tensor, mask: Tensor | None) -> None:
        """`a` and `b` may be a part of the scan."""
        self.spacing = spacing_for(scan, self.layer, self._dimensions)
        probe, reduction = NoiseProbe(a, b, self.spacing, mask), self._asked.noise_reduction
        if not (a - b).nan_to_num(0).any():
            self._listener.warn(
                "the two images are identical, so no noise can be told apart and nothing changes."
            )
        elif reduction is not None:
            self.layer = self._build(probe.setting(self._build, reduction))
        self._listener.say("Filter", self.layer)
        if probe.usable:
            removed = probe.reduction(self.layer.cpu())
            self._listener.say("Noise", f"about {removed:.0f}% removed in flat regions")
        self.layer.to(self._device)

    @torch.no_grad()
    def __call__(self, a: Tensor, b: Tensor, mask: Tensor | None) -> Tensor:
        """Filter one volume, or a slab of it."""
        a, b = a.to(self._device), b.to(self._device)
        mask = None if mask is None else mask.to(self._device)
        return self.layer(a, b, spacing=self.spacing, mask=mask).cpu()

    def whole(self, scan: Scan, second: Tensor, mask: Tensor | None, title: str) -> Comparison:
        """Calibrate, filter all volumes, and judge the result. It has no noise map yet."""
        first, other = (
            without_extremes(Scan(x), self._listener).image for x in (scan.image, second)
        )
        self.calibrate(scan, first, other, mask)
        volumes = list(zip(first.split(1), other.split(1), strict=True))
        counted = self._listener.counted("volume", volumes)
        result = torch.cat([kept_positive(self(a, b, mask), a, b) for a, b in counted])
        mean = scan.image / 2 + second / 2
        if first is not scan.image or other is not second:
            result = result.where((first + other).isfinite(), mean)
        review = Review(mean.shape, self.spacing, self.settings)
        result, score = review.whole(mean, result, mask), review.conclude(self._listener)
        account = f"Their mean was filtered by {self.origin.removeprefix('from ')}."
        notes = tuple(self._listener.notes)
        return Comparison(
            title, scan.with_image(mean), result, account, notes, self.spacing, (), score
        )


def local_noise(pair: Pair) -> Tensor:
    """The standard deviation of the pair's mean, around each voxel."""
    _, variance = similarity(pair, "fused")
    return variance.sqrt() * pair.unit


def typical(noise: Tensor) -> Tensor:
    return noise[noise > 0].median().nan_to_num(0)
